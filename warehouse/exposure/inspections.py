"""Failures found at inspection: the bracket of each, and how far the survivors are known to be sound."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, largest
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.selection import FAILURE
from prefect_reliability.warehouse.exposure.spans import numbers

if TYPE_CHECKING:
    from prefect_reliability.warehouse.exposure.clock import Clock


def last_seen_sound(clock: "Clock", failures: pl.DataFrame, unit: Ints) -> dict[str, Floats]:
    """On each scale, the unit's reading when each failed part was last seen sound. NaN for an exact failure.

    A scale with no such reading of its own takes it from the date, or from another meter, along the unit's path.
    """
    given = {scale: numbers(failures, f"after:{scale}") for scale in clock.scales}
    time = numbers(failures, "after_date") - clock.origin_day[unit]
    for scale, reading in given.items():
        on_clock = clock.paths[scale].reaches(unit, reading) if scale in clock.paths else reading
        time = np.where(np.isnan(time), on_clock, time)
    return {
        scale: np.where(
            np.isnan(reading), clock.paths[scale].at(unit, time) if scale in clock.paths else time, reading
        )
        for scale, reading in given.items()
    }


def ended_at_last_inspection(
    rows: ModelRows, events: pl.DataFrame, start: Floats, end: Floats, notes: Notes
) -> Floats:
    """Each unit's end of observation. Where most failures show only at inspection, nothing is known after the last."""
    fleet = rows.scope.fleet
    dated = {name for name in rows.scope.failures if "after_date" in fleet.fields.get(name, ())}
    inspected = {name for name in rows.scope.failures if fleet.sources[name].after_meters} | dated
    if not inspected:
        return end
    usable = {
        name for name in inspected if fleet.sources[name].after_meters.keys() & set(rows.meters)
    } | dated
    if rows.model.windows() != "lives" or usable != inspected:
        notes.say(
            "Failures found at inspection are taken to have happened when they were found, which makes them seem "
            "later. Only a `life` or `time_scale` model on a meter of `after_meters`, or with `after_date`, uses "
            "the earlier inspection.",
            warn=True,
        )
        return end
    bracketed = pl.any_horizontal(pl.col("after_date", "^after:.*$").is_not_null())
    share = events.filter(FAILURE & pl.col("chosen")).select(bracketed.mean()).item()
    if rows.ages == "meters" or share is None or share <= 0.5:
        return end
    if not events["action"].is_in(["inspection", "end"]).any():
        notes.say(
            "Failures are found at inspection, but no row says when the other parts were inspected. They are taken "
            "as sound to the end of observation, which makes life seem longer. Add `inspection` rows.",
            warn=True,
        )
        return end
    visits = events.filter(pl.col("action") != "reading")
    last = largest(visits["unit"].to_numpy(), numbers(visits, "time"), len(end))
    notes.say("Failures are found at inspection, so each unit is observed only up to its last inspection.")
    return np.minimum(end, np.fmax(last, start))
