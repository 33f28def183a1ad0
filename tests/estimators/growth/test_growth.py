"""Sen and Bhattacharyya's tank, and closed forms. The tank's failure at 2877 miles is reconstructed."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from repairable_data import ends, row
from scipy import stats
from scipy.optimize import minimize

from prefect_reliability.estimators import InvalidDataError, NotIdentifiableError, fit_growth
from prefect_reliability.estimators.growth import simulate_growth


@pytest.fixture(scope="module")
def tank(printed_data):
    return pl.read_csv(printed_data / "tank.csv")["miles"]


def test_tank_by_maximum_likelihood(tank):
    fit = fit_growth(tank, interval="asymptotic")
    assert fit.estimate("rate") == approx(0.04699, abs=5e-6)
    assert fit.estimate("growth") == approx(1.6614, abs=5e-5)
    assert fit.current_mtbf == approx(297.2, abs=0.05)
    assert ends(row(fit.parameters, parameter="growth")) == approx((1.27, 2.05), abs=5e-3)
    assert ends(row(fit.metrics(), metric="current_mtbf")) == approx((213.5, 488.8), abs=0.05)
    assert row(fit.checks(), check="cramer_von_mises")["passed"]
    residuals = fit.charts()["residuals"].layers[0]
    gaps = np.diff(tank, prepend=0) * 0.04699 / 1.6614 / np.arange(1, 26) ** 0.6614
    assert residuals.y == approx(np.sort(gaps), rel=1e-3)


def test_tank_in_closed_form(tank):
    fit = fit_growth(tank, method="pexp_closed_form", interval="asymptotic")
    assert fit.estimate("rate") == approx(0.03027, abs=5e-6)
    assert fit.estimate("growth") == approx(1.5323, abs=5e-5)
    assert ends(row(fit.parameters, parameter="growth")) == approx((1.11, 1.95), abs=5e-3)
    assert ends(row(fit.parameters, parameter="rate")) == approx((0.008, 0.116), abs=5e-4)


def test_tank_by_crow_amsaa(tank):
    fit = fit_growth(tank, method="crow_amsaa")
    assert fit.estimate("shape") == approx(1 / 1.5323, abs=5e-5)
    # The printed 292.78 is 4582/(25 × 0.626), with the shape 24/25 × 0.6526 cut to three digits.
    assert fit.current_mtbf == approx(292.78, rel=1e-3)
    assert list(fit.charts()) == ["duane", "mcf", "residuals"]


@pytest.mark.parametrize("discrete", [False, True])
def test_several_systems_ended_by_time_match_a_direct_maximisation(discrete):
    runs = [simulate_growth(count, 0.3, 1.6, discrete=discrete, seed=count) for count in (8, 14)]
    events = {"unit_id": np.repeat([1, 2], [8, 14]), "age": np.concatenate(runs)}
    units = {"unit_id": [1, 2], "end": [run[-1] + 9 for run in runs]}
    fit = fit_growth(events, units, method="pexp_discrete" if discrete else "pexp")

    def loss(x):
        total = 0.0
        for run in runs:
            rates = x[0] / x[1] * np.arange(1.0, len(run) + 2) ** (1 - x[1])
            gaps = np.diff(run, prepend=0)
            if discrete:
                total += stats.geom.logpmf(gaps, rates[:-1]).sum() + stats.geom.logsf(9, rates[-1])
            else:
                total += stats.expon.logpdf(gaps, scale=1 / rates[:-1]).sum() - 9 * rates[-1]
        return -total

    direct = minimize(loss, [0.3, 1.6], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    assert fit.parameters["estimate"].to_numpy() == approx(direct.x, rel=1e-4)
    assert fit.log_likelihood == approx(-direct.fun)
    assert fit.current_mtbf == approx(direct.x[1] / direct.x[0] * 15 ** (direct.x[1] - 1), rel=1e-4)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    power=st.integers(-5, 7),
    method=st.sampled_from(["pexp", "pexp_closed_form", "crow_amsaa"]),
)
def test_the_unit_of_time_and_the_order_do_not_matter(seed, power, method):
    ages = simulate_growth(15, 0.5, 1.8, seed=seed)
    plain, scaled = (fit_growth(some, method=method) for some in (ages, ages[::-1] * 10.0**power))
    expected = np.array(row(plain.metrics(), metric="current_mtbf")["upper"]) * 10.0**power
    assert row(scaled.metrics(), metric="current_mtbf")["upper"] == approx(expected, rel=1e-4)


def test_clockwork_failures_fail_the_check():
    assert row(fit_growth(np.arange(1.0, 31) ** 1.5).checks(), check="cramer_von_mises")["passed"] is False


def test_a_first_trial_that_fails_does_not_make_a_chance_above_one():
    fit = fit_growth([1, 2, 3, 5, 9, 20, 45, 90], method="pexp_discrete")
    assert fit.estimate("rate") / fit.estimate("growth") == approx(1, abs=1e-6)
    reliability = row(fit.metrics(), metric="current_reliability")
    assert 0 < reliability["lower"] < reliability["estimate"] < reliability["upper"] < 1


@pytest.mark.parametrize(
    ("ages", "options", "error", "words"),
    [
        ([], {}, NotIdentifiableError, "3 failures"),
        ([4, 9], {}, NotIdentifiableError, "3 failures"),
        ([4, 9, 20], {"end": 10}, InvalidDataError, "outside"),
        ([4, 9, 20], {"end": 30, "method": "pexp_closed_form"}, NotIdentifiableError, "ended at a failure"),
        ([4, 9.5, 20], {"method": "pexp_discrete"}, InvalidDataError, "number of a trial"),
        ([1, 2, 3], {"method": "pexp_discrete"}, NotIdentifiableError, "Every trial failed"),
        ([4, 9, 20], {"method": "duane"}, InvalidDataError, "`method`"),
        ([4, 9, 20], {"method": "crow_amsaa", "interval": "asymptotic"}, InvalidDataError, "`interval`"),
    ],
)
def test_bad_input_gets_a_reason(ages, options, error, words):
    with pytest.raises(error, match=words):
        fit_growth(ages, **options)
