"""One system: closed forms from Somboonsavatdee's section 3.3, and levels by simulation."""

from itertools import product

import numpy as np
import pytest
from pytest import approx
from repairable_data import ends, one_system, row
from scipy import stats
from scipy.special import gammaln, softmax

from prefect_reliability.estimators import NotIdentifiableError, fit_competing_risks
from prefect_reliability.estimators.repairable import simulate_fleet
from prefect_reliability.estimators.repairable.system import Prior, Process

AGES = np.array([3.0, 9, 20, 25, 41, 50, 69, 91, 128, 151, 182, 227])
MODES = list("abaabbabaaba")
TAILS = np.array([0.025, 0.975])


@pytest.mark.parametrize(("end", "degrees"), [(227.0, 11), (250.0, 12)])
def test_the_shape_is_chi_squared(end, degrees):
    fit, depth = fit_competing_risks(*one_system(AGES, end)), np.log(end / AGES).sum()
    shape = row(fit.parameters, parameter="shape")
    assert (shape["estimate"], shape["method"]) == (approx(12 / depth), "exact")
    assert ends(shape) == approx(stats.chi2(2 * degrees).ppf(TAILS) / (2 * depth))
    assert row(fit.metrics(), metric="unbiased_shape")["estimate"] == approx((degrees - 1) / depth)


def test_the_next_failure_has_bains_limits():
    fit = fit_competing_risks(*one_system(AGES))
    assert fit.next_failure()[1:] == approx(
        227 * np.exp(((1 - TAILS) ** (-1 / 11) - 1) / fit.shape[0]), rel=1e-5
    )


def test_intervals_and_prediction_limits_hold_their_level():
    """Twelve failures, at 80% so that 400 tests can tell: the standard error is 2%."""
    rng, tails, hits = np.random.default_rng(0), np.array([0.1, 0.9]), []
    for _ in range(400):
        ages = (rng.exponential(size=15).cumsum() / 0.2) ** (1 / 0.6)
        end, depth = ages[11], np.log(ages[11] / ages[:12]).sum()
        process = Process(end, 12, 12 / depth, depth, 11, 12, exact=True)
        intervals = (process.rates(tails), process.intensities(tails), process.failure_ages(3, tails))
        truths = (0.2, 0.2 * 0.6 * end**-0.4, ages[14])
        hits.append([low < truth < high for (low, high), truth in zip(intervals, truths, strict=True)])
    assert np.mean(hits, axis=0) == approx(0.8, abs=0.05)


def test_two_modes_have_conditional_intervals_an_f_test_and_predictions():
    fit = fit_competing_risks(*one_system(AGES, modes=MODES))
    is_a = np.array(MODES) == "a"
    depth_a, depth_b = np.log(227 / AGES[is_a]).sum(), np.log(227 / AGES[~is_a]).sum()
    assert ends(row(fit.parameters, mode="a", parameter="shape")) == approx(
        stats.chi2(12).ppf(TAILS) / (2 * depth_a)
    )
    assert ends(row(fit.parameters, mode="b", parameter="shape")) == approx(
        stats.chi2(10).ppf(TAILS) / (2 * depth_b)
    )
    test = row(fit.checks(), check="equal_shapes_f")
    assert test["statistic"] == approx(7 * 5 * fit.shape[1] / (5 * 6 * fit.shape[0]))  # Equation 3.19.
    assert test["p_value"] == approx(
        2 * min(stats.f(12, 10).cdf(test["statistic"]), stats.f(12, 10).sf(test["statistic"]))
    )
    assert row(fit.checks(), check="equal_shapes_bartlett")["p_value"] == approx(test["p_value"], abs=0.05)
    assert 227 < fit.next_failure()[0] < min(fit.next_failure(1, "a")[0], fit.next_failure(1, "b")[0])
    pooled = fit_competing_risks(*one_system(AGES))
    assert fit.next_failure(2)[0] == approx(pooled.next_failure(2)[0], rel=0.02)


def test_the_posteriors_are_those_of_equation_3_17():
    fit = fit_competing_risks(*one_system(AGES, modes=MODES), shapes="common")
    depth, flat = np.log(227 / AGES).sum(), fit.posterior(share_prior=1)
    assert ends(row(flat, parameter="shape")) == approx(stats.chi2(24).ppf(TAILS) / (2 * depth))
    assert ends(row(flat, parameter="share", mode="a")) == approx(stats.beta(8, 6).ppf(TAILS))

    rng = np.random.default_rng(0)
    shape, count = rng.gamma(12 + 20, 1 / (depth + 25), 200_000), rng.gamma(12 + 5, 1 / 1.5, 200_000)
    informed = fit.posterior(shape_prior=(20, 25), events_prior=(5, 0.5))
    assert ends(row(informed, parameter="rate")) == approx(np.quantile(count / 227**shape, TAILS), rel=0.03)
    assert ends(row(informed, parameter="mtbf")) == approx(np.quantile(227 / count / shape, TAILS), rel=0.01)


def test_a_fleet_is_told_why_it_has_no_exact_inference():
    events, units = simulate_fleet([10.0, 12.0], 2, 1)
    with pytest.raises(NotIdentifiableError, match="more than one unit"):
        fit_competing_risks(events, units, interval="exact")
    with pytest.raises(NotIdentifiableError, match="more than one unit"):
        fit_competing_risks(events, units, interval="wald").next_failure()


def test_with_masked_causes_the_posterior_is_the_sum_over_their_assignments():
    hidden, tails = [1, 4, 9], np.array([0.5, *TAILS])
    fit = fit_competing_risks(
        *one_system(AGES, 250.0, [None if at in hidden else mode for at, mode in enumerate(MODES)]),
        min_mode_events=2,
        interval="wald",
    )
    rng, depths, parts = np.random.default_rng(0), np.log(250 / AGES), []
    for causes in product([True, False], repeat=3):
        is_a = np.array(MODES) == "a"
        is_a[hidden] = causes
        events, depth = (
            np.array([is_a.sum(), (~is_a).sum()]),
            np.array([depths[is_a].sum(), depths[~is_a].sum()]),
        )
        parts.append(
            (events, depth, (gammaln(events + 2) - (events + 2) * np.log(depth + 3) + gammaln(events)).sum())
        )
    events, depth, logs = (np.array(column) for column in zip(*parts, strict=True))
    drawn = rng.choice(8, 200_000, p=softmax(logs))
    shape, count = rng.gamma(events[drawn] + 2) / (depth[drawn] + 3), rng.gamma(events[drawn])
    found = row(fit.posterior(shape_prior=(2, 3)), mode="b", parameter="shape")
    assert (found["estimate"], *ends(found)) == approx(np.quantile(shape[:, 1], tails), rel=0.03)
    soonest = 250 * ((1 + rng.standard_exponential(shape.shape) / count) ** (1 / shape)).min(axis=1)
    assert fit._any_system.prediction(1, None, 0, Prior((2, 3))) == approx(
        np.quantile(soonest, tails), rel=0.03
    )
    assert fit.metrics(next_failures=2).filter(metric="next_failure").height == 6
