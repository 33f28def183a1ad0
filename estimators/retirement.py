"""The rate at which units are retired, by age, from the dates on which they entered and left service.

The hazard is constant within runs of age bands, and is averaged over every way of cutting the bands into runs
(the product partition model), so it is flat where the record is thin and steps where leases end. Recent months
count most. Units retired together are one decision, and count as little more than one observation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, gammaln

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.sampling import golden_sequence

_MONTHS = 72
_HALF_LIFE_MONTHS = 12
_MOST_BANDS = 120
_PRIOR_SHAPE = 0.3
"""Of the gamma prior on a run's hazard, whose mean is the fleet's overall rate."""
_PRIOR_STEPS = 1.0
"""How many steps the hazard is expected to have, before any data is seen."""


@dataclass(frozen=True, eq=False)
class Retirement:
    """A daily hazard for each band of `band_days` days in service. The last band's holds from then on."""

    hazard: Floats
    band_days: float
    recurring: float
    """The share of the hazard that is expected to recur: a clear-out that happened only once is not."""
    variance: float
    """Of the factor by which the coming year's hazard may differ from `hazard`."""

    def cumulative(self, age: Floats) -> Floats:
        """The cumulative hazard at each age in days."""
        edges = np.arange(len(self.hazard) + 1) * self.band_days
        within = np.interp(age, edges, np.append(0.0, np.cumsum(self.hazard)) * self.band_days)
        return np.asarray(within + self.hazard[-1] * np.maximum(age - edges[-1], 0.0))

    def factors(self, draws: int) -> Floats:
        """What the hazard is multiplied by: at the estimate, and then in evenly spread draws."""
        spread = gammaincinv(1 / self.variance, golden_sequence(draws)[1:]) * self.variance
        # In every other draw, a clear-out is as likely to come again as any other retirement.
        return np.append(1.0, spread) * np.where(np.arange(draws) % 2, 1.0, self.recurring)


def estimate_retirement(
    entered: Floats, left: Floats, retired: Floats, quantity: Floats, record_days: float = np.inf
) -> Retirement | None:
    """The hazard of retirement, or None where no unit was retired in the last six years.

    `entered` and `left` are the days since each row entered and left service, `left` being 0 for one that
    still runs. `retired` is how many of its `quantity` left by retirement. Only the last `record_days` count.
    """
    reach = min(record_days, _MONTHS * MONTH_DAYS)
    gone = (retired > 0) & (left < reach) & (entered > left)
    if not gone.any():
        return None
    exposure = _exposure(entered, np.minimum(left, reach), np.minimum(entered, reach), quantity)
    month = _month(left[gone])
    age = _month(entered[gone]) - month
    counts = np.bincount(month * exposure.shape[1] + age, retired[gone], exposure.size).reshape(
        exposure.shape
    )
    width = -(-exposure.shape[1] // _MOST_BANDS)
    counts, exposure = (
        np.add.reduceat(cells, np.arange(0, cells.shape[1], width), axis=1) for cells in (counts, exposure)
    )
    weight = 0.5 ** (np.arange(_MONTHS) / _HALF_LIFE_MONTHS)
    monthly = counts.sum(axis=1)
    usual = _without_clear_out(monthly, exposure.sum(axis=1))
    total, recurring = weight @ monthly, weight @ usual
    # A clear-out still tells of the ages retired, but far less than retirements that go on.
    trust = weight * np.maximum(usual / np.maximum(monthly, 1e-300), 1e-6)
    occasions = (trust @ monthly) ** 2 / (trust**2 @ np.maximum(monthly**2, monthly))
    hazard = _stepwise(trust @ counts, weight @ exposure, occasions if recurring else 0.0)
    hazard *= total / (weight @ exposure @ hazard)
    expected = exposure @ hazard
    dispersion = max(weight @ (monthly - expected) ** 2 / total, 1.0)
    past = dispersion * (weight**2 @ expected) / total**2
    coming = (dispersion - 1) / (12 * total / (weight @ (expected > 0)))
    return Retirement(hazard, width * MONTH_DAYS, float(recurring / total), float(past + coming))


def _month(days_ago: Floats) -> Ints:
    return (days_ago // MONTH_DAYS).astype(np.int64)


def _exposure(entered: Floats, near: Floats, far: Floats, quantity: Floats) -> Floats:
    """(months ago, months in service): the unit-days between `near` and `far` days ago."""
    kept = far > near
    cohort, quantity = _month(entered[kept]), quantity[kept]
    shape = (_MONTHS + 1, int(cohort.max()) + 1)
    by_cohort = np.zeros(shape)
    for sign, days in ((1, near[kept]), (-1, far[kept])):
        month = np.minimum(_month(days), _MONTHS)
        whole, part = (
            np.bincount(month * shape[1] + cohort, weights, by_cohort.size).reshape(shape)
            for weights in (quantity * MONTH_DAYS, quantity * (days - month * MONTH_DAYS))
        )
        by_cohort += sign * (np.cumsum(whole, axis=0) - part)
    by_age = np.zeros((_MONTHS, shape[1]))
    for ago in range(min(_MONTHS, shape[1])):
        by_age[ago, : shape[1] - ago] = by_cohort[ago, ago:]
    return np.where(by_age > 1e-9 * by_age.max(), by_age, 0.0)


def _without_clear_out(retired: Floats, exposure: Floats) -> Floats:
    """Each month's retirements, with the busiest month and its neighbours cut to the highest rate of any other."""
    rate = retired / np.maximum(exposure, 1e-300)
    apart = (np.abs(np.arange(len(rate)) - rate.argmax()) > 1) & (exposure > 0)
    return np.minimum(retired, rate[apart].max(initial=0.0) * exposure)


def _stepwise(counts: Floats, exposure: Floats, occasions: float) -> Floats:
    """The posterior mean of each band's hazard, in proportion, where `counts` are worth so many `occasions`."""
    bands = len(counts)
    events, time = (
        np.append(0.0, np.cumsum(values)) * occasions / values.sum() for values in (counts, exposure)
    )
    # Entry (i, j) describes the run of bands from i up to j.
    shape = _PRIOR_SHAPE + np.maximum(events - events[:, None], 0.0)
    rate = _PRIOR_SHAPE + np.maximum(time - time[:, None], 0.0)
    prior = _PRIOR_SHAPE * np.log(_PRIOR_SHAPE) - gammaln(_PRIOR_SHAPE) + np.log(_PRIOR_STEPS / bands)
    is_run = np.triu(np.ones(shape.shape, dtype=bool), 1)
    run = np.where(is_run, gammaln(shape) - shape * np.log(rate) + prior, -np.inf)
    before, after = np.zeros((2, bands + 1))
    for edge in range(1, bands + 1):
        before[edge] = np.logaddexp.reduce(before[:edge] + run[:edge, edge])
        start = bands - edge
        after[start] = np.logaddexp.reduce(run[start, start + 1 :] + after[start + 1 :])
    share = np.exp(before[:, None] + run + after - before[-1]) * shape / rate
    return np.asarray(np.cumsum(share.sum(axis=1) - share.sum(axis=0))[:bands]).clip(1e-12)
