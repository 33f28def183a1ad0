"""Checks fail on a real misfit, and on nothing else."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from repairable_data import row
from scipy import stats

from prefect_reliability.estimators import fit_competing_risks, fit_growth
from prefect_reliability.estimators.repairable import simulate_fleet
from prefect_reliability.estimators.repairable.checks import cramer_von_mises_p

SHARES = (np.arange(50) + 0.5) / 50


@pytest.mark.parametrize(
    ("leaning", "statistic", "p_value"),
    [
        (0 * SHARES, 0.461, 0.05),
        (SHARES * np.log(SHARES), 0.222, 0.05),
        (SHARES * np.log(SHARES), 0.337, 0.01),
    ],
)
def test_p_values_match_stephens_for_the_uniform_and_the_fitted_exponential(leaning, statistic, p_value):
    assert cramer_von_mises_p(statistic, SHARES, np.full(50, 0.02), leaning) == approx(p_value, rel=0.1)


def checks(events, units, **options):
    return fit_competing_risks(events, units, interval="wald", **options).checks()


def test_a_bathtub_fails_as_one_mode_and_passes_as_two():
    events, units = simulate_fleet(
        np.linspace(5, 10, 500), [0.5, 0.0005], [0.5, 4], frailty_variance=0.5, seed=1
    )
    failed = checks(events.drop("mode"), units).filter(~pl.col("passed"))
    assert failed["check"].to_list() == ["cramer_von_mises", "fitted_against_empirical"]
    assert "A power law does not describe the failures" in failed["finding"][0]
    assert checks(events, units)["passed"].all()


def test_a_slight_misfit_on_a_huge_fleet_is_significant_but_passes():
    events, units = simulate_fleet(np.full(60_000, 1.0), [2.0, 2.0], [0.8, 1.3], seed=1)
    test = row(checks(events.drop("mode"), units), check="cramer_von_mises")
    assert test["p_value"] < 1e-3 and test["passed"]


def test_whole_days_are_no_misfit():
    events, units = simulate_fleet(np.arange(3000) % 60 + 1.0, 0.1, 1.1, seed=1)
    events = events.with_columns(pl.col("age").round().clip(0.5))
    assert checks(events, units)["passed"].all()


def test_ignored_frailty_and_a_forced_common_shape_fail():
    events, units = simulate_fleet(np.full(200, 10.0), [0.5, 0.02], [0.6, 2], frailty_variance=1, seed=1)
    assert row(checks(events, units, frailty=False), check="frailty")["passed"] is False
    forced, free = checks(events, units, shapes="common"), checks(events, units)
    assert row(forced, check="equal_shapes")["passed"] is False
    assert row(forced, check="equal_shapes")["statistic"] == approx(
        row(free, check="equal_shapes")["statistic"]
    )


def test_p_values_are_uniform_where_the_model_holds():
    rng, tables = np.random.default_rng(0), []
    for _ in range(80):
        fleet = simulate_fleet(rng.uniform(3, 10, 40), [0.2, 0.1], [1, 1], frailty_variance=0.3, seed=rng)
        tables.append(checks(*fleet))
    table = pl.concat(tables).filter(pl.col("check") != "frailty")
    means = table.group_by("check").agg(pl.col("p_value").mean())["p_value"]
    assert means.to_numpy() == approx(0.5, abs=0.11)
    assert (~table["passed"]).sum() <= 2


def test_a_failed_check_is_among_the_warnings():
    events, units = simulate_fleet(np.linspace(5, 10, 500), [0.5, 0.0005], [0.5, 4], seed=1)
    assert (
        "Poor goodness of fit for the failures" in fit_competing_risks(events.drop("mode"), units).warnings[0]
    )
    for method in ("pexp", "crow_amsaa"):
        bursts = np.repeat(np.arange(1.0, 5) ** 3 * 100, 12) + np.arange(48) / 10
        assert fit_growth(bursts, method=method).warnings


@pytest.mark.parametrize("method", ["pexp", "crow_amsaa"])
def test_with_five_failures_the_p_values_are_still_uniform(method):
    rng = np.random.default_rng(0)
    fits = [
        fit_growth(rng.standard_exponential(6).cumsum()[:5], method=method, interval="wald")
        for _ in range(80)
    ]
    p_values = [row(fit.checks(), check="cramer_von_mises")["p_value"] for fit in fits]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_burst_of_seven_failures_is_caught_and_two_are_said_to_be_too_few():
    units = {"unit_id": [1, 2], "end": [100, 100]}
    burst = fit_competing_risks(
        {"unit_id": [1, 2] * 3 + [1], "age": 40 + np.arange(7) / 5}, units, interval="wald"
    )
    assert "A power law does not describe" in burst.warnings[-1]
    check = row(checks({"unit_id": [1, 2], "age": [20, 50]}, units), check="cramer_von_mises")
    assert check["passed"] is None and "too few" in check["finding"]
