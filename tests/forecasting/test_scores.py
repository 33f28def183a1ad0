"""The backtest's ranking, on a fleet small enough to work by hand."""

from datetime import date

import polars as pl
import pytest
from group_data import group_data

from prefect_reliability.forecasting.scores import score

CONFIG = """
[sources.units]
kind = "units"
[sources.breaks]
kind = "maintenance"
[models.m]
kind = "competing_risks"
"""
# One long pipe, which is the oldest, and nine short ones. Pipe 1 has broken most.
UNITS = pl.DataFrame(
    {
        "unit_id": list("0123456789"),
        "in_service_date": ["1950-01-01"] + ["1990-01-01"] * 9,
        "km": [0.55] + [0.05] * 9,
    }
)
BREAKS = pl.DataFrame(
    {
        "unit_id": list("011" + "0" * 11 + "122"),
        "date": [f"2019-01-0{day}" for day in (1, 2, 3)] + [f"2020-01-{day}" for day in range(10, 24)],
    }
)


@pytest.mark.parametrize(
    ("keys", "figures"),
    [("", ("units", 11, 1, 11)), ('exposure = "km"', ("km", 3, 1 + 11 * 0.05 / 0.55, 11 * 0.1 / 0.55))],
)
def test_a_tenth_is_of_the_exposure_where_there_is_one(keys, figures):
    then, now = (
        group_data(CONFIG + keys, date(year, 12, 31), units=UNITS, breaks=BREAKS) for year in (2019, 2020)
    )
    amounts = ("events", "lower", "upper", "cost", "cost_lower", "cost_upper")
    forecast = pl.DataFrame(
        {"forecast": "f", "group": None, "period_start": date(2020, 1, 1), "period_end": date(2020, 12, 31)}
        | {prefix + name: 1.0 for name in amounts for prefix in ("", "cumulative_")}
        | {"level": 0.95}
    )
    risk = UNITS.select(
        "unit_id", quantity=1.0, expected_events=pl.Series([5, 2, 3] + [0.1] * 7, strict=False)
    )
    summary = score(then, now, forecast, risk)[1]
    names = ("tenth_of", "on_riskiest_tenth", "on_most_failed_tenth", "on_oldest_tenth")
    assert tuple(summary[name] for name in names) == pytest.approx(figures)
