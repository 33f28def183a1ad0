"""The richer forms of life, against plain maximisations on scipy's distributions. All data is simulated."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from life_reference import log_likelihood, plain_maximum, published, survival_and_density
from scipy import integrate, stats

from prefect_reliability.estimators import EstimationError, InvalidDataError, fit_life, simulate_lives
from prefect_reliability.estimators.life.causes import drawn_life

TRUTHS = {
    "limited": ([1.8, 30, 0.3], {"shape": 1.8, "scale": 30, "population": "limited", "share": 0.3}),
    "mixture": (
        [1.5, 15, 4, 120, 0.25],
        {"shape": [1.5, 4], "scale": [15, 120], "population": "mixture", "share": 0.25},
    ),
    "competing": ([0.8, 400, 5, 120], {"shape": [0.8, 5], "scale": [400, 120], "population": "competing"}),
    "threshold": ([2.2, 60, 40], {"shape": 2.2, "scale": 60, "threshold": 40}),
}


def asked(form):
    return {"threshold": True} if form == "threshold" else {"population": form}


def sample(form, size=400, seed=0, **more):
    rng = np.random.default_rng(seed)
    lives = simulate_lives(rng.uniform(60, 200, size), **TRUTHS[form][1], seed=rng, **more)
    return lives["time"].to_numpy(), lives["failed"].to_numpy()


def untidy(form, name="weibull", **more):
    """Late entry, counts, and half of the failures found only at an inspection."""
    rng = np.random.default_rng(1)
    start = rng.choice([0, 0, 10.0], 400)
    time, failed = sample(form, distribution=name, start=start, **more)
    after = np.where(failed & (rng.random(400) < 0.5), 10 * np.floor(time / 10), np.nan)
    time = np.where(np.isnan(after), time, after + 10)
    return time, failed, {"start": start, "after": after, "quantity": rng.integers(1, 3, 400)}


@pytest.mark.parametrize(
    ("form", "name"),
    [
        *((form, "weibull") for form in TRUTHS),
        *(
            ("limited", "lognormal"),
            ("mixture", "loglogistic"),
            ("competing", "lognormal"),
            ("threshold", "loglogistic"),
        ),
    ],
)
def test_each_form_reaches_the_plain_maximum_under_every_kind_of_censoring(form, name):
    time, failed, more = untidy(form, name)
    fit = fit_life(time, failed, name, "wald", **more, **asked(form))
    top, height = plain_maximum(
        lambda at: log_likelihood(name, form, at, time, failed, **more), TRUTHS[form][0]
    )
    assert published(fit, form) == pytest.approx(top, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)

    def survival(age):
        return survival_and_density(name, form, top, age)[0]

    assert fit.reliability([0, 50, 150])["estimate"].to_list() == pytest.approx(
        survival(np.array([0, 50, 150])), abs=1e-4
    )
    assert survival(fit.b_life(10).estimate) == pytest.approx(0.9, abs=1e-4)
    if form == "limited":
        undefined = fit.metrics().filter(pl.col("estimate").is_null())
        assert (undefined["metric"].to_list(), fit.b_life(50).estimate) == (["b50", "mean_life"], np.inf)
    else:
        ages = np.geomspace(1e-3, 1e7, 20_000)
        assert fit.mean_life().estimate == pytest.approx(integrate.trapezoid(survival(ages), ages), rel=2e-3)


@pytest.mark.parametrize("form", ["single", "limited"])
@pytest.mark.parametrize("continuous", [True, False])
def test_regression_reaches_the_plain_maximum(form, continuous):
    rng = np.random.default_rng(2)
    load, plant = (
        rng.uniform(1, 9, 400) if continuous else rng.choice([3, 7], 400),
        rng.choice(["a", "a", "b"], 400),
    )
    effect = -0.1 * (load - 5) + 0.4 * (plant == "b")
    time, failed, more = untidy("limited" if form == "limited" else "threshold", effect=effect)
    fit = fit_life(time, failed, **more, population=form, covariates={"load": load, "plant": plant})
    centre, prefix = fit.estimate("centre:load"), "limited_" * (form == "limited")

    def height(at):
        stretch = at[-2] ** (load - centre) * at[-1] ** (plant == "b")
        return log_likelihood("weibull", form, at, time, failed, **more, stretch=stretch)

    top, best = plain_maximum(height, [2, 50, 0.3, 1, 1] if form == "limited" else [2, 80, 1, 1])
    coefs = [fit.estimate(f"{prefix}coef:{name}") for name in ("load", "plant=b")]
    assert [*published(fit, form), *np.exp(coefs)] == pytest.approx(top, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)
    own = fit.for_unit({"load": 8, "plant": "b"}).b_life(10).estimate
    assert own / fit.b_life(10).estimate == pytest.approx(top[-2] ** (8 - centre) * top[-1], rel=1e-3)
    for unit, message in [({"load": 8}, "lacks"), ({"load": 8, "plant": "c"}, "no fitted level")]:
        with pytest.raises(InvalidDataError, match=message):
            fit.for_unit(unit)


def test_a_level_with_no_failure_does_not_stop_the_fit():
    time, failed = sample("threshold", 100)
    fit = fit_life([*time, 150, 150], [*failed, 0, 0], covariates={"plant": ["a"] * 100 + ["b"] * 2})
    assert "No part with 'plant=b' has failed" in fit.warnings[0]
    assert 0 < fit.estimate("coef:plant=b") < 3
    assert fit.estimate("scale") == pytest.approx(fit_life(time, failed).estimate("scale"), rel=0.01)


def test_a_share_that_has_not_levelled_off_reaches_one_and_so_do_its_draws():
    lives = simulate_lives(np.linspace(5, 22, 500), 1.8, 30, population="limited", share=0.3, seed=3)
    time, failed = lives["time"].to_numpy(), lives["failed"].to_numpy()
    fit = fit_life(time, failed, population="limited")
    share = fit.defective_share
    assert share.upper == 1 and "have not levelled off" in fit.warnings[0]
    _, at_limit = plain_maximum(
        lambda at: log_likelihood("weibull", "limited", [*at, share.lower], time, failed), [2, 15]
    )
    assert 2 * (fit.log_likelihood - at_limit) == pytest.approx(stats.chi2(1).ppf(0.95), abs=5e-3)
    ((_, theta),) = drawn_life(fit.causes, 1001, np.random.default_rng(0)).causes
    assert np.exp(np.quantile(theta[2], [0.025, 0.975])) == pytest.approx([share.lower, 1], rel=0.02)
    heights = np.array([fit.causes[0].optimum.likelihood.at(one) for one in theta.T])
    assert (
        np.median(2 * (fit.log_likelihood - heights)) < 3
    )  # On the ridge: chi-square on three has median 2.4.


def test_a_threshold_at_a_shape_under_one_still_has_an_estimate():
    time = simulate_lives(np.full(300, 1e9), 0.7, 50, threshold=20)["time"]
    fit, known = fit_life(time, threshold=True), fit_life(time - 20)
    assert "no peak below the first failure" in fit.notes[0]
    assert published(fit, "threshold") == pytest.approx([*published(known, "single"), 20], rel=0.02)


def test_weibayes():
    hours, count = np.array([500, 800, 1000]), np.array([10, 20, 30])
    none = fit_life(hours, [0, 0, 0], quantity=count, assumed_shape=2)
    scale = none.parameters.row(1, named=True)
    assert (scale["estimate"], scale["lower"]) == (None, pytest.approx(3889, abs=0.5))
    assert none.b_life(10).lower == pytest.approx(scale["lower"] * np.sqrt(-np.log(0.9)))
    assert np.prod(none.reliability(hours)["lower"].to_numpy() ** count) == pytest.approx(0.05)
    assert none.metrics()["estimate"].null_count() == 4 and none.charts()
    one = fit_life([*hours, 1000], [0, 0, 0, 1], quantity=[*count, 1], assumed_shape=2)
    assert one.estimate("scale") == pytest.approx(np.sqrt(count @ hours**2 + 1000**2))
    lognormal = fit_life([100], [0], "lognormal", quantity=[59], assumed_shape=2)
    assert lognormal.reliability([100])["lower"][0] == pytest.approx(0.05 ** (1 / 59))


def test_modes_multiply_and_their_incidences_add_up():
    lives = simulate_lives(np.linspace(60, 200, 300), **TRUTHS["competing"][1])
    mode = lives["mode"].scatter(lives["failed"].arg_true()[:1], "rare")
    fit = fit_life(lives["time"], lives["failed"], mode=lives["mode"])
    values = [fit_life(lives["time"], (lives["mode"] == name).fill_null(False)) for name in ("early", "late")]
    early, late = (stats.weibull_min(one.estimate("shape"), scale=one.estimate("scale")) for one in values)
    assert fit.reliability([130])["estimate"][0] == pytest.approx(early.sf(130) * late.sf(130))
    incidence = fit.cumulative_incidence([130]).filter(mode="early")["estimate"][0]
    assert incidence == pytest.approx(
        integrate.quad(lambda t: early.pdf(t) * late.sf(t), 0, 130)[0], rel=1e-3
    )

    with_rare = fit_life(lives["time"], lives["failed"], mode=mode)
    shares = with_rare.cumulative_incidence([130])
    assert (shares.height, shares["estimate"].sum()) == (
        3,
        pytest.approx(1 - with_rare.reliability([130])["estimate"][0]),
    )
    assert with_rare.mean_life().estimate == pytest.approx(fit.mean_life().estimate, rel=0.01)


@pytest.mark.parametrize("form", ["limited", "mixture", "competing"])
def test_adapt_takes_the_true_form_and_keeps_the_plain_rows(form):
    time, failed = sample(form, 3000)
    plain, fit = fit_life(time, failed), fit_life(time, failed, adapt=True)
    assert (plain.population, fit.population) == ("single", form)
    assert fit.parameters[:2].equals(plain.parameters)
    assert fit.checks().select("check", "passed").rows() == [
        ("distribution", False),
        ("adapted_distribution", True),
    ]
    assert "does not suit" in plain.warnings[0]


@pytest.mark.parametrize("name", ["weibull", "lognormal", "loglogistic"])
def test_adapt_does_not_mistake_another_distribution_or_rounding_for_a_population(name):
    for size, end in [(60, 300), (400, 60), (30_000, 300)]:
        time, failed, _ = simulate_lives(np.linspace(30, end, size).round(), 1.3, 100, distribution=name)
        assert fit_life(np.ceil(time), failed, adapt=True).population == "single"


def test_a_named_form_is_kept_and_warns_where_it_misfits():
    fit = fit_life(*sample("mixture"), population="limited", adapt=True)
    assert fit.population == "limited" and "does not suit" in fit.warnings[-1]
    assert "does not suit" in fit_life(*sample("threshold"), assumed_shape=1).warnings[0]
    time, failed, _ = simulate_lives(np.full(200, 2.0), 2, 1)
    needless = fit_life(time, failed, interval="wald", population="competing")
    assert "competing" in needless.form and "single" in needless.warnings[0]


@settings(max_examples=8)
@given(st.sampled_from(list(TRUTHS)), st.sampled_from([1e-8, 1e9]), st.integers(0, 100))
def test_neither_the_unit_of_time_nor_row_order_matters(form, factor, seed):
    time, failed = sample(form, 200, seed)
    one, other = (
        fit_life(ages, flags, interval="wald", **asked(form)).b_life(10).estimate
        for ages, flags in [(time, failed), (factor * time[::-1], failed[::-1])]
    )
    assert other / factor == pytest.approx(one, rel=1e-4)


@settings(max_examples=10)
@given(
    st.sampled_from(
        [*map(asked, TRUTHS), {"assumed_shape": 3}, {"assumed_shape": 1, "population": "limited"}]
    ),
    st.lists(
        st.tuples(st.sampled_from([0.5, 1, 2, 30]), st.booleans(), st.sampled_from([np.nan, 0, 0.4])),
        max_size=6,
    ),
)
def test_tiny_samples_give_figures_or_a_reason(options, rows):
    time, failed, after = np.array(rows, dtype=float).reshape(-1, 3).T
    try:
        fit = fit_life(time, failed, interval="wald", after=after, **options)
    except EstimationError as error:
        assert str(error)
    else:
        assert fit.warnings or fit.notes
        assert fit.metrics().select(pl.col("estimate").is_between("lower", "upper").all()).item()
        assert fit.reliability()["lower"].is_between(0, 1).all() and fit.charts()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": "cured"}, "must be one of"),
        ({"assumed_shape": 0}, "above zero"),
        ({"assumed_shape": 2, "distribution": "auto"}, "named distribution"),
        ({"threshold": True, "population": "limited"}, "single population"),
        ({"covariates": {"load": [1, 2]}}, "has 2 values"),
        ({"categorical": ["plant"], "covariates": {"load": [1, 2, 3]}}, "lacks the column plant"),
        ({"mode": ["a"]}, "has 1 values"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InvalidDataError, match=message):
        fit_life([1, 2, 4], **options)
