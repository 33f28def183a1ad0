"""A simulated truck fleet, as the five files that its owner would export.

The truth is in the constants below, so that the demo's fits can be held against it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from math import ceil, cos, inf, tau

import numpy as np
import polars as pl

TRUCKS = 500
OLDEST_DAYS = 1800
MEDIAN_MILES_A_DAY, USAGE_SIGMA = 200.0, 0.5
FRAILTY_VARIANCE = 0.4
MEAN_REPORTING_DAYS = 15
CLAIM_MODES = {
    "Gearbox": (2.2, 900.0, 4200.0),
    "Cooling": (1.5, 800.0, 900.0),
    "Electrical": (0.8, 900.0, 350.0),
}
"""Shape, the age in days at which one claim is expected, and mean cost."""
INJECTOR_SLOTS, INJECTOR_SHAPE, INJECTOR_SCALE = 6, 3.0, 1700.0
BEARING_DAYS_A_MILE, BEARING_SHAPE, BEARING_SCALE = 0.004, 4.0, 1800.0
MEAN_HOURS_DOWN = {
    "Gearbox": 60.0,
    "Cooling": 14.0,
    "Electrical": 5.0,
    "Injector": 10.0,
    "Wheel bearing": 20.0,
}

SEASON, PEAK_DAYS_AGO = 0.4, 200
"""Claims run 40% above their mean at the yearly peak, and as far below it half a year later."""
BATCH_TRUCKS, BAD_BATCH, BAD_MODE, BAD_FACTOR = 25, "B15", "Electrical", 5.0
OVERHAUL_DAYS, OVERHAUL_EFFECT = 650.0, 0.6
"""An overhaul takes away this share of a truck's virtual age (Kijima II), and fits new injectors and bearings."""
PLANNED_JOBS = {None: (6000.0, 24.0), "Injector": (1200.0, 4.0), "Wheel bearing": (350.0, 3.0)}
"""The mean cost and hours down of an overhaul, a set of injectors and a bearing."""
PROGRAMME_DAYS_AGO, BACKLOG_DAYS = 420, 270
"""Parts were left to fail until this long ago. Those then overdue were changed over the following months."""
INJECTOR_INTERVAL, BEARING_INTERVAL = 760.0, 900.0
"""The ages at which they are now changed: in days, and in the bearing's blend of days and miles."""


@dataclass(frozen=True)
class _Truck:
    name: str
    batch: str
    sold: date
    age: int
    miles_a_day: float
    overhauls: list[int]

    def on(self, age: float) -> date:
        return self.sold + timedelta(days=ceil(age))

    def miles(self, age: float) -> int:
        return round(self.miles_a_day * ceil(age))

    def job(self, age: float, part: str | None, cost: float, hours: float, rng: np.random.Generator) -> dict:
        return {
            "Truck": self.name,
            "Date": self.on(age),
            "Part": part,
            "Cost": round(cost * rng.gamma(9, 1 / 9), 2),
            "Odometer": self.miles(age),
            "Hours down": round(hours * rng.gamma(4, 0.25), 1),
        }


def simulate_fleet_files(today: date, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Each file's rows by its name. Only the dates depend on `today`, and so the season moves with it."""
    rng = np.random.default_rng(seed)
    ages = np.sort(rng.integers(60, OLDEST_DAYS, TRUCKS))[::-1].tolist()
    trucks = [_truck(number, age, today, rng) for number, age in enumerate(ages)]
    claims = [claim for truck in trucks for claim in _claims(truck, rng) if claim["Reported"] <= today]
    # One mistyped truck number, to show the quarantine.
    claims.append({**claims[0], "Truck": "T9999"})
    jobs = [job for truck in trucks for job in _workshop_jobs(truck, rng)]
    orders, planned = (
        pl.DataFrame([row for failed, row in jobs if failed == wanted]).sort("Date", "Truck", "Part")
        for wanted in (True, False)
    )
    return {
        "trucks.csv": pl.DataFrame(
            {
                "Truck": t.name,
                "In service": t.sold,
                "Depot": str(rng.choice(["North", "South"])),
                "Batch": t.batch,
            }
            for t in trucks
        ),
        "claims/claims.csv": numbered(pl.DataFrame(claims).sort("Reported", "Truck"), "Claim", "C"),
        "work_orders.csv": numbered(orders, "Order", "W"),
        "preventive_work.csv": numbered(planned, "Order", "P"),
        "odometer.csv": pl.DataFrame(
            {"Truck": truck.name, "Date": truck.on(age), "Odometer": truck.miles(age)}
            for truck in trucks
            for age in range(45, truck.age, 180)
        ),
    }


def _truck(number: int, age: int, today: date, rng: np.random.Generator) -> _Truck:
    overhauls = np.cumsum(OVERHAUL_DAYS * rng.uniform(0.6, 1.3, 4)).astype(int)
    return _Truck(
        f"T{number + 1:04}",
        f"B{number // BATCH_TRUCKS + 1:02}",
        today - timedelta(days=age),
        age,
        MEDIAN_MILES_A_DAY * rng.lognormal(0, USAGE_SIGMA),
        overhauls[overhauls < age].tolist(),
    )


def _claims(truck: _Truck, rng: np.random.Generator) -> Iterator[dict]:
    frailty = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE)
    for mode, (shape, scale, cost) in CLAIM_MODES.items():
        risk = frailty * (BAD_FACTOR if (truck.batch, mode) == (BAD_BATCH, BAD_MODE) else 1)
        for age in _claim_ages(truck, risk, shape, scale, rng):
            yield {
                "Truck": truck.name,
                "Repaired": truck.on(age),
                "Reported": truck.on(age) + timedelta(days=int(rng.exponential(MEAN_REPORTING_DAYS))),
                "Fault": mode,
                "Cost": round(cost * rng.gamma(4, 0.25), 2),
                "Odometer": truck.miles(age),
                "Hours down": round(MEAN_HOURS_DOWN[mode] * rng.gamma(2, 0.5), 1),
            }


def _claim_ages(
    truck: _Truck, risk: float, shape: float, scale: float, rng: np.random.Generator
) -> Iterator[float]:
    """A power law in the virtual age, drawn at the season's peak and thinned for the rest of the year."""
    virtual = 0.0
    for start, end in pairwise([0, *truck.overhauls, truck.age]):
        low, high = (virtual / scale) ** shape, ((virtual + end - start) / scale) ** shape
        for expected in rng.uniform(low, high, rng.poisson(risk * (1 + SEASON) * (high - low))):
            age = start + scale * expected ** (1 / shape) - virtual
            if rng.random() * (1 + SEASON) < 1 + SEASON * cos(
                tau * (truck.age - age - PEAK_DAYS_AGO) / 365.25
            ):
                yield age
        virtual = (1 - OVERHAUL_EFFECT) * (virtual + end - start)


def _workshop_jobs(truck: _Truck, rng: np.random.Generator) -> Iterator[tuple[bool, dict]]:
    """Each job, and whether a failure called for it."""
    pace = 1 + BEARING_DAYS_A_MILE * truck.miles_a_day
    for day in truck.overhauls:
        yield False, truck.job(day, None, *PLANNED_JOBS[None], rng)
    for part, slots, shape, scale, interval, cost in (
        ("Injector", INJECTOR_SLOTS, INJECTOR_SHAPE, INJECTOR_SCALE, INJECTOR_INTERVAL, 1100.0),
        ("Wheel bearing", 1, BEARING_SHAPE, BEARING_SCALE / pace, BEARING_INTERVAL / pace, 2400.0),
    ):
        for failed, age in _renewals(truck, slots, shape, scale, interval, rng):
            amounts = (cost, MEAN_HOURS_DOWN[part]) if failed else PLANNED_JOBS[part]
            yield failed, truck.job(age, part, *amounts, rng)


def _renewals(
    truck: _Truck, slots: int, shape: float, scale: float, interval: float, rng: np.random.Generator
) -> Iterator[tuple[bool, float]]:
    """Whether each renewal of a part followed a failure, and the truck's age. Planned work renews every slot."""
    joins = truck.age - PROGRAMME_DAYS_AGO + BACKLOG_DAYS * rng.random()
    renewed = 0.0
    while renewed < truck.age:
        overhaul = next((age for age in truck.overhauls if age > renewed), inf)
        change: float = ceil(max(joins, renewed + interval * rng.uniform(0.9, 1.12)))
        until = min(overhaul, change)
        for _ in range(slots):
            age = renewed
            while (age := age + scale * rng.weibull(shape)) <= min(until, truck.age):
                yield True, age
                if slots == 1:  # A lone part that has failed is new, and its planned change moves on.
                    until, change = age, inf
        if until == change != overhaul and until <= truck.age:
            yield False, until
        renewed = until


def numbered(rows: pl.DataFrame, column: str, prefix: str) -> pl.DataFrame:
    number = (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(5)
    return rows.select((prefix + number).alias(column), pl.all())
