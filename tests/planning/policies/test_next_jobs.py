"""Each unit's own evidence moves its job."""

from dataclasses import replace

import numpy as np
import pytest
from known_states import renewal, repairable
from scipy import integrate, stats

from prefect_reliability.planning.policies.decide import decide, next_jobs
from prefect_reliability.planning.policies.rule import Terms
from prefect_reliability.planning.policies.usage import Watch


def jobs(state, planned=400.0, watch=None, delay=0.0, **more):
    policy = decide(state, Terms(planned_cost=planned, failure_cost=np.array([[5000.0]]), **more))
    return policy, *next_jobs(state, policy, 100, watch, delay)[:2]


def test_frailty_exposure_and_covariates_set_each_overhaul():
    age, events, exposure = (
        np.array([500.0, 500, 2000, 100]),
        np.array([0, 3, 0, 1]),
        np.array([1, 1, 2, 0.5]),
    )
    design = np.array([[0.0], [0], [1], [-1]])
    state = repairable(1e-6, 2, age, variance=1.5, events=events, exposure=exposure)
    policy, _, needs = jobs(replace(state, design=design, coef=np.full((400, 1, 1), 0.7)))
    rate = 1e-6 * exposure * np.exp(0.7 * design[:, 0])
    posterior = stats.gamma(1 / 1.5 + events, scale=1 / (1 / 1.5 + rate * age**2))
    assert needs.interval == pytest.approx(np.sqrt(400 / (5000 * rate * posterior.mean())))
    assert policy.interval == pytest.approx(np.sqrt(400 / (5000 * rate.mean())))
    frailties = posterior.rvs((200_000, 4), random_state=0)
    chance = 1 - np.exp(-frailties * rate * ((age + 100) ** 2 - age**2)).mean(axis=0)
    assert needs.failure_probability == pytest.approx(chance, rel=0.01)


def test_a_batch_shares_its_events_among_its_units():
    batch = jobs(repairable(1e-6, 2, [500], variance=1, events=20), quantity=np.array([10.0]))[2]
    assert batch.interval == pytest.approx(jobs(repairable(1e-6, 2, [500], variance=1, events=2))[2].interval)


def test_days_whose_claims_are_not_yet_in_are_no_evidence_of_health():
    _, _, late = jobs(repairable(1e-6, 2, [500], variance=1), delay=100)
    _, _, prompt = jobs(repairable(1e-6, 2, [400], variance=1))
    assert late.interval == pytest.approx(prompt.interval)


def test_an_overdue_overhaul_states_its_saving_and_the_cost_of_waiting():
    policy, _, needs = jobs(repairable(1e-6, 2, [1000]))
    interval = policy.interval
    assert needs.excess[0] == pytest.approx(5000 * 2e-6 * 1000 - policy.cost_rate.estimate)
    assert needs.saving[0] == pytest.approx(5e-3 * ((1000 + interval) ** 2 - 1000**2 - interval**2) - 400)


def test_a_target_holds_for_each_unit_given_its_history():
    _, _, needs = jobs(repairable(1e-6, 2, [1000, 1000], variance=1, events=[0, 4]), None, reliability=0.9)
    assert (1 + 1e-6 * needs.interval**2 / 2) ** -np.array([1.0, 5.0]) == pytest.approx(0.9)


def test_a_silent_unit_of_unknown_usage_is_taken_to_be_a_light_user():
    state = repairable(
        1e-8, 2, [np.nan, np.nan, 900], per_day=[np.nan, np.nan, 9], usage=np.array([[3.0, 0.6]])
    )
    days = np.array([10.0, 800, 100])
    state = replace(state, usage_rates=replace(state.usage_rates, age_days=days))
    _, standing, needs = jobs(state, watch=Watch(np.zeros(3), days))
    rates = np.exp(np.random.default_rng(0).normal(3, 0.6, 400_000))
    means = [np.average(rates, weights=np.exp(-1e-8 * (rates * day) ** 2)) for day in days[:2]]
    assert standing.per_day == pytest.approx([*means, 9], rel=0.01)
    assert standing.age == pytest.approx(standing.per_day * days)
    assert standing.assumed.tolist() == [True, True, False]
    assert np.isfinite(needs.saving).all()


def test_age_replacement_saves_the_premium_less_the_life_thrown_away():
    policy, _, needs = jobs(renewal(3, 1000, [100, 900, 20_000]))
    life = stats.weibull_min(3, scale=1000)
    left = [integrate.quad(life.sf, age, 5000)[0] / life.sf(age) for age in (policy.interval, 900)]
    assert needs.saving == pytest.approx(4600 - policy.cost_rate.estimate * np.array([*left, 0.83]), rel=1e-3)
    assert needs.excess[0] == pytest.approx(0, abs=1e-3)
    assert needs.failure_probability[1] == pytest.approx(1 - life.sf(1000) / life.sf(900))


def test_a_part_long_past_the_peak_of_its_hazard_is_kept():
    policy, _, needs = jobs(renewal(2, 1000, [600, 1e5], distribution="lognormal"))
    assert needs.interval.tolist() == [policy.interval, np.inf]


def test_a_block_is_timed_by_the_ages_of_its_parts():
    parts = [[0, 0, 0], [300, 300, 300], [300, 300, 20], [2000, 1, 1], [0, 0, 0], [800, 800, 800]]
    policy, _, needs = jobs(renewal(3, 1000, [0, 300, 300, 2000, 2000, 800], parts=parts))
    interval = policy.interval
    assert needs.interval[0] == pytest.approx(interval, rel=1e-6)
    assert needs.interval[1] < interval < needs.interval[2]
    assert needs.interval[4] == pytest.approx(2000 + interval, rel=1e-6)
    assert needs.interval[5] == interval
    assert needs.excess[5] == pytest.approx(3 * (5000 * 3e-9 * 800**2 - policy.cost_rate.estimate), rel=0.02)
    assert (needs.saving > 0).all()


def test_timing_blocks_by_their_parts_costs_no_more_than_the_stated_rate():
    rng, units, step = np.random.default_rng(3), 1500, 10.0
    policy = jobs(renewal(3, 1000, parts=np.zeros((1, 4))), 1000)[0]
    ages, since, spent, cycles, lived = np.zeros((units, 4)), np.zeros(units), 0.0, 0, 0.0
    while len(since):
        wait = np.clip(jobs(renewal(3, 1000, since, parts=ages), 1000)[2].interval - since, 0, step)
        hazard = ((ages + wait[:, None]) ** 3 - ages**3) / 1e9
        # Charging each step its expected failures removes most of the noise.
        spent, lived, cycles = spent + 5000 * hazard.sum(), lived + wait.sum(), cycles + (wait < step).sum()
        ages = np.where(rng.exponential(size=ages.shape) < hazard, wait[:, None] / 2, ages + wait[:, None])
        ages, since = ages[wait == step], since[wait == step] + step
    assert 0.95 < (spent + 4000 * cycles) / (4 * lived) / policy.cost_rate.estimate < 1.0


def test_a_block_target_falls_due_when_its_own_parts_have_used_it_up():
    policy, _, needs = jobs(renewal(3, 1000, [100, 100], parts=[[100, 100], [100, 0]]), None, reliability=0.9)
    wait = needs.interval[1] - 100
    assert needs.interval[0] == pytest.approx(policy.interval, rel=1e-3)
    assert np.exp(-((100 + wait) ** 3 + wait**3) / 1e9) == pytest.approx(0.9, abs=2e-4)
