"""A first `prefect-reliability run`, and the next night's, as multiples of DuckDB's bare load of the same CSV files.

The fleet is simulated, with about five claims a unit, and has one model, one policy and one forecast. Each run is
the real command, less the time of an empty flow under the same command's Prefect server. Memory is that of the
command and its server together. The next night adds one day's claims. It is run again with `adapt = false`, from a
first run with that setting.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from typing import NamedTuple

import duckdb
import psutil
from claims_files import AS_OF, NEXT_NIGHT, project

EMPTY_FLOW = """
from importlib import import_module
from prefect_reliability.deployments.server import prefect_api

with prefect_api(meanwhile=lambda: import_module("prefect.flows")):
    from prefect import flow
    flow(name="empty")(lambda: None)()
"""


class Cost(NamedTuple):
    seconds: float
    cpu: float
    gigabytes: float = 0.0


def cpu_seconds():
    """Those of this process and of the children that have ended."""
    return sum(os.times()[:4])


def bare_load(folder):
    began, cpu = time.perf_counter(), cpu_seconds()
    with duckdb.connect(folder / "bare.duckdb") as database:
        database.execute("SET enable_progress_bar = false")
        for name in ("cars", "claims"):
            database.execute(f"CREATE TABLE {name} AS FROM read_csv(?)", [str(folder / f"{name}*.csv")])
    (folder / "bare.duckdb").unlink()
    return Cost(time.perf_counter() - began, cpu_seconds() - cpu)


def python(folder, *arguments):
    """The cost of a command and its children, with Prefect's home in `folder`."""
    environment = {**os.environ, "PREFECT_HOME": str(folder / "prefect")}
    environment.pop("PREFECT_API_URL", None)
    began, cpu, peak, servers = time.perf_counter(), cpu_seconds(), 0, []
    process = psutil.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        try:
            servers = servers or process.children()
            peak = max(peak, sum(one.memory_info().rss for one in (process, *servers)))
        except psutil.NoSuchProcess:
            servers = []
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"The command exited with {process.returncode}.")
    return Cost(time.perf_counter() - began, cpu_seconds() - cpu, peak / 1e9)


def empty_flow(folder):
    """The first call makes Prefect's own database, which no later run has to."""
    python(folder, "-c", EMPTY_FLOW)
    return python(folder, "-c", EMPTY_FLOW)


def run(name, folder, as_of):
    cost = python(folder, "-m", "prefect_reliability", "run", "--as-of", str(as_of))
    stages = json.loads((folder / "published" / "latest" / "manifest.json").read_text())["seconds"]
    overlap = min(stages["plan"] + stages["measure"], stages["forecast"])
    stages["the rest"] = cost.seconds - sum(stages.values()) + overlap
    print(f"{name}: {cost.seconds:.1f} s, {cost.cpu:.1f} CPU-seconds, peak {cost.gigabytes:.2f} GB")
    print("   ", ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items()), flush=True)
    return cost


def two_nights(folder, inputs, label=""):
    first = run(f"First run{label}", folder, AS_OF)
    shutil.copy(inputs / "next_night.csv", folder / "claims_next_night.csv")
    return first, run(f"Next night{label}", folder, NEXT_NIGHT)


def main(units, keep, no_plain):
    with project(units, keep) as (folder, inputs):
        bare, empty = min(bare_load(folder) for _ in range(3)), empty_flow(folder)
        print(
            f"{units:,} units. Bare load: {bare.seconds:.2f} s. Empty flow: {empty.seconds:.1f} s", flush=True
        )
        nights = two_nights(folder, inputs)
    for name, cost, target in zip(("First run", "Next night"), nights, (10, 5), strict=True):
        wall, cpu = ((cost[at] - empty[at]) / bare[at] for at in range(2))
        print(f"{name}: {wall:.1f} bare loads (target: at most {target}), and {cpu:.1f} by CPU time")
    print(f"Peak memory: {max(cost.gigabytes for cost in nights):.2f} GB (target: at most 2)")
    if not no_plain:
        with project(units, keep, "adapt = false") as (folder, inputs):
            plain = two_nights(folder, inputs, " with adapt = false")[1]
        added = nights[1].seconds - plain.seconds
        print(
            f"`adapt` adds {added / plain.seconds:.0%} to the next night (target: at most 20%), "
            f"{added / (plain.seconds - empty.seconds):.0%} net of the empty flow, "
            f"and {nights[1].cpu / plain.cpu - 1:.0%} by CPU time"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000_000)
    parser.add_argument("--keep", metavar="FOLDER", help="keep the generated files there, and reuse them")
    parser.add_argument("--no-plain", action="store_true", help="leave out the runs with adapt = false")
    main(**vars(parser.parse_args()))
