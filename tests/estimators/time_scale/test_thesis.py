"""Duchesne's four data sets. "Checked" values were computed apart from this project; "printed" are his."""

from pathlib import Path

import polars as pl
import pytest
from pytest import approx

from prefect_reliability.estimators import fit_time_scale

DATA = Path(__file__).parent / "data"
CYCLES = ["low_cycles", "high_cycles"]
AMPLITUDES = ["1.2", "1.6", "2.0", "2.75", "3.76", "4.67", "6.3"]


@pytest.fixture(scope="module")
def steel(printed_data):
    return pl.read_csv(printed_data / "steel.csv").with_columns(total=pl.sum_horizontal(CYCLES))


def interval(fit, parameter):
    return fit.parameters.filter(parameter=parameter).select("lower", "upper").row(0)


def check(fit, name):
    return fit.checks().filter(check=name).row(0, named=True)


@pytest.mark.parametrize(
    ("options", "checked", "digits"),
    [
        ({}, 6.6095, 4),
        ({"distribution": "lognormal"}, 6.9710, 4),
        ({"method": "quasi_likelihood"}, 6.9064, 4),
        ({"method": "rank"}, 6.59, 2),
        ({"method": "min_cv"}, 6.7747, 4),
    ],
)
def test_steel_exchange_rate(steel, options, checked, digits):
    fit = fit_time_scale(steel, CYCLES, **options)
    assert round(fit.estimate("exchange_rate:high_cycles"), digits) == checked
    assert fit.estimate("weight:high_cycles") == approx(checked / (1 + checked), abs=1e-4)


def test_steel_weibull_is_on_the_printed_scale(steel):
    fit = fit_time_scale(steel, CYCLES)
    assert fit.rule == "low_cycles + 6.61 × high_cycles"
    assert fit.estimate("shape") == approx(5.611, abs=5e-4)
    assert fit.estimate("scale") == approx(443_190, abs=5)
    assert fit.identified and not fit.warnings


@pytest.mark.parametrize(
    ("first", "distribution", "checked"),
    [
        ("low_cycles", "weibull", 0.7997),
        ("low_cycles", "lognormal", 0.7891),
        ("total", "weibull", 0.5384),
        ("total", "lognormal", 0.5546),
    ],
)
def test_steel_multiplicative_weight(steel, first, distribution, checked):
    fit = fit_time_scale(steel, [first, "high_cycles"], form="multiplicative", distribution=distribution)
    assert round(fit.estimate("weight:high_cycles"), 4) == checked


@pytest.mark.parametrize(
    ("method", "printed"), [("ols", 0.789), ("quasi_likelihood", 0.793), ("rank", 0.800), ("min_cv", 0.804)]
)
def test_steel_multiplicative_weight_by_other_methods(steel, method, printed):
    fit = fit_time_scale(steel, CYCLES, form="multiplicative", method=method)
    assert fit.estimate("weight:high_cycles") == approx(printed, abs=0.0025 if method == "rank" else 6e-4)
    if method == "ols":
        assert interval(fit, "weight:high_cycles") == approx((0.724, 0.854), abs=5e-4)


def test_steel_intervals(steel):
    name = "exchange_rate:high_cycles"
    assert interval(fit_time_scale(steel, CYCLES), name) == approx((5.244, 8.813), abs=6e-4)
    assert interval(fit_time_scale(steel, CYCLES, method="rank"), name) == approx((5.18, 8.61), abs=0.015)
    assert interval(fit_time_scale(steel, CYCLES, method="min_cv"), name) == approx((4.99, 8.77), abs=0.4)


def test_steel_prefers_the_linear_form_and_needs_both_measures(steel):
    linear, product = (fit_time_scale(steel, CYCLES, form=form) for form in ("linear", "multiplicative"))
    assert check(linear, "form")["statistic"] == approx(2 * (product.log_likelihood - linear.log_likelihood))
    assert check(linear, "form")["passed"] and not check(product, "form")["passed"]
    assert not check(product, "kruskal_wallis:high_cycles")["passed"]
    assert all(check(linear, f"alone:{name}")["p_value"] < 1e-6 for name in CYCLES)
    # Table 6.4 sees 7, 5, 5, 6 and 7 failures in five bands that each expect six.
    assert check(linear, "chi_square")["statistic"] == approx(4 / 6)


@pytest.mark.parametrize(
    ("low", "form", "printed"),
    [(1, "linear", 11.5), (1, "multiplicative", 0.53), (0, "linear", 24.2), (0, "multiplicative", 0.62)],
)
def test_no_scale_fits_the_aluminium(low, form, printed):
    """The thesis does not say how it divided the last block, so cycles are shared in proportion."""
    table = pl.read_csv(DATA / "aluminium.csv").join(pl.read_csv(DATA / "aluminium_paths.csv"), on="path")
    each = pl.col("cycles") / pl.sum_horizontal(AMPLITUDES)
    lives = table.select(
        low=each * pl.sum_horizontal(AMPLITUDES[low:4]), high=each * pl.sum_horizontal(AMPLITUDES[4:])
    )
    for distribution in ("weibull", "lognormal"):
        fit = fit_time_scale(lives, ["low", "high"], form=form, distribution=distribution)
        assert fit.identified and check(fit, "kruskal_wallis:high")["p_value"] < 0.02
        assert any("does not fit well" in warning for warning in fit.warnings)
    assert fit.estimate("exchange_rate:high" if form == "linear" else "weight:high") == approx(
        printed, rel=0.1
    )


def wing_joints(without=None):
    rows = []
    for plane, hours, landings, cracked, later_hours, later_landings, later in pl.read_csv(
        DATA / "wing_cracks.csv"
    ).rows():
        if plane != without:
            rows += [
                (hours or 1, landings or 1, 0, 0, True, cracked),
                (
                    later_hours or hours,
                    later_landings or landings,
                    hours or 0,
                    landings or 0,
                    True,
                    later - cracked,
                ),
                (later_hours or hours, later_landings or landings, None, None, False, 2 - later),
            ]
    return pl.DataFrame(
        rows, ["hours", "landings", "after:hours", "after:landings", "failed", "quantity"], orient="row"
    )


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
@pytest.mark.parametrize("distribution", ["weibull", "lognormal"])
def test_flight_hours_alone_explain_the_wing_cracks(form, distribution):
    fit = fit_time_scale(wing_joints(), ["hours", "landings"], form=form, distribution=distribution)
    assert (fit.units, fit.events) == (32, 15)
    assert interval(fit, "weight:landings")[0] == 0
    assert check(fit, "alone:hours")["p_value"] > 0.2 and check(fit, "alone:landings")["p_value"] < 0.001
    if (form, distribution) == ("linear", "lognormal"):
        assert (fit.estimate("weight:landings"), fit.rule) == (0, "hours")
        assert "boundary" in fit.notes[0]


def test_the_wing_cracks_say_nothing_without_the_plane_that_cracked_with_no_landing():
    assert not fit_time_scale(wing_joints(without=13), ["hours", "landings"]).identified


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
@pytest.mark.parametrize("method", ["ml", "rank", "quasi_likelihood"])
def test_the_traction_motors_cannot_identify_the_blend(printed_data, form, method):
    motors = pl.read_csv(printed_data / "traction_motors.csv")
    fit = fit_time_scale(motors, ["days", "miles"], form=form, method=method)
    assert not fit.identified
    assert "cannot be identified: usage rates barely differ" in fit.warnings[0]
    assert "inconclusive" in check(fit, "alone:miles")["finding"]
