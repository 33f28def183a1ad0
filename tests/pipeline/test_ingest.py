"""Files in an inbox, through the real readers and gate."""

import json
import os
import sqlite3
from datetime import date

import polars as pl
import pytest

from prefect_reliability.cli.check import check
from prefect_reliability.pipeline.arrivals import Arrival, in_order
from prefect_reliability.pipeline.ingest import (
    ingest_delivery,
    ingest_sources,
    intake_tables,
    standing_refusals,
)
from prefect_reliability.schemas.config import load_config
from prefect_reliability.sources import read_frame
from prefect_reliability.warehouse import Warehouse

CONFIG = """
[sources.cars]
kind = "units"
path = "cars*.csv"

[models.m]
kind = "competing_risks"

[sources.claims]
kind = "warranty"
path = "claims*.csv"
"""
CARS = "unit_id,in_service_date\na,2020-01-01\nb,2020-01-01\n"
HEAD = "event_id,unit_id,date,cost\n"


class Project:
    def __init__(self, folder):
        self.folder, self.clock = folder, 1_700_000_000
        self.configure()
        self.put("cars.csv", CARS)

    def configure(self, more="", text=CONFIG):
        (self.folder / "reliability.toml").write_text(text + more)
        self.config = load_config(self.folder / "reliability.toml")

    def put(self, name, text):
        self.clock += 60
        (self.folder / name).write_text(text)
        os.utime(self.folder / name, (self.clock, self.clock))

    def ingest(self):
        result = ingest_sources(self.config)
        assert result.read == result.loaded + result.duplicate + result.ignored + result.quarantined
        return result

    def events(self, column="cost"):
        [data] = Warehouse(self.config.warehouse_path).model_input(self.config, "m", date(2025, 1, 1))
        return sorted(data.events[column])


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_known_content_is_skipped_but_a_file_put_back_speaks_again(project):
    first = HEAD + "1,a,2020-02-01,10\n"
    project.put("claims.csv", first)
    assert project.ingest().loaded == 3
    project.put("claims.csv", HEAD + "1,a,2020-02-01,11\n")
    project.put("claims_copy.csv", first)
    result = project.ingest()
    assert (result.files, result.skipped, project.events()) == (1, 2, [11])
    project.put("claims.csv", first)
    assert (project.ingest().files, project.events()) == (1, [10])
    assert intake_tables(project.config)["loads"]["status"].to_list().count("duplicate") == 1


def test_a_refused_file_stands_until_its_units_arrive_and_keeps_its_place(project):
    project.put("claims_1.csv", HEAD + "1,a,2020-02-01,10\n2,z,2020-02-01,20\n")
    project.put("claims_2.csv", HEAD + "1,a,2020-02-01,11\n")
    assert "row 3: unknown unit" in project.ingest().refused["claims"]
    assert list(standing_refusals(project.config)) == ["claims"]
    [row] = intake_tables(project.config)["quarantine"].rows(named=True)
    assert (row["file"], row["row"], json.loads(row["content"])["unit_id"]) == ("claims_1.csv", 3, "z")
    assert project.events() == [11]
    project.put("cars_2.csv", "unit_id,in_service_date\nz,2020-01-01\n")
    assert not project.ingest().refused and project.events() == [11, 20]


def test_bad_files_name_their_cause_and_change_nothing(project):
    project.put("claims.csv", HEAD + "1,a,2020-02-01,10\n")
    project.ingest()
    project.put("claims_empty.csv", "")
    project.put("claims_date.csv", HEAD + "1,a,soon,99\n")
    project.put("cars_2.csv", "name,in_service_date\nc,2020-01-01\n")
    project.configure('[sources.lost]\nkind = "readings"\npath = "lost.csv"\nmeters = { km = "km" }')
    refused = project.ingest().refused
    assert "is empty" in refused["claims"] and "soon" in refused["claims"]
    assert "unit_id" in refused["cars"] and "lost.csv" in refused["lost"]
    assert project.events() == [10]
    for name in ("claims_empty.csv", "claims_date.csv", "cars_2.csv"):
        (project.folder / name).unlink()
    project.configure()
    assert not project.ingest().refused and intake_tables(project.config)["quarantine"].is_empty()


def test_a_changed_mapping_reloads_files_that_are_there_and_files_that_are_gone(project):
    head = "unit_id,date,Parts,Total\n"
    project.configure('columns = { cost = "Parts" }')
    project.put("claims_1.csv", head + "a,2020-02-01,1,10\n")
    project.put("claims_2.csv", head + "a,2020-02-01,1,10\na,2020-02-01,1,10\nb,2020-03-01,2,20\n")
    project.ingest()
    assert project.events() == [1, 1, 2]
    (project.folder / "claims_2.csv").unlink()
    project.configure('columns = { cost = "Total" }')
    assert not project.ingest().refused and project.events() == [10, 10, 20]
    project.configure('columns = { cost = "Totl" }')
    assert "Totl" in project.ingest().refused["claims"] and project.events() == [10, 10, 20]
    project.configure('columns = { cost = "Parts" }')
    assert not project.ingest().refused and project.events() == [1, 1, 2]


def test_mending_a_file_clears_its_quarantine(project):
    project.configure("max_rejected = 0.5")
    project.put("claims.csv", "unit_id,date,cost\na,2020-02-01,1\nb,2020-02-31,2\nb,2020-02-02,3\n")
    assert project.ingest().quarantined == 1
    project.put("claims.csv", "unit_id,date,cost\na,2020-02-01,1\nb,2020-02-28,2\n")
    [notice] = project.ingest().notices
    assert "snapshot = true" in notice and project.events() == [1, 2, 3]
    assert intake_tables(project.config)["quarantine"].is_empty()
    project.configure("max_rejected = 0.5\nsnapshot = true")
    assert project.events() == [1, 2]


def test_a_refused_snapshot_never_overrides_a_later_one(project):
    project.configure("snapshot = true")
    project.put("claims_1.csv", HEAD + "1,z,2020-02-01,10\n")
    project.put("claims_2.csv", HEAD + "2,a,2020-02-01,20\n")
    assert not project.ingest().refused
    project.put("cars_2.csv", "unit_id,in_service_date\nz,2020-01-01\n")
    assert not project.ingest().refused and project.events() == [20]


def test_a_query_is_read_from_its_cursor_which_a_refusal_does_not_move(project, monkeypatch):
    monkeypatch.setenv("CLAIMS_URL", f"sqlite:///{project.folder / 'erp.db'}")
    query = 'query = "SELECT * FROM claims"\nurl_env = "CLAIMS_URL"\ncursor = "changed"'
    project.configure(query, CONFIG.replace('path = "claims*.csv"', ""))
    erp = sqlite3.connect(project.folder / "erp.db", isolation_level=None)
    erp.execute("CREATE TABLE claims (event_id, unit_id, date, cost, changed)")
    erp.execute("INSERT INTO claims VALUES (1, 'a', '2020-02-01', 10, 1), (2, 'a', '2020-02-02', 20, 2)")
    project.ingest()
    erp.execute("INSERT INTO claims VALUES (3, 'z', '2020-02-01', 30, 3), (1, 'a', '2020-02-01', 11, 4)")
    assert "unknown unit" in project.ingest().refused["claims"]
    erp.execute("UPDATE claims SET unit_id = 'b' WHERE event_id = 3")
    assert project.ingest().refused == {} and project.events() == [11, 20, 30]
    # The table keeps both versions of claim 1, and a reconciliation reads both.
    erp.execute("DELETE FROM claims WHERE event_id = 2")
    assert project.ingest().refused == {} and project.events() == [11, 30]
    erp.close()


def test_a_refused_frame_stands_until_another_is_accepted(project):
    project.configure(text=CONFIG.replace('path = "claims*.csv"', ""))
    project.ingest()

    def send(unit):
        frame = pl.DataFrame({"unit_id": [unit], "date": [date(2020, 2, 1)], "cost": [5]})
        return ingest_delivery(project.config, "claims", read_frame(frame, project.config.sources["claims"]))

    assert send("z").refused and project.ingest().refused
    assert (send("a").loaded, send("a").skipped, standing_refusals(project.config)) == (1, 1, {})


def test_files_go_by_time_and_those_copied_together_by_name(tmp_path):
    times = {"c10": 5.0, "c9": 5.1, "a": 90.0, "z": 1.0}
    arrivals = [Arrival(tmp_path, name, "", time, 0) for name, time in times.items()]
    assert [one.name for one in in_order(arrivals)] == ["z", "c9", "c10", "a"]


def test_check_reports_the_rules_across_files_and_writes_nothing(project, capsys):
    def contents():
        return {path.name: path.read_bytes() for path in project.folder.iterdir()}

    project.configure("max_rejected = 0.5")
    project.put("claims.csv", HEAD + "1,a,2020-02-01,10\n2,b,2019-02-01,10\n")
    before = contents()
    assert check(config=project.config.file) == 0 and contents() == before
    assert "row 3: before service" in capsys.readouterr().out

    project.ingest()
    project.configure('max_rejected = 0.5\n[models.typo]\nkind = "life"\ngroup_by = ["Plnat"]')
    before = contents()
    assert check(config=project.config.file) == 2 and contents() == before
    assert "no column 'Plnat'" in capsys.readouterr().out


def test_kitchener(tmp_path, public_data):
    """The counts were made independently from the city's files."""
    project = Project(tmp_path)
    project.configure(
        text=f"""
        [sources.mains]
        kind = "units"
        path = '{public_data / "kitchener_mains.csv"}'
        columns = {{ unit_id = "WATMAINID", in_service_date = "INSTALLATION_DATE" }}
        [sources.breaks]
        kind = "maintenance"
        path = '{public_data / "kitchener_breaks.csv"}'
        columns = {{ unit_id = "ASSETID", date = "INCIDENT_DATE", action = "STATUS" }}
        actions = {{ failure = ["REPAIR COMPLETED"], ignore = ["CANCELLED"] }}
        max_rejected = 0.4
        [models.m]
        kind = "competing_risks"
        where = {{ MATERIAL = ["CI", "DI"] }}
        group_by = ["MATERIAL"]
        observed_from = 1997-01-01
        """
    )
    assert project.ingest().ignored == 2766 - 2736
    reasons = intake_tables(project.config)["quarantine"]["reason"].str.extract("^([^:]*)").value_counts()
    assert dict(reasons.rows()) == {"unknown unit": 421, "no in-service date": 12, "before service": 331}
    groups = Warehouse(project.config.warehouse_path).model_input(project.config, "m", date(2017, 12, 31))
    assert [(data.windows.height, data.events.height) for data in groups] == [(2177, 1138), (4897, 382)]
