"""Places a caller's windows in the calendar, and cuts them at overhauls."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import as_floats, as_frame, optional_column, refuse
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.repairable.fleet import Fleet, Overhauls, Windows, find_units
from prefect_reliability.estimators.repairable.forms.virtual_age import spread


def with_timeline(fleet: Fleet, units: Any, overhauls: Any, dates: str | None) -> Fleet:
    """`fleet` as `read_fleet` made it from `units`, with a window for each row."""
    windows = fleet.windows
    if len(windows.end) > len(fleet.quantity):
        order = np.lexsort((windows.start, windows.unit))
        unit, start, end = windows.unit[order], windows.start[order], windows.end[order]
        if ((unit[1:] == unit[:-1]) & (start[1:] < end[:-1])).any():
            if overhauls is not None or dates is not None:
                raise InvalidDataError(
                    "With `overhauls` or `dates`, ages count from new, so a unit's rows must not overlap."
                )
            rows = pl.DataFrame({"unit": windows.unit, "end": windows.end})
            origin = rows.select(pl.col("end").cum_sum().shift(fill_value=0.0).over("unit"))["end"].to_numpy()
            return replace(fleet, windows=replace(windows, origin=origin))
    if dates is not None:
        fleet = _with_dates(fleet, as_frame(units, "units", [dates]), dates)
    return fleet if overhauls is None else _cut(fleet, _read_overhauls(overhauls, fleet))


def _with_dates(fleet: Fleet, rows: pl.DataFrame, dates: str) -> Fleet:
    column = rows[dates]
    entered = as_floats(column.cast(pl.Date).cast(pl.Int32) if column.dtype.is_temporal() else column, dates)
    per_day = optional_column(rows, "per_day", 1.0)
    refuse(per_day <= 0, "`per_day` is not above zero")
    closed = entered + fleet.windows.end / per_day
    windows = replace(fleet.windows, slack_days=closed.max(initial=-np.inf) - closed, per_day=per_day)
    return replace(fleet, windows=windows, dated=True)


def _read_overhauls(overhauls: Any, fleet: Fleet) -> Overhauls:
    log = as_frame(overhauls, "overhauls", ["unit_id", "age"])
    age = as_floats(log["age"], "overhauls.age")
    refuse(age <= 0, "`overhauls` has an age that is not above zero")
    keys = np.unique(find_units(log, "overhauls", fleet.units["unit_id"]) + 1j * age)
    return Overhauls(keys.real.astype(np.int64), keys.imag.copy())


def _cut(fleet: Fleet, overhauls: Overhauls) -> Fleet:
    """A failure at the very age of an overhaul comes before it."""
    old, events = fleet.windows, fleet.events
    cycles = np.unique(np.r_[np.arange(len(fleet.quantity)), overhauls.unit + 1j * overhauls.age])
    first = np.searchsorted(cycles, old.unit + 1j * old.start, side="right") - 1
    counts = np.maximum(np.searchsorted(cycles, old.unit + 1j * old.end) - first, 1)
    row, number = spread(counts)
    origin = cycles.imag[first[row] + number]
    end = np.where(number + 1 < counts[row], np.roll(origin, -1), old.end[row])
    windows = Windows(old.unit[row], np.maximum(old.start[row] - origin, 0.0), end - origin, origin=origin)
    if old.slack_days is not None and old.per_day is not None:
        slack_days = old.slack_days[row] + (old.end[row] - end) / old.per_day[row]
        windows = replace(windows, slack_days=slack_days, per_day=old.per_day[row])
    cycle = np.searchsorted(cycles, fleet.event_unit + 1j * events.age) - 1
    window = (np.cumsum(counts) - counts - first)[events.window] + cycle
    moved = replace(events, window=window, age=events.age - origin[window])
    return replace(fleet, windows=windows, events=moved, overhauls=overhauls)
