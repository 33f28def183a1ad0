"""The forecast with the scheduled work done, against closed forms and simulated parts."""

from datetime import date, timedelta

import numpy as np
import polars as pl
from pytest import approx

from prefect_reliability.estimators import simulate_fleet
from prefect_reliability.pipeline.stages import run_pipeline

AS_OF, UNITS, DAYS = date(2025, 6, 30), 300, 365
CONFIG = """
sources.units = {{ kind = "units", path = "units.csv" }}
sources.orders = {{ kind = "maintenance", path = "orders.csv" }}
models.m = {{ {model} }}
policies.p = {{ model = "m", planned_cost = 300, failure_cost = 1000 }}
forecasts.f = {{ model = "m", cost = 1000 }}
"""


def run(folder, model, ages, unit, at, overhauls=((), ())):
    entered = [AS_OF - timedelta(int(age)) for age in ages]
    pl.DataFrame({"unit_id": range(UNITS), "in_service_date": entered}).write_csv(folder / "units.csv")
    rows = [
        (one, entered[one] + timedelta(int(np.ceil(age))), action)
        for action, work in (("failure", (unit, at)), ("preventive", overhauls))
        for one, age in zip(*work, strict=True)
    ]
    pl.DataFrame(rows, ["unit_id", "date", "action"], orient="row").write_csv(folder / "orders.csv")
    (folder / "reliability.toml").write_text(CONFIG.format(model=model))
    result = run_pipeline(folder / "reliability.toml", AS_OF)
    assert not result.problems
    jobs, last = result.tables["schedule"], result.tables["forecast_total"].row(-1, named=True)
    wait = np.minimum((jobs["due_date"] - AS_OF).dt.total_days().to_numpy(), DAYS)
    assert last["cumulative_cost_with_work"] == approx(1000 * last["cumulative_events_with_work"])
    figures = dict(result.tables["parameters"].select("parameter", "estimate").rows())
    return (
        result,
        jobs["age"].to_numpy(),
        wait,
        figures,
        last["cumulative_events_with_work"] / last["cumulative_events"],
    )


def test_overhauls_restart_the_power_law(tmp_path):
    ages = np.random.default_rng(0).integers(100, 1500, UNITS)
    events, _ = simulate_fleet(ages, rate=900**-2.5, shape=2.5, seed=1)
    model = 'kind = "competing_risks", frailty = false, adapt = false'
    _, age, wait, figures, share = run(tmp_path, model, ages, events["unit_id"], events["age"])
    shape = figures["shape"]
    done = (age + wait) ** shape - age**shape + (DAYS - wait) ** shape
    assert share == approx(done.sum() / ((age + DAYS) ** shape - age**shape).sum(), rel=0.005) and share < 0.2


def test_partial_overhauls_leave_some_of_the_age(tmp_path):
    ages = np.random.default_rng(0).integers(700, 1500, UNITS)
    work = {"unit_id": np.arange(UNITS), "age": np.full(UNITS, 600.0)}
    events, _ = simulate_fleet(ages, rate=400**-2.5, shape=2.5, overhauls=work, overhaul_effect=0.6, seed=1)
    model = 'kind = "competing_risks", frailty = false, overhaul = "imperfect"'
    result, age, wait, _, share = run(tmp_path, model, ages, events["unit_id"], events["age"], work.values())
    state = result.fitted[0].fleet_state
    shape, keep = state.shape[0, 0], 1 - state.effects[0, 0]
    now = age + keep * 600
    after = keep * (now + wait)
    done = (now + wait) ** shape - now**shape + (after + DAYS - wait) ** shape - after**shape
    assert share == approx(done.sum() / ((now + DAYS) ** shape - now**shape).sum(), rel=0.03)


def test_replaced_parts_start_new_lives(tmp_path):
    rng = np.random.default_rng(0)
    ages, failed = rng.integers(100, 2000, UNITS), np.cumsum(700 * rng.weibull(3, (UNITS, 8)), axis=1)
    seen = failed < ages[:, None] - 1
    _, age, wait, figures, share = run(
        tmp_path, 'kind = "life", adapt = false', ages, np.nonzero(seen)[0], failed[seen]
    )

    def failures(age, days):
        hazards = rng.exponential(size=(4, 400, UNITS))
        hazards[0] += (age / figures["scale"]) ** figures["shape"]
        times = np.cumsum(figures["scale"] * hazards ** (1 / figures["shape"]), axis=0) - age
        return (times < days).sum()

    assert share == approx((failures(age, wait) + failures(0, DAYS - wait)) / failures(age, DAYS), rel=0.03)
