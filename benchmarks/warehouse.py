"""Ingest and exposure on a simulated fleet, as multiples of DuckDB's bare load of the same CSV files.

python benchmarks/warehouse.py [--units 1000000]

Each unit has five claims on average. The stages run in a process of their own, so that the peak memory is theirs.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from contextlib import contextmanager
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

AS_OF = date(2025, 1, 1)
CONFIG = """
[sources.cars]
kind = "units"
path = "cars.csv"

[sources.claims]
kind = "warranty"
path = "claims*.csv"
meters = { miles = "odometer" }

[models.days]
kind = "competing_risks"

[models.groups]
kind = "competing_risks"
group_by = ["plant"]

[models.miles]
kind = "competing_risks"
scale = "miles"
limit = { days = 1095, miles = 60000 }

[models.lives]
kind = "life"
where = { mode = "M03" }
"""


def write_fleet(folder, units):
    rng = np.random.default_rng(0)
    age, rate = rng.integers(30, 1800, units), rng.lognormal(3.5, 0.4, units)
    sold = (AS_OF - date(1970, 1, 1)).days - age
    cars = pl.DataFrame({"unit_id": np.arange(units), "sold": sold, "plant": rng.integers(0, 200, units)})
    vin = pl.format("VIN{}", pl.col("unit_id").cast(pl.String).str.zfill(9))
    cars.select(vin, in_service_date=pl.col("sold").cast(pl.Date), plant="plant").write_csv(
        folder / "cars.csv"
    )
    car = rng.choice(units, 5 * units, p=age / age.sum())
    day = np.ceil(rng.random(len(car)) * age[car]).astype(int)
    claims = pl.DataFrame(
        {
            "unit_id": car,
            "date": sold[car] + day,
            "mode": rng.integers(0, 10, len(car)),
            "odometer": np.ceil(day * rate[car]).astype(int),
            "cost": rng.lognormal(5, 1, len(car)).round(2),
        }
    ).sort("date")
    claims = claims.with_columns(
        vin,
        pl.col("date").cast(pl.Date),
        mode=pl.format("M0{}", "mode"),
        event_id=pl.format("C{}", pl.int_range(pl.len())),
    )
    claims.head(-1000).write_csv(folder / "claims.csv")
    claims.tail(1000).write_csv(folder / "later.csv")


@contextmanager
def timed(times, name):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    times[name] = (time.perf_counter() - wall, time.process_time() - cpu, peak_gigabytes())


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def bare_load(folder):
    times = {}
    with timed(times, "DuckDB's bare load"), duckdb.connect(folder / "bare.duckdb") as db:
        db.execute("SET enable_progress_bar = false")
        for name in ("cars", "claims"):
            db.execute(f"CREATE TABLE {name} AS FROM read_csv(?)", [str(folder / f"{name}.csv")])
    return times


def stages(folder):
    from prefect_reliability.schemas.config import parse_config
    from prefect_reliability.tasks.stages.ingest import ingest_sources, intake_tables
    from prefect_reliability.warehouse import Warehouse

    config, times = parse_config(CONFIG, folder / "reliability.toml"), {}
    with timed(times, "first ingest: read, gate, load, rules"):
        result = ingest_sources(config)
    assert result.loaded == result.read and not result.refused, result
    for model, name in (
        ("days", "one group, by days"),
        ("groups", "200 groups"),
        ("miles", "by miles, with two limits"),
        ("lives", "lives of one mode"),
    ):
        with timed(times, f"exposure: {name}"):
            for group in Warehouse(config.warehouse_path).model_input(config, model, AS_OF):
                group.fingerprint()
            del group
    with timed(times, "tables to publish"):
        intake_tables(config)
    with timed(times, "ingest with nothing new"):
        assert ingest_sources(config).skipped == 2
    (folder / "later.csv").rename(folder / "claims_later.csv")
    with timed(times, "ingest of 1,000 more claims"):
        assert ingest_sources(config).loaded == 1000
    return times


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000_000)
    units = parser.parse_args().units
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        apart(write_fleet, folder, units)
        times = apart(bare_load, folder) | apart(stages, folder)
    bare_wall, bare_cpu, _ = next(iter(times.values()))
    print(f"{units:,} simulated units and {5 * units:,} claims")
    print(f"{'':40}{'wall s':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}{'peak GB so far':>16}")
    for name, (wall, cpu, peak) in times.items():
        print(f"{name:40}{wall:8.1f}{wall / bare_wall:7.1f}{cpu:8.1f}{cpu / bare_cpu:7.1f}{peak:16.2f}")


if __name__ == "__main__":
    main()
