"""A life distribution is one class: defining it gives a fit, a policy and a forecast."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS, LifeDistribution
from prefect_reliability.pipeline.stages import run_pipeline

START, DAYS = date(2020, 1, 1), 400
CONFIG = """
sources.units = { kind = "units", path = "units.csv" }
sources.orders = { kind = "maintenance", path = "orders.csv" }
models.m = { kind = "life", distribution = "frechet", first_failure_only = true }
policies.p = { model = "m", planned_cost = 1, failure_cost = 10 }
forecasts.f = { model = "m", months = 3, calendar_months = false }
"""


@pytest.fixture
def frechet():
    class Frechet(LifeDistribution):
        name, label, mean_finite_below = "frechet", "Fréchet", 1.0

        def log_pdf(self, z):
            return -z - np.exp(-z)

        def log_cdf(self, z):
            return -np.exp(-z)

        def log_sf(self, z):
            return np.log(-np.expm1(-np.exp(-z)))

        def log_pdf_slopes(self, z):
            return np.exp(-z) - 1, -np.exp(-z)

        def z_quantile(self, probability):
            return -np.log(-np.log(probability))

        def z_at_log_sf(self, log_sf):
            return -np.log(-np.log1p(-np.exp(log_sf)))

        def mean(self, mu, sigma):
            return np.where(np.less(sigma, 1), np.exp(mu) * special.gamma(1 - np.asarray(sigma)), np.inf)

    yield
    del DISTRIBUTIONS["frechet"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_class_gives_a_fit_a_policy_and_a_forecast(tmp_path, frechet):
    lives = np.ceil(stats.invweibull(4, scale=380).rvs(500, random_state=1))
    failed = np.flatnonzero(lives <= DAYS)
    pl.DataFrame({"unit_id": range(500), "in_service_date": START}).write_csv(tmp_path / "units.csv")
    dates = [START + timedelta(life) for life in lives[failed]]
    pl.DataFrame({"unit_id": failed, "date": dates}).write_csv(tmp_path / "orders.csv")
    (tmp_path / "reliability.toml").write_text(CONFIG)
    result = run_pipeline(tmp_path / "reliability.toml", START + timedelta(DAYS))
    tables = result.tables
    assert not result.problems

    censored = stats.CensoredData(lives[failed], right=np.full(500 - len(failed), DAYS))
    shape, _, scale = stats.invweibull.fit(censored, 4, floc=0, scale=400)
    assert tables["parameters"]["estimate"].to_list()[:2] == pytest.approx([shape, scale], rel=1e-3)

    life = stats.invweibull(shape, scale=scale)

    def cost_rate(age):
        return (1 + 9 * life.cdf(age)) / (age * life.sf(np.linspace(1e-3, age, 2001)).mean())

    best = optimize.minimize_scalar(cost_rate, bounds=(100, 400), method="bounded").x
    assert tables["policies"]["interval"].item() == pytest.approx(best, rel=0.005)

    last = tables["forecast_total"].row(-1, named=True)
    share = 1 - life.sf((last["period_end"] - START).days) / life.sf(DAYS)
    assert last["cumulative_events"] == pytest.approx((500 - len(failed)) * share, rel=0.03)
