import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from prefect_reliability.estimators import (
    NotIdentifiableError,
    fit_life,
    fit_probability_plot,
    kaplan_meier,
    simulate_lives,
)
from prefect_reliability.estimators.life.kaplan_meier import product_limit
from prefect_reliability.estimators.life.lives import as_lives


@given(st.lists(st.tuples(st.integers(1, 8), st.booleans()), min_size=1, max_size=25))
def test_kaplan_meier_is_scipys(rows):
    time, failed = np.array(rows).T
    table = kaplan_meier(time, failed).table().drop_nulls()
    expected = stats.ecdf(stats.CensoredData.right_censored(time, failed == 0)).sf
    assert table["estimate"].to_list() == pytest.approx(expected.evaluate(table["at"].to_numpy()))
    assert table.select((pl.col("lower") >= 0).all() & (pl.col("upper") <= 1).all()).item()


def test_kaplan_meier_with_late_entry_and_counts_by_hand():
    curve = kaplan_meier([5, 2, 2, 4], [1, 1, 0, 1], quantity=[2, 1, 1, 1], start=[2, 0, 0, 1])
    assert curve.at_risk.tolist() == [3, 3, 2]
    assert curve.reliability == pytest.approx([2 / 3, 4 / 9, 0])
    assert curve.midpoints == pytest.approx([1 / 6, 4 / 9, 7 / 9])
    assert curve.std_error[1] == pytest.approx(4 / 9 * np.sqrt(1 / 6 + 1 / 6))


def test_parts_inspected_once_give_the_shares_found_failed():
    lives = as_lives([1, 1, 2, 2, 3, 3], [1, 0] * 3, [1, 9, 4, 6, 7, 3], after=[0, None] * 3)
    assert product_limit(lives).reliability == pytest.approx([0.9, 0.6, 0.3], abs=1e-4)


def test_plot_points_follow_the_line_when_every_part_is_seen_late():
    time, failed, entry = simulate_lives(np.full(5000, 3.0), 2, 1, start=0.7)
    _, points = fit_life(time, failed, start=entry).charts()["probability"].layers
    assert np.abs(np.array(points.y) - 2 * np.log(points.x)).max() < 0.2


def test_shock_absorbers_by_least_squares(public_data):
    rows = pl.read_csv(public_data / "shock_absorber.csv")
    time, failed = rows["Kilometers"].to_numpy(), (rows["Failure Mode"] == "Mode1").to_numpy()
    fit = fit_probability_plot(time, failed, interval="wald")
    # Somboonsavatdee, table 2.1. Its 10.46 is 10.4545 rounded twice.
    assert (fit.sigma, fit.mu) == (pytest.approx(0.363, abs=5e-4), pytest.approx(10.46, abs=6e-3))
    shape_error, scale_error = fit.parameters["std_error"]
    printed = pytest.approx([0.096, 0.171], rel=0.15)
    assert [shape_error * fit.sigma**2, scale_error / np.exp(fit.mu)] == printed

    # The printed errors are of the size that resampling the 38 rows gives.
    samples = [
        rows
        for rows in np.random.default_rng(0).integers(38, size=(300, 38))
        if len(set(time[rows][failed[rows]])) > 2
    ]
    fits = [fit_probability_plot(time[rows], failed[rows], interval="wald") for rows in samples]
    assert np.std([(one.sigma, one.mu) for one in fits], axis=0) == printed


@pytest.mark.parametrize("method", ["ols", "mls", "sd_ratio"])
def test_each_line_is_the_one_defined(method):
    time, failed = [3.0, 4, 7, 9, 15], [1, 0, 1, 1, 1]
    steps, log_age = np.array([3, 4, 4, 4]) / 15, np.log([3, 7, 9, 15])
    z = stats.norm.ppf(np.cumsum(steps) - steps / 2)
    slope, intercept = np.polyfit(z, log_age, 1, w=np.sqrt(steps) if method == "mls" else None)
    if method == "sd_ratio":
        slope = log_age.std() / z.std()
        intercept = log_age.mean() - slope * z.mean()
    fit = fit_probability_plot(time, failed, "lognormal", "wald", method=method)
    assert (fit.mu, fit.sigma) == pytest.approx((intercept, slope))


@pytest.mark.parametrize(
    ("censored", "location", "spread"),
    [(0.0, 0.949, 0.551), (0.25, 0.840, 0.552), (0.5, 0.667, 0.554), (0.75, 0.520, 0.555)],
)
def test_large_sample_efficiencies_are_those_of_the_thesis(censored, location, spread):
    """Somboonsavatdee, table 2.2: Weibull lives with Weibull censoring."""
    rng, size = np.random.default_rng(0), 200_000
    end = rng.exponential((1 - censored) / max(censored, 1e-9), size)
    time, failed, _ = simulate_lives(end, 1, 1, seed=rng)
    best, line = (fit(time, failed, interval="wald").parameters for fit in (fit_life, fit_probability_plot))
    ratios = ((best["std_error"] / best["estimate"]) / (line["std_error"] / line["estimate"])) ** 2
    assert ratios.to_list() == pytest.approx([spread, location], abs=0.015)


def test_bootstrap_and_large_sample_errors_agree_on_ample_data():
    time, failed, _ = simulate_lives(np.linspace(0.2, 2, 600), 2, 1)
    wald, resampled = (
        fit_probability_plot(time, failed, interval=kind, replicates=400).parameters
        for kind in ("wald", None)
    )
    for column, tolerance in (("std_error", 0.12), ("lower", 0.03), ("upper", 0.03)):
        assert resampled[column].to_list() == pytest.approx(wald[column].to_list(), rel=tolerance)


def test_two_points_are_refused():
    with pytest.raises(NotIdentifiableError, match="three or more"):
        fit_probability_plot([1, 2, 2, 3], [1, 1, 1, 0])
