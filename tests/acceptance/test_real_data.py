"""The real data sets and the demo, from config alone. Expected values were computed independently of this package."""

from datetime import date

import polars as pl
import pytest
from repairable_data import KITCHENER_SOURCES

from prefect_reliability.examples import write_demo
from prefect_reliability.examples.simulated_fleet import simulate_fleet_files
from prefect_reliability.pipeline.stages import run_pipeline

KITCHENER = (
    KITCHENER_SOURCES
    + """
[models.breaks]
kind = "competing_risks"
group_by = ["MATERIAL"]
observed_from = 1997-01-01

[policies.renew]
model = "breaks"
planned_cost = 400
failure_cost = 5000
"""
)

CYLINDERS = """
[sources.engines]
kind = "maintenance"
path = '{folder}/cylinder.csv'
columns = {{ unit_id = "Engine Number", quantity = "Count", action = "Event" }}
actions = {{ failure = ["Replacement"], end = ["End"] }}
meters = {{ days = "Days" }}

[models.cylinders]
kind = "srp"
slots = 16
"""


EXCAVATORS = """
[sources.orders]
kind = "maintenance"
path = '{folder}/excavators.csv'
columns = {{ unit_id = "Asset", date = "BscStartDate", cost = "Cost", mode = "PMType" }}
lines = false

[models.orders]
kind = "competing_risks"
where = {{ mode = ["PM01", "PM02"] }}
adapt = false

[kpis.orders]
model = "orders"
"""


def run(tmp_path, template, folder, as_of=None):
    (tmp_path / "reliability.toml").write_text(template.format(folder=folder))
    result = run_pipeline(tmp_path / "reliability.toml", as_of)
    assert result.problems == ()
    return result.tables


def estimates(tables, parameter, **where):
    return tables["parameters"].filter(parameter=parameter, **where).sort("mode")["estimate"].to_list()


def test_auto_warranty_claims_grow_rarer_so_no_overhaul_pays(tmp_path):
    tables = run_pipeline(write_demo(tmp_path)[0]).tables
    assert estimates(tables, "shape") == pytest.approx([0.30397, 0.41380, 0.70457], abs=5e-6)
    assert estimates(tables, "rate") == pytest.approx([1.5185e-2, 7.2149e-3, 8.9740e-4], rel=4e-5)
    assert estimates(tables, "frailty_variance") == pytest.approx([1.0790], abs=5e-5)
    assert tables["fits"].select("units", "events").row(0) == (439, 274)
    assert tables["policies"]["interval"].to_list() == [None]
    assert "no interval pays" in tables["policies"]["reason"][0]
    assert tables["schedule"].is_empty()


def test_steel_gives_the_thesis_exchange_rate(tmp_path):
    tables = run_pipeline(write_demo(tmp_path)[1]).tables
    rate = tables["parameters"].filter(parameter="exchange_rate:high_cycles")
    assert rate["estimate"][0] == pytest.approx(6.6095, abs=5e-5)
    assert estimates(tables, "shape") == pytest.approx([5.611], abs=5e-4)


def test_kitchener_ductile_iron_wears_out_and_gets_dates(tmp_path, public_data):
    tables = run(tmp_path, KITCHENER, public_data, date(2017, 12, 31))
    for group, size, shape, frailty in (("CI", (2177, 1138), 0.255, 3.23), ("DI", (4897, 382), 2.72, 8.33)):
        assert tables["fits"].filter(group=group).select("units", "events").row(0) == size
        assert float(f"{estimates(tables, 'shape', group=group)[0]:.3g}") == shape
        assert round(estimates(tables, "frailty_variance", group=group)[0], 2) == frailty
    assert tables["quarantine"].filter(source="breaks").height == 421 + 12 + 331
    assert tables["schedule"].filter(group="CI").is_empty()
    dates = tables["schedule"].filter(group="DI")["due_date"]
    assert len(dates) > 0
    assert not dates.has_nulls()
    assert dates.min() >= date(2017, 12, 31)


def test_cylinders_give_a_life_without_positions(tmp_path, public_data):
    tables = run(tmp_path, CYLINDERS, public_data)
    assert estimates(tables, "shape") == pytest.approx([4.2144], abs=5e-5)
    assert estimates(tables, "scale") == pytest.approx([2708.8], abs=0.05)
    assert tables["fits"]["log_likelihood"][0] == pytest.approx(-1489.405, abs=5e-4)
    b10 = tables["metrics"].filter(metric="b10").select("estimate", "lower", "upper").row(0)
    assert b10 == pytest.approx((1588.1, 1537.7, 1641.8), abs=0.06)


def last_twelve_months(tables, name):
    rows = tables["kpis"].filter(
        pl.all_horizontal(pl.col("group", "mode", "period_start").is_null()), kpis=name
    )
    return {row["kpi"]: row for row in rows.rows(named=True)}


def test_the_excavators_measures_are_plain_counts(tmp_path, public_data):
    tables = run(tmp_path, EXCAVATORS, public_data, date(2009, 12, 31))
    orders = pl.read_csv(public_data / "excavators.csv", infer_schema=False).filter(
        pl.col("BscStartDate").str.starts_with("2009"), pl.col("PMType").is_in(["PM01", "PM02"])
    )
    year, machines = last_twelve_months(tables, "orders"), orders["Asset"].n_unique()
    assert year["failures"]["estimate"] == orders.height
    assert year["cost"]["estimate"] == pytest.approx(orders["Cost"].cast(pl.Float64).sum())
    assert year["mtbf"]["estimate"] == pytest.approx(machines * 365 * 24 / orders.height)
    assert year["availability"]["estimate"] is None
    assert "No downtime is recorded" in year["availability"]["reason"]
    assert dict(tables["pareto"].select("value", "recent_events").rows()) == dict(
        orders["PMType"].value_counts().rows()
    )
    assert dict(tables["worst_units"].select("unit_id", "events").rows()) == dict(
        orders["Asset"].value_counts().rows()
    )


def test_the_demo_publishes_every_measure(demo_fleet):
    claims = simulate_fleet_files(demo_fleet.as_of)["claims/claims.csv"].filter(
        pl.col("Repaired") > date(2024, 6, 30), pl.col("Truck") != "T9999"
    )
    year = last_twelve_months(demo_fleet.tables, "claims")
    assert len(year) == 9
    assert all(row["lower"] <= row["estimate"] <= row["upper"] for row in year.values())
    assert year["failures"]["estimate"] == claims.height
    assert year["cost"]["estimate"] == pytest.approx(claims["Cost"].sum())
    assert year["mttr"]["estimate"] == pytest.approx(claims["Hours down"].mean(), rel=0.02)
    assert all(demo_fleet.tables[name].height for name in ("warranty_rates", "pareto", "worst_units"))
