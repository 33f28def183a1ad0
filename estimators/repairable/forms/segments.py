"""A record cut into stretches, within each of which only the age moves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import softmax

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable.cohorts import coarser_delay
from prefect_reliability.estimators.repairable.forms.record import Record
from prefect_reliability.estimators.repairable.forms.virtual_age import NO_MARKS, Interventions, spread

QUARTER_DAYS = YEAR_DAYS / 4
_MOST_DELAYS = 8
_QUARTERS = np.r_[1:21, 24:44:4, 48:88:8]
"""The ends of the periods, counted back from the last day: quarters for five years, and then years."""
_LEAST_EVENTS = 10
_DAYS_AFTER_GAP = 20
"""A gap in the records lasts longer than it then took to see failures on so many days."""


class Periods(NamedTuple):
    """Stretches of the calendar with a level each, the latest first. `edges` are days before the as-of date.

    By `cohort`, a unit keeps the level of the period in which it entered service.
    """

    by: Literal["calendar", "cohort"]
    edges: tuple[float, ...]

    def of(self, days_ago: Floats) -> Ints:
        return np.searchsorted(self.edges, days_ago, side="right")


ONE_PERIOD = Periods("calendar", ())


def choose_periods(record: Record, by: Literal["calendar", "cohort"], quarters: int = 1) -> Periods:
    """Multiples of so many `quarters`, merged until each has enough failures."""
    candidates = record.slack_days.min() + np.round(_QUARTERS[_QUARTERS % quarters == 0] * QUARTER_DAYS)
    days_ago = _dated(record, by, record.event_window, record.failures.age)
    so_far = np.cumsum(
        sum_by(Periods(by, tuple(candidates)).of(days_ago), record.quantity, len(candidates) + 1)
    )
    least, closed, edges = max(_LEAST_EVENTS, 1.5 * np.sqrt(record.total)), 0.0, []
    for edge, events in zip(candidates, so_far, strict=False):
        if events - closed >= least and record.total - events >= least:
            closed = events
            edges.append(float(edge))
    for first, last in recording_gaps(record) if by == "calendar" else ():
        edges = (
            [edge for edge in edges if not first - 1 < edge <= last]
            + [first]
            + [last] * bool(np.isfinite(last))
        )
    return Periods(by, tuple(sorted(edges)))


def recording_gaps(record: Record) -> list[tuple[float, float]]:
    """Long stretches with no failure, as when records are lost or begin late: their ends, in days ago.

    Each is a period of its own. Merged with the months beside it, it would pass for a rise with age.
    """
    days = np.unique(np.floor(record.days_ago(record.event_window, record.failures.age)))
    gaps = np.diff(days, append=record.slack_days.min() + record.span_days)[_DAYS_AFTER_GAP:]
    after = days[_DAYS_AFTER_GAP:] - days[: len(gaps)]
    older = np.append(days[1:], np.inf)
    found = np.flatnonzero(gaps > np.maximum(after, 2 * QUARTER_DAYS)) + _DAYS_AFTER_GAP
    return [(float(days[at] + 1), float(older[at])) for at in found]


def _dated(record: Record, by: str, window: Ints, age: Floats) -> Floats:
    return record.days_ago(window, age if by == "calendar" else -record.starts.origin[window])


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordSegments:
    """`start`, `end` and `event_age` count from the intervention that is their `anchor`."""

    record: Record
    interventions: Interventions
    periods: Periods
    window: Ints
    anchor: Ints
    start: Floats
    end: Floats
    reported: Floats
    """The share of its failures that would have been reported by now."""
    period: Ints
    event_anchor: Ints
    event_age: Floats
    event_period: Ints

    @cached_property
    def owner(self) -> Ints:
        return self.record.starts.unit[self.window]

    @cached_property
    def levels(self) -> int:
        return len(self.periods.edges) + 1


def mean_gap(record: Record) -> float:
    """The age between failures, averaged over the record."""
    units = [record.size[: record.alone]]
    units += [(one.units[:, None] * softmax(one.log_prior, axis=1)).ravel() for one in record.mixtures[:1]]
    watched = sum_by(record.starts.unit, record.end - record.starts.age, len(record.size))
    weights = np.concatenate(units)
    return float(weights @ watched[: len(weights)]) / record.total


def cut_windows(
    interventions: Interventions, cycle: Ints, start: Floats, end: Floats, cut_window: Ints, cut_age: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Cuts windows at their repairs and at `cut_age`: each piece's window, anchor, start and end."""
    first = interventions.last_before(cycle, start, inclusive=True)
    window, number = spread(np.maximum(interventions.last_before(cycle, end) - first, 0) + 1)
    anchor = first[window] + number
    opens = np.maximum(interventions.age[anchor], start[window])
    if len(cut_window):
        more = interventions.last_before(cycle[cut_window], cut_age, inclusive=True)
        window, anchor, opens = np.r_[window, cut_window], np.r_[anchor, more], np.r_[opens, cut_age]
        order = np.argsort(window + 1j * opens, kind="stable")
        window, anchor, opens = window[order], anchor[order], opens[order]
    closes = np.where(window == np.r_[window[1:], -1], np.roll(opens, -1), end[window])
    kept = closes > opens
    return window[kept], anchor[kept], opens[kept], closes[kept]


def calendar_cuts(
    days: Floats, start: Floats, end: Floats, slack_days: Floats, per_day: Floats
) -> tuple[Ints, Floats]:
    """The windows that were open so many `days` ago, which are sorted, and their ages then."""
    first = np.searchsorted(days, slack_days, side="right")
    window, number = spread(
        np.maximum(np.searchsorted(days, slack_days + (end - start) / per_day) - first, 0)
    )
    age = end[window] - (days[first[window] + number] - slack_days[window]) * per_day[window]
    return window, np.clip(age, start[window], end[window])


def cut_record(record: Record, periods: Periods, *, at_repairs: bool) -> RecordSegments:
    starts, failures, delay = record.starts, record.failures, record.model.fleet.delay
    interventions = Interventions.of(record.overhauls, failures if at_repairs else NO_MARKS)
    if at_repairs:
        interventions = interventions.with_unrecorded_repairs(starts, mean_gap(record))
    delay = delay and coarser_delay(delay, _MOST_DELAYS)
    days = np.unique(np.r_[periods.edges if periods.by == "calendar" else (), delay.days if delay else ()])
    cycle = interventions.cycle_of(starts)
    cuts = calendar_cuts(days, starts.age, record.end, record.slack_days, record.per_day)
    window, anchor, start, end = cut_windows(interventions, cycle, starts.age, record.end, *cuts)
    middle, reported = (start + end) / 2, np.ones(len(window))
    if delay is not None:
        reported = (record.days_ago(window, middle)[:, None] >= delay.days) @ delay.weights
    event_anchor = interventions.last_before(cycle[record.event_window], failures.age)
    return RecordSegments(
        record=record,
        interventions=interventions,
        periods=periods,
        window=window,
        anchor=anchor,
        start=start - interventions.age[anchor],
        end=end - interventions.age[anchor],
        reported=reported,
        period=periods.of(_dated(record, periods.by, window, middle)),
        event_anchor=event_anchor,
        event_age=failures.age - interventions.age[event_anchor],
        event_period=periods.of(_dated(record, periods.by, record.event_window, failures.age)),
    )
