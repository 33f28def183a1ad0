"""Forecast intervals against what simulated fleets then did, through the adapters and the forecast stage."""

import sys
from pathlib import Path

import numpy as np
from harness import Case, Outcome

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.registry import model_kind
from prefect_reliability.schemas.config import parse_config

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from warranty_fleet import FIRST_SALE, WarrantyFleet, day

SOURCE = '[sources.claims]\nkind = "warranty"\npath = "claims.csv"\nmeters = { miles = "miles" }\n'
REPAIRABLE = 'kind = "competing_risks"\n'


def case(size, model, months, today, simulate):
    text = f'{SOURCE}[models.m]\n{model}\n[forecasts.f]\nmodel = "m"\nmonths = {months}'
    config = parse_config(text, Path("reliability.toml"))
    settings = config.models["m"]

    def one(rng):
        fleet, seed = simulate(rng), int(rng.integers(2**31))
        data = fleet.group(settings, today)
        delay = reporting_delay([data])
        found, fitted = (
            Findings(),
            FittedGroup(
                data=data,
                fit=model_kind(settings.kind)._fit_state(data, seed=seed, delay=delay),
                status="ok",
                delay=delay,
            ),
        )
        if left_out := add_forecast(found, "f", config.forecasts["f"], [fitted], day(today), seed):
            assert not found.failures
            raise NotIdentifiableError(left_out[None])
        last = found.tables["forecast_total"][0].row(-1, named=True)
        start, end = ((last[edge] - FIRST_SALE).days for edge in ("period_start", "period_end"))
        whole = fleet.between(today, end)
        outcomes = {
            f"events in {months} months": _events(last, "cumulative_", whole),
            f"cost in {months} months": _cost(last, "cumulative_", fleet.cost[whole]),
            f"events in month {months}": _events(last, "", fleet.between(start - 1, end, today)),
        }
        for reserve in (table.row(0, named=True) for table in found.tables["reserve_total"]):
            owed = fleet.owed(today)
            outcomes["reserve"] = _cost(reserve, "", fleet.cost[owed])
            if delay is not None:
                outcomes["unreported events"] = _events(
                    reserve, "unreported_", owed & (fleet.happened <= today)
                )
        warned = any(alerts.height for alerts in found.tables["alerts"])
        return {name: outcome._replace(warned=warned) for name, outcome in outcomes.items()}

    return Case("forecast", size, one, 500)


def _events(row, prefix, claims):
    return Outcome(claims.sum(), *(row[prefix + name] for name in ("events", "lower", "upper")))


def _cost(row, prefix, costs):
    return Outcome(costs.sum(), *(row[prefix + name] for name in ("cost", "cost_lower", "cost_upper")))


def _two_years_of_sales(rng, units, **more):
    return WarrantyFleet.simulate(rng, rng.integers(0, 730, units), **more)


CASES = [
    case(
        "heavily censored: 10,000 lives, Weibull shape 1.5, 1% failed by month 12",
        'kind = "life"\nfirst_failure_only = true',
        24,
        365,
        lambda rng: WarrantyFleet.simulate(
            rng, np.zeros(10_000), -np.log(0.99) / 365**1.5, 1.5, days=1200, once=True
        ),
    ),
    case(
        "typical: 1,000 units, frailty variance 1.5",
        REPAIRABLE + "limit = { days = 1095 }",
        12,
        730,
        lambda rng: _two_years_of_sales(rng, 1000, rate=4e-4, shape=1.2, frailty=1.5),
    ),
    case(
        "typical: 1,500 units, reports 45 days late on average",
        REPAIRABLE + "limit = { days = 1095 }",
        12,
        730,
        lambda rng: _two_years_of_sales(rng, 1500, rate=3e-4, shape=1.2, frailty=0.5, delay=45),
    ),
    case(
        "typical: 800 units, cover ends at 36,000 miles, mileage known only from claims",
        REPAIRABLE + 'scale = "miles"\nlimit = { days = 1095, miles = 36000 }',
        12,
        730,
        lambda rng: _two_years_of_sales(rng, 800, rate=3e-6, shape=1.2, frailty=0.5, miles=36_000),
    ),
    case(
        "small: 60 units, about 30 events",
        REPAIRABLE + "limit = { days = 1095 }",
        12,
        730,
        lambda rng: _two_years_of_sales(rng, 60, rate=4e-4, shape=1.2, frailty=0.5),
    ),
]
