"""Puts every row, and each unit's stretch of observation, on one clock.

The clock is days for dated data. For undated data it is the meter that most rows have. Every other scale is
read off the unit's path against that clock.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.constants import GOLDEN_STEP
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.spill import gathered
from prefect_reliability.warehouse.exposure.inspections import ended_at_last_inspection
from prefect_reliability.warehouse.exposure.meters import note_findings, vet_meter
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask, Paths, largest
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.selection import FAILURE, Selection
from prefect_reliability.warehouse.exposure.service import inspected_net_of_breaks
from prefect_reliability.warehouse.exposure.spans import Spans, dated_spans, numbers, undated_spans

CLOCK = ""
"""The key of the clock itself, beside the scales' names."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Clock:
    """`start`, `end` and `now` hold each unit's own reading on every scale, NaN where it is unknown."""

    scales: tuple[str, ...]
    dated: bool
    events: pl.DataFrame
    """Sorted by unit and `time`, with a failure before a renewal at the same time."""
    start: dict[str, Floats]
    end: dict[str, Floats]
    now: dict[str, Floats]
    in_service: Mask
    origin_day: Floats
    """The day of each unit's age zero, counted from 1970."""
    paths: dict[str, Paths]
    """For each scale that is not the clock."""
    usage_known: Mask
    metered: Mask
    """The units that a units or readings source gives a reading for."""
    observed_to: date | None

    def read(self, scale: str, rows: pl.DataFrame, *, own: bool = True) -> Floats:
        """A scale at some of `events`: each row's own reading, or else the one on its unit's path."""
        time = numbers(rows, "time")
        if scale not in self.paths:
            return time
        value = numbers(rows, f"meter:{scale}").copy() if own else np.full(rows.height, np.nan)
        blank = np.isnan(value)
        value[blank] = self.paths[scale].at(rows["unit"].to_numpy()[blank], time[blank])
        return value

    def per_day(self, scale: str) -> Floats:
        if "days" not in self.scales or "days" in self.paths:
            return np.full(len(self.in_service), np.nan)
        return self.paths[scale].rate if scale in self.paths else np.ones(len(self.in_service))


def set_clock(rows: ModelRows, selection: Selection, notes: Notes) -> Clock:
    model, units, dated = rows.model, selection.units, rows.ages != "meters"
    spans = (dated_spans if dated else undated_spans)(rows, selection, notes)
    scales = tuple(
        dict.fromkeys([*model.age_scales(), *model.limit, *(["days"] if spans.scale == "days" else [])])
    )
    events = _in_order(selection.events.with_columns(time=pl.Series(spans.time).fill_nan(None)), rows, notes)
    events = inspected_net_of_breaks(events, units, rows.as_of)
    everyone = np.arange(units.height)
    start, end = spans.start, ended_at_last_inspection(rows, events, spans.start, spans.end, notes)
    paths: dict[str, Paths] = {}
    metered = np.zeros(units.height, dtype=bool)
    for meter in (scale for scale in scales if scale != spans.scale):
        vetted = vet_meter(meter, rows, units, events, spans, notes)
        units, events = vetted.units, vetted.events
        paths[meter] = _paths(meter, rows, units, events, spans, notes)
        note_findings(meter, vetted, paths[meter], notes)
        read = events.filter((pl.col("action") == "reading") & pl.col(f"meter:{meter}").is_not_null())
        metered[read["unit"].to_numpy()] = True
        metered |= ~np.isnan(numbers(units, f"meter:{meter}"))
        if not dated:
            entered = paths[meter].reaches(everyone, spans.entry[meter])
            start = np.where(spans.start > 0, start, np.fmax(start, entered))
    reached = {
        scale: paths[scale].reaches(everyone, np.full(units.height, limit))
        if scale in paths
        else np.float64(limit)
        for scale, limit in model.limit.items()
    }
    for time in reached.values():
        end = np.where(time < end, time, end)
    known = np.ones(units.height, dtype=bool)
    for path in paths.values():
        known &= path.known
    if spans.scale != "days":
        # Without days there is no rate of use to average over.
        notes.count(
            "units_never_read",
            f"Units left out, with their failures, as they lack a reading of {' or '.join(scales)}",
            notes.tally(np.flatnonzero(~known & ~np.isnan(end))),
            warn_above=0,
        )
        end = np.where(known, end, np.nan)

    def on_every_scale(time: Floats) -> dict[str, Floats]:
        return {
            scale: paths[scale].at(everyone, time) if scale in paths else time for scale in (CLOCK, *scales)
        }

    starts, ends = on_every_scale(start), on_every_scale(end)
    for scale in paths:
        # The way there and back along a path must not blur an exact reading.
        if scale in reached:
            ends[scale] = np.where(reached[scale] == end, np.float64(model.limit[scale]), ends[scale])
        starts[scale] = np.where(spans.entry[scale] > starts[scale], spans.entry[scale], starts[scale])
    return Clock(
        scales=scales,
        dated=dated,
        events=events,
        start=starts,
        end=ends,
        now=on_every_scale(spans.now),
        in_service=spans.in_service & ~np.isnan(end),
        origin_day=spans.origin_day,
        paths=paths,
        usage_known=known,
        metered=metered,
        observed_to=spans.observed_to,
    )


def _in_order(events: pl.DataFrame, rows: ModelRows, notes: Notes) -> pl.DataFrame:
    """Sort the rows that have a time. Ties go by content, so that the order of delivery leaves no trace."""
    if events["time"].has_nulls():
        lost = events.filter(pl.col("time").is_null() & FAILURE & pl.col("chosen"))
        notes.count(
            "failures_without_age",
            "Failures left out, as their age is unknown",
            notes.tally(lost["unit"].to_numpy(), numbers(lost, "quantity")),
            warn_above=0,
        )
    if not events["time"].is_finite().all(ignore_nulls=False):
        events = events.filter(pl.col("time").is_finite())
    unit, time = events["unit"].to_numpy(), numbers(events, "time")
    places, same = _by_unit_and_time(unit, time)
    if same.any():
        tied = np.r_[False, same] | np.r_[same, False]
        first = [pl.col("unit"), pl.col("time"), ~FAILURE, *(pl.col(f"meter:{one}") for one in rows.meters)]
        content = [name for name in events.columns if name != "record"]
        among = events[places[tied]].select(pl.arg_sort_by(*first, *content, "record", nulls_last=True))
        places[tied] = places[tied][among.to_series().to_numpy()]
    return gathered(events, pl.Series(places))


def _by_unit_and_time(unit: Ints, time: Floats) -> tuple[Ints, Mask]:
    """The order of the rows, and whether each in that order ties with the next."""
    halves, row_bits = time * 2, len(time).bit_length()
    time_bits = int(halves.max(initial=0)).bit_length()
    fits = int(unit.max(initial=0)).bit_length() + time_bits + row_bits < 64
    if fits and halves.min(initial=0) >= 0 and np.all(halves == np.floor(halves)):
        # Sorting one integer that holds unit, time and row is several times quicker than sorting by keys.
        keys = (unit.astype(np.int64) << time_bits | halves.astype(np.int64)) << row_bits | np.arange(
            len(time)
        )
        keys.sort()
        return keys & (2**row_bits - 1), np.diff(keys >> row_bits) == 0
    order = pl.DataFrame({"unit": unit, "time": time}).select(pl.arg_sort_by("unit", "time")).to_series()
    places = order.to_numpy(writable=True)
    return places, (np.diff(unit[places]) == 0) & (np.diff(time[places]) == 0)


def _paths(
    meter: str, rows: ModelRows, units: pl.DataFrame, events: pl.DataFrame, spans: Spans, notes: Notes
) -> Paths:
    dated, everyone = rows.ages != "meters", np.arange(units.height, dtype=np.int32)
    unit, time, value = events["unit"].to_numpy(), numbers(events, "time"), numbers(events, f"meter:{meter}")
    final = numbers(units, f"meter:{meter}")
    if dated:
        earlier = time <= spans.read_at[unit]
        passed = final < largest(unit[earlier], value[earlier], units.height)
        final = np.where(passed, np.nan, final)
        notes.count(
            f"units_past_final_{meter}",
            f"Units whose {meter} in the units file is not used, as an event reads higher",
            notes.tally(np.flatnonzero(passed)),
        )
    entered = spans.start if dated else np.where(spans.start > 0, spans.start, np.nan)
    points = [(unit, time, value), (everyone, spans.read_at, final), (everyone, entered, spans.entry[meter])]

    def joined() -> Paths:
        on, at, reading = (np.concatenate(column) for column in zip(*points, strict=True))
        return Paths.through(on, at, reading, units.height, from_zero=rows.ages != "first_record")

    if spans.scale != "days":
        return _allowing_zero(joined(), points)
    paths, given = joined(), rows.model.usage_rate.get(meter)
    counted = events.select(FAILURE & pl.col("chosen")).to_series().to_numpy()
    missing = counted & np.isnan(value) & ~paths.known[unit] & (time > 0)
    if not paths.known.any() and not given and counted.any():
        raise InputError(
            f"No unit has a reading of {meter}, which models.{rows.name} needs. Check the sources' `meters`, "
            "add a readings source, or give the model a `usage_rate`."
        )
    if not missing.any():
        return paths
    # To leave these out would drop failures and keep survivors.
    last = largest(unit[missing], time[missing], units.height)
    rate = _borrowed_rates(paths, unit[counted], time[counted])
    if rate is None:
        rate = np.full(units.height, given.median if given else np.median(paths.rate[paths.known]))
    guess = np.minimum(rate * last, rows.model.limit.get(meter, np.inf))
    points += [(everyone, last, guess), (everyone, 0 * last, 0 * last)]
    notes.count(
        f"failures_without_{meter}",
        f"Failures on units never read on {meter}, given the rate of use of a unit that failed alike",
        notes.tally(unit[missing]),
        warn_above=0.05 * notes.tally(unit[counted]),
    )
    return joined()


def _borrowed_rates(paths: Paths, unit: Ints, time: Floats) -> Floats | None:
    """For each failed unit with no reading, the rate of a read unit that failed as often and at a like age.

    One median rate for all would narrow the spread of rates, on which the allowance for heavy users rests.
    """
    last = largest(unit, time, paths.units)
    donors, takers = (np.flatnonzero((last > 0) & read) for read in (paths.known, ~paths.known))
    if not len(donors):
        return None
    likeness = np.minimum(np.bincount(unit, minlength=paths.units), 3) * 100 + np.log(np.fmax(last, 1e-9))
    donors = donors[np.lexsort((paths.rate[donors], likeness[donors]))]
    takers = takers[np.argsort(likeness[takers], kind="stable")]
    known, wanted = likeness[donors], likeness[takers]
    above = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    below = np.maximum(above - 1, 0)
    nearest = known[np.where(wanted - known[below] < known[above] - wanted, below, above)]
    first, stop = (np.searchsorted(known, nearest, side=side) for side in ("left", "right"))
    # Steps of the golden ratio spread the takers evenly over tied donors, with no randomness.
    place = (0.5 + GOLDEN_STEP * np.arange(len(takers))) % 1
    rate = np.full(paths.units, np.nan)
    rate[takers] = paths.rate[donors[first + (place * (stop - first)).astype(int)]]
    return rate


def _allowing_zero(paths: Paths, points: list[tuple[Ints, Floats, Floats]]) -> Paths:
    """With no days to go by, a meter that stays at zero is a true reading: that kind of use did not occur."""
    unit, time, value = (np.concatenate(column) for column in zip(*points, strict=True))
    zero = (value == 0) & ~paths.known[unit]
    idle = np.unique(unit[zero & ~np.isnan(time)])
    unit = np.concatenate([paths.unit, idle, idle])
    order = np.argsort(unit, kind="stable")
    time = np.concatenate([paths.time, np.zeros(len(idle)), np.ones(len(idle))])
    return Paths(unit[order], time[order], np.r_[paths.value, np.zeros(2 * len(idle))][order], paths.units)
