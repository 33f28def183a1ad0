"""Identity, corrections and the rules across files."""

import random
from datetime import date, timedelta

import polars as pl
import pytest
from group_data import deliver, load

from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.warehouse import Warehouse, ledger
from prefect_reliability.warehouse.records import TooManyRejectedError
from prefect_reliability.warehouse.rules import settle
from prefect_reliability.warehouse.sql import CURRENT, FAULT

CONFIG = """
[sources.units]
kind = "units"
[models.m]
kind = "competing_risks"
limit = { miles = 550 }
interval = "wald"
overhaul = "perfect"
[sources.log]
kind = "warranty"
meters = { miles = "miles" }
max_rejected = 1
"""
DECISIONS = """
[policies.overhaul]
model = "m"
planned_cost = 20
[forecasts.claims]
model = "m"
months = 2
"""
FIGURES = ("fits", "parameters", "metrics", "curves", "policies", "schedule", "forecast", "risk")
UNITS = "unit_id,in_service_date,retired_date\na,2020-01-01,\nb,2020-01-01,2020-06-01\n007,2020-01-01,"
HEAD = "event_id,unit_id,date,miles,action\n"


@pytest.fixture
def send(tmp_path):
    """Deliver rows, and get the miles of the events in force and the reasons in quarantine."""

    def send(rows, source="log", text=CONFIG):
        fresh = {} if (tmp_path / "reliability.duckdb").exists() else {"units": UNITS}
        config = load(tmp_path, text, **fresh, **{source: rows})
        with Warehouse(config.warehouse_path).connect() as db:
            held, loads = ledger.quarantine_table(db, ["log"]), ledger.loads_table(db, ["log"])
            miles = db.execute(
                """SELECT c1 FROM records WHERE action = 'failure' AND NOT replaced AND NOT withdrawn
                AND coalesce(problem, unit_fault) IS NULL ORDER BY c1"""
            ).fetchall()
            send.stored = db.execute("SELECT count(*) FROM records WHERE NOT is_unit").fetchall()[0][0]
        assert loads["quarantined"].sum() == held.height and loads["duplicate"].min() >= 0
        send.counts = loads.select("loaded", "duplicate", "ignored", "quarantined").row(-1)
        return [value for (value,) in miles], held["reason"].str.extract("^([^:]*)").to_list()

    return send


def test_corrections_and_cancellations_keep_the_earlier_versions(send):
    send(HEAD + "1,a,2020-02-01,10,\n2,a,2020-03-01,20,\n3,a,2020-04-01,30,\n3,a,2020-04-01,30,")
    assert send.counts == (3, 1, 0, 0)
    assert send(HEAD + "1,a,2020-02-01,11,\n2,,,,ignore\n3,a,2020-04-01,30,") == ([11, 30], [])
    assert (send.counts, send.stored) == ((1, 1, 1, 0), 5)


def test_a_faulty_version_replaces_nothing_until_it_is_sound(send):
    send(HEAD + "1,a,2020-02-01,10,")
    assert send(HEAD + "1,z,2020-02-01,11,\n2,a,soon,20,")[0] == [10]
    assert send(HEAD + "2,a,2020-03-01,20,") == ([10, 20], ["unknown unit"])
    assert send("unit_id,in_service_date\nz,2020-01-01", "units") == ([11, 20], [])


def test_rows_with_no_id_are_known_by_content_and_count(send):
    twice = "unit_id,date,miles,mode,Note\n" + "007,2020-02-01,10,Oil leak,x\n" * 2
    assert send(twice)[0] == [10, 10]
    assert send("note,Mode,miles,date,unit_id\n" + "x,OIL  LEAK,10.0,1 Feb 2020,7\n" * 3)[0] == [10, 10, 10]
    assert send.counts == (1, 2, 0, 0)
    assert send(twice.replace(",x", ",y", 1))[0] == [10] * 4


def test_each_rule_across_files_and_its_reversal(send):
    rows = "1,z,2020-02-01,1,\n2,a,2019-12-31,2,\n3,b,2020-06-02,9,\n4,b,2020-06-01,4,\n5,7,2020-01-01,5,"
    assert send(HEAD + rows) == ([4, 5], ["unknown unit", "before service", "after retirement"])
    # With units 007 and 07 both listed, 7 could be either.
    units = "unit_id,in_service_date\na,2019-01-01\nb,2020-01-01\n07,2020-01-01"
    assert send(units, "units") == ([2, 4, 9], ["unknown unit", "unknown unit"])


def test_a_backward_meter_costs_no_row(send):
    rows = "1,a,2020-02-01,10,\n2,a,2020-03-01,2000,\n3,a,2020-04-01,30,\n4,a,2020-05-01,0,"
    assert send(HEAD + rows) == ([0, 10, 30, 2000], [])
    assert send(HEAD + "2,a,2020-03-01,2,") == ([0, 2, 10, 30], [])


def test_gaps_need_each_units_whole_history(send):
    text, head = CONFIG + 'gaps = ["miles"]', "unit_id,miles\n"
    send(head + "a,10\na,5", text=text)
    with pytest.raises(InputError, match="row 2: unit a has rows from an earlier delivery"):
        send(head + "b,1\na,7", text=text)
    assert send(head + "a,10\na,5\na,7", text=text)[0] == [10, 15, 22]
    assert send(head + "a,10\nb,1", text=text)[0] == [1, 10, 15, 22]


def test_exports_that_overlap_and_differ_in_one_column_are_doubted(tmp_path):
    def export(days):
        rows = [("a", date(2020, 2, 1) + timedelta(day), day, str(days)) for day in days]
        return pl.DataFrame(rows, schema=["unit_id", "date", "miles", "exported"], orient="row")

    load(tmp_path, CONFIG, units=UNITS, log=export(range(1, 31)))
    config = load(tmp_path, CONFIG, log=export(range(25, 55)))
    [data] = Warehouse(config.warehouse_path).model_input(config, "m", date(2021, 1, 1))
    assert "count twice" in " ".join(data.warnings)


def test_a_snapshot_withdraws_what_it_lacks(send):
    text, both = CONFIG + "snapshot = true", HEAD + "1,a,2020-02-01,10,\n,a,2020-03-01,20,"
    send(both, text=text)
    assert send(HEAD + "3,a,2020-04-01,30,", text=text)[0] == [30]
    assert send(both, text=text)[0] == [10, 20] and send.stored == 3


def test_a_share_equal_to_max_rejected_passes_and_repeated_faults_still_count(send):
    text, rows = CONFIG.replace("max_rejected = 1", "max_rejected = 0.5"), HEAD + "1,z,2020-02-01,1,\n"
    assert send(rows + "2,a,2020-02-01,2,", text=text) == ([2], ["unknown unit"])
    with pytest.raises(TooManyRejectedError, match=r"2 of its 3 rows.*unknown unit"):
        send(rows + "3,y,2020-02-01,1,\n4,a,2020-03-01,3,", text=text)


def history(rng):
    """Units, first versions of some claims, and claims, with every kind of fault. Some with no id repeat."""
    start = date(2020, 1, 1)
    units = [{"unit_id": f"u{n}", "in_service_date": start + timedelta(rng.randrange(20))} for n in range(25)]
    claims = []
    for number in range(150):
        day = max(rng.randrange(15, 60), rng.randrange(55))
        claim = {
            "event_id": str(number) if number % 3 else None,
            "unit_id": f"u{rng.randrange(27)}",
            "date": start + timedelta(day),
            "miles": day * rng.choices([10, 1, 100], [40, 2, 1])[0],
            "mode": rng.choice(["leak", "wear"]),
            "cost": number,
            "action": rng.choices(["failure", "preventive", "ignore"], [10, 1, 1])[0],
        }
        claims.append([claim] * (1 if number % 9 else 2))
    drafts = [
        [{**rng.choice(claims)[0], "event_id": claim["event_id"]}]
        for claim, *_ in claims
        if claim["event_id"]
    ]
    return [[unit] for unit in units], drafts[::2], claims


def shuffled(rng, source, bundles):
    """The rows in a few deliveries that overlap. Equal rows with no id stay together, as their count is per file."""
    bundles = rng.sample(bundles, len(bundles))
    cuts = sorted(rng.sample(range(1, len(bundles)), 2))
    parts = [
        bundles[low:high] + rng.sample(bundles, 3)
        for low, high in zip([0, *cuts], [*cuts, None], strict=True)
    ]
    parts = [{id(bundle): bundle for bundle in part}.values() for part in [*parts, rng.choice(parts)]]
    return [
        (source, pl.DataFrame([row for bundle in part for row in bundle], infer_schema_length=None))
        for part in parts
    ]


def delivered(folder, deliveries):
    """The config, and the rows in force and in quarantine. Judging them all afresh must change nothing."""
    config = load(folder, CONFIG + DECISIONS)
    with Warehouse(config.warehouse_path).connect() as db:
        for source, rows in deliveries:
            deliver(db, config, source, rows)
        standing = "FROM records ORDER BY record_id"
        piecemeal = db.execute(standing).fetchall()
        settle(db, config, force=True)
        assert db.execute(standing).fetchall() == piecemeal
        return config, db.execute(f"SELECT raw, {FAULT} FROM records WHERE {CURRENT} ORDER BY ALL").fetchall()


def whole_and_in_pieces(seed):
    """One history delivered in two ways. In both, a correction comes after the version that it corrects."""
    rng = random.Random(seed)
    parts = list(zip(("units", "log", "log"), history(rng), strict=True))
    whole = [(name, pl.DataFrame([row for rows in bundles for row in rows])) for name, bundles in parts]
    units, drafts, claims = (rng.sample(shuffled(rng, *part), 4) for part in parts)
    pieces = drafts + claims
    for piece in units:
        pieces.insert(rng.randrange(len(pieces) + 1), piece)
    return whole, pieces


@pytest.mark.parametrize("seed", range(2, 5))
def test_any_order_split_or_repetition_leaves_the_same_rows(tmp_path, seed):
    whole, pieces = whole_and_in_pieces(seed)
    assert delivered(tmp_path / "pieces", pieces)[1] == delivered(tmp_path / "whole", whole)[1]


def test_any_order_split_or_repetition_publishes_the_same_figures(tmp_path):
    def published(name, deliveries):
        tables = run_pipeline(delivered(tmp_path / name, deliveries)[0], date(2020, 3, 1)).tables
        # A message names a record by its row in the delivery, which differs.
        tables["fits"] = tables["fits"].with_columns(
            pl.col("reason", "notes").str.replace_all(r"row \d+", "row")
        )
        figures = {name: table.rows() for name, table in tables.items() if name in FIGURES}
        return figures | {"quarantine": sorted(tables["quarantine"].select("reason", "content").rows())}

    whole, pieces = map(published, ("whole", "pieces"), whole_and_in_pieces(1))
    assert all(whole.values()) and pieces == whole
