"""How often next year's cost falls in its 95% interval, with and without `adapt`, on simulated costs.

    python benchmarks/costs.py [--fleets N]

Failures come at a known, steady rate for five years, so that only the costs are put to the test.
"""

import argparse
import os
from datetime import date
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")

import numpy as np
import polars as pl

from prefect_reliability.forecasting.fleet import by_span
from prefect_reliability.forecasting.prediction import predict
from prefect_reliability.forecasting.prices import Prices

AS_OF, YEARS, SAMPLES = date(2025, 1, 1), 5, 800
ENDS = np.arange(1, 13) * 365.25 / 12


def lognormal(sigma):
    return lambda rng, size: rng.lognormal(6, sigma, size)


def steady(rng, years):
    return 1.0


def wandering(rng, years):
    walk = np.cumsum(rng.normal(0, 0.2 / np.sqrt(12), 12 * YEARS + 13))
    return np.exp(walk[(12 * (years + YEARS)).astype(int)])


WORLDS = {
    "Steady prices, 20 costs a year": (20, lognormal(0.8), steady),
    "Steady prices, 2,000 a year": (2000, lognormal(0.8), steady),
    "Rising 10% a year, 2,000 a year": (2000, lognormal(0.8), lambda rng, years: 1.1**years),
    "Rising 10% a year, 100 a year": (100, lognormal(0.8), lambda rng, years: 1.1**years),
    "Up 40% a year ago, 500 a year": (500, lognormal(0.8), lambda rng, years: 1 + 0.4 * (years > -1)),
    "Wandering 20% a year, 500 a year": (500, lognormal(0.8), wandering),
    "Lognormal with σ = 2, 20 a year": (20, lognormal(2.0), steady),
    "Lognormal with σ = 2, 500 a year": (500, lognormal(2.0), steady),
    "Pareto with α = 1.5, 100 a year": (100, lambda rng, size: 300 * rng.pareto(1.5, size), steady),
}


def forecast(years, costs, rate, adapt, rng):
    """Next year's expected cost and its bounds, and the yearly trend."""
    events = pl.DataFrame({"days": np.floor(-365.25 * years), "cost": costs}).select(
        "cost",
        date=pl.lit(AS_OF) - pl.duration(days="days"),
        action=pl.lit("failure"),
        mode=pl.lit(None, pl.String),
        quantity=1.0,
    )
    data = SimpleNamespace(
        group=None, events=events, as_of=AS_OF, model=SimpleNamespace(adapt=adapt, limit={})
    )
    prices = Prices(None, [data], ENDS, rng.standard_normal(SAMPLES), rng)
    each = prices.costs(data, SimpleNamespace(members={}), (None,))
    mean = np.tile(by_span(rate * np.r_[0, ENDS, ENDS[-1]] / ENDS[-1]), (400, 2, 1))
    cost, _ = prices.ahead(data, each, predict(mean, 0 * mean, each, rng, SAMPLES)[1])
    return [figure[-1, 23] for figure in (cost.expected, *cost.interval(0.95))]


def trial(rng, rate, draw, price):
    years = rng.uniform(-YEARS, 1, rng.poisson(rate * (YEARS + 1)))
    costs, past = draw(rng, len(years)) * price(rng, years), years <= 0
    return [
        [costs[~past].sum(), *forecast(years[past], costs[past], rate, adapt, rng)] for adapt in (False, True)
    ]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--fleets", type=int, default=200)
    fleets = parser.parse_args().fleets
    print("| Costs | Held, plain | Held | Error, plain | Error | Width, plain | Width |\n" + "|---" * 7 + "|")
    for seed, (name, world) in enumerate(WORLDS.items()):
        rng = np.random.default_rng(seed)
        actual, expected, lower, upper = np.array([trial(rng, *world) for _ in range(fleets)]).T
        held = [f"{share:.1%}" for share in ((lower <= actual) & (actual <= upper)).mean(axis=1)]
        error = [f"{gap:.1%}" for gap in np.median(np.abs(np.log(expected / actual)), axis=1)]
        width = [f"{ratio:.2f}" for ratio in np.median(np.sqrt(upper / lower), axis=1)]
        print("|", " | ".join([name, *held, *error, *width]), "|", flush=True)


if __name__ == "__main__":
    main()
