"""Reading and gating a clean CSV of simulated claims, beside DuckDB's bare load of the same file.

python benchmarks/reading_speed.py [--rows 5000000]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.suites import gate
from prefect_reliability.sources import delimited, read_file

SOURCE = SourceConfig(kind="warranty", meters={"miles": "odometer"})


def write_claims(path, rows):
    rng = np.random.default_rng(0)
    pl.select(
        event_id=pl.format("C{}", pl.int_range(rows)),
        unit_id=pl.format("VIN{}", pl.Series(rng.integers(10**13, 10**13 + rows // 5, rows))),
        date=pl.Series(rng.integers(18000, 20000, rows)).cast(pl.Date),
        mode=pl.Series(["engine", "brakes", "electrical"]).gather(rng.integers(0, 3, rows)),
        cost=pl.Series(rng.integers(1000, 500000, rows) / 100),
        odometer=pl.Series(rng.integers(1, 200000, rows)),
    ).write_csv(path)


def timed(work, *args):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work(*args)
    return result, np.array([time.perf_counter() - wall, time.process_time() - cpu])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    rows = parser.parse_args().rows
    by_python, split = [], delimited._split
    delimited._split = lambda *args: by_python.append(1) or split(*args)
    with tempfile.TemporaryDirectory() as folder:
        paths = {size: Path(folder, f"{size}.csv") for size in (100, rows // 10, rows)}
        for size, path in paths.items():
            writer = multiprocessing.get_context("spawn").Process(target=write_claims, args=(path, size))
            writer.start()
            writer.join()
        _, start = timed(lambda: gate(read_file(paths[100], SOURCE), SOURCE))
        print(
            f"First file, with the import of Great Expectations: {start[0]:.2f} s ({start[1]:.2f} s of CPU)"
        )
        totals = []
        for size in (rows // 10, rows):
            by_python.clear()
            delivery, reading = timed(read_file, paths[size], SOURCE)
            (delivery, _), gating = timed(gate, delivery, SOURCE)
            assert delivery.rows["problem"].null_count() == delivery.rows.height == size
            del delivery
            totals.append(reading + gating)
            print(
                f"{size:>10,} rows: read {reading[0]:.2f} s ({reading[1]:.2f} CPU), "
                f"gate {gating[0]:.2f} s ({gating[1]:.2f} CPU), lines split in Python {len(by_python):,}"
            )
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
        with duckdb.connect(Path(folder, "bare.duckdb")) as db:
            _, bare = timed(db.execute, "CREATE TABLE claims AS FROM read_csv(?)", [str(paths[rows])])
    for label, ratio in (
        ("Ten times the rows", totals[1] / totals[0]),
        ("Against DuckDB's load", totals[1] / bare),
    ):
        print(f"{label}: {ratio[0]:.1f} times the time, {ratio[1]:.1f} times the CPU")


if __name__ == "__main__":
    main()
