"""The delay from an event to its report, estimated from events whose reports have arrived."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.incomplete import ReportingDelay

_CUTS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.94, 0.97, 0.99])


@dataclass(frozen=True, eq=False)
class EstimatedDelay(ReportingDelay):
    """A reporting delay with the standard error of its mean, in days."""

    std_error: float = 0.0


def delay_distribution(delay: Floats, elapsed: Floats, count: Floats) -> tuple[Floats, float]:
    """The chance of a report within 0, 1, 2... whole days, and Greenwood's error of the mean delay.

    An event `elapsed` days old is in the data only if its delay is no longer than that, so the delays seen
    are too short. Lynden-Bell's estimator multiplies hazards in reverse time, each among the events old
    enough to have shown that delay. It cannot see delays longer than the oldest event.
    """
    if len(delay) == 0 or delay.min() < 0 or (delay > elapsed).any():
        raise InvalidDataError("Each delay must lie between 0 and the days since its event.")
    size = int(delay.max()) + 1
    reports = np.bincount(delay.astype(np.int64), count, size)
    too_young = np.bincount(np.minimum(elapsed.astype(np.int64) + 1, size), count, size + 1)[:size]
    comparable = np.cumsum(reports) - np.cumsum(too_young)
    # Where a few old events stand alone, a hazard of 1 would leave no chance of any shorter delay.
    comparable = np.where(comparable > reports, comparable, reports + 1)
    hazard = reports / comparable
    hazard[np.flatnonzero(reports)[0]] = 1.0
    within = np.append(np.cumprod(1 - hazard[:0:-1])[::-1], 1.0)
    variance = np.cumsum(within)[:-1] ** 2 @ (hazard / (comparable - reports))[1:]
    return within, float(np.sqrt(variance))


def estimate_delay(delay: Floats, elapsed: Floats, count: Floats) -> EstimatedDelay:
    """`delay_distribution` as a few values with the same mean."""
    within, std_error = delay_distribution(delay, elapsed, count)
    chance = np.diff(within, prepend=0.0)
    bins = np.searchsorted(_CUTS, within - chance / 2)
    weights, totals = np.bincount(bins, chance), np.bincount(bins, chance * np.arange(len(chance)))
    used = weights > 0
    return EstimatedDelay(totals[used] / weights[used], weights[used] / weights.sum(), std_error)
