"""One model's reporting delay, from the `date` and `reported_date` of its events."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.delay import estimate_delay
from prefect_reliability.schemas.model_input import GroupData

_RECENT_DAYS = 1095
_ENOUGH_RECENT = 200
_LONG_SHARE = 0.1


def reporting_delay(groups: list[GroupData]) -> ReportingDelay | None:
    """The delay that all of a model's groups share, or None where reports never trail their events.

    Where the reports stop before the as-of date, every delay is longer by that gap, since a window's
    slack is counted to the as-of date.
    """
    seen, quiet_days = _delays(groups)
    if seen.is_empty() or seen["delay"].max() == 0:
        return None
    delay = estimate_delay(*(seen[name].cast(pl.Float64).to_numpy() for name in seen.columns))
    return replace(delay, days=delay.days + quiet_days)


def delay_warning(groups: list[GroupData]) -> str | None:
    """Why the delay may be understated: the history is too short for the slowest reports to have shown."""
    seen, _ = _delays(groups)
    if seen.is_empty() or seen["delay"].max() == 0:
        return None
    delay, elapsed, count = (seen[name].cast(pl.Float64).to_numpy() for name in seen.columns)
    estimate, oldest = estimate_delay(delay, elapsed, count), float(elapsed.max())
    if np.sum(estimate.weights[estimate.days > oldest / 2]) <= _LONG_SHARE:
        return None
    return (
        f"The oldest event is {oldest:,.0f} days old and many reports take over half as long, so longer reporting "
        "delays may not have been seen yet (right truncation). Rates, forecasts and the reserve may be too low until "
        "the history is longer."
    )


def days_to_report(delay: ReportingDelay, share: float) -> float:
    """The wait after which that share of a day's events has been reported."""
    order = np.argsort(delay.days)
    return float(delay.days[order][np.argmax(np.cumsum(delay.weights[order]) >= share)])


def _delays(groups: list[GroupData]) -> tuple[pl.DataFrame, int]:
    """Columns delay, elapsed and count; and the days from the last report that could be known to as-of."""
    frames = [
        data.events.select("action", "date", "reported_date", "quantity")
        for data in groups
        if data.dated and data.model.reporting_delay and data.events.height
    ]
    if not frames or all(frame["reported_date"].null_count() == frame.height for frame in frames):
        return pl.DataFrame(), 0
    # An event with no reported date is known from the day that it happened.
    events = (
        pl.concat(frames)
        .filter(pl.col("action") == "failure", pl.col("date").is_not_null())
        .group_by("date", reported=pl.max_horizontal("date", "reported_date"))
        .agg(count=pl.col("quantity").sum())
        .sort("date", "reported")
    )
    horizon, cut, last = groups[0].as_of, groups[0].observed_to, events["reported"].max()
    if cut is not None and isinstance(last, date):
        horizon = min(horizon, max(cut, last))
    seen = events.select(
        delay=(pl.col("reported") - pl.col("date")).dt.total_days(),
        elapsed=(pl.lit(horizon) - pl.col("date")).dt.total_days(),
        count="count",
    )
    recent = seen.filter(pl.col("elapsed") <= _RECENT_DAYS)
    return recent if recent["count"].sum() >= _ENOUGH_RECENT else seen, (groups[0].as_of - horizon).days
