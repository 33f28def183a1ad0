"""Outages: the hour at which each began, and how long it lasted."""

from collections.abc import Collection

import polars as pl

from prefect_reliability.schemas.rows import DOWNTIME_FIELDS, WARNING, with_problems
from prefect_reliability.sources import text
from prefect_reliability.sources.columns import cell_faults
from prefect_reliability.sources.dates import NO_DATE
from prefect_reliability.sources.grid import Grid
from prefect_reliability.wording import counted

_LONGEST_HOURS = 1e6
_REST = r"(?:[.,]\d+)? ?(?:(?<half>[ap])\.?m\b\.?)?(?: ?[a-z]{1,5})?(?: ?(?<zone>[-+]\d\d):?(?<part>\d\d)?$)?"
_CLOCKS = (
    rf"(?:[a-z]{{3}}\d\d:|\d{{4}}:|^|[^\d:])(?<h>\d\d?):(?<m>\d\d)(?::(?<s>\d\d))?{_REST}",
    rf"\d[-/. ]\d{{2,4}}[.,]?(?:[t_ ]| at )(?<h>\d\d?)\.(?<m>\d\d)(?:\.(?<s>\d\d))?{_REST}$",
    rf"^\d{{8}}t?(?<h>\d\d)(?<m>\d\d)(?<s>\d\d){_REST}$",
)
_SERIAL = r"^[1-7]\d{4}[.,](\d+)$"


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
    blank = {name: _blank(grid.column(places[name])) for name in places.keys() & DOWNTIME_FIELDS}
    for name in sorted(unasked):
        if unread := int((rows[name].is_null() & ~blank[name] & heeded).sum()):
            grid.notes.append(
                f"{WARNING}{counted(unread, 'cell')} of {grid.header[places[name]]!r} cannot be read, so that "
                f'downtime is unknown. Correct them, or set `columns.{name} = ""`.'
            )
    if "date" not in places:
        return with_problems(rows, found)
    start = _times_of_day(grid.column(places["date"]))
    if "restored_date" in places:
        end = _times_of_day(grid.column(places["restored_date"]))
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


def _blank(cells: pl.Series) -> pl.Series:
    return cells.to_frame().select(text.is_missing(pl.first()) | pl.first().str.contains(NO_DATE)).to_series()


def _times_of_day(cells: pl.Series) -> pl.DataFrame:
    """Each cell's `hour` since midnight and its `offset` from UTC in hours, null where it states none."""
    # Millions of timestamps hold only so many times of day.
    cells = cells.str.replace(r"^\d{4}-\d\d-\d\d", "2000-01-01")
    distinct = cells.unique().drop_nulls()
    tidy = distinct.str.to_lowercase().str.replace_all(r"\s+", " ")
    fraction = ("0." + tidy.str.extract(_SERIAL)).cast(pl.Float64)
    hour, offset = (fraction * 86_400).round() / 3600, fraction * float("nan")
    h, m, s, zone, part = (pl.col(name).cast(pl.Float64) for name in ("h", "m", "s", "zone", "part"))
    whole = pl.when(pl.col("half").is_null()).then(h).otherwise(h % 12 + 12 * (pl.col("half") == "p"))
    sign = 1 - 2 * pl.col("zone").str.starts_with("-").cast(pl.Int8)
    for pattern in _CLOCKS:
        parts = tidy.str.extract_groups(pattern).struct.unnest()
        read = parts.select(
            hour=whole + m / 60 + s.fill_null(0) / 3600, offset=zone + sign * part.fill_null(0) / 60
        )
        hour, offset = hour.fill_null(read["hour"]), offset.fill_nan(None).fill_null(read["offset"])
    offset = offset.fill_null(
        pl.select(pl.when(tidy.str.contains(r"\d ?(z|utc|gmt)$")).then(0.0)).to_series()
    )
    return pl.DataFrame(
        {"hour": text.spread(cells, distinct, hour), "offset": text.spread(cells, distinct, offset)}
    )
