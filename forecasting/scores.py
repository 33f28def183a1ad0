"""One group's past forecast beside what followed, and beside a trailing average."""

from datetime import date, timedelta

import numpy as np
import polars as pl
from scipy.stats import poisson

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.common import floats, size_column, unit_sizes
from prefect_reliability.models.delay import days_to_report
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables.forecasts import BACKTEST_TABLES

_TRAILING_DAYS = 365
_REPORTED_SHARE = 0.97
"""A period is scored once this share of its last day's events would have been reported."""


def score(
    then: GroupData, now: GroupData | None, forecast: pl.DataFrame, risk: pl.DataFrame
) -> tuple[pl.DataFrame, dict[str, object]]:
    """Rows of `backtest` for the periods in `forecast`, and the figures of one row of `backtest_summary`.

    Only the units that were in service at the origin count, since no forecast includes later ones.
    """
    ends, level = forecast["period_end"], forecast["level"][0]
    followed = failures_of(now or then).filter(
        pl.col("date").is_between(then.as_of, ends[-1], closed="right")
    )
    followed = followed.join(risk.select("unit_id"), on="unit_id", how="semi")
    period = ends.search_sorted(followed["date"]).cast(pl.Int64).to_numpy()
    actual, spent = (sum_by(period, floats(followed, name), len(ends)) for name in ("quantity", "cost"))
    days = floats(
        forecast.select(days=(pl.col("period_end") - pl.col("period_start")).dt.total_days() + 1), "days"
    )
    naive, naive_cost = np.outer(trailing(then), days)
    naive_lower, naive_upper = poisson_interval(naive, level)
    rows = forecast.with_columns(
        origin=pl.lit(then.as_of),
        actual=actual,
        cumulative_actual=np.cumsum(actual),
        actual_cost=spent,
        naive=naive,
        naive_lower=naive_lower,
        naive_upper=naive_upper,
        naive_cost=naive_cost,
    ).with_columns(
        pl.when(pl.col("cost").is_not_null()).then(pl.col("actual_cost", "naive_cost")).name.keep(),
        covered=pl.col("actual").is_between("lower", "upper"),
        cumulative_covered=pl.col("cumulative_actual").is_between("cumulative_lower", "cumulative_upper"),
    )
    last, priced = rows.row(-1, named=True), rows["cost"][0] is not None
    totals = ("events", "lower", "upper", "actual", "covered", "cost", "cost_lower", "cost_upper")
    return rows.select(list(BACKTEST_TABLES["backtest"])), {
        **{name: last[f"cumulative_{name}"] for name in totals},
        "periods": rows.height,
        "naive": naive.sum(),
        "actual_cost": spent.sum() if priced else None,
        "naive_cost": naive_cost.sum() if priced else None,
        "period_coverage": rows["covered"].mean(),
        "mean_absolute_error": np.abs(floats(rows, "events") - actual).mean(),
        "naive_mean_absolute_error": np.abs(naive - actual).mean(),
        "interval_score": interval_score(floats(rows, "lower"), floats(rows, "upper"), actual, level),
        "naive_interval_score": interval_score(naive_lower, naive_upper, actual, level),
        **_ranking(then, risk, followed),
    }


def last_complete_day(groups: list[GroupData], delay: ReportingDelay | None) -> date:
    """The last date whose events have nearly all been reported."""
    as_of = groups[0].as_of
    wait = 0.0 if delay is None else days_to_report(delay, _REPORTED_SHARE)
    return min(groups[0].observed_to or as_of, as_of - timedelta(int(wait)))


def failures_of(data: GroupData) -> pl.DataFrame:
    """A failure with no cost takes the mean of the rest, as it does in the forecast."""
    each = pl.col("cost").sum() / pl.col("quantity").filter(pl.col("cost").is_not_null()).sum()
    return data.events.filter(pl.col("action") == "failure").select(
        "unit", "unit_id", "date", "quantity", pl.col("cost").fill_null(each * pl.col("quantity"))
    )


def trailing(data: GroupData) -> tuple[float, float]:
    """The daily events and cost of the last year, or of all the record where that is shorter."""
    end: date = data.observed_to or data.as_of
    days = int(
        np.clip(np.max(days_ago(data.windows["start_date"].drop_nulls(), end), initial=0), 1, _TRAILING_DAYS)
    )
    recent = failures_of(data).filter(pl.col("date") > end - timedelta(days))
    return floats(recent, "quantity").sum() / days, floats(recent, "cost").sum() / days


def _ranking(data: GroupData, risk: pl.DataFrame, followed: pl.DataFrame) -> dict[str, object]:
    """The failures on the tenth of the fleet that each ranking picks: of its exposure, where it has one.

    Counted by units, any ranking would look good just by picking the largest.
    """
    units = risk
    for column in (
        data.units.select("unit_id", size=unit_sizes(data)).unique("unit_id", keep="first"),
        data.running.group_by("unit_id").agg(age=pl.max("age:days")),
        failures_of(data).group_by("unit_id").agg(past=pl.sum("quantity")),
        followed.group_by("unit_id").agg(actual=pl.sum("quantity")),
    ):
        units = units.join(column, on="unit_id", how="left", maintain_order="left")
    size = floats(units, "quantity") * np.nan_to_num(floats(units, "size"), nan=1.0)
    size *= floats(units, "quantity").sum() / size.sum()
    past, actual = (np.nan_to_num(floats(units, name)) for name in ("past", "actual"))
    return {
        "tenth_of": size_column(data) or "units",
        "on_riskiest_tenth": on_top_tenth(floats(units, "expected_events") / size, size, actual),
        "on_most_failed_tenth": on_top_tenth(past / size, size, actual),
        "on_oldest_tenth": on_top_tenth(floats(units, "age"), size, actual),
    }


def interval_score(lower: Floats, upper: Floats, actual: Floats, level: float) -> float:
    """The mean width, plus 2/(1 − level) times each miss. Lower is better, and honesty scores best."""
    missed = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * missed))


def poisson_interval(mean: Floats, level: float) -> tuple[Floats, Floats]:
    """The interval that takes `mean` for the truth."""
    lower, upper = (np.nan_to_num(poisson.ppf(0.5 + side * level / 2, mean)) for side in (-1, 1))
    return lower, upper


def on_top_tenth(rank: Floats, quantity: Floats, events: Floats) -> float:
    """The events on the tenth of units that `rank` puts highest. Ties at the edge count in proportion."""
    _, tier = np.unique(-rank, return_inverse=True)
    size = np.bincount(tier, quantity)
    inside = np.clip(
        (np.ceil(size.sum() / 10 - 1e-9) - (np.cumsum(size) - size)) / np.maximum(size, 1e-300), 0, 1
    )
    return float(inside @ np.bincount(tier, events))
