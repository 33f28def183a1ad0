"""The forecast with the scheduled work done, beside the one without.

The fleet's state says what share of each period's failures the jobs prevent. That share is taken off the
published forecast, which so keeps its seasons, its level and its prices.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import NO_DELAY
from prefect_reliability.forecasting.changes import with_changes
from prefect_reliability.forecasting.expectation import expect
from prefect_reliability.forecasting.inputs import cover_of, state_of
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.schemas.config import Config

_AMOUNTS = ("events", "cost")
_WITH_WORK = [f"{amount}_with_work" for amount in _AMOUNTS]
_PERIOD = ["forecast", "period_end"]
_JOB = ["policy", "group", "unit_id", "component", "position", "action", "due_date"]
_SHARES = {
    "forecast": pl.String,
    "group": pl.String,
    "mode": pl.String,
    "period_end": pl.Date,
    "kept": pl.Float64,
}


def with_scheduled_work(
    tables: dict[str, pl.DataFrame], config: Config, fitted: list[FittedGroup]
) -> dict[str, pl.DataFrame]:
    """`forecast` and `forecast_total` with their `_with_work` columns, which stay null where a model has no policy."""
    forecast, shares, planned = tables["forecast"], [pl.DataFrame(schema=_SHARES)], []
    for name, settings in config.forecasts.items():
        policies = [policy for policy, one in config.policies.items() if one.model == settings.model]
        ends = forecast.filter(forecast=name)["period_end"].unique().sort()
        if not policies or ends.is_empty():
            continue
        planned.append(name)
        due = (
            tables["schedule"]
            .select(_JOB)
            .filter(pl.col("policy").is_in(policies), pl.col("due_date") < ends[-1])
        )
        jobs, groups = (
            due.partition_by("group", as_dict=True),
            [one for one in fitted if one.data.name == settings.model],
        )
        days = (ends - groups[0].data.as_of).dt.total_days().to_numpy().astype(float)
        for group in with_changes(groups, settings, days[-1]) if jobs else ():
            if (group.data.group,) in jobs:
                for mode, share in _shares_kept(group, jobs[group.data.group,], days).items():
                    key = {"forecast": name, "group": group.data.group, "mode": mode}
                    shares.append(pl.DataFrame({**key, "period_end": ends, "kept": share}, schema=_SHARES))
    if not planned:
        return {}
    kept = pl.when(pl.col("forecast").is_in(planned)).then(pl.col("kept").fill_null(1.0))
    whole, by_mode = pl.col("mode").is_null(), [*_PERIOD, "group"]
    forecast = (
        forecast.join(
            pl.concat(shares), on=[*by_mode, "mode"], how="left", nulls_equal=True, maintain_order="left"
        )
        .with_columns((pl.col(_AMOUNTS) * kept).name.suffix("_with_work"))
        .with_columns(
            pl.when(whole & (~whole).any().over(by_mode) & pl.col(name).is_not_null())
            .then(pl.col(name).filter(~whole).sum().over(by_mode))
            .otherwise(name)
            for name in _WITH_WORK
        )
        .drop("kept")
    )
    spared = (
        forecast.filter(whole, pl.col("forecast").is_in(planned))
        .group_by(_PERIOD)
        .agg(
            (pl.col(amount) - pl.col(name)).sum().alias(f"spared_{amount}")
            for amount, name in zip(_AMOUNTS, _WITH_WORK, strict=True)
        )
    )
    total = (
        tables["forecast_total"]
        .join(spared, on=_PERIOD, how="left", maintain_order="left")
        .with_columns(
            (pl.col(amount) - pl.col(f"spared_{amount}")).alias(f"{amount}_with_work") for amount in _AMOUNTS
        )
        .drop(f"spared_{amount}" for amount in _AMOUNTS)
    )
    return {
        "forecast": _to_date(forecast, "forecast", "group", "mode"),
        "forecast_total": _to_date(total, "forecast"),
    }


def _to_date(table: pl.DataFrame, *series: str) -> pl.DataFrame:
    return table.with_columns(pl.col(_WITH_WORK).cum_sum().over(series).name.prefix("cumulative_"))


def _shares_kept(group: FittedGroup, jobs: pl.DataFrame, days: Floats) -> dict[str | None, Floats]:
    """For each mode, and for all under None: the share of each period's failures that still comes."""
    try:
        state, cover = state_of(group), replace(cover_of(group), retirement=None)
        job_day, anew = _first_jobs(group, jobs)
        leaves = np.inf if cover.days_to_retirement is None else cover.days_to_retirement
        until = replace(cover, days_to_retirement=np.minimum(leaves, job_day))
        without, before = (expect(state, one, days, sampled_rows=1) for one in (cover, until))
        worked = np.isfinite(job_day)
        wait, pace = np.where(worked, job_day, 0.0), state.usage_rates.per_day(0, state.usage_rates.rates)
        # A failed part that is not replaced leaves nothing to work on.
        gone = (not getattr(state, "renews", True)) | (False if cover.batch is None else cover.batch)
        renewed = replace(
            cover,
            quantity=cover.quantity * worked * np.where(gone, np.exp(before.row_log_none), 1.0),
            service_days=-wait,
            watched_days=0 * wait,
            blind_days=0 * wait,
            meter_limits={},
            delay=NO_DELAY,
        )
        after = expect(state.renewed(state.age + pace * wait, anew), renewed, days, sampled_rows=1)
    except NotIdentifiableError:  # The forecast has said so.
        return {}
    plain, done = without.mean[0, :, : len(days)], (before.mean + after.mean)[0, :, : len(days)]
    return dict(
        zip(
            (*without.modes, None),
            np.divide(done, plain, out=np.ones_like(plain), where=plain > 0),
            strict=True,
        )
    )


def _first_jobs(group: FittedGroup, jobs: pl.DataFrame) -> tuple[Floats, Bools]:
    """For each row of `running`: the days to its first job, or infinity, and whether that brings a new unit."""
    running = group.data.running
    named = [name for name in ("position", "component") if running[name].count()]
    key, rows = ["unit_id", *named], running.select(pl.col("unit_id", *named).cast(pl.String), "age:days")
    if running["unit"].n_unique() < running.height:
        # Parts with no named position can share a key. The oldest is due first.
        rows = rows.with_columns(twin=pl.col("age:days").rank("ordinal", descending=True).over(key))
        jobs = jobs.with_columns(twin=pl.col("due_date").rank("ordinal").over("policy", *key))
        key.append("twin")
    if jobs["policy"].n_unique() > 1:
        jobs = jobs.sort("due_date", "policy").unique(key, keep="first")
    found = rows.join(
        jobs.select(*key, "due_date", "action"), on=key, how="left", nulls_equal=True, maintain_order="left"
    )
    day = (found["due_date"] - group.data.as_of).dt.total_days().cast(pl.Float64).fill_null(np.inf)
    return day.to_numpy(), (found["action"] == "replace_unit").fill_null(False).to_numpy()
