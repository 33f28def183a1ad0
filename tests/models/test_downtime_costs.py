"""Recorded downtime in forecasts and policies, on a simulated fleet whose outages have known lengths."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from kpi_project import write

from prefect_reliability.pipeline.stages import run_pipeline

TODAY = np.datetime64("2025-06-30")
HOURS = {"leak": 2.0, "seizure": 20.0}
DECISIONS = """adapt = false
[forecasts.f]
model = "log"
[policies.priced]
model = "log"
planned_cost = 900
failure_cost = 100
downtime_cost = 50
planned_downtime_hours = 6
[policies.by_hand]
model = "log"
planned_cost = 1200
failure_cost = { leak = 200, seizure = 1100 }
"""


def fleet():
    rng = np.random.default_rng(0)
    ages = rng.integers(400, 1500, 300)
    unit = np.repeat(np.arange(300), rng.poisson((ages / 600) ** 2))
    age = np.ceil(ages[unit] * np.sqrt(rng.random(len(unit)))).astype(int)
    log = pl.DataFrame(
        {"unit_id": unit, "date": TODAY - ages[unit] + age, "mode": rng.choice(list(HOURS), len(unit))}
    ).unique(["unit_id", "date"], maintain_order=True)
    units = pl.DataFrame({"unit_id": np.arange(300), "in_service_date": TODAY - ages})
    return units, log.with_columns(downtime_hours=pl.col("mode").replace_strict(HOURS))


def run(folder, units, log, text=DECISIONS):
    return run_pipeline(write(folder, units, log, text), date(2025, 6, 30))


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return run(tmp_path_factory.mktemp("downtime"), *fleet()).tables


def test_each_modes_failures_bring_its_own_hours(tables):
    for mode, hours in HOURS.items():
        rows = tables["forecast"].filter(mode=mode)
        assert rows["downtime_hours"].to_list() == pytest.approx((hours * rows["events"]).to_list())
        year = rows.row(-1, named=True)
        assert year["cumulative_downtime_upper"] == pytest.approx(hours * year["cumulative_upper"], rel=0.03)
    whole = tables["forecast"].drop_nulls("mode")["downtime_hours"].sum()
    assert tables["forecast_total"]["cumulative_downtime_hours"][-1] == pytest.approx(whole)


def test_priced_downtime_equals_adding_it_to_the_costs_by_hand(tables):
    priced, by_hand = tables["policies"].select("interval", "cost_rate").rows()
    assert priced == pytest.approx(by_hand)


def test_with_none_recorded_there_is_no_figure_and_no_policy(tmp_path):
    units, log = fleet()
    result = run(tmp_path, units, log.drop("downtime_hours"))
    assert result.tables["forecast_total"]["downtime_hours"].count() == 0
    assert "no failure has a recorded downtime" in result.problems[0]


def test_planned_work_is_never_assumed_to_take_no_time(tmp_path):
    result = run(tmp_path, *fleet(), DECISIONS.replace("planned_downtime_hours = 6\n", ""))
    assert "Give `planned_downtime_hours`" in result.problems[0]
