"""A simulated truck fleet, as the four files that its owner would export.

The truth is in the constants below, so that the demo's fits can be held against it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from math import ceil

import numpy as np
import polars as pl

TRUCKS = 500
OLDEST_DAYS = 1800
MEDIAN_MILES_A_DAY, USAGE_SIGMA = 200.0, 0.5
FRAILTY_VARIANCE = 0.4
MEAN_REPORTING_DAYS = 15
CLAIM_MODES = {
    "Gearbox": (2.2, 1300.0, 4200.0),
    "Cooling": (1.5, 1100.0, 900.0),
    "Electrical": (0.8, 1200.0, 350.0),
}
"""Shape, the age in days at which one claim is expected, and mean cost."""
INJECTOR_SLOTS, INJECTOR_SHAPE, INJECTOR_SCALE = 6, 3.0, 1700.0
BEARING_DAYS_A_MILE, BEARING_SHAPE, BEARING_SCALE = 0.004, 4.0, 1800.0


@dataclass(frozen=True)
class _Truck:
    name: str
    sold: date
    age: int
    miles_a_day: float

    def on(self, age: float) -> date:
        return self.sold + timedelta(days=ceil(age))

    def miles(self, age: float) -> int:
        return round(self.miles_a_day * ceil(age))


def simulate_fleet_files(today: date, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Each file's rows by its name. Only the dates depend on `today`."""
    rng = np.random.default_rng(seed)
    ages = np.sort(rng.integers(60, OLDEST_DAYS, TRUCKS))[::-1].tolist()
    trucks = [
        _Truck(
            f"T{number:04}",
            today - timedelta(days=age),
            age,
            MEDIAN_MILES_A_DAY * rng.lognormal(0, USAGE_SIGMA),
        )
        for number, age in enumerate(ages, start=1)
    ]
    claims = [claim for truck in trucks for claim in _claims(truck, rng) if claim["Reported"] <= today]
    # One mistyped truck number, to show the quarantine.
    claims.append({**claims[0], "Truck": "T9999"})
    orders = [order for truck in trucks for order in _work_orders(truck, rng)]
    return {
        "trucks.csv": pl.DataFrame(
            {"Truck": t.name, "In service": t.sold, "Depot": str(rng.choice(["North", "South"]))}
            for t in trucks
        ),
        "claims/claims.csv": _numbered(pl.DataFrame(claims).sort("Reported", "Truck"), "Claim", "C"),
        "work_orders.csv": _numbered(pl.DataFrame(orders).sort("Date", "Truck"), "Order", "W"),
        "odometer.csv": pl.DataFrame(
            {"Truck": truck.name, "Date": truck.on(age), "Odometer": truck.miles(age)}
            for truck in trucks
            for age in range(45, truck.age, 180)
        ),
    }


def _claims(truck: _Truck, rng: np.random.Generator) -> Iterator[dict]:
    frailty = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE)
    for mode, (shape, scale, cost) in CLAIM_MODES.items():
        count = rng.poisson(frailty * (truck.age / scale) ** shape)
        for age in truck.age * rng.random(count) ** (1 / shape):
            yield {
                "Truck": truck.name,
                "Repaired": truck.on(age),
                "Reported": truck.on(age) + timedelta(days=int(rng.exponential(MEAN_REPORTING_DAYS))),
                "Fault": mode,
                "Cost": round(cost * rng.gamma(4, 0.25), 2),
                "Odometer": truck.miles(age),
            }


def _work_orders(truck: _Truck, rng: np.random.Generator) -> Iterator[dict]:
    bearing_days = BEARING_SCALE / (1 + BEARING_DAYS_A_MILE * truck.miles_a_day)
    slots = [("Injector", INJECTOR_SHAPE, INJECTOR_SCALE, 1100.0)] * INJECTOR_SLOTS
    for part, shape, scale, cost in [*slots, ("Wheel bearing", BEARING_SHAPE, bearing_days, 2400.0)]:
        age = 0.0
        while (age := age + scale * rng.weibull(shape)) <= truck.age:
            yield {
                "Truck": truck.name,
                "Date": truck.on(age),
                "Part": part,
                "Cost": round(cost * rng.gamma(9, 1 / 9), 2),
                "Odometer": truck.miles(age),
            }


def _numbered(rows: pl.DataFrame, column: str, prefix: str) -> pl.DataFrame:
    number = (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(5)
    return rows.select((prefix + number).alias(column), pl.all())
