"""Forecasts from `srp` and `time_scale` models against what simulated fleets then did, with and without `adapt`."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from harness import Case, Outcome

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.registry import model_kind
from prefect_reliability.schemas.config.forecasts import ForecastConfig

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from group_data import groups
from warranty_fleet import FIRST_SALE, day

CONFIG = """
[sources.units]
kind = "units"
meters = { miles = "miles" }
[sources.orders]
kind = "maintenance"
meters = { miles = "miles" }
[models.m]
group_by = ["fleet"]
"""
LOADED_TOGETHER = 50
"""Fleets go through one warehouse as its groups, since loading takes longer than a fit. Each is forecast alone."""


def dates(days):
    return pl.Series(days).cast(pl.Int32).to_frame("d").select(FIRST_SALE + pl.duration(days="d")).to_series()


def simulate(rng, name, units, slots, today, life):
    """The files of a fleet whose failed parts are replaced, and the days of all its failures."""
    entered, use = rng.integers(0, 365, units), rng.lognormal(np.log(30), 0.7, units)
    ages = np.cumsum(life(use)[:, None, None] * rng.weibull(2.5, (units, slots, 40)), axis=2)
    unit, _, _ = np.nonzero(kept := ages < today + 400)
    age, ids = np.ceil(ages[kept]), pl.Series([f"{name}-{number}" for number in range(units)])
    listed = {
        "unit_id": ids,
        "in_service_date": dates(entered),
        "miles": use * (today - entered),
        "fleet": name,
    }
    failed = entered[unit] + age
    orders = {"unit_id": ids.gather(unit), "date": dates(failed), "miles": use[unit] * age}
    return pl.DataFrame(listed), pl.DataFrame(orders).filter(failed <= today), failed


def case(estimator, size, model, years, units, slots, life):
    today, waiting = round(365.25 * years), []

    def one(rng):
        if not waiting:
            fleets = [simulate(rng, f"{n:02}", units, slots, today, life) for n in range(LOADED_TOGETHER)]
            listed, orders, failed = zip(*fleets, strict=True)
            loaded = groups(CONFIG + model, day(today), units=pl.concat(listed), orders=pl.concat(orders))
            waiting.extend(zip(loaded, failed, strict=True))
        (data, failed), seed, outcomes = waiting.pop(), int(rng.integers(2**31)), {}
        fit = model_kind(data.model.kind).fit(data, seed=seed, delay=None)
        for adapt, suffix in ((True, ""), (False, " without adapt")):
            seen = replace(data, model=data.model.model_copy(update={"adapt": adapt}))
            found, group = Findings(), FittedGroup(data=seen, fit=fit, status="ok")
            if left_out := add_forecast(found, "f", ForecastConfig(model="m"), [group], day(today), seed):
                assert not found.failures
                raise NotIdentifiableError(left_out[data.group])
            last = found.table("forecast_total").row(-1, named=True)
            start, end = ((last[edge] - FIRST_SALE).days for edge in ("period_start", "period_end"))
            spans = {"in 12 months": ("cumulative_", today + 1), "in month 12": ("", start)}
            for name, (prefix, first) in list(spans.items())[: 1 + adapt]:
                figures = (last[prefix + column] for column in ("events", "lower", "upper"))
                actual = ((failed >= first) & (failed <= end)).sum()
                outcomes[f"events {name}{suffix}"] = Outcome(actual, *figures, bool(fit.warnings))
        return outcomes

    return Case(estimator, size, one, 500)


def srp(size, years, units):
    model = 'kind = "srp"\nslots = 3'
    return case("srp forecast", size, model, years, units, 3, lambda use: np.full(len(use), 1100.0))


def time_scale(size, years, units):
    model = 'kind = "time_scale"\nscales = ["days", "miles"]'
    return case("time_scale forecast", size, model, years, units, 1, lambda use: 1500 / (1 + 0.02 * use))


CASES = [
    srp("small: 15 systems of 3 slots, 3 years", 3, 15),
    srp("typical: 60 systems of 3 slots, 2 years", 2, 60),
    srp("typical: the same, 6 years", 6, 60),
    time_scale("small: 40 units, 3 years", 3, 40),
    time_scale("typical: 300 units, 2 years", 2, 300),
    time_scale("typical: the same, 8 years", 8, 300),
]
