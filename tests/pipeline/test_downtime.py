"""Downtime, from a file to the warehouse."""

import lzma
import shutil
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.outages import net_outages
from prefect_reliability.sources import read_frame
from prefect_reliability.warehouse import Warehouse

FORMATS = Path(__file__).parents[1] / "warehouse" / "formats"


def read(cells, **keys):
    frame = pl.DataFrame(cells).with_columns(unit_id=pl.lit("a"))
    return read_frame(frame, SourceConfig(kind="maintenance", **keys))


@pytest.mark.parametrize(
    ("start", "end", "hour", "hours"),
    [
        ("2025-02-13 08:00", "2025-02-13 12:30", 8, 4.5),
        ("2025-02-13T22:15:00", "2025-02-14T01:00:00.5", 22.25, 2.75),
        ("2/13/2025 12:30 AM", "2/13/2025 12:30 PM", 0.5, 12),
        ("Thu 13.02.2025 08.30", "13.02.2025 17.00", 8.5, 8.5),
        ("13FEB2025:08:00:00", "13FEB25:09:00:00", 8, 1),
        ("20250213T060000", "20250213180000", 6, 12),
        ("45701.25", "45702.5", 6, 30),
        ("2025-03-30T01:00+01:00", "2025-03-30T04:00+02:00", 1, 2),
        ("2025-03-30T10:00:00Z", "2025-03-30T08:00:00-03:30", 10, 1.5),
        ("2025-02-13", "2025-02-15", None, 48),
        ("2025-02-13 08:00", "2025-02-13", 8, None),
        ("2025-02-13 08:00", None, 8, np.inf),
        ("2025-02-13 08:00", "9999-12-31", 8, np.inf),
    ],
)
def test_an_outage_keeps_its_time_of_day(start, end, hour, hours):
    rows = read({"date": [start], "Back": [end]}, columns={"restored_date": "Back"}).rows
    assert rows.select("start_hour", "downtime_hours", "problem").row(0) == (hour, hours, None)


def test_dates_and_times_in_columns_of_their_own():
    cells = {"A": ["2025-02-13"], "a time": ["23:00"], "B": ["2025-02-14"], "b time": ["1:30"]}
    rows = read(cells, columns={"date": ["A", "a time"], "restored_date": ["B", "b time"]}).rows
    assert rows["downtime_hours"].item() == 2.5


def test_an_end_before_its_start_is_a_fault():
    cells = {"date": ["2025-02-13 08:00"] * 3, "Back": ["2025-02-13 07:59", "2025-02-12", "soon"]}
    problems = read(cells, columns={"restored_date": "Back"}).rows["problem"]
    assert ["before the outage began" in one for one in problems] == [True, True, False]
    rows = read({"date": ["2025-02-13"] * 2, "Down": [-1, 2]}, columns={"downtime_hours": "Down"}).rows
    assert rows["problem"].is_null().to_list() == [False, True]


def test_a_column_found_by_its_name_alone_costs_no_row():
    delivery = read({"date": ["2025-02-13"] * 2, "Restored date": ["soon", "2025-02-14"]})
    assert delivery.rows.select("downtime_hours", "problem").rows() == [(None, None), (24, None)]
    assert "cannot be read" in delivery.warnings[0]


def test_the_lines_of_one_event_are_one_outage():
    cells = {
        "event_id": ["1"] * 3,
        "date": ["2025-02-13 09:00", "2025-02-13 08:00", "2025-02-13 08:00"],
        "restored_date": ["2025-02-13 15:00", "2025-02-13 10:00", None],
    }
    rows = read(cells, lines=True).rows.filter(action="failure")
    assert rows.select("start_hour", "downtime_hours").rows() == [(8, 7)]


def outages(rows):
    schema = {"unit": pl.Int64, "date": pl.Date, "start_hour": pl.Float64, "downtime_hours": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 120), st.integers(0, 50)), max_size=12))
def test_overlaps_count_once(cases):
    rows = [(unit, date(1969, 12, 30) + timedelta(at // 24), at % 24, hours) for unit, at, hours in cases]
    start, end = net_outages(outages(rows), np.zeros(len(rows), dtype=bool))
    down = {(unit, hour) for unit, at, hours in cases for hour in range(at, at + hours)}
    assert (end - start).sum() == 3600 * len(down)


@pytest.mark.parametrize(("hours", "total"), [([3, 2], 5), ([20, 10], 24), ([5, 48], 48)])
def test_outages_with_no_time_of_day_follow_each_other_within_the_day(hours, total):
    rows = outages([(0, date(2025, 1, 1), None, one) for one in hours])
    start, end = net_outages(rows, np.zeros(2, dtype=bool))
    assert (end - start).sum() == 3600 * total


@pytest.mark.parametrize("has_column", [False, True])
def test_a_warehouse_of_format_1_knows_its_rows_in_a_later_export(tmp_path, has_column):
    file = tmp_path / "reliability.duckdb"
    file.write_bytes(lzma.decompress((FORMATS / "1.duckdb.xz").read_bytes()))
    config = load_config(shutil.copy(FORMATS / "1.toml", tmp_path / "reliability.toml"))
    with duckdb.connect(file) as db:
        if has_column:  # As format 1 kept a column of that name.
            db.execute("""ALTER TABLE records ADD COLUMN c99 VARCHAR;
                INSERT INTO record_columns VALUES ('c99', 'attr:downtimehours', 'claims', 'Downtime hours');
                UPDATE records SET c99 = '4', raw = raw || chr(31) || '4' WHERE source = 'claims';
                UPDATE loads SET header = list_append(header, 'Downtime hours') WHERE source = 'claims'""")
        header, lines = db.execute(
            """SELECT header, list(raw) FROM records JOIN loads USING (load_id)
            WHERE records.source = 'claims' AND NOT replaced AND unit_id <> 'z' GROUP BY header ORDER BY count(*) DESC"""
        ).fetchall()[0]
        held = db.execute("SELECT count(*) FROM records").fetchall()
    (tmp_path / "claims_9.csv").write_text("\n".join([",".join(header), *lines]).replace("\x1f", ","))
    assert ingest_sources(config).duplicate >= len(lines)
    [data] = Warehouse(file).model_input(config, "claims", date(2020, 6, 1))
    with Warehouse(file).connect() as db:
        assert db.execute("SELECT count(*) FROM records").fetchall() == held
    assert data.events.height == 41
    assert data.events.get_column("downtime_hours", default=pl.Series([0])).sum() == 41 * 4 * has_column
