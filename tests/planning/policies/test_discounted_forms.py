"""Policies under the richer forms, discounted or not, against cash flows simulated from the true model."""

from dataclasses import replace

import numpy as np
import pytest
from known_states import renewal, repairable
from pytest import approx

from prefect_reliability.estimators import fit_life, simulate_fleet, simulate_lives
from prefect_reliability.models.kinds import life_state
from prefect_reliability.planning.policies.decide import decide
from prefect_reliability.planning.policies.discount import Discount
from prefect_reliability.planning.policies.rule import Terms

PLANNED, FAILURE, FORCE, LIFE, UNITS = 1500.0, 1000.0, 1e-3, 2400.0, 3000
WEAR = {"rate": 300**-2.5, "shape": 2.5}
FLEETS = {
    "bathtub": {"rate": [200**-0.6, 450.0**-4], "shape": [0.6, 4.0]},
    "a rate that has fallen": WEAR | {"present_level": 0.3},
    "Kijima I overhauls": WEAR | {"overhaul_effect": 0.7, "kijima": 1},
    "Kijima I repairs": WEAR | {"repair_effect": 0.5, "kijima": 1, "frailty_variance": 0.2},
    "both imperfect": {"rate": 300**-3.0, "shape": 3.0, "overhaul_effect": 0.7, "repair_effect": 0.1},
}
LIVES = {
    "mixture": {"shape": [1.0, 5], "scale": [30, 500], "population": "mixture", "share": 0.15},
    "competing": {"shape": [0.6, 5], "scale": [5000, 500], "population": "competing"},
    "limited": {"shape": 5, "scale": 400, "population": "limited", "share": 0.9},
    "threshold": {"shape": 1.6, "scale": 300, "threshold": 200},
}


def known_fleet(truth):
    state = repairable(truth["rate"], truth["shape"], variance=truth.get("frailty_variance", 0.0))
    return replace(
        state,
        modes=(None,),
        law_mode=np.zeros(state.rate.shape[1], dtype=int),
        effects=np.array([[truth.get("overhaul_effect", 1.0), truth.get("repair_effect", 0.0)]]),
        kijima=truth.get("kijima", 2),
        present_level=np.array([truth.get("present_level", 1.0)]),
        oldest=LIFE,
    )


def steady_cost(truth, interval, force, end, work=PLANNED):
    """The steady cost rate with the present value of all that a new unit costs up to `end`."""
    truth, ages = dict(truth), np.arange(interval, end - 1e-6, interval)
    truth["rate"] = np.multiply(truth["rate"], truth.pop("present_level", 1.0))
    overhauls = {"unit_id": np.repeat(np.arange(UNITS), len(ages)), "age": np.tile(ages, UNITS)}
    failures = simulate_fleet(np.full(UNITS, end), overhauls=overhauls, seed=1, **truth)[0]["age"].to_numpy()
    value = work * np.exp(-force * ages).sum() + FAILURE * np.exp(-force * failures).sum() / UNITS
    return value * force / -np.expm1(-force * end)


@pytest.mark.parametrize("form", FLEETS)
def test_a_discounted_overhaul_costs_what_it_says(form):
    truth, end = FLEETS[form], LIFE if form == "Kijima I overhauls" else 7 / FORCE
    terms = Terms(planned_cost=PLANNED, failure_cost=np.array([[FAILURE]]), discount=Discount(FORCE))
    policy = decide(known_fleet(truth), terms)
    cost = steady_cost(truth, policy.interval, FORCE, end)
    assert policy.cost_rate.estimate == approx(cost, rel=0.025)
    assert cost < min(steady_cost(truth, policy.interval * factor, FORCE, end) for factor in (0.6, 1.6))


@pytest.mark.parametrize("force", [0.0, FORCE])
@pytest.mark.parametrize("form", ["bathtub", "a rate that has fallen", "both imperfect"])
def test_replacing_units_at_their_economic_life_costs_what_it_says(form, force):
    truth, price = FLEETS[form], 4000.0
    terms = Terms(
        planned_cost=None,
        replacement_cost=price,
        failure_cost=np.array([[FAILURE]]),
        discount=Discount(force),
    )
    policy = decide(known_fleet(truth), terms)

    def cost(age):
        """Every unit's life is like the first."""
        rate = force or 1e-12
        return steady_cost(truth, age, rate, age) + price * rate / np.expm1(rate * age)

    assert policy.cost_rate.estimate == approx(cost(policy.interval), rel=0.025)
    assert cost(policy.interval) < min(cost(policy.interval * factor) for factor in (0.6, 1.6))


@pytest.mark.parametrize("form", [*LIVES, "by mode"])
def test_a_discounted_age_replacement_costs_what_it_says(form):
    truth, rng = LIVES.get(form, LIVES["competing"]), np.random.default_rng(0)
    seen = simulate_lives(np.full(20_000, 900.0), **truth, seed=0)
    named = {"by mode": {"mode": seen["mode"]} if "mode" in seen else {}, "threshold": {"threshold": True}}
    fit = fit_life(seen["time"], seen["failed"], **named.get(form, {"population": form}))

    def life(of):
        return life_state.restored(life_state.stored(of, None, rng), np.zeros((1, 0)))

    causes, prices = {mode: life(one) for mode, one in fit.modes.items()}, {"early": 2.0, "late": 20.0}
    state = replace(renewal(1, 1), life=life(fit), causes=causes, modes=tuple(causes) or (None,))
    failure = np.array([prices.get(mode, 5.0) for mode in state.modes])
    policy = decide(
        state, Terms(planned_cost=1.0, failure_cost=failure, oldest_seen=900.0, discount=Discount(2 * FORCE))
    )
    lives = simulate_lives(np.full(200_000, 1e9), **truth, seed=1)
    ages = lives["time"].to_numpy().reshape(-1, 40)
    price = lives["mode"].replace_strict(prices).to_numpy().reshape(ages.shape) if causes else 5.0

    def cost(interval):
        worth = np.exp(-2 * FORCE * np.cumsum(np.minimum(ages, interval), axis=1))
        return 2 * FORCE * (np.where(ages < interval, price, 1.0) * worth).sum(axis=1).mean()

    assert policy.cost_rate.estimate == approx(cost(policy.interval), rel=0.03)
    assert cost(policy.interval) < 1.005 * min(map(cost, np.linspace(150, 450, 13)))
