"""The lag from shipment to sale, on simulated units whose lags are all known."""

import numpy as np
import pytest

from prefect_reliability.estimators.sales_lag import estimate_sales_lag


@pytest.mark.parametrize("life", [300, 5000])
def test_the_lag_is_corrected_for_the_slow_sellers_that_have_not_yet_claimed(life):
    rng, units = np.random.default_rng(life), 200_000
    ago = rng.integers(0, 500, units)
    lag, age = rng.gamma(3, 30, units).astype(int), rng.exponential(life, units).astype(int)
    seen = lag + age <= ago
    found = estimate_sales_lag(ago, lag[seen], age[seen])
    assert lag[seen].mean() < 0.9 * lag.mean()
    assert found.mean == pytest.approx(lag.mean(), rel=0.03)
    assert found.quiet[200] == pytest.approx(np.exp(-200 / life), abs=0.01)
    given = found.quantiles(ago[~seen], np.full((~seen).sum(), np.inf), rng.random((~seen).sum()))
    assert np.maximum(ago[~seen] - given, 0).sum() == pytest.approx(
        np.maximum(ago - lag, 0)[~seen].sum(), rel=0.015
    )


def test_one_claim_gives_its_own_lag_and_a_bound_is_kept():
    found = estimate_sales_lag(np.array([100, 50]), np.array([20]), np.array([30]))
    assert found.quantiles(
        np.array([50, 50, -9]), np.array([np.inf, 5, np.inf]), np.full(3, 0.5)
    ).tolist() == [20, 0, 20]
