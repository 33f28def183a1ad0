"""Merges a delivery into `records`, which holds each distinct row once."""

from dataclasses import dataclass, replace

import polars as pl

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import EVENT_FIELDS, SPELLS, UNIT_FIELDS, Delivery, id_field, repeated
from prefect_reliability.warehouse import ledger, queries, rules
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.fleets import find_fleets
from prefect_reliability.warehouse.ledger import Load
from prefect_reliability.warehouse.sql import CURRENT, FAULT, Connection, among, fetch, scalar, visible

_FIELDS = list(dict.fromkeys([*EVENT_FIELDS, *UNIT_FIELDS, "after_date", "start_hour"]))
_FEWEST_TWINS = 5
_TWIN_SHARE = 0.1  # Exports of a rolling window may overlap by little.
_BATCH = 8 * 122_880  # Whole row groups, which DuckDB writes straight to the file.


class TooManyRejectedError(InputError):
    """More of a delivery's rows are faulty than its source allows. `faulty` has row, reason and raw."""

    def __init__(self, message: str, faulty: pl.DataFrame) -> None:
        super().__init__(message)
        self.faulty = faulty


@dataclass(frozen=True)
class Stored:
    load: Load
    left_behind: int
    """Sound rows with no id that earlier content of the same file had, and this content lacks."""


def store(
    db: Connection,
    config: Config,
    load: Load,
    delivery: Delivery,
    expectations: pl.DataFrame,
    *,
    again: bool = False,
) -> Stored:
    """Merge a gated delivery, enter it in the ledger, and apply the rules across files.

    With `again`, it takes the place of the rows that this load brought under an earlier mapping. Raises
    `InputError` where it is refused, after which the transaction must be undone.
    """
    source, columns = config.sources[load.source], Columns.read(db)
    placed = columns.add(db, load.source, [name for name in delivery.rows.columns if ":" in name])
    rows = _canonical(delivery.rows.rename(placed), source.kind, list(placed.values()))
    ledger.drop_refusals(db, load.source, load.file)
    load = replace(
        load,
        load_id=load.load_id or ledger.next_load_id(db),
        status="loaded",
        reason=None,
        header=list(delivery.header),
        fields=sorted(delivery.fields),
        notes=list(delivery.notes),
        read=max(load.read, delivery.rows.height),
        ignored=int((rows["action"] == "ignore").sum()) if "action" in rows.columns else 0,
    )
    rows = _numbered(rows, id_field(source.kind), placed.get(SPELLS))
    rows = rows.with_columns(last_load=pl.lit(load.load_id, pl.Int32), last_row=pl.col("row"))
    rules.start_touching(db)
    if again:
        rows = _take_over(db, load, rows, partial=load.read > delivery.rows.height)
    first, held = db.execute("SELECT coalesce(max(record_id), 0) + 1, count(*) FROM records").fetchall()[0]
    rows = rows.with_columns(record_id=first + pl.int_range(pl.len(), dtype=pl.Int64))
    added = [columns.stored[key] for key in columns.of([load.source])]
    repeats = _match(db, load.source, source.kind == "units", rows, added)
    load = replace(load, repeated=repeats.len())
    ledger.write_load(db, load, expectations)
    _insert(
        db,
        load,
        source.kind == "units",
        rows.filter(~pl.col("record_id").is_in(repeats.implode())) if load.repeated else rows,
    )

    [fleet] = [fleet for fleet in find_fleets(db, config) if load.source in fleet.sources]
    # Judging everything is quicker than picking out most of it.
    whole = rows.height - load.repeated > held / 2
    if not whole:
        db.execute(
            """INSERT INTO touched SELECT source, event_id, unit_id FROM records
            WHERE record_id >= ? OR record_id IN (SELECT record_id FROM matched)""",
            [first],
        )
    rules.judge(db, fleet, columns, None if whole else load.source)
    _enforce_limit(db, load, first, source, bool(fleet.units))
    if source.gaps and held and not source.snapshot:
        _require_whole_histories(db, load, first, again)
    if source.snapshot or source.kind in ("units", "readings"):
        return Stored(load, 0)
    meters = [stored for name, stored in placed.items() if name.startswith("meter:")]
    if "event_id" not in rows.columns and held and _looks_repeated(db, load, meters):
        warning = (
            "Many of its rows repeat earlier events in unit, time and mode, but differ in another column, so they "
            "count twice. Map an `event_id`, or set snapshot = true if each file is the whole history."
        )
        load = replace(load, reason=warning)
        ledger.write_load(db, load)
    return Stored(load, _left_behind(db, load))


def stored_text(db: Connection, load: Load) -> pl.DataFrame:
    """The rows that a load first brought, as they came: row, raw and the gate's problem."""
    return fetch(
        db, 'SELECT "row", raw, problem FROM records WHERE load_id = ? ORDER BY "row"', [load.load_id]
    )


def _canonical(rows: pl.DataFrame, kind: str, added: list[str]) -> pl.DataFrame:
    if kind == "readings":
        rows = rows.with_columns(action=pl.lit("reading"))
    elif kind != "units" and rows["problem"].null_count() < rows.height:
        rows = rows.with_columns(problem=pl.when(pl.col("action").ne_missing("ignore")).then("problem"))
    filled = [name for name in (*_FIELDS, *added, "problem") if name in rows.columns and rows[name].count()]
    return rows.select("row", "raw", *filled)


def _numbered(rows: pl.DataFrame, key: str, spells: str | None) -> pl.DataFrame:
    """Number the copies of equal rows. Where they have an id they are one row, and only the first is kept.

    The rows of a unit with `spells` are all kept, since each has the text of one spell.
    """
    content = [pl.col(name) for name in rows.columns if name not in ("row", "raw", "problem")]
    keyed = pl.col(key).is_not_null() if key in rows.columns else pl.lit(False)
    if spells is not None and spells in rows.columns:
        keyed &= pl.col(spells).is_null()
    rows = rows.with_columns(copy=pl.lit(1, pl.Int32))
    if rows.is_empty():
        return rows
    if "problem" in rows.columns:
        content.append(pl.when(pl.col("problem").is_not_null()).then("raw").alias("unparsed"))
    # Only rows that may be equal are compared in full, and spelling is left out of this first sieve.
    sieve = [pl.col(key)] if key in rows.columns and not rows[key].has_nulls() else content
    spelt = {"mode", "component", "position"}
    sieve = [one for one in sieve if one.meta.output_name() not in spelt] or [pl.col("copy")]
    hashes = rows.select(sieve).hash_rows()
    alike = hashes.is_in(repeated(hashes).implode()).arg_true()
    if alike.is_empty():
        return rows
    content = [
        one.str.to_lowercase().str.replace_all(" ", "") if one.meta.output_name() in spelt else one
        for one in content
    ]
    copies = rows[alike].select(pl.int_range(1, pl.len() + 1, dtype=pl.Int32).over(content)).to_series()
    rows = rows.with_columns(rows["copy"].scatter(alike, copies))
    return rows.filter(~(keyed & (pl.col("copy") > 1)))


def _take_over(db: Connection, load: Load, rows: pl.DataFrame, *, partial: bool) -> pl.DataFrame:
    """Remove a load's rows, and pass what later deliveries said of them to their new reading."""
    old = fetch(
        db,
        """SELECT "row", max(last_load) AS was_load, arg_max(last_row, last_load) AS was_row, max(copy) AS was_copy
        FROM records WHERE load_id = ? GROUP BY "row" """,
        [load.load_id],
    )
    db.execute(
        "INSERT INTO touched SELECT source, event_id, unit_id FROM records WHERE load_id = ?", [load.load_id]
    )
    db.execute("DELETE FROM records WHERE load_id = ?", [load.load_id])
    return (
        rows.join(old, on="row", how="left", maintain_order="left")
        .with_columns(
            last_load=pl.coalesce("was_load", "last_load"),
            last_row=pl.coalesce("was_row", "last_row"),
            copy=pl.max_horizontal("was_copy", "copy") if partial else "copy",
        )
        .drop("was_load", "was_row", "was_copy")
    )


def _match(db: Connection, source: str, is_unit: bool, rows: pl.DataFrame, added: list[str]) -> pl.Series:
    """Find the rows already held, note in `matched` that they came again, and return their ids in `rows`."""
    db.execute(
        """CREATE OR REPLACE TEMP TABLE matched
        (record_id BIGINT, arrival BIGINT, "row" BIGINT, last_load INTEGER, last_row BIGINT)"""
    )
    if rows.height and _may_repeat(db, source, is_unit, rows):
        forms = dict.fromkeys(("mode", "component", "position"), "replace(lower({0}.{1}), ' ', '')")
        forms["problem"] = "if({0}.problem IS NULL, NULL, {0}.raw)"
        if not is_unit:
            forms["unit_id"] = "ltrim({0}.unit_id, '0')"
        same = [
            " IS NOT DISTINCT FROM ".join(
                forms.get(name, "{0}.{1}").format(side, name) for side in ("old", "new")
            )
            if name in rows.columns
            else f"old.{name} IS NULL"
            for name in ("copy", *_FIELDS, *added, "problem")
        ]
        with visible(db, "arrived", rows if "problem" in rows.columns else rows.drop("raw")):
            db.execute(
                f"""INSERT INTO matched SELECT old.record_id, new.record_id, new."row", new.last_load, new.last_row
                FROM records old JOIN arrived new ON {" AND ".join(same)}
                WHERE {among([source], "old.source")} AND old.is_unit = ?""",
                [is_unit],
            )
        db.execute(
            """UPDATE records SET last_load = matched.last_load, last_row = matched.last_row FROM matched
            WHERE records.record_id = matched.record_id AND matched.last_load > records.last_load"""
        )
    return fetch(db, "SELECT DISTINCT arrival FROM matched").to_series()


def _may_repeat(db: Connection, source: str, is_unit: bool, rows: pl.DataFrame) -> bool:
    """Whether any row held has the id and date of a new one. Comparing whole rows takes several times as long."""
    held = f"FROM records WHERE {among([source])}"
    keys = [name for name in (["unit_id"] if is_unit else ["event_id", "date"]) if name in rows.columns]
    if not (found := bool(scalar(db, f"SELECT EXISTS ({held})"))) or not keys:
        return found
    key = f"hash({', '.join(keys)})"
    with visible(db, "arrived", rows.select(keys)):
        return bool(scalar(db, f"SELECT EXISTS ({held} AND {key} IN (SELECT {key} FROM arrived))"))


def _insert(db: Connection, load: Load, is_unit: bool, rows: pl.DataFrame) -> None:
    for batch in rows.iter_slices(_BATCH):
        with visible(db, "arrived", batch):
            db.execute(
                "INSERT INTO records BY NAME SELECT ? AS source, ? AS is_unit, ? AS load_id, * FROM arrived",
                [load.source, is_unit, load.load_id],
            )


def _enforce_limit(db: Connection, load: Load, first: int, source: SourceConfig, has_units: bool) -> None:
    db.execute(
        f"""CREATE OR REPLACE TEMP TABLE rejected AS
        WITH faulty AS (SELECT record_id, "row", {FAULT} AS reason FROM records WHERE source = ? AND reason IS NOT NULL)
        FROM faulty WHERE record_id >= ?
        UNION ALL SELECT record_id, matched."row", reason FROM faulty JOIN matched USING (record_id)""",
        [load.source, first],
    )
    limit, judged, rows = source.max_rejected, load.read, "rows"
    if source.cursor and load.origin == "query":
        judged, rows = queries.narrow_rejected(db, load, first, limit), "new rows"
    count = scalar(db, "SELECT count(*) FROM rejected")
    if not count or count / judged <= limit:
        return
    faulty = fetch(
        db, 'SELECT rejected."row", reason, raw FROM rejected JOIN records USING (record_id) ORDER BY ALL'
    )
    causes = commonest_causes(faulty).head(3)
    examples = "; ".join(
        f"{rows:,} like row {row}: {reason.rstrip('.')}" for rows, row, reason in causes.iter_rows()
    )
    remedy = "Mend the rows or the source's settings, or raise `max_rejected`."
    if has_units and causes["reason"][0].startswith("unknown unit"):
        remedy += (
            " It loads by itself once its units arrive. If they are another fleet, give the source a `fleet`."
        )
    raise TooManyRejectedError(
        f"{load.file} is refused: {count:,} of its {judged:,} {rows} ({count / judged:.1%}) are faulty, and "
        f"max_rejected is {limit:g}. {examples}. {remedy}",
        faulty,
    )


def _require_whole_histories(db: Connection, load: Load, first: int, again: bool) -> None:
    """Gaps are added up within a delivery, so one that continued a unit's history would start its age from zero."""
    in_force = f"source = $source AND {CURRENT} AND problem IS NULL AND action <> 'ignore'"
    found = db.execute(
        f"""SELECT new."row", unit_id, file
        FROM (FROM records WHERE {in_force} AND record_id >= $first) new
        JOIN (
            SELECT unit_id, min(last_load) AS last_load FROM records ANTI JOIN matched USING (record_id)
            WHERE {in_force} AND record_id < $first AND (last_load < $load OR NOT $again) GROUP BY unit_id
        ) old USING (unit_id)
        JOIN loads ON loads.load_id = old.last_load
        ORDER BY ALL LIMIT 1""",
        {"source": load.source, "first": first, "load": load.load_id, "again": again},
    ).fetchall()
    for row, unit, earlier in found:
        raise InputError(
            f"{load.file}, row {row}: unit {unit} has rows from an earlier delivery ({earlier}) that this one "
            "lacks, so its gaps cannot be added up to ages. Put each unit's whole history in one file, and set "
            f"snapshot = true in sources.{load.source} if the latest file corrects the others."
        )


def commonest_causes(faulty: pl.DataFrame) -> pl.DataFrame:
    """Each kind of reason, commonest first: how many `rows` have it, and the first such `row` and its `reason`."""
    cause = pl.col("reason").str.replace_all(r"""'[^']*'|"[^"]*"|[0-9]+""", "").str.extract("^([^:]*)")
    kinds = faulty.group_by(cause.alias("cause")).agg(pl.len().alias("rows"), pl.col("row", "reason").first())
    return kinds.sort("rows", "row", descending=[True, False]).drop("cause")


def _looks_repeated(db: Connection, load: Load, meters: list[str]) -> bool:
    """Whether this is a second export in which some column, such as the date of export, has changed."""
    same = ["date", "action", "component", "position", "mode", *meters]
    twins = scalar(
        db,
        f"""SELECT count(*) FROM (FROM records WHERE load_id = $load AND problem IS NULL AND action = 'failure') new
        SEMI JOIN (FROM records WHERE source = $source AND last_load < $load AND NOT withdrawn) old
            ON old.unit_id = new.unit_id
            AND {" AND ".join(f"old.{name} IS NOT DISTINCT FROM new.{name}" for name in same)}""",
        {"load": load.load_id, "source": load.source},
    )
    smaller = scalar(
        db,
        """SELECT least(count(*) FILTER (last_load = $load), count(*) FILTER (last_load < $load))
        FROM records WHERE source = $source AND action = 'failure'""",
        {"load": load.load_id, "source": load.source},
    )
    return bool(twins >= _FEWEST_TWINS and twins > _TWIN_SHARE * smaller)


def _left_behind(db: Connection, load: Load) -> int:
    if load.origin != "file" or not load.repeated:
        return 0
    return int(
        scalar(
            db,
            f"""SELECT count(*) FROM records WHERE event_id IS NULL AND {FAULT} IS NULL AND action <> 'ignore'
            AND last_load = (
                SELECT max(load_id) FROM loads WHERE source = ? AND file = ? AND status = 'loaded' AND load_id < ?)""",
            [load.source, load.file, load.load_id],
        )
    )
