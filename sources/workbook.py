"""Excel workbooks."""

import zipfile
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import header_key
from prefect_reliability.sources import limits, xls, xlsx
from prefect_reliability.sources.grid import (
    HEAD_ROWS,
    Grid,
    Hints,
    find_header,
    laid_out,
    positions,
    trimmed,
)
from prefect_reliability.sources.sheets import Book, read_book
from prefect_reliability.sources.typed import number_text
from prefect_reliability.sources.xlsx import SheetFacts
from prefect_reliability.wording import counted, listed

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_ROUNDED = r"^-?(0|\d+\.\d{7,9}|\d{16,})$"
_GLANCE_BYTES = 2**20
"""The reader parses a whole sheet to give its first rows, so a larger one is opened only if it may be wanted."""


def read_workbook(path: Path, hints: Hints) -> Grid:
    """Read the sheets that `sheet` names, or the only one that has the columns sought."""
    import fastexcel

    content, facts = xlsx.survey(path) if zipfile.is_zipfile(path) else (path.read_bytes(), {})

    @cache
    def read(title: str) -> Grid:
        return _read_sheet(path.name, book, title, facts.get(title, SheetFacts()), hints)

    @cache
    def glance(title: str) -> tuple[bool, list[str | None]]:
        """Whether a sheet is hidden, and its header."""
        sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
        rows = sheet.to_polars().head(HEAD_ROWS + (hints.header_row or 0)).rows() if sheet.height else []
        return sheet.visible != "visible", _header(rows, hints)[1] or []

    def is_large(title: str) -> bool:
        return title in facts and facts[title].size > _GLANCE_BYTES

    def header(title: str) -> list[str | None] | None:
        return None if is_large(title) else glance(title)[1]

    try:
        in_order = xls.survey(content) if content.startswith(xls.MAGIC) else []
        book = fastexcel.read_excel(content)
        titles = book.sheet_names
        facts |= dict(zip(titles, in_order, strict=False))
        hidden = [
            title
            for title in titles
            if len(titles) > 1 and (facts[title].hidden if title in facts else glance(title)[0])
        ]
        return read_book(Book(path.name, "sheet", titles, header, read, hidden), hints)
    except (fastexcel.FastExcelError, xls.DamagedError) as error:
        raise InputError(
            f"{path.name} cannot be opened as a workbook ({str(error).splitlines()[0]}). "
            "Save it again as xlsx, without a password."
        ) from None


def _header(rows: list[tuple[str | None, ...]], hints: Hints) -> tuple[int, list[str | None] | None]:
    """The index of the header among a sheet's first rows, which is -1 where there is none, and its cells."""
    if hints.header_row == 0:
        return -1, [str(at + 1) for at in range(len(rows[0]))] if rows else None
    top = hints.header_row - 1 if hints.header_row else find_header(rows, hints)
    return (0, None) if top is None or top >= len(rows) else (top, list(rows[top]))


def _read_sheet(name: str, book: "ExcelReader", title: str, facts: SheetFacts, hints: Hints) -> Grid:
    cells, left = _cells(book, title)
    limits.check_shape(name, *cells.shape)
    top, header = _header(cells.head(HEAD_ROWS + (hints.header_row or 0)).rows(), hints)
    if header is None:
        raise InputError(
            f"{name}: sheet {title!r} is empty or has no header. Check `sheet` and `header_row`."
        )
    notes = [f"Sheet {title!r}, with {f'the header on row {top + 1}' if top >= 0 else 'no header'}."]
    typed = _number_columns(book, title, top, cells[top + 1 :])
    merged = [
        (column - left, first - 1, min(last, cells.height) - 1)
        for column, first, last in facts.merged
        if 0 <= column - left < cells.width and 0 < first < cells.height
    ]
    for at, first, last in merged:
        if first < top <= last:
            header[at] = header[at] or cells[first, at]
    cells = _unmerged(
        f"{name}, sheet {title!r}", cells, header, [one for one in merged if one[1] > top], hints, notes
    )
    body = trimmed(name, header, cells.with_row_index("row", offset=1)[top + 1 :])
    grid = laid_out(name, header, body, notes, typed, numbered=top < 0)
    # A row of formulas with no result is blank, and so is gone from the grid. A row of totals does not matter.
    skipped = body.filter(pl.any_horizontal(pl.col(positions(len(header))).is_not_null())).join(
        grid.cells, on="row", how="anti"
    )
    for column, rows in sorted(facts.uncalculated.items()):
        label = header[column - left] if 0 <= column - left < len(header) else None
        rows = sorted({row for row in rows if row > top + 1} - set(skipped["row"]))
        if not rows or not label:
            continue
        what = f"{counted(len(rows), 'formula')} with no result, because the workbook was never calculated"
        if header_key(label) in hints.names:
            raise InputError(
                f"{name}, sheet {title!r}, row {rows[0]}: column {label!r} has {what}. Open and save it in "
                "a spreadsheet program, or export values in place of formulas."
            )
        notes.append(f"Column {label!r} has {what}. They read as 0 or as blank.")
    return grid


def _unmerged(
    where: str,
    cells: pl.DataFrame,
    header: list[str | None],
    merged: list[tuple[int, int, int]],
    hints: Hints,
    notes: list[str],
) -> pl.DataFrame:
    """Give a merged cell's value to each of its rows that holds anything else. A cost stays on the first alone."""
    if not merged:
        return cells
    in_use = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
    copies: dict[int, dict[int, int]] = {}
    for at, first, last in merged:
        key = header_key(header[at] or "")
        rows = (first + 1 + in_use[first + 1 : last + 1].nonzero()[0]).tolist()
        if not rows or cells[first, at] is None or key in hints.costs - hints.counts:
            continue
        if key in hints.counts:
            raise InputError(
                f"{where}, row {first + 1}: the cell of {header[at]!r} is merged over several rows, so its value "
                "could be for each row or for all of them together. Unmerge it, and fill in each row."
            )
        copies.setdefault(at, {}).update(dict.fromkeys(rows, first))
    for at, origins in copies.items():
        column = cells[str(at)]
        cells = cells.with_columns(
            column.clone().scatter(list(origins), column.gather(list(origins.values())))
        )
    if copies:
        notes.append(
            f"A merged cell of {listed([header[at] for at in sorted(copies)])} applies to each of its rows."
        )
    return cells


def _number_columns(book: "ExcelReader", title: str, top: int, body: pl.DataFrame) -> set[str]:
    """The columns whose points are decimal points. Only where all look like 1.234 must their type be looked up."""
    plain = [
        cells
        for cells in body.iter_columns()
        if cells.cast(pl.Float64, strict=False).count() == cells.count()
    ]
    doubtful = {cells.name: cells.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$").sum() for cells in plain}
    pointed = {cells.name: cells.str.contains(r"^-?\d+\.\d+$").sum() for cells in plain}
    sure = {name for name, number in pointed.items() if number > doubtful[name]}
    if unsure := [name for name, number in pointed.items() if number and name not in sure]:
        stored = book.load_sheet(
            title, header_row=None, skip_rows=top + 1, schema_sample_rows=None
        ).selected_columns
        sure |= {name for name in unsure if stored[int(name)].dtype in ("float", "int")}
    return sure


def _cells(book: "ExcelReader", title: str) -> tuple[pl.DataFrame, int]:
    """A sheet's cells as text, from its first row, and the number of empty columns to their left."""
    sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
    batch, errors = sheet.to_arrow_with_errors()
    cells = pl.DataFrame(batch)
    cells.columns = positions(cells.width)
    # As text, fastexcel rounds a number to nine decimals and spells out digits that Excel never kept.
    if rounded := [column for column in cells.columns if cells[column].str.contains(_ROUNDED).any()]:
        exact = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="float").to_polars()
        for column in rounded:
            text, value = pl.col(column), pl.lit(exact.to_series(int(column)))
            long = text.str.contains(r"^\d{16,}$")
            was_number = text.str.contains(_ROUNDED) & (
                ~long | (text == value.cast(pl.Int128, strict=False).cast(pl.String))
            )
            lossy = long & (value > 2.0**53)
            exactly = pl.when(was_number & (~long | lossy)).then(number_text(value))
            cells = cells.with_columns(pl.coalesce(exactly, text).alias(column))
    broken: dict[int, list[int]] = {}
    for error in errors.errors if errors else []:
        broken.setdefault(error.offset_position[1], []).append(error.offset_position[0])
    cells = cells.with_columns(cells[str(column)].scatter(rows, "#ERROR!") for column, rows in broken.items())
    return cells, sheet.selected_columns[0].absolute_index if cells.width else 0
