"""The failures of a new part and of its replacements, tabulated once for each spread of lives."""

from functools import lru_cache

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.renewal import renewal_function

_STEP = 1 / 16
_Z = np.arange(-12.0, 52.0, _STEP)
"""Ages, as (log age − mu)/sigma."""
_SIGMA_STEP = 0.05
_SIGMAS = (0.02, 8.0)
_STEPS = 256


def log_renewals(distribution: str, sigma: Floats) -> tuple[Floats, Floats]:
    """For each sigma, tables of the log mean and the log variance of the renewals, for `look_up`."""
    place = np.log(np.clip(sigma, *_SIGMAS)) / _SIGMA_STEP
    below = np.floor(place).astype(int)
    knots, index = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
    tables = np.stack([_tables(distribution, int(knot)) for knot in knots])
    share = (place - below)[:, None, None]
    blended = (1 - share) * tables[index[: len(sigma)]] + share * tables[index[len(sigma) :]]
    return np.ascontiguousarray(blended[:, 0]), np.ascontiguousarray(blended[:, 1])


def look_up(table: Floats, age: Floats, mu: Floats, sigma: Floats) -> Floats:
    """A table's value at each age. The first axis of every argument is the draw."""
    with np.errstate(divide="ignore"):
        place = ((np.log(np.maximum(age, 0.0)) - mu) / sigma - _Z[0]) / _STEP
    place = np.maximum(place, -1e4)
    cell = np.clip(place, 0, len(_Z) - 2).astype(np.int64)
    place -= cell
    cell += (np.arange(len(table)) * len(_Z)).reshape(mu.shape)
    low = table.take(cell)
    return np.exp(low + place * (table.take(cell + 1) - low))


@lru_cache(maxsize=512)
def _tables(distribution: str, knot: int) -> Floats:
    life, sigma = life_distribution(distribution), float(np.exp(knot * _SIGMA_STEP))
    ages = np.exp(sigma * _Z)
    with np.errstate(all="ignore"):
        first = np.exp(life.log_cdf(_Z))
    mean, variance = first.copy(), first * (1 - first)
    # Each pass solves on a finer grid, and overwrites the ages that it reaches.
    end = float(life.quantile(0.9, 0.0, sigma)) * min(16.0, max(3.0, 60 * sigma))
    for finer in range(12):
        grid, renewals = renewal_function(lambda age: life.cdf(age, 0.0, sigma), end, _STEPS)
        middles = (renewals[1:] + renewals[:-1]) / 2
        pairs = np.append(0.0, np.convolve(np.diff(renewals), middles)[:_STEPS])
        spread = 2 * pairs + renewals * (1 - renewals)
        if finer == 0:
            beyond, half = ages > end, _STEPS // 2
            rate = 1 / life.mean(0.0, sigma) if sigma < 0.5 else (renewals[-1] - renewals[half]) / (end / 2)
            mean[beyond] = renewals[-1] + rate * (ages[beyond] - end)
            variance[beyond] = spread[-1] + max(spread[-1] - spread[half], 0) * (2 * ages[beyond] / end - 2)
        reached = (ages <= end) & (ages > end / 32)
        on_grid = life.cdf(grid, 0.0, sigma)
        mean[reached] = first[reached] + np.interp(ages[reached], grid, renewals - on_grid)
        extra = np.interp(ages[reached], grid, spread - on_grid * (1 - on_grid))
        variance[reached] = first[reached] * (1 - first[reached]) + extra
        end /= 8
        if life.cdf(end / 4, 0.0, sigma) < 1e-4:
            break
    return np.log(np.maximum([mean, variance], np.maximum(1e-6 * first, 1e-300)))
