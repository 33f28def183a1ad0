"""The ledger of deliveries, and the account that it gives of every row."""

from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from typing import Literal

import polars as pl

from prefect_reliability.schemas.rows import RAW_SEPARATOR
from prefect_reliability.warehouse.sql import (
    CURRENT,
    FAULT,
    QUARANTINED,
    SOUND,
    Connection,
    among,
    fetch,
    scalar,
    visible,
)


@dataclass(frozen=True, kw_only=True)
class Load:
    """One row of the ledger. `load_id` is None until the delivery has its place in the order."""

    load_id: int | None = None
    source: str
    origin: Literal["file", "frame", "query", "source"]
    file: str
    sha256: str | None = None
    modified: float | None = None
    mapping: str | None = None
    status: Literal["loaded", "duplicate", "refused", "outdated"] = "loaded"
    reason: str | None = None
    header: list[str] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    read: int = 0
    ignored: int = 0
    repeated: int = 0


_NAMES = [one.name for one in fields(Load)]


def read_loads(db: Connection, sources: list[str]) -> list[Load]:
    """The deliveries to `sources`, oldest first."""
    rows = db.execute(
        f"SELECT {', '.join(_NAMES)} FROM loads WHERE {among(sources)} ORDER BY load_id"
    ).fetchall()
    return [Load(**dict(zip(_NAMES, row, strict=True))) for row in rows]


def next_load_id(db: Connection) -> int:
    return int(scalar(db, "SELECT coalesce(max(load_id), 0) + 1 FROM loads"))


def write_load(db: Connection, load: Load, expectations: pl.DataFrame | None = None) -> int:
    """Enter a delivery, in place of any entry with its id. Returns that id."""
    load_id = load.load_id or next_load_id(db)
    db.execute("DELETE FROM loads WHERE load_id = ?", [load_id])
    values = {**asdict(load), "load_id": load_id, "loaded_at": datetime.now(UTC).replace(tzinfo=None)}
    db.execute(f"INSERT INTO loads ({', '.join(values)}) VALUES (${', $'.join(values)})", values)
    if expectations is not None:
        db.execute("DELETE FROM expectations WHERE load_id = ?", [load_id])
        with visible(db, "results", expectations):
            db.execute(
                'INSERT INTO expectations SELECT ?, expectation, "column", success, checked, unexpected FROM results',
                [load_id],
            )
    return load_id


def write_refusal(
    db: Connection, load: Load, expectations: pl.DataFrame | None, faulty: pl.DataFrame | None
) -> int:
    """Enter a refused delivery, with its `faulty` rows: row, reason, raw."""
    drop_refusals(db, load.source, load.file)
    load_id = write_load(db, load, expectations)
    if faulty is not None:
        with visible(db, "faulty", faulty):
            db.execute('INSERT INTO refused_rows SELECT ?, "row", reason, raw FROM faulty', [load_id])
    return load_id


def drop_refusals(db: Connection, source: str, file: str) -> None:
    """Forget that a file was refused, since it has been mended or taken away."""
    refused = "SELECT load_id FROM loads WHERE status = 'refused' AND source = ? AND file = ?"
    for (load_id,) in db.execute(refused, [source, file]).fetchall():
        for table in ("refused_rows", "expectations", "loads"):
            db.execute(f"DELETE FROM {table} WHERE load_id = ?", [load_id])


def quarantined_records(db: Connection, sources: list[str]) -> pl.Series:
    return fetch(db, f"SELECT record_id FROM records WHERE {among(sources)} AND {QUARANTINED}").to_series()


def count_released(db: Connection, before: pl.Series) -> int:
    """How many of the records that were in quarantine are now in force."""
    if before.is_empty():
        return 0
    with visible(db, "earlier", before.to_frame()):
        sound = f"{SOUND} AND {CURRENT}"
        return int(
            scalar(db, f"SELECT count(*) FROM records SEMI JOIN earlier USING (record_id) WHERE {sound}")
        )


def loads_table(db: Connection, sources: list[str]) -> pl.DataFrame:
    """Each delivery's rows as they stand now. All the rows of a refused one count as quarantined."""
    return fetch(
        db,
        f"""
        WITH stored AS (
            SELECT load_id, count(*) FILTER ({SOUND} AND action IS DISTINCT FROM 'ignore') AS sound,
                count(*) FILTER ({QUARANTINED}) AS held
            FROM records WHERE {among(sources)} GROUP BY load_id
        ), counted AS (
            SELECT *, coalesce(sound, 0) AS loaded, if(status = 'refused', read, coalesce(held, 0)) AS quarantined
            FROM loads LEFT JOIN stored USING (load_id) WHERE {among(sources)}
        )
        SELECT load_id, source, file, sha256, status, reason, read, loaded,
            read - loaded - ignored - quarantined AS duplicate, ignored, quarantined
        FROM counted ORDER BY source, load_id""",
    )


def quarantine_table(db: Connection, sources: list[str]) -> pl.DataFrame:
    """The rows in quarantine and the faulty rows of refused deliveries, each as a JSON object of its cells."""
    return fetch(
        db,
        f"""
        WITH held AS (
            SELECT load_id, "row", {FAULT} AS reason, raw FROM records WHERE {among(sources)} AND {QUARANTINED}
            UNION ALL FROM refused_rows
        )
        SELECT load_id, source, file, "row", held.reason,
            '{{' || array_to_string(list_transform(
                string_split(raw, $separator),
                lambda cell, place: concat(to_json(coalesce(header[place], 'column ' || place)), ': ', to_json(cell))
            ), ', ') || '}}' AS content
        FROM held JOIN loads USING (load_id) WHERE {among(sources)}
        ORDER BY source, file, load_id, "row", held.reason""",
        {"separator": RAW_SEPARATOR},
    )


def expectations_table(db: Connection, sources: list[str]) -> pl.DataFrame:
    return fetch(
        db,
        f"""SELECT source, file, expectation, "column", success, checked, unexpected
        FROM expectations JOIN loads USING (load_id) WHERE {among(sources)}
        ORDER BY source, load_id, expectation, "column", unexpected""",
    )
