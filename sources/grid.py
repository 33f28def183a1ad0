"""A table of text cells under a header: what every format is reduced to before anything is parsed."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from statistics import median

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import RAW_SEPARATOR, header_key
from prefect_reliability.sources import limits
from prefect_reliability.spill import in_batches
from prefect_reliability.wording import counted

HEAD_ROWS = 200
ORIGIN = ("(sheet)", "(row)")
"""The columns that say where a row stands, in a grid that stacks several sheets."""
PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\0"

_TOTAL = r"(grand|sub)?[ -]?(totals?|totale|totaal|sum|summe|somme|gesamt(summe|ergebnis)?)"
_TOTAL_LABEL = re.compile(
    rf"\W*{_TOTAL}( (général|general|claims|cost|rows|records|result))?\W*(:[\W\d]*)?", re.IGNORECASE
)
_FOOTER = re.compile(
    r"^#|\b(rows?|records?|generated|exported|printed|created|end of|page \d|source:|notes?:|confidential)",
    re.IGNORECASE,
)
_SUBHEADING = re.compile(
    r"[-=+]*|[(\[]?([$€£¥%]|USD|EUR|GBP|km|mi|miles|h|hrs|hours|days|cycles|pcs|[ymdYMD/.-]{8,10})[)\]]?"
)
_FIGURE = re.compile(r"[^\w]*([A-Z]{3})?[\d\s.,'’]*\d[^\w]*([A-Z]{3})?")


@dataclass(frozen=True)
class Hints:
    """What the config says about a file's layout."""

    names: frozenset[str] = frozenset()
    """The `header_key` of each column that is looked for, which tells the header from a title."""
    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None
    sheet: str | Sequence[str] | None = None
    needed: frozenset[str] = frozenset()
    """Those of `names` that say which unit a row is of, and when."""
    costs: frozenset[str] = frozenset()
    counts: frozenset[str] = frozenset()
    """With `costs`, those of `names` whose values add up, so that a merged cell cannot be repeated on its rows."""


@dataclass
class Grid:
    """`cells` has `row`, `raw`, `problem`, and one trimmed text column for each header, named by its position."""

    name: str
    header: tuple[str, ...]
    cells: pl.DataFrame
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    typed: frozenset[int] = frozenset()
    """Columns that the format stored as numbers, where a point is surely a decimal point."""
    skipped_sheets: tuple[str, ...] = ()

    def with_column(self, header: str, cells: pl.Series, *, typed: bool, at: int | None = None) -> "Grid":
        """This grid with one more column, or with a new one in place of the column `at`."""
        at = len(self.header) if at is None else at
        return replace(
            self,
            header=(*self.header[:at], header, *self.header[at + 1 :]),
            cells=self.cells.with_columns(cells.alias(str(at))),
            typed=self.typed | {at} if typed else self.typed - {at},
        )

    def column(self, position: int) -> pl.Series:
        return self.cells[str(position)]

    def find(self, name: str) -> int | None:
        """The position of the column so named, give or take case, spaces and underscores."""
        key = header_key(name)
        close = [at for at, header in enumerate(self.header) if header_key(header) == key]
        exact = [at for at in close if self.header[at] == name]
        if len(exact or close) > 1 or (close and f"{self.header[close[0]]} (2)" in self.header):
            raise InputError(f"{self.name} has more than one column called {name!r}. Rename all but one.")
        return next(iter(exact or close), None)

    def require(self, name: str, setting: str) -> int:
        position = self.find(name)
        if position is None:
            keys = {header_key(header): header for header in self.header}
            close = get_close_matches(header_key(name), keys, n=1)
            hint = f"Did you mean {keys[close[0]]!r}? " if close else ""
            raise InputError(
                f"{self.name} has no column {name!r}. {hint}{self.listing()} Set `{setting}` to the right one."
            )
        return position

    def listing(self) -> str:
        names = ", ".join(repr(header[:40]) for header in self.header[:40])
        return f"Its columns are {names}{', ...' if len(self.header) > 40 else ''}."

    def place(self, position: int, value: str) -> str:
        """Where a value first stands, as a message begins."""
        row = self.cells["row"].filter(self.column(position).str.contains(value, literal=True))
        where = f", row {row[0]}" if len(row) else ""
        if len(row) and ORIGIN[0] in self.header:
            found = self.cells.filter(pl.col("row") == row[0])
            sheet, number = (found[str(self.header.index(name))][0] for name in ORIGIN)
            where = f", sheet {sheet!r}, row {number}"
        return f"{self.name}{where}, column {self.header[position]!r}"


def positions(width: int) -> list[str]:
    return [str(position) for position in range(width)]


def matches(cells: Sequence[str | None], hints: Hints) -> int:
    return len({header_key(cell) for cell in cells if cell and len(cell) < 500} & hints.names)


def find_header(rows: Sequence[Sequence[str | None]], hints: Hints) -> int | None:
    """Which of the first rows is the header: the one with most of the names sought, or else the first full one."""
    filled = [sum(bool(cell and cell.strip(PADDING)) for cell in row) for row in rows]
    if not any(filled):
        return None
    best = max(range(len(rows)), key=lambda at: (matches(rows[at], hints), filled[at]))
    if matches(rows[best], hints):
        return best
    usual = median(number for number in filled if number)
    least = 2 if sum(number > 1 for number in filled) > 1 else 1
    return next(at for at, number in enumerate(filled) if number >= least and number > usual * 2 / 3)


def trimmed(name: str, header: Sequence[str | None], cells: pl.DataFrame) -> pl.DataFrame:
    """Add `raw` to `row` and the cells as they came; then trim the cells, leaving null for a blank."""
    columns = positions(len(header))
    longest = cells.select(pl.col(columns).str.len_bytes().max().fill_null(0)).row(0)
    for position, length in enumerate(longest):
        if length > limits.MAX_CELL_BYTES:
            row = cells["row"].filter(cells[str(position)].str.len_bytes() == length)[0]
            raise limits.cell_too_long(name, row, (header[position] or "")[:40])
    text = pl.col(columns).str.strip_chars(PADDING)
    return cells.select(
        pl.col("row").cast(pl.Int64),
        pl.when(text != "").then(text),
        raw=pl.concat_str(pl.col(columns).fill_null(""), separator=RAW_SEPARATOR),
        problem=pl.lit(None, pl.String),
    )


def header_names(header: Sequence[str | None]) -> tuple[str, ...]:
    """Each column's name on one line, with blank and repeated names made distinct."""
    seen: Counter[str] = Counter()
    names: dict[str, None] = {}
    for position, cell in enumerate(header):
        name = base = (
            " ".join(unicodedata.normalize("NFC", cell or "").strip(PADDING).split())
            or f"column {position + 1}"
        )
        while name in names:
            seen[base] += 1
            name = f"{base} ({seen[base] + 1})"
        names[name] = None
    return tuple(names)


def laid_out(
    name: str,
    header: Sequence[str | None],
    cells: pl.DataFrame,
    notes: list[str],
    typed: Container[str] = (),
    *,
    numbered: bool = False,
) -> Grid:
    """The grid of a table laid out for people, without its blank rows, repeated headers, totals and footers.

    `numbered` says that the table has no header, and that its columns are named by their numbers.
    """
    columns = positions(len(header))
    titles = [(cell or "").strip(PADDING) for cell in header]
    named = [(column, title) for column, title in zip(columns, titles, strict=True) if title]
    blank = pl.all_horizontal(pl.col(columns).is_null()) & pl.col("problem").is_null()
    cells = _skip(cells, blank, "blank row", notes)
    if named and not numbered and (cells[named[0][0]] == named[0][1]).any():
        again = pl.all_horizontal(pl.col(column).eq_missing(title) for column, title in named)
        cells = _skip(cells, again, "repeated header", notes)
    if cells.height and _is_subheading(cells["raw"][0].split(RAW_SEPARATOR)):
        notes.append(f"Skipped row {cells['row'][0]}, a line of dashes or of units under the header.")
        cells = cells[1:]
    while cells.height and (what := _closing_row(cells, columns)):
        notes.append(f"Skipped row {cells['row'][-1]}, {what}.")
        cells = cells[:-1]
    spare = [
        column
        for column, title in zip(columns, titles, strict=True)
        if not title and cells[column].is_null().all()
    ]
    kept = [column for column in columns if column not in spare]
    if spare and kept:
        parts = (
            pl.col("raw")
            .str.split(RAW_SEPARATOR)
            .list.gather([int(column) for column in kept], null_on_oob=True)
        )
        raw = pl.when(pl.col("problem").is_null()).then(parts.list.join(RAW_SEPARATOR)).otherwise("raw")
        renamed = [pl.col(column).alias(str(position)) for position, column in enumerate(kept)]
        cells = in_batches(cells, lambda rows: rows.select("row", *renamed, raw.alias("raw"), "problem"))
        titles = [titles[int(column)] for column in kept]
    numeric = frozenset(position for position, column in enumerate(kept) if column in typed)
    return Grid(name, header_names(titles), cells, notes, typed=numeric)


def _is_subheading(cells: list[str]) -> bool:
    return all(_SUBHEADING.fullmatch(cell.strip(PADDING)[:200]) for cell in cells)


def _skip(cells: pl.DataFrame, which: pl.Expr, what: str, notes: list[str]) -> pl.DataFrame:
    marked = cells.select(which).to_series()
    if not marked.any():
        return cells
    notes.append(f"Skipped {counted(int(marked.sum()), what)}.")
    return in_batches(cells, lambda rows: rows.filter(~which))


def _closing_row(cells: pl.DataFrame, columns: list[str]) -> str | None:
    """What the last row is, if it is not data."""
    last = [cell.strip(PADDING) for cell in cells["raw"][-1].split(RAW_SEPARATOR)]
    filled = [cell for cell in last if cell]
    if not filled:
        return None
    words = [cell for cell in filled if not _FIGURE.fullmatch(cell[:80])]
    if len(words) == 1 and _TOTAL_LABEL.fullmatch(words[0][:80]):
        return "a row of totals"
    if len(filled) == 1 and len(columns) > 1 and " " in filled[0] and _FOOTER.search(filled[0]):
        return "a footer"
    if words or len(last) != len(columns) or cells.height < 4:
        return None
    above = cells[:-1]
    if any(not cell and not above[column].null_count() for column, cell in zip(columns, last, strict=True)):
        for column in columns:
            values = cells[column].cast(pl.Float64, strict=False)
            total = values[-1]
            if total and (values[:-1] != 0).sum() > 2 and abs(values[:-1].sum() - total) < 0.006:
                return "the sum of the rows above"
    return None
