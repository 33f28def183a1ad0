"""Folds units that were watched alike into cohorts, so that a fit's cost does not grow with the fleet.

Folding is exact until it would leave too much work. Then ages and exposures within 0.5% of each other, or at
the most 2%, are replaced by their mean, which errs only in the second order.
"""

from dataclasses import dataclass, replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import hash_rows, sum_by
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.repairable.fleet import Fleet, Windows

PRECISIONS = (0.0, 0.005, 0.02)
MOST_EXACT_WORK = 100_000
_MOST_DELAY_WORK = 4_000_000
_USAGE_DELAYS = 6


@dataclass(frozen=True, eq=False)
class Pieces:
    """A member of a cohort is at risk with `weight` on each (start, end]. Sorted by cohort."""

    cohort: Ints
    start: Floats
    end: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Cohorts:
    """`size` members each, with `events` between them."""

    size: Floats
    events: Floats
    exposure: Floats
    design: Floats
    pieces: Pieces
    of_unit: Ints
    """−1 for a unit that has none of these windows."""


def fold_read(fleet: Fleet, design: Floats, exposure: Floats, width: int) -> Cohorts:
    """The cohorts of the units whose ages are known. `width` is the work that each age takes."""
    delay = fleet.delay
    columns = [fleet.windows.start, fleet.windows.end, *_delay_columns(fleet.windows, delay)]
    delays = len(delay.days) if delay else 1
    cohorts, (start, end, *late) = _fold(fleet, fleet.windows.unit, columns, design, exposure, width * delays)
    if delay is None:
        kept = end > start
        return replace(
            cohorts,
            pieces=Pieces(cohorts.pieces.cohort[kept], start[kept], end[kept], cohorts.pieces.weight[kept]),
        )
    delay = coarser_delay(delay, max(4, _MOST_DELAY_WORK // (len(end) * max(width, 4))))
    return replace(cohorts, pieces=_reported(replace(cohorts.pieces, start=start, end=end), delay, *late))


def fold_unknown_usage(fleet: Fleet, design: Floats, exposure: Floats, width: int) -> Cohorts:
    """The cohorts of the unread units. Each takes one row for every usage rate, with its whole size in each."""
    assert fleet.unknown_usage is not None
    windows, usage = fleet.unknown_usage.windows, fleet.unknown_usage.usage
    delay = fleet.delay and coarser_delay(fleet.delay, _USAGE_DELAYS)
    rates, ones = usage.rates, np.ones(len(windows.unit))
    slack = (
        ones * 0
        if delay is None or windows.slack_days is None
        else np.minimum(windows.slack_days, delay.days.max())
    )
    origin = fleet.unknown_usage.origin_days if np.isfinite(usage.meter_limit) else ones * 0
    columns = [
        windows.start,
        windows.end,
        slack,
        ones if windows.per_day is None else windows.per_day,
        origin,
    ]
    work = width * len(rates) * (len(delay.days) if delay else 1)
    spans, means = _fold(fleet, windows.unit, columns, design, exposure, work)
    cell = (spans.pieces.cohort[:, None] * len(rates) + np.arange(len(rates))).ravel()
    order = np.argsort(cell, kind="stable")
    row, node = np.divmod(order, len(rates))
    start, end, slack, per_day, origin = (column[row] for column in means)
    per_day = rates[node] if windows.per_day is None else per_day
    covered = usage.covered_until(rates[node], origin, start, end)
    pieces = Pieces(cell[order], start * per_day, covered * per_day, spans.pieces.weight[row])
    if delay is not None:
        pieces = _reported(pieces, delay, slack + end - covered, per_day)
    size, events, exposures, rows = (
        np.repeat(values, len(rates), axis=0)
        for values in (spans.size, spans.events, spans.exposure, spans.design)
    )
    return Cohorts(size, events, exposures, rows, pieces, spans.of_unit)


def _rounded(values: Floats, precision: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.round(np.log(values) / precision) if precision else values


def _fold(
    fleet: Fleet, unit: Ints, columns: list[Floats], design: Floats, exposure: Floats, width: int
) -> tuple[Cohorts, list[Floats]]:
    """The cohorts, and the mean of each of `columns` (start, end, then any others) for each of their pieces."""
    start, end, *others = columns
    members = np.flatnonzero(np.bincount(unit, minlength=len(fleet.quantity)))
    single = len(members) == len(unit)
    for precision in PRECISIONS:
        # The other columns only shift a correction, so they can be coarser.
        keys = [_rounded(start, precision), _rounded(end - start, precision)]
        window_key = hash_rows(keys + [_rounded(column, 5 * precision) for column in others])
        terms = np.round(design / precision) if precision else design
        unit_key = hash_rows([_rounded(exposure, precision), *terms.T])
        np.add.at(unit_key, unit, window_key)
        ordered = np.sort(unit_key[members])
        if (1 + np.count_nonzero(ordered[1:] != ordered[:-1])) * width <= MOST_EXACT_WORK:
            break
    distinct, cohort = np.unique(unit_key[members], return_inverse=True)
    of_unit = np.full(len(fleet.quantity), -1)
    of_unit[members] = cohort
    quantity, count = fleet.quantity[members], len(distinct)
    size = sum_by(cohort, quantity, count)
    piece, owner = of_unit[unit], np.arange(count)
    if not single:
        shifted = (piece.astype(np.uint64) << np.uint64(36)) | (window_key >> np.uint64(28))
        distinct, piece = np.unique(shifted, return_inverse=True)
        owner = (distinct >> np.uint64(36)).astype(np.int64)
    weight = fleet.quantity[unit]
    total = sum_by(piece, weight, len(owner))

    def mean(group: Ints, values: Floats, weights: Floats, totals: Floats) -> Floats:
        if precision:
            return sum_by(group, values * weights, len(totals)) / totals
        same = np.empty(len(totals))
        same[group] = values
        return same

    means = [mean(piece, column, weight, total) for column in columns]
    rows = (
        np.array([mean(cohort, column[members], quantity, size) for column in design.T]).reshape(-1, count).T
    )
    events = sum_by(cohort, fleet.counts[members], count)
    pieces = Pieces(owner, means[0], means[1], total / size[owner])
    return Cohorts(
        size, events, mean(cohort, exposure[members], quantity, size), rows, pieces, of_unit
    ), means


def _delay_columns(windows: Windows, delay: ReportingDelay | None) -> list[Floats]:
    """Slack and pace, made equal among the windows that the delay does not touch."""
    if delay is None:
        return []
    assert windows.slack_days is not None and windows.per_day is not None
    touched = (windows.slack_days < delay.days.max()) & (windows.per_day > 0)
    return [np.where(touched, windows.slack_days, delay.days.max()), np.where(touched, windows.per_day, 0.0)]


def coarser_delay(delay: ReportingDelay, most: int) -> ReportingDelay:
    """The delay with runs of neighbouring values merged into their mean."""
    if len(delay.days) <= most:
        return delay
    order = np.argsort(delay.days)
    run = np.arange(len(order)) * most // len(order)
    weights = sum_by(run, delay.weights[order], most)
    days = sum_by(run, (delay.days * delay.weights)[order], most)
    return ReportingDelay(days[weights > 0] / weights[weights > 0], weights[weights > 0])


def _reported(pieces: Pieces, delay: ReportingDelay, slack_days: Floats, per_day: Floats) -> Pieces:
    """Split each piece by delay, each part ending where events with that delay stop being visible."""
    ends = delay.visible_ends(pieces.start, pieces.end, slack_days, per_day)
    whole = ends == pieces.end[:, None]
    weights = np.column_stack([whole @ delay.weights, ~whole * delay.weights])
    ends = np.column_stack([pieces.end, ends])
    row, column = np.nonzero((weights > 0) & (ends > pieces.start[:, None]))
    return Pieces(
        pieces.cohort[row], pieces.start[row], ends[row, column], pieces.weight[row] * weights[row, column]
    )
