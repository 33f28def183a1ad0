"""A fleet's units, observation windows and events, as checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import (
    Bools,
    Floats,
    Ints,
    as_floats,
    as_frame,
    comparable_ids,
    optional_column,
    whole_numbers,
)
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of observation, each on ages (start, end] since its unit was last renewed."""

    unit: Ints
    start: Floats
    end: Floats
    slack_days: Floats | None = None
    """With `per_day`, what a reporting delay needs: see `ReportingDelay.visible_ends`."""
    per_day: Floats | None = None
    origin: Floats | None = None
    """The unit's own age at the overhaul from which the window's ages count."""


class Overhauls(NamedTuple):
    """Each at the unit's own age, counted from new."""

    unit: Ints
    age: Floats


NO_OVERHAULS = Overhauls(np.zeros(0, dtype=np.int64), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Events:
    """Failures, each row counting `quantity` of them at a `cost` for the whole row (NaN where unknown)."""

    window: Ints
    age: Floats
    quantity: Floats
    label: pl.Series | None = None
    cost: Floats | None = None


@dataclass(frozen=True, eq=False)
class UnknownUsageUnits:
    """The windows, in days, of units that have no event and were never read on a meter.

    `windows.per_day` is None where that meter is the model's own scale.
    """

    windows: Windows
    origin_days: Floats
    usage: UnknownUsage
    meter: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Fleet:
    """`units` holds unit_id and any covariates. A unit with `quantity` above 1 is a batch of like units."""

    units: pl.DataFrame
    quantity: Floats
    windows: Windows
    events: Events
    delay: ReportingDelay | None = None
    unknown_usage: UnknownUsageUnits | None = None
    warnings: tuple[str, ...] = ()
    overhauls: Overhauls = NO_OVERHAULS
    """Those on record, whether or not a window begins at them."""
    dated: bool = False
    """Whether the windows' `slack_days` and `per_day` place them in the calendar."""

    @cached_property
    def event_unit(self) -> Ints:
        return self.windows.unit[self.events.window]

    @cached_property
    def counts(self) -> Floats:
        """The events of each unit."""
        return sum_by(self.event_unit, self.events.quantity, len(self.quantity))

    @cached_property
    def observed(self) -> Bools:
        """Which units were watched for any time at all."""
        watched = np.zeros(len(self.quantity), dtype=bool)
        watched[self.windows.unit[self.windows.end > self.windows.start]] = True
        if self.unknown_usage is not None:
            watched[self.unknown_usage.windows.unit] = True
        return watched

    @cached_property
    def size(self) -> int:
        return round(float(self.quantity[self.observed].sum()))

    @cached_property
    def clusters(self) -> int:
        """The independent histories. A batch with events is one, as nobody knows which member had which."""
        return self.size - round(float((self.quantity[self.counts > 0] - 1).sum()))

    @cached_property
    def total(self) -> int:
        return round(float(self.events.quantity.sum()))

    @cached_property
    def closes_window(self) -> Bools:
        """The events that may have ended their own observation: one for each window, on its last age."""
        rows = np.flatnonzero(self.events.age == self.windows.end[self.events.window])
        closing = np.zeros(len(self.events.age), dtype=bool)
        closing[rows[np.unique(self.events.window[rows], return_index=True)[1]]] = True
        return closing


def read_fleet(events: Any, units: Any, columns: Sequence[str] = ()) -> Fleet:
    """Check a caller's two frames. Several rows of `units` with one unit_id are that unit's windows."""
    rows = as_frame(units, "units", ["unit_id", "end", *columns])
    log = as_frame(events, "events", ["unit_id", "age"])
    if rows["unit_id"].has_nulls():
        raise InvalidDataError("`units` has a row with no unit_id.")
    end = as_floats(rows["end"], "end")
    start = optional_column(rows, "start", 0.0)
    if (wrong := (start < 0) | (end < start)).any():
        row = int(np.argmax(wrong))
        raise InvalidDataError(
            f"Unit {rows['unit_id'][row]} is watched from {start[row]:g} to {end[row]:g}. "
            "A window starts at 0 or later, and does not end before it starts."
        )
    quantity, kept = _quantity(rows), rows.select(list(dict.fromkeys(["unit_id", *columns])))
    unit = np.arange(len(end))
    if rows["unit_id"].n_unique() < rows.height:
        unit = rows["unit_id"].cast(pl.String).rank("dense").to_numpy().astype(np.int64) - 1
        first = np.unique(unit, return_index=True)[1]
        if not (kept[first][unit].equals(kept) and np.array_equal(quantity[first][unit], quantity)):
            raise InvalidDataError(
                "The rows of one unit must agree on its quantity, exposure and covariates."
            )
        quantity, kept = quantity[first], kept[first]

    age, warnings = as_floats(log["age"], "age"), []
    if (on_arrival := age == 0).any():
        warnings.append(
            f"{_quantity(log)[on_arrival].sum():,.0f} failures at age zero were dead on arrival, and are left out."
        )
        log, age = log.filter(~on_arrival), age[~on_arrival]
    windows = Windows(unit, start, end)
    window = _find_windows(log, rows["unit_id"], kept["unit_id"], windows, age)
    if (outside := (age <= start[window]) | (age > end[window])).any():
        row = int(np.argmax(outside))
        raise InvalidDataError(
            f"Unit {log['unit_id'][row]} has an event at age {age[row]:g}, outside its observation from "
            f"{start[window[row]]:g} to {end[window[row]]:g}."
        )
    label = log["mode"] if "mode" in log.columns else None
    cost = as_floats(log["cost"], "cost", blanks=True) if "cost" in log.columns else None
    found = Events(window, age, _quantity(log), label, cost)
    return Fleet(units=kept, quantity=quantity, windows=windows, events=found, warnings=tuple(warnings))


def find_units(log: pl.DataFrame, name: str, ids: pl.Series) -> Ints:
    """The place in `ids` of each row's unit. An error calls `log` by its `name`."""
    wanted, ids = comparable_ids(log["unit_id"], ids)
    found = wanted.to_frame().join(ids.to_frame().with_row_index(), "unit_id", "left", maintain_order="left")
    if found["index"].has_nulls():
        stranger = log["unit_id"].filter(found["index"].is_null())[0]
        raise InvalidDataError(f"`{name}` names the unit {stranger}, which `units` does not list.")
    return found["index"].to_numpy().astype(np.int64)


def _quantity(frame: pl.DataFrame) -> Floats:
    return whole_numbers(optional_column(frame, "quantity", 1.0), "quantity", 1)


def _find_windows(
    log: pl.DataFrame, row_ids: pl.Series, ids: pl.Series, windows: Windows, age: Floats
) -> Ints:
    """The row of `units` in which each event lies."""
    if log.is_empty():
        return np.zeros(0, dtype=np.int64)
    unit = find_units(log, "events", ids)
    if len(ids) == len(row_ids):
        return unit
    if "window" in log.columns:
        window = as_floats(log["window"], "window").astype(np.int64)
        if ((window < 0) | (window >= len(row_ids))).any() or (windows.unit[window] != unit).any():
            raise InvalidDataError(
                "`window` must be the number, from 0, of a row of `units` for the same unit."
            )
        return window
    order = np.lexsort((windows.end, windows.start, windows.unit))
    owner, start, end = windows.unit[order], windows.start[order], windows.end[order]
    if ((owner[1:] == owner[:-1]) & (start[1:] < end[:-1])).any():
        raise InvalidDataError(
            "A unit is listed twice over the same ages. If those rows are its windows between renewals, give "
            "`events` a column `window` with the number, from 0, of each event's row in `units`."
        )
    before = np.searchsorted(owner + 1j * start, unit + 1j * age) - 1
    return order[np.maximum(before, np.searchsorted(owner, unit))]
