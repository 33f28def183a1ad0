"""What fitted schedules truly cost on simulated fleets, beside schedules that know the parameters.

Each fleet is one group, which goes through a real warehouse, fit and plan. Its cost is the long-run cost for
a day under the truth, if every unit keeps the interval in days that its job was given.
"""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
from group_data import groups
from scipy import optimize, special, stats

from prefect_reliability.estimators.core.renewal import renewal_function
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.schemas.config import parse_config

TODAY = date(2025, 1, 1)
PLANNED, FAILURE, SHAPE, SCALE = 800.0, 5000.0, 2.5, 1500.0
MODELS = {
    "overhaul": 'kind = "competing_risks"\ninterval = "wald"',
    "age": 'kind = "time_scale"\nscales = ["days", "miles"]',
    "block": 'kind = "srp"\nscale = "miles"\nslots = 4',
}
CONFIG = f"""
[sources.units]
kind = "units"
meters = {{ miles = "miles" }}
[sources.work]
kind = "maintenance"
meters = {{ miles = "miles" }}
[policies.p]
model = "m"
planned_cost = {PLANNED}
failure_cost = {FAILURE}
[models.m]
group_by = ["fleet"]
"""
LIFE = stats.weibull_min(SHAPE, scale=SCALE)


def _true_cost(kind, days, harshness):
    """Each unit's cost for a day. `harshness` is its frailty, or how fast it ages."""
    if kind == "overhaul":
        return (PLANNED + FAILURE * harshness * (days / SCALE) ** SHAPE) / days
    age = days * harshness
    if kind == "block":
        return (PLANNED + FAILURE * np.interp(age, *_RENEWALS)) / days
    cycle = LIFE.mean() * special.gammainc(1 / SHAPE, (age / SCALE) ** SHAPE)
    return harshness * (PLANNED * LIFE.sf(age) + FAILURE * LIFE.cdf(age)) / cycle


_RENEWALS = renewal_function(LIFE.cdf, 6 * SCALE)


def _best_days(kind, harshness):
    return optimize.minimize_scalar(
        lambda days: np.mean(_true_cost(kind, days, harshness)), bounds=(10, SCALE)
    ).x


def _simulate(kind, size, rng):
    watched, use = rng.integers(1000, 2500, size), rng.lognormal(0, 0.5, size)
    if kind == "overhaul":
        harshness = rng.gamma(2.0, 0.5, size)
        days = SCALE * (rng.exponential(size=(size, 60)).cumsum(axis=1) / harshness[:, None]) ** (1 / SHAPE)
    else:
        harshness = use if kind == "block" else 0.4 + 0.6 * use
        lives = LIFE.rvs((size, 4 if kind == "block" else 1, 30), random_state=rng)
        days = lives.cumsum(axis=2).reshape(size, -1) / harshness[:, None]
    unit, which = np.nonzero(days <= watched[:, None])
    return watched, use, harshness, unit, np.ceil(days[unit, which]).astype(int)


def relative_costs(kind, fleets, size, seed=0):
    """For each fleet, the fitted schedule's cost over that of: knowing the parameters; the best one interval."""
    watched, use, harshness, unit, day = _simulate(kind, fleets * size, np.random.default_rng(seed))
    ids, fleet = np.arange(len(use)), np.arange(len(use)) // size
    start = np.datetime64(TODAY) - watched
    units = pl.DataFrame({"unit_id": ids, "in_service_date": start, "miles": watched * use, "fleet": fleet})
    work = pl.DataFrame({"unit_id": unit, "date": start[unit] + day, "miles": day * use[unit]})
    text = CONFIG + MODELS[kind]
    fitted = fit_groups(groups(text, TODAY, units=units, work=work), seed)
    config = parse_config(text, Path("reliability.toml"))
    output = plan(config, fitted, TODAY, None)
    jobs = output.tables["schedule"].sort(pl.col("unit_id").cast(int))
    assert jobs.height == len(ids), output.tables["policies"]["reason"].to_list()
    intervals = dict(output.tables["policies"].select("group", "interval").iter_rows())
    # A block's own interval holds for this cycle alone. In the long run it keeps to the group's.
    interval = jobs["group"].replace_strict(intervals) if kind == "block" else jobs["interval"]
    days = (interval / jobs["risk_window"]).to_numpy() * config.schedule.horizon_days
    if kind == "overhaul":
        frailty = (2 + np.bincount(unit, minlength=len(ids))) / (2 + (watched / SCALE) ** SHAPE)
        knowing = SCALE * (PLANNED / (FAILURE * frailty * (SHAPE - 1))) ** (1 / SHAPE)
    else:
        knowing = _best_days(kind, 1.0) / harshness
    single = np.repeat([_best_days(kind, own) for own in harshness.reshape(fleets, size)], size)
    cost, known, alike = (
        np.bincount(fleet, _true_cost(kind, one, harshness)) for one in (days, knowing, single)
    )
    return cost / known, cost / alike
