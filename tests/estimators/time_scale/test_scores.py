"""The estimators that assume no distribution."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from prefect_reliability.estimators import fit_time_scale, simulate_time_scale
from prefect_reliability.estimators.time_scale import scores
from prefect_reliability.estimators.time_scale.lives import UsageLives, read_rows
from prefect_reliability.estimators.time_scale.min_cv import squared_cv
from prefect_reliability.estimators.time_scale.scale import Scale

SCALES = ("days", "miles")
PLAIN = Scale("linear", SCALES, np.ones(2), (0, 1))


@pytest.mark.parametrize("batch", [7, 16384])
def test_the_rank_score_matches_a_sum_over_risk_sets(batch, monkeypatch):
    """Equations 4.29 and 4.31, with ties, counts, late entry and a change of pace in each life."""
    monkeypatch.setattr(scores, "_BATCH", batch)
    rng = np.random.default_rng(0)
    start = rng.integers(0, 2, 60) * rng.integers(1, 3, (2, 60))
    bend = start + rng.integers(1, 4, (2, 60))
    end = bend + rng.integers(1, 4, (2, 60))
    failed, count = rng.random(60) < 0.7, rng.integers(1, 4, 60)
    frame = {"days": end[0], "miles": end[1], "start:days": start[0], "start:miles": start[1]}
    lives = UsageLives(
        SCALES, read_rows({**frame, "failed": failed, "quantity": count}, SCALES), np.arange(60), bend * 1.0
    )
    shares, score, variance = np.array([0.25, 0.75]), 0.0, 0.0
    for life in np.flatnonzero(failed):
        age = shares @ end[:, life]
        at_risk = (shares @ start < age) & (age <= shares @ end)
        gain = np.where(age <= shares @ bend, bend - start, end - bend)
        q = (gain[0] - gain[1]) / (shares @ gain)
        mean = np.average(q[at_risk], weights=count[at_risk])
        score += count[life] * (q[life] - mean)
        variance += count[life] * np.average((q[at_risk] - mean) ** 2, weights=count[at_risk])
    found = scores.RankScore.of(lives, PLAIN)(shares[:1])
    assert (found[0].item(), found[1].item()) == approx((score, variance))


def test_the_censored_coefficient_of_variation_has_an_exponential_tail():
    """Worked by hand from equation 4.8: a third fails at 1, a third at 2, and a third at 2 + Exp(2/ln 3)."""
    rows = read_rows({"days": [1, 2, 3], "miles": [1, 2, 3], "failed": [True, True, False]}, SCALES)
    tail = 2 / np.log(3)
    mean, square = (5 + tail) / 3, (1 + 4 + (2 + tail) ** 2 + tail**2) / 3
    assert squared_cv(rows, PLAIN, np.array([0.5, 0.5])) == approx(square / mean**2 - 1)


@pytest.mark.parametrize("method", ["rank", "quasi_likelihood", "min_cv"])
def test_three_measures_come_back(method):
    rng = np.random.default_rng(1)
    rates = {"miles": rng.lognormal(3, 0.9, 1500), "starts": rng.lognormal(1, 0.9, 1500)}
    lives = simulate_time_scale(rates, {"days": 1, "miles": 0.05, "starts": 0.4}, 4, 2000, seed=rng)
    found = fit_time_scale(lives, ["days", *rates], method=method).parameters[2:4]
    assert (np.abs(found["estimate"].to_numpy() - [0.05, 0.4]) < 3 * found["std_error"].to_numpy()).all()
    assert (found["upper"] - found["lower"]).to_list() == approx(
        (3.92 * found["std_error"]).to_list(), rel=0.2
    )
    assert (found["std_error"] < 0.12 * found["estimate"]).all()


@pytest.mark.parametrize("method", ["ml", "rank"])
def test_readings_recover_a_scale_where_usage_changes_midlife(method):
    rng = np.random.default_rng(2)
    early, late = rng.lognormal(3.4, 0.9, (2, 4000))
    age, at_turn = 2000 * rng.weibull(3, 4000), 400 * (1 + 0.04 * early)
    life = np.where(age < at_turn, age / (1 + 0.04 * early), 400 + (age - at_turn) / (1 + 0.04 * late))
    days = np.minimum(life, 1000)
    miles = early * np.minimum(days, 400) + late * np.maximum(days - 400, 0)
    lives = pl.DataFrame({"unit_id": np.arange(4000), "days": days, "miles": miles, "failed": life < 1000})
    readings = pl.DataFrame({"unit_id": np.arange(4000), "days": 400.0, "miles": 400 * early}).filter(
        days > 400
    )
    _, _, estimate, error, *_ = fit_time_scale(
        lives, SCALES, method=method, readings=readings
    ).parameters.row(1)
    assert abs(estimate - 0.04) < 3 * error < 0.012


def test_a_little_censoring_leaves_the_least_coefficient_of_variation_near_the_truth():
    rates = np.tan(np.random.default_rng(4).uniform(0, np.pi / 2, 300))
    lives = simulate_time_scale(
        {"miles": rates}, {"days": 0.5, "miles": 0.5}, 3, 1000, limit={"days": 2200}, seed=5
    )
    assert 0 < (~lives["failed"]).sum() < 15
    assert fit_time_scale(lives, SCALES, method="min_cv").estimate("weight:miles") == approx(0.5, abs=0.06)
