"""Runs a source's query. Its rows are fetched in batches and put on disk, so that the database is soon let go."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import Delivery, Tally
from prefect_reliability.sources import limits
from prefect_reliability.sources.query import cursors
from prefect_reliability.sources.query.session import Session
from prefect_reliability.sources.query.urls import DatabaseUrl
from prefect_reliability.sources.query.values import normalised
from prefect_reliability.sources.read import parse_grid
from prefect_reliability.sources.typed import columns_grid, objects_series

BATCH_ROWS = 50_000
_BATCH_CELLS = 1_000_000
_FAILED = "the query failed ({}). Check `query` and `cursor`."


class QueryResult:
    """The rows of one read, as text, in files that last as long as the block that made them."""

    def __init__(self, name: str, source: SourceConfig, header: list[str], folder: Path) -> None:
        self.name, self.source, self.header = name, source, header
        self.checksums = pl.Series("checksum", dtype=pl.Int64)
        """One for each row, which changes with any of its cells."""
        self.cursor: str | None = None
        """Where the next read should start."""
        self.cursor_position: int | None = None
        self.behind: Tally | None = None
        """The rows that this read left out, if they were counted."""
        self._folder = folder
        self._batches: list[tuple[Path, int]] = []
        self._worded: set[int] = set()

    def __len__(self) -> int:
        return len(self.checksums)

    def add(self, columns: Sequence[Sequence[Any]], checksums: Sequence[int] | None, zone: str) -> None:
        cells = pl.DataFrame({str(at): objects_series(values) for at, values in enumerate(columns)})
        cells = normalised(cells, self.header, self.source, zone)
        self._worded |= {at for at, values in enumerate(columns) if str in set(map(type, values))}
        self.checksums.append(
            cells.hash_rows().reinterpret(signed=True)
            if checksums is None
            else pl.Series(checksums, dtype=pl.Int64)
        )
        path = self._folder / f"{len(self._batches)}.arrow"
        cells.write_ipc(path, compression="lz4")
        self._batches.append((path, cells.height))

    def deliveries(
        self, most_rows: int | None = None, *, latest_versions: bool = False
    ) -> Iterator[tuple[Delivery, pl.Series, bool]]:
        """The rows parsed, about `most_rows` at a time: each part with its checksums, and whether it is the last.

        With `latest_versions`, a row is left out where another has its `event_id` and a higher cursor.
        """
        if not len(self) and self.source.kind == "units":
            raise InputError(f"{self.name} is empty: the query gave no units. Check it, and the table.")
        step = max(1, most_rows // self._batches[0][1]) if most_rows and self._batches else None
        step, done = step or len(self._batches) or 1, 0
        for first in range(0, len(self._batches) or 1, step):
            batches = self._batches[first : first + step]
            rows = sum(height for _, height in batches)
            limits.check_shape(self.name, rows, len(self.header))
            delivery = self._parsed([path for path, _ in batches], done, latest_versions)
            yield delivery, self.checksums.slice(done, rows), done + rows == len(self)
            done += rows

    def _parsed(self, paths: list[Path], before: int, latest_versions: bool) -> Delivery:
        empty = pl.DataFrame(schema={str(at): pl.String for at in range(len(self.header))})
        cells = pl.concat([empty, *(pl.read_ipc(path.read_bytes()) for path in paths)])
        grid = columns_grid(self.name, self.header, cells.get_columns())
        grid.typed = frozenset(range(len(self.header))) - self._worded
        grid.notes.append("A query. Rows count from 1" + f", after its first {before:,}" * bool(before) + ".")
        delivery = parse_grid(grid, self.source)
        rows = delivery.rows
        if not latest_versions or self.cursor_position is None or self.source.lines or "event_id" not in rows:
            return delivery
        cursor = cells.to_series(self.cursor_position).gather(rows["row"] - 1)
        numbers = cursor.cast(pl.Float64, strict=False)
        versions = rows.select("event_id", cursor=numbers if numbers.count() == cursor.count() else cursor)
        older = pl.col("event_id").is_not_null() & (
            pl.col("cursor") < pl.col("cursor").max().over("event_id")
        )
        return replace(delivery, rows=rows.filter(~versions.select(older.fill_null(False)).to_series()))


@contextmanager
def read_query(
    url: DatabaseUrl, source: SourceConfig, zone: str, after: str | None = None
) -> Iterator[QueryResult]:
    """The rows of the source's `query`, read in a transaction that is rolled back. Instants become times in `zone`.

    `after` is the `cursor` of the last result. Rows at that very value are read again, since more may have come with
    the same one, and so are those within `lookback` of it.
    """
    with tempfile.TemporaryDirectory(prefix="reliability-query-") as folder:
        with Session(url, source.timeout_seconds, _FAILED) as session:
            result = _fetch(session, url.name, source, zone, after, Path(folder))
        yield result


def _fetch(
    session: Session, name: str, source: SourceConfig, zone: str, after: str | None, folder: Path
) -> QueryResult:
    from prefect_reliability.sources.query.statements import Statements

    last = cursors.from_text(after) if after else None
    start = cursors.stepped_back(name, last, source.lookback_span) if after else None
    query = session.ask(lambda connection: Statements(connection, name, source))
    behind = session.ask(lambda _: query.behind(start)) if after and source.verify else None
    clock = session.ask(lambda _: query.clock()) if source.cursor else None
    rows = session.ask(lambda _: query.rows(start))
    header = session.ask(lambda _: list(rows.keys()))[: -1 if query.checksums else None]
    limits.check_shape(name, 0, len(header))
    result, size = (
        QueryResult(name, source, header, folder),
        min(BATCH_ROWS, _BATCH_CELLS // (len(header) or 1)),
    )
    while batch := session.ask(lambda _: rows.fetchmany(size)):
        columns = list(zip(*batch, strict=True))
        result.add(columns[: len(header)], columns[-1] if query.checksums else None, zone)
        if clock and query.cursor_position is not None:
            last = cursors.highest(name, [last, *columns[query.cursor_position]], clock)
    if last is not None:
        result.cursor = cursors.as_text(name, last)
        cursors.stepped_back(
            name, last, source.lookback_span
        )  # A mistake in it is told now, not a night later.
    result.behind, result.cursor_position = behind, query.cursor_position
    return result


class Glance(NamedTuple):
    """A few figures that change when a query's rows do, and how long the database took over them."""

    figures: tuple[Any, ...]
    seconds: float

    def matches(self, rows: int, cursor: str | None) -> bool:
        """Whether the query still has so many rows, and this highest cursor."""
        count, highest, *_ = *self.figures, None
        return (count, highest) == (rows, cursors.from_text(cursor) if cursor else None)


def glance(url: DatabaseUrl, source: SourceConfig) -> Glance:
    """Look at a source's query without fetching its rows."""
    from prefect_reliability.sources.query.statements import Statements

    with Session(url, source.timeout_seconds, _FAILED) as session:
        query = session.ask(lambda connection: Statements(connection, url.name, source))
        began = time.perf_counter()
        return Glance(session.ask(lambda _: query.glance()), time.perf_counter() - began)
