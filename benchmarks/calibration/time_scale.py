"""Time scales: the weight, the shape, and the B10 life on the rule."""

from functools import partial

import numpy as np
from harness import Case, Outcome

from prefect_reliability.estimators import fit_time_scale, simulate_time_scale

SCALES = ["days", "miles"]
SHAPE = 3.0
TRUTHS = {"linear": ({"days": 1, "miles": 0.02}, 2000), "multiplicative": ({"days": 0.5, "miles": 0.5}, 7000)}


def fleet(units, days, method, rng, form="linear"):
    weights, scale = TRUTHS[form]
    rates = rng.lognormal(np.log(30), 0.8, units)
    limit = {"days": rng.uniform(0.3, 1, units) * days} if days else None
    lives = simulate_time_scale({"miles": rates}, weights, SHAPE, scale, form=form, limit=limit, seed=rng)
    fit = fit_time_scale(lives, SCALES, form=form, method=method)
    life = fit.b_life(10)
    found = {"b10": (life.estimate, life.lower, life.upper)}
    found |= {
        row[0]: row[1:] for row in fit.parameters.select("parameter", "estimate", "lower", "upper").rows()
    }
    b10 = scale * (-np.log(0.9)) ** (1 / SHAPE)
    truths = {"weight:miles": weights["miles"] / sum(weights.values()), "shape": SHAPE, "b10": b10}
    return {name: Outcome(truth, *found[name], bool(fit.warnings)) for name, truth in truths.items()}


def with_covariates(units, rng):
    rates, load, plant = (
        rng.lognormal(np.log(30), 0.8, units),
        rng.normal(size=units),
        rng.random(units) < 0.3,
    )
    life = 2000 * rng.weibull(SHAPE, units) * np.exp(0.4 * plant - 0.2 * load) / (1 + 0.02 * rates)
    days = np.minimum(life, rng.uniform(0.3, 1, units) * 1600)
    lives = {"days": days, "miles": days * rates, "failed": life == days, "load": load, "plant": 1.0 * plant}
    fit = fit_time_scale(lives, SCALES, covariates=["load", "plant"])
    found = {
        row[0]: row[1:] for row in fit.parameters.select("parameter", "estimate", "lower", "upper").rows()
    }
    truths = {"weight:miles": 0.02 / 1.02, "shape": SHAPE, "coef:load": -0.2, "coef:plant": 0.4}
    own = fit.for_unit({"load": 1, "plant": 1}).b_life(10)
    found["own_b10"] = own.estimate, own.lower, own.upper
    truths["own_b10"] = 2000 * np.exp(0.4 - 0.2) * (-np.log(0.9)) ** (1 / SHAPE)
    return {name: Outcome(truth, *found[name], bool(fit.warnings)) for name, truth in truths.items()}


CASES = [
    Case("time_scale ml, covariates", "typical: 300 lives, half censored", partial(with_covariates, 300)),
    Case("time_scale ml", "small: 30 complete lives", partial(fleet, 30, None, "ml")),
    Case("time_scale ml", "typical: 300 lives, half censored", partial(fleet, 300, 1600, "ml")),
    Case("time_scale ml", "heavily censored: 1,500 lives, 96% censored", partial(fleet, 1500, 540, "ml")),
    Case("time_scale rank", "typical: 300 lives, half censored", partial(fleet, 300, 1600, "rank")),
    Case(
        "time_scale ml, multiplicative",
        "typical: 300 lives, half censored",
        partial(fleet, 300, 1600, "ml", form="multiplicative"),
    ),
    Case(
        "time_scale quasi_likelihood",
        "small: 30 complete lives",
        partial(fleet, 30, None, "quasi_likelihood"),
    ),
    Case(
        "time_scale ols", "small: 30 complete lives", partial(fleet, 30, None, "ols", form="multiplicative")
    ),
    Case("time_scale min_cv", "small: 30 complete lives", partial(fleet, 30, None, "min_cv")),
]
