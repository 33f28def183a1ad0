"""The tutorial, followed word for word: every command, edit and quoted line is taken from the page."""

import glob
import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from prefect_reliability.cli import exit_status
from prefect_reliability.examples import simulated_fleet

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
CONFIG = Path("reliability.toml")


def steps():
    """The page's blocks in order, from where the package is installed."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", PAGE[PAGE.index("## Gather") :], re.MULTILINE | re.DOTALL)


def type_in(line):
    """Run one line of shell, and return what it printed. Ours run in this process, which has the server."""
    program, *words = shlex.split(line)
    if program == "cd":
        os.chdir(*words)
    elif program != "prefect-reliability":
        subprocess.run(line, shell=True, check=True, env=os.environ)
    elif words != ["serve"]:  # It never returns. test_docs.py parses it, and tests/deployments runs it.
        with redirect_stdout(io.StringIO()) as printed:
            status = exit_status([found for word in words for found in sorted(glob.glob(word)) or [word]])
        assert status == 0, printed.getvalue()
        return printed.getvalue()
    return ""


def edit(diff):
    before, after = (
        "".join(line[1:] for line in diff.splitlines(keepends=True) if line[0] != other) for other in "+-"
    )
    assert CONFIG.read_text().count(before) == 1, before
    CONFIG.write_text(CONFIG.read_text().replace(before, after))


@pytest.fixture(scope="module")
def runs(tmp_path_factory, prefect_server):
    """What each `run` of the tutorial published."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("tutorial"))
        patch.setattr(os, "environ", os.environ.copy())
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        printed = ""
        for language, block in steps():
            if language == "sh":
                printed = "".join(type_in(line) for line in block.splitlines())
            elif language == "diff":
                edit(block)
            elif language == "toml":
                CONFIG.write_text(f"{CONFIG.read_text()}\n{block}")
            else:
                for line in block.splitlines():
                    assert line in " ".join(printed.split())
        return [
            SimpleNamespace(
                folder=folder, **{file.stem: pl.read_parquet(file) for file in folder.glob("*.parquet")}
            )
            for folder in sorted(Path("published/runs").resolve().iterdir())
        ]


def test_the_first_report_reads_as_described(runs):
    first = runs[0]
    assert first.fits["status"].to_list() == ["ok", "ok"]
    assert first.quarantine.height == 1
    shapes = first.parameters.filter(parameter="shape")
    assert set(shapes.filter(pl.col("lower") > 1)["mode"]) == {"Gearbox", "Cooling", None}
    assert shapes.filter(pl.col("upper") < 1)["mode"].to_list() == ["Electrical"]
    injector = shapes.filter(model="work_orders")["estimate"].item()
    assert injector == pytest.approx(simulated_fleet.INJECTOR_SHAPE, rel=0.1)
    assert first.metrics.filter(metric="b10")["estimate"].item() == pytest.approx(800, rel=0.05)
    report = (first.folder / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{one}</h2>" in report for one in ("Needs attention", "Forecast", "Find a unit"))


def test_the_schedule_fits_the_workshop(runs):
    second = runs[1]
    assert second.policies["interval"].is_not_null().to_list() == [True, True]
    assert second.schedule.filter(status="overdue").height >= 200
    booked = second.schedule.filter(pl.col("status").is_in(["overdue", "due"]))
    assert booked["due_date"].dt.weekday().max() == 5
    assert booked.group_by("depot", pl.col("due_date").dt.truncate("1w")).len()["len"].max() == 30
    assert (second.folder / "schedule.ics").exists()


def test_recorded_work_leaves_the_work_list(runs):
    before, after = (run.schedule.filter(unit_id="T0001") for run in runs[1:])
    assert "later" not in before["status"]
    assert after.select("status", "last_renewed").rows() == [("later", date.today())] * 2
