"""The delay from an event to its report, estimated from events whose reports have arrived."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.unseen import ReportingDelay

_CUTS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.94, 0.97, 0.99])


def delay_distribution(delay: Floats, elapsed: Floats, count: Floats) -> Floats:
    """The chance of a report within 0, 1, 2... whole days, by Lynden-Bell's estimator.

    An event `elapsed` days old is in the data only if its delay is no longer than that, so the delays seen
    are too short. The estimator multiplies hazards in reverse time, each among the events old enough to
    have shown that delay. It cannot see delays longer than the oldest event.
    """
    if len(delay) == 0 or delay.min() < 0 or (delay > elapsed).any():
        raise InvalidDataError("Each delay must lie between 0 and the days since its event.")
    size = int(delay.max()) + 1
    reports = np.bincount(delay.astype(np.int64), count, size)
    too_young = np.bincount(np.minimum(elapsed.astype(np.int64) + 1, size), count, size + 1)[:size]
    comparable = np.cumsum(reports) - np.cumsum(too_young)
    # Where a few old events stand alone, a hazard of 1 would leave no chance of any shorter delay.
    hazard = reports / np.where(comparable > reports, comparable, reports + 1)
    hazard[np.flatnonzero(reports)[0]] = 1.0
    return np.append(np.cumprod(1 - hazard[:0:-1])[::-1], 1.0)


def estimate_delay(delay: Floats, elapsed: Floats, count: Floats) -> ReportingDelay:
    """`delay_distribution` as a few values with the same mean."""
    within = delay_distribution(delay, elapsed, count)
    chance = np.diff(within, prepend=0.0)
    bins = np.searchsorted(_CUTS, within - chance / 2)
    weights, totals = np.bincount(bins, chance), np.bincount(bins, chance * np.arange(len(chance)))
    used = weights > 0
    return ReportingDelay(totals[used] / weights[used], weights[used] / weights.sum())
