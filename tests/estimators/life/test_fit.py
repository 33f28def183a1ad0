import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from srp_reference import scipy_life

from prefect_reliability.estimators import (
    EstimationError,
    InvalidDataError,
    NotIdentifiableError,
    fit_life,
    simulate_lives,
)
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS
from prefect_reliability.estimators.core.optimise import maximise
from prefect_reliability.estimators.life.likelihood import LifeTerms, location_spread
from prefect_reliability.estimators.life.lives import as_lives

NAMES = list(DISTRIBUTIONS)


def reference(name, mu, sigma, time, failed, quantity=1, start=0.0, after=np.nan):
    """The log-likelihood on scipy's distributions."""
    life, time = scipy_life(name, 1 / sigma, np.exp(mu)), np.asarray(time, dtype=float)
    with np.errstate(all="ignore"):
        failure = np.where(np.isnan(after), life.logpdf(time), np.log(life.cdf(time) - life.cdf(after)))
        return float(np.sum(quantity * (np.where(failed, failure, life.logsf(time)) - life.logsf(start))))


def assert_is_the_top(fit, *data, **more):
    def fall(point):
        return -reference(fit.distribution, point[0], np.exp(point[1]), *data, **more)

    top = np.array([fit.mu, np.log(fit.sigma)])
    assert fit.log_likelihood == pytest.approx(-fall(top))
    shifts = 1e-3 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * [fit.sigma, 1]
    assert min(fall(top + shift) for shift in shifts) > fall(top)
    return fall, top


def test_shock_absorbers(public_data):
    rows = pl.read_csv(public_data / "shock_absorber.csv")
    one = fit_life(rows["Kilometers"], rows["Failure Mode"] == "Mode1", interval="wald")
    both = fit_life(rows["Kilometers"], rows["Censoring Indicator"] == "Failed")
    # Independent maximisations; the errors are those printed by Somboonsavatdee, table 2.1.
    assert [one.estimate("shape"), both.estimate("shape")] == pytest.approx([3.3839, 3.1605], abs=5e-5)
    assert [one.estimate("scale"), both.estimate("scale")] == pytest.approx([31205.8, 27718.7], abs=0.05)
    shape_error, scale_error = one.parameters["std_error"]
    assert [shape_error / 3.3839**2, scale_error / 31205.8] == pytest.approx([0.084, 0.148], abs=6e-4)
    assert list(one.charts()) == ["probability", "reliability", "events"]


@pytest.mark.parametrize("name", NAMES)
def test_every_kind_of_observation_at_once(name):
    rng = np.random.default_rng(1)
    entry = rng.choice([0, 0, 2.0], 80)
    time, failed, _ = simulate_lives(entry + 8, 2, 6, distribution=name, start=entry, seed=rng).to_numpy().T
    bracketed = (failed == 1) & (rng.random(80) < 0.5)
    more = {
        "quantity": rng.integers(1, 4, 80),
        "start": entry,
        "after": np.where(bracketed, 2 * np.floor(time / 2), np.nan),
    }
    time = np.where(bracketed, more["after"] + 2, time)
    fit = fit_life(time, failed, name, **more)
    fall, top = assert_is_the_top(fit, time, failed, **more)

    steps = 1e-3 * np.eye(2)
    bends = [
        [fall(top + a + b) - fall(top + a - b) - fall(top - a + b) + fall(top - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4e-6)))
    first, second = fit.parameters["std_error"]
    own = [first, second / fit.sigma] if name == "lognormal" else [second / np.exp(fit.mu), first * fit.sigma]
    assert own == pytest.approx(errors, rel=1e-3)

    b10, z = fit.b_life(10), float(DISTRIBUTIONS[name].z_quantile(0.1))
    for end in (b10.lower, b10.upper):
        profile = optimize.minimize_scalar(
            lambda s, end=end: fall([np.log(end) - z * np.exp(s), s]), top[1] + np.array([-0.1, 0.1])
        )
        assert 2 * (profile.fun - fall(top)) == pytest.approx(stats.chi2(1).ppf(0.95), abs=2e-3)
    assert fit.mean_life().estimate == pytest.approx(scipy_life(name, 1 / fit.sigma, np.exp(fit.mu)).mean())


def test_an_interpolated_band_is_the_profiled_one():
    fit = fit_life(*simulate_lives(np.full(40, 0.6), 2, 1)[:, :2])
    curve = fit.reliability()[1::9]
    alone = pl.concat(fit.reliability([age]) for age in curve["at"])
    for end in ("lower", "upper"):
        assert (1 - curve[end]).to_list() == pytest.approx((1 - alone[end]).to_list(), rel=0.02)


@pytest.mark.parametrize(
    ("name", "shape"), [("weibull", 0.5), ("weibull", 60), ("lognormal", 2), ("loglogistic", 8)]
)
def test_condensing_a_large_sample_changes_no_digit_that_matters(name, shape):
    rng = np.random.default_rng(0)
    time, failed, _ = simulate_lives(rng.uniform(0.01, 2, 40_000), shape, 1, distribution=name, seed=rng)
    count = rng.integers(1, 3, 40_000)
    fit, law = fit_life(time, failed, name, quantity=count), DISTRIBUTIONS[name]
    every_row = LifeTerms.of(as_lives(time, failed, count), cell=0.0)
    centre, start = every_row.start(law)
    top = maximise(every_row.likelihood(law, centre), start)
    assert (fit.mu, fit.sigma) == pytest.approx(location_spread(centre, top.theta), rel=1e-6, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(top.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_auto_picks_the_true_family_and_the_check_rejects_a_wrong_one(name):
    time, failed, _ = simulate_lives(np.full(8000, 5.0), 2, 1, distribution=name)
    fit = fit_life(time, failed, "auto")
    assert fit.comparison.filter("chosen")["distribution"].to_list() == [fit.distribution] == [name]
    assert fit.comparison["aic"][0] == pytest.approx(4 - 2 * fit.log_likelihood)
    assert fit.checks()["passed"].all()
    assert (
        not fit_life(time, failed, "lognormal" if name == "weibull" else "weibull").checks()["passed"].any()
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("time", "failed", "more"),
    [
        ([1, 2, 3, 4, 5, 6], [1] * 5 + [0], {"quantity": np.array([1] * 5 + [500])}),
        ([100, 200], [1, 0], {"quantity": np.array([5, 20])}),
        ([5, 9, 12], [0, 1, 0], {}),
        (
            [1e-3, 1, 1e3, 1e7],
            [1] * 4,
            {"after": np.array([0, 1e-3, 1, 1e3]), "quantity": np.array([2, 5, 4, 1])},
        ),
        ([1e-12, 1e-3, 1e9, 1e20], [1] * 4, {}),
        ([1000, 1000.001, 1000.003], [1] * 3, {}),
    ],
    ids=["tied survivors", "tied failures", "one failure", "wide intervals", "wide ages", "close ages"],
)
def test_awkward_samples_give_the_true_top(name, time, failed, more):
    fit = fit_life(time, failed, name, **more)
    assert_is_the_top(fit, time, failed, **more)
    _, estimate, _, lower, upper = fit.reliability().to_numpy().T
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)).all()
    assert fit.charts()["probability"].layers
    assert bool(fit.warnings) == (fit.events < 10)


def test_a_very_narrow_interval_is_an_exact_age():
    time = np.array([1.0, 2, 4, 7])
    assert fit_life(time, after=time * (1 - 1e-12)).mu == pytest.approx(fit_life(time).mu)


@settings(max_examples=12)
@given(st.sampled_from(NAMES), st.sampled_from([1e-9, 1e12]), st.integers(0, 1000))
def test_neither_the_unit_of_time_nor_row_order_matters(name, factor, seed):
    time, failed, _ = simulate_lives(np.linspace(0.5, 2, 25), 1.5, 1, seed=seed)
    fit, scaled = fit_life(time, failed, name), fit_life(time[::-1] * factor, failed[::-1], name)
    assert scaled.sigma == pytest.approx(fit.sigma, rel=1e-5)
    assert np.divide(scaled.b_life()[2:6], factor) == pytest.approx(fit.b_life()[2:6], rel=1e-4)


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.sampled_from([0.5, 1, 2, 30]), st.booleans(), st.sampled_from([np.nan, 0, 0.4])),
        max_size=5,
    )
)
def test_tiny_samples_give_a_bracketed_estimate_or_a_reason(rows):
    time, failed, after = np.array(rows, dtype=float).reshape(-1, 3).T
    try:
        fit = fit_life(time, failed, after=after)
    except EstimationError as error:
        assert str(error)
    else:
        assert_is_the_top(fit, time, failed, after=after)
        assert fit.parameters.select(pl.col("estimate").is_between("lower", "upper").all()).item()


@pytest.mark.parametrize(
    ("time", "failed", "more", "error", "message"),
    [
        ([1, 2, 3], [0, 0, 0], {}, NotIdentifiableError, "No part has failed"),
        ([], [], {}, NotIdentifiableError, "No part has failed"),
        ([1, 2, 3], [0, 0, 1], {}, NotIdentifiableError, "outlasted"),
        ([4, 4, 4], [1, 1, 1], {}, NotIdentifiableError, "outlasted"),
        ([4.1] * 30_000, None, {}, NotIdentifiableError, "outlasted"),
        ([4, 5], [1, 1], {"after": [1, 2]}, NotIdentifiableError, "outlasted"),
        ([4, 4], [1, 0], {"after": [0, None], "quantity": [20, 80]}, NotIdentifiableError, "outlasted"),
        ([0, 1, 2], [1, 1, 1], {}, InvalidDataError, "age zero at position 0"),
        ([1, -2], [1, 0], {}, InvalidDataError, "negative at position 1"),
        ([1, np.inf], [1, 0], {}, InvalidDataError, "infinite"),
        ([1, 2], [1, 2], {}, InvalidDataError, "neither true nor false"),
        ([1, 2], [1], {}, InvalidDataError, "has 1 values"),
        ([1, 2], [1, 1], {"start": [0, 2]}, InvalidDataError, "not before"),
        ([1, 2], [1, 1], {"after": [3, None]}, InvalidDataError, "`after`"),
        ([1, 2], [1, 1], {"quantity": [1, -1]}, InvalidDataError, "`quantity` is negative"),
        ([1, 2], [1, 1], {"distribution": "gamma"}, InvalidDataError, "must be one of"),
        ([1, 2], [1, 1], {"interval": "exact"}, InvalidDataError, "`interval`"),
    ],
)
def test_refusals(time, failed, more, error, message):
    with pytest.raises(error, match=message):
        fit_life(time, failed, **more)


def test_a_survivor_at_age_zero_says_nothing():
    assert fit_life([0, 1, 2, 4], [0, 1, 1, 1]).parameters.equals(fit_life([1, 2, 4]).parameters)
