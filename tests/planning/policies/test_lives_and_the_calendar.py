"""Replacement policies on simulated parts whose hazard has changed with the calendar."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from group_data import load
from scipy.integrate import cumulative_trapezoid

from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.warehouse import Warehouse

TODAY, PLANNED, FAILURE = date(2025, 6, 30), 200, 1000
CONFIG = f"""
[sources.units]
kind = "units"
meters = {{ miles = "miles" }}
[sources.work]
kind = "maintenance"
meters = {{ miles = "miles" }}
[policies.p]
model = "m"
planned_cost = {PLANNED}
failure_cost = {FAILURE}
[models.m]
"""
LIFE = 'kind = "life"\n'


def policy(
    folder, model, shape, scale, level, ages=(200, 2500), units=1500, slots=1, miles=(1, 1), build=None
):
    """Parts age by miles, and fail day by day at a Weibull's hazard times `level` of the days ago."""
    rng = np.random.default_rng(0)
    days, pace, age, failures = (
        rng.integers(*ages, units),
        rng.uniform(*miles, units),
        np.zeros((units, slots)),
        [],
    )
    for ago in range(days.max() - 1, -1, -1):
        gain = (pace * (days > ago) * (build(days) if build else 1))[:, None]
        failed = (
            rng.exponential(size=age.shape) < level(ago) * ((age + gain) ** shape - age**shape) / scale**shape
        )
        age = np.where(failed, 0.0, age + gain)
        failures += [(unit, ago) for unit in np.nonzero(failed)[0]]
    (unit, ago), today = np.transpose(failures), np.datetime64(TODAY)
    config = load(
        folder,
        CONFIG + model,
        units=pl.DataFrame(
            {"unit_id": np.arange(units), "in_service_date": today - days, "miles": pace * days}
        ),
        work=pl.DataFrame({"unit_id": unit, "date": today - ago, "miles": pace[unit] * (days[unit] - ago)}),
    )
    groups = fit_groups(Warehouse(config.warehouse_path).model_input(config, "m", TODAY), 0)
    planned = plan(config, groups, TODAY, None)
    assert planned.failures == ()
    return planned.tables["policies"].row(0, named=True)


def step(days_ago, factor):
    return lambda ago: factor if ago < days_ago else 1.0


def cost_rates(shape, scale):
    ages = np.linspace(0, 3 * scale, 3001)
    survival = np.exp(-((ages / scale) ** shape))
    return ages[1:], (FAILURE - (FAILURE - PLANNED) * survival[1:]) / cumulative_trapezoid(survival, ages)


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (LIFE, {}),
        (LIFE + 'population = "single"', {}),
        ('kind = "srp"\nslots = 3', {"units": 1000, "slots": 3}),
    ],
    ids=["any form", "one Weibull", "srp"],
)
def test_better_recording_orders_no_work(tmp_path, model, design):
    def planned(adapt):
        settings = f"{model}\nadapt = {adapt}"
        return policy(tmp_path / adapt, settings, 1.0, 9000, step(600, 5), (1200, 2500), **design)

    assert planned("false")["interval"] is not None
    adapted = planned("true")
    assert adapted["interval"] is None and "in the same months" in adapted["reason"]


@pytest.mark.parametrize(("scale", "miles"), [("days", (1, 1)), ("miles", (20, 40))])
@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_the_interval_and_its_cost_are_those_since_a_change(tmp_path, scale, miles, factor):
    life, model = 700 * np.mean(miles), f'{LIFE}population = "single"\nscale = "{scale}"'
    row = policy(tmp_path, model, 2.5, life, step(500, factor), miles=miles)
    ages, rates = cost_rates(2.5, life * factor**-0.4)
    assert np.interp(row["interval"], ages, rates) < 1.01 * rates.min()
    assert row["cost_rate"] == pytest.approx(rates.min(), rel=0.1) and "present level" in row["reason"]


@pytest.mark.parametrize("level", [lambda _: 1.0, lambda ago: np.exp(np.cos(2 * np.pi * ago / 365.25))])
def test_a_steady_or_seasonal_rate_changes_nothing(tmp_path, level):
    rows = [
        policy(tmp_path / adapt, f'{LIFE}population = "single"\nadapt = {adapt}', 2.5, 700, level)
        for adapt in ("true", "false")
    ]
    assert rows[0]["interval"] == pytest.approx(rows[1]["interval"], rel=1e-6)


def test_parts_of_one_age_are_planned_with_a_caveat(tmp_path):
    row = policy(tmp_path, LIFE + "first_failure_only = true", 3.0, 1500, lambda _: 1.0, (1200, 1205))
    assert row["interval"] is not None and "cannot be told apart" in row["reason"]


def test_worse_old_builds_order_no_work(tmp_path):
    def planned(adapt):
        model = f"{LIFE}first_failure_only = true\nadapt = {adapt}"
        design = {"units": 12_000, "build": lambda days: np.where(days > 800, 5.0, 1.0)}
        return policy(tmp_path / adapt, model, 1.0, 20_000, lambda _: 1.0, (100, 1500), **design)

    assert planned("false")["interval"] is not None
    adapted = planned("true")
    assert adapted["interval"] is None and "when they were built" in adapted["reason"]
