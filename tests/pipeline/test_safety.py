"""Kills, overlapping runs, a full disk and a newer warehouse. Set RELIABILITY_KILLS for more kills."""

import errno
import json
import os
import random
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl
import pytest
from small_project import EXPOSURE, Project, claims

from prefect_reliability.outputs import run_folders
from prefect_reliability.pipeline.run import writing
from prefect_reliability.schemas.errors import ReliabilityError, WarehouseError

KILLS = int(os.environ.get("RELIABILITY_KILLS", "4"))


class Runner:
    """A process that has done its imports, so that a kill lands in the run and not before it."""

    def __init__(self, project):
        support = Path(sys.modules[Project.__module__].__file__).parent
        self.process = subprocess.Popen(
            [sys.executable, support / "forking_runner.py", project.file],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate(timeout=60)

    def run(self, **order):
        """The exit codes of the runs; -9 for one that was killed."""
        print(json.dumps(order), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@contextmanager
def reader_of(project):
    """Reads `latest` over and over, and fails the test if it ever finds a run that is not whole."""
    stop, faults, seen = threading.Event(), [], set()

    def read():
        while not stop.wait(0.02):
            try:
                folder = project.latest.resolve(strict=True)
                manifest = json.loads((folder / "manifest.json").read_text())
                if folder.name not in seen:
                    assert manifest["run_id"] == folder.name
                    assert (folder / "report.html").read_text().rstrip().endswith("</html>")
                    for name, rows in manifest["tables"].items():
                        assert pl.read_parquet(folder / f"{name}.parquet").height == rows
                        assert pl.read_csv(folder / f"{name}.csv", infer_schema=False).height == rows
                    seen.add(folder.name)
            except Exception as error:
                faults.append(error)

    thread = threading.Thread(target=read)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert seen and not faults


def assert_holds(project, claims_of_a, files):
    assert project.rates() == {"A": claims_of_a / EXPOSURE, "B": 30 / EXPOSURE}
    loads = project.table("loads").filter(source="claims")
    assert (loads.height, loads["loaded"].sum(), loads["duplicate"].sum()) == (files, claims_of_a + 30, 0)


def test_kills_at_random_moments_and_runs_at_once_lose_and_double_nothing(tmp_path):
    project, chance = Project(tmp_path, top="keep_runs = 3"), random.Random(7)
    files = 0

    def deliver():
        nonlocal files
        project.deliver(f"more-{files:03}.csv", claims("A", 3, first=20 + 3 * files))
        files += 1

    with Runner(project) as runner:
        assert runner.run() == [0]
        with reader_of(project):
            deliver()
            began = time.monotonic()
            assert runner.run() == [0]
            seconds, kills = time.monotonic() - began, 0
            while kills < KILLS:
                deliver()
                [code] = runner.run(kill_after=chance.uniform(0, seconds))
                assert code in (0, -9)
                kills += code == -9
                # Half the time the next kill falls on the recovery from this one.
                if chance.random() < 0.5:
                    assert runner.run() == [0]
                    assert_holds(project, 20 + 3 * files, 1 + files)
            deliver()
            assert runner.run(count=4) == [0, 0, 0, 0]
    assert_holds(project, 20 + 3 * files, 1 + files)
    assert sorted(path.name for path in project.latest.parent.iterdir()) == ["latest", "latest.json", "runs"]
    assert project.runs()[-1] == project.latest.resolve()


@pytest.mark.parametrize("step", ["rename", "replace"])
def test_a_run_that_ends_on_the_brink_of_the_switch_hides_no_alert(tmp_path, monkeypatch, step):
    project = Project(tmp_path)
    first = project.run()
    project.deliver("second.csv", claims("A", 40, first=20))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, step, lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        project.run()
    assert project.latest.resolve() == first.folder
    assert "large_move" in project.run().new_alerts["alert"]


def test_a_disk_that_fills_while_publishing_leaves_latest_whole(tmp_path, monkeypatch):
    project = Project(tmp_path)
    first = project.run()
    project.deliver("second.csv", claims("A", 3, first=20))

    def full(path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    with monkeypatch.context() as patch, pytest.raises(ReliabilityError, match="Free some space"):
        patch.setattr(run_folders, "_flush", full)
        project.run()
    assert project.runs() == [project.latest.resolve()] == [first.folder]
    project.run()
    assert_holds(project, 23, 2)


def test_writes_that_the_system_refuses_end_in_a_message_and_the_next_run_finishes(tmp_path):
    project = Project(tmp_path)
    with Runner(project) as runner:
        assert runner.run(largest_file=1000) == [3]
        assert runner.run() == [0]
        for number, limit in enumerate([0, 1000, 8000]):
            before = project.latest.resolve()
            project.deliver(f"more-{number}.csv", claims("A", 3, first=20 + 3 * number))
            assert runner.run(largest_file=limit) == [3]
            assert project.latest.resolve() == before
        assert runner.run() == [0]
    assert_holds(project, 29, 4)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="This system has no device that is always full.")
@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_a_table_that_meets_a_full_disk_ends_in_a_message(tmp_path, name):
    (tmp_path / name).symlink_to("/dev/full")
    with pytest.raises(ReliabilityError, match="Free some space"), writing():
        run_folders.write_table(tmp_path, "t", pl.DataFrame({"n": range(10_000)}))


def test_a_warehouse_from_a_newer_version_is_refused_untouched(tmp_path):
    project = Project(tmp_path)
    first, file = project.run(), tmp_path / "reliability.duckdb"
    with duckdb.connect(file) as connection:
        connection.execute("UPDATE meta SET value = '999' WHERE key = 'format'")
    before = file.read_bytes()
    with pytest.raises(WarehouseError, match="newer version"):
        project.run()
    assert file.read_bytes() == before
    assert project.runs() == [first.folder]
