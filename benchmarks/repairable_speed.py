"""CPU time and memory of the repairable-system estimators, on simulated fleets.

python benchmarks/repairable_speed.py [core] [modes] [groups] [million] [unread]
"""

import os
import resource
import subprocess
import sys
from datetime import date

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl
from timing import cpu_seconds

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.repairable import fit_competing_risks, mean_cumulative, simulate_fleet
from prefect_reliability.models.kinds.competing_risks import CompetingRisksKind
from prefect_reliability.schemas.config.repairable import CompetingRisksModel
from prefect_reliability.schemas.model_input import GroupData

DELAY = ReportingDelay(-30 * np.log(1 - (np.arange(12) + 0.5) / 12), np.full(12, 1 / 12))


def peak():
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"peak {most / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MB"


def group(rng, units, events, modes, unread=False):
    """A fleet on miles with a reporting delay and costs. If `unread`, units with no claim have no reading."""
    days, use = rng.integers(30, 1096, units).astype(float), rng.lognormal(np.log(40), 0.5, units)
    shape = np.linspace(0.7, 1.8, modes)
    rate = events / modes / np.array([((days * use) ** one).mean() for one in shape])
    log, _ = simulate_fleet(days * use, rate, shape, frailty_variance=0.7, seed=rng)
    known = (np.bincount(log["unit_id"], minlength=units) > 0) | (not unread)
    use = np.where(known, use, np.nan)
    columns = {
        "per_day:miles": use,
        "start:miles": 0 * use,
        "end:miles": days * use,
        "start:days": 0.0,
        "end:days": days,
    }
    rows = pl.DataFrame({"unit": np.arange(units), "usage_known": known, **columns}).fill_nan(None)
    rows = rows.with_columns(unit_id=pl.col("unit").cast(pl.String), quantity=1, slack_days=0.0)
    log = log.select("mode", window="unit_id", **{"age:miles": "age"}, quantity=1, date=pl.lit(None, pl.Date))
    log = log.with_columns(cost=rng.lognormal(5, 1, len(log)))
    model = CompetingRisksModel(kind="competing_risks", scale="miles")
    return GroupData(
        "m", model, None, date(2025, 1, 1), True, ("miles", "days"), rows, rows, log, pl.DataFrame(), rows
    )


def core(rng):
    events, units = simulate_fleet(
        rng.uniform(200, 1000, 20_000), 3 / 600**1.5, 1.5, frailty_variance=0.8, seed=rng
    )
    sort = cpu_seconds(lambda: np.argsort(events["age"].to_numpy(), kind="stable"), 7)
    for name, function in (
        ("fit with frailty", fit_competing_risks),
        ("mean cumulative function", mean_cumulative),
    ):
        taken = cpu_seconds(lambda function=function: function(events, units), 7)
        print(
            f"{name}, 20,000 units, {len(events):,} events: {taken:.3f} s, {taken / sort:.1f} stable sorts of the ages"
        )


def modes(rng):
    shape, ends = rng.uniform(0.5, 2.5, 200), rng.uniform(200, 1000, 100_000)
    for each in (1, 4, 16):
        events, units = simulate_fleet(ends, each / 200 / 600**shape, shape, frailty_variance=0.8, seed=rng)
        taken = cpu_seconds(lambda events=events, units=units: fit_competing_risks(events, units))
        print(f"200 modes, 100,000 units, {len(events):,} events: {taken:.2f} s, {peak()}")


def through_adapter(name, fleets, delay):
    taken = cpu_seconds(lambda: [CompetingRisksKind().fit(data, seed=0, delay=delay) for data in fleets])
    print(
        f"{name}, {sum(data.events.height for data in fleets):,} events, with checks and curves: {taken:.1f} s, {peak()}"
    )


def groups(rng):
    through_adapter("200 groups of 25 units", [group(rng, 25, 3, 2) for _ in range(200)], None)


def million(rng):
    through_adapter("1,000,000 units, 5 modes, late reports", [group(rng, 1_000_000, 5, 5)], DELAY)


def unread(rng):
    through_adapter(
        "200,000 units, most never read, late reports", [group(rng, 200_000, 0.4, 5, unread=True)], DELAY
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (core, modes, groups, million, unread)}
    if len(sys.argv) == 2:
        parts[sys.argv[1]](np.random.default_rng(0))
    else:
        for name in sys.argv[1:] or parts:  # A process for each, so that each has its own peak of memory.
            subprocess.run([sys.executable, __file__, name], check=True)
