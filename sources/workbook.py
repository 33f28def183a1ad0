"""Excel workbooks."""

import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import header_key
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import (
    HEAD_ROWS,
    Grid,
    Hints,
    find_header,
    laid_out,
    matches,
    positions,
    trimmed,
)
from prefect_reliability.sources.typed import number_text

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d+)"[^<>/]*>')
_ROUNDED = r"^-?(0|\d+\.\d{7,9}|\d{16,})$"


def read_workbook(path: Path, hints: Hints) -> Grid:
    """Read the sheet that `sheet` names, or the only one that has the columns sought."""
    import fastexcel

    if zipfile.is_zipfile(path):
        _check_extent(path)
    try:
        book = fastexcel.read_excel(path.read_bytes())
        title = _choose_sheet(path.name, book, hints)
        cells = _cells(book, title)
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{path.name} cannot be opened as a workbook ({str(error).splitlines()[0]}). "
            "Save it again as xlsx, without a password."
        ) from None
    limits.check_shape(path.name, *cells.shape)
    top = hints.header_row - 1 if hints.header_row else find_header(cells.head(HEAD_ROWS).rows(), hints)
    if top is None or top >= cells.height:
        raise InputError(
            f"{path.name}: sheet {title!r} is empty or has no header. Check `sheet` and `header_row`."
        )
    header = cells.row(top)
    body = trimmed(path.name, header, cells.with_row_index("row", offset=1)[top + 1 :])
    notes = [f"Sheet {title!r}, with the header on row {top + 1}."]
    return laid_out(path.name, header, body, notes, _number_columns(book, title, top, cells[top + 1 :]))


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


def _cells(book: "ExcelReader", title: str) -> pl.DataFrame:
    batch, errors = book.load_sheet(
        title, header_row=None, skip_rows=0, dtypes="string"
    ).to_arrow_with_errors()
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
    return cells.with_columns(cells[str(column)].scatter(rows, "#ERROR!") for column, rows in broken.items())


def _choose_sheet(name: str, book: "ExcelReader", hints: Hints) -> str:
    titles = book.sheet_names
    listing = ", ".join(map(repr, titles))
    if hints.sheet is not None:
        for title in sorted(titles, key=lambda title: title != hints.sheet):
            if header_key(title) == header_key(hints.sheet):
                return title
        raise InputError(f"{name} has no sheet {hints.sheet!r}. Set `sheet` to one of {listing}.")
    if len(titles) == 1:
        return titles[0]
    scores = {}
    for title in titles:
        sheet = book.load_sheet(title, header_row=None, dtypes="string")
        if sheet.height and sheet.visible == "visible":
            scores[title] = max(matches(row, hints) for row in sheet.to_polars().head(HEAD_ROWS).rows())
    if not scores:
        raise InputError(f"{name} is empty. Export it again, or take it out of the source's path.")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise SheetChoiceError(name, best)
    return best[0]


class SheetChoiceError(InputError):
    """Several sheets could be the one meant."""

    def __init__(self, name: str, sheets: list[str]) -> None:
        super().__init__(name, sheets)
        self.name, self.sheets = name, sheets

    def __str__(self) -> str:
        listing = ", ".join(map(repr, self.sheets))
        return f"{self.name} has several sheets that could hold the rows. Set `sheet` to one of {listing}."


def _check_extent(path: Path) -> None:
    """The reader fills the whole rectangle that a sheet's cells span, so one far cell could take all memory."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if not any(member.filename.lower().endswith("workbook.xml") for member in members):
            raise InputError(
                f"{path.name} is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
            )
        limits.check_size(path.name, sum(member.file_size for member in members))
        for member in members:
            if "worksheets/" not in member.filename or not member.filename.endswith(".xml"):
                continue
            rows, letters, tail = 0, {b"A"}, b""
            with archive.open(member) as sheet:
                while chunk := sheet.read(2**22):
                    if found := _FILLED_CELL.findall(tail + chunk):
                        across, down = zip(*found, strict=True)
                        letters.update(across)
                        rows = max(rows, *map(int, set(down)))
                    tail = chunk[-200:]
            columns = max(
                sum((letter - 64) * 26**at for at, letter in enumerate(name[::-1])) for name in letters
            )
            limits.check_shape(path.name, 0, columns)
            if rows * columns > limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"{path.name} has a sheet of {rows:,} rows by {columns:,} columns, and the limit is "
                    f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
                )
