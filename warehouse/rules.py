"""The rules across files, which decide the standing of every stored row.

A row's standing is a function of the rows delivered, never of the order in which they were judged. So a
quarantined row is released by whatever delivery makes it sound. After a delivery only the rows that it can
have affected are judged again: those that share an id with a row in the temporary table `touched`.
"""

import json

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.rows import repeated
from prefect_reliability.warehouse import queries
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.fleets import KnownUnits, find_fleets
from prefect_reliability.warehouse.sql import FAULT, Connection, among, fetch, scalar, visible

_MOST_EVENTS_A_UNIT = 1_000
_EDITION = 2
"""Raised whenever a rule changes, so that rows judged by the old one are judged again."""


def settle(db: Connection, config: Config, *, force: bool = False) -> list[KnownUnits]:
    """Judge again each fleet whose sources have changed in the config since it was last judged."""
    fleets, columns = find_fleets(db, config), Columns.read(db)
    for fleet in fleets:
        if force or not _settled(db, fleet):
            judge(db, fleet, columns)
    return fleets


def start_touching(db: Connection) -> None:
    db.execute("CREATE OR REPLACE TEMP TABLE touched (source VARCHAR, event_id VARCHAR, unit_id VARCHAR)")


def judge(db: Connection, fleet: KnownUnits, columns: Columns, delivered: str | None = None) -> None:
    """Apply the rules to the whole fleet, or to what a delivery to the source `delivered` has touched."""
    whole = delivered is None or not _settled(db, fleet)
    if whole:
        start_touching(db)
    for name in fleet.units:
        if whole or name == delivered:
            _withdraw(db, name, fleet.sources[name])
            _replace(db, name, "unit_id", whole)
    new_units = whole or delivered in fleet.units
    _match_units(db, fleet, columns, new_units)
    for name in fleet.observations:
        if new_units or name == delivered:
            _withdraw(db, name, fleet.sources[name])
            _replace(db, name, "event_id", whole)
    for name in fleet.sources:
        db.execute("DELETE FROM meta WHERE key = ?", [f"judged:{name}"])
        db.execute("INSERT INTO meta VALUES (?, ?)", [f"judged:{name}", _settings(fleet)])


def _settings(fleet: KnownUnits) -> str:
    sources = {
        name: (one.kind, one.snapshot, one.keep_deleted, sorted(one.meters))
        for name, one in fleet.sources.items()
    }
    return json.dumps([_EDITION, sources, fleet.has("in_service_date", fleet.units)])


def _settled(db: Connection, fleet: KnownUnits) -> bool:
    judged = dict(db.execute("SELECT key, value FROM meta").fetchall())
    return all(judged.get(f"judged:{name}") == _settings(fleet) for name in fleet.sources)


def _revise(db: Connection, verdicts: str, columns: list[str], parameters: object = None) -> None:
    """Write `verdicts` (record_id and `columns`, for the rows that change), and count those rows as touched."""
    db.execute(f"CREATE OR REPLACE TEMP TABLE verdicts AS {verdicts}", parameters)
    if not scalar(db, "SELECT count(*) FROM verdicts"):
        return
    touch = "INSERT INTO touched SELECT source, event_id, unit_id FROM records SEMI JOIN verdicts USING (record_id)"
    db.execute(touch)
    changes = ", ".join(f"{name} = verdicts.{name}" for name in columns)
    db.execute(f"UPDATE records SET {changes} FROM verdicts WHERE records.record_id = verdicts.record_id")
    if "unit_id" in columns:
        db.execute(touch)


def _withdraw(db: Connection, source: str, settings: SourceConfig) -> None:
    """Rows that the latest snapshot or a query's table lacks, and faulty rows that an edit of their file took out."""
    accepted = f"SELECT * FROM loads WHERE {among([source])} AND status = 'loaded'"
    if settings.snapshot:
        gone = f"last_load < (SELECT max(load_id) FROM ({accepted}))"
    else:
        gone = f"""{FAULT} IS NOT NULL AND last_load IN (
            SELECT old.load_id FROM ({accepted}) old JOIN ({accepted}) edit USING (file)
            WHERE edit.origin = 'file' AND edit.load_id > old.load_id AND edit.repeated > 0)"""
        gone = f"({gone}) OR ({queries.deleted(db, source, settings)})"
    _revise(
        db,
        f"""SELECT record_id, gone AS withdrawn
        FROM (SELECT record_id, withdrawn, ({gone}) AS gone FROM records WHERE {among([source])})
        WHERE gone <> withdrawn""",
        ["withdrawn"],
    )


def _replace(db: Connection, source: str, key: str, whole: bool) -> None:
    """Of the rows with one id, the latest sound one stands. A faulty row replaces no sound one."""
    rows = f"FROM records WHERE {among([source])} AND {key} IS NOT NULL"
    if not whole:
        rows += f" AND {key} IN (SELECT {key} FROM touched WHERE {among([source])})"
    twice = repeated(fetch(db, f"SELECT hash({key}) {rows}").to_series())
    with visible(db, "twice", twice.to_frame()):
        _revise(
            db,
            f"""
            WITH versions AS (
                SELECT record_id, {key} AS id, last_load, last_row, reported_date, withdrawn, replaced, replaced_on,
                    {FAULT} IS NULL AS sound
                {rows} AND (replaced OR hash({key}) IN (FROM twice))
            ), compared AS (
                SELECT *,
                    min(coalesce(reported_date, DATE '-infinity')) FILTER (sound AND NOT withdrawn) OVER (
                        PARTITION BY id ORDER BY last_load DESC, last_row DESC, record_id DESC
                        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
                    ) AS successor,
                    max(last_load) OVER (PARTITION BY id) AS latest
                FROM versions
            ), judged AS (
                SELECT *, CASE WHEN sound THEN successor IS NOT NULL ELSE last_load < latest END AS now_replaced,
                    CASE WHEN sound AND isfinite(successor) THEN successor END AS now_replaced_on
                FROM compared
            )
            SELECT record_id, now_replaced AS replaced, now_replaced_on AS replaced_on FROM judged
            WHERE now_replaced <> replaced OR now_replaced_on IS DISTINCT FROM replaced_on""",
            ["replaced", "replaced_on"],
        )


def _match_units(db: Connection, fleet: KnownUnits, columns: Columns, whole: bool) -> None:
    """Unknown unit, event before service or after retirement, and an undated row past the end of observation."""
    rows = f"""SELECT *, coalesce(written_id, unit_id) AS written FROM records
        WHERE NOT is_unit AND {among(fleet.observations)} AND problem IS NULL AND unit_id IS NOT NULL"""
    if not whole:
        rows += " AND unit_id IN (SELECT unit_id FROM touched)"
    changed = ["unit_id", "written_id", "unit_fault"]
    if not fleet.units:
        cleared = (
            "SELECT record_id, written AS unit_id, NULL::VARCHAR AS written_id, NULL::VARCHAR AS unit_fault"
        )
        _revise(db, f"{cleared} FROM ({rows}) WHERE coalesce(written_id, unit_fault) IS NOT NULL", changed)
        return
    meters = [meter for meter in fleet.meters(fleet.units) if f"meter:{meter}" in columns.of(fleet.units)]
    past_the_end = "".join(
        f"""WHEN r.{stored} > u.{stored} AND r.date IS NULL THEN format(
            'past the end: {{}} is {{:.12g}}, but unit {{}} ended observation at {{:.12g}}',
            $meters[{place}], r.{stored}, u.unit_id, u.{stored})"""
        for place, stored in enumerate((columns.stored[f"meter:{meter}"] for meter in meters), 1)
    )
    _revise(
        db,
        f"""
        WITH listed AS NOT MATERIALIZED ({fleet.listed_units(columns)}),
        known AS (SELECT unit_id AS written, * FROM listed {_aliases(db, fleet, rows)}),
        judged AS (
            SELECT r.record_id, r.written, r.unit_id AS old_id, r.unit_fault AS old_fault,
                coalesce(u.unit_id, r.written) AS unit_id,
                CASE
                    WHEN r.action = 'ignore' THEN NULL
                    WHEN u.unit_id IS NULL THEN format('unknown unit: no units source lists {{}}', r.written)
                    WHEN $dated AND r.date IS NOT NULL AND u.in_service_date IS NULL
                        THEN format('no in-service date: unit {{}} has none', u.unit_id)
                    WHEN r.date < u.in_service_date THEN format(
                        'before service: dated {{}}, but unit {{}} entered service on {{}}',
                        r.date, u.unit_id, u.in_service_date)
                    WHEN r.action = 'end' THEN NULL
                    WHEN r.quantity > {_MOST_EVENTS_A_UNIT} * u.quantity THEN format(
                        'absurd quantity: {{:.12g}} events on {{}}, and the most is {_MOST_EVENTS_A_UNIT:,} a unit',
                        r.quantity, u.unit_id)
                    WHEN r.date > u.retired_date THEN format(
                        'after retirement: dated {{}}, but unit {{}} was retired on {{}}',
                        r.date, u.unit_id, u.retired_date)
                    {past_the_end}
                END AS unit_fault
            FROM ({rows}) r LEFT JOIN known u ON u.written = r.written
        )
        SELECT record_id, unit_id, nullif(written, unit_id) AS written_id, unit_fault FROM judged
        WHERE unit_id <> old_id OR unit_fault IS DISTINCT FROM old_fault""",
        changed,
        {"dated": fleet.has("in_service_date", fleet.units), **({"meters": meters} if meters else {})},
    )


def _aliases(db: Connection, fleet: KnownUnits, rows: str) -> str:
    """Spreadsheets drop leading zeros, so 123 is unit 00123 where no other unit could be meant."""
    padded = f"FROM records WHERE {among(fleet.sources)} AND coalesce(written_id, unit_id) LIKE '0%'"
    if not scalar(db, f"SELECT EXISTS ({padded})"):
        return ""
    return f"""UNION ALL
        SELECT stray.written, only_one.*
        FROM (SELECT DISTINCT written FROM ({rows}) r ANTI JOIN listed ON listed.unit_id = r.written) stray
        JOIN (FROM listed QUALIFY count(*) OVER (PARTITION BY ltrim(unit_id, '0')) = 1) only_one
            ON ltrim(only_one.unit_id, '0') = ltrim(stray.written, '0')
        WHERE regexp_full_match(stray.written, '[0-9]+')"""
