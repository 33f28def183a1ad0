"""A simulated fleet's CSV files, with about five claims a unit, and the project that reads them."""

import tempfile
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

AS_OF = date(2025, 1, 1)
NEXT_NIGHT = AS_OF + timedelta(1)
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
PROJECT = f"""{SOURCES}
[policies.overhaul]
model = "claims"
planned_cost = 1500
failure_cost = 400

[forecasts.year]
model = "claims"
months = 12

[models.claims]
kind = "competing_risks"
"""
_UNITS_AT_ONCE = 1_000_000


def simulate(units, first=0):
    """The cars from number `first` on, and their claims up to `NEXT_NIGHT`, by date."""
    rng = np.random.default_rng(first)
    age, miles_a_day = rng.integers(30, 1800, units), rng.lognormal(3.5, 0.4, units)
    sold = (NEXT_NIGHT - date(1970, 1, 1)).days - age
    vin = pl.format("VIN{}", (pl.col("unit_id") + first).cast(pl.String).str.zfill(9))
    cars = pl.DataFrame({"unit_id": np.arange(units), "sold": sold, "plant": rng.integers(0, 50, units)})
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
    claims = claims.sort("date", maintain_order=True).with_columns(
        vin,
        pl.col("date").cast(pl.Date),
        mode=pl.format("M0{}", "mode"),
        event_id=pl.format("C{}", pl.int_range(pl.len()) + 5 * first),
    )
    return cars.select(vin, in_service_date=pl.col("sold").cast(pl.Date), plant="plant"), claims


def write_fleet(folder, units):
    """`cars.csv`, a file of each million cars' claims up to `AS_OF`, and `next_night.csv`, unless they are there."""
    done = folder / "complete"
    if done.exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    for first in range(0, units, _UNITS_AT_ONCE):
        cars, claims = simulate(min(_UNITS_AT_ONCE, units - first), first)
        late = pl.col("date") > AS_OF
        claims.filter(~late).write_csv(folder / f"claims{first // _UNITS_AT_ONCE or ''}.csv")
        for name, rows in {"cars": cars, "next_night": claims.filter(late)}.items():
            with (folder / f"{name}.csv").open("ab" if first else "wb") as file:
                rows.write_csv(file, include_header=not first)
    done.touch()
    return folder


@contextmanager
def project(units, keep=None, settings=""):
    """A new project's folder, and the folder of its inputs, which stays under `keep`. `settings` are the model's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = write_fleet(Path(keep or name).resolve() / f"{units}-units", units)
        for file in (inputs / "cars.csv", *inputs.glob("claims*.csv")):
            (folder / file.name).symlink_to(file)
        (folder / "reliability.toml").write_text(PROJECT + settings)
        yield folder, inputs
