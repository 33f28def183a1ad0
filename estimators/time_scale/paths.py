"""The way that lives ran through the measures: their straight stretches, and the fleet's typical usage."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.time_scale.lives import SLOWEST, Rows, UsageLives


@dataclass(frozen=True, eq=False)
class Segments:
    """Each life cut at its readings. Points are (measures, stretches)."""

    row: Ints
    start: Floats
    end: Floats
    last: Bools
    usage_rates: Floats
    """The gain on each measure for one unit of the clock."""


def stretches(lives: UsageLives) -> Segments:
    """Raises `InvalidDataError` where a meter runs backwards."""
    rows, clock = lives.rows, lives.clock
    row, start, end, last = np.arange(len(rows)), rows.start, rows.end, np.ones(len(rows), dtype=bool)
    if len(lives.reading_number) and len(rows):
        owner = np.minimum(np.searchsorted(rows.number, lives.reading_number), len(rows) - 1)
        at = lives.readings[clock]
        inside = (rows.number[owner] == lives.reading_number) & ~np.isnan(lives.readings).any(axis=0)
        inside &= (at > rows.start[clock, owner]) & (at < rows.end[clock, owner])
        row, end = np.concatenate([owner[inside], row]), np.hstack([lives.readings[:, inside], end])
        order = np.lexsort((end.sum(axis=0), end[clock], row))
        row, end = row[order], end[:, order]
        distinct = np.append((np.diff(row) > 0) | (np.diff(end[clock]) > 0), True)
        row, end = row[distinct], end[:, distinct]
        last = np.append(np.diff(row) > 0, True)
        start = np.where(np.roll(last, 1), rows.start[:, row], np.roll(end, 1, axis=1))
        if (backwards := (start > end * (1 + 1e-6)).any(axis=0)).any():
            raise InvalidDataError(
                f"The readings of the life at row {rows.number[row[backwards][0]]} run backwards."
            )
    whole, gain = rows.end[:, row], end - start
    mean_rate = whole / clock_reading(whole, clock)
    with np.errstate(all="ignore"):
        usage_rates = np.where(
            gain[clock] > 0, np.maximum(gain / gain[clock], SLOWEST * mean_rate), mean_rate
        )
    return Segments(row, start, end, last, usage_rates)


def clock_reading(points: Floats, clock: int) -> Floats:
    """Each point on the clock, or, where the clock never ran, on the first measure that did."""
    first = points[np.argmax(points > 0, axis=0), np.arange(points.shape[1])]
    return np.where(points[clock] > 0, points[clock], first)


def usage_rates(rows: Rows, clock: int) -> Floats:
    """(measures, lives): each measure over the clock. Infinite where only the clock stayed at zero."""
    with np.errstate(all="ignore"):
        return np.where(rows.end > 0, rows.end / rows.end[clock], 0.0)


def early_rates(lives: UsageLives, rows: Rows) -> Floats:
    """As `usage_rates`, but only up to each life's first reading, where it has one.

    Where use changes over time, a whole life's mean rate depends on how long the life was.
    """
    rates = usage_rates(rows, lives.clock)
    if len(lives.reading_number):
        paths = stretches(lives)
        first = paths.end[:, np.roll(paths.last, 1)]
        own = np.searchsorted(lives.rows.number, rows.number)
        read = np.flatnonzero(rows.number >= 0)
        read = read[first[lives.clock, own[read]] > 0]
        rates[:, read] = first[:, own[read]] / first[lives.clock, own[read]]
    return rates


def weighted_quantile(values: Floats, count: Floats, probability: Floats | float) -> Floats:
    return np.asarray(np.quantile(values, probability, weights=count, method="inverted_cdf"))


def fleet(rows: Rows) -> Rows:
    """One life for each unit, where they can be told: a heavy user has more lives, and must count once."""
    return rows.take(rows.original) if rows.original.any() else rows


def centre(lives: UsageLives) -> Floats:
    """Where a unit with the median rate of each measure stands at the median age of failure."""
    clock, rates = lives.clock, np.ones(len(lives.names))
    failures = lives.rows.take(lives.rows.failed)
    if not len(failures):
        raise NotIdentifiableError(f"No failure has a reading of each of {' and '.join(lives.names)}.")
    known = fleet(lives.rows)
    for measure, rate in enumerate(usage_rates(known, clock)):
        if (usable := (rate > 0) & np.isfinite(rate)).any():
            rates[measure] = weighted_quantile(rate[usable], known.count[usable], 0.5)
        elif lives.rows.end[measure].any() and lives.rows.end[clock].any():
            rates[measure] = lives.rows.end[measure].max() / lives.rows.end[clock].max()
        else:
            raise NotIdentifiableError(f"No life has a reading above zero of {lives.names[measure]}.")
    if lives.unknown_usage and lives.unknown_usage.usage.given:
        rates[lives.unknown_usage.meter] = np.exp(lives.unknown_usage.usage.given[0])
    return rates * weighted_quantile((failures.end / rates[:, None]).mean(axis=0), failures.count, 0.5)


def rate_groups(rows: Rows, rate: Floats, most: int) -> Ints:
    """Number each life's group of similar `rate`, from the lowest, with about equal failures in each.

    A few distinct rates, as in a designed test, are each a group.
    """
    with np.errstate(divide="ignore"):
        level = np.round(np.log(rate / (rate[np.isfinite(rate)].max(initial=0.0) or 1.0)), 8).astype(
            np.float64
        )
    failures, count = level[rows.failed], rows.count[rows.failed]
    edges = np.unique(failures)
    if len(edges) > most or count.sum() < 3 * len(edges):
        groups = int(np.clip(count.sum() // 5, 2, most))
        edges = np.unique(weighted_quantile(failures, count, np.arange(1, groups + 1) / groups - 1e-9))
    return np.searchsorted(edges[:-1], level).astype(np.int64)
