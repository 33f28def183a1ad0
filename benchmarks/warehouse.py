"""Ingest and exposure on a simulated fleet, as multiples of DuckDB's bare load of the same CSV files.

python benchmarks/warehouse.py [--units 1000000]

Each unit has five claims on average. The stages run in a process of their own, so that the peak memory is theirs.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from claims_files import AS_OF, SOURCES, write_fleet
from first_run import bare_load

MODELS = """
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


def write_deliveries(folder, units):
    write_fleet(folder, units)
    lines = (folder / "claims.csv").read_bytes().splitlines(keepends=True)
    (folder / "claims.csv").write_bytes(b"".join(lines[:-1000]))
    (folder / "later.csv").write_bytes(b"".join([lines[0], *lines[-1000:]]))


@contextmanager
def timed(times, name):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    times[name] = (time.perf_counter() - wall, time.process_time() - cpu, peak_gigabytes())


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def baseline(folder):
    times = {}
    with timed(times, "DuckDB's bare load"):
        bare_load(folder)
    return times


def stages(folder):
    from prefect_reliability.pipeline.ingest import ingest_sources, intake_tables
    from prefect_reliability.schemas.config import parse_config
    from prefect_reliability.warehouse import Warehouse

    config, times = parse_config(SOURCES + MODELS, folder / "reliability.toml"), {}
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
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000_000)
    units = parser.parse_args().units
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        apart(write_deliveries, folder, units)
        times = apart(baseline, folder) | apart(stages, folder)
    bare_wall, bare_cpu, _ = next(iter(times.values()))
    print(f"{units:,} simulated units and {5 * units:,} claims")
    print(f"{'':40}{'wall s':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}{'peak GB so far':>16}")
    for name, (wall, cpu, peak) in times.items():
        print(f"{name:40}{wall:8.1f}{wall / bare_wall:7.1f}{cpu:8.1f}{cpu / bare_cpu:7.1f}{peak:16.2f}")


if __name__ == "__main__":
    main()
