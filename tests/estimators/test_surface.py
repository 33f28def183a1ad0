"""What every family does alike."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from prefect_reliability import estimators
from prefect_reliability.estimators.core.optimise import Likelihood, maximise
from prefect_reliability.wording import brief, rounded

DURATIONS = pl.Series([3, 5, 8, 13]).cast(pl.Duration("ms"))
DATES = pl.Series([date(2024, month, 1) for month in (1, 3, 4, 9)])


@pytest.mark.parametrize("ages", [DATES, DURATIONS, DURATIONS.to_pandas()], ids=["dates", "polars", "pandas"])
def test_dates_and_durations_are_not_taken_for_ages(ages):
    events, units = {"unit_id": [1] * 4, "age": ages}, {"unit_id": [1], "end": [1e30]}
    for work in (
        lambda: estimators.fit_life(ages),
        lambda: estimators.fit_growth(ages),
        lambda: estimators.fit_competing_risks(events, units),
        lambda: estimators.fit_srp(events, units, slots=2),
        lambda: estimators.fit_time_scale({"days": ages, "miles": [1, 2, 3, 4]}, ["days", "miles"]),
    ):
        with pytest.raises(estimators.InvalidDataError, match="not dates or durations"):
            work()


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(estimators.InvalidDataError, match="differ in length"):
        estimators.mean_cumulative({"unit_id": [1, 1, 1], "age": [1, 2]}, {"unit_id": [1], "end": [5]})


def test_a_position_that_is_not_a_number_is_unknown():
    def fit(blank):
        events = {"unit_id": [1] * 4, "age": [3.0, 4.0, 6.5, 8.0], "position": [1.0, blank, blank, blank]}
        return estimators.fit_srp(events, {"unit_id": [1], "end": [9]}, slots=3).log_likelihood

    assert fit(np.nan) == fit(None)


def test_every_fit_answers_in_one_shape():
    ends = np.full(30, 2.0)
    lives = estimators.simulate_time_scale(
        {"miles": np.geomspace(1, 50, 30)}, {"days": 1, "miles": 0.1}, 4, 9
    )
    for fit in (
        estimators.fit_life(*estimators.simulate_lives(ends, 2, 1)[:, :2]),
        estimators.fit_srp(*estimators.simulate_srp(ends, 2, 2, 2), slots=2),
        estimators.fit_competing_risks(*estimators.simulate_fleet(ends, 1, 1.5), interval="wald"),
        estimators.fit_growth(estimators.simulate_growth(20, 0.1, 1.5)),
        estimators.fit_time_scale(lives, ["days", "miles"]),
    ):
        metrics = fit.metrics()
        assert metrics.columns == ["mode", "metric", "at", "estimate", "lower", "upper"]
        assert metrics.height and fit.checks().height and fit.charts()
        if hasattr(fit, "b_life"):
            assert fit.b_life(1).estimate == metrics.filter(metric="b1")["estimate"][0]


def test_draws_have_the_covariance_whatever_the_seed():
    covariance = np.array([[2.0, 0.6], [0.6, 0.5]])
    optimum = maximise(Likelihood(lambda at: -at @ np.linalg.solve(covariance, at) / 2), [1.0, 1.0])
    draws = optimum.draws(401, np.random.default_rng(1))
    assert np.cov(draws.T) == pytest.approx(covariance, rel=1e-4)


def test_numbers_read_as_in_a_sentence():
    assert [brief(value) for value in (0.012345, 99.96, 1095, 3e20)] == ["0.0123", "100", "1,095", "3.00e+20"]
    assert [rounded(value) for value in (0, 296_873, np.inf)] == ["0", "297,000", "inf"]
