"""Compares old parts with young ones in the same months, or of the same build, which a model of age alone cannot do.

The cells' counts are Poisson, about what the model expects times a free level for each period and a trend with age.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtri

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, Optimum, maximise
from prefect_reliability.estimators.effects.cells import Cells

Cause = Literal["calendar", "cohort"]

FALSE_ALARM = 0.003
"""The chance that any one departure from a plain model is taken on data that does not have it."""
LEVEL_MOVED, SHAPE_MOVED = 0.1, 0.05
"""Smaller changes, in logs, hardly move an interval."""
_FEWEST_EVENTS, _FEWEST_MONTHS = 30, 18
_PRIOR_PRECISION = 0.1
"""It keeps a period with no failure, or a trend that nothing shows, finite."""


@dataclass(frozen=True, eq=False)
class NetFactors:
    """Draws of two factors on a model's rate, in logs. The first draw is the estimate."""

    present: Floats
    """The level over the last four quarters, where the trend's variable is 0."""
    slope: Floats
    """For each unit of that variable."""


def what_moved(cells: Cells) -> Cause | None:
    """What best explains a clear change in the rate, beyond a smooth error in the age curve, if there is one.

    The calendar goes by year, so that a season is none.
    """
    if cells.events.sum() < _FEWEST_EVENTS or np.ptp(cells.month) < _FEWEST_MONTHS:
        return None
    log_age = log_ages(cells)
    curve = np.column_stack([log_age, log_age**2, log_age**3]) / [1, 2, 6]
    flat, _ = _fit(cells, 0 * cells.month, curve)
    rivals: dict[Cause, Ints] = {"calendar": _periods(cells.month, 12), "cohort": _periods(cells.cohort, 6)}
    margins: dict[Cause, float] = {}
    for cause, periods in rivals.items():
        moving, dispersion = _fit(cells, periods, curve)
        statistic, degrees = (
            2 * (moving.log_likelihood - flat.log_likelihood) / dispersion,
            max(periods.max(), 1),
        )
        if statistic > chdtri(degrees, FALSE_ALARM):
            margins[cause] = statistic - 2 * degrees
    return max(margins, key=lambda cause: margins[cause], default=None)


def log_ages(cells: Cells) -> Floats:
    """About their mean over the failures."""
    return np.asarray(np.log(cells.age) - np.average(np.log(cells.age), weights=cells.events))


def net_of(cause: Cause, cells: Cells, trend: Floats, draws: int, rng: np.random.Generator) -> NetFactors:
    """Fits a level for each quarter of the calendar or of entry, and a slope on each cell's `trend`."""
    quarter = _periods(cells.month if cause == "calendar" else cells.cohort, 3)
    optimum, dispersion = _fit(cells, quarter, trend[:, None])
    theta = optimum.theta + (optimum.draws(draws, rng) - optimum.theta) * np.sqrt(dispersion)
    # The quarters count alike, so that a season cancels out. One with few failures then has a wide log, and to
    # average its draws as they are would raise the level.
    latest = np.exp(optimum.theta[: min(4, quarter.max() + 1)])
    errors = (theta - optimum.theta)[:, : len(latest)] @ latest / latest.sum()
    return NetFactors(np.log(latest.mean()) + errors, theta[:, -1])


def _periods(months: Ints, width: int) -> Ints:
    """Numbered back from the last on record."""
    return np.unique((months.max() - months) // width, return_inverse=True)[1]


def _fit(cells: Cells, period: Ints, trends: Floats) -> tuple[Optimum, float]:
    """The periods' levels and then the slopes; and how many times the Poisson's the cells' variance is."""
    count = int(period.max()) + 1

    def logs(theta: Floats) -> Floats:
        return np.asarray(theta[period] + trends @ theta[count:])

    def value(theta: Floats) -> float:
        factor = logs(theta)
        return float(
            cells.events @ factor - cells.expected @ np.exp(factor) - _PRIOR_PRECISION * theta @ theta / 2
        )

    def derivatives(theta: Floats) -> Derivatives:
        fitted = cells.expected * np.exp(logs(theta))
        residual, weighted = cells.events - fitted, trends.T * fitted
        cross = np.array([sum_by(period, row, count) for row in weighted])
        information = np.block(
            [[np.diag(sum_by(period, fitted, count)), cross.T], [cross, weighted @ trends]]
        )
        gradient = np.append(sum_by(period, residual, count), residual @ trends) - _PRIOR_PRECISION * theta
        return value(theta), gradient, -information - _PRIOR_PRECISION * np.eye(len(theta))

    optimum = maximise(Likelihood(value, derivatives=derivatives), np.zeros(count + trends.shape[1]))
    return optimum, cells.dispersion(cells.expected * np.exp(logs(optimum.theta)))
