"""The published tables: their columns, in order, and their types."""

from collections.abc import Iterable

import polars as pl

from prefect_reliability.schemas.tables import (
    common,
    decisions,
    forecasts,
    intake,
    kpis,
    renewal,
    repairable,
    time_scale,
)

TABLES: dict[str, common.Columns] = {
    name: columns
    for module in (common, repairable, renewal, time_scale, decisions, forecasts, kpis, intake)
    for name, columns in module.TABLES.items()
}


def conform(table: str, frame: pl.DataFrame) -> pl.DataFrame:
    """Give `frame` the table's columns and types. Absent columns are null, and so is NaN."""
    columns = TABLES[table]
    if unknown := [name for name in frame.columns if name not in columns]:
        raise ValueError(f"The table {table!r} has no column {', '.join(unknown)}.")
    if frame.is_empty():
        return pl.DataFrame(schema=columns)
    typed = frame.with_columns(
        (pl.col(name) if name in frame.columns else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in columns.items()
    )
    typed = typed.select(list(columns))
    return typed.with_columns(
        one.fill_nan(None) for one in typed.select(pl.col(pl.Float64)) if one.is_nan().any()
    )


def stack(table: str, frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """One published table from its pieces; empty, with its columns, where there are none."""
    return pl.concat([pl.DataFrame(schema=TABLES[table]), *(conform(table, frame) for frame in frames)])
