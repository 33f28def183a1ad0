"""Stores a fit of each kind to a simulated fleet, with its decisions. Run it once, with a release installed."""

import json
import lzma
import shutil
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from prefect_reliability.flows import refresh

HERE, START = Path(__file__).parent, date(2020, 1, 1)


def keep(folder, release):
    rng, orders = np.random.default_rng(0), []
    for unit in range(60):
        pace, days = rng.lognormal(3.5, 0.5), 1 + np.cumsum(rng.weibull(3, 12) * 500).astype(int)
        orders += [
            (unit, START + timedelta(int(day)), round(pace * day), rng.choice(["leak", "wear"]))
            for day in days[days < 1000]
        ]
    pl.DataFrame(orders, ["unit_id", "date", "miles", "mode"], orient="row").write_csv(folder / "orders.csv")
    pl.DataFrame(
        {"unit_id": range(60), "in_service_date": START, "Plant": ["North", "South"] * 30}
    ).write_csv(folder / "units.csv")
    tables = refresh(shutil.copy(HERE / "fits.toml", folder), START + timedelta(1000)).tables
    decided = {
        "intervals": dict(tables["policies"].select("policy", "interval").rows()),
        "events": dict(tables["forecast_total"].select("forecast", "cumulative_events").rows()),
    }
    (HERE / f"{release}.json").write_text(json.dumps(decided, indent=2) + "\n")
    (HERE / f"{release}.duckdb.xz").write_bytes(lzma.compress((folder / "reliability.duckdb").read_bytes()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        keep(Path(name), sys.argv[1])
