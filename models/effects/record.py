"""One group's record, and the months before it, as cells."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import NO_DELAY
from prefect_reliability.estimators.effects.cells import (
    MONTHS_AHEAD,
    MONTHS_BEHIND,
    Cells,
    cohort_bins,
    month_bins,
)
from prefect_reliability.models.common import floats, integers
from prefect_reliability.models.effects.expected import AgeCurves, ByMonth, ServiceSpans, by_month
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.frailty import posterior
from prefect_reliability.models.registry import model_kind
from prefect_reliability.models.state import FleetState, RepairableState
from prefect_reliability.schemas.dates import day_number, days_ago, first_day, month_of
from prefect_reliability.schemas.model_input import GroupData

RECORD = "cells"
"""Its name among a group's `prepared`."""
_AGE_STEP = 0.06
"""Cells whose log ages lie this close are merged."""
_JANUARY_1970 = 1970 * 12
"""Months are numbered from the year 0 here."""


class Months:
    """Calendar months as days from the as-of date. A month holds the times after its eve, up to the next eve."""

    def __init__(self, as_of: date) -> None:
        self.today, self.now = day_number(as_of), as_of.year * 12 + as_of.month - 1
        self.near = np.arange(self.now - MONTHS_BEHIND, self.now + MONTHS_AHEAD + 1)
        self.near_edges = self.eves(np.append(self.near, self.near[-1] + 1))

    def eves(self, months: Ints) -> Floats:
        return (first_day(months - _JANUARY_1970) - 1 - self.today).astype(np.float64)

    def of(self, times: Floats) -> Ints:
        return month_of(self.today + np.ceil(times).astype(np.int64)) + _JANUARY_1970


@dataclass(frozen=True, eq=False)
class CellRecord:
    """One group's cells up to the as-of date, and what it takes to make those that follow."""

    number: int
    cells: Cells
    frailty: Floats
    """Of each of the group's units."""
    common_age: float
    knows_calendar: bool
    """Whether the fit's age curve was itself estimated net of the calendar."""
    reported: Floats
    """For each of the months `MONTHS_BEHIND` ago to now, the share of its days so far that is on record."""


def record_of(group: FittedGroup, number: int) -> CellRecord | None:
    """The failures seen and expected in each cell, or None where the calendar cannot be followed.

    A held fit's record stops at its own date, since what held it may have cost the later events.
    """
    if record := group.prepared.get(RECORD):
        cells = replace(record.cells, group=np.full(len(record.cells.group), number))
        return replace(record, number=number, cells=cells)
    data, months = group.data, Months(group.data.as_of)
    if group.fit is None or not data.dated or data.windows.is_empty() or _has_nameless_events(data):
        return None
    windows = data.windows
    last, end, start = (floats(windows, name) for name in ("slack_days", "end:days", "start:days"))
    if not np.isfinite(last + end + start).all():
        return None
    state = model_kind(data.model.kind).fleet_state(group.fit, replace(data, running=_as_running(data)))
    if state is None:
        return None
    renewed, quantity = -last - end, floats(windows, "quantity")
    entered = renewed - np.nan_to_num(floats(windows, "origin:days"))
    rows = ServiceSpans(
        entered=entered,
        renewed=renewed,
        first=renewed + start,
        last=-last,
        quiet_until=-last,
        quantity=quantity,
    )
    failures = data.events.select("action", "window", "unit", "date", "quantity").filter(
        pl.col("action") == "failure", pl.col("date").is_not_null()
    )
    window, count = integers(failures, "window"), floats(failures, "quantity")
    when = -days_ago(failures["date"], data.as_of)
    curves, common_age = age_curves(state, rows, data), float(np.average(end, weights=quantity + 1e-9))
    if not np.isfinite(curves.rates).all():
        return None
    whole, size = curves.whole(common_age)
    unit, units = integers(windows, "unit"), data.units.height
    each = np.maximum(floats(data.units, "quantity"), 1e-300)
    seen, due = sum_by(unit[window], count, units) / each, sum_by(unit, whole * quantity, units) / each
    frailty = posterior(np.array(curves.frailty_variance), seen, due)[0]
    frailty[unit[curves.unknown]] = 1.0

    bins = np.unique(
        month_bins(np.arange(months.of(rows.first + 1).min(initial=months.now), months.now + 1), months.now)
    )
    edges = np.append(np.maximum(months.eves(bins), rows.first.min() - 1), 0.0)
    kind, cohort = classes_of(months, rows, curves)
    table = by_month(curves, kind, edges, whole, size, quantity * frailty[unit])
    month = np.clip(np.searchsorted(edges, when) - 1, 0, len(bins) - 1)
    events = sum_by(kind[window] * len(bins) + month, count, table.days.size).reshape(table.days.shape)
    until = min(data.observed_to or data.as_of, group.fitted_as_of or data.as_of)
    closed, silent = ((day - data.as_of).days for day in (until, data.observed_to or data.as_of))
    reported = _reported(group, edges, silent) * ((edges[1:] <= closed) | (closed == silent))
    table = replace(table, expected=table.expected * reported, exposure=table.exposure * reported)
    near = np.append(months.near_edges[: MONTHS_BEHIND + 1], 0.0)
    on_record = _reported(group, near, silent) * np.clip((silent - near[:-1]) / np.diff(near), 0, 1)
    knows_calendar = isinstance(state, RepairableState) and state.present_level[0] != 1
    cells = _cells(number, cohort, bins, table, events)
    return (
        CellRecord(number, cells, frailty, common_age, knows_calendar, on_record) if len(cells.age) else None
    )


def age_curves(
    state: FleetState, rows: ServiceSpans, data: GroupData, beyond_cover: bool = False
) -> AgeCurves:
    return AgeCurves(state, rows, {} if beyond_cover else data.model.limit, data.model.windows() == "slots")


def _has_nameless_events(data: GroupData) -> bool:
    """A pooled `srp` log's events each arrive as a unit of their own, whose age says nothing of a cohort."""
    listed = data.units["listed"] if data.model.windows() == "slots" else pl.Series([True])
    return bool(listed.any() and not listed.all())


def _as_running(data: GroupData) -> pl.DataFrame:
    """Each window as a row of `running` would have been on its last day."""
    rates = data.units.select(
        f"per_day:{scale}" for scale in data.scales if f"per_day:{scale}" in data.units.columns
    )
    windows = data.windows
    # Only the part's life is wanted of a system's state, and not the ages of its parts.
    window = pl.lit(None, windows["window"].dtype) if data.model.windows() == "slots" else pl.col("window")
    return windows.select(
        "unit",
        "unit_id",
        window.alias("window"),
        "component",
        "position",
        "quantity",
        "usage_known",
        *(pl.col(f"end:{scale}").alias(f"age:{scale}") for scale in data.scales),
        *(name for name in windows.columns if name.startswith("origin:")),
        *(column.gather(windows["unit"]) for column in rates),
        renewed_date=pl.col("end_date") - pl.duration(days=pl.col("end:days").round()),
    )


def classes_of(months: Months, rows: ServiceSpans, curves: AgeCurves) -> tuple[Ints, Ints]:
    """Rows of one cohort that were last renewed in one month are a class. Also each class's cohort."""
    cohort, renewed = cohort_bins(months.of(rows.entered), months.now), months.of(rows.renewed)
    renewed = np.where(renewed < months.now - 120, renewed // 6 * 6, renewed)
    kind = (
        pl.Series((cohort * 100_000 + renewed) * 2 + curves.unknown).rank("dense").cast(pl.Int64).to_numpy()
        - 1
    )
    cohorts = np.zeros(kind.max() + 1, dtype=np.int64)
    cohorts[kind] = cohort
    return kind, cohorts


def _reported(group: FittedGroup, edges: Floats, last: float) -> Floats:
    """The share of the events between each two edges, up to the time `last`, that has been reported."""
    delay, ends = group.delay or NO_DELAY, np.minimum(edges, last)
    visible = np.diff(np.minimum(ends[:, None], -delay.days), axis=0) @ delay.weights
    return np.asarray(visible / np.maximum(np.diff(ends), 1e-9))


def _cells(number: int, cohort: Ints, bins: Ints, table: ByMonth, events: Floats) -> Cells:
    kind, month = np.nonzero(table.expected > 1e-12 * table.expected.max())
    expected, log_age = table.expected[kind, month], np.log(table.age[kind, month])
    key = (cohort[kind] * len(bins) + month) * 1000 + np.round(log_age / _AGE_STEP).astype(np.int64) + 100
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    total, aged, exposure, seen = (
        sum_by(cell, values, len(first))
        for values in (expected, expected * log_age, table.exposure[kind, month], events[kind, month])
    )
    return Cells(
        np.full(len(first), number),
        cohort[kind[first]],
        bins[month[first]],
        np.exp(aged / total),
        total,
        exposure,
        seen,
    )
