"""Covariates on the log life of a time scale, against a plain maximisation and a known truth."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import optimize, stats

from prefect_reliability.estimators import NotIdentifiableError, fit_time_scale
from prefect_reliability.estimators.core.optimise import jacobian
from prefect_reliability.pipeline.stages import run_pipeline

SCALES = ["days", "miles"]


def fleet(units, seed=0):
    """Weibull lives of shape 3 on days + 0.02 × miles. Those of plant B are 1.5 times as long."""
    rng = np.random.default_rng(seed)
    rate, load, plant = rng.lognormal(3.4, 0.8, units), rng.normal(5, 2, units), rng.random(units) < 0.3
    life = 2000 * rng.weibull(3, units) * 1.5**plant * np.exp(-0.1 * (load - 5)) / (1 + 0.02 * rate)
    days = np.minimum(life, 1200)
    columns = {"days": days, "miles": days * rate, "failed": life == days, "load": load}
    return pl.DataFrame({**columns, "plant": np.where(plant, "B", "A")})


@pytest.fixture(scope="module")
def fitted():
    lives = fleet(600)
    return lives, fit_time_scale(lives, SCALES, covariates=["load", "plant"])


def test_the_estimates_are_those_of_a_plain_maximisation(fitted):
    lives, fit = fitted
    days, miles, failed, load, plant = (column.to_numpy() for column in lives)

    def misfit(at):
        scale = np.exp(at[2] + at[3] * (load - load.mean()) + at[4] * (plant == "B"))
        law = stats.weibull_min(np.exp(at[1]), scale=scale / (1 + np.exp(at[0]) * miles / days))
        return -np.where(failed, law.logpdf(days), law.logsf(days)).sum()

    best = optimize.minimize(misfit, [-4, 1, 7.5, 0, 0], method="BFGS")
    names = ("exchange_rate:miles", "shape", "scale", "coef:load", "coef:plant=B")
    assert [fit.estimate(name) for name in names] == approx([*np.exp(best.x[:3]), *best.x[3:]], rel=1e-3)
    assert fit.log_likelihood == approx(-best.fun) and not fit.warnings


def test_one_unit_has_its_own_life_and_the_warranty_is_the_fleets(fitted):
    lives, fit = fitted
    own = fit.for_unit({"load": 9, "plant": "B"})
    stretch = np.exp(fit.estimate("coef:plant=B") + fit.estimate("coef:load") * (9 - lives["load"].mean()))
    assert own.b_life(10).estimate == approx(stretch * fit.b_life(10).estimate, rel=1e-4)
    assert fit.warranty({"days": 1200})["estimate"][0] == approx(lives["failed"].mean(), abs=0.015)


def test_unread_and_bracketed_lives_keep_exact_slopes_and_the_truth():
    lives = fleet(3000).with_columns(
        pl.when("failed").then("miles"),
        pl.when(pl.col("load") > 7).then(0.8 * pl.col("days")).alias("after:days"),
    )
    given = {"miles": {"median": np.exp(3.4), "sigma": 0.8}}
    fit = fit_time_scale(
        lives.drop("after:days"), SCALES, covariates="plant", usage_rate=given, interval="wald"
    )
    row = fit.parameters.row(by_predicate=pl.col("parameter") == "coef:plant=B", named=True)
    assert abs(row["estimate"] - np.log(1.5)) < 3 * row["std_error"]
    inference = fit_time_scale(
        lives.head(200), SCALES, covariates=["load", "plant"], interval="wald"
    )._inference
    theta = inference.optimum.theta * 0.9
    free, (_, gradient, hessian) = np.full(len(theta), np.inf), inference.model.derivatives(theta)
    assert gradient == approx(jacobian(inference.model.value, theta, -free, free), rel=1e-4, abs=1e-4)
    slopes = jacobian(lambda at: inference.model.derivatives(at)[1], theta, -free, free)
    assert hessian == approx(slopes, rel=1e-4, abs=1e-3)


def test_a_level_with_no_failure_warns_and_other_methods_refuse():
    lives = fleet(300).with_columns(
        plant=pl.when(~pl.col("failed") & (pl.col("load") < 3)).then(pl.lit("C")).otherwise("plant")
    )
    assert "'plant=C' has failed" in " ".join(fit_time_scale(lives, SCALES, covariates="plant").warnings)
    with pytest.raises(NotIdentifiableError, match="covariates"):
        fit_time_scale(lives, SCALES, covariates="plant", method="rank")


def test_from_config_each_unit_has_its_own_due_age_and_risk(tmp_path):
    lives, start = fleet(800).with_row_index("unit_id"), date(2020, 1, 1)
    lives = lives.with_columns(date=pl.lit(start) + pl.duration(days=pl.col("days").ceil()))
    lives.select("unit_id", "plant", in_service_date=start).write_csv(tmp_path / "units.csv")
    lives.filter("failed").select("unit_id", "date", "miles").write_csv(tmp_path / "orders.csv")
    lives.filter(~pl.col("failed")).select("unit_id", "date", "miles").write_csv(tmp_path / "read.csv")
    (tmp_path / "reliability.toml").write_text("""
sources.units = { kind = "units", path = "units.csv" }
sources.orders = { kind = "maintenance", path = "orders.csv", meters = { miles = "miles" } }
sources.read = { kind = "readings", path = "read.csv", meters = { miles = "miles" } }
models.m = { kind = "time_scale", scales = ["days", "miles"], covariates = ["plant"] }
policies.p = { model = "m", planned_cost = 1, failure_cost = 10 }
forecasts.f = { model = "m" }
""")
    tables = run_pipeline(tmp_path / "reliability.toml", start + timedelta(1200)).tables
    plants = lives.select(pl.col("unit_id").cast(pl.String), "plant")
    due = dict(
        tables["schedule"].join(plants, on="unit_id").group_by("plant").agg(pl.median("interval")).rows()
    )
    risk = dict(
        tables["risk"].join(plants, on="unit_id").group_by("plant").agg(pl.mean("expected_events")).rows()
    )
    assert due["B"] / due["A"] == approx(1.5, rel=0.1) and risk["A"] > risk["B"]
