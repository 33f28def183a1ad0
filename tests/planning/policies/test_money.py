"""Discounting, cost by exposure and the economic life, against simulated cash flows and closed forms."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from known_states import MONDAY, fitted_group, planning_config, renewal, repairable
from pytest import approx

from prefect_reliability.pipeline.plan import plan
from prefect_reliability.planning.policies.decide import decide, next_jobs
from prefect_reliability.planning.policies.discount import Discount
from prefect_reliability.planning.policies.rule import Terms
from prefect_reliability.schemas.errors import ConfigError

PLANNED, FAILURE, SHAPE, SCALE, FORCE = 400.0, 2500.0, 2.5, 1000.0, 1e-3
END, PATHS = 14 / FORCE, 6000


def terms(force=FORCE, **more):
    return Terms(
        **{"planned_cost": PLANNED, **more}, failure_cost=np.atleast_2d(FAILURE), discount=Discount(force)
    )


def partial_overhauls(effect):
    return replace(repairable(SCALE**-SHAPE, SHAPE), effects=np.tile([effect, 0.0], (400, 1)), oldest=9000.0)


def age_replacement(interval):
    lives = SCALE * np.random.default_rng(0).weibull(SHAPE, (PATHS, 80))
    costs = np.where(lives < interval, FAILURE, PLANNED)
    return (costs * np.exp(-FORCE * np.cumsum(np.minimum(lives, interval), axis=1))).sum(axis=1).mean()


def in_cycles(interval, failure_ages):
    """`failure_ages(cycle)` gives each path's ages at failure since the cycle's start."""
    value = 0.0
    for cycle, start in enumerate(np.arange(0, END, interval)):
        ages = failure_ages(cycle)
        failures = (np.exp(-FORCE * ages) * (ages < interval)).sum(axis=1).mean()
        value += np.exp(-FORCE * start) * (FAILURE * failures + PLANNED * np.exp(-FORCE * interval))
    return value


def block_replacement(interval):
    rng = np.random.default_rng(0)
    return in_cycles(interval, lambda _: np.cumsum(SCALE * rng.weibull(SHAPE, (PATHS, 6)), axis=1))


def overhaul(interval, effect=1.0):
    rng = np.random.default_rng(0)

    def failure_ages(cycle):
        virtual = interval * sum((1 - effect) ** back for back in range(1, cycle + 1))
        reached = (virtual / SCALE) ** SHAPE + np.cumsum(rng.exponential(size=(PATHS, 12)), axis=1)
        return SCALE * reached ** (1 / SHAPE) - virtual

    return in_cycles(interval, failure_ages)


KINDS = {
    "age": (renewal(SHAPE, SCALE), age_replacement),
    "block": (renewal(SHAPE, SCALE, parts=[[0.0]]), block_replacement),
    "overhaul": (replace(repairable(SCALE**-SHAPE, SHAPE), oldest=2000.0), overhaul),
    "partial overhaul": (partial_overhauls(0.6), lambda interval: overhaul(interval, 0.6)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_cash_flows_give_the_stated_cost_and_no_cheaper_interval(kind):
    state, present_value = KINDS[kind]
    policy = decide(state, terms())
    assert policy.cost_rate.estimate == approx(FORCE * present_value(policy.interval), rel=0.025)
    assert policy.interval > 1.03 * decide(state, terms(0.0)).interval
    others = [policy.rule.cost_rate(policy.interval * factor)[0] for factor in (0.97, 1.03)]
    assert policy.cost_rate.estimate < min(others)
    assert next_jobs(state, policy, 30)[1].interval == approx(policy.interval, rel=0.01)


def test_running_parts_to_failure_is_discounted_too():
    rate = decide(KINDS["age"][0], terms()).run_to_failure_cost_rate
    assert rate == approx(FORCE * age_replacement(np.inf), rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tiny_rate_changes_nothing(kind):
    slight, plain = (decide(KINDS[kind][0], terms(force)) for force in (1e-9, 0.0))
    figures = [
        (one.interval, one.cost_rate.estimate, one.run_to_failure_cost_rate) for one in (slight, plain)
    ]
    assert figures[0] == approx(figures[1], rel=0.004)


@pytest.mark.parametrize("parts", [None, [[0.0]]])
def test_waiting_costs_nothing_on_the_day_that_a_job_falls_due(parts):
    state = renewal(SHAPE, SCALE, parts=parts)
    needs = next_jobs(state, decide(state, terms()), 30)[1]
    assert abs(needs.excess[0]) < 0.01 * needs.failure_rate[0]


def planned(text, state):
    config = planning_config(f'[policies.p]\nmodel = "m"\nfailure_cost = {FAILURE}\n{text}')
    return plan(config, [fitted_group(state)], MONDAY, None)


def test_a_yearly_rate_follows_the_pace_of_the_meter():
    text = "planned_cost = 400\ndiscount_rate = 0.44"
    row = planned(text, renewal(SHAPE, 10 * SCALE, [5.0], per_day=10)).tables["policies"].row(0, named=True)
    in_days = decide(renewal(SHAPE, SCALE), terms(np.log(1.44) / 365.25))
    assert row["interval"] == approx(10 * in_days.interval) and "discounted" in row["cost_basis"]
    assert "`discount_rate` needs" in planned(text, renewal(SHAPE, SCALE, [5.0], per_day=np.nan)).failures[0]


def test_a_cost_by_exposure_makes_long_and_short_units_due_alike():
    state = repairable(SCALE**-SHAPE, SHAPE, [900.0, 900.0], exposure=np.array([1.0, 9.0]))
    policy = decide(state, terms(0.0, per_exposure=True))
    needs = next_jobs(state, policy, 30)[1]
    best = SCALE * (PLANNED / (FAILURE * (SHAPE - 1))) ** (1 / SHAPE)
    assert [policy.interval, *needs.interval] == approx([best] * 3)
    assert policy.rule.planned * needs.parts == approx([PLANNED, 9 * PLANNED])
    assert needs.saving[1] == approx(9 * needs.saving[0])


def test_the_economic_life_and_each_units_own_day():
    state = replace(
        repairable(SCALE**-SHAPE, SHAPE, [1000.0] * 2, variance=0.5, events=np.array([1.0, 7.0])), oldest=1e3
    )
    tables = planned("replacement_cost = 20000", state).tables
    row, life = (
        tables["policies"].row(0, named=True),
        SCALE * (20000 / (FAILURE * (SHAPE - 1))) ** (1 / SHAPE),
    )
    long_run = 20000 * SHAPE / (SHAPE - 1) / life
    assert row["kind"] == "unit_replacement" and row["interval"] == row["replacement_age"] == approx(
        life, rel=1e-3
    )
    assert row["cost_rate"] == approx(long_run, rel=1e-4)
    # The second unit has had 7 failures for 1 expected, so its frailty is 3.
    jobs = tables["schedule"].sort("unit_id")
    marginal = np.array([1, 3]) * FAILURE * SHAPE * jobs["interval"].to_numpy() ** (SHAPE - 1) / SCALE**SHAPE
    assert marginal == approx([long_run] * 2, rel=0.005)
    assert jobs["action"].to_list() == ["replace_unit"] * 2 and jobs["planned_cost"].to_list() == [20000] * 2
    assert jobs["due_date"][1] == MONDAY and jobs["due_date"][0] > MONDAY + timedelta(900)


@pytest.mark.parametrize(("effect", "kind"), [(0.9, "overhaul"), (0.0, "unit_replacement")])
def test_the_cheaper_of_overhauling_and_replacing_is_chosen(effect, kind):
    tables = planned("planned_cost = 400\nreplacement_cost = 4000", partial_overhauls(effect)).tables
    row = tables["policies"].row(0, named=True)
    assert (
        row["kind"] == kind
        and "instead" in row["reason"]
        and row["cost_rate"] <= row["replacement_cost_rate"]
    )


@pytest.mark.parametrize(
    "text", ["planned_cost = 1\nper_exposure = true", "planned_cost = 1\ndiscount_rate = 6"]
)
def test_keys_that_cannot_be_meant_are_refused(text):
    with pytest.raises(ConfigError, match=text.split("\n")[1].split()[0]):
        planned(text, repairable(1e-6, 2))
