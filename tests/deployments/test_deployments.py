"""`serve` and `prefect.yaml`, against the real server that `serve` starts for itself."""

import os
import re
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from prefect_api import flow_runs, post, wait_for
from small_project import RATE, Project, claims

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
        env = environment(folder / "home", PREFECT_SERVER_API_PORT=str(port))
        command = [BIN / "prefect-reliability", "serve", "--config", project.file]
        process = subprocess.Popen(command, env=env, stdout=output, stderr=output)
        try:
            found = wait_for(
                lambda: re.search(r"Prefect: +(\S+)", log.read_text()) or process.poll() is not None
            )
            assert process.poll() is None, log.read_text()
            assert str(port) not in found[1]
            yield SimpleNamespace(
                project=project, url=f"{found[1]}/api", process=process, log=log, home=folder / "home"
            )
        finally:
            process.terminate()
            process.wait(120)
            print(log.read_text())


def events_published(project):
    return project.by_group("events")


def test_the_ui_is_served_on_loopback_only(served):
    assert "<html" in httpx.get(served.url.removesuffix("/api"), timeout=60).text
    family = [psutil.Process(served.process.pid), *psutil.Process(served.process.pid).children()]
    listening = [
        one.laddr.ip for member in family for one in member.net_connections() if one.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}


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
        env = environment(served.home, PREFECT_API_URL=served.url)
        subprocess.run(
            [BIN / "prefect", "--no-prompt", *arguments], cwd=folder, env=env, check=True, timeout=300
        )

    prefect("deploy", "--all", folder=tmp_path)
    event = {
        "event": "prefect-reliability.data.arrived",
        "resource": {"prefect.resource.id": "prefect-reliability.pooled"},
        "id": "3f1c9c2e-5a0b-4f0e-9d57-0d6c1c1a7b11",
        "occurred": datetime.now(UTC).isoformat(),
    }
    post(served.url, "/events", [event])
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
