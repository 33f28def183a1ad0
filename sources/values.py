"""A column that no field gives a type, read as the numbers or the dates that it holds."""

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.sources.dates import NO_DATE, parse_dates
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.numbers import parse_numbers
from prefect_reliability.sources.text import is_missing

_TIME = r"(?i)(?:^|[ T_])(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d))?(?:[.,]\d+)? ?(?<half>[ap])?"


def as_numbers(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    return parse_numbers(grid, [position], source.decimal)[position]


def as_dates(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    return parse_dates(grid, [position], source.date_format)[position]


def as_timestamps(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    """Each date with its time of day as written, or midnight where it has none."""
    cells = grid.column(position)
    hour, minute, second = (pl.col(part).cast(pl.Int64) for part in ("hour", "minute", "second"))
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    of_serial = pl.lit(cells).str.extract(r"^\d{5}[.,](\d+)$")
    seconds = pl.coalesce(
        3600 * hour + 60 * minute + second.fill_null(0),
        (pl.format("0.{}", of_serial).cast(pl.Float64) * 86400).round().cast(pl.Int64),
        0,
    )
    midnight = pl.lit(as_dates(grid, position, source)).cast(pl.Datetime("us"))
    parts = cells.str.extract_groups(_TIME).struct.unnest()
    return parts.select(midnight + pl.duration(seconds=seconds)).to_series()


def as_values(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    """The column as numbers, or as dates where more of its cells are dates."""
    numbers = as_numbers(grid, position, source)
    if 2 * numbers.count() >= filled(grid, position).sum():
        return numbers
    dates = as_dates(grid, position, source)
    return dates if dates.count() > numbers.count() else numbers


def filled(grid: Grid, position: int) -> pl.Series:
    """Whether each cell holds anything but a word for "none"."""
    cell = pl.col(str(position))
    return grid.cells.select(~(is_missing(cell) | cell.str.contains(NO_DATE))).to_series()
