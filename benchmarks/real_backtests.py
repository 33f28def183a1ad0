"""The backtests that docs/backtest.md reports: Kitchener's water mains, and five excavators.

    python benchmarks/real_backtests.py FOLDER

FOLDER holds kitchener_mains.csv, kitchener_breaks.csv and excavators.csv. The configs are read from that page.
"""

import argparse
import re
import tempfile
from datetime import date
from pathlib import Path

from prefect_reliability.pipeline.backtest import run_backtest
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.pipeline.stages import ingest_stage

PAGE = Path(__file__).parents[1] / "docs" / "backtest.md"


def summary(config, data, as_of, years):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "reliability.toml")
        file.write_text(config.replace('path = "', f'path = "{data.resolve().as_posix()}/'))
        with open_run(file, as_of) as run:
            ingest_stage(run)
            origins = [date(year, 12, 31) for year in years]
            return run_backtest(run, origins).tables["backtest_summary"].to_dicts()


def scored(row, names, scale=1.0, digits=0):
    """Two cells: the forecast with its interval, and what was seen."""
    expected, lower, upper, seen = (f"{row[name] / scale:,.{digits}f}" for name in names)
    held = row[names[1]] <= row[names[3]] <= row[names[2]]
    return f"{expected} ({lower} to {upper}) | {seen if held else f'**{seen}, missed**'}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    data = parser.parse_args().folder
    mains, excavators = re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)
    events, cost = ("events", "lower", "upper", "actual"), ("cost", "cost_lower", "cost_upper", "actual_cost")
    for row in summary(mains, data, "2023-12-31", (2007, 2012, 2017)):
        ranks = " | ".join(f"{row[f'on_{name}_tenth']:.0f}" for name in ("riskiest", "most_failed", "oldest"))
        months = f"{row['period_coverage']:.0%}"
        print(
            f"| {row['origin']} | {row['group']} | {scored(row, events)} | {row['naive']:.0f} | {months} | {ranks} |"
        )
    plain = excavators.replace("[forecasts.", "adapt = false\n[forecasts.")
    for title, config in (("Excavators", excavators), ("With adapt = false", plain)):
        print(title)
        for row in summary(config, data, "2012-12-31", range(2004, 2011)):
            figures = f"{scored(row, events)} | {scored(row, cost, 1e6, 1)} | {row['naive_cost'] / 1e6:.1f}"
            print(f"| {row['origin'].year + 1} | {figures} |")


if __name__ == "__main__":
    main()
