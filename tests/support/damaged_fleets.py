"""Simulated fleets for every kind of model, with and without the slips of real records.

Many fleets share one warehouse, as the groups of one model, which makes hundreds of them cheap to run.
"""

import re
import tempfile
from datetime import date, timedelta

import numpy as np
import polars as pl
from group_data import load

from prefect_reliability.pipeline.fit_tables import fit_tables
from prefect_reliability.pipeline.refit import refit
from prefect_reliability.pipeline.run import open_run

AS_OF = date(2024, 12, 31)
SOURCES = """
[sources.units]
kind = "units"
[sources.fuel]
kind = "readings"
meters = { miles = "miles" }
[sources.orders]
kind = "maintenance"
meters = { miles = "miles" }
[models.m]
group_by = ["fleet"]
"""
POLICY = '\n[policies.renew]\nmodel = "m"\nplanned_cost = 1\nfailure_cost = 8\n'
MODELS = {
    "life": 'kind = "life"\nscale = "miles"' + POLICY,
    "time_scale": 'kind = "time_scale"\nscales = ["days", "miles"]' + POLICY,
    "srp": 'kind = "srp"\nscale = "miles"\nslots = 2' + POLICY,
    "competing_risks": 'kind = "competing_risks"\nscale = "miles"\ninterval = "wald"' + POLICY,
    "growth": 'kind = "growth"\nscale = "miles"\nmethod = "crow_amsaa"',
}
SLIPS = ("sentinel", "tenths", "extra digit", "lost digit", "zero", "new meter", "second ticket")
NAMING = re.compile(r"(\w+) row (\d+)")


def _failure_miles(rng, kind, shape, end):
    if kind in ("competing_risks", "growth"):
        power = 0.6 if kind == "growth" else shape / 2 + 0.2
        frailty = 1 if kind == "growth" else rng.gamma(3, 1 / 3)
        return end * rng.random(rng.poisson(frailty * 2 * (end / 80_000) ** power)) ** (1 / power)
    miles = np.cumsum(60_000 * rng.weibull(shape, (2 if kind == "srp" else 1, 30)), axis=1)
    return miles[miles < end]


def simulate(rng, kind, fleets, units=40, every=180):
    """The sources' rows. Vans differ in age and use, use varies by the month, and is read `every` so many days."""
    listed, rows = [], {"fuel": [], "orders": []}
    for fleet in range(fleets):
        shape, spread = rng.uniform(1, 4), rng.uniform(0.2, 0.6)
        for number in range(units):
            van, age = f"{fleet}-{number}", int(rng.integers(200, 2200))
            monthly = 60 * rng.lognormal(0, spread) * rng.lognormal(0, 0.3, age // 30 + 1)
            odometer = np.r_[0, np.cumsum(np.repeat(monthly, 30)[:age])]
            failures = np.sort(_failure_miles(rng, kind, shape, odometer[-1]))
            days = np.arange(rng.integers(30, every), age, every)
            start = AS_OF - timedelta(age)
            listed.append({"unit_id": van, "in_service_date": start, "fleet": str(fleet)})
            for source, when, miles in (
                ("fuel", days, odometer[days]),
                ("orders", np.searchsorted(odometer, failures), failures),
            ):
                rows[source] += [
                    {"unit_id": van, "date": start + timedelta(int(day)), "miles": int(np.ceil(reading))}
                    for day, reading in zip(when, miles, strict=True)
                ]
    return {"units": listed, **rows}


def damage(rng, sources, share=0.02):
    """A copy with slips in that share of the rows, and the (source, row) of each row that one touched."""
    sources = {name: [dict(row) for row in rows] for name, rows in sources.items()}
    places = [(name, at) for name in ("fuel", "orders") for at in range(len(sources[name]))]
    by_unit, touched = {}, set()
    for name, at in places:
        by_unit.setdefault(sources[name][at]["unit_id"], []).append((name, at))
    for pick in np.flatnonzero(rng.random(len(places)) < share):
        name, at = places[pick]
        row, slip = sources[name][at], rng.choice(SLIPS if name == "orders" else SLIPS[:-1])
        text, digit = str(row["miles"]), str(rng.integers(1, 10))
        if slip == "second ticket":
            later = min(row["date"] + timedelta(int(rng.integers(1, 4))), AS_OF)
            sources[name].append(row | {"date": later, "miles": row["miles"] + int(digit)})
            touched.add((name, len(sources[name])))
        elif slip == "new meter":
            lost, since = max(row["miles"] - int(rng.integers(1, 500)), 0), row["date"]
            for other, place in by_unit[row["unit_id"]]:
                if (one := sources[other][place])["date"] >= since:
                    one["miles"] = max(one["miles"] - lost, 0)
                    touched.add((other, place + 1))
        else:
            typed = {
                "sentinel": "999999",
                "tenths": text + digit,
                "extra digit": text[:1] + digit + text[1:],
                "lost digit": text[:-1] or "0",
                "zero": "0",
            }
            row["miles"] = int(typed[slip])
            touched.add((name, at + 1))
    return sources, touched


def fitted(model, sources):
    """Each fleet's fit as a run would publish it, by the fleet's name."""
    with tempfile.TemporaryDirectory() as folder:
        config = load(folder, SOURCES + model, **{name: pl.DataFrame(rows) for name, rows in sources.items()})
        with open_run(config, AS_OF) as run:
            return {one.data.group: one for one in refit(run).groups if one.fit}


def named(group):
    """The (source, row) of each record that the fit's warnings name."""
    return {(source, int(row)) for source, row in NAMING.findall(group.reason or "")}


def listed(group):
    """The (source, row) of each reading and ticket in `doubtful_records`."""
    rows = fit_tables([group])["doubtful_records"].filter(
        ~pl.col("finding").is_in(["early_failure", "great_age"])
    )
    return set(rows.select("source", "row").rows())


def largest_move(clean, damaged):
    """Over the key figures, in standard errors of the clean fit's logarithm."""

    def key_figures(group):
        tables = fit_tables([group])
        rows = pl.concat(
            [tables["parameters"].rename({"parameter": "metric"}), tables["metrics"]], how="diagonal"
        )
        return rows.filter(pl.col("metric").is_in(clean.fit.key_metrics))

    both = key_figures(clean).join(key_figures(damaged), on=["mode", "metric", "at"], nulls_equal=True)
    error = (pl.col("upper") / pl.col("lower")).log() / 3.92
    return (
        both.select(((pl.col("estimate_right") / pl.col("estimate")).log().abs() / error).max()).item() or 0.0
    )


def trial(seed, kind, fleets, units=40, every=180):
    """A row for each fleet: whether its clean fit names records, how far slips move it, and whether one is named."""
    rng = np.random.default_rng(seed)
    sources = simulate(rng, kind, fleets, units, every)
    slipped, touched = damage(rng, sources)
    clean, damaged = fitted(MODELS[kind], sources), fitted(MODELS[kind], slipped)
    return pl.DataFrame(
        {
            "fleet": name,
            "false_alarm": bool(named(one)),
            "move": largest_move(one, damaged[name]),
            "named": bool(named(damaged[name]) & touched),
            "listed": len(listed(damaged[name])),
            "listed_rightly": len(listed(damaged[name]) & touched),
        }
        for name, one in clean.items()
    )
