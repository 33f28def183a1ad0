"""Keeps the warehouse equal to a SQL source's table.

A run reads the rows from the cursor on, and has the database sum up the rest. Where that sum is not what the warehouse
expects, a row was deleted or committed late, and the run reconciles: it reads every row, and withdraws those that are
gone. It also does so the first time, after any change of database or settings, and every `reconcile_days`.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, date, datetime
from functools import partial
from typing import Protocol, cast

import polars as pl

from prefect_reliability.pipeline.arrivals import content_key, mapping_key
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import Delivery, Tally, header_key, id_field
from prefect_reliability.sources.query.read import QueryResult, read_query
from prefect_reliability.sources.query.urls import DatabaseError, DatabaseUrl
from prefect_reliability.sources.query.values import normalised_raw
from prefect_reliability.warehouse import Warehouse, ledger, queries, records
from prefect_reliability.warehouse.ledger import Load
from prefect_reliability.warehouse.sql import Connection
from prefect_reliability.wording import counted

PART_ROWS = 1_000_000
"""The most rows that are parsed, gated and merged at once."""
_FEW_ROWS = 20
_ARCHIVED_WARNING = "Most of its earlier rows are no longer in the query's result"

StoreDelivery = Callable[[Connection, Config, Load, Delivery, pl.DataFrame], records.Stored]


class Loader(Protocol):
    def __call__(self, load: Load, read: Callable[[], Delivery], *, store: StoreDelivery) -> bool:
        """Gate a delivery and `store` it in one transaction. False if it is refused."""


class QuerySync:
    """One run's reading of one SQL source."""

    def __init__(self, config: Config, warehouse: Warehouse, url: DatabaseUrl, load: Loader) -> None:
        self.config, self.warehouse, self.url, self._load = config, warehouse, url, load
        self.name, self.source = url.name, config.sources[url.name]
        self.notices: list[str] = []
        self.changed = False
        source, self._mapping = self.source, mapping_key(config, self.name)
        asked = (
            url.identity,
            source.query,
            source.cursor,
            self._mapping,
            source.snapshot,
            source.keep_deleted,
        )
        self._query_digest = hashlib.sha256(repr(asked).encode()).hexdigest()
        self._now = datetime.now(UTC).replace(tzinfo=None)
        self._ahead: pl.Series | None = None
        with warehouse.connect() as db:
            self._bookmark = queries.read_bookmark(db, self.name)
            loaded = [load for load in ledger.read_loads(db, [self.name]) if load.status == "loaded"]
        # A frame that came since has withdrawn a snapshot's rows.
        overtaken = source.snapshot and bool(loaded) and loaded[-1].origin != "query"
        self._has_loaded = bool(loaded)
        self._known = self._bookmark.query == self._query_digest and not overtaken

    def run(self) -> bool:
        """Whether all was accepted. Raises `InputError` where the rows cannot be read."""
        last = self._bookmark.read_whole_at
        due = last is None or (self._now - last).total_seconds() >= self.source.reconcile_days * 86_400
        accepted = self._read_new() if self._known and self._bookmark.cursor and not due else None
        return self._read_whole() if accepted is None else accepted

    def _read_new(self) -> bool | None:
        """None where the rows from the cursor on are not the whole story."""
        try:
            with read_query(self.url, self.source, self.config.zone, self._bookmark.cursor) as result:
                with self.warehouse.connect() as db:
                    changed = queries.count_unknown(db, self.name, result.checksums)
                if len(result) > PART_ROWS:
                    return None
                delivery = next(result.deliveries())[0] if changed else None
        except DatabaseError:
            raise
        except InputError:
            # A few rows may not show their order of day and month, and the cursor's column may have a new type.
            return None
        seen = self._seen(delivery, result.checksums)
        with self.warehouse.connect() as db:
            expected = queries.tally(db, self.name, but=seen)
        if result.behind and not result.behind.agrees(expected):
            self._ahead = result.checksums
            return None
        if delivery is None:
            return True
        if self._repeats_look_alike(delivery):
            return None

        def store(
            db: Connection, config: Config, load: Load, delivery: Delivery, expectations: pl.DataFrame
        ) -> records.Stored:
            queries.forget_rows(db, self.name, seen)
            queries.remember_rows(db, self.name, seen)
            queries.write_bookmark(db, self.name, replace(self._bookmark, cursor=result.cursor or ""))
            return records.store(db, config, load, delivery, expectations)

        return self._deliver(delivery, store)

    def _read_whole(self) -> bool:
        with read_query(self.url, self.source, self.config.zone) as result:
            done = replace(
                self._bookmark, query=self._query_digest, cursor=result.cursor or "", read_whole_at=self._now
            )
            with self.warehouse.connect() as db:
                if self._known and queries.tally(db, self.name) == Tally.of(result.checksums):
                    queries.write_bookmark(db, self.name, done)
                    return True
                late = self._count_late(db, result)
                whole = _Reconciliation(db, self.config, self.name, len(result), done)
            for delivery, checksums, last in result.deliveries(
                PART_ROWS if self._divisible(result) else None,
                # Read night by night, a table that keeps each version of a row has had the later replace the earlier.
                latest_versions=self._has_loaded,
            ):
                if not self._deliver(delivery, partial(whole.store, self._seen(delivery, checksums), last)):
                    return False
        if late:
            self.notices.append(
                f"{self.name}: {counted(late, 'row')} had arrived or changed behind the cursor, so every row was read "
                "again. If that is common, set a longer `lookback`, or choose another `cursor`."
            )
        self.notices += whole.notices
        return True

    def _deliver(self, delivery: Delivery, store: StoreDelivery) -> bool:
        self.changed = True
        entry = Load(
            source=self.name,
            origin="query",
            file=self.name,
            sha256=content_key(delivery),
            mapping=self._mapping,
        )
        return self._load(entry, lambda: delivery, store=store)

    def _seen(self, delivery: Delivery | None, checksums: pl.Series) -> pl.DataFrame:
        """Each row's `checksum`, and its `id` if it has one."""
        ids = pl.repeat(None, len(checksums), dtype=pl.String, eager=True)
        if delivery and (key := id_field(self.source.kind)) in delivery.rows.columns:
            ids = ids.scatter(delivery.rows["row"] - 1, delivery.rows[key])
        return pl.DataFrame({"id": ids, "checksum": checksums})

    def _divisible(self, result: QueryResult) -> bool:
        """Whether a row means the same in any part. Equal events with no id are told apart only within a delivery."""
        source = self.source
        has_id = source.headers("event_id") or "eventid" in map(header_key, [*result.header, *source.derive])
        spans_rows = source.kind == "units" or source.snapshot or source.gaps or source.lines
        return bool(has_id or source.kind == "readings") and not spans_rows

    def _repeats_look_alike(self, delivery: Delivery) -> bool:
        """With no id, and the cursor cut down to a date, a new event may look just like one that is held."""
        others = {header_key(name.removeprefix("attr:")) for name in delivery.rows.columns if "attr:" in name}
        unnamed = "event_id" in delivery.rows.columns and delivery.rows["event_id"].has_nulls()
        return unnamed and header_key(self.source.cursor or "") not in others

    def _count_late(self, db: Connection, result: QueryResult) -> int:
        if self._ahead is None:
            return 0
        return queries.count_unknown(
            db, self.name, result.checksums.filter(~result.checksums.is_in(self._ahead.implode()))
        )


class _Reconciliation:
    """Stores the parts of a whole read. Only with the last is the cursor moved, and anything withdrawn."""

    def __init__(self, db: Connection, config: Config, name: str, rows: int, done: queries.Bookmark) -> None:
        self.name, self.source, self.rows, self.done = name, config.sources[name], rows, done
        self.notices: list[str] = []
        self._in_force, self._withdrawn = queries.count_in_force(db, name), queries.count_withdrawn(db, name)
        self._first_load: int | None = None
        self._earliest: date | None = None

    def store(
        self,
        seen: pl.DataFrame,
        last: bool,
        db: Connection,
        config: Config,
        load: Load,
        delivery: Delivery,
        expectations: pl.DataFrame,
    ) -> records.Stored:
        ledger.drop_refusals(db, self.name, load.file)
        load = replace(load, load_id=ledger.next_load_id(db))
        if self._first_load is None:
            self._first_load = load.load_id
            queries.forget_rows(db, self.name)
        queries.remember_rows(db, self.name, seen)
        if "date" in delivery.rows.columns:
            days = [self._earliest, cast("date | None", delivery.rows["date"].min())]
            self._earliest = min(filter(None, days), default=None)
        if not last:
            queries.write_bookmark(db, self.name, replace(self.done, query=""))
            return records.store(db, config, load, delivery, expectations)
        mirrored = bool(self.source.cursor) and not self.source.keep_deleted
        archived = mirrored and self.source.keep_deleted is None and self._looks_archived(db)
        withdraws = mirrored and not archived
        queries.write_bookmark(
            db, self.name, replace(self.done, withdraw_before=self._first_load) if withdraws else self.done
        )
        stored = records.store(db, config, load, delivery, expectations)
        warning = archived and (
            f"{_ARCHIVED_WARNING}, and still count. Set keep_deleted = true in sources.{self.name} if they "
            "were archived, or false to withdraw them."
        )
        queries.set_warning(db, self.name, _ARCHIVED_WARNING, load.load_id or 0, warning or None)
        if withdraws and (gone := queries.count_withdrawn(db, self.name) - self._withdrawn) > 0:
            self.notices.append(
                f"{self.name}: withdrew {counted(gone, 'row')} that the query no longer gives."
            )
        return replace(stored, load=replace(stored.load, reason=warning)) if warning else stored

    def _looks_archived(self, db: Connection) -> bool:
        """Whether the table has been emptied, or cut to its recent rows. Such rows were not mistakes."""
        older = queries.count_in_force(db, self.name, self._earliest) if self._earliest else 0
        lost = max(self._in_force - self.rows, older)
        return lost > (max(self._in_force / 2, _FEW_ROWS) if self.rows else 0)


def renewed_text(kept: pl.DataFrame, load: Load, config: Config) -> pl.DataFrame | None:
    """A load's kept rows as a query would give them now. None where reading them again could change nothing."""
    source = config.sources[load.source]
    if load.origin == "query":
        raw = normalised_raw(kept["raw"], load.header, source, config.zone)
        if not raw.equals(kept["raw"]):
            return kept.with_columns(raw)
    settings = [key.partition(" ")[0] for key in (load.mapping or "", mapping_key(config, load.source))]
    return None if settings[0] == settings[1] else kept
