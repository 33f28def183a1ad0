"""Backtests of real and simulated records, by the stage, the command and the flow."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from repairable_data import KITCHENER_SOURCES
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.cli import exit_status
from prefect_reliability.pipeline.backtest import default_origins, run_backtest
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.pipeline.stages import ingest_stage, run_pipeline
from prefect_reliability.warehouse import Warehouse

KITCHENER = (
    KITCHENER_SOURCES
    + """
[models.mains]
kind = "competing_risks"
interval = "wald"
observed_from = 1997-01-01
where = {{ MATERIAL = ["CI", "DI"] }}
group_by = ["MATERIAL"]
[forecasts.breaks]
model = "mains"
months = 60
"""
)
EXCAVATORS = """
[sources.orders]
kind = "maintenance"
path = '{data}/excavators.csv'
columns = {{ unit_id = "Asset", date = "BscStartDate", cost = "Cost", mode = "PMType" }}
[models.orders]
kind = "competing_risks"
interval = "wald"
where = {{ mode = ["PM01", "PM02"] }}
[forecasts.orders]
model = "orders"
"""
SIMULATED = """
[sources.units]
kind = "units"
path = "units.csv"
[sources.claims]
kind = "warranty"
path = "claims.csv"
[models.m]
kind = "competing_risks"
interval = "wald"
[forecasts.f]
model = "m"
months = 6
"""


def project(folder, text):
    (folder / "reliability.toml").write_text(text)
    return folder / "reliability.toml"


@pytest.fixture
def simulated(tmp_path):
    rng = np.random.default_rng(0)
    fleet = WarrantyFleet.simulate(rng, rng.integers(0, 900, 600), 2e-3, 1.0, frailty=1.0, delay=20)
    fleet.units().write_csv(tmp_path / "units.csv")
    fleet.claims().write_csv(tmp_path / "claims.csv")
    return fleet, project(tmp_path, SIMULATED)


def test_kitchener_five_years_on(tmp_path, public_data):
    # The figures were computed independently from the two files.
    plain = KITCHENER.format(folder=public_data).replace("[models.mains]", "[models.mains]\nadapt = false")
    with open_run(project(tmp_path, plain), "2023-12-31") as run:
        ingest_stage(run)
        summary = run_backtest(run, [date(2017, 12, 31)]).tables["backtest_summary"]
    figures = summary.select(
        "group", pl.col("events", "actual", "on_riskiest_tenth", "on_oldest_tenth").round()
    )
    assert figures.rows() == [("CI", 224, 234, 108, 4), ("DI", 162, 129, 65, 40)]
    assert summary["periods"].to_list() == [60, 60]


def test_the_excavators_get_a_cost_forecast_near_their_last_two_years(tmp_path, public_data):
    result = run_pipeline(project(tmp_path, EXCAVATORS.format(data=public_data)), "2010-12-31")
    year, events = result.tables["forecast_total"].row(-1, named=True), result.fitted[0].data.events
    spent = events.filter(pl.col("date") > date(2008, 12, 31))["cost"].sum() / 2
    assert 0 < year["cumulative_cost_lower"] < spent < year["cumulative_cost_upper"]
    assert year["cumulative_cost"] == pytest.approx(spent, rel=0.3)


def test_the_command_scores_what_followed_and_disturbs_nothing(simulated, capsys):
    fleet, file = simulated
    published = run_pipeline(file, day(1000)).folder

    def stored():
        with Warehouse(file.with_name("reliability.duckdb")).connect() as db:
            return {
                name: db.execute(f"SELECT count(*) FROM {name}").fetchall()
                for (name,) in db.execute("SHOW TABLES").fetchall()
            }

    before = stored()
    origins = ["--origin", str(day(546)), "--origin", str(day(820)), "--origin", str(day(990))]
    assert exit_status(["backtest", "--config", str(file), "--as-of", str(day(1000)), *origins]) == 0
    assert stored() == before
    assert (file.parent / "published" / "latest").resolve() == published.resolve()
    whole, partial, unripe = pl.read_parquet(
        file.parent / "published/backtest/backtest_summary.parquet"
    ).to_dicts()
    followed = fleet.between(546, 730)
    assert (whole["periods"], whole["actual"]) == (6, followed.sum())
    assert whole["actual_cost"] == pytest.approx(fleet.cost[followed].sum())
    known = fleet.between(546 - 365, 546, 546) & (fleet.happened + fleet.wait <= 546)
    assert whole["naive"] == pytest.approx(known.sum() / 365 * 184)
    assert partial["periods"] == 3 and "No period had ended" in unripe["reason"]
    printed = capsys.readouterr().out
    assert f"{followed.sum()}" in printed and "the riskiest tenth (by units)" in printed


@pytest.mark.parametrize(("origin", "message"), [("soon", "not a date"), ("2999-01-01", "must be earlier")])
def test_a_wrong_origin_is_a_usage_error(tmp_path, capsys, origin, message):
    assert exit_status(["backtest", "--config", str(project(tmp_path, SIMULATED)), "--origin", origin]) == 2
    assert message in capsys.readouterr().err


def test_the_flow_chooses_its_own_origins(simulated, prefect_server):
    from prefect_reliability.flows import backtest

    result = backtest(str(simulated[1]), day(1000))
    assert result.tables["backtest_summary"]["periods"].to_list() == [6] * 4
    assert not (simulated[1].parent / "published" / "latest").exists()


def test_default_origins_leave_a_record_before_and_a_horizon_after():
    assert default_origins(date(2000, 1, 5), date(2020, 1, 10), 12) == [
        date(year, 12, 31) for year in range(2015, 2019)
    ]
    assert default_origins(date(2020, 1, 5), date(2020, 7, 31), 60) == [date(2020, 3, 31), date(2020, 4, 30)]
    assert default_origins(date(2020, 1, 5), date(2020, 2, 10), 12) == []
