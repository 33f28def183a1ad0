"""A fleet's replacement log, checked and laid out system by system."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
from prefect_reliability.estimators.life.lives import Lives


@dataclass(frozen=True, eq=False)
class Systems:
    """Each system runs from new, or from a renewal of all its slots. Its events are `first[k]` to `first[k + 1]`.

    A row that stands for several identical units, with one log among them, is one system with all their slots.
    """

    unit_id: pl.Series
    names: pl.Series
    """What an error calls each system."""
    start: Floats
    end: Floats
    slots: Ints
    quantity: Ints
    first: Ints
    age: Floats
    """In order. Within a tie: failures of known position, then other failures, then preventive renewals."""
    failed: Bools
    position: Ints
    """1, 2, ... in order of first mention within the system, and 0 where unknown."""

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.first)

    @cached_property
    def system(self) -> Ints:
        """The system of each event."""
        return np.repeat(np.arange(len(self.end)), self.counts)

    @cached_property
    def unplaced(self) -> Ints:
        """How many events of each system have no position."""
        return np.bincount(self.system[self.position == 0], minlength=len(self.end))

    @cached_property
    def plain(self) -> Bools:
        """Whether each system's lives are known, so that there is nothing to sum over."""
        return (self.unplaced == 0) | (self.counts == 1) | (self.slots == 1)

    @property
    def arrays(self) -> tuple[Ints, Floats, Bools, Ints, Floats, Ints]:
        return self.first, self.age, self.failed, self.position, self.end, self.slots

    def only(self, kept: Bools) -> "Systems":
        if kept.all():
            return self
        events = kept[self.system]
        return Systems(
            self.unit_id.filter(kept),
            self.names.filter(kept),
            self.start[kept],
            self.end[kept],
            self.slots[kept],
            self.quantity[kept],
            np.concatenate([[0], np.cumsum(self.counts[kept])]),
            self.age[events],
            self.failed[events],
            self.position[events],
        )

    def plain_lives(self) -> tuple[Lives, Ints]:
        """The lives in the `plain` systems, and the events whose parts still run. Idle slots are one row a system."""
        events = np.flatnonzero(self.plain[self.system])
        slot = np.maximum(self.position[events], 1)
        key = self.system[events] * (slot.max(initial=0) + 1) + slot
        order = np.argsort(key, kind="stable")
        events, key = events[order], key[order]
        age, system = self.age[events], self.system[events]
        opens, closes = np.diff(key, prepend=-1) != 0, np.diff(key, append=-1) != 0
        idle = (self.slots - np.bincount(system[opens], minlength=len(self.end))) * self.plain
        time = np.concatenate(
            [np.where(opens, age, np.diff(age, prepend=0.0)), (self.end[system] - age)[closes], self.end]
        )
        failed = np.concatenate([self.failed[events], np.zeros(len(time) - len(events), dtype=bool)])
        count = np.concatenate([np.ones(len(time) - len(idle)), idle])
        return Lives(time, failed, count).only((time > 0) & (count > 0)), events[closes]


def as_units(units: Any, slots: int | str, required: list[str]) -> pl.DataFrame:
    """`required`, with start, end, quantity, and the slots of all that quantity."""
    table = as_frame(units, "units", [*required, "end", *([slots] if isinstance(slots, str) else [])])
    end, quantity = as_floats(table["end"], "end"), _quantity(table)
    start = optional_column(table, "start", 0.0)
    if isinstance(slots, str):
        each = whole_numbers(as_floats(table[slots], slots), slots, 0).astype(np.int64)
    elif isinstance(slots, int | np.integer) and slots >= 1:
        each = np.full(len(end), slots)
    else:
        raise InvalidDataError(
            f"`slots` must be a whole number above zero or a column of `units`, not {slots!r}."
        )
    columns = {"start": start, "end": end, "quantity": quantity, "slots": each * quantity}
    frame = pl.DataFrame({name: table[name] for name in required} | columns)
    _refuse(
        frame,
        (pl.col("start") < 0) | (pl.col("end") < pl.col("start")),
        "ends at {end:g} but starts at {start:g}",
    )
    _refuse(frame, pl.col("slots") == 0, "has no slots")
    return frame


def as_systems(events: Any, units: Any, slots: int | str) -> Systems:
    """Check a caller's frames. `units` may have a `label`, by which errors then name a unit."""
    units = as_frame(units, "units", ["unit_id"])
    fleet = as_units(units, slots, ["unit_id", *(["label"] if "label" in units.columns else [])])
    _refuse(
        fleet,
        pl.col("unit_id").is_null() | pl.col("unit_id").is_duplicated(),
        "is blank or listed twice in `units`",
    )
    fleet = fleet.sort("unit_id")
    log = _as_log(events, fleet)
    if log["whole"].any():
        fleet, log = _split_at_renewals(fleet, log)
    log = log.with_columns(unplaced=pl.col("position").is_null())
    log = log.sort("system", "age", ~pl.col("failed"), "unplaced", "position")
    _check_slots(fleet, log)
    first_mention = pl.col("row").min().over("system", "position")
    number = (first_mention == pl.col("row")).and_(~pl.col("unplaced")).cum_sum()
    position = np.zeros(log.height, dtype=np.int64)
    first = np.concatenate([[0], np.cumsum(np.bincount(log["system"], minlength=fleet.height))])
    if not log["unplaced"].all():
        mention, named = log.with_row_index("row").select(first_mention, number.alias("named")).to_numpy().T
        before = np.concatenate([[0], named])[first[log["system"].to_numpy()]]
        position = np.where(log["unplaced"], 0, named[mention] - before).astype(np.int64)
    # Writable copies: the compiled kernels would be compiled again for each mix of read-only arrays.
    start, end, width, quantity = (
        fleet[name].to_numpy().copy() for name in ("start", "end", "slots", "quantity")
    )
    age, failed = log["age"].to_numpy().copy(), log["failed"].to_numpy().copy()
    return Systems(
        fleet["unit_id"],
        fleet.get_column("label", default=fleet["unit_id"]),
        start,
        end,
        width,
        quantity,
        first,
        age,
        failed,
        position,
    )


def _as_log(events: Any, fleet: pl.DataFrame) -> pl.DataFrame:
    """One row a replacement: system, age, failed, position, and whether it renews the `whole` system."""
    table = as_frame(events, "events", ["unit_id", "age"])

    def text(name: str) -> pl.Expr:
        column = pl.col(name) if name in table.columns else pl.lit(None)
        if table.schema.get(name, pl.Null()).is_float():
            column = column.fill_nan(None)
        return column.cast(pl.String).str.strip_chars().replace("", None).alias(name)

    log = table.select("unit_id", text("action"), text("position")).with_columns(
        age=as_floats(table["age"], "age"), times=_quantity(table)
    )
    known = fleet.with_row_index("system")
    wanted, ids = comparable_ids(log["unit_id"], known["unit_id"])
    log, known = log.with_columns(wanted), known.with_columns(ids)
    log = log.join(known, on="unit_id", how="left", maintain_order="left")
    age, action = pl.col("age"), pl.col("action").fill_null("failure")
    _refuse(log.drop("label", strict=False), pl.col("system").is_null(), "has an event but is not in `units`")
    _refuse(
        log, ~action.is_in(["failure", "preventive"]), "has the action {action!r}, not failure or preventive"
    )
    _refuse(
        log,
        (age <= pl.col("start")) | (age > pl.col("end")),
        "has an event at age {age:g}, but was observed only after {start:g} and up to {end:g}",
    )
    failed = action == "failure"
    _refuse(log, failed & (pl.col("times") > pl.col("slots")), _TOO_MANY_TIED)
    log = log.select(
        pl.col("system").cast(pl.Int64),
        "age",
        "times",
        failed=failed,
        position=pl.when(pl.col("quantity") == 1).then(pl.col("position").rank("dense")),
        whole=~failed & pl.col("position").is_null(),
    )
    return log if (log["times"] == 1).all() else log[np.repeat(np.arange(log.height), log["times"])]


def _split_at_renewals(fleet: pl.DataFrame, log: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each renewal of a whole unit starts a new system. A failure at that very age belongs to the old one."""
    renewals = log.filter("whole").select("system", origin="age").unique()
    pieces = (
        pl.concat([pl.DataFrame({"system": np.arange(fleet.height), "origin": 0.0}), renewals])
        .sort("system", "origin")
        .with_row_index("piece")
    )
    origin = pl.col("origin")
    fleet = pl.concat([fleet[pieces["system"]], pieces], how="horizontal").with_columns(
        start=(pl.col("start") - origin).clip(0),
        end=origin.shift(-1).over("system").fill_null(pl.col("end")) - origin,
    )
    log = (
        log.filter(~pl.col("whole"))
        .sort("age")
        .join_asof(
            pieces,
            left_on="age",
            right_on="origin",
            by="system",
            allow_exact_matches=False,
            check_sortedness=False,
        )
        .with_columns(system=pl.col("piece").cast(pl.Int64), age=pl.col("age") - origin)
    )
    return fleet.drop("system", "origin", "piece"), log


_TOO_MANY_TIED = (
    "has {times} replacements at age {age:g}, but only {slots} slots. Look for repeats, or correct `slots`"
)


def _check_slots(fleet: pl.DataFrame, log: pl.DataFrame) -> None:
    def with_units(frame: pl.DataFrame) -> pl.DataFrame:
        return frame.join(fleet.with_columns(system=pl.int_range(pl.len())), on="system").sort("system")

    same = (pl.col("system").diff() == 0) & (pl.col("age").diff() == 0)
    tied = log.filter("failed").filter(same.fill_null(False) | same.shift(-1).fill_null(False))
    ties = tied.group_by("system", "age").agg(
        times=pl.len(), twice=pl.col("position").drop_nulls().n_unique() < pl.col("position").count()
    )
    ties = with_units(ties)
    _refuse(ties, pl.col("times") > pl.col("slots"), _TOO_MANY_TIED)
    _refuse(ties, pl.col("twice"), "has two failures in one position at age {age:g}. Look for repeated rows")
    names = with_units(
        log.filter(~pl.col("unplaced")).group_by("system").agg(names=pl.col("position").n_unique())
    )
    _refuse(
        names, pl.col("names") > pl.col("slots"), "has events in {names} positions, but only {slots} slots"
    )


def _quantity(table: pl.DataFrame) -> Ints:
    return whole_numbers(optional_column(table, "quantity", 1.0), "quantity", 0).astype(np.int64)


def _refuse(frame: pl.DataFrame, wrong: pl.Expr, fault: str) -> None:
    rows = frame.filter(wrong)
    if rows.height:
        row = rows.row(0, named=True)
        name = row.get("label", row.get("unit_id"))
        others = f" There are {rows.height - 1:,} more such faults." if rows.height > 1 else ""
        raise InvalidDataError(
            f"{f'Unit {name}' if 'unit_id' in row else 'A unit'} {fault.format(**row)}.{others}"
        )
