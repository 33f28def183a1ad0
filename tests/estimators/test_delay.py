import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.delay import delay_distribution, estimate_delay


def test_a_triangle_gives_the_chain_ladder_factors():
    # Cumulative reports 50, 80, 100 | 60, 96 | 70: the factors are 176/110 and 100/80.
    delay, elapsed, count = np.array(
        [[0, 2, 50], [1, 2, 30], [2, 2, 20], [0, 1, 60], [1, 1, 36], [0, 0, 70.0]]
    ).T
    assert delay_distribution(delay, elapsed, count)[0] == pytest.approx([0.5, 0.8, 1.0])


def test_the_mean_is_recovered_where_the_delays_seen_are_too_short():
    rng = np.random.default_rng(0)
    elapsed, delay = np.floor(600 * rng.beta(1, 3, 40_000)), np.rint(rng.exponential(45, 40_000))
    seen = delay <= elapsed
    estimate = estimate_delay(delay[seen], elapsed[seen], np.ones(seen.sum()))
    assert delay[seen].mean() < 37
    assert estimate.days @ estimate.weights == pytest.approx(45, abs=1.5)


def test_the_standard_error_is_the_spread_of_the_estimates():
    rng, estimates = np.random.default_rng(1), []
    for _ in range(300):
        elapsed, delay = np.floor(700 * rng.beta(1, 2, 500)), np.rint(rng.exponential(45, 500))
        seen = delay <= elapsed
        estimate = estimate_delay(delay[seen], elapsed[seen], np.ones(seen.sum()))
        estimates.append((estimate.days @ estimate.weights, estimate.std_error))
    means, errors = np.transpose(estimates)
    assert errors.mean() == pytest.approx(means.std(), rel=0.15)


def test_one_old_slow_report_does_not_take_all_the_chance():
    within, _ = delay_distribution(
        np.array([300.0, 2, 3]), np.array([400.0, 10, 10]), np.array([1.0, 50, 50])
    )
    assert within[3] >= 0.5


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)), min_size=1, max_size=20))
def test_any_reports_give_a_distribution(pairs):
    delay, more = np.array(pairs, dtype=float).T
    estimate = estimate_delay(delay, delay + more, np.ones(len(delay)))
    assert estimate.weights.sum() == pytest.approx(1) and (estimate.weights > 0).all()
    assert delay.min() - 1e-9 <= estimate.days.min() and estimate.days.max() <= delay.max() + 1e-9


def test_a_report_from_the_future_is_refused():
    with pytest.raises(InvalidDataError):
        delay_distribution(np.array([5.0]), np.array([3.0]), np.ones(1))
