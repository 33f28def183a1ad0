"""A simulated warranty fleet whose odometers are seen only at claims, with the truth for each kind of model."""

from datetime import date

import numpy as np
import polars as pl

TODAY = date(2025, 1, 1)
MEDIAN, SIGMA, LIMIT = 35.0, 0.6, 36000
SOURCES = """
[sources.cars]
kind = "units"
{cars}
[sources.claims]
kind = "warranty"
meters = {{ miles = "miles" }}
{claims}
[models.part]
where = {{ component = "part" }}
limit = {{ days = 1095, miles = 36000 }}
"""
MODELS = {
    "time_scale": 'kind = "time_scale"\nscales = ["days", "miles"]',
    "life": 'kind = "life"\nscale = "miles"',
    "srp": 'kind = "srp"\nscale = "miles"\nslots = 4',
    "competing_risks": 'kind = "competing_risks"\nscale = "miles"',
}
B10 = (-np.log(0.9)) ** (1 / 2.5)
TRUTH = {
    "time_scale": {
        "exchange_rate:miles": 0.03,
        "shape": 2.5,
        "b10": 3000 * B10,
        "b10:days": 3000 * B10 / (1 + 0.03 * MEDIAN),
    },
    "life": {"shape": 2.5, "scale": 60_000},
    "srp": {"shape": 2.5, "scale": 100_000},
    "competing_risks": {"shape": 1.5, "rate": 60_000**-1.5, "frailty_variance": 0.5},
}


def config_text(kind, extra="", files=False):
    paths = {name: f'path = "{name}.csv"' if files else "" for name in ("cars", "claims")}
    return f"{SOURCES.format(**paths)}{MODELS[kind]}\n{extra}"


def simulate(kind, units, seed, *, delay=0.0, other=0.0, unread=0.0, scale=None):
    """`cars` and `claims`. `other` is the claims on other parts in 36,000 miles; `unread` the share with no odometer."""
    rng = np.random.default_rng(seed)
    age, rate = rng.integers(1, 1300, units), rng.lognormal(np.log(MEDIAN), SIGMA, units)
    if kind == "competing_risks":
        steps = np.cumsum(rng.exponential(size=(12, units)), axis=0) / rng.gamma(2, 0.5, units)
        days = 60_000 * steps ** (1 / 1.5) / rate
    else:
        life, usage_rates = (
            (3000, 1 + 0.03 * rate) if kind == "time_scale" else (scale or TRUTH[kind]["scale"], rate)
        )
        lives = rng.weibull(2.5, (4, 4 if kind == "srp" else 1, units))
        days = (life * np.cumsum(lives, axis=0) / usage_rates).reshape(-1, units)
    component = np.repeat(["part", "other"], [len(days), 8])
    others = np.cumsum(rng.exponential(size=(8, units)), axis=0) * LIMIT / max(other, 1e-9) / rate
    days = np.maximum(np.rint(np.vstack([days, others])), 1)
    wait = np.rint(rng.exponential(delay, days.shape))
    row, unit = np.nonzero((days + wait <= age) & (days <= 1095) & (days * rate <= LIMIT))

    def dates(ago):
        return pl.Series((TODAY - date(1970, 1, 1)).days - ago).cast(pl.Int32).cast(pl.Date)

    ago, miles = age[unit] - days[row, unit], np.round(days[row, unit] * rate[unit], 1)
    claims = {"unit_id": unit, "date": dates(ago), "component": component[row]}
    claims["miles"] = pl.Series(np.where(rng.random(len(unit)) < unread, np.nan, miles), nan_to_null=True)
    if delay:
        claims["reported_date"] = dates(ago - wait[row, unit])
    return {
        "cars": pl.DataFrame({"unit_id": np.arange(units), "in_service_date": dates(age)}),
        "claims": pl.DataFrame(claims),
    }


def estimates(fit, kind):
    """Estimate, lower and upper of each quantity in `TRUTH`, from a model's tables."""
    rows = pl.concat(
        fit.tables[table].select(pl.col(name).alias("name"), "estimate", "lower", "upper")
        for table, name in (("parameters", "parameter"), ("metrics", "metric"))
    )
    return {name: rows.filter(name=name).row(0)[1:] for name in TRUTH[kind]}
