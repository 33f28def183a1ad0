"""A group's interval and cost rate, against closed forms, quadrature and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_states import renewal, repairable
from scipy import integrate, optimize, stats
from scipy.special import gamma

from prefect_reliability.planning.policies.decide import decide
from prefect_reliability.planning.policies.powers import solve_powers
from prefect_reliability.planning.policies.rule import Terms

LIVES = {
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda shape, scale: stats.lognorm(1 / shape, scale=scale),
    "loglogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
}


def terms(planned=400.0, failure=5000.0, **more):
    return Terms(planned_cost=planned, failure_cost=np.atleast_2d(failure), **more)


def blocks(shape, scale, slots=4, **more):
    return renewal(shape, scale, parts=np.zeros((1, slots)), **more)


@given(st.floats(1.05, 12), st.floats(1e-3, 1e7), st.floats(1e-4, 1e2))
def test_overhaul_matches_the_closed_form_on_any_scale(shape, scale, ratio):
    policy = decide(repairable(scale**-shape, shape, variance=2.0), terms(ratio, 1.0))
    interval = scale * (ratio / (shape - 1)) ** (1 / shape)
    assert policy.interval == pytest.approx(interval, rel=1e-9)
    assert policy.cost_rate.estimate == pytest.approx(ratio * shape / (shape - 1) / interval, rel=1e-9)
    assert policy.saving.estimate > 0


def test_overhaul_with_several_modes_matches_a_direct_search():
    rate, shape, cost = np.array([1e-8, 3e-5, 0.02]), np.array([2.8, 1.5, 0.4]), np.array([5000, 900, 2000])
    best = optimize.minimize_scalar(lambda t: (400 + cost @ (rate * t**shape)) / t, bounds=(1, 5000))
    policy = decide(repairable(rate, shape), terms(400, cost))
    assert (policy.interval, policy.cost_rate.estimate) == pytest.approx((best.x, best.fun), rel=1e-6)


@given(st.lists(st.tuples(st.floats(0.1, 0.8) | st.floats(1.2, 9), st.floats(-25, 5)), max_size=5))
def test_the_root_of_any_mix_of_powers_is_found(modes):
    powers, logs = np.array([*modes, (1.3, -10.0)]).T
    weights = np.exp(logs) * (powers - 1)
    terms = weights * solve_powers(weights[None], powers, 1.0)[0] ** powers
    assert terms[terms > 0].sum() == pytest.approx(1 - terms[terms < 0].sum(), rel=1e-7)


@pytest.mark.parametrize("name", LIVES)
@pytest.mark.parametrize(("shape", "planned"), [(2.5, 400), (6.0, 2500), (3.0, 0.5)])
def test_age_replacement_matches_quadrature(name, shape, planned):
    life = LIVES[name](shape, 1000)

    def rate(age):
        return (planned * life.sf(age) + 5000 * life.cdf(age)) / integrate.fixed_quad(life.sf, 0, age, n=80)[
            0
        ]

    best = optimize.minimize_scalar(rate, bounds=(1, 1000))
    policy = decide(renewal(shape, 1000, distribution=name), terms(planned))
    assert policy.interval == pytest.approx(best.x, rel=1e-4)
    assert policy.cost_rate.estimate == pytest.approx(best.fun, rel=1e-6)
    assert policy.run_to_failure_cost_rate == pytest.approx(5000 / life.mean())


@pytest.mark.parametrize(("shape", "planned"), [(2.0, 400), (3.0, 1200), (4.2, 400), (1.5, 5)])
def test_block_replacement_matches_the_series_for_the_weibull_renewal_function(shape, planned):
    # Smith and Leadbetter's power series.
    moments = [gamma(n * shape + 1) / gamma(n + 1) for n in range(26)]
    a = [0.0]
    for n in range(1, 26):
        a.append(moments[n] - sum(moments[j] * a[n - j] for j in range(1, n)))

    def rate(t):
        renewals = sum((-1) ** (n - 1) * a[n] * t ** (n * shape) / gamma(n * shape + 1) for n in range(1, 26))
        return (planned + 5000 * renewals) / (1000 * t)

    best = optimize.minimize_scalar(rate, bounds=(1e-3, 0.9), options={"xatol": 1e-8})
    policy = decide(blocks(shape, 1000), terms(planned))
    assert policy.interval == pytest.approx(1000 * best.x, rel=5e-4)
    assert policy.cost_rate.estimate == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("name", LIVES)
def test_simulated_replacement_costs_the_stated_rates(name):
    lives = LIVES[name](3, 1000).rvs((200_000, 6), random_state=1)
    age = decide(renewal(3, 1000, distribution=name), terms())
    spent = np.where(lives < age.interval, 5000, 400).sum() / np.minimum(lives, age.interval).sum()
    assert spent == pytest.approx(age.cost_rate.estimate, rel=0.005)

    block = decide(blocks(3, 1000, distribution=name), terms(current_interval=1500))
    for interval, stated in ((block.interval, block.cost_rate.estimate), (1500, block.current_cost_rate)):
        failures = (lives.cumsum(axis=1) < interval).sum(axis=1).mean()
        assert (400 + 5000 * failures) / interval == pytest.approx(stated, rel=0.01)


def test_simulated_overhauls_cost_the_stated_rate():
    rng, rate, shape, cost = np.random.default_rng(2), [1e-7, 1e-2], [2.5, 0.5], [5000, 300]
    policy = decide(repairable(rate, shape, variance=0.5), terms(400, cost))
    frailty, spent = rng.gamma(2, 0.5, (400_000, 1)), 400.0
    for mode in range(2):
        ages = (rng.exponential(size=(len(frailty), 8)).cumsum(axis=1) / (frailty * rate[mode])) ** (
            1 / shape[mode]
        )
        spent += cost[mode] * (ages < policy.interval).sum(axis=1).mean()
    assert spent / policy.interval == pytest.approx(policy.cost_rate.estimate, rel=0.01)


@pytest.mark.parametrize(
    ("state", "planned", "why"),
    [
        (repairable([0.015, 0.007, 0.0009], [0.3, 0.41, 0.7]), 400, "no shape is above 1"),
        (repairable(1e-3, 1.0), 400, "do not grow more frequent"),
        (repairable(1e-4, 1.3, error=0.2), 400, "not credibly shown"),
        (repairable([1e-4] * 6, [1.25, 1, 1, 1, 1, 1], error=0.1), 400, "not credibly shown"),
        (renewal(0.8, 1000), 400, "do not grow more frequent"),
        (renewal(1.5, 1000, error=0.3), 400, "not credibly shown"),
        (renewal(1.3, 1000, distribution="lognormal", error=0.3), 50, "not credibly shown"),
        (renewal(0.5, 1000, distribution="lognormal"), 400, "costs too much"),
        (renewal(3, 1000), 5000, "costs too much"),
        (renewal(1.1, 1000), 2500, "costs too much"),
        (blocks(3, 1000), 2500, "costs too much"),
        (blocks(1.5, 1000, error=0.3), 100, "not credibly shown"),
    ],
)
def test_no_interval_pays(state, planned, why):
    policy = decide(state, terms(planned))
    assert policy.interval is None
    assert policy.reason.startswith("no interval pays") and why in policy.reason


def test_a_dear_mode_with_no_shown_wear_out_does_not_set_the_interval():
    state = repairable([1e-6, 1e-4], [2.0, 1.4], error=np.array([0.02, 0.4]))
    assert decide(state, terms(400, [100, 50_000])).interval == pytest.approx(2000)


def test_a_reliability_target_binds_only_where_it_is_shorter():
    def interval(state, target, planned=None):
        return decide(state, terms(planned, reliability=target)).interval

    assert interval(renewal(3, 1000), 0.9) == pytest.approx(stats.weibull_min(3, scale=1000).isf(0.9))
    assert np.exp(-4 * (interval(blocks(3, 1000), 0.9) / 1000) ** 3) == pytest.approx(0.9)
    expected = 1e-6 * interval(repairable(1e-6, 2, variance=2), 0.9) ** 2
    assert stats.nbinom.pmf(0, 0.5, 1 / (1 + 2 * expected)) == pytest.approx(0.9)
    assert interval(renewal(3, 1000), 0.5, 400) == decide(renewal(3, 1000), terms()).interval
    assert interval(renewal(3, 1000), 0.999, 400) == interval(renewal(3, 1000), 0.999)
    assert interval(renewal(0.8, 1000), 0.9) is None


def test_no_work_is_ordered_past_the_service_life():
    assert decide(repairable(1e-6, 2), terms(service_life=250)).interval is None
    policy = decide(repairable(1e-6, 2), terms(service_life=2000))
    assert policy.run_to_failure_cost_rate == pytest.approx(5000 * 1e-6 * 2000)


@pytest.mark.parametrize("make", [renewal, blocks])
def test_bounds_are_those_of_the_saving_under_each_draw(make):
    state = make(3, 1000, error=0.15)
    policy = decide(state, terms(current_interval=900))
    draws = np.arange(0, 400, 20)
    each = [
        decide(
            make(1 / state.life.sigma[draw], np.exp(state.life.mu[draw])), terms(current_interval=900)
        ).current_cost_rate
        for draw in draws
    ]
    assert policy.rule.cost_rate(900)[draws] == pytest.approx(each, rel=1e-3)
    for amount in (policy.cost_rate, policy.saving, policy.saving_on_current):
        assert 0 < amount.lower < amount.estimate < amount.upper
    assert policy.saving_on_current.estimate == pytest.approx(
        policy.current_cost_rate - policy.cost_rate.estimate
    )


def test_block_replacement_far_into_a_long_tail_matches_simulated_slots():
    failures = (np.cumsum(np.exp(np.random.default_rng(0).logistic(0, 0.7, (20_000, 60))), axis=1) < 20).sum(
        axis=1
    )
    policy = decide(
        renewal(1 / 0.7, 1.0, distribution="loglogistic", parts=[[0.0]]), terms(1.0, current_interval=20)
    )
    cost = policy.rule.failure[0]
    assert policy.current_cost_rate == pytest.approx((1 + cost * failures.mean()) / 20, rel=0.03)
