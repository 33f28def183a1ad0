"""When each unit was watched, before any `limit`."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.paths import Floats, Mask, largest
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.selection import Selection
from prefect_reliability.warehouse.exposure.service import skipping_breaks

EPOCH = date(1970, 1, 1)
_HALF_DAY = 0.5
_SILENT_GAPS = 20
"""An unlisted unit has left the fleet once it is silent for this many of its usual gaps, and twice its longest."""
_UNKNOWN_SURVIVORS = (
    "The survivors are unknown: with no units source and no `end` rows, only units that have a record are "
    "counted, so failures may look more frequent than they are."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Spans:
    """Times on the clock. `time` has one for each event and the rest one for each unit, NaN where there is none.

    An event that is out of sight, being after the as-of date or on a unit that is left out, has infinite time.
    """

    scale: str | None
    """The scale that serves as the clock, or None where that is a sum of scales."""
    time: Floats
    start: Floats
    end: Floats
    now: Floats
    read_at: Floats
    """When the meters of a units file were read."""
    entry: dict[str, Floats]
    in_service: Mask
    origin_day: Floats
    observed_to: date | None


def numbers(frame: pl.DataFrame, column: str) -> Floats:
    """A column as floats: dates as days since 1970, and NaN for null or for a column that is absent."""
    if column not in frame.columns:
        return np.full(frame.height, np.nan)
    return frame[column].to_physical().cast(pl.Float64).to_numpy()


def dated_spans(rows: ModelRows, selection: Selection, notes: Notes) -> Spans:
    model, units, events = rows.model, selection.units, selection.events
    unit, day, size = events["unit"].to_numpy(), numbers(events, "date"), units.height
    is_end, failed = ((events["action"] == action).to_numpy() for action in ("end", "failure"))
    last_day = selection.last_day
    if rows.ages == "service":
        origin = numbers(units, "in_service_date")
        notes.count(
            "units_without_date",
            "Units left out, as they have no in-service date",
            notes.tally(np.flatnonzero(np.isnan(origin))),
            warn_above=0.1 * notes.tally(np.arange(size)),
        )
    else:
        origin = -largest(unit, -day, size)
        if not model.observed_to and events.height:
            last_day = min(last_day, EPOCH + timedelta(np.nanmax(day)))
    now = _day(rows.as_of) - origin
    day = skipping_breaks(units, rows.as_of, unit, day)
    time = np.where(np.isnan(day), numbers(events, "meter:days"), day - origin[unit])

    def age_on(one: date | None) -> Floats:
        return skipping_breaks(units, rows.as_of, np.arange(size), np.full(size, _day(one))) - origin

    entry = _entries(rows, selection)
    start = np.fmax(age_on(model.observed_from), 0.0)
    start = np.fmax(start, entry.get("days", 0.0))

    # An end of observation that is given in days may lie beyond the as-of date.
    ended = np.fmin(largest(unit[is_end], time[is_end], size), numbers(units, "meter:days"))
    retired = numbers(units, "retired_date") - origin
    if rows.ages == "first_record":
        retired = np.where(np.isnan(ended), _fell_silent(selection, time, _day(last_day) - origin), np.nan)
        notes.say(
            "There are no in-service dates, so each unit's age counts from its first record, and failures on "
            "that day are left out. Add a units source with `in_service_date`.",
            warn=True,
        )
        if not is_end.any():
            notes.say(_UNKNOWN_SURVIVORS, warn=True)
        notes.count(
            "units_fallen_silent",
            "Units taken to have left the fleet at their last record, since they then fell silent",
            notes.tally(np.flatnonzero(~np.isnan(retired))),
        )
    end = np.fmin(age_on(last_day), np.fmin(ended, retired))
    end[np.isnan(origin)] = np.nan

    # A failure on the first day of observation came, on average, half a day into it.
    end = np.where(end == start, start + _HALF_DAY, end)
    first_day = failed & (time == start[unit]) & ((time > 0) | (rows.ages == "service"))
    time = np.where(first_day, time + _HALF_DAY, time)
    time[np.isnan(origin[unit])] = np.inf
    time[time > now[unit] + _HALF_DAY] = np.inf

    closing = max(model.observed_to or rows.as_of, selection.latest_date or date.min)
    read_at = np.fmin(ended, retired)
    read_at = np.maximum(np.where(np.isnan(read_at), _day(closing) - origin, read_at), _HALF_DAY)
    if closing > rows.as_of and any(
        units[f"meter:{meter}"].count() for meter in rows.meters if meter != "days"
    ):
        notes.say("The units file's meters were read after the as-of date, and are scaled back to it.")
    return Spans(
        scale="days",
        time=time,
        start=start,
        end=end,
        now=now,
        read_at=read_at,
        entry=entry,
        in_service=~(retired <= now),
        origin_day=origin,
        observed_to=last_day,
    )


def undated_spans(rows: ModelRows, selection: Selection, notes: Notes) -> Spans:
    units, events = selection.units, selection.events
    unit, size = events["unit"].to_numpy(), units.height
    meters = _clock_meters(rows, selection)
    time, final = (
        sum((numbers(frame, f"meter:{meter}") for meter in meters), np.zeros(1)) for frame in (events, units)
    )
    is_end, failed = ((events["action"] == action).to_numpy() for action in ("end", "failure"))
    closed = np.fmin(largest(unit[is_end], time[is_end], size), final)
    last = largest(unit, time, size)
    end = np.where(np.isnan(closed), last, closed)

    everyone = notes.tally(np.arange(size))
    if not rows.scope.units and not is_end.any():
        notes.say(_UNKNOWN_SURVIVORS, warn=True)
    elif rows.scope.units or rows.model.windows() != "lives":
        unclosed = np.isnan(closed) & ~np.isnan(last) & ~(largest(unit[~failed], time[~failed], size) >= last)
        notes.count(
            "units_without_end",
            "Units watched only up to their last failure, as nothing gives their end of observation",
            notes.tally(
                np.flatnonzero(unclosed & units["listed"].to_numpy() if rows.scope.units else unclosed)
            ),
            warn_above=0.05 * everyone if rows.model.windows() != "lives" else np.inf,
        )
    notes.count(
        "units_without_age",
        f"Units left out, as nothing gives their {' and '.join(meters)}",
        notes.tally(np.flatnonzero(np.isnan(end))),
        warn_above=0.01 * everyone,
    )
    entry = _entries(rows, selection)
    return Spans(
        scale=meters[0] if len(meters) == 1 else None,
        time=time,
        start=sum((np.nan_to_num(entry[meter]) for meter in meters), np.zeros(size)),
        end=end,
        now=np.fmax(end, last),
        read_at=final,
        entry=entry,
        in_service=~(numbers(units, "retired_date") <= _day(rows.as_of)),
        origin_day=np.full(size, np.nan),
        observed_to=None,
    )


def _day(day: date | None) -> float:
    return np.nan if day is None else float((day - EPOCH).days)


def _entries(rows: ModelRows, selection: Selection) -> dict[str, Floats]:
    """The readings at which observation began: the units file's, or the lowest on the unit's own rows."""
    units, events = selection.units, selection.events
    entry = {}
    for meter in rows.meters:
        given = events.select("unit", entry=f"entry:{meter}").drop_nulls()
        lowest = -largest(given["unit"].to_numpy(), -numbers(given, "entry"), units.height)
        listed = numbers(units, f"entry:{meter}")
        entry[meter] = np.where(np.isnan(listed), lowest, listed)
    return entry


def _clock_meters(rows: ModelRows, selection: Selection) -> list[str]:
    """The meter that most rows have. Where several age scales tie, their sum, since any one may stay at zero."""
    filled = {
        meter: selection.events[f"meter:{meter}"].count() + selection.units[f"meter:{meter}"].count()
        for meter in rows.meters
    }
    fullest = [meter for meter in rows.meters if filled[meter] == max(filled.values())]
    ages = [meter for meter in fullest if meter in rows.model.age_scales()]
    return ["days"] if "days" in ages else ages or fullest[:1]


def _fell_silent(selection: Selection, time: Floats, until: Floats) -> Floats:
    """The last record of each unit whose silence since then is far too long for its own rhythm."""
    arrival_pattern = (
        pl.DataFrame({"unit": selection.events["unit"], "time": time})
        .unique()
        .sort("unit", "time")
        .group_by("unit")
        .agg(
            last=pl.col("time").max(), usual=pl.col("time").diff().mean(), longest=pl.col("time").diff().max()
        )
    )
    unit, last = arrival_pattern["unit"].to_numpy(), numbers(arrival_pattern, "last")
    gone = until[unit] - last > np.maximum(
        _SILENT_GAPS * numbers(arrival_pattern, "usual"), 2 * numbers(arrival_pattern, "longest")
    )
    return largest(unit[gone], last[gone], len(until))
