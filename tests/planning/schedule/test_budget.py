"""A budget buys the greatest saving, as brute force finds it."""

from datetime import timedelta
from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_states import MONDAY, fitted_group, planning_config, repairable

from prefect_reliability.pipeline.plan import plan
from prefect_reliability.planning.schedule.budget import fund

# With rate 1e-6 and shape 2, these intervals are 300 and 447 days.
POLICIES = """
[policies]
p = { model = "m", planned_cost = 450, failure_cost = 5000 }
q = { model = "n", planned_cost = 1000, failure_cost = 5000 }
"""


def scheduled(settings, first, second=(0,), policies=POLICIES, previous=None, depots=None):
    groups = [
        fitted_group(repairable(1e-6, 2, ages), name=name, depots=depots and depots[: len(ages)])
        for name, ages in (("m", first), ("n", second))
    ]
    return plan(planning_config(f"{policies}[schedule]\n{settings}"), groups, MONDAY, previous).tables


def inside(schedule, days=91):
    return schedule.filter(pl.col("due_date") < MONDAY + timedelta(days))


@given(st.integers(0, 10_000))
def test_the_choice_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    value, cost, load = rng.uniform(-1, 9, 11), rng.uniform(1, 9, 11), rng.integers(1, 4, 11).astype(float)
    depot, budget, room = rng.integers(0, 2, 11), rng.uniform(0, 40), np.array([rng.integers(0, 9), np.inf])
    sets = np.array(list(product([0, 1], repeat=11)))
    allowed = (sets @ cost <= budget) & (sets @ (load * (depot == 0)) <= room[0])
    chosen = fund(value, cost, load, depot, np.ones(11, dtype=int), budget, room)
    assert cost @ chosen <= budget and value @ chosen == pytest.approx((sets @ value)[allowed].max())


def test_a_large_choice_is_within_one_job_of_the_fractional_bound():
    rng = np.random.default_rng(0)
    cost = rng.lognormal(6, 1, 20_000)
    value, ones = cost * rng.lognormal(0, 1, len(cost)), np.ones(len(cost), dtype=int)
    chosen = fund(value, cost, 1.0 * ones, 0 * ones, ones, 1e6, np.array([np.inf]))
    order = np.argsort(-value / cost)
    bound = np.interp(1e6, np.cumsum(cost[order]), np.cumsum(value[order]))
    assert cost @ chosen <= 1e6 and value @ chosen > bound - np.median(value)


@pytest.mark.parametrize("seed", range(6))
def test_the_schedule_saves_what_brute_force_does_within_money_and_capacity(seed):
    rng = np.random.default_rng(seed)
    ages, budget = rng.uniform(450, 1200, (2, 5)), rng.uniform(900, 4500)
    settings = f'budget = {budget}\nhorizon_days = 14\ndepot = "depot"\ncapacity = {{ a = 1, b = 3 }}'
    schedule = scheduled(settings, *ages, depots=list("aaabb"))["schedule"]
    saving, cost = schedule["expected_saving"].to_numpy(), schedule["planned_cost"].to_numpy()
    sets = np.array(list(product([0, 1], repeat=10)))
    allowed = (sets @ cost <= budget) & (sets @ (schedule["depot"] == "a").to_numpy() <= 2)
    done = inside(schedule)
    assert done["planned_cost"].sum() <= budget
    assert done["expected_saving"].sum() == pytest.approx((sets @ saving)[allowed].max())


def test_what_is_left_out_has_no_date_and_raises_an_alert():
    tables = scheduled("budget = 1000", [400, 500, 600, 0])
    jobs = tables["schedule"].filter(policy="p")
    assert dict(jobs.select("unit_id", "status").rows()) == {
        "u2": "overdue",
        "u1": "overdue",
        "u0": "unfunded",
        "u3": "later",
    }
    left = jobs.row(by_predicate=pl.col("status") == "unfunded", named=True)
    assert left["due_date"] is None and "Not funded" in left["reason"]
    assert (
        tables["alerts"]["alert"].item() == "over_budget" and "cost 450" in tables["alerts"]["reason"].item()
    )


def test_an_ample_budget_changes_nothing_and_none_buys_nothing():
    ages = [400, 500, 250]
    assert scheduled("budget = 1350", ages)["schedule"].equals(scheduled("", ages)["schedule"])
    assert inside(scheduled("budget = 0", ages)["schedule"]).is_empty()


def test_later_work_is_not_brought_into_the_horizon_unpaid():
    settings = "horizon_days = 10\nsetup_cost = 1e6\n"
    assert inside(scheduled(settings, [400], [430])["schedule"], 10).height == 2
    assert inside(scheduled(settings + "budget = 500", [400], [430])["schedule"], 10)["policy"].to_list() == [
        "p"
    ]


def test_a_reliability_target_is_funded_before_a_greater_saving():
    policies = POLICIES.replace("planned_cost = 1000,", "planned_cost = 450, reliability = 0.99,")
    assert inside(scheduled("budget = 450", [2000], [110], policies)["schedule"])["policy"].to_list() == ["q"]


def test_frozen_work_stays_and_overspending_on_it_is_said():
    before = scheduled("frozen_days = 7", [400, 500])["schedule"]
    tables = scheduled("frozen_days = 7\nbudget = 500", [400, 500], previous=before)
    assert inside(tables["schedule"]).height == 2 and tables["alerts"]["subject"].item() == "frozen work"
