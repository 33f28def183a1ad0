"""The tutorial, followed word for word."""

from datetime import date

import polars as pl
import pytest
from walk_through import follow

from prefect_reliability.examples import simulated_fleet


@pytest.fixture(scope="module")
def runs(tmp_path_factory, prefect_server):
    return follow("tutorial.md", tmp_path_factory.mktemp("tutorial"))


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
    found = first.effects.filter("used", model="claims")
    assert {"season", "overhaul"} <= set(found["effect"])
    assert found.filter(effect="overhaul")["estimate"].item() == pytest.approx(0.6, abs=0.05)
    assert first.pareto.filter(kpis="claims").sort("cost")["value"][-1] == "Gearbox"
    report = (first.folder / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{one}</h2>" in report for one in ("Needs attention", "Forecast", "Find a unit"))


def test_the_schedule_fits_the_workshop(runs):
    second = runs[1]
    assert second.policies["interval"].is_not_null().to_list() == [True, True]
    assert second.schedule.filter(status="overdue").height > 8
    booked = second.schedule.filter(pl.col("status").is_in(["overdue", "due"]))
    assert booked["due_date"].dt.weekday().max() == 5
    assert booked.group_by("depot", pl.col("due_date").dt.truncate("1w")).len()["len"].max() == 4
    assert (second.folder / "schedule.ics").exists()


def test_recorded_work_leaves_the_work_list(runs):
    before, after = (run.schedule.filter(unit_id="T0001") for run in runs[1:])
    assert "overdue" in before["status"]
    assert after.select("status", "last_renewed").rows() == [("later", date.today())] * 2
