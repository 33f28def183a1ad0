"""Simulated cars under a warranty of three years or 36,000 miles, as their maker would export them.

The claims that the maker does not yet know of are kept too, so that a reserve can be held against them.
"""

from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.examples.simulated_fleet import numbered

CARS = 8000
SELLING_DAYS = 1460
COVER_DAYS, COVER_MILES = 1095, 36_000
MEDIAN_MILES_A_DAY, USAGE_SIGMA = 33.0, 0.45
FRAILTY_VARIANCE = 0.5
MEAN_REPORTING_DAYS = 40
CLAIM_MODES = {
    "Electrical": (0.8, 0.25, 220.0),
    "Engine": (1.6, 0.12, 1500.0),
    "Suspension": (1.3, 0.18, 480.0),
}
"""Shape in miles, the claims expected by `COVER_MILES`, and mean cost."""


def simulate_warranty_files(today: date, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Each file's rows by its name. Only the dates depend on `today`."""
    rng = np.random.default_rng(seed)
    cars = pl.DataFrame(
        {
            "VIN": [f"V{number:05}" for number in range(1, CARS + 1)],
            "age": np.sort(rng.integers(1, SELLING_DAYS, CARS))[::-1],
            "miles_a_day": MEDIAN_MILES_A_DAY * rng.lognormal(0, USAGE_SIGMA, CARS),
            "frailty": rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, CARS),
        }
    ).with_columns((pl.lit(today) - pl.duration(days="age")).alias("Sold"))
    claims = pl.concat(_claims(cars, mode, rng) for mode in CLAIM_MODES).sort("Reported", "VIN", "Fault")
    claims = numbered(claims, "Claim", "C")
    return {
        "cars.csv": cars.select("VIN", "Sold"),
        "claims.csv": claims.filter(pl.col("Reported") <= today),
        "future_claims.csv": claims.filter(pl.col("Reported") > today),
    }


def _claims(cars: pl.DataFrame, mode: str, rng: np.random.Generator) -> pl.DataFrame:
    """Every claim of one mode, over the whole of each car's cover."""
    shape, expected, cost = CLAIM_MODES[mode]
    miles_a_day = cars["miles_a_day"].to_numpy()
    covered_miles = np.minimum(COVER_DAYS * miles_a_day, COVER_MILES)
    counts = rng.poisson(cars["frailty"].to_numpy() * expected * (covered_miles / COVER_MILES) ** shape)
    car = np.repeat(np.arange(cars.height), counts)
    miles = covered_miles[car] * rng.random(len(car)) ** (1 / shape)
    day = np.ceil(miles / miles_a_day[car]).astype(int)
    delay = rng.exponential(MEAN_REPORTING_DAYS, len(car)).astype(int)
    return cars[car].select(
        "VIN",
        Repaired=pl.col("Sold") + pl.duration(days=pl.lit(pl.Series(day))),
        Reported=pl.col("Sold") + pl.duration(days=pl.lit(pl.Series(day + delay))),
        Fault=pl.lit(mode),
        Odometer=pl.Series(np.ceil(miles).astype(int)),
        Cost=pl.Series(np.round(cost * rng.gamma(4, 0.25, len(car)), 2)),
    )
