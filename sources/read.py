"""The way in for files and frames."""

import lzma
import re
import zipfile
import zlib
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.expressions import parse_expression
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import RAW_SEPARATOR, Delivery, header_key
from prefect_reliability.sources import archives, decode, limits, xls, xlsx
from prefect_reliability.sources.canonical import to_delivery
from prefect_reliability.sources.delimited import read_delimited
from prefect_reliability.sources.grid import Grid, Hints
from prefect_reliability.sources.triangle import expand_triangle
from prefect_reliability.sources.typed import frame_grid, read_json_lines, read_parquet
from prefect_reliability.sources.workbook import read_workbook

_JSON = re.compile(rb'(?:(?:#|//|```)[^\n]*\n)*\s*\[?\s*\{\s*"')
_DAMAGE = (
    EOFError,
    NotImplementedError,
    UnicodeError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


def read_file(path: str | Path, source: SourceConfig) -> Delivery:
    """Every row of a file, parsed. A row that cannot be parsed has a `problem`.

    Raises `InputError` where the file cannot be read, lacks a column, or could be read in two ways.
    """
    grid = read_grid(Path(path), hints_of(source))
    if grid.cells.is_empty() and source.kind == "units":
        raise InputError(f"{grid.name} is empty: it has a header but no units. Export it again.")
    return parse_grid(grid, source)


def hints_of(source: SourceConfig) -> Hints:
    def keys(*fields: str) -> frozenset[str]:
        """The columns that these fields are read from."""
        found = [header for name in fields for header in source.headers(name)]
        found += [name for name in source.fields_by_name() if name in fields]
        for name in set(fields) & set(source.derive):
            found += [cell.header for cell in parse_expression(source.derive[name]).cells]
        return frozenset(map(header_key, found))

    meters = source.meter_headers()
    when = keys("date", "in_service_date") or frozenset(map(header_key, meters))
    return Hints(
        keys(*source.field_names(), *source.derive) | frozenset(map(header_key, meters)),
        source.encoding,
        source.separator,
        source.header_row,
        source.sheet,
        needed=keys("unit_id") | when,
        costs=keys("cost"),
        counts=keys("quantity") | {header_key(source.meters[meter]) for meter in source.gaps},
    )


def read_frame(frame: Any, source: SourceConfig, *, name: str = "frame") -> Delivery:
    """As `read_file`, for a polars or pandas frame. Rows count from 1."""
    return parse_grid(frame_grid(name, frame), source)


def read_kept_text(kept: pl.DataFrame, header: list[str], source: SourceConfig, *, name: str) -> Delivery:
    """A delivery from the `row`, `raw` and `problem` of its rows. One that had too many or too few cells stays faulty."""
    cells = pl.col("raw").str.split(RAW_SEPARATOR)
    names = [
        title if header.index(title) == at and title else f"{title} {at + 1}"
        for at, title in enumerate(header)
    ]
    text = kept.select(cells.list.get(at, null_on_oob=True).alias(title) for at, title in enumerate(names))
    delivery = read_frame(text, source, name=name)
    original = kept[delivery.rows["row"] - 1]
    ragged = original.select(cells.list.len() != len(names)).to_series()
    rows = delivery.rows.with_columns(
        original["row"],
        original["raw"],
        problem=pl.when(ragged).then(pl.coalesce(original["problem"], "problem")).otherwise("problem"),
    )
    return replace(delivery, rows=rows, header=tuple(header))


def parse_grid(grid: Grid, source: SourceConfig) -> Delivery:
    if grid.cells.is_empty():
        if source.snapshot:
            raise InputError(
                f"{grid.name} is empty, and as a snapshot it would withdraw every row. Export it again."
            )
        grid.notes.append("It is empty: there is a header but no rows.")
    return expand_triangle(grid, source) if source.layout == "triangle" else to_delivery(grid, source)


def read_grid(path: Path, hints: Hints, *, unpacked: bool = False) -> Grid:
    """A file's cells as text. Its content says what format it is, whatever its name."""

    def inner(file: Path, with_sheet: bool) -> Grid:
        return read_grid(file, hints if with_sheet else replace(hints, sheet=None), unpacked=True)

    try:
        limits.check_size(path.name, path.stat().st_size)
        with path.open("rb") as file:
            head = file.read(10)
        magic, packing = head[:4], archives.compression(head)
        if magic in (b"PK\x03\x04", b"PK\x05\x06") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                packing = None if xlsx.is_workbook(archive) else "zip"
                if packing and not unpacked:
                    return archives.read_zip(path, archive, hints, inner)
        # The limit on size could not hold for archives that multiply one another.
        if unpacked and (packing or head.startswith(decode.GZIP)):
            raise InputError(f"{path.name} holds another archive. Unpack the outer one.")
        if packing:
            return archives.read_compressed(path, packing, inner)
        if magic in (b"PK\x03\x04", xls.MAGIC):
            return read_workbook(path, hints)
        if magic == b"PAR1":
            return read_parquet(path)
        encoding = decode.find_encoding(path, hints.encoding)
        blocks = decode.blocks(path, encoding)
        first = next(blocks, b"")
        if _JSON.match(first):
            return read_json_lines(path.name, chain([first], blocks), encoding)
        return read_delimited(path.name, chain([first], blocks), hints, encoding)
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
            ) from error
        raise InputError(
            f"{path.name} is damaged or cut short ({str(error).partition(chr(10))[0][:120]}). Export or copy it again."
        ) from error
