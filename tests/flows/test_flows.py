"""The flows, tasks, block and commands that need a Prefect server. They share one."""

import json
import logging
import os
import sqlite3
import subprocess
import sys
from functools import partial

import pandas as pd
import polars as pl
import pytest
from prefect import flow
from prefect.blocks.system import Secret
from prefect_api import events, post, wait_for
from small_project import AS_OF, EXPOSURE, HEADER, RATE, Project, claims

from prefect_reliability import flows, tasks
from prefect_reliability.blocks import ReliabilityWarehouse
from prefect_reliability.cli import exit_status
from prefect_reliability.schemas.errors import InputError, WarehouseError
from prefect_reliability.warehouse import Warehouse

pytestmark = pytest.mark.usefixtures("prefect_server")
FIRST = {"A": 20 / EXPOSURE, "B": 30 / EXPOSURE}


def test_the_three_flows_in_turn_publish_what_refresh_does(tmp_path):
    staged, whole = Project(tmp_path / "staged"), Project(tmp_path / "whole")
    assert flows.ingest(staged.file).loaded == 70
    assert [one.status for one in flows.refit(staged.file, AS_OF).groups] == ["ok", "ok"]
    assert not staged.latest.exists()
    flows.publish(staged.file, AS_OF)
    result = flows.refresh(config=str(whole.file), as_of=str(AS_OF))
    assert staged.rates() == whole.rates() == FIRST
    assert staged.by_group("reused") == {"A": True, "B": True}
    assert result.folder == whole.latest.resolve()


def test_prefect_hears_of_publications_alerts_refusals_and_assets(tmp_path, prefect_server):
    project = Project(tmp_path, top='name = "Heard <b>"', filled=False)
    plant = "<img src=x>[y](z)|*"
    (tmp_path / "inbox/units.csv").write_text(f"unit_id,in_service_date,plant\nA0,2020-01-01,{plant}\n")
    project.deliver("a.csv", claims("A", 200)[::10])
    project.run()
    project.deliver("b.csv", claims("A", 400, first=200)[::10])
    flows.refresh(project.file, AS_OF)
    project.deliver("bad.csv", ["X,A0,soon,failure"])
    with pytest.raises(flows.IncompleteRunError, match=r"bad\.csv") as raised:
        flows.refresh(project.file, AS_OF)
    assert raised.value.result.tables["fits"]["status"].to_list() == ["held"]

    def heard(name, resource="prefect-reliability.heard-b", count=1):
        return wait_for(lambda: (found := events(prefect_server, name, resource))[count - 1 :] and found)

    published = heard("prefect-reliability.run.published", count=2)
    assert {event["resource"]["status"] for event in published} == {"complete", "incomplete"}
    [refused] = heard("prefect-reliability.source.refused")
    assert "soon" in refused["payload"]["reason"]
    [alert] = [
        one for one in heard("prefect-reliability.alert.raised") if one["resource"]["alert"] == "large_move"
    ]
    assert alert["payload"]["group"] == plant
    assert (
        heard("prefect.asset.materialization.succeeded", "reliability://heard-b/fits")[0]["payload"]["rows"]
        == 1
    )

    keys = {"artifacts": {"key": {"any_": ["heard-b-summary", "heard-b-figures"]}}}
    artifacts = post(prefect_server, "/artifacts/filter", keys)
    assert len(artifacts) == 4
    for artifact in artifacts:
        assert "&lt;img" in artifact["data"]
        assert not any(markup in artifact["data"] for markup in ("<", "[y](z)", "|*"))


def test_a_flow_of_ones_own_can_feed_frames(tmp_path):
    project = Project(tmp_path, filled=False)
    project.file.write_text(
        "\n".join(line for line in project.file.read_text().splitlines() if "path" not in line)
    )
    units = pd.DataFrame(
        {"unit_id": [f"A{n}" for n in range(10)], "in_service_date": "2020-01-01", "plant": "A"}
    )
    rows = pl.read_csv("\n".join([HEADER, *claims("A", 20)]).encode())

    @flow
    def mine():
        with tasks.open_run(project.file, AS_OF) as run:
            tasks.ingest_frame(run, "units", units)
            for _ in range(2):
                tasks.ingest_frame(run, "claims", rows)
            bad = tasks.ingest_frame(run, "units", units.drop(columns="unit_id").head(0), return_state=True)
            return tasks.publish_results(run, tasks.refit_models(run)).exit_status, bad.result(
                raise_on_failure=False
            )

    status, fault = mine()
    assert (status, project.rates()) == (0, {"A": FIRST["A"]})
    assert isinstance(fault, InputError)


def test_a_query_takes_its_url_from_a_block_and_never_logs_it(tmp_path, prefect_server, caplog):
    project = Project(tmp_path, filled=False)
    project.add_units("units.csv", "A")
    query = 'query = "SELECT rowid AS n, * FROM claims"\ncursor = "n"\nurl_block = "claims-db"'
    project.file.write_text(project.file.read_text().replace('path = "inbox/claims/*"', query))
    database = tmp_path / "hunter2.db"
    with pytest.raises(flows.IncompleteRunError, match="no Secret block 'claims-db'"):
        flows.ingest(project.file)
    Secret(value=f"sqlite:///{database}").save("claims-db")
    caplog.set_level(logging.DEBUG, "prefect.task_runs")
    for first in (0, 10):
        with sqlite3.connect(database) as connection:
            connection.execute(f"CREATE TABLE IF NOT EXISTS claims ({HEADER})")
            connection.executemany(
                "INSERT INTO claims VALUES (?, ?, ?, ?)", [r.split(",") for r in claims("A", 10, first)]
            )
        connection.close()
        flows.refresh(project.file, AS_OF)
    assert project.rates() == {"A": FIRST["A"]}
    assert project.table("loads").filter(source="claims")["read"].to_list() == [10, 11]
    logs = caplog.text + json.dumps(post(prefect_server, "/logs/filter"))
    assert "new rows" in logs and "hunter2" not in logs
    assert not [path for path in project.latest.iterdir() if b"hunter2" in path.read_bytes()]


def test_a_dashboard_that_holds_the_warehouse_is_waited_out(tmp_path, monkeypatch):
    project = Project(tmp_path)
    project.run()
    hold = "import duckdb, sys; c = duckdb.connect(sys.argv[1], read_only=True); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", hold, tmp_path / "reliability.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as dashboard:
        dashboard.stdout.readline()
        retries = []

        def close_it(message):
            retries.append(message)
            dashboard.communicate()

        monkeypatch.setattr("prefect_reliability.pipeline.ingest.Warehouse", partial(Warehouse, patience=0))
        monkeypatch.setattr("prefect_reliability.tasks.retries.note", close_it)
        assert flows.refresh(project.file, AS_OF).exit_status == 0
    [message] = retries
    assert "Another program holds" in message


def test_the_warehouse_block_is_registered_and_only_reads(tmp_path):
    from prefect.plugins import load_prefect_collections

    assert load_prefect_collections()["prefect_reliability"].ReliabilityWarehouse is ReliabilityWarehouse
    Project(tmp_path).run()
    ReliabilityWarehouse(path=str(tmp_path / "reliability.duckdb")).save("fleet")
    block = ReliabilityWarehouse.load("fleet")
    with pytest.raises(WarehouseError, match="one SELECT"):
        block.query("SELECT 1; DELETE FROM metric_history")
    assert block.query('SELECT estimate FROM metric_history WHERE "group" = ?', ["B"]).item() == FIRST["B"]


def test_run_prints_the_figures_and_status_shows_what_is_held(tmp_path, capsys):
    project = Project(tmp_path)
    config = ["--config", str(project.file)]
    assert exit_status(["status", *config]) == 0
    assert "Nothing has been published" in capsys.readouterr().out
    assert exit_status(["run", *config, "--as-of", str(AS_OF)]) == 0
    out = capsys.readouterr().out
    assert "0.00300" in out
    assert out.endswith(f"Report: {project.latest / 'report.html'}\n")

    project.deliver("[bold]bad.csv", ["X,A0,soon,failure"])
    assert exit_status(["run", *config, "--as-of", "2022-10-07"]) == 1
    assert "[bold]bad.csv" in capsys.readouterr().err
    project.deliver("unseen.csv", [])
    assert exit_status(["status", *config]) == 0
    out = capsys.readouterr().out
    assert all(words in out for words in ("held", "10 days old", "[bold]bad.csv", "unseen.csv"))


def test_dask_gives_the_figures_of_threads_and_survives_the_loss_of_a_worker(tmp_path, monkeypatch):
    from distributed import LocalCluster

    fuse = tmp_path / "fuse"
    models = f"{RATE}options = {{ die_once = '{fuse}' }}\n[models.real]\nkind = 'competing_risks'\ngroup_by = ['plant']"
    models += "\n[policies.real]\nmodel = 'real'\nreliability = 0.5\n[forecasts.real]\nmodel = 'real'"
    threads = Project(tmp_path / "threads", models=models)
    flows.refresh(threads.file, AS_OF)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, memory_limit=None, **local
    ) as cluster:
        dask = Project(tmp_path / "dask", top=f'dask_address = "{cluster.scheduler_address}"', models=models)
        fuse.touch()
        result = flows.refresh(dask.file, AS_OF)
    assert not fuse.exists()
    assert os.getpid() not in {one.fit.state["process"] for one in result.fitted if one.data.name == "rate"}
    assert dask.table("parameters")["model"].n_unique() == 2
    assert all(all(one.prepared.values()) for one in result.fitted if one.data.name == "real")
    for name in ("fits", "parameters", "metrics", "curves", "policies", "schedule", "forecast"):
        assert dask.table(name).equals(threads.table(name))


def test_run_pipeline_publishes_what_refresh_does(tmp_path):
    models = """
[models.m]
kind = "competing_risks"
interval = "wald"
group_by = ["plant"]
[policies.p]
model = "m"
reliability = 0.5
[forecasts.f]
model = "m"
"""
    plain = Project(tmp_path / "plain", models=models).run().tables
    flowed = flows.refresh(Project(tmp_path / "flowed", models=models).file, AS_OF).tables
    assert plain["forecast"].height and plain.keys() == flowed.keys()
    assert [name for name in plain if not plain[name].equals(flowed[name])] == []
