"""Values printed by Somboonsavatdee and Sen, or computed independently from the same data."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from repairable_data import auto, ends, event_log, row

from prefect_reliability.estimators import fit_competing_risks, mean_cumulative


@pytest.fixture(scope="module")
def cars(printed_data):
    return auto(printed_data)


def test_auto_estimates_and_plain_wald_intervals(cars):
    fit = fit_competing_risks(*cars, interval="wald")
    assert fit.shape == approx([0.30397, 0.41380, 0.70457], abs=5e-6)
    assert fit.rate == approx([1.5185e-2, 7.2149e-3, 8.9740e-4], rel=5e-5)
    for mode, printed in {"1": (0.236, 0.372), "2": (0.327, 0.501), "3": (0.573, 0.836)}.items():
        assert ends(row(fit.parameters, mode=mode, parameter="shape")) == approx(printed, abs=5e-4)
    for pair, printed in {"12": (-0.220, 0.001), "13": (-0.548, -0.253), "23": (-0.448, -0.133)}.items():
        contrast = row(fit.contrasts(), mode=pair[0], other_mode=pair[1], parameter="shape")
        assert ends(contrast) == approx(printed, abs=6e-4)


def test_auto_frailty_is_the_maximum_and_not_the_printed_value(cars):
    fit = fit_competing_risks(*cars, interval="likelihood_ratio")
    frailty = row(fit.parameters, parameter="frailty_variance")
    assert frailty["estimate"] == approx(1.0790, abs=5e-5)
    assert ends(frailty) == approx((0.698, 1.574), abs=5e-4)
    test = row(fit.checks(), check="frailty")
    assert test["statistic"] == approx(68.80, abs=5e-3)
    assert test["p_value"] == approx(5.445e-17, rel=1e-2)  # Half the chi-squared tail.
    worst = fit.frailties().row(0, named=True)
    assert (worst["unit_id"], worst["events"]) == (161, 9)
    assert worst["frailty"] == approx((1 + 1.079 * 9) / (1 + 1.079 * 274 / 439), abs=1e-3)


def test_auto_bootstrap_matches_table_v(cars):
    fit = fit_competing_risks(*cars, replicates=4000)
    for mode, printed in {"1": (0.248, 0.375), "2": (0.337, 0.511), "3": (0.582, 0.845)}.items():
        shape = row(fit.parameters, mode=mode, parameter="shape")
        assert shape["method"] == "bootstrap"
        assert ends(shape) == approx(printed, abs=0.015)


def test_valve_seats_match_the_survival_package(public_data):
    mcf = mean_cumulative(*event_log(public_data / "valve_seat.csv"))
    printed = pl.read_csv(public_data / "valve_seat_mcf.csv").unique("time", keep="last").sort("time")
    assert mcf.at([653])["estimate"][0] == approx(1.5427, abs=5e-5)
    assert mcf.curve["at"].to_list() == printed["time"].to_list()
    assert mcf.curve["at_risk"].to_list() == printed["n_risk"].to_list()
    assert mcf.curve["estimate"].to_numpy() == approx(printed["cumhaz"].to_numpy(), abs=5.1e-4)
    assert mcf.curve["std_error"].to_numpy() == approx(printed["std_err"].to_numpy(), abs=5.1e-4)


@pytest.mark.parametrize(("engine", "trend"), [("grampus", False), ("halfbeak", True)])
def test_grampus_has_no_trend_and_halfbeak_a_strong_one(public_data, engine, trend):
    events, units = event_log(public_data / f"{engine}.csv")
    fit, ages, end = fit_competing_risks(events, units), events["age"].to_numpy(), units["end"][0]
    laplace, military = (row(fit.checks(), check=name) for name in ("laplace_trend", "mil_hdbk_trend"))
    assert laplace["statistic"] == approx((ages.mean() / end - 0.5) * np.sqrt(12 * len(ages)))
    assert military["statistic"] == approx(2 * np.log(end / ages).sum())
    for test in (laplace, military):
        assert test["p_value"] < 1e-9 if trend else test["p_value"] > 0.1
    assert (row(fit.parameters, parameter="shape")["lower"] > 1) == trend
