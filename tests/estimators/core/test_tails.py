"""The test for values that stand apart, against samples whose truth is known."""

import numpy as np
import pytest

from prefect_reliability.estimators.core.tails import standing_apart


def apart(values, high, count=None, false_alarm=0.005):
    count = np.ones(len(values)) if count is None else count
    return standing_apart(np.array(values, float), count, high=high, false_alarm=false_alarm, least_ratio=1.5)


DRAWS = {
    "infant mortality": lambda rng, size: rng.weibull(0.5, size),
    "wear-out": lambda rng, size: rng.weibull(3, size),
    "lognormal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "whole days": lambda rng, size: np.ceil(rng.exponential(20, size)),
    "months in days": lambda rng, size: 30 * np.ceil(rng.exponential(8, size)) + rng.integers(-1, 2, size),
}


@pytest.mark.parametrize("high", [False, True])
@pytest.mark.parametrize("draw", DRAWS)
def test_sound_samples_raise_no_more_alarms_than_allowed(draw, high):
    rng = np.random.default_rng(0)
    alarms = [
        len(apart(DRAWS[draw](rng, size), high, false_alarm=0.02)[0]) > 0 for size in (12, 50, 400) * 150
    ]
    assert np.mean(alarms) <= 0.035


def test_a_cluster_is_found_whole_and_its_neighbours_are_left():
    lives = 1000 * np.random.default_rng(0).weibull(3, 40)
    values = np.r_[lives, 1, 1, 2, 1, 9000, 20_000, 0, np.nan]
    rows, nearest, _ = apart(values, high=False)
    assert (sorted(rows), nearest) == ([40, 41, 42, 43], lives.min())
    rows, nearest, _ = apart(values, high=True)
    assert (list(rows), nearest) == ([45, 44], lives.max())


def test_a_row_that_stands_for_many_is_not_a_few():
    values, count = np.r_[1, np.linspace(500, 900, 40)], np.r_[30, np.ones(40)]
    assert not len(apart(values, False, count)[0]) and list(apart(values, False)[0]) == [0]
    assert not len(apart([5.0] * 20, True)[0]) and not len(apart([1, 500, 600], False)[0])
