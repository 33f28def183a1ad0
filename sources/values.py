"""A column that no field gives a type, read as the numbers or the dates that it holds."""

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.sources.dates import NO_DATE, parse_dates
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.numbers import parse_numbers
from prefect_reliability.sources.text import is_missing
from prefect_reliability.sources.times import times_of_day


def as_numbers(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    return parse_numbers(grid, [position], source.decimal)[position]


def as_dates(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    return parse_dates(grid, [position], source.date_format)[position]


def as_timestamps(grid: Grid, position: int, source: SourceConfig) -> pl.Series:
    """Each date with its time of day as written, or midnight where it has none."""
    seconds = (3600 * times_of_day(grid.column(position))["hour"].fill_null(0)).round().cast(pl.Int64)
    midnight = pl.lit(as_dates(grid, position, source)).cast(pl.Datetime("us"))
    return pl.select(midnight + pl.duration(seconds=pl.lit(seconds))).to_series()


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
