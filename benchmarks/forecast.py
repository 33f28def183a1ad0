"""How the forecast stage grows with the fleet: CPU seconds, and the whole process's peak memory.

    python benchmarks/forecast.py [--units N]

Each case runs in a process of its own, on simulated units, from a fit to a small fleet of the same kind.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from warranty_fleet import WarrantyFleet, day

TODAY = 1000
HEAD = '[sources.claims]\nkind = "warranty"\npath = "claims.csv"\nmeters = { miles = "miles" }\n[models.m]\n'
ON_MILES = 'scale = "miles"\nlimit = { days = 1095, miles = 36000 }'
DECISIONS = {
    "forecast": '\n[forecasts.f]\nmodel = "m"',
    "spares": '\n[spares.s]\nmodel = "m"\nlead_time_days = 30',
    "warning": '\n[warnings.w]\nmodel = "m"',
}
CASES = {
    "three modes on days": (
        'kind = "competing_risks"\nlimit = { days = 1095 }',
        {"rate": [1e-2, 1.5e-3, 4e-5], "shape": [0.7, 1.0, 1.5], "frailty": 1.0},
    ),
    "two modes on unread miles": (
        f'kind = "competing_risks"\n{ON_MILES}',
        {"rate": [2e-4, 3e-7], "shape": [0.8, 1.4], "frailty": 1.0, "miles": 36_000},
    ),
    "renewed lives on miles": (
        f'kind = "life"\n{ON_MILES}',
        {"rate": 60_000.0**-2, "shape": 2.0, "miles": 36_000, "once": True},
    ),
}


def measure(case, units, groups=1):
    model, truth = CASES[case]
    rng, settings = np.random.default_rng(0), parse_config(HEAD + model, Path("reliability.toml")).models["m"]

    def data(size):
        fleet = WarrantyFleet.simulate(rng, rng.integers(0, TODAY, size), delay=45, **truth)
        one = fleet.group(settings, TODAY)
        if settings.kind != "life":
            return one
        # Every part is running and has been read, so that no two rows fold into one.
        use, running = rng.lognormal(np.log(40), 0.5, one.running.height), one.running
        read = {"per_day:miles": use, "age:miles": use * running["age:days"].to_numpy(), "origin:miles": 0.0}
        return replace(one, running=running.with_columns(usage_known=True, **read))

    (small,) = fit_groups([data(2000)], 0)
    fitted = [replace(small, data=replace(data(units // groups), group=str(name))) for name in range(groups)]
    assert all(group.fleet_state for group in fitted)
    seconds = {}
    for name, text in DECISIONS.items():
        config, began = parse_config(HEAD + model + text, Path("reliability.toml")), time.process_time()
        assert not forecast(config, fitted, day(TODAY)).failures
        seconds[name] = time.process_time() - began
    events = sum(group.data.events.height for group in fitted)
    return events, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def report(pool, case, units, groups=1):
    events, seconds, peak = pool.apply(measure, (case, units, groups))
    times = ", ".join(f"{name} {value:.1f} s" for name, value in seconds.items())
    print(
        f"{case}, {units:,} units in {groups} groups, {events:,} claims: {times}; {peak:.2f} GB", flush=True
    )
    return seconds["forecast"]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--units", type=int, default=1_000_000)
    units = parser.parse_args().units
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CASES:
            tenth, whole = (report(pool, case, size) for size in (units // 10, units))
            print(f"  ten times the units takes the forecast {whole / tenth:.1f} times as long")
        report(pool, next(iter(CASES)), 40_000, groups=200)


if __name__ == "__main__":
    main()
