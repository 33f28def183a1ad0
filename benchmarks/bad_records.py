"""What slips in 2% of simulated fleets' records do to their fits, and how often clean fleets are warned of any.

python benchmarks/bad_records.py [--fleets 100] [--kinds life srp]
python benchmarks/bad_records.py --cost 1000000

The second gives the CPU time of the three checks on one large fleet, beside that of the work that they guard.
"""

import argparse
import cProfile
import pstats
import sys
import tempfile
import time
from pathlib import Path

import polars as pl
from claims_files import AS_OF, SOURCES, write_fleet
from timing import cpu_seconds

from prefect_reliability.models.fitting import attempt
from prefect_reliability.models.outliers import find_outliers
from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.warehouse import Warehouse

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from damaged_fleets import MODELS, trial

# Units in a fleet, and days between its readings. The last are read at little but their failures.
DESIGNS = {
    "20 units, read twice a year": (20, 180),
    "60 units, read twice a year": (60, 180),
    "60 units, seldom read": (60, 5000),
}


def slips(fleets, kinds):
    moved = pl.col("move") >= 1
    figures = {
        "fits": pl.len(),
        "clean, warned": pl.sum("false_alarm"),
        "moved 1 SE": moved.sum(),
        "and not named": (moved & ~pl.col("named")).sum(),
        "median move": pl.median("move").round(2),
        "rows listed": pl.sum("listed"),
        "rightly": pl.sum("listed_rightly"),
    }
    trials = pl.concat(
        trial(seed, kind, fleets, *design).with_columns(kind=pl.lit(kind), design=pl.lit(name))
        for kind in kinds
        for seed, (name, design) in enumerate(DESIGNS.items(), 100)
    )
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, fmt_str_lengths=40):
        for by in ("kind", "design", pl.lit("all")):
            print(trials.group_by(by, maintain_order=True).agg(**figures))


def cost(units):
    with tempfile.TemporaryDirectory() as name:
        write_fleet(Path(name), units)
        model = '[models.m]\nkind = "competing_risks"\nscale = "miles"\n'
        config = parse_config(SOURCES + model, Path(name, "reliability.toml"))
        ingest_sources(config)
        with cProfile.Profile(time.process_time) as profile:
            [data] = Warehouse(config.warehouse_path).model_input(config, "m", AS_OF)
    spent = {name: times[3] for (_, _, name), times in pstats.Stats(profile).stats.items()}
    fit, screen = cpu_seconds(lambda: attempt(data, 0, None)), cpu_seconds(lambda: find_outliers(data))
    print(f"{units:,} simulated units and {data.events.height:,} claims, in CPU seconds")
    for check, seconds, work, whole in (
        ("meter readings", spent["vet_meter"], "observation windows", spent["model_input"]),
        ("second tickets", spent["one_ticket_each"], "observation windows", spent["model_input"]),
        ("outliers", screen, "fit", fit),
    ):
        print(f"{check:16}{seconds:7.2f}, {seconds / whole:4.0%} of the {whole:.2f} of the {work}")
    print(f"{data.doubts.height:,} records doubted, and {len(find_outliers(data))} sets of outliers")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=100, help="of each kind and design")
    parser.add_argument("--kinds", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--cost", type=int, metavar="UNITS")
    arguments = parser.parse_args()
    if arguments.cost:
        cost(arguments.cost)
    else:
        slips(arguments.fleets, arguments.kinds)
