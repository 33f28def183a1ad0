"""What a fit answers, what it never depends on, and what it refuses."""

import json
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from prefect_reliability.estimators import (
    InvalidDataError,
    NotIdentifiableError,
    fit_time_scale,
    simulate_time_scale,
)

SCALES = ["days", "miles"]
BLEND = {"days": 1.0, "miles": 0.02}
COVER = {"days": 1095, "miles": 36000}


def fleet(units=2000, seed=0, limit=None, weights=BLEND, life=2000, **options):
    rng = np.random.default_rng(seed)
    rates = {"miles": rng.lognormal(np.log(30), 0.8, units)}
    limit = {"days": rng.uniform(300, 1500, units)} if limit is None else limit
    return simulate_time_scale(rates, weights, 3, life, limit=limit, seed=rng, **options)


def claims_only(lives):
    return lives.with_columns(miles=pl.when("failed").then("miles"))


def assert_near(fit, **truths):
    for name, truth in truths.items():
        row = fit.parameters.filter(parameter=name.replace("__", ":")).row(0, named=True)
        assert abs(row["estimate"] - truth) < 3 * row["std_error"] < 0.7 * truth, row


@pytest.fixture(scope="module")
def fit():
    return fit_time_scale(fleet(), SCALES)


def weibull_survival(fit, days, miles):
    age = np.asarray(days) + fit.estimate("exchange_rate:miles") * np.asarray(miles)
    return np.exp(-((age / fit.estimate("scale")) ** fit.estimate("shape")))


def test_the_truth_comes_back_with_no_warning(fit):
    assert_near(fit, exchange_rate__miles=0.02, shape=3, scale=2000)
    assert fit.identified and not fit.warnings


def test_the_rule_reads_as_it_computes(fit):
    point = {"days": 700, "miles": 30000}
    assert eval(fit.rule.replace("×", "*"), point.copy()) == approx(fit.age(point)[0], rel=5e-4)
    b10 = fit.estimate("scale") * (-np.log(0.9)) ** (1 / fit.estimate("shape"))
    assert fit.b_life(10).estimate == approx(b10) == fit.metrics().filter(metric="b10")["estimate"][0]
    assert fit.reliability([0, b10])["estimate"].to_list() == approx([1, 0.9])
    assert fit.replacement_rule(10) == f"replace when {fit.rule} reaches {b10:.0f}"


def test_survival_along_a_planned_path_is_conditional(fit):
    plan = {"days": [500, 700, 900], "miles": [10000, 30000, 32000]}
    found = fit.survival(plan, given={"days": 500, "miles": 10000})
    assert found["estimate"].to_numpy() == approx(
        weibull_survival(fit, **plan) / weibull_survival(fit, 500, 10000)
    )
    assert (found["lower"] < found["estimate"])[1:].all() and (found["estimate"] < found["upper"])[1:].all()


def test_a_warranty_matches_a_simulation_of_the_fitted_model(fit):
    rng, rates = np.random.default_rng(1), np.tile([10.0, 30.0, 90.0], 40_000)
    cover = np.minimum(1095, 36000 / rates) * (1 + fit.estimate("exchange_rate:miles") * rates)
    failures = (
        np.cumsum(fit.estimate("scale") * rng.weibull(fit.estimate("shape"), (6, len(rates))), 0) < cover
    ).sum(0)
    found = fit.warranty(COVER, cost=200, usage={"days": 1, "miles": [10, 30, 90]})["estimate"]
    assert found.to_list() == approx(
        [(failures > 0).mean(), failures.mean(), 200 * failures.mean()], rel=0.015
    )
    truth = fleet(200_000, 2, COVER)["failed"].mean()
    assert fit.warranty(COVER)["estimate"][0] == approx(truth, rel=0.08)


def test_an_accelerated_test_is_the_ratio_of_ages(fit):
    rate = fit.parameters.row(1, named=True)
    found = fit.equivalent_test({"days": 3650, "miles": 100_000}, {"days": 1, "miles": 800}).row(0)
    lengths = [(3650 + 100_000 * rate[end]) / (1 + 800 * rate[end]) for end in ("estimate", "upper", "lower")]
    assert found == approx(lengths)


@pytest.mark.parametrize("power", [1, 2])
def test_age_curves_trace_a_line_or_a_circle_with_no_form_assumed(power):
    """The thesis's example 5.1.1."""
    rng = np.random.default_rng(0)
    rates, age = np.tan(rng.uniform(0, np.pi / 2, 6000)), rng.weibull(4, 6000)
    days = age / (1 + rates**power) ** (1 / power)
    fit = fit_time_scale({"days": days, "miles": days * rates}, SCALES)
    points = fit.age_curves([0.5], paths=6).pivot("scale", index="path", values="at")
    traced = (points["days"] ** power + points["miles"] ** power) ** (1 / power)
    assert traced.to_list() == approx([np.log(2) ** 0.25] * 6, rel=0.04)
    assert fit.checks().filter(check="kruskal_wallis:miles")["passed"].item() == (power == 1)


def test_checks_see_a_wrong_form_and_a_wrong_distribution_through_censoring():
    lives = fleet(
        4000, weights={"days": 0.4, "miles": 0.6}, life=8000, form="multiplicative", distribution="lognormal"
    )
    wrong = fit_time_scale(lives, SCALES).checks().filter(passed=False)
    assert "chi_square" in wrong["check"]
    assert (
        "form"
        in fit_time_scale(lives, SCALES, distribution="lognormal").checks().filter(passed=False)["check"]
    )
    assert not fit_time_scale(lives, SCALES, form="multiplicative", distribution="lognormal").warnings


def test_an_estimate_on_a_boundary_is_reported_and_keeps_its_doubt():
    fits = (fit_time_scale(fleet(500, seed, weights={"miles": 1}, life=30000), SCALES) for seed in range(20))
    fit = next(one for one in fits if one.rule == "miles")
    weight, rate = fit.parameters.rows(named=True)[:2]
    assert (weight["estimate"], weight["std_error"], weight["upper"]) == (1, None, 1) and weight["lower"] < 1
    assert rate["estimate"] == np.inf and "boundary" in fit.notes[0]
    assert fit.estimate("scale") == approx(30000, rel=0.06)
    assert 0.3 < (fit.draws(400).shares[:, 0] > 0).mean() < 0.7


@pytest.mark.parametrize("method", ["ml", "rank"])
def test_late_entry(method):
    lives = fleet(6000, limit={"days": 1500})
    entry = np.random.default_rng(1).uniform(0, 1000, 6000)
    lives = lives.with_columns(**{f"start:{name}": pl.col(name) / pl.col("days") * entry for name in SCALES})
    fit = fit_time_scale(lives.filter(pl.col("days") > entry), SCALES, method=method)
    assert_near(fit, exchange_rate__miles=0.02, shape=3)


def test_failures_found_at_inspections():
    lives = fleet(4000, limit={"days": 1200})
    found = pl.when("failed").then((pl.col("days") / 300).ceil() * 300).otherwise("days")
    lives = lives.with_columns(days=found, miles=pl.col("miles") / pl.col("days") * found)
    fit = fit_time_scale(lives.with_columns((pl.col("days") - 300).alias("after:days")), SCALES)
    assert_near(fit, exchange_rate__miles=0.02, shape=3)
    assert not fit.warnings


@pytest.mark.parametrize("usage_rate", [None, {"miles": {"median": 30, "sigma": 0.8}}])
def test_mileage_known_only_at_claims(usage_rate):
    limit = {"days": np.random.default_rng(9).uniform(100, 1095, 100_000), "miles": 36000}
    lives = fleet(100_000, limit=limit)
    # A survivor's days run on past the mileage limit, since nobody saw it get there.
    lives = claims_only(lives).with_columns(
        days=pl.when("failed").then("days").otherwise(pl.Series(limit["days"]))
    )
    fit = fit_time_scale(lives, SCALES, usage_rate=usage_rate, limit={"miles": 36000})
    assert_near(fit, exchange_rate__miles=0.02, shape=3, scale=2000)
    assert fit.unknown_usage_lives == (~lives["failed"]).sum()
    assert fit.checks()["passed"].all()
    assert any("lognormal" in warning for warning in fit.warnings) == (usage_rate is None)
    if usage_rate is None:
        assert_near(fit, usage_median__miles=30, usage_sigma__miles=0.8)


def test_late_entrants_are_the_lighter_users_and_that_is_allowed_for():
    end = np.random.default_rng(5).integers(10, 37, 60_000) * 30.0
    lives = fleet(60_000, 1, {"days": end}).with_columns(pl.Series("start:days", np.maximum(end - 360, 0)))
    lives = claims_only(lives.filter(pl.col("days") > pl.col("start:days")))
    entry = (pl.col("miles") / pl.col("days") * pl.col("start:days")).alias("start:miles")
    fit = fit_time_scale(lives.with_columns(entry), SCALES, interval="wald")
    assert_near(fit, exchange_rate__miles=0.02, shape=3, usage_median__miles=30, usage_sigma__miles=0.8)
    assert fit.checks()["passed"].all()


def test_rare_claims_cannot_place_a_multiplicative_weight_until_some_survivors_are_read():
    """A lognormal rate weighted by a power of itself is lognormal again, so the claims alone cannot tell."""
    identified = 0
    for seed in range(5):
        lives = fleet(20_000, seed, {"days": 600}, {"days": 0.5, "miles": 0.5}, 30_000, form="multiplicative")
        fit = fit_time_scale(claims_only(lives), SCALES, form="multiplicative")
        assert any("lognormal" in warning for warning in fit.warnings)
        identified += fit.identified
    assert identified <= 1
    sampled = lives.with_columns(miles=pl.when(pl.col("failed") | (pl.col("unit_id") < 1000)).then("miles"))
    fit = fit_time_scale(sampled, SCALES, form="multiplicative")
    weight = fit.parameters.row(0, named=True)
    assert fit.identified and 0.2 < weight["lower"] < 0.5 < weight["upper"] < 1


@settings(max_examples=8)
@given(
    factor=st.sampled_from([1.609344, 1e-4, 1e5]),
    form=st.sampled_from(["linear", "multiplicative"]),
    way=st.sampled_from(["ml", "rank", "quasi_likelihood", "min_cv", "unread"]),
    seed=st.integers(0, 50),
)
def test_no_prediction_depends_on_a_unit_or_on_row_order(factor, form, way, seed):
    lives = fleet(60, seed, {}) if way in ("quasi_likelihood", "min_cv") else fleet(400, seed)
    if way == "unread":
        lives = lives.with_columns(miles=pl.when(pl.col("failed") | (pl.col("unit_id") < 100)).then("miles"))

    def predictions(table, unit):
        method = "ml" if way == "unread" or (way, form) == ("min_cv", "multiplicative") else way
        fit = fit_time_scale(table.with_columns(pl.col("miles") * unit), SCALES, form=form, method=method)
        return [
            *fit.survival({"days": 800, "miles": 50000 * unit}).row(0)[1:],
            *fit.warranty({"days": 1095, "miles": 36000 * unit}).row(0)[3:],
            *fit.equivalent_test({"days": 900, "miles": 9000 * unit}, {"days": 1, "miles": 500 * unit}).row(
                0
            ),
            *fit.metrics().filter(metric="b10:days").row(0)[3:],
        ]

    assert predictions(lives.reverse(), factor) == approx(predictions(lives, 1.0), rel=1e-4)


def test_a_quantity_is_so_many_rows():
    lives = fleet(200)
    counted, repeated = (
        fit_time_scale(table, SCALES)
        for table in (lives.with_columns(quantity=3), pl.concat([lives] * 3).to_pandas())
    )
    assert counted.parameters["lower"].to_list() == approx(repeated.parameters["lower"].to_list())
    assert (counted.units, counted.events) == (repeated.units, repeated.events)


def test_a_life_that_never_moved_is_left_out_of_a_multiplicative_scale_only():
    lives = fleet(300).with_columns(miles=pl.when(pl.col("unit_id") >= 20).then("miles").otherwise(0.0))
    assert fit_time_scale(lives, SCALES).units == 300
    product = fit_time_scale(lives, SCALES, form="multiplicative")
    assert product.units == 280 and any("left out" in warning for warning in product.warnings)


def test_charts_are_plain_finite_data(fit):
    charts = fit.charts()
    assert list(charts) == ["iso_reliability", "usage_rate", "probability"]
    json.dumps([asdict(chart) for chart in charts.values()], allow_nan=False)
    curve = next(one for one in charts["iso_reliability"].layers if one.label == "50% failed")
    assert weibull_survival(fit, curve.x, curve.y) == approx(0.5)


@pytest.mark.parametrize(
    ("change", "options", "error", "words"),
    [
        ({"miles": pl.col("days") * 40}, {}, NotIdentifiableError, "do not differ"),
        ({"failed": pl.col("unit_id") < 3}, {}, NotIdentifiableError, "at least 4 failures"),
        ({"miles": 0.0}, {}, NotIdentifiableError, "miles"),
        ({"miles": None}, {}, NotIdentifiableError, "miles"),
        ({"days": None}, {}, NotIdentifiableError, "needs its days"),
        ({}, {"method": "quasi_likelihood"}, NotIdentifiableError, "from new to failure"),
        ({"after:days": 0.0}, {"method": "rank"}, NotIdentifiableError, "interval"),
        ({"miles": -pl.col("miles")}, {}, InvalidDataError, "negative"),
        ({"miles": pl.lit("far")}, {}, InvalidDataError, "numbers"),
        ({"failed": 2}, {}, InvalidDataError, "true or false"),
        ({"start:days": 1e6}, {}, InvalidDataError, "starts after"),
        ({"after:days": 1e6}, {}, InvalidDataError, "beyond"),
        ({}, {"method": "ols"}, InvalidDataError, "multiplicative"),
        ({}, {"form": "additive"}, InvalidDataError, "linear, multiplicative"),
        ({}, {"limit": {"km": 5}}, InvalidDataError, "km"),
        ({}, {"readings": {"unit_id": [0], "days": [1], "miles": [1e9]}}, InvalidDataError, "backwards"),
        ({}, {"readings": {"unit_id": [-1], "days": [1], "miles": [1]}}, InvalidDataError, "not in `lives`"),
    ],
)
def test_bad_input_gets_a_reason(change, options, error, words):
    with pytest.raises(error, match=words):
        fit_time_scale(fleet(100).with_columns(**change), SCALES, **options)


def test_a_small_sample_warns_of_the_shape_under_the_other_methods():
    lives = fleet(400).filter("failed").head(30)
    assert "shape's interval" in fit_time_scale(lives, SCALES, method="quasi_likelihood").warnings[-1]


def falling_usage(seed, units=1500):
    """Lives that are Weibull on days + 0.03 × miles, where use falls by 10% a year, read every 90 days."""
    rng, days = np.random.default_rng(seed), np.arange(0.0, 20_000, 90)
    miles = np.outer(rng.lognormal(3.5, 0.3, units), np.append(0, np.cumsum(90 * 0.9 ** (days[:-1] / 365))))
    worn = 3000 * rng.weibull(2.0, units)
    end = np.array(
        [np.interp(life, days + 0.03 * path, days) for life, path in zip(worn, miles, strict=True)]
    )
    unit, step = np.nonzero((days > 0) & (days < end[:, None]))
    lives = {"unit_id": np.arange(units), "days": end, "miles": (worn - end) / 0.03}
    return lives, {"unit_id": unit, "days": days[step], "miles": miles[unit, step]}


def test_usage_that_falls_with_age_is_no_misfit():
    rejected = 0
    for seed in range(8):
        lives, readings = falling_usage(seed)
        checks = fit_time_scale(lives, ["days", "miles"], readings=readings, interval="wald").checks()
        rejected += not checks.filter(check="kruskal_wallis:miles")["passed"].item()
    assert rejected <= 1
