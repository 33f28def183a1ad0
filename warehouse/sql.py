"""What the warehouse's queries share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import duckdb
import polars as pl

from prefect_reliability.schemas.doubts import ROW_BITS

Connection = duckdb.DuckDBPyConnection

FAULT = "coalesce(problem, unit_fault)"
CURRENT = "NOT withdrawn AND NOT replaced"
SOUND = "problem IS NULL AND unit_fault IS NULL"
QUARANTINED = f"{CURRENT} AND {FAULT} IS NOT NULL"
RECORD = f"(CAST(last_load AS BIGINT) << {ROW_BITS}) + last_row"
"""A row's place in the latest delivery that held it."""


def scalar(db: Connection, query: str, parameters: Any = None) -> Any:
    """The first value of a query's first row, or None where it has no row."""
    rows = db.execute(query, parameters).fetchall()
    return rows[0][0] if rows else None


def fetch(db: Connection, query: str, parameters: Any = None) -> pl.DataFrame:
    return pl.DataFrame(db.sql(query, params=parameters).to_arrow_table())


def among(names: Iterable[str], column: str = "source") -> str:
    """A test that `column` is one of `names`, as constants, which let DuckDB skip whole blocks of rows."""
    constants = ", ".join(str(duckdb.ConstantExpression(name)) for name in names)
    return f"{column} IN ({constants})" if constants else "false"


@contextmanager
def visible(db: Connection, name: str, frame: pl.DataFrame) -> Iterator[None]:
    """Let queries read `frame` as the table `name`."""
    db.register(name, frame.to_arrow(compat_level=pl.CompatLevel.newest()))
    yield
    db.unregister(name)
