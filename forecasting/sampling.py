"""The sample of a large fleet on which its past forecasts are made, so that their cost does not grow with it.

The sample's forecast is scaled by the whole fleet's failures over the sample's, in the year before the origin
(a ratio estimator). Its interval keeps the sample's noise, about 1%, which is half the least spread that a
track record can earn.
"""

from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.folding import effective_count
from prefect_reliability.schemas.model_input import GroupData

FAILURES, UNITS = 25_000, 15_000
"""A sample holds at least so many failures in the year before its origin, and so many units then in service."""
_FAILURES_A_GROUP = 500
_LARGEST_SHARE = 0.5


class FleetSample:
    """`share` is 1, and nothing is scaled, unless the fleet is at least twice the size of a sample."""

    def __init__(self, groups: list[GroupData], origin: date) -> None:
        self.origin, self.share = origin, 1.0
        failures = max(FAILURES, _FAILURES_A_GROUP * len(groups))
        # A row that names no listed unit cannot follow its unit into the sample.
        if sum(data.events.height for data in groups) < failures or not all(
            data.units["listed"].all() for data in groups
        ):
            return
        recent = [self._last_year(data) for data in groups]
        self._totals = _totals(recent)
        in_service = pl.col("in_service_date") <= origin
        units = pl.concat(
            data.units.lazy().filter(in_service).select("unit_id", "quantity") for data in groups
        )
        # Groups made from a column of the events share their units.
        sizes = (
            (units.unique("unit_id") if len(groups) > 1 else units).select("quantity").collect().to_series()
        )
        by_unit = np.concatenate([np.bincount(rows["unit"], rows["quantity"]) for rows in recent])
        # A few large batches, or a few units with most of the failures, would make a sample a lottery.
        share = max(
            failures / max(sum(rows.height for rows in recent), 1),
            UNITS / effective_count(sizes.to_numpy()),
            UNITS / 3 / effective_count(by_unit),
        )
        self.share = share if share <= _LARGEST_SHARE else 1.0

    def scaled_up(self, forecast: pl.DataFrame, sample: list[GroupData]) -> pl.DataFrame:
        """The amounts in `forecast`, which is that of `sample`, for the whole fleet."""
        if self.share == 1:
            return forecast
        seen = _totals([self._last_year(data) for data in sample])
        events, cost = np.divide(self._totals, seen, out=np.full(2, 1 / self.share), where=seen > 0)
        return forecast.with_columns(
            pl.exclude("period_end", "naive_cost") * events, pl.col("naive_cost") * cost
        )

    def _last_year(self, data: GroupData) -> pl.DataFrame:
        known = pl.max_horizontal("date", "reported_date") <= self.origin
        recent = pl.col("date") > self.origin - timedelta(365)
        failures = data.events.lazy().filter(known, recent, pl.col("action") == "failure")
        return failures.select("unit", "quantity", "cost").collect()


def _totals(failures: list[pl.DataFrame]) -> np.ndarray:
    return pl.concat(rows.select("quantity", "cost") for rows in failures).sum().to_numpy()[0].astype(float)
