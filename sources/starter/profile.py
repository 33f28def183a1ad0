"""What can be seen of a file's columns without a config."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import text
from prefect_reliability.sources.dates import read_every_way
from prefect_reliability.sources.grid import Grid, Hints
from prefect_reliability.sources.read import read_grid
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.workbook import SheetChoiceError

SAMPLE = 500


@dataclass(eq=False)
class ColumnProfile:
    header: str
    cells: pl.Series

    @cached_property
    def words(self) -> str:
        return vocabulary.words_of(self.header)

    @cached_property
    def values(self) -> pl.Series:
        """The cells that hold something."""
        return self.cells.to_frame().filter(~text.is_missing(pl.first())).to_series()

    @cached_property
    def distinct(self) -> pl.Series:
        return self.values.unique()

    @property
    def filled(self) -> float:
        return len(self.values) / max(len(self.cells), 1)

    @property
    def is_unique(self) -> bool:
        return self.filled > 0.9 and len(self.distinct) >= 0.98 * len(self.values)

    @cached_property
    def is_number(self) -> bool:
        figures = self.values.head(SAMPLE).str.contains(r"^[^\w]*([A-Z]{3} ?)?[\d\s.,'’]*\d[^\w]*\p{L}{0,5}$")
        return len(figures) > 0 and figures.sum() >= 0.9 * len(figures)

    @cached_property
    def is_date(self) -> bool:
        """Bare numbers pass for dates only under a header that says so."""
        sample = self.values.head(SAMPLE)
        if sample.is_empty() or not sample.str.contains(r"\d").any():
            return False
        if sample.cast(pl.Float64, strict=False).count() > len(sample) / 2:
            dated = re.search(r"date|datum|\b(sold|repaired|installed|reported|retired)\b", self.words)
            if not dated:
                return False
        ways = read_every_way(sample)
        return ways.select(pl.coalesce("sure", "dmy", "mdy", "ymd").count()).item() >= 0.8 * len(sample)


@dataclass(eq=False)
class TableProfile:
    """A file, or one sheet of a workbook."""

    path: Path
    sheet: str | None
    grid: Grid
    columns: list[ColumnProfile] = field(init=False)

    def __post_init__(self) -> None:
        self.columns = [
            ColumnProfile(header, self.grid.column(at)) for at, header in enumerate(self.grid.header)
        ]

    @property
    def title(self) -> str:
        return self.sheet or self.path.name.partition(".")[0]

    def mentions(self, pattern: str) -> bool:
        names = [vocabulary.words_of(self.title), *(column.words for column in self.columns)]
        return any(re.search(pattern, name) for name in names)

    def named(self, role: str) -> list[ColumnProfile]:
        """The columns whose headers suit a field: the best name first, and of equal names the fullest."""
        ranked = [
            (place, column)
            for column in self.columns
            if (place := vocabulary.rank(role, column.words)) is not None
        ]
        return [column for _, column in sorted(ranked, key=lambda pair: (pair[0], -pair[1].filled))]


def read_tables(path: Path, encoding: str | None) -> Iterator[TableProfile]:
    try:
        tables = [TableProfile(path, None, read_grid(path, Hints(encoding=encoding)))]
    except SheetChoiceError as choice:
        tables = [TableProfile(path, sheet, read_grid(path, Hints(sheet=sheet))) for sheet in choice.sheets]
        tables = [table for table in tables if len(table.columns) > 1] or tables
    if all(table.grid.cells.is_empty() for table in tables):
        raise InputError(f"{path.name} is empty: it has a header but no rows to guess from.")
    yield from (table for table in tables if table.grid.cells.height)
