"""The hazard of retirement, on simulated fleets whose hazard is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prefect_reliability.estimators.retirement import estimate_retirement


def estimate(entered, life, quantity=1.0):
    left, ones = np.maximum(entered - life, 0.0), np.ones(len(entered))
    return estimate_retirement(entered, left, (left > 0) * quantity * ones, quantity * ones)


def yearly(retirement, ages):
    ages = np.array(ages, dtype=float)
    return (retirement.cumulative(ages + 365) - retirement.cumulative(ages)) * retirement.recurring


def test_a_constant_hazard_is_found_at_every_age_and_beyond():
    rng = np.random.default_rng(0)
    found = estimate(rng.uniform(0, 3000, 20_000), rng.exponential(1825, 20_000))
    assert yearly(found, [0, 1000, 2000]) == pytest.approx(0.2, rel=0.1)
    assert yearly(found, [5000]) == pytest.approx(0.2, rel=0.5)
    assert found.factors(400)[1:].std() < 0.06


def test_a_hazard_that_steps_up_with_age_spares_the_young():
    rng = np.random.default_rng(1)
    young, old = yearly(estimate(rng.uniform(0, 4000, 9000), 1500 + rng.exponential(730, 9000)), [500, 1800])
    assert young < 0.01 and old == pytest.approx(0.5, rel=0.15)


def test_a_yearly_cull_recurs_and_a_single_one_does_not():
    entered = np.full(1000, 2000.0)
    each_year = np.select(
        [np.arange(1000) < 100 * n for n in (1, 2, 3, 4, 5)], [365, 730, 1095, 1460, 1825], np.inf
    )
    assert estimate(entered, each_year).recurring > 0.85
    assert estimate(entered, np.where(np.arange(1000) < 500, 1990, np.inf)).recurring == 0


def test_no_retirement_in_six_years_gives_none():
    assert estimate(np.array([9000.0, 9000.0]), np.array([100, np.inf])) is None


@given(st.lists(st.tuples(st.integers(1, 40_000), st.integers(1, 40_000), st.integers(1, 10**6)), min_size=1))
def test_any_record_gives_a_finite_hazard(rows):
    if found := estimate(*np.array(rows, dtype=float).T):
        assert np.isfinite(found.hazard).all() and (found.hazard >= 0).all()
        assert np.isfinite(found.factors(50)).all() and 0 <= found.recurring <= 1 + 1e-9
