"""The real data sets, from config alone. Expected values were computed independently of this package."""

from datetime import date

import pytest
from repairable_data import KITCHENER_SOURCES

from prefect_reliability.examples import write_demo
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
