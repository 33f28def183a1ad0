"""Outages: the hour at which each began, and how long it lasted."""

from collections.abc import Collection

import polars as pl

from prefect_reliability.schemas.rows import DOWNTIME_FIELDS, WARNING, with_problems
from prefect_reliability.sources.columns import cell_faults
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.times import times_of_day
from prefect_reliability.sources.values import filled
from prefect_reliability.wording import counted

_LONGEST_HOURS = 1e6


def with_outages(
    rows: pl.DataFrame, grid: Grid, places: dict[str, int], unasked: Collection[str]
) -> pl.DataFrame:
    """`rows` with `start_hour`, and with `downtime_hours` worked out from `restored_date` where it is blank.

    A failure with no end is still open, and its downtime is infinite. `unasked` are the fields that were found by
    their names alone: an unreadable cell there leaves the downtime unknown, and does not cost the row.
    """
    if not places.keys() & DOWNTIME_FIELDS:
        return rows
    given, hours, found = rows["downtime_hours"], pl.col("downtime_hours"), []
    heeded = rows["action"] != "ignore"
    if "downtime_hours" in places:
        wrong = ((given < 0) | (given > _LONGEST_HOURS)) & heeded
        what = "is negative, or too large for the hours of an outage. Correct it."
        found.append(cell_faults(grid, places["downtime_hours"], wrong, what))
    blank = {name: ~filled(grid, places[name]) for name in places.keys() & DOWNTIME_FIELDS}
    for name in sorted(unasked):
        if unparsed := int((rows[name].is_null() & ~blank[name] & heeded).sum()):
            grid.notes.append(
                f"{WARNING}{counted(unparsed, 'cell')} of {grid.header[places[name]]!r} cannot be read, so that "
                f'downtime is unknown. Correct them, or set `columns.{name} = ""`.'
            )
    if "date" not in places:
        return with_problems(rows, found)
    start = times_of_day(grid.column(places["date"]))
    if "restored_date" in places:
        end = times_of_day(grid.column(places["restored_date"]))
        days = (rows["restored_date"] - rows["date"]).dt.total_days()
        lasted = 24 * days + end["hour"].fill_null(0) - start["hour"].fill_null(0)
        lasted = (lasted - (end["offset"] - start["offset"]).fill_null(0)).round(6)
        # An end on the same day, with no time of its own, says nothing of the length.
        lasted = lasted.set(((days == 0) & end["hour"].is_null()).fill_null(False), None)
        what = f"is before the outage began, in {grid.header[places['date']]}. Correct one of them."
        found.append(cell_faults(grid, places["restored_date"], (lasted < 0) & heeded, what))
        is_open = pl.lit(blank["restored_date"]) & (pl.col("action") == "failure")
        hours = pl.coalesce(hours, pl.lit(lasted), pl.when(is_open).then(float("inf")))
    return with_problems(rows.with_columns(downtime_hours=hours, start_hour=start["hour"]), found)
