"""The rows of `parameters` and `metrics`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.intervals import Function, Quantity, delta_method, describe
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.life.estimate import B_LIVES, share_failed
from prefect_reliability.estimators.time_scale.inference import Inference
from prefect_reliability.estimators.time_scale.terms import Trial


def blend_parameters(inference: Inference, level: float) -> Iterator[Parameter]:
    """The weight of each scale after the first, and in the linear form its exchange rate against the first."""
    scale, size = inference.model.scale, inference.model.size
    splits = inference.optimum.theta[:size]

    def row(name: str, function: Function, back: Callable[[float], float] = float) -> Parameter:
        fitted = inference.optimum if inference.optimum.covariance[:size].any() else inference.spread
        value, error = delta_method(fitted, lambda theta: function(theta[:size]))
        with np.errstate(all="ignore"):
            estimate, low, high = (back(np.float64(end)) for end in (value, *inference.ends(function)))
            slope = (back(np.float64(value) + 1e-7) - back(np.float64(value) - 1e-7)) / 2e-7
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
    """The life distribution on the rule, any coefficients, and the usage distribution where it was estimated."""
    model, row = inference.model, partial(_describe, inference, interval, level)
    sigma = row(Quantity("sigma", model.size + 1, np.exp))
    if not model.life.has_shape:
        yield from (_on_rule(inference, interval, level, "mu", lambda trial: trial.mu, float), sigma)
    else:
        with np.errstate(divide="ignore"):
            shape, low, high = 1 / np.array([sigma.estimate, sigma.upper, sigma.lower], dtype=float)
        yield Parameter(
            None,
            "shape",
            shape,
            sigma.std_error and sigma.std_error * shape**2,
            low,
            high,
            level,
            sigma.method,
        )
        yield _on_rule(inference, interval, level, "scale", lambda trial: trial.mu)
    for place, term in enumerate(model.lives.encoding.terms, model.size + 2):
        yield row(Quantity(f"coef:{term.name}", place, partial(np.multiply, 1 / term.spread)))
        if term.level is None:
            yield Parameter(None, f"centre:{term.column}", term.centre, None, None, None, level, "fixed")
    if unknown_usage := model.lives.unknown_usage:
        yield from map(row, unknown_usage.usage.quantities(model.scale.names[unknown_usage.meter]))


def b_life(inference: Inference, interval: str, level: float, percent: float) -> Parameter:
    """The age on the rule by which `percent` of parts have failed."""
    return _on_rule(inference, interval, level, f"b{percent:g}", partial(_log_life, share_failed(percent)))


def _log_life(probability: float, trial: Trial) -> float:
    return float(trial.mu + trial.sigma * trial.life.z_quantile(probability))


def life_metrics(inference: Inference, interval: str, level: float) -> Iterator[Parameter]:
    """Lives on the rule, then the B10 life on each measure of a unit with median usage."""
    model, best = inference.model, inference.optimum.theta

    def log_b10(measure: int, theta: Floats) -> float:
        trial, point = model.trial(theta), model.typical(theta)
        return float(_log_life(0.1, trial) + np.log(point[measure] / model.scale.age(trial.shares, point)))

    yield from (b_life(inference, interval, level, percent) for percent in B_LIVES)
    if model.trial(best).sigma < 0.9 * model.life.mean_finite_below:
        # A profile might cross the sigma at which the mean turns infinite.
        kind = "wald" if np.isfinite(model.life.mean_finite_below) else interval
        yield _on_rule(
            inference,
            kind,
            level,
            "mean_life",
            lambda trial: float(np.log(trial.life.mean(trial.mu, trial.sigma))),
        )
    clock, typical, unknown_usage = model.lives.clock, model.typical(best), model.lives.unknown_usage
    on_clock = _describe(inference, interval, level, Quantity("", partial(log_b10, clock), np.exp))
    for measure, name in enumerate(model.scale.names):
        if unknown_usage and measure == unknown_usage.meter:
            yield _describe(
                inference, interval, level, Quantity(f"b10:{name}", partial(log_b10, measure), np.exp)
            )
        else:
            values = np.array(on_clock[2:6], dtype=float) * typical[measure] / typical[clock]
            yield Parameter(
                None, f"b10:{name}", values[0], values[1], values[2], values[3], level, on_clock.method
            )


def _describe(inference: Inference, interval: str, level: float, quantity: Quantity) -> Parameter:
    return describe(inference.spread if interval == "wald" else inference.optimum, quantity, interval, level)


def _on_rule(
    inference: Inference,
    interval: str,
    level: float,
    name: str,
    log_life: Callable[[Trial], float],
    back: Callable[[float], float] = np.exp,
) -> Parameter:
    """A life in the rule's units. Those move with the rule itself, and the interval allows for that."""
    model, scale = inference.model, inference.model.scale
    lead = int(np.argmax(model.trial(inference.optimum.theta).shares > 0))

    def log_size(theta: Floats) -> float:
        trial = model.trial(theta)
        return float(log_life(trial) + np.log(scale.rule_size(trial.shares, lead)))

    if not scale.linear or inference.ends(lambda at: float(scale.shares(at)[lead]))[0] > 1e-9:
        return _describe(inference, interval, level, Quantity(name, log_size, back))
    # The rule counts in a measure that may not matter at all, so its figures have no upper limit.
    # The search runs on their reciprocal, which ends at zero.
    centre = log_size(inference.optimum.theta)

    def reciprocal(theta: Floats) -> float:
        trial = model.trial(theta)
        return float(-trial.shares[lead] / scale.centre[lead] * np.exp(centre - log_life(trial)))

    quantity = Quantity(
        name, reciprocal, lambda value: back(centre - np.log(-value)) if value < 0 else np.inf
    )
    return _describe(inference, interval, level, quantity)._replace(upper=np.inf)
