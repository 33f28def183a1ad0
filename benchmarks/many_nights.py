"""A project after a year of nightly runs, beside a fresh project that is given the same claims in one file.

The fleet and the project are those of `first_run.py`. Each night brings a file of that day's claims. The runs are
`run_pipeline`, with no Prefect. The two projects are then timed on the same further nights, in turn.
"""

import argparse
import shutil
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from claims_files import NEXT_NIGHT, PROJECT, simulate

from prefect_reliability.pipeline.stages import run_pipeline

TIMED_NIGHTS = 3


def night(folder, claims, day):
    """Deliver `claims`, and run. Returns the wall time and the CPU time."""
    claims.write_csv(folder / f"claims_{day}.csv")
    began, cpu = time.perf_counter(), time.process_time()
    if problems := run_pipeline(folder / "reliability.toml", day).problems:
        raise SystemExit("\n".join(problems))
    return time.perf_counter() - began, time.process_time() - cpu


def start(folder, cars, claims, day):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "reliability.toml").write_text(PROJECT)
    cars.write_csv(folder / "cars.csv")
    return night(folder, claims.filter(pl.col("date") <= day), day)


def megabytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*.duckdb*") if file.is_file()) / 1e6


def main(units, nights, keep):
    cars, claims = simulate(units)
    days = [NEXT_NIGHT - timedelta(back) for back in range(nights + TIMED_NIGHTS, -1, -1)]
    with tempfile.TemporaryDirectory() as name:
        old, fresh = Path(keep or name).resolve() / f"{units}-units-{nights}-nights", Path(name) / "fresh"
        done = old / "nights_done"
        if not done.exists():
            start(old, cars, claims, days[0])
            done.write_text("0")
        for count in range(int(done.read_text()) + 1, nights + 1):
            seconds, _ = night(old, claims.filter(date=days[count]), days[count])
            done.write_text(str(count))
            if count % 30 == 1:
                print(f"Night {count}: {seconds:.1f} s, {megabytes(old):.1f} MB", flush=True)
        old = shutil.copytree(old, Path(name) / "old", symlinks=True)
        first, _ = start(fresh, cars, claims, days[nights])
        times = [
            [night(folder, claims.filter(date=day), day) for folder in (old, fresh)]
            for day in days[nights + 1 :]
        ]
        (wall, cpu), (fresh_wall, fresh_cpu) = np.min(times, axis=0)
        sizes = megabytes(old), megabytes(fresh)
    print(f"{units:,} units and {claims.height:,} claims, after {nights} nights")
    print(
        f"A night takes {wall:.2f} s against {fresh_wall:.2f} s: {wall / fresh_wall:.2f} (target: at most 1.3), "
        f"{cpu / fresh_cpu:.2f} by CPU time, and {wall / first:.2f} of the fresh project's first run"
    )
    print(
        f"The warehouse is {sizes[0]:.1f} MB against {sizes[1]:.1f} MB: {sizes[0] / sizes[1]:.2f} (target: at most 2)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10_000)
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--keep", metavar="FOLDER", help="keep the aged project there, and go on from it")
    main(**vars(parser.parse_args()))
