"""The shared optimiser and intervals, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

from prefect_reliability.estimators.core import intervals
from prefect_reliability.estimators.core.bootstrap import bias_corrected_interval, bootstrap
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.intervals import Quantity, describe, profile_interval
from prefect_reliability.estimators.core.optimise import Likelihood, maximise

SAMPLE = np.array([4.1, 5.3, 2.2, 6.8, 4.9, 3.3, 5.5])
CUT = stats.chi2.ppf(0.95, 1)


def normal(theta):
    return stats.norm.logpdf(SAMPLE, theta[0], np.exp(theta[1])).sum()


@pytest.fixture(params=["contour", "search"])
def either_route(request, monkeypatch):
    if request.param == "search":
        monkeypatch.setattr(intervals, "_walk_contour", lambda *_: None)


def test_normal_sample_gives_its_mean_and_standard_errors():
    top = maximise(Likelihood(normal), [-20, 3])
    assert top.theta == pytest.approx([SAMPLE.mean(), np.log(SAMPLE.std())], abs=1e-6)
    assert np.diag(top.covariance) == pytest.approx([SAMPLE.var() / 7, 1 / 14], rel=1e-4)


def test_profile_of_a_normal_mean_matches_the_closed_form(either_route):
    half = SAMPLE.std() * np.sqrt(np.expm1(CUT / 7))
    expected = (SAMPLE.mean() - half, SAMPLE.mean() + half)
    top = maximise(Likelihood(normal), [0, 0])
    assert profile_interval(top, 0, 0.95) == pytest.approx(expected, abs=1e-5)
    assert np.exp(profile_interval(top, lambda t: np.log(t[0]), 0.95)) == pytest.approx(expected, abs=1e-5)


def test_profile_of_a_quantile_matches_brute_force(either_route):
    top = maximise(Likelihood(normal), [0, 0])
    for end in profile_interval(top, lambda t: t[0] - 1.28 * np.exp(t[1]), 0.95):
        best = optimize.minimize_scalar(lambda s, q=end: -normal([q + 1.28 * np.exp(s), s]), bounds=(-3, 3))
        assert 2 * (top.log_likelihood + best.fun) == pytest.approx(CUT, abs=1e-4)


def test_an_estimate_on_a_bound_gets_a_one_sided_profile(either_route):
    top = maximise(Likelihood(lambda t: -0.5 * (t[0] + 1) ** 2 - (t[1] - t[0]) ** 2, lower=[0, -9]), [3, 1])
    row = describe(top, Quantity("variance", 0), "wald", 0.95)
    assert (row.estimate, row.std_error, row.lower, row.method) == (0, None, 0, "likelihood_ratio")
    assert row.upper == pytest.approx(np.sqrt(1 + CUT) - 1, abs=1e-5)


def test_an_end_that_the_data_leaves_open_is_infinite():
    top = maximise(Likelihood(lambda t: -(t[0] ** 2) if t[0] < 0 else np.expm1(-(t[0] ** 2))), [0.3])
    assert profile_interval(top, 0, 0.95) == pytest.approx((-np.sqrt(CUT / 2), np.inf), abs=1e-5)


@pytest.mark.parametrize("offset", [0, -1e5])
@pytest.mark.parametrize(
    "value",
    [lambda t: -((t[0] + t[1]) ** 2), lambda t: -np.exp(-t[0]) - t[1] ** 2, lambda t: t[0] - t[1] ** 2],
    ids=["ridge", "plateau", "unbounded"],
)
def test_no_single_peak_gives_no_number(value, offset):
    with pytest.raises(NotIdentifiableError):
        maximise(Likelihood(lambda t: value(t) + offset), [1.0, 0.5])


def test_bootstrap_is_seeded_and_near_the_normal_interval():
    def mean(rng):
        return [rng.normal(0, 1, 25).mean()]

    replicates = bootstrap(mean, 3000, seed=1, threads=1)
    assert np.array_equal(replicates, bootstrap(mean, 3000, seed=1, threads=2))
    low, high = bias_corrected_interval(replicates, np.zeros(1), 0.95)
    assert (low[0], high[0]) == pytest.approx((-0.392, 0.392), abs=0.04)
