"""The rows of `parameters`."""

from collections.abc import Callable, Iterator

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.intervals import Function, Quantity, delta_method, describe
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.time_scale.inference import Inference


def blend_parameters(inference: Inference, level: float) -> Iterator[Parameter]:
    """The weight of each scale after the first, and in the linear form its exchange rate against the first."""
    scale, size = inference.model.scale, inference.model.size
    splits = inference.optimum.theta[:size]

    def row(name: str, function: Function, back: Callable[[float], float] = float) -> Parameter:
        fitted = inference.optimum if inference.optimum.covariance[:size].any() else inference.spread
        value, error = delta_method(fitted, lambda theta: function(theta[:size]))
        with np.errstate(all="ignore"):
            estimate, low, high = (back(np.float64(end)) for end in (value, *inference.ends(function)))
            slope = (back(value + 1e-7) - back(value - 1e-7)) / 2e-7
        # On a bound the estimate is far from normal, and a standard error would mislead.
        std_error = float(slope * error) if 0 < function(splits) < 1 else None
        return Parameter(
            None, name, float(estimate), std_error, float(low), float(high), level, inference.interval
        )

    def weight(measure: int) -> Parameter:
        return row(
            f"weight:{scale.names[measure]}", lambda at: float(scale.weights(scale.shares(at))[measure])
        )

    def exchange_rate(measure: int) -> Parameter:
        def part(at: Floats) -> float:
            first, own = scale.shares(at)[[0, measure]]
            return float(own / (first + own)) if own > 0 else 0.0

        name, units = f"exchange_rate:{scale.names[measure]}", scale.centre[0] / scale.centre[measure]
        if not scale.shares(splits)[[0, measure]].any():
            return Parameter(None, name, 0.0, None, 0.0, np.inf, level, inference.interval)
        return row(name, part, lambda value: units * value / (1 - value))

    yield from map(weight, range(1, size + 1))
    if scale.linear:
        yield from map(exchange_rate, range(1, size + 1))


def life_parameters(inference: Inference, interval: str, level: float) -> Iterator[Parameter]:
    """The life distribution on the rule, and the usage distribution where it was estimated."""
    model, size = inference.model, inference.model.size
    scale, lead = model.scale, int(np.argmax(model.trial(inference.optimum.theta).shares > 0))

    def location(theta: Floats) -> float:
        return float(theta[size] + np.log(scale.rule_size(scale.shares(theta[:size]), lead)))

    def row(quantity: Quantity, interval: str = interval) -> Parameter:
        return describe(
            inference.spread if interval == "wald" else inference.optimum, quantity, interval, level
        )

    lognormal = model.life.name == "lognormal"
    # The rule counts in its lead measure. Where that may not matter at all, its figures have no upper limit,
    # so the search runs on their reciprocal, which ends at zero.
    if (
        scale.linear
        and interval != "wald"
        and inference.ends(lambda at: float(scale.shares(at)[lead]))[0] < 1e-9
    ):
        centre = location(inference.optimum.theta)

        def reciprocal(theta: Floats) -> float:
            return float(
                -scale.shares(theta[:size])[lead] / scale.centre[lead] * np.exp(centre - theta[size])
            )

        def back(value: float) -> float:
            log = centre - np.log(-value) if value < -1e-6 else np.inf
            return float(log if lognormal else np.exp(log))

        size_row = row(Quantity("mu" if lognormal else "scale", reciprocal, back))._replace(upper=np.inf)
    else:
        size_row = row(Quantity("mu", location) if lognormal else Quantity("scale", location, np.exp))
    if lognormal:
        yield from (size_row, row(Quantity("sigma", size + 1, np.exp)))
    else:
        inverse = row(Quantity("shape", size + 1, np.exp))
        assert inverse.lower is not None and inverse.upper is not None
        with np.errstate(divide="ignore"):
            shape, low, high = 1 / np.array([inverse.estimate, inverse.upper, inverse.lower])
        error = inverse.std_error and inverse.std_error * shape**2
        yield from (inverse._replace(estimate=shape, std_error=error, lower=low, upper=high), size_row)
    if (unread := model.lives.unread) and not unread.usage.given:
        usage, meter = unread.usage, scale.names[unread.meter]
        yield row(Quantity(f"usage_median:{meter}", lambda theta: usage.fleet(theta[-2:])[0], np.exp))
        yield row(Quantity(f"usage_sigma:{meter}", lambda theta: np.log(usage.fleet(theta[-2:])[1]), np.exp))
