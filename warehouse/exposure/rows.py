"""Reads all that one model needs, in a fixed number of queries however many groups it has."""

from dataclasses import dataclass
from datetime import date
from itertools import chain
from typing import Literal

import polars as pl
import pyarrow as pa

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.doubts import Files
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.rows import DOWNTIME_FIELDS, SPELLS, WARNING
from prefect_reliability.spill import gathered, stacked
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.exposure.names import Place, Scope, find_scope, places
from prefect_reliability.warehouse.exposure.service import dated_by_age, net_of_breaks, refuse_unmapped_dates
from prefect_reliability.warehouse.sql import CURRENT, FAULT, RECORD, SOUND, Connection, among, fetch

Ages = Literal["service", "first_record", "meters"]
"""What ages count from: the in-service date, each unit's first dated record, or the zero of its meters."""

_BATCH = 500_000
_LOTS = 65_536
_OPTIONAL = {"component": pl.Categorical(), "position": pl.Categorical(), "reported_date": pl.Date()}


@dataclass(frozen=True, kw_only=True)
class ModelRows:
    """One model's units and observations, before `as_of` or `where` hides any."""

    name: str
    model: ModelConfig
    as_of: date
    scope: Scope
    sources: frozenset[str]
    ages: Ages
    meters: list[str]
    units: pl.DataFrame
    """Sorted by unit_id. Has listed, quantity, the dates, `meter:<m>`, `entry:<m>` and the columns in `places`."""
    events: pl.DataFrame
    """`unit` is a row of `units`, or null where the row is a unit of its own. Text is categorical."""
    places: dict[str, list[Place]]
    """Where each column that the config names may be found, likeliest first."""
    attributes: list[str]
    arrivals: dict[str, pl.DataFrame]
    warnings: tuple[str, ...]
    files: Files


def read_rows(db: Connection, config: Config, name: str, as_of: date, share: float = 1.0) -> ModelRows:
    """With a `share` below 1, a sample of the units, chosen by id. A smaller share is part of a larger one."""
    model, columns = config.models[name], Columns.read(db)
    scope = find_scope(db, config, name)
    fleet = scope.fleet
    if waiting := [source for source in fleet.units if source not in fleet.fields]:
        raise InputError(f"The units source {waiting[0]!r} has loaded nothing yet, so the fleet is unknown.")
    if not any(source in fleet.fields for source in scope.failures):
        raise InputError(f"Nothing has been loaded yet from {' or '.join(map(repr, scope.failures))}.")
    ages = _ages(name, model, scope)
    meters = [
        meter
        for meter in dict.fromkeys([*model.age_scales(), *model.limit, "days"])
        if meter in fleet.meters() or f"entry:{meter}" in columns.of(fleet.units)
    ]
    attributes = config.attributes(name)
    found = {
        column: places(name, key, column, scope, columns)
        for key, names in (("where", model.where), ("group_by", model.group_by), ("", attributes))
        for column in names
        if (key, column) != ("where", "source")
    }
    if model.sale_date:
        found[model.sale_date] = places(name, "sale_date", model.sale_date, scope, columns)
    wanted = {place for options in found.values() for place in options}
    readings = {f"{family}:{meter}": "DOUBLE" for family in ("meter", "entry") for meter in meters}

    def added(sources: list[str], table: str) -> dict[str, str]:
        """An expression for each reading, and each wanted column, of these sources."""
        kinds = readings | {
            one.column: "VARCHAR" for one in wanted if one.table == table and ":" in one.column
        }
        held = columns.of(sources)
        return {
            key: columns.stored[key] if key in held else f"NULL::{kind}"
            for key, kind in sorted(kinds.items())
        }

    observed = (
        scope.observed if meters or ages != "service" else [s for s in scope.observed if s in fleet.events]
    )
    # Hashed twice: units whose own hashes end alike would crowd one corner of every join's hash table.
    sampled = f"hash(hash(unit_id)) % {_LOTS} < {share * _LOTS}" if share < 1 else "true"
    in_force = f"""{sampled} AND NOT is_unit AND {among(observed)} AND {SOUND} AND action <> 'ignore' AND NOT withdrawn
        AND (NOT replaced OR replaced_on > DATE '{as_of.isoformat()}')"""
    spells = {SPELLS: columns.stored[SPELLS]} if SPELLS in columns.of(fleet.units) else {}
    units = _read_units(db, scope, columns, in_force, sampled, added(fleet.units, "units") | spells)
    fields = ["source", "action", "date", "reported_date", "after_date", "component", "position", "mode"]
    fields += ["cost", "quantity"]
    if any(fleet.has(field, observed) for field in DOWNTIME_FIELDS):
        fields += ["start_hour", "downtime_hours"]
    own_rows = any("unit_id" not in fleet.fields.get(source, ["unit_id"]) for source in observed)
    if own_rows or Place("events", "event_id") in wanted:
        fields.append("event_id")
    absent = {name: kind for name, kind in _OPTIONAL.items() if not fleet.has(name, observed)}
    bracketed = [key for meter in meters if (key := f"after:{meter}") in columns.of(observed)]
    readings |= dict.fromkeys(bracketed, "DOUBLE")
    events = _read_events(
        db,
        in_force,
        {name: name for name in fields if name not in absent} | added(observed, "events"),
    )
    events = events.with_columns(pl.lit(None, kind).alias(name) for name, kind in absent.items())
    units, assumed = net_of_breaks(units, as_of), list[str]()
    if ages == "service" and not fleet.has("in_service_date", fleet.units):
        refuse_unmapped_dates(db, name, fleet, columns)
        units, assumed = dated_by_age(units, events, model, as_of)
    loads = db.execute(f"SELECT load_id, source, file FROM loads WHERE {among(fleet.sources)}").fetchall()
    return ModelRows(
        name=name,
        model=model,
        as_of=as_of,
        scope=scope,
        sources=scope.sources(model),
        ages=ages,
        meters=meters,
        units=units,
        events=events,
        places=found,
        attributes=attributes,
        arrivals={} if ages == "meters" else _arrivals(db, scope.failures, as_of),
        warnings=(*_quarantine_warnings(db, scope), *_doubtful_loads(db, scope, model), *assumed),
        files={load: (source, file) for load, source, file in loads},
    )


def _ages(name: str, model: ModelConfig, scope: Scope) -> Ages:
    fleet = scope.fleet
    loaded = [source for source in scope.failures if source in fleet.fields]
    undated = [source for source in loaded if "date" not in fleet.fields[source]]
    no_days = [source for source in loaded if "days" not in fleet.sources[source].meters]
    timeless = [source for source in undated if source in no_days]
    ages: Ages = "meters"
    if fleet.has("in_service_date", fleet.units) and not timeless:
        ages = "service"
    elif no_days and "days" in (*model.age_scales(), *model.limit):
        if timeless:
            raise ConfigError(
                f"models.{name} counts days, but the source {timeless[0]!r} has no `date` column and no meter "
                "called `days`. Map one, or set `scale` to one of its meters."
            )
        ages = "service" if fleet.units else "first_record"
    if ages == "meters" and (model.observed_from or model.observed_to):
        raise ConfigError(
            f"models.{name}: `observed_from` and `observed_to` need dated events and in-service dates. "
            "On meters alone, use `entry_meters` and `limit`."
        )
    if ages != "meters" and (
        nameless := [source for source in loaded if "unit_id" not in fleet.fields[source]]
    ):
        raise ConfigError(
            f"models.{name}: the source {nameless[0]!r} has no `unit_id` column, so its events have no age. "
            "Name that column in the source's `columns`."
        )
    return ages


def _read_units(
    db: Connection, scope: Scope, columns: Columns, in_force: str, sampled: str, added: dict[str, str]
) -> pl.DataFrame:
    if scope.fleet.units:
        units = f"FROM ({scope.fleet.listed_units(columns)})"
        if scope.units != scope.fleet.units:
            units += f" WHERE len(list_filter(sources, lambda source: {among(scope.units)})) > 0"
    else:
        units = f"""SELECT DISTINCT unit_id, NULL::DATE AS in_service_date, NULL::DATE AS retired_date, 1.0 AS quantity
            FROM records WHERE {in_force} AND {among(scope.population)} AND unit_id IS NOT NULL"""
    fields = {name: name for name in ("unit_id", "in_service_date", "retired_date")}
    fields |= {"quantity": "CAST(quantity AS DOUBLE)", "listed": str(bool(scope.fleet.units)), **added}
    fields["record"] = "record" if scope.fleet.units else "NULL::BIGINT"
    if len(scope.units) > 1:
        fields["source"] = "list_min(sources)"
    named = ", ".join(f"{value} AS f{place}" for place, value in enumerate(fields.values()))
    frame = fetch(db, f"SELECT {named} FROM ({units}) WHERE {sampled}")
    frame.columns = list(fields)
    frame = gathered(frame, frame["unit_id"].arg_sort())
    db.register("population", frame.select("unit_id").with_row_index("unit").to_arrow())
    return frame


def _read_events(db: Connection, in_force: str, fields: dict[str, str]) -> pl.DataFrame:
    fields = fields | {"record": RECORD}
    reader = db.sql(
        f"""SELECT CAST(unit AS INTEGER), {", ".join(fields.values())}
        FROM records LEFT JOIN population USING (unit_id)
        WHERE {in_force} AND (unit IS NOT NULL OR unit_id IS NULL)"""
    ).to_arrow_reader(_BATCH)
    names = ["unit", *fields]

    def narrow(batch: pa.RecordBatch) -> pl.DataFrame:
        frame = pl.DataFrame(batch.rename_columns(names))
        return frame.with_columns(pl.col(pl.String).cast(pl.Categorical))

    events = stacked(map(narrow, chain([reader.schema.empty_table()], reader)), passing=True)
    db.unregister("population")
    return events


def _arrivals(db: Connection, sources: list[str], as_of: date) -> dict[str, pl.DataFrame]:
    counts = fetch(
        db,
        f"""SELECT source, coalesce(reported_date, date) AS day, count(*) AS "rows" FROM records
        WHERE {among(sources)} AND {CURRENT} AND problem IS NULL AND greatest(date, reported_date) <= ?
        GROUP BY ALL ORDER BY ALL""",
        [as_of],
    )
    return {name: counts.filter(source=name).select(date="day", rows="rows") for name in sources}


def _doubtful_loads(db: Connection, scope: Scope, model: ModelConfig) -> tuple[str, ...]:
    whole = [name for name in (*scope.units, *scope.failures) if not scope.fleet.sources[name].snapshot]
    warnings = db.execute(
        f"""SELECT min(file), reason FROM loads WHERE {among(whole)} AND status = 'loaded' AND reason IS NOT NULL
        GROUP BY reason ORDER BY ALL LIMIT 3"""
    ).fetchall()
    # What the readers warned of, in the latest delivery that still has rows in force, for each kind of warning.
    warnings += db.execute(
        f"""SELECT arg_max(file, load_id), arg_max(substr(note, len($mark) + 1), load_id) AS warning
        FROM (SELECT load_id, file, unnest(notes) AS note FROM loads WHERE {among([*scope.units, *scope.failures])})
        WHERE starts_with(note, $mark) AND load_id IN (SELECT last_load FROM records WHERE NOT withdrawn)
        GROUP BY regexp_replace(note, '[0-9,]+', '', 'g') ORDER BY ALL""",
        {"mark": WARNING},
    ).fetchall()
    return tuple(f"{file}: {text}" for file, text in warnings if not (model.limit and "`limit = " in text))


def _quarantine_warnings(db: Connection, scope: Scope) -> tuple[str, ...]:
    """A later change to the units can put rows in quarantine without any file being refused."""
    shares = db.execute(
        f"""SELECT source, avg(CAST({FAULT} IS NOT NULL AS INTEGER)) FROM records
        WHERE {among(scope.failures)} AND {CURRENT} GROUP BY source ORDER BY source"""
    ).fetchall()
    return tuple(
        f"More of the rows of {source!r} are in quarantine than its `max_rejected` allows, so failures are missing."
        for source, share in shares
        if share > scope.fleet.sources[source].max_rejected + 1e-12
    )
