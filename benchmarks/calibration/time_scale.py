"""Time scales: the weight, the shape, and the B10 life in days of a unit with median usage."""

from functools import partial

import numpy as np
import polars as pl
from harness import Case, Outcome

from prefect_reliability.estimators import fit_time_scale, simulate_time_scale

SCALES = ["days", "miles"]
SHAPE = 3.0


def outcomes(fit, weight, b10_days=None):
    def outcome(truth, table):
        return Outcome(truth, *table.select("estimate", "lower", "upper").row(0), bool(fit.warnings))

    found = {
        "weight": outcome(weight, fit.parameters),
        "shape": outcome(SHAPE, fit.parameters.filter(parameter="shape")),
    }
    if b10_days:
        metrics = fit.metrics()
        found["b10"] = outcome(b10_at(0), metrics.filter(metric="b10"))
        found["b10:days"] = outcome(b10_days, metrics.filter(metric="b10:days"))
    return found


def b10_at(rate):
    return 2000 * (-np.log(0.9)) ** (1 / SHAPE) / (1 + 0.02 * rate)


def batch_one(form, method, rng):
    """The first batch of Duchesne's section 4.4: 102 complete lives, on paths of every slope."""
    rates = {"miles": np.tan(rng.uniform(0, np.pi / 2, 102))}
    lives = simulate_time_scale(rates, {"days": 0.5, "miles": 0.5}, SHAPE, 1000, form=form, seed=rng)
    return outcomes(fit_time_scale(lives, SCALES, form=form, method=method), 0.5)


def fleet(units, days, rng):
    rates = rng.lognormal(np.log(30), 0.8, units)
    limit = {"days": rng.uniform(0.3, 1, units) * days} if days else None
    lives = simulate_time_scale(
        {"miles": rates}, {"days": 1, "miles": 0.02}, SHAPE, 2000, limit=limit, seed=rng
    )
    return outcomes(fit_time_scale(lives, SCALES), 0.02 / 1.02, b10_at(np.sort(rates)[(units - 1) // 2]))


def claims_only(rng, units=10_000, usage_rate=None):
    """Three years or 36,000 miles of cover, with the odometer seen only at a claim."""
    rates, days = rng.lognormal(np.log(30), 0.8, units), rng.integers(12, 37, units) * 30.0
    limit = {"days": days, "miles": 36000}
    lives = simulate_time_scale(
        {"miles": rates}, {"days": 1, "miles": 0.02}, SHAPE, 2000, limit=limit, seed=rng
    )
    lives = lives.with_columns(
        days=pl.when("failed").then("days").otherwise(pl.Series(days)), miles=pl.when("failed").then("miles")
    )
    fit = fit_time_scale(lives, SCALES, limit={"miles": 36000}, usage_rate=usage_rate)
    return outcomes(fit, 0.02 / 1.02, b10_at(30))


CASES = [
    Case("time_scale ml", "small: 30 complete lives", partial(fleet, 30, None)),
    Case("time_scale ml", "typical: 300 lives, half censored", partial(fleet, 300, 1600)),
    Case("time_scale ml", "heavily censored: 1,500 lives, 96% censored", partial(fleet, 1500, 540)),
    Case("time_scale ml", "heavily censored: 10,000 lives, miles only at claims", claims_only),
    Case("time_scale rank", "typical: 102 complete lives, linear", partial(batch_one, "linear", "rank")),
    Case(
        "time_scale rank",
        "typical: 102 complete lives, multiplicative",
        partial(batch_one, "multiplicative", "rank"),
    ),
]
