"""Cuts each part's history at its renewals, and keeps what was observed of each stretch."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.warehouse.exposure.clock import CLOCK, Clock
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.parts import Parts
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask, pairs
from prefect_reliability.warehouse.exposure.selection import FAILURE
from prefect_reliability.warehouse.exposure.spans import numbers


@dataclass(frozen=True, kw_only=True, eq=False)
class Stretches:
    """Every stretch of every part's history, in order. Readings are the unit's own, on each scale."""

    unit: Ints
    part: Ints
    quantity: Floats
    closer: Ints
    """The row of `cuts` that ends the stretch, or −1 where it is still running."""
    opener: Ints
    """The row of `cuts` that began it, or −1 for the original part."""
    origin: dict[str, Floats]
    low: dict[str, Floats]
    high: dict[str, Floats]
    """With `low`, the part of the stretch that was observed."""
    failed: Mask
    window: Ints
    """The number of each stretch's window, or −1 where none of it was observed."""


def cut_stretches(
    clock: Clock, parts: Parts, model: ModelConfig, quantity: Floats, notes: Notes
) -> Stretches:
    count, lives = len(parts.parts), model.windows() == "lives"
    cuts = parts.cuts.with_row_index("row")
    cuts, leaves = _departures(cuts, clock, model, quantity) if lives else (cuts, np.zeros(cuts.height))
    track = cuts["unit"].to_numpy().astype(np.int64) * count + cuts["part"].to_numpy()
    lengths = np.bincount(track, minlength=len(quantity) * count) + 1
    owner = np.repeat(np.arange(len(lengths)), lengths)
    unit, first = owner // count, (np.cumsum(lengths) - lengths)[owner]
    rows = np.arange(len(track))
    closed = track + rows

    def after_each_cut(values: Floats | Ints, blank: float) -> np.ndarray:
        placed = np.full(len(owner), blank, dtype=values.dtype)
        placed[closed + 1] = values
        return placed

    closer = np.full(len(owner), -1)
    closer[closed] = rows
    opener = np.maximum.accumulate(after_each_cut(np.where(leaves == 0, rows, -1), -1))
    opener[np.r_[track, -1][opener] != owner] = -1
    gone = np.cumsum(after_each_cut(leaves, 0))
    left = np.round(np.maximum(quantity[unit] - (gone - gone[first]), 0), 6)
    leaving = np.r_[leaves, 0][closer]
    size = np.where(leaving > 0, np.minimum(leaving, left), left)

    origin, low, high, close = {}, {}, {}, {}
    for scale in (CLOCK, *clock.scales):
        # Failures on the day of a renewal come before it, so the renewal takes that day's last reading.
        reading = clock.read(scale, cuts, own=lives)
        origin[scale], close[scale] = np.r_[reading, 0.0][opener], np.r_[reading, np.inf][closer]
        low[scale] = np.maximum(origin[scale], clock.start[scale][unit])
        high[scale] = np.minimum(close[scale], clock.end[scale][unit])
    counted = cuts.select(FAILURE & pl.col("chosen")).to_series().to_numpy()
    due = np.r_[counted, False][closer] & (size > 0)
    failed = due & (close[CLOCK] <= clock.end[CLOCK][unit]) & (close[CLOCK] >= clock.start[CLOCK][unit])
    flat = [high[scale] <= low[scale] for scale in model.age_scales()]
    dead = failed & _dead_on_arrival(clock, model, close)
    empty = np.where(failed, _at_zero(clock, [np.where(one, 0.0, 1.0) for one in flat]), np.all(flat, axis=0))
    kept = (size > 0) & (high[CLOCK] > low[CLOCK]) & ~empty & ~dead
    if lives:
        whole = np.r_[numbers(cuts, "quantity"), 0][closer]
        was_counted = np.r_[counted, False][closer]
        at_entry = failed & ~kept & ~dead & (low[CLOCK] > origin[CLOCK])
        _note_failures(notes, model, unit, whole, dead, due & ~failed | at_entry)
        surplus = np.where(failed & ~dead & ~at_entry, whole - np.where(kept, size, 0), 0)
        if not model.first_failure_only:
            surplus += np.where(was_counted & (size == 0), whole, 0)
        notes.count(
            "failures_without_life",
            "Failures left out, as the part had only just been replaced or no part was left (if a unit has "
            "several, map `position` or use an `srp` model)",
            notes.tally(unit, np.maximum(surplus, 0)),
            warn_above=0.05 * notes.tally(unit, np.where(failed, whole, 0)),
        )
        _note_late_entry(notes, model, unit, kept, failed, opener, low[CLOCK], leaving)
    return Stretches(
        unit=unit,
        part=owner % count,
        quantity=size,
        closer=np.r_[cuts["row"].to_numpy().astype(np.int64), -1][closer],
        opener=np.r_[cuts["row"].to_numpy().astype(np.int64), -1][opener],
        origin=origin,
        low=low,
        high=high,
        failed=failed & kept,
        window=np.where(kept, np.cumsum(kept) - 1, -1),
    )


def place_events(
    clock: Clock, parts: Parts, stretches: Stretches, model: ModelConfig, notes: Notes
) -> tuple[pl.DataFrame, Ints, dict[str, Floats]]:
    """The rows that fall within windows, the stretch of each, and its age on each scale."""
    if model.windows() == "lives":
        stretch = np.flatnonzero(stretches.failed)
        rows = parts.cuts[stretches.closer[stretch]].with_columns(quantity=stretches.quantity[stretch])
        return (
            rows,
            stretch,
            {s: stretches.high[s][stretch] - stretches.origin[s][stretch] for s in clock.scales},
        )
    rows, cuts = parts.inside, parts.cuts
    unit, time = rows["unit"].to_numpy(), numbers(rows, "time")
    stretch = unit
    if cuts.height:
        stretch = unit + np.searchsorted(
            pairs(cuts["unit"].to_numpy(), numbers(cuts, "time")), pairs(unit, time)
        )
    reading = {scale: clock.read(scale, rows) for scale in clock.scales}
    ages = model.age_scales()
    dead = _dead_on_arrival(clock, model, reading)
    kept = (stretches.window[stretch] >= 0) & ~dead
    kept &= (time > stretches.low[CLOCK][stretch]) & (time <= stretches.high[CLOCK][stretch])
    kept &= ~_at_zero(
        clock, [np.maximum(reading[scale] - stretches.low[scale][stretch], 0) for scale in ages]
    )
    counted = rows.select(FAILURE & pl.col("chosen")).to_series().to_numpy()
    _note_failures(notes, model, unit, numbers(rows, "quantity"), counted & dead, counted & ~dead & ~kept)
    if not kept.all():
        rows, stretch, reading = (
            rows.filter(kept),
            stretch[kept],
            {s: one[kept] for s, one in reading.items()},
        )
    high, origin = stretches.high, stretches.origin
    return (
        rows,
        stretch,
        {s: np.minimum(one, high[s][stretch]) - origin[s][stretch] for s, one in reading.items()},
    )


def _departures(
    cuts: pl.DataFrame, clock: Clock, model: ModelConfig, quantity: Floats
) -> tuple[pl.DataFrame, Floats]:
    """The cuts that hold on `lives`, and how many parts each takes away for good rather than renews."""
    batch = pl.lit(pl.Series(quantity[cuts["unit"].to_numpy()]))
    final = (batch > 1) | model.first_failure_only
    leaves = pl.when(final & (FAILURE | (pl.col("quantity") < batch))).then("quantity").otherwise(0.0)
    # With no component named, a failure that the model does not count may be of any other part of the unit.
    unrelated = (
        FAILURE & ~pl.col("chosen") & pl.col("component").is_null() & pl.col("position").is_null() & ~final
    )
    if not clock.dated:
        unrelated &= pl.col("time") < pl.Series(clock.now[CLOCK][cuts["unit"].to_numpy()])
    cuts = cuts.with_columns(leaves=leaves).filter(~unrelated)
    return cuts, numbers(cuts, "leaves")


def _at_zero(clock: Clock, readings: list[Floats]) -> Mask:
    """Dated, any meter at zero marks a dead part. Undated, one kind of use may well be absent from a life."""
    zero = [reading == 0 for reading in readings]
    return np.any(zero, axis=0) if clock.dated else np.all(zero, axis=0)


def _dead_on_arrival(clock: Clock, model: ModelConfig, reading: dict[str, Floats]) -> Mask:
    meters = [reading[scale] for scale in model.age_scales() if not (clock.dated and scale == "days")]
    return _at_zero(clock, meters) if meters else np.zeros(len(reading["days"]), dtype=bool)


def _note_failures(
    notes: Notes, model: ModelConfig, unit: Ints, quantity: Floats, dead: Mask, outside: Mask
) -> None:
    notes.count(
        "dead_on_arrival",
        f"Failures dead on arrival (at zero {' or '.join(model.age_scales())}), left out of the fit",
        notes.tally(unit[dead], quantity[dead]),
    )
    notes.count(
        "failures_outside_windows",
        "Failures left out, as they fall before observation began or after it ended",
        notes.tally(unit[outside], quantity[outside]),
    )


def _note_late_entry(
    notes: Notes,
    model: ModelConfig,
    unit: Ints,
    kept: Mask,
    failed: Mask,
    opener: Ints,
    entered: Floats,
    leaving: Floats,
) -> None:
    """A part that was replaced before the records begin looks older than it is."""
    if not model.observed_from or model.first_failure_only:
        return
    assumed = notes.tally(unit[kept & (opener < 0) & (entered > 0)])
    # The more of these parts are replaced on the record, the more were replaced before it.
    replaced_twice = notes.tally(unit[kept & failed & (opener >= 0) & (leaving == 0)])
    often = replaced_twice > 0.1 * notes.tally(unit[kept & failed])
    notes.count(
        "parts_taken_as_original",
        "Parts in service before `observed_from` that are taken to be original, though an earlier replacement "
        "would be unrecorded",
        assumed,
        warn_above=np.where(often, 0, np.inf),
    )
