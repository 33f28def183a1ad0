"""The tables in the user's files: which sheets hold records, which have no header, and which belong together."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import header_key
from prefect_reliability.sources.dates import MONTHS
from prefect_reliability.sources.files import is_data
from prefect_reliability.sources.grid import ORIGIN, Hints
from prefect_reliability.sources.read import read_grid
from prefect_reliability.sources.sheets import SheetChoiceError
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile
from prefect_reliability.sources.triangle import find_chart

UNITS_PREFIX = "units_of_"
SHEET = ORIGIN[0]


def read_tables(files: Sequence[Path], encoding: str | None) -> tuple[list[TableProfile], list[str]]:
    """The tables of records, and a sentence on each table that is left out."""
    books = [_read_file(path, encoding) for path in files]
    everything = [table for sheets in books for table in sheets]
    reasons = {table: why for table in everything if (why := _why_no_records(table, everything))}
    if len(reasons) == len(everything):
        reasons = {}
    tables = [
        table
        for sheets in books
        for table in _join_sheets([sheet for sheet in sheets if sheet not in reasons], len(sheets))
    ]
    return tables, [
        f"Left out {f'the sheet {table.sheet!r} of ' if table.sheet else ''}{table.path.name}: {why}."
        for table, why in reasons.items()
    ]


def is_triangle(table: TableProfile) -> bool:
    try:
        return len(find_chart(table.grid, SourceConfig(kind="warranty", layout="triangle")).returns) > 1
    except InputError:
        return False


def planned_work(table: TableProfile) -> bool:
    """Whether the name of a file or sheet says that it holds only planned work."""
    return table.is_titled(rf"{vocabulary.PLANNED_WORK}|overhaul") and not table.is_titled(
        vocabulary.FAILURES
    )


def _read_file(path: Path, encoding: str | None) -> list[TableProfile]:
    try:
        tables = [_read_table(path, None, encoding)]
    except SheetChoiceError as choice:
        tables = [_read_table(path, sheet, encoding) for sheet in choice.sheets]
    if all(table.grid.cells.is_empty() for table in tables):
        raise InputError(f"{path.name} is empty: it has a header but no rows to guess from.")
    return tables


def _read_table(path: Path, sheet: str | None, encoding: str | None) -> TableProfile:
    hints = Hints(encoding=encoding, sheet=sheet)
    table = TableProfile(path, sheet, read_grid(path, hints))
    if _header_is_a_record(table):
        return TableProfile(path, sheet, read_grid(path, replace(hints, header_row=0)), has_header=False)
    return table


def _header_is_a_record(table: TableProfile) -> bool:
    """Whether each column of dates or numbers is headed by one more of its kind."""
    alike = []
    for column in table.columns:
        top = ColumnProfile("", pl.Series([re.sub(r" \(\d+\)$", "", column.header)]))
        if column.header.startswith("column "):  # The reader's name for a blank.
            continue
        if column.is_date:
            alike.append(top.is_date)
        elif column.is_number:
            alike.append(top.is_number)
    return bool(alike) and all(alike) and not is_triangle(table)


def _why_no_records(table: TableProfile, everything: list[TableProfile]) -> str | None:
    others = [other for other in everything if other is not table]
    if table.grid.cells.is_empty():
        return "it has no rows"
    headers = {header_key(header) for other in others for header in other.grid.header}
    names_columns = any(
        1 < len(column.distinct) <= 2000
        and sum(header_key(value) in headers for value in column.distinct) > max(1, len(column.distinct) / 2)
        for column in table.columns[:3]
    )
    if names_columns or (table.mentions(vocabulary.DICTIONARY) and table.mentions(vocabulary.DEFINITION)):
        return "it is a data dictionary, which describes columns"
    is_dated = any(column.is_date for column in table.columns)
    has_age = any(vocabulary.meter_of(column.words) and column.is_number for column in table.columns)
    if table.sheet and not (is_dated or has_age or table.named("unit_id") or is_triangle(table)):
        return "it has no dates, ages or unit ids"
    return None


def _layout(table: TableProfile) -> tuple[Any, ...]:
    return (planned_work(table), *map(header_key, table.grid.header))


def _stacked(group: list[TableProfile], sheet: str | list[str] | None) -> TableProfile:
    cells = pl.concat(table.grid.cells for table in group)
    grid = replace(group[0].grid, cells=cells)
    if group[0].sheet != sheet and not all(_is_period(table.title_words) for table in group):
        # The sheets may be of units or of sites.
        names = pl.concat(pl.repeat(table.title, table.grid.cells.height, eager=True) for table in group)
        grid = grid.with_column(SHEET, names, typed=False)
    return TableProfile(group[0].path, sheet, grid, group[0].has_header)


def _is_period(words: str) -> bool:
    """Or a sheet that was never named, as when a long export runs on over several."""
    numbered = r"(19|20)\d\d|^(q|h|fy|w|wk|cw|week|month|sheet|page|part|tabelle|feuil) ?\d|^\d\d?( \d\d)?$"
    return bool(re.search(numbered, words)) or any(word in MONTHS for word in re.findall(r"[^\W\d]+", words))


def _join_sheets(sheets: list[TableProfile], in_book: int) -> list[TableProfile]:
    """Sheets with the same columns, such as one for each month, are one table."""
    alike: dict[Any, list[TableProfile]] = {}
    for sheet in sheets:
        alike.setdefault(sheet if is_triangle(sheet) else _layout(sheet), []).append(sheet)
    return [
        group[0]
        if len(group) == 1
        else _stacked(group, "*" if len(group) == in_book else [str(sheet.sheet) for sheet in group])
        for group in alike.values()
    ]


def paths_of(tables: list[TableProfile], folder: Path, inboxes: Sequence[Path]) -> dict[TableProfile, str]:
    """Each source's path. Exports with the same columns become one source, if one pattern finds just them."""
    alike: dict[Any, list[TableProfile]] = {}
    for table in tables:
        alike.setdefault((table.path.parent, str(table.sheet), *_layout(table)), []).append(table)
    patterns = {}
    for group in alike.values():
        parent, names = group[0].path.parent, [table.path.name for table in group]
        prefix = re.sub(r"[\d_\-. ]+$", "", os.path.commonprefix(names))  # noqa: RUF071
        takes_ours = parent.absolute() == folder and UNITS_PREFIX.startswith(prefix)
        is_inbox = (
            parent in inboxes
            and Path(os.path.abspath(parent)) != folder
            and {path.name for path in parent.iterdir() if is_data(path)} == set(names)
        )
        if is_inbox or (
            len(group) > 1
            and not takes_ours
            and {path.name for path in parent.glob(f"{glob.escape(prefix)}*")} == set(names)
        ):
            patterns[_stacked(group, group[0].sheet)] = (
                glob.escape(_relative(parent / f"{'' if is_inbox else prefix}_", folder)[:-1]) + "*"
            )
        else:
            patterns |= {table: _relative(table.path, folder) for table in group}
    return patterns


def _relative(path: Path, folder: Path) -> str:
    path = Path(os.path.abspath(path))
    return Path(os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else path).as_posix()
