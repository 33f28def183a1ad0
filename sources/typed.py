"""Formats that have types of their own: frames, Parquet and JSON Lines.

Their values are written out as text, exactly, so that one set of parsers and checks serves every format.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import Grid, header_names, positions, trimmed
from prefect_reliability.spill import batches, in_batches, stacked


def number_text(values: pl.Expr) -> pl.Expr:
    """Floats as text. Whole ones lose the `.0`, so that an id stored as a number still joins."""
    return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")


def frame_grid(name: str, frame: Any) -> Grid:
    """The grid of a polars or pandas frame. Rows count from 1."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return columns_grid(name, frame.columns, frame.get_columns())
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise InputError(f"{name} is a {type(frame).__name__}. Give a polars or pandas DataFrame.")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_from_pandas(frame.iloc[:, position]) for position in range(frame.shape[1])]
    return columns_grid(name, [str(label) for label in frame.columns], columns)


def columns_grid(name: str, header: Sequence[str], columns: Sequence[pl.Series]) -> Grid:
    if not columns:
        raise InputError(f"{name} is empty: it has no columns.")
    limits.check_shape(name, len(columns[0]), len(columns))
    frame = pl.DataFrame([column.alias(str(position)) for position, column in enumerate(columns)])
    return _batched_grid(name, header, frame)


def _batched_grid(name: str, header: Sequence[str], rows: pl.DataFrame | pl.LazyFrame) -> Grid:
    def cells() -> Iterator[pl.DataFrame]:
        row, size = 1, 0
        for columns in batches(rows):
            text = pl.DataFrame(
                [as_text(one.alias("value")).alias(str(at)) for at, one in enumerate(columns)]
            )
            size += sum(int(column.str.len_bytes().cast(pl.Int64).sum()) for column in text)
            limits.check_size(name, size)
            yield trimmed(name, header, text.with_row_index("row", offset=row))
            row += text.height

    types = rows.collect_schema().dtypes()
    typed = frozenset(position for position, kind in enumerate(types) if kind.is_numeric())
    return Grid(name, header_names(header), stacked(cells()), typed=typed)


def objects_series(values: Iterable[Any]) -> pl.Series:
    """Python values of any mix of types, as text."""
    return pl.Series([None if value is None else _object_text(value) for value in values], dtype=pl.String)


def read_parquet(path: Path) -> Grid:
    import pyarrow.parquet

    try:
        metadata = pyarrow.parquet.read_metadata(path)
    except pyarrow.ArrowException as error:
        raise OSError(str(error)) from error
    limits.check_shape(path.name, metadata.num_rows, metadata.num_columns)
    limits.check_size(
        path.name, sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
    )
    rows = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    header = rows.collect_schema().names()
    grid = _batched_grid(path.name, header, rows) if header else frame_grid(path.name, rows)
    grid.notes.append("Parquet. Rows count from 1.")
    return grid


class _Number(str):
    """A JSON number with every digit as written."""


def read_json_lines(name: str, blocks: Iterable[bytes], encoding: str) -> Grid:
    """One object a line. A line that is anything else is quarantined alone."""
    decode = json.JSONDecoder(parse_float=_Number, parse_int=_Number, parse_constant=lambda _: None).decode
    keys: dict[str, int] = {}
    worded: set[str] = set()
    broken: list[tuple[int, str]] = []

    def parts() -> Iterator[pl.DataFrame]:
        row = 0
        for block in blocks:
            records, rows = [], []
            for line in block.decode().split("\n")[:-1]:
                row += 1
                try:
                    record = decode(line)
                except (ValueError, RecursionError):
                    record = None
                if isinstance(record, dict):
                    records.append(record)
                    rows.append(row)
                elif line.strip():
                    broken.append((row, line))
            for record in records:
                if not keys.keys() >= record.keys():
                    keys.update(
                        {
                            key: at
                            for at, key in enumerate([*keys, *(key for key in record if key not in keys)])
                        }
                    )
                    limits.check_shape(name, row, len(keys))
            limits.check_shape(name, row, len(keys))
            part = {"row": pl.Series(rows, dtype=pl.Int64)}
            for key, position in keys.items():
                values = [record.get(key) for record in records]
                worded.update([key] if str in set(map(type, values)) else [])
                part[str(position)] = objects_series(values)
            yield pl.DataFrame(part)

    read = stacked(parts(), "diagonal")
    if not keys or broken[:1] == [(1, "[")]:
        raise InputError(f"{name} is not JSON Lines. Write one object a line, with no list around them.")
    header = [_object_text(key) for key in keys]
    cells = in_batches(read.select("row", *positions(len(keys))), lambda rows: trimmed(name, header, rows))
    if broken:
        reason = pl.lit("The line is not one JSON object. Correct its quotes and braces.")
        odd = pl.DataFrame(broken, schema={"row": pl.Int64, "raw": pl.String}, orient="row").with_columns(
            problem=reason
        )
        cells = pl.concat([cells, odd], how="diagonal").sort("row")
    typed = frozenset(position for key, position in keys.items() if key not in worded)
    return Grid(name, header_names(header), cells, [f"JSON Lines in {encoding}."], typed=typed)


def _from_pandas(column: Any) -> pl.Series:
    if column.dtype.kind in "biufM" or str(column.dtype) in ("str", "string"):
        return pl.Series(column.rename("value").reset_index(drop=True))
    return objects_series(column.astype(object).where(column.notna(), None))


def as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        return column.to_frame().select(number_text(pl.col("value"))).to_series()
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return objects_series(column.to_list())
    if column.dtype == pl.Datetime:
        return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f")
    return column.cast(pl.String)


def _object_text(value: Any) -> str:
    if isinstance(value, bytes | bytearray | memoryview):
        try:
            return bytes(value).decode()
        except UnicodeDecodeError:
            return bytes(value).hex()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    text = (
        json.dumps(value, default=str, ensure_ascii=False, skipkeys=True)
        if isinstance(value, dict | list)
        else str(value)
    )
    return text if text.isascii() else text.encode(errors="replace").decode()
