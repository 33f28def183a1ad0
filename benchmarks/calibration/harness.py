"""Measures bias and interval coverage by simulation.

    python benchmarks/calibration/harness.py [FAMILY ...] [--simulations N] [--only TEXT] [--missing] [--processes N]

Each family is a module beside this one with a list `CASES`. Results go to results/<family>.csv, where each
case replaces its own rows as soon as it ends.
"""

import argparse
import importlib
import multiprocessing
import os
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.errors import EstimationError

HERE = Path(__file__).parent
NOT_FAMILIES = {"harness", "tables"}
KEY = ["estimator", "size"]


class Outcome(NamedTuple):
    """One quantity in one simulation. For a forecast, `truth` is what then happened."""

    truth: float
    estimate: float
    lower: float
    upper: float
    warned: bool = False


@dataclass(frozen=True)
class Case:
    """`simulate(rng)` makes one data set, fits it with the defaults, and returns an outcome by quantity."""

    estimator: str
    size: str
    """Small, typical or heavily censored, and the design in a few words."""
    simulate: Callable[[np.random.Generator], dict[str, Outcome]]
    simulations: int = 1000
    """Fewer where a fit is costly."""


def _run(job):
    family, index, simulations = job
    case = importlib.import_module(family).CASES[index]
    began, rows = time.process_time(), []
    seeds = np.random.SeedSequence(zlib.crc32(f"{case.estimator}{case.size}".encode())).spawn(simulations)
    for seed in seeds:
        try:
            outcomes = case.simulate(np.random.default_rng(seed))
        except EstimationError:
            continue
        rows += [(name, *map(float, outcome)) for name, outcome in outcomes.items()]
    truth, estimate, lower, upper = (pl.col(name) for name in Outcome._fields[:4])
    size = truth.abs().mean().replace(0.0, 1.0)
    table = (
        pl.DataFrame(rows, schema=["quantity", *Outcome._fields], orient="row")
        .group_by("quantity", maintain_order=True)
        .agg(
            simulations=pl.lit(simulations),
            refused=simulations - pl.len(),
            warned=pl.col("warned").mean(),
            bias=(estimate - truth).mean() / size,
            median_bias=(estimate - truth).median() / size,
            coverage=((lower <= truth) & (truth <= upper) & (lower + 0 * truth).is_not_nan()).mean(),
            width=(upper - lower).median() / size,
        )
        .select(pl.lit(case.estimator).alias("estimator"), pl.lit(case.size).alias("size"), pl.all())
    )
    with pl.Config(
        tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, float_precision=3, tbl_hide_dataframe_shape=True
    ):
        print(f"{case.estimator}, {case.size}: {time.process_time() - began:.0f} s", flush=True)
        print(table.drop("estimator", "size"), flush=True)
    return table


def main():
    parser = argparse.ArgumentParser(description="Measures bias and interval coverage by simulation.")
    every = sorted(file.stem for file in HERE.glob("*.py") if file.stem not in NOT_FAMILIES)
    parser.add_argument("families", nargs="*", default=every)
    parser.add_argument("--simulations", type=int, help="in place of each case's own count; nothing is saved")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--missing", action="store_true", help="run the cases that have no saved result")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    for family in options.families:
        cases, file = importlib.import_module(family).CASES, HERE / "results" / f"{family}.csv"
        done = pl.read_csv(file).select(KEY).rows() if options.missing and file.exists() else []
        jobs = [
            (family, index, options.simulations or case.simulations)
            for index, case in enumerate(cases)
            if options.only in f"{case.estimator}, {case.size}" and (case.estimator, case.size) not in done
        ]
        for table in _run_all(jobs, options.processes):
            if options.simulations is None:
                _save(file, table, cases)


def _run_all(jobs, processes):
    if processes == 1:
        yield from map(_run, jobs)
        return
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        yield from pool.imap(_run, jobs)


def _save(file, fresh, cases):
    if file.exists():
        kept = pl.read_csv(file, schema=fresh.schema).join(fresh, on=KEY, how="anti")
        fresh = pl.concat([kept, fresh])
    order = pl.DataFrame([(case.estimator, case.size) for case in cases], schema=KEY, orient="row")
    order.join(fresh, on=KEY, maintain_order="left_right").write_csv(file, float_precision=4)


if __name__ == "__main__":
    main()
