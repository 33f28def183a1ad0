"""What followed each past origin, on the units that were then in service."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.forecasting.scores import failures_of
from prefect_reliability.models.common import floats
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData


@dataclass(frozen=True, eq=False)
class PastForecast:
    """One origin's forecast, and running totals of what followed, for each day from the origin."""

    origin: date
    totals: pl.DataFrame
    """Its rows of the warehouse's `past_forecasts`, in order."""
    failures: Floats
    cost: Floats
    """NaN where none is recorded."""
    renewed: Floats
    """Planned renewals, for each unit or part in service."""

    def up_to(self, days: float, column: str) -> float:
        """A running total of the forecast."""
        ends = np.append(0.0, -days_ago(self.totals["period_end"], self.origin))
        return float(np.interp(days, ends, np.append(0.0, floats(self.totals, column))))


def with_outcomes(stored: pl.DataFrame, groups: list[GroupData]) -> list[PastForecast]:
    """The forecasts in `stored`, oldest first."""
    by_origin = stored.drop_nulls("period_end").sort("origin", "period_end").partition_by("origin")
    if not by_origin:
        return []
    origins = pl.Series([totals["origin"][0] for totals in by_origin])
    daily = pl.concat(_daily(data, origins) for data in groups)
    priced = any(data.events["cost"].is_not_null().any() for data in groups)
    in_service = max(sum(floats(data.running, "quantity").sum() for data in groups), 1.0)
    past = []
    for place, (origin, totals) in enumerate(zip(origins, by_origin, strict=True)):
        end = totals["period_end"][-1]
        rows = daily.filter(
            pl.col("first_origin") <= place, pl.col("date").is_between(origin, end, closed="right")
        )
        day = -days_ago(rows["date"], origin).astype(np.int64)
        failures, cost, renewals = (
            np.cumsum(sum_by(day, floats(rows, name), (end - origin).days + 1))
            for name in ("quantity", "cost", "renewals")
        )
        planned = renewals - failures * (groups[0].model.windows() == "lives")
        past.append(
            PastForecast(
                origin, totals, failures, cost if priced else cost * np.nan, planned.clip(0) / in_service
            )
        )
    return past


def _daily(data: GroupData, origins: pl.Series) -> pl.DataFrame:
    """Failures, their cost, and renewals, by date and by the first origin at which their unit was in service."""
    renewals = data.windows.filter(pl.col("start:days") == 0, pl.col("origin:days") > 0)
    rows = pl.concat(
        [failures_of(data).drop("unit_id"), renewals.select("unit", date="start_date", renewals="quantity")],
        how="diagonal_relaxed",
    ).drop_nulls("date")
    first_origin = origins.search_sorted(data.units["in_service_date"], side="left").gather(rows["unit"])
    return (
        rows.with_columns(first_origin=first_origin.fill_null(0))
        .group_by("date", "first_origin")
        .agg(pl.col("quantity", "cost", "renewals").cast(pl.Float64).sum())
        .sort("date", "first_origin")
    )
