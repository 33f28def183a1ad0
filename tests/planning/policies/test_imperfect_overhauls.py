"""From config to policy and forecast on simulated fleets, each costed by simulating the true model."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from group_data import load
from pytest import approx

from prefect_reliability.estimators import simulate_fleet
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.warehouse import Warehouse

TODAY, PLANNED, FAILURE = date(2025, 6, 30), 1500, 1000
CONFIG = f"""
[sources.units]
kind = "units"
[sources.work]
kind = "maintenance"
[policies.p]
model = "m"
planned_cost = {PLANNED}
failure_cost = {FAILURE}
[forecasts.f]
model = "m"
cost = 1
[models.m]
kind = "competing_risks"
interval = "wald"
"""
WEAR = {"rate": 450**-2.5, "shape": 2.5}
WORLDS = {
    "partial overhauls": WEAR | {"overhaul_effect": 0.4, "frailty_variance": 0.2},
    "Kijima I overhauls": WEAR | {"overhaul_effect": 0.7, "kijima": 1},
    "Kijima I repairs": WEAR
    | {"rate": 300**-2.5, "repair_effect": 0.6, "kijima": 1, "frailty_variance": 0.2},
    "both imperfect": WEAR | {"rate": 300**-3.0, "shape": 3.0, "overhaul_effect": 0.7, "repair_effect": 0.1},
    "bathtub": {"rate": [200**-0.6, 450.0**-4], "shape": [0.6, 4.0], "modes": ["a", "a"]},
}


class Fleet:
    """Its future is simulated too: `next_year` is the failures in the year to come, with no more overhauls."""

    def __init__(self, folder, truth, settings="", units=500, overhauled=True, ages=(800, 2500), level=None):
        rng = np.random.default_rng(0)
        self.age = age = rng.integers(*ages, units)
        work = pl.DataFrame(
            {
                "unit_id": np.repeat(np.arange(units), 5),
                "age": rng.integers(350, 900, (units, 5)).cumsum(axis=1).ravel(),
            }
        )
        work = work.filter(pl.col("age") < age[work["unit_id"]], overhauled)
        events, _ = simulate_fleet(
            age + 365,
            overhauls=work,
            seed=rng,
            level=level and (lambda unit, at: level(age[unit] - at)),
            **truth,
        )
        past = events.filter(pl.col("age") <= age[events["unit_id"]])
        self.next_year = events.height - past.height
        self.last_year = past.filter(pl.col("age") > age[past["unit_id"]] - 365).height
        log = pl.concat(
            [
                past.select("unit_id", pl.col("age").ceil().cast(int), action=pl.lit("failure")),
                work.with_columns(action=pl.lit("preventive")),
            ]
        )
        today = np.datetime64(TODAY)
        self.config = load(
            folder,
            CONFIG + settings,
            units=pl.DataFrame({"unit_id": np.arange(units), "in_service_date": today - age}),
            work=log.with_columns(date=today - age[log["unit_id"]] + log["age"].to_numpy()).drop("age"),
        )
        self.groups = fit_groups(
            Warehouse(self.config.warehouse_path).model_input(self.config, "m", TODAY), 0
        )
        self.fit, planned = self.groups[0].fit, plan(self.config, self.groups, TODAY, None)
        assert planned.failures == ()
        self.policy, self.jobs = planned.tables["policies"].row(0, named=True), planned.tables["schedule"]


def true_cost(truth, interval, life=None):
    """For each day: over one `life`, or else over ten cycles that follow ten others."""
    start, end, units = (0.0, life, 3000) if life else (10 * interval, 20 * interval, 1500)
    ages = np.arange(interval, end - 1e-6, interval)
    work = {"unit_id": np.repeat(np.arange(units), len(ages)), "age": np.tile(ages, units)}
    events, _ = simulate_fleet(np.full(units, end), start=start, overhauls=work, seed=1, **truth)
    return (PLANNED * (len(ages) if life else 10) + FAILURE * events.height / units) / (end - start)


@pytest.mark.parametrize("world", WORLDS)
def test_the_policy_costs_what_it_says_and_the_forecast_holds(tmp_path, world):
    truth = WORLDS[world]
    fleet = Fleet(tmp_path, truth)
    interval, life = fleet.policy["interval"], fleet.age.max() if world == "Kijima I overhauls" else None
    cost = true_cost(truth, interval, life)
    assert fleet.fit.form != "power law" and fleet.policy["cost_rate"] == approx(cost, rel=0.04)
    assert fleet.policy["cost_rate_lower"] * 0.99 < cost < fleet.policy["cost_rate_upper"] * 1.01
    assert cost < 1.005 * min(true_cost(truth, interval * factor, life) for factor in (0.7, 1.4))
    assert fleet.jobs.height > 450 and fleet.jobs["interval"].median() == approx(interval, rel=0.2)
    tables = forecast(fleet.config, fleet.groups, TODAY).tables
    total = tables["forecast_total"].sort("period_end").row(-1, named=True)
    assert not tables["effects"]["used"].any()
    assert tables["forecast_total"]["at_recent_rate"].sum() == approx(fleet.last_year, rel=0.04)
    assert total["cumulative_events"] == approx(fleet.next_year, rel=0.07)
    assert total["cumulative_lower"] < fleet.next_year < total["cumulative_upper"]


def test_overhauls_that_do_nothing_are_not_ordered_unless_the_user_says_they_are_perfect(tmp_path):
    useless = {"rate": 800**-2.2, "shape": 2.2, "overhaul_effect": 0.0}
    fleet = Fleet(tmp_path / "adapted", useless)
    assert fleet.jobs.is_empty() and "not shown to have any effect" in fleet.policy["reason"]
    named = Fleet(tmp_path / "named", useless, 'overhaul = "perfect"')
    assert "perfect" not in named.fit.form and "another form than `overhaul`" in named.groups[0].reason


def test_with_no_overhaul_on_record_the_policy_says_what_it_assumes(tmp_path):
    reason = Fleet(
        tmp_path, {"rate": 800**-2.2, "shape": 2.2}, "adapt = false", 100, overhauled=False
    ).policy["reason"]
    assert "No overhaul is on record, so one is assumed to leave a unit as good as new." in reason


def test_better_recording_orders_no_work(tmp_path):
    def level(days_ago):
        return np.where(days_ago < 700, 1.0, 0.5)

    fleets = [
        Fleet(
            tmp_path / adapt,
            {"rate": 1 / 200, "shape": 1.0},
            f"adapt = {adapt}",
            overhauled=False,
            level=level,
        )
        for adapt in ("true", "false")
    ]
    assert [fleet.jobs.is_empty() for fleet in fleets] == [True, False]


@pytest.mark.parametrize(("first", "last"), [(900, np.inf), (1130, 1500)])
def test_missing_records_are_named_and_are_no_wear(tmp_path, first, last):
    def level(days_ago):
        return np.where((days_ago > first) & (days_ago < last), 0.0, 1.0)

    fleet = Fleet(tmp_path, {"rate": 1 / 40, "shape": 1.0}, overhauled=False, ages=(200, 4000), level=level)
    shape = fleet.fit.tables["parameters"].filter(parameter="form_shape").row(0, named=True)
    assert shape["estimate"] == approx(1, abs=0.02) and fleet.jobs.is_empty()
    assert "set `observed_from`" in fleet.groups[0].reason


def test_the_interval_is_for_the_rate_since_a_fix(tmp_path):
    fleet = Fleet(
        tmp_path, WEAR, overhauled=False, units=200, level=lambda days_ago: np.where(days_ago < 400, 0.3, 1.0)
    )
    assert fleet.policy["interval"] == approx(450 * (PLANNED / (FAILURE * 0.3 * 1.5)) ** 0.4, rel=0.05)
    assert "present level" in fleet.policy["reason"]


def test_units_of_one_age_are_planned_with_a_caveat(tmp_path):
    policy = Fleet(tmp_path, WEAR, units=60, overhauled=False, ages=(1500, 1510)).policy
    assert policy["interval"] == approx(450, rel=0.1) and "cannot be told apart" in policy["reason"]


def test_a_rise_within_a_year_at_one_age_orders_no_work_and_may_pass(tmp_path):
    def winter(days_ago):
        return np.exp(np.cos(2 * np.pi * (days_ago - 20) / 365) - 1)

    fleet = Fleet(
        tmp_path, {"rate": 1 / 110, "shape": 1.0}, units=300, overhauled=False, ages=(209, 211), level=winter
    )
    assert fleet.jobs.is_empty() and "may be a season" in fleet.policy["reason"]
    total = forecast(fleet.config, fleet.groups, TODAY).tables["forecast_total"].row(-1, named=True)
    assert total["cumulative_lower"] < fleet.next_year < total["cumulative_upper"]


def test_overhauls_before_the_records_begin_still_set_the_virtual_age(tmp_path):
    fit = Fleet(tmp_path, WORLDS["partial overhauls"], "observed_from = 2024-01-01").fit
    assert fit.tables["effects"].filter(effect="overhaul")["estimate"][0] == approx(0.4, abs=0.05)
    assert fit.tables["parameters"].filter(parameter="form_shape")["estimate"][0] == approx(2.5, abs=0.15)
