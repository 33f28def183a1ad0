"""What the warehouse remembers of each SQL source: where it stopped, and which rows its table then held."""

from dataclasses import astuple, dataclass
from datetime import date, datetime
from math import ceil

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.rows import Tally, id_field
from prefect_reliability.warehouse.ledger import Load
from prefect_reliability.warehouse.sql import CURRENT, FAULT, Connection, among, scalar, visible

_EVIDENCE_ROWS = 10
"""So few faulty rows do not show that a feed is broken, however quiet the night."""


@dataclass(frozen=True)
class Bookmark:
    """One source's row of `cursors`."""

    query: str = ""
    """A digest of the database, the query and its settings. Under any other, the rest says nothing."""
    cursor: str = ""
    read_whole_at: datetime | None = None
    withdraw_before: int | None = None
    """Rows that no load from this one on has held are gone from the table."""


def read_bookmark(db: Connection, source: str) -> Bookmark:
    found = db.execute(
        "SELECT query, cursor, read_whole_at, withdraw_before FROM cursors WHERE source = ?", [source]
    ).fetchall()
    return Bookmark(*found[0]) if found else Bookmark()


def write_bookmark(db: Connection, source: str, bookmark: Bookmark) -> None:
    db.execute("DELETE FROM cursors WHERE source = ?", [source])
    db.execute("INSERT INTO cursors VALUES (?, ?, ?, ?, ?)", [source, *astuple(bookmark)])


def tally(db: Connection, source: str, but: pl.DataFrame | None = None) -> Tally:
    """The rows that the table is known to hold, less those that share an `id` or a `checksum` with a row of `but`."""
    query = f"SELECT count(*), coalesce(sum(checksum), 0) FROM query_rows WHERE {among([source])}"
    if but is None:
        return Tally(*db.execute(query).fetchall()[0])
    with visible(db, "seen", but):
        return Tally(*db.execute(f"{query} AND NOT ({_SEEN})").fetchall()[0])


def count_unknown(db: Connection, source: str, checksums: pl.Series) -> int:
    """How many of these rows the table was not known to hold."""
    with visible(db, "seen", checksums.to_frame()):
        known = f"SELECT checksum FROM query_rows WHERE {among([source])} AND checksum IN (FROM seen)"
        return int(scalar(db, f"SELECT count(*) FROM (FROM seen EXCEPT ALL {known})"))


def forget_rows(db: Connection, source: str, seen: pl.DataFrame | None = None) -> None:
    """Forget all of a table's rows, or those of which `seen` has a copy or a newer version."""
    if seen is None:
        db.execute(f"DELETE FROM query_rows WHERE {among([source])}")
        return
    with visible(db, "seen", seen):
        db.execute(f"DELETE FROM query_rows WHERE {among([source])} AND ({_SEEN})")


def remember_rows(db: Connection, source: str, seen: pl.DataFrame) -> None:
    with visible(db, "seen", seen):
        db.execute("INSERT INTO query_rows SELECT ?, id, checksum FROM seen", [source])


_SEEN = "checksum IN (SELECT checksum FROM seen) OR coalesce(id IN (SELECT id FROM seen), false)"


def _queried(source: str) -> str:
    """Rows that came from a file or a frame were never in the table, so it cannot have lost them."""
    return f"last_load IN (SELECT load_id FROM loads WHERE {among([source])} AND origin = 'query')"


def deleted(db: Connection, source: str, settings: SourceConfig) -> str:
    """A test for the records that the table no longer has. A row that it has keeps its earlier versions."""
    before = read_bookmark(db, source).withdraw_before
    if before is None or settings.keep_deleted:
        return "false"
    key = id_field(settings.kind)
    present = f"SELECT {key} FROM records WHERE {among([source])} AND last_load >= {before}"
    return f"last_load < {before} AND {_queried(source)} AND NOT coalesce({key} IN ({present}), false)"


def count_in_force(db: Connection, source: str, dated_before: date | None = None) -> int:
    rows = f"SELECT count(*) FROM records WHERE {among([source])} AND {CURRENT} AND {_queried(source)}"
    return int(scalar(db, f"{rows} AND date < ?", [dated_before]) if dated_before else scalar(db, rows))


def count_withdrawn(db: Connection, source: str) -> int:
    """Rows that are gone, each once however many versions it had."""
    return int(
        scalar(
            db,
            f"""SELECT count(DISTINCT coalesce(if(is_unit, unit_id, event_id), '#' || record_id))
            FROM records WHERE {among([source])} AND withdrawn""",
        )
    )


def set_warning(db: Connection, source: str, opening: str, load_id: int, warning: str | None) -> None:
    """Put a warning on a load, in place of any on an earlier one that starts with `opening`."""
    db.execute(
        "UPDATE loads SET reason = NULL WHERE source = ? AND starts_with(reason, ?)", [source, opening]
    )
    if warning:
        db.execute("UPDATE loads SET reason = ? WHERE load_id = ?", [warning, load_id])


def narrow_rejected(db: Connection, load: Load, first: int, limit: float) -> int:
    """Leave in the table `rejected` only what counts against a read by cursor. Returns how many rows are judged.

    Rows that come again were judged when they first came. A few new rows are judged together with those just before
    them, so that one bad row on a quiet night is quarantined, and a feed that brings nothing else is soon refused.
    """
    db.execute("DELETE FROM rejected WHERE record_id < ?", [first])
    new = scalar(db, "SELECT count(*) FROM records WHERE record_id >= ?", [first])
    if (faulty := scalar(db, "SELECT count(*) FROM rejected")) and limit:
        # The first load has no order in time, so the place of its faulty rows says nothing.
        earlier, earlier_faulty = db.execute(
            f"""SELECT count(*), count(*) FILTER (
                {FAULT} IS NOT NULL AND {CURRENT} AND load_id > (SELECT min(load_id) FROM records WHERE source = $source))
            FROM (FROM records WHERE source = $source AND record_id < $first ORDER BY record_id DESC LIMIT $rows)""",
            {
                "source": load.source,
                "first": first,
                "rows": max(0, min(ceil(_EVIDENCE_ROWS / limit), 10**9) - new),
            },
        ).fetchall()[0]
        if (faulty + earlier_faulty) / (new + earlier) <= limit:
            db.execute("DELETE FROM rejected")
    return int(new)
