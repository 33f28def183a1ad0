"""Every kind of model, from its rows through a real warehouse and fit to the plan."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from group_data import TODAY, groups
from schedule_regret import MODELS, relative_costs

from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.schemas.config import parse_config

POLICY = '\n[policies.p]\nmodel = "m"\nplanned_cost = 400\nfailure_cost = 5000\n'
SOURCES = '[sources.units]\nkind = "units"\n[sources.work]\nkind = "maintenance"\n'


def planned(text, as_of=TODAY, previous=None, **sources):
    fitted = fit_groups(groups(text, as_of, **sources), 0)
    output = plan(parse_config(text, Path("reliability.toml")), fitted, as_of, previous)
    assert not output.failures
    return output.tables


def worn_parts(slots, size=80, days=900):
    """Units that entered service `days` ago, and the failures of their Weibull(3, 800) pumps."""
    ages = (800 * np.random.default_rng(0).weibull(3, (size, slots, 6))).cumsum(axis=2)
    unit, slot, nth = np.nonzero(ages < days)
    start = TODAY - timedelta(days)
    work = pl.DataFrame(
        {"unit_id": unit, "date": np.datetime64(start) + np.ceil(ages[unit, slot, nth]).astype(int)}
    )
    units = pl.DataFrame({"unit_id": np.arange(size), "in_service_date": start})
    return units, work.with_columns(
        component=pl.lit("pump"), position=slot, action=pl.lit("failure"), cost=5000.0
    )


def preventive(unit, day, component="pump", position=None, cost=400.0):
    row = {
        "unit_id": unit,
        "date": day,
        "component": component,
        "position": position,
        "action": "preventive",
        "cost": cost,
    }
    return pl.DataFrame([row], schema_overrides={"position": pl.Int64, "component": pl.String})


@pytest.mark.parametrize("kind", MODELS)
def test_a_fitted_schedule_is_near_the_true_one_and_beats_any_single_interval(kind):
    over_known, over_single = relative_costs(kind, fleets=2, size=200)
    assert over_known.max() < 1.03 and over_single.max() < 1


def test_kitcheners_ductile_iron_gets_a_dated_schedule_at_any_costs(public_data):
    text = """
        [sources.units]
        kind = "units"
        columns = { unit_id = "WATMAINID", in_service_date = "INSTALLATION_DATE" }
        [sources.work]
        kind = "maintenance"
        columns = { unit_id = "ASSETID", date = "INCIDENT_DATE", action = "STATUS" }
        actions = { failure = ["REPAIR COMPLETED"], ignore = ["CANCELLED"] }
        max_rejected = 0.4
        [models.m]
        kind = "competing_risks"
        where = { MATERIAL = ["CI", "DI"] }
        group_by = ["MATERIAL"]
        observed_from = 1997-01-01
        interval = "wald"
    """
    dear = POLICY.replace("policies.p", "policies.dear").replace("400", "200000")
    units, work = (
        pl.read_csv(public_data / f"kitchener_{name}.csv", infer_schema=False) for name in ("mains", "breaks")
    )
    tables = planned(text + POLICY + dear, date(2017, 12, 31), units=units, work=work)
    assert tables["policies"].filter(group="CI")["reason"].str.contains("no interval pays").all()
    schedule = tables["schedule"]
    assert sorted(schedule.group_by("policy", "group").len().rows()) == [
        ("dear", "DI", 4897),
        ("p", "DI", 4897),
    ]
    assert schedule["due_date"].null_count() == 0 and schedule["due_date"].min() == date(2017, 12, 31)


def test_no_interval_pays_for_the_cars(printed_data):
    columns = 'columns = { unit_id = "vehicle" }\nmeters = { miles = "miles" }\n'
    text = SOURCES.replace('"\n', '"\n' + columns) + '[models.m]\nkind = "competing_risks"\nscale = "miles"'
    units, work = (pl.read_csv(printed_data / f"auto_{name}.csv") for name in ("vehicles", "claims"))
    tables = planned(text + POLICY, units=units, work=work)
    assert tables["policies"]["interval"][0] is None and "no interval pays" in tables["policies"]["reason"][0]
    assert tables["schedule"].is_empty()


def test_undated_engines_get_readings_and_no_dates():
    units, work = worn_parts(4)
    days = (pl.col("date") - (TODAY - timedelta(900))).dt.total_days()
    text = SOURCES.replace('"\n', '"\nmeters = { days = "age" }\n') + '[models.m]\nkind = "srp"\nslots = 4'
    tables = planned(
        text + POLICY, units=units.select("unit_id", age=900), work=work.select("unit_id", age=days)
    )
    schedule = tables["schedule"]
    assert schedule.height == schedule["due_date"].null_count() == 80
    assert schedule["due_at"].min() == tables["policies"]["interval"][0]


def test_recorded_work_on_every_slot_releases_a_frozen_block():
    text = (
        SOURCES
        + '[models.m]\nkind = "srp"\nslots = 2'
        + POLICY
        + "[schedule]\nfrozen_days = 14\ncapacity = 7"
    )
    units, work = worn_parts(2)
    first = planned(text, units=units, work=work)["schedule"]
    soon = first.filter(pl.col("due_date").is_between(TODAY + timedelta(2), TODAY + timedelta(13)))
    unit, tomorrow = soon["unit_id"][0], TODAY + timedelta(1)
    work = pl.concat([work, *(preventive(int(unit), tomorrow, position=slot) for slot in (0, 1))])
    tables = planned(text, tomorrow, first, units=units, work=work)
    dates = dict(tables["schedule"].select("unit_id", "due_date").iter_rows())
    assert (dates[unit] - tomorrow).days == pytest.approx(tables["policies"]["interval"][0], abs=1)
    assert [dates[other] for other in soon["unit_id"][1:]] == soon["due_date"][1:].to_list()


def test_a_parts_recorded_costs_leave_out_overhauls_and_only_planned_work_uses_up_the_week():
    policy = '\n[policies.p]\nmodel = "m"\nplanned_cost = "recorded"\n[schedule]\ncapacity = 2'
    units, work = worn_parts(1)
    old = TODAY - timedelta(100)
    work = pl.concat(
        [
            work,
            preventive(1, old, position=0, cost=300.0),
            preventive(2, old, component=None, cost=90_000.0),
            preventive(3, TODAY, position=0, cost=500.0),
            preventive(4, TODAY, position=0, cost=5000.0).with_columns(action=pl.lit("failure")),
        ]
    )
    tables = planned(SOURCES + '[models.m]\nkind = "life"' + policy, units=units, work=work)
    assert set(tables["schedule"]["planned_cost"]) == {400.0}
    assert tables["workload"]["capacity"][:2].to_list() == [1, 2]
    job = tables["schedule"].filter(unit_id="3").row(0, named=True)
    assert (job["component"], job["last_renewed"]) == ("pump", TODAY)
    assert job["due_at"] == pytest.approx(900 + job["interval"], abs=0.5)


@pytest.mark.parametrize(
    "model",
    [
        '"competing_risks"\nscale = "miles"',
        '"life"\nscale = "miles"',
        '"srp"\nslots = 1\nscale = "miles"',
        '"time_scale"\nscales = ["days", "miles"]',
    ],
)
def test_units_never_read_get_a_date_and_are_asked_for_a_reading(model):
    rng, start = np.random.default_rng(1), np.datetime64(TODAY) - 700
    use, miles = rng.lognormal(3, 0.4, 2000), 16_000 * rng.weibull(3, (2000, 5)).cumsum(axis=1)
    unit, nth = np.nonzero(miles < 700 * use[:, None])
    work = pl.DataFrame(
        {
            "unit_id": unit,
            "date": start + np.ceil(miles[unit, nth] / use[unit]).astype(int),
            "miles": miles[unit, nth],
        }
    )
    units = pl.DataFrame({"unit_id": np.arange(2000), "in_service_date": np.full(2000, start)})
    text = SOURCES + 'meters = { miles = "miles" }\n[models.m]\nkind = ' + model + POLICY
    schedule = planned(text, units=units, work=work)["schedule"].sort(pl.col("unit_id").cast(int))
    silent = ~np.isin(np.arange(2000), unit)
    assert schedule.select(pl.col("due_date", "due_at", "failure_probability").null_count()).row(0) == (
        0,
        0,
        0,
    )
    assert schedule["reason"].str.contains("take a reading").to_list() == silent.tolist()
    if "life" in model or "srp" in model:  # The models that these lives truly follow.
        assert schedule["age"].filter(silent).mean() == pytest.approx(700 * use[silent].mean(), rel=0.05)


def test_a_growth_model_supports_no_policy():
    units, work = worn_parts(8, size=1, days=3000)
    tables = planned(
        SOURCES + '[models.m]\nkind = "growth"' + POLICY, units=units, work=work.drop("component", "position")
    )
    assert "supports no policy" in tables["policies"]["reason"][0] and tables["schedule"].is_empty()
