"""`serve` and `prefect.yaml`, against the real server that `serve` starts for itself."""

import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import httpx
import psutil
import pytest
from chromium import chromium
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, PREFECT_HOME, temporary_settings
from prefect_api import flow_runs, post, wait_for
from small_project import RATE, Project, claims

from prefect_reliability.deployments.server import ServerError, prefect_api
from prefect_reliability.deployments.work_pool import write_prefect_yaml
from prefect_reliability.schemas.config import load_config

BIN = Path(sys.executable).parent
BUSY = ("SCHEDULED", "PENDING", "RUNNING")
MODEL = RATE + "stale_after_days = 100000\n"


def environment(home, **more):
    support = Path(sys.modules[Project.__module__].__file__).parent
    ours = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    return {**ours, "PREFECT_HOME": str(home), "PYTHONPATH": str(support), **more}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A project being served, whose usual port is taken."""
    folder = tmp_path_factory.mktemp("served")
    top = 'name = "fleet"\nsettle_seconds = 1\nnightly = "30 2 * * *"\ntimezone = "Asia/Kolkata"\n'
    project = Project(folder, top=top, models=MODEL)
    project.run()
    log = folder / "serve.log"
    with socket.create_server(("127.0.0.1", 0)) as taken, log.open("w") as output:
        port = taken.getsockname()[1]
        env = environment(
            folder / "home", PREFECT_SERVER_API_PORT=str(port), DEALER_URL=f"sqlite:///{folder}/dealer.db"
        )
        command = [BIN / "prefect-reliability", "serve", "--config", project.file]
        process = subprocess.Popen(command, env=env, stdout=output, stderr=output)
        try:
            found = wait_for(
                lambda: (
                    re.search(r"Prefect: +(\S+)\n +Sign in: .* (\S+)\n", log.read_text())
                    or process.poll() is not None
                )
            )
            assert process.poll() is None, log.read_text()
            assert str(port) not in found[1]
            password = Path(found[2]).read_text().strip()
            yield SimpleNamespace(
                project=project,
                ui=found[1],
                url=f"{found[1]}/api".replace("://", f"://{password}@"),
                password=password,
                process=process,
                log=log,
                home=folder / "home",
            )
        finally:
            process.terminate()
            process.wait(120)
            print(log.read_text())


def events_published(project):
    return project.by_group("events")


def event(project, name="prefect-reliability.data.arrived"):
    return {
        "event": name,
        "resource": {"prefect.resource.id": f"prefect-reliability.{project}"},
        "id": str(uuid4()),
        "occurred": datetime.now(UTC).isoformat(),
    }


def test_the_ui_is_served_on_loopback_only(served):
    assert "<html" in httpx.get(served.ui, timeout=60).text
    family = [psutil.Process(served.process.pid), *psutil.Process(served.process.pid).children()]
    listening = [
        one.laddr.ip for member in family for one in member.net_connections() if one.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}


def test_nothing_but_an_arrival_is_accepted_without_the_password(served):
    def status(path, body, **options):
        return httpx.post(f"{served.ui}/api{path}", json=body, timeout=60, **options).status_code

    secrets = {"include_secrets": True}
    assert status("/block_documents/filter", secrets) == 401
    assert status("/block_documents/filter", secrets, auth=("admin", "wrong")) == 401
    assert status("/block_documents/filter", secrets, auth=tuple(served.password.split(":"))) == 200
    arrival, other = event("elsewhere"), event("elsewhere", "prefect-reliability.alert.raised")
    assert status("/events", [arrival]) == 204
    for body in (
        [other],
        [arrival, other],
        arrival,
        [{**arrival, "resource": {"prefect.resource.id": "x"}}],
        [1],
    ):
        assert status("/events", body) == 401
    assert status("/events/filter", []) == 401


def test_a_foreign_origin_is_refused_even_with_the_password(served):
    def status(origin):
        return httpx.post(f"{served.url}/flows/filter", headers={"Origin": origin}, timeout=60).status_code

    assert [status(one) for one in ("https://example.com", "http://127.0.0.1:1", "null")] == [403] * 3
    assert [status(one) for one in (served.ui, served.ui.replace("127.0.0.1", "localhost"))] == [200] * 2


def test_only_its_owner_can_read_the_password_or_prefect_s_database(served):
    files = [served.home / "prefect-reliability.password", *served.home.glob("prefect.db*")]
    assert len(files) > 1 and [path.name for path in files if path.stat().st_mode & 0o077] == []
    secret = served.password.partition(":")[2]
    family = psutil.Process(served.process.pid).children(recursive=True)
    assert secret not in served.log.read_text() + str([one.cmdline() for one in family])


def test_the_password_signs_in_to_the_ui(served):
    with chromium() as browser:
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.route(lambda url: not url.startswith(served.ui), lambda route: route.abort())
        page.goto(f"{served.ui}/deployments")
        page.locator("input[type=password]").fill(served.password)
        page.keyboard.press("Enter")
        page.get_by_text("fleet-nightly").first.wait_for()
        assert "fleet-triggered" in page.content()


def test_another_command_signs_in_by_itself_only_from_the_same_home(served, tmp_path):
    def attempt(home, password=None):
        with (
            temporary_settings(
                {PREFECT_HOME: home, PREFECT_API_URL: f"{served.ui}/api", PREFECT_API_AUTH_STRING: password}
            ),
            prefect_api() as api,
        ):
            return api.url

    assert attempt(served.home) == f"{served.ui}/api"
    with pytest.raises(ServerError, match="It needs credentials, and none were given"):
        attempt(tmp_path)
    with pytest.raises(ServerError, match="refused the credentials in PREFECT_API_AUTH_STRING"):
        attempt(tmp_path, "admin:wrong")


def test_the_nightly_run_is_scheduled_in_its_time_zone_and_fires(served):
    runs = wait_for(lambda: flow_runs(served.url, "fleet-nightly", "SCHEDULED"))
    assert {run["expected_start_time"][11:16] for run in runs} == {"21:00"}
    before = served.project.latest.resolve()
    # Bring the scheduler's own next run forward, in place of waiting for the night.
    soon = (datetime.now(UTC) + timedelta(seconds=2)).isoformat()
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": soon}}
    post(served.url, f"/flow_runs/{runs[0]['id']}/set_state", {"state": state, "force": True})
    [run] = wait_for(lambda: flow_runs(served.url, "fleet-nightly", "COMPLETED", "FAILED", "CRASHED"))
    assert (run["state_type"], run["auto_scheduled"]) == ("COMPLETED", True)
    assert served.project.latest.resolve() != before


def test_a_burst_of_ten_files_is_published_by_at_most_two_runs(served):
    for number in range(10):
        served.project.deliver(f"burst-{number}.csv", claims("A", 1, first=20 + number))
    wait_for(lambda: events_published(served.project)["A"] == 30)
    wait_for(lambda: not flow_runs(served.url, "fleet-triggered", *BUSY))
    assert [run["state_type"] for run in flow_runs(served.url, "fleet-triggered")] in (
        ["COMPLETED"],
        ["COMPLETED"] * 2,
    )


def test_a_file_that_lands_during_a_run_is_published_with_no_other_action(served):
    project, before = served.project, len(flow_runs(served.url, "fleet-triggered"))
    gate = project.folder / "gate"
    project.file.write_text(project.file.read_text() + f"options = {{ wait_while = '{gate}' }}\n")
    gate.write_text("")
    project.deliver("one.csv", claims("B", 1, first=30))
    wait_for(gate.read_text)
    project.deliver("two.csv", claims("B", 1, first=31))
    wait_for(lambda: len(flow_runs(served.url, "fleet-triggered")) == before + 2)
    gate.unlink()
    wait_for(lambda: events_published(project)["B"] == 32)


def test_serve_outlasts_an_outage_and_a_query_s_new_row_then_starts_a_run(served):
    wait_for(lambda: not flow_runs(served.url, "fleet-triggered", *BUSY))
    # An outage is not acted on while a run holds the slot, which it does until its process has gone and been noted.
    runner = psutil.Process(served.process.pid)
    wait_for(lambda: len(runner.children()) == 1)
    time.sleep(5)
    [server] = runner.children()
    server.suspend()
    try:
        wait_for(lambda: "API does not answer" in served.log.read_text())
        with closing(sqlite3.connect(served.project.folder / "dealer.db", isolation_level=None)) as dealer:
            dealer.execute(
                "CREATE TABLE claims AS SELECT 1 AS event_id, 'A1' AS unit_id, '2021-01-01' AS date"
            )
        source = (
            'kind = "warranty"\nquery = "SELECT * FROM claims"\nurl_env = "DEALER_URL"\ncursor = "event_id"'
        )
        served.project.file.write_text(f"{served.project.file.read_text()}[sources.dealer]\n{source}\n")
    finally:
        server.resume()
    wait_for(lambda: served.project.table("loads").filter(source="dealer")["loaded"].sum() == 1)
    assert "API is back" in served.log.read_text()


def test_prefect_yaml_deploys_and_a_worker_runs_it_on_an_outside_event(served, tmp_path):
    from prefect.workers.process import ProcessWorker

    project = Project(tmp_path, top='name = "pooled"\nsettle_seconds = 1\n', models=MODEL)
    write_prefect_yaml(load_config(project.file))
    pool = {
        "name": "reliability",
        "type": "process",
        "base_job_template": ProcessWorker.get_default_base_job_template(),
    }
    post(served.url, "/work_pools/", pool)

    def prefect(*arguments, folder):
        env = environment(
            served.home, PREFECT_API_URL=f"{served.ui}/api", PREFECT_API_AUTH_STRING=served.password
        )
        subprocess.run(
            [BIN / "prefect", "--no-prompt", *arguments], cwd=folder, env=env, check=True, timeout=300
        )

    prefect("deploy", "--all", folder=tmp_path)
    post(f"{served.ui}/api", "/events", [event("pooled")])
    wait_for(lambda: flow_runs(served.url, "pooled-triggered"))
    prefect(
        "worker",
        "start",
        "--pool",
        "reliability",
        "--run-once",
        "--install-policy",
        "never",
        folder=served.home,
    )
    assert len(flow_runs(served.url, "pooled-triggered", "COMPLETED")) == 1
    assert events_published(project) == {"A": 20, "B": 30}


def test_serve_stops_cleanly_and_takes_its_server_with_it(served):
    wait_for(lambda: not flow_runs(served.url, "fleet-triggered", *BUSY))
    family = psutil.Process(served.process.pid).children(recursive=True)
    served.process.send_signal(signal.SIGTERM)
    assert served.process.wait(120) == 0
    assert not psutil.wait_procs(family, timeout=60)[1]
    assert "Traceback" not in served.log.read_text()


def test_run_needs_no_server_and_leaves_none_behind_when_killed(served, tmp_path):
    gate = tmp_path / "gate"
    project = Project(tmp_path, models=MODEL + f"options = {{ wait_while = '{gate}' }}\n")
    gate.write_text("")
    command = [BIN / "prefect-reliability", "run", "--config", project.file]
    with subprocess.Popen(command, env=environment(served.home)) as killed:
        wait_for(lambda: gate.read_text() or killed.poll() is not None)
        family = psutil.Process(killed.pid).children()
        killed.kill()
    assert family and not psutil.wait_procs(family, timeout=60)[1]
    gate.unlink()
    done = subprocess.run(command, env=environment(served.home), capture_output=True, text=True, timeout=300)
    assert (done.returncode, events_published(project)) == (0, {"A": 20, "B": 30})
    assert "Flow run" not in done.stderr and "Traceback" not in done.stderr
