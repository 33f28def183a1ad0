"""Time scales: the cost of the rank score, Duchesne's first batch of simulations, and mileage seen only at claims.

python benchmarks/time_scale.py [speed] [batch] [claims]
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl
from timing import cpu_seconds

from prefect_reliability.estimators import fit_time_scale, simulate_time_scale
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.core.optimise import maximise
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel
from prefect_reliability.estimators.time_scale.lives import UsageLives, read_rows
from prefect_reliability.estimators.time_scale.min_cv import least_cv
from prefect_reliability.estimators.time_scale.scale import FORMS, Scale
from prefect_reliability.estimators.time_scale.scores import MomentScore, RankScore, invert, solve

SCALES = ("days", "miles")
PRINTED = {
    "linear": {"ml": 0.03199, "rank": 0.03238, "quasi_likelihood": 0.03544, "min_cv": 0.03202},
    "multiplicative": {
        "ml": 0.02198,
        "rank": 0.02210,
        "quasi_likelihood": 0.02418,
        "min_cv": 0.02202,
        "ols": 0.02849,
    },
}


def sample(units, form, rng, limit=None):
    rates = {"miles": np.tan(rng.uniform(0, np.pi / 2, units))}
    frame = simulate_time_scale(rates, {"days": 0.5, "miles": 0.5}, 3, 1000, form=form, limit=limit, seed=rng)
    lives = UsageLives(SCALES, read_rows(frame, SCALES), np.zeros(0, dtype=int), np.zeros((2, 0)))
    # With equal centres, and miles first in order, the one split is the weight itself.
    return frame, lives, Scale(form, SCALES, np.full(2, 1000.0), (1, 0))


def speed():
    print("CPU seconds on straight paths, a quarter censored, and the ratio to a tenth of the size")
    before = None
    for units in (1_000, 10_000, 100_000, 1_000_000):
        frame, lives, scale = sample(units, "linear", np.random.default_rng(0), {"days": 1200})
        score, repeats = RankScore.of(lives, scale), 1 if units > 100_000 else 2
        times = {
            "rank score": cpu_seconds(lambda score=score: score(np.array([0.5])), 9),
            "rank fit": cpu_seconds(
                lambda frame=frame: fit_time_scale(frame, SCALES, method="rank"), repeats
            ),
            "ml fit": cpu_seconds(lambda frame=frame: fit_time_scale(frame, SCALES), repeats),
        }
        cells = (
            f"{name} {now:8.4f}" + (f" ({now / before[name]:4.1f}x)" if before else " " * 8)
            for name, now in times.items()
        )
        print(f"{units:>9,}  " + "   ".join(cells), flush=True)
        before = times


def batch(samples=2000):
    print(f"Batch 1: {samples:,} samples of 102 lives, true weight 0.5")
    rng, start = np.random.default_rng(1), np.array([0.4])
    for form in FORMS:
        weights, covered = {method: [] for method in PRINTED[form]}, 0
        for _ in range(samples):
            _, lives, scale = sample(102, form, rng)
            rows, model = lives.rows, ScaleModel.of(lives, scale, life_distribution("weibull"))
            rank, features = RankScore.of(lives, scale), scale.features(rows.end)
            best = maximise(model.likelihood(), [0.4, 0.0, -1.0]).theta[:1]
            found = {"ml": best, "rank": solve(rank, best), "min_cv": least_cv(rows, scale, start)}
            for method, logs in (("quasi_likelihood", False), ("ols", True)):
                if method in weights:
                    found[method] = solve(MomentScore(scale, features, rows.count, logs), best)
            for method, values in weights.items():
                values.append(found[method][0])
            low, high = invert(rank, found["rank"], np.ones(1), normal_quantile(0.95))
            covered += low[0] <= 0.5 <= high[0]
        for method, values in weights.items():
            spread = f"standard deviation {np.std(values, ddof=1):.4f} (printed {PRINTED[form][method]:.4f})"
            print(f"{form:>14} {method:>16}: mean {np.mean(values):.4f}, {spread}")
        print(f"{form:>14} rank intervals cover {covered / samples:.1%}", flush=True)


def claims(fleets=100, units=20_000):
    print(
        f"{fleets} fleets of {units:,} cars, covered to 3 years or 36,000 miles, with miles seen only at claims"
    )
    rng, b10 = np.random.default_rng(2), 2000 * (-np.log(0.9)) ** (1 / 3)
    truth = {"weight:miles": 0.02 / 1.02, "b10": b10, "b10:days": b10 / 1.6}
    for label, usage_rate in (("estimated", None), ("given", {"miles": {"median": 30, "sigma": 0.8}})):
        found = []
        for _ in range(fleets):
            rates, days = {"miles": rng.lognormal(np.log(30), 0.8, units)}, rng.integers(4, 13, units) * 91.0
            cover = {"days": days, "miles": 36000}
            lives = simulate_time_scale(rates, {"days": 1, "miles": 0.02}, 3, 2000, limit=cover, seed=rng)
            lives = lives.with_columns(
                days=pl.when("failed").then("days").otherwise(pl.Series(days)),
                miles=pl.when("failed").then("miles"),
            )
            fit = fit_time_scale(lives, SCALES, limit={"miles": 36000}, usage_rate=usage_rate)
            rows = pl.concat([fit.parameters.rename({"parameter": "metric"}), fit.metrics()], how="diagonal")
            found.append(
                [rows.filter(metric=name).select("estimate", "lower", "upper").row(0) for name in truth]
            )
        for name, (ratio, low, high) in zip(truth, np.transpose(found, (1, 2, 0)), strict=True):
            ratio, held = ratio / truth[name], np.mean((low <= truth[name]) & (truth[name] <= high))
            mean = (
                f"mean {ratio.mean():.3f} ±{ratio.std() / np.sqrt(fleets):.3f}, median {np.median(ratio):.3f}"
            )
            print(f"rates {label:>9} {name:>13} over truth: {mean}; intervals cover {held:.0%}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("speed", "batch", "claims"):
        {"speed": speed, "batch": batch, "claims": claims}[name]()
