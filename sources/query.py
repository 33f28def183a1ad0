"""Rows from a SQL query, through SQLAlchemy. The database's URL never appears in a message or a traceback."""

import os
import re
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from urllib.parse import quote, quote_plus

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.rows import Delivery, header_key
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.read import deliver
from prefect_reliability.sources.typed import columns_grid, objects_series

BATCH_ROWS = 50_000
_CURSOR_TYPES: dict[str, Any] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "int": int,
    "float": float,
    "Decimal": Decimal,
    "str": str,
    "bytes": bytes.fromhex,
}


class DatabaseUnavailableError(InputError):
    """The database could not be reached. Worth trying again."""


def read_query(
    source: SourceConfig, *, name: str = "query", url: Any = None, after: str | None = None
) -> Delivery:
    """The rows of the source's `query`, in a transaction that is rolled back.

    `url` is a SQLAlchemy URL or engine, and defaults to the variable that `url_env` names. `after` is the `cursor`
    of the last delivery. Rows at that very value are read again, since more may have come with the same one.
    """
    import sqlalchemy

    if source.query is None:
        raise ConfigError(f"{name}: the source has no `query`.")
    url = url or os.environ.get(source.url_env or "")
    if not url:
        where = (
            f"Set the environment variable {source.url_env}"
            if source.url_env
            else "Set `url_env` or `url_block`"
        )
        raise InputError(f"{name}: there is no database URL. {where}.")
    engine = url if isinstance(url, sqlalchemy.Engine) else _engine(name, url)
    connected = False
    try:
        with engine.connect() as connection:
            connected = True
            grid, cursor = _fetch(name, connection, source, after)
    except InputError:
        raise
    except Exception as error:  # Drivers raise what they like, and may quote the URL in it.
        detail = _without_secrets(str(getattr(error, "orig", None) or error), engine.url)
        lost = not connected or getattr(error, "connection_invalidated", False) or "locked" in detail
        failure = (
            DatabaseUnavailableError(
                f"{name}: cannot reach the database ({detail}). Check that it is up, and the URL."
            )
            if lost
            else InputError(f"{name}: the query failed ({detail}). Check `query` and `cursor`.")
        )
    else:
        return replace(deliver(grid, source), cursor=cursor)
    finally:
        if engine is not url:
            engine.dispose()
    raise failure  # Outside the handler, so that the driver's own error is not attached.


def _engine(name: str, url: Any) -> Any:
    import sqlalchemy

    try:
        return sqlalchemy.create_engine(url, hide_parameters=True)
    except ImportError as error:
        remedy = f"its driver is not installed. Install the package that provides {error.name!r}."
    except Exception:
        remedy = "SQLAlchemy cannot use it. Write it like postgresql://user:password@host/database."
    raise InputError(f"{name}: the database URL is set, but {remedy}")


def _fetch(name: str, connection: Any, source: SourceConfig, after: str | None) -> tuple[Grid, str | None]:
    import sqlalchemy as sa

    # A colon in the user's SQL is theirs, never a parameter.
    written = (source.query or "").strip().rstrip(";").replace(":", r"\:")
    statement: Any = sa.text(written)
    if source.cursor and after is not None:
        kind, _, value = after.partition(":")
        inner = sa.text(f"{written}\n").columns().subquery("delivery")
        with connection.execute(sa.select(sa.text("*")).select_from(inner).where(sa.false())) as probe:
            names = list(probe.keys())
        column: Any = sa.column(names[_cursor_position(name, names, source.cursor)])
        newer = sa.or_(column >= _CURSOR_TYPES[kind](value), column.is_(None))
        statement = sa.select(sa.text("*")).select_from(inner).where(newer)
    result = connection.execution_options(stream_results=True).execute(statement)
    header = list(result.keys())
    position = _cursor_position(name, header, source.cursor) if source.cursor else None
    parts: list[list[pl.Series]] = [[pl.Series(dtype=pl.String)] for _ in header]
    worded, highest, rows = set(), [], 0
    for batch in result.partitions(BATCH_ROWS):
        rows += len(batch)
        limits.check_shape(name, rows, len(header))
        for at, values in enumerate(zip(*batch, strict=True)):
            parts[at].append(objects_series(values))
            worded.update([at] if str in set(map(type, values)) else [])
            if at == position and (known := [value for value in values if value is not None]):
                highest.append(max(known))
    grid = columns_grid(name, header, [pl.concat(part) for part in parts])
    grid.typed = frozenset(range(len(header))) - worded
    grid.notes.append("A query. Rows count from 1.")
    return grid, _saved(name, max(highest)) if highest else after


def _cursor_position(name: str, header: list[str], cursor: str) -> int:
    keys = [header_key(column) for column in header]
    if header_key(cursor) not in keys:
        raise InputError(
            f"{name}: the query gives no column {cursor!r}. Set `cursor` to one of {', '.join(header)}."
        )
    return keys.index(header_key(cursor))


def _saved(name: str, value: Any) -> str:
    kind = type(value).__name__
    sortable = not (isinstance(value, str) and re.match(r"\d\d?[-/. ]", value))
    if kind not in _CURSOR_TYPES or not sortable:
        raise InputError(
            f"{name}: {value!r} cannot serve as a cursor. Set `cursor` to a timestamp or a number that only grows."
        )
    return f"{kind}:{value.hex() if isinstance(value, bytes) else value}"


def _without_secrets(message: str, url: Any) -> str:
    given = [
        url.password,
        url.username,
        *(value for values in url.normalized_query.values() for value in values),
    ]
    given += [part.partition("=")[2].strip("{}") for value in given if value for part in value.split(";")]
    forms = {
        form for secret in given if secret for form in (secret, quote(secret, safe=""), quote_plus(secret))
    }
    for secret in sorted(forms, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message.strip().partition("\n")[0][:300]
