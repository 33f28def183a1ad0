"""What can be seen of a file's columns without a config."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

from prefect_reliability.sources import text
from prefect_reliability.sources.dates import read_every_way
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.starter import vocabulary

SAMPLE = 500
_TIME_OF_DAY = r"^(1899-12-3[01]|1900-01-0[01]|1904-01-01)[ T]|^\d\d?:\d\d"
"""A spreadsheet keeps a time of day as a moment on the first day of its calendar."""


@dataclass(eq=False)
class ColumnProfile:
    header: str
    cells: pl.Series
    parts: tuple["ColumnProfile", ...] = ()
    """The file's own columns, where this one is put together from several."""

    @property
    def setting(self) -> str | list[str]:
        """How the config names this column."""
        return [part.header for part in self.parts] or self.header

    @property
    def sql(self) -> str:
        return '"' + self.header.replace('"', '""') + '"'

    @cached_property
    def words(self) -> str:
        return vocabulary.words_of(self.header)

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))

    def is_named(self, role: str) -> bool:
        return vocabulary.rank(role, self.words) is not None

    @cached_property
    def present(self) -> pl.Series:
        return self.cells.to_frame().select(~text.is_missing(pl.first())).to_series()

    @cached_property
    def values(self) -> pl.Series:
        """The cells that hold something."""
        return self.cells.filter(self.present)

    @cached_property
    def distinct(self) -> pl.Series:
        return self.values.unique()

    @cached_property
    def counts(self) -> dict[str, int]:
        """The rows with each value, commonest first. A blank is `""`."""
        counted = self.values.alias("value").value_counts()
        counts = dict(counted.sort("count", "value", descending=[True, False]).iter_rows())
        blanks = len(self.cells) - len(self.values)
        return counts | {"": blanks} if blanks else counts

    def examples(self) -> str:
        return ", ".join(self.values.head(SAMPLE).unique(maintain_order=True).head(3).str.head(24))

    def tally(self, most: int = 6) -> str:
        """The commonest values, each with its number of rows."""
        shown = [
            f"{repr(value[:30]) if value else 'blank'} ({rows:,})"
            for value, rows in list(self.counts.items())[:most]
        ]
        return ", ".join(shown) + (
            f" and {len(self.counts) - most:,} more" if len(self.counts) > most else ""
        )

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
    def numbers(self) -> pl.Series:
        """Each cell as a number, well enough to compare columns. A comma before three digits marks thousands."""
        digits = self.cells.str.replace_all(r"[^\d.,-]|,(\d{3})\b", "${1}")
        return digits.str.replace(r"^(-?\d*)\.?(\d*),", "${1}${2}.").cast(pl.Float64, strict=False)

    @cached_property
    def is_date(self) -> bool:
        """A spreadsheet's serial numbers pass for dates only under a header that says so."""
        sample = self.values.head(SAMPLE)
        if sample.is_empty() or not sample.str.contains(r"\d").any():
            return False
        if sample.str.contains(_TIME_OF_DAY).sum() > len(sample) / 2:
            return False
        is_bare = sample.cast(pl.Float64, strict=False).count() > len(sample) / 2
        is_compact = sample.str.contains(r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d$").all()
        if is_bare and not (
            self.says(r"date|datum|\b(sold|repaired|installed|reported|retired)\b")
            or (is_compact and not self.says(vocabulary.ID_LIKE))
        ):
            return False
        ways = read_every_way(sample)
        return ways.select(pl.coalesce("sure", "dmy", "mdy", "ymd").count()).item() >= 0.8 * len(sample)

    @cached_property
    def dates(self) -> pl.Series:
        """Each cell as a date, in the order of day and month that reads most of them."""
        ways = read_every_way(self.cells.unique().drop_nulls())
        order = max(("dmy", "mdy"), key=lambda order: ways[order].count())
        return text.spread(self.cells, ways["cell"], ways["sure"].fill_null(ways[order]))

    def days_after(self, other: "ColumnProfile") -> pl.Series:
        return (self.dates - other.dates).dt.total_days().drop_nulls()

    def is_constant_within(self, key: "ColumnProfile") -> bool:
        pairs = pl.DataFrame({"key": key.cells, "value": self.cells}).drop_nulls("key").unique()
        return pairs.height <= 1.02 * pairs["key"].n_unique()


def joined(header: str, parts: list[ColumnProfile], separator: str) -> ColumnProfile:
    cells = pl.select(pl.concat_str([pl.lit(part.cells) for part in parts], separator=separator)).to_series()
    return ColumnProfile(header, cells, tuple(parts))


@dataclass(eq=False)
class TableProfile:
    """A file, one sheet of a workbook, or several with the same columns."""

    path: Path
    sheet: str | list[str] | None
    grid: Grid
    has_header: bool = True
    columns: list[ColumnProfile] = field(init=False)
    """Without the rows that have too many or too few cells. A date in parts is one column."""

    def __post_init__(self) -> None:
        whole = self.grid.cells["problem"].is_null()
        self.columns = [
            ColumnProfile(header, self.grid.column(at).filter(whole))
            for at, header in enumerate(self.grid.header)
        ]
        self._join_date_parts()

    @property
    def title(self) -> str:
        is_one_sheet = isinstance(self.sheet, str) and self.sheet != "*"
        return str(self.sheet) if is_one_sheet else self.path.name.partition(".")[0]

    @property
    def title_words(self) -> str:
        return vocabulary.words_of(self.title)

    def is_titled(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.title_words))

    def mentions(self, pattern: str) -> bool:
        return self.is_titled(pattern) or any(column.says(pattern) for column in self.columns)

    def named(self, role: str) -> list[ColumnProfile]:
        """The columns whose headers suit a field: the best name first, and of equal names the fullest."""
        ranked = [
            (place, column)
            for column in self.columns
            if (place := vocabulary.rank(role, column.words)) is not None
        ]
        return [column for _, column in sorted(ranked, key=lambda pair: (pair[0], -pair[1].filled))]

    def dated(self, role: str) -> list[ColumnProfile]:
        return [column for column in self.named(role) if column.is_date]

    @property
    def has_ages(self) -> bool:
        """Whether a column named like a meter is filled on nearly every row."""
        return any(vocabulary.meter_of(column.words) and column.filled > 0.95 for column in self.columns)

    @cached_property
    def site_and_unit(self) -> ColumnProfile | None:
        """A site joined to a unit's number, where most numbers are found at several sites."""
        for unit in self.named("unit_id")[:1]:
            for site in self.named("site"):
                both = joined(unit.header, [site, unit], "/")
                # A serial number or a VIN is the same unit wherever it turns up.
                is_local = not unit.says("vin|serial|chassis|^s ?n$")
                if is_local and both.filled > 0.9 and len(both.distinct) >= 1.5 * len(unit.distinct):
                    return both
        return None

    def _join_date_parts(self) -> None:
        for year in self.named("year"):
            stem = year.words.rpartition(" ")[0]
            month, day = (
                next((one for one in self.named(part) if re.match(rf"{stem} ?(mo|day)", one.words)), None)
                for part in ("month", "day")
            )
            if month and day and (whole := joined(f"{stem} date".strip(), [year, month, day], "-")).is_date:
                # Parts beside a whole date only repeat it.
                repeats = any(one.is_date and (one.days_after(whole) == 0).all() for one in self.columns)
                rest = [column for column in self.columns if column not in whole.parts]
                self.columns = rest if repeats else [*rest, whole]
