"""The piecewise exponential model of Sen and Bhattacharyya: stage i fails at rate (μ/δ)·i^(1−δ).

In the discrete form that is the chance that a trial fails.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.intervals import Quantity, describe, normal_quantile
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, maximise
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.growth.stages import Stages

_PIVOT_DRAWS = 2_000_000
_PIVOT_GRID = 9


@dataclass(frozen=True)
class Estimate:
    """`first` is the failure rate of stage 1. The rows are the rate, the growth and the current MTBF."""

    first: float
    growth: float
    rate_row: Parameter | None
    growth_row: Parameter
    mtbf_row: Parameter
    log_likelihood: float | None

    def rates(self, number: Floats) -> Floats:
        return np.asarray(self.first * number ** (1 - self.growth))


def fit_likelihood(stages: Stages, *, discrete: bool, interval: str | None, level: float) -> Estimate:
    """The parameters are the log rates of the first and the current stage, which bound every other."""
    span = np.log(stages.current)
    late = np.log(stages.number) / span
    basis = np.column_stack([1 - late, late])
    unit = 1.0 if discrete else float(stages.length.sum() / stages.failed.sum())
    length, failed = stages.length / unit, stages.failed
    constant = -failed.sum() * np.log(unit)

    def derivatives(theta: Floats) -> Derivatives:
        logs = basis @ theta
        if discrete:
            passes, odds = length - failed, 1 / np.expm1(-logs)
            rest, slope, bend = -passes * np.log1p(odds), passes * odds, passes * odds * (1 + odds)
        else:
            rest = -(slope := (bend := length * np.exp(logs)))
        value = float(failed @ logs + rest.sum() + constant)
        return value, (failed - slope) @ basis, -(basis.T * bend) @ basis

    likelihood = Likelihood(
        lambda theta: derivatives(theta)[0], None, derivatives, upper=-1e-9 if discrete else np.inf
    )
    if discrete and (length == failed).all():
        raise NotIdentifiableError("Every trial failed, so there is no growth to estimate.")
    optimum = maximise(likelihood, np.full(2, np.log(failed.sum() / length.sum())))

    def growth_of(theta: Floats) -> float:
        return float(1 + (theta[0] - theta[1]) / span)

    first, growth = float(np.exp(optimum.theta[0]) / unit), growth_of(optimum.theta)
    if interval == "asymptotic":
        return _asymptotic(stages, first, growth, 1.0, level, optimum.log_likelihood)
    method, z = interval or "likelihood_ratio", normal_quantile(level)
    if interval is None and not discrete:
        # About Bartlett's correction for a two-parameter exponential fit.
        z *= np.sqrt(1 + 1.0 / failed.sum())
    growth_row = describe(optimum, Quantity("growth", growth_of), method, level, z)
    mtbf = Quantity("current_mtbf", lambda theta: float(-theta[1]), lambda log: unit * np.exp(log))
    rate_row = None
    if growth > 0:
        # μ = δ·λ₁ turns negative with δ, where the model still holds. The inverse sine is a log that passes zero.
        size = 1e-3 * growth * first
        rate = Quantity(
            "rate",
            lambda theta: float(np.arcsinh(growth_of(theta) * np.exp(theta[0]) / unit / size)),
            lambda value: size * np.sinh(value),
        )
        rate_row = describe(optimum, rate, method, level, z)
        rate_row = rate_row._replace(lower=max(rate_row.lower or 0.0, 0.0))
    return Estimate(
        first, growth, rate_row, growth_row, describe(optimum, mtbf, method, level, z), optimum.log_likelihood
    )


def fit_closed_form(stages: Stages, *, interval: str | None, level: float, seed: int) -> Estimate:
    """δ = mean of log(T_n/T_i) and μ = n^δ/T_n: Crow's estimators, carried over."""
    if (stages.number == 1).sum() > 1 or not stages.failed.all():
        raise NotIdentifiableError(
            'The closed form is for one system whose test ended at a failure. Use method = "pexp".'
        )
    count, ages = len(stages.length), np.cumsum(stages.length)
    growth = float(np.log(ages[-1] / ages).mean())
    if growth <= 0.5:
        raise NotIdentifiableError(
            'Failures are coming so much faster that the closed form has no finite variance. Use method = "pexp".'
        )
    first = count**growth / ages[-1] / growth
    if interval == "asymptotic":
        return _asymptotic(stages, first, growth, growth / np.sqrt(2 * growth - 1), level, None)
    return _by_simulation(stages, first, growth, level, seed)


def _asymptotic(
    stages: Stages, first: float, growth: float, spread: float, level: float, top: float | None
) -> Estimate:
    """The paper's large-sample intervals, which are too narrow at the sizes of real tests."""
    count = stages.failed.sum()
    error = spread / np.sqrt(count)
    reach, rate = normal_quantile(level) * error, first * growth
    mtbf = stages.current ** (growth - 1) / first

    def row(name: str, estimate: float, std_error: float, low: float, high: float) -> Parameter:
        return Parameter(
            None, name, float(estimate), float(std_error), float(low), float(high), level, "asymptotic"
        )

    return Estimate(
        first,
        growth,
        row("rate", rate, rate * error * np.log(count), rate / count**reach, rate * count**reach)
        if growth > 0
        else None,
        row("growth", growth, error, growth - reach, growth + reach),
        row(
            "current_mtbf",
            mtbf,
            mtbf * error,
            mtbf / (1 + reach),
            mtbf / (1 - reach) if reach < 1 else np.inf,
        ),
        top,
    )


def _by_simulation(stages: Stages, first: float, growth: float, level: float, seed: int) -> Estimate:
    """Intervals that invert the estimators' own distribution, and so allow for their bias.

    For each simulated set of standard gaps, find the δ and μ under which those gaps give the observed
    estimates. The estimate of δ rises with δ, so a grid and interpolation solve for every set at once.
    """
    count, rng = len(stages.length), np.random.default_rng(seed)
    gaps = rng.standard_exponential((int(np.clip(_PIVOT_DRAWS // (_PIVOT_GRID * count), 400, 2000)), count))
    bias = np.log(count) - gammaln(count + 1) / count
    grid = growth / bias + np.linspace(-6.0, 6.0, _PIVOT_GRID) * max(growth, 1.0) / np.sqrt(count)

    def run(growths: Floats) -> tuple[Floats, Floats]:
        ages = np.log(np.cumsum(gaps * np.exp(np.outer(growths - 1, np.log(stages.number))), axis=1))
        return ages[:, -1] - ages.mean(axis=1), ages[:, -1]

    estimates = np.array([run(np.array([value]))[0] for value in grid])
    place = np.clip((estimates < growth).sum(axis=0), 1, _PIVOT_GRID - 1)
    low, high = (estimates[place - side, np.arange(len(gaps))] for side in (1, 0))
    growths = grid[place - 1] + np.maximum((growth - low) / np.maximum(high - low, 1e-12), -1.0) * (
        grid[1] - grid[0]
    )
    firsts = np.exp(run(growths)[1]) / stages.length.sum()
    tails = [(1 - level) / 2, (1 + level) / 2]

    def row(name: str, estimate: float, draws: Floats) -> Parameter:
        lower, upper = np.quantile(draws, tails)
        error = float(np.diff(np.quantile(draws, [0.1587, 0.8413]))[0] / 2)
        return Parameter(None, name, float(estimate), error, float(lower), float(upper), level, "simulation")

    return Estimate(
        first,
        growth,
        row("rate", first * growth, np.maximum(firsts * growths, 0.0)),
        row("growth", growth, growths),
        row("current_mtbf", count ** (growth - 1) / first, count ** (growths - 1) / firsts),
        None,
    )
