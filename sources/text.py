"""Identifiers and labels, which stay text, and the words that mean "missing"."""

from collections.abc import Callable

import polars as pl

from prefect_reliability.schemas.rows import NO_LABEL, NO_VALUE, NULLS

ROUNDED_ID = r"^\d(\.\d+)?[eE]\+\d\d$"
"""How a spreadsheet writes a long id once it has taken it for a number and lost its last digits."""
ROUNDED = "is an id that a spreadsheet has rounded. Export the column as text."
SHEET_ERROR = (
    r"^#(?:(?:ERROR|DIV/0|REF|VALUE|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|WERT|BEZUG|ZAHL)!|NAME\?|#{3,})$"
)
"""What a spreadsheet shows for a formula that failed, or for a value too wide for its column."""


def by_value(column: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Convert each distinct cell once."""
    distinct = column.unique().drop_nulls()
    return spread(column, distinct, convert(distinct))


def spread(column: pl.Series, distinct: pl.Series, converted: pl.Series) -> pl.Series:
    """Give each cell what its value was converted to."""
    if converted.dtype == column.dtype and converted.equals(distinct):
        return column
    if distinct.is_empty():
        return pl.repeat(None, len(column), dtype=converted.dtype, eager=True)
    return column.replace_strict(distinct, converted, default=None, return_dtype=converted.dtype)


def is_missing(cells: pl.Expr) -> pl.Expr:
    """Whether a cell that should hold a number or a date says that there is none."""
    return cells.is_null() | cells.str.to_lowercase().is_in(NO_VALUE)


def identifiers(column: pl.Series) -> pl.Series:
    """Ids as written, less what a spreadsheet or a float column wrapped around them."""
    if column.str.contains(r"""^(?:[='<(#\\?.\-–—]|[nN][aAoOuU./])|\.0+$|[^ -~]""").any():
        return _cleaned(column, NO_LABEL, _unwrapped)
    return column


def labels(column: pl.Series) -> pl.Series:
    """Modes, components and positions, with single spaces."""
    return by_value(column, lambda words: _cleaned(words, NO_LABEL, _unwrapped).str.replace_all(r"\s+", " "))


def attributes(column: pl.Series) -> pl.Series:
    """Other columns. `NA` and `None` stay, since they may be a region or a lining."""
    if column.str.contains(r"^[nN<(#\\].{1,6}$|[^ -~]").any():
        return _cleaned(column, NULLS, lambda cells: cells)
    return column


def _unwrapped(cells: pl.Expr) -> pl.Expr:
    return cells.str.replace(r"""^(?:="(.+)"|'(\d+)|(0|[1-9]\d*)\.0)$""", "${1}${2}${3}")


def _cleaned(column: pl.Series, missing: list[str], tidy: Callable[[pl.Expr], pl.Expr]) -> pl.Series:
    cells = pl.first()
    kept = pl.when(~cells.str.to_lowercase().is_in(missing)).then(tidy(cells.str.normalize("NFC")))
    return column.to_frame().select(kept).to_series()
