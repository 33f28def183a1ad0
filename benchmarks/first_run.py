"""A whole first `prefect-reliability run`, as a multiple of DuckDB's bare load of the same CSV files.

    python benchmarks/first_run.py [UNITS ...]    # by default 100,000 and 1,000,000

The fleet is simulated, with about five claims a unit, one model and one policy. The run is the real
command, so its time includes starting Python and Prefect's embedded server, and its memory includes that
server's. Prefect's home is new too, so the time includes making Prefect's own database.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import psutil
from timing import fastest

AS_OF = date(2025, 1, 1)
BARE_LOADS = 2
SHAPES = np.array([0.8, 1.2, 1.6, 2.0, 2.4])
SOURCES = """
[sources.cars]
kind = "units"
path = "cars.csv"

[sources.claims]
kind = "warranty"
path = "claims*.csv"
meters = { miles = "odometer" }
"""
MODEL_AND_POLICY = """
[models.claims]
kind = "competing_risks"

[policies.overhaul]
model = "claims"
planned_cost = 1500
failure_cost = 400
"""


def write_fleet(folder, units):
    rng = np.random.default_rng(0)
    age, miles_a_day = rng.integers(30, 1800, units), rng.lognormal(3.5, 0.4, units)
    sold = (AS_OF - date(1970, 1, 1)).days - age
    vin = pl.format("VIN{}", pl.col("unit_id").cast(pl.String).str.zfill(9))
    cars = pl.DataFrame({"unit_id": np.arange(units), "sold": sold, "plant": rng.integers(0, 200, units)})
    cars.select(vin, in_service_date=pl.col("sold").cast(pl.Date), plant="plant").write_csv(
        folder / "cars.csv"
    )
    expected = rng.gamma(2, 0.5, units)[:, None] * (age[:, None] / 1000) ** SHAPES
    counts = rng.multinomial(5 * units, expected.ravel() / expected.sum())
    car, mode = np.divmod(np.repeat(np.arange(expected.size), counts), len(SHAPES))
    day = np.floor(0.5 + age[car] * rng.random(len(car)) ** (1 / SHAPES[mode])).astype(int)
    claims = pl.DataFrame(
        {
            "unit_id": car,
            "date": sold[car] + day,
            "mode": mode,
            "odometer": np.ceil((day + 1) * miles_a_day[car]).astype(int),
            "cost": rng.lognormal(5, 1, len(car)).round(2),
        }
    )
    claims.sort("date").with_columns(
        vin,
        pl.col("date").cast(pl.Date),
        mode=pl.format("M0{}", "mode"),
        event_id=pl.format("C{}", pl.int_range(pl.len())),
    ).write_csv(folder / "claims.csv")


def bare_load(folder):
    (folder / "bare.duckdb").unlink(missing_ok=True)
    with duckdb.connect(folder / "bare.duckdb") as database:
        database.execute("SET enable_progress_bar = false")
        for name in ("cars", "claims"):
            database.execute(f"CREATE TABLE {name} AS FROM read_csv(?)", [str(folder / f"{name}.csv")])


def whole_run(folder):
    """The wall time of the command, and the peak memory of it and its children together."""
    (folder / "reliability.toml").write_text(SOURCES + MODEL_AND_POLICY)
    command = [sys.executable, "-m", "prefect_reliability", "run", "--as-of", str(AS_OF)]
    environment = {**os.environ, "PREFECT_HOME": str(folder / "prefect")}
    environment.pop("PREFECT_API_URL", None)
    began, peak, servers = time.perf_counter(), 0, []
    process = psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            servers = servers or process.children()
            peak = max(peak, sum(one.memory_info().rss for one in (process, *servers)))
        except psutil.NoSuchProcess:
            servers = []
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"The run exited with {process.returncode}.")
    return time.perf_counter() - began, peak / 1e9


def cpu_seconds():
    """Those of this process and of the children that have ended."""
    return sum(os.times()[:4])


def main(sizes):
    times = []
    for units in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_fleet(folder, units)
            start = cpu_seconds()
            bare, _ = fastest(lambda folder=folder: bare_load(folder), repeats=BARE_LOADS, seconds=np.inf)
            between = cpu_seconds()
            seconds, gigabytes = whole_run(folder)
            cpu, bare_cpu = cpu_seconds() - between, (between - start) / BARE_LOADS
            times.append(seconds)
            latest = folder / "published" / "latest"
            stages = json.loads((latest / "manifest.json").read_text())["seconds"]
            print(
                f"{units:,} units: {seconds:.1f} s, {seconds / bare:.1f} times the bare load of {bare:.2f} s"
            )
            print(f"  {cpu:.1f} CPU-seconds, {cpu / bare_cpu:.1f} times the bare load's")
            print(f"  peak {gigabytes:.2f} GB; report {(latest / 'report.html').stat().st_size / 1e6:.2f} MB")
            for stage, spent in {
                **stages,
                "start-up, writing the tables, and exit": seconds - sum(stages.values()),
            }.items():
                print(f"  {stage}: {spent:.1f} s")
    if len(sizes) > 1:
        print(f"{sizes[-1] / sizes[0]:g} times the units take {times[-1] / times[0]:.1f} times as long")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [100_000, 1_000_000])
