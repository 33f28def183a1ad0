"""The units that a forecast counts beside those now in service: the lately retired, and those yet to enter.

They become further rows of a group's `running`, so that every kind of model forecasts them as it does the rest.
`running` also gains `days_to_entry`, `days_to_retirement` (negative where that is past), `shipped` and `is_sale`.
"""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.models.common import floats, meters, window_per_day
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.schemas.config.forecasts import FleetPlan
from prefect_reliability.schemas.dates import add_months
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief

_PART = ("component", "position")
_MIX_DAYS = 365
_MOST_KINDS = 16
_SALE_DAYS = 6
"""A month's sales enter service on so many days, evenly spread."""


def with_changes(groups: list[FittedGroup], plan: FleetPlan, horizon_days: float) -> list[FittedGroup]:
    """The groups, with a row of `running` for every unit that may yet bring a failure to report."""
    if not groups[0].data.dated:
        return groups
    as_of = groups[0].data.as_of
    listed = plan.fleet_plan and any(
        _retirements(group.data).filter(_days_on(as_of) > 0).height for group in groups
    )
    sales = _sales([group.data for group in groups], plan, horizon_days) if plan.sales else None
    changed = []
    for place, group in enumerate(groups):
        data = group.data
        added = [_retired(group)] if data.model.adapt else []
        entrants = [_listed_entrants(data, plan.fleet_plan), *([] if sales is None else [sales[place]])]
        if listed:
            data = _with_listed_retirements(data)
        if entrants := [frame for frame in entrants if frame.height]:
            data, rows = _with_entrants(data, pl.concat(entrants, how="diagonal_relaxed"), listed)
            added.append(rows)
        if added := [rows for rows in added if rows.height]:
            data = replace(data, running=pl.concat([data.running, *added], how="diagonal_relaxed"))
        changed.append(group if data is group.data else replace(group, data=data))
    return changed


def without_unshipped(groups: list[FittedGroup]) -> list[FittedGroup] | None:
    """The groups of `with_changes`, less the entrants that have not been shipped. None where there is none."""
    planned = [floats(group.data.running, "shipped") == 0 for group in groups]
    if not any(rows.any() for rows in planned):
        return None
    return [
        replace(group, data=replace(group.data, running=group.data.running.filter(~rows)))
        for group, rows in zip(groups, planned, strict=True)
    ]


def plan_warning(groups: list[FittedGroup], plan: FleetPlan) -> str | None:
    """Why some of the units that the plan asks for are not counted, as the end of a sentence."""
    data = groups[0].data
    if plan.fleet_plan and data.entries_without_group:
        return (
            f"leaves out {brief(data.entries_without_group)} listed units, "
            "since their group has no unit in service yet, and so no fit."
        )
    if isinstance(plan.sales, dict) and plan.sales and max(plan.sales) < f"{data.as_of:%Y-%m}":
        return f"counts no new units, since the last month in `sales` is {max(plan.sales)}."
    return None


def in_service(data: GroupData) -> pl.Series:
    """The rows of `running` that are named units, in service now or listed to enter it."""
    running = data.running
    return pl.Series(~(floats(running, "days_to_retirement") <= 0) & (floats(running, "is_sale") != 1))


def _days_on(as_of: date, column: str = "retired_date") -> pl.Expr:
    return (pl.col(column) - as_of).dt.total_days().cast(pl.Float64)


def _retirements(data: GroupData) -> pl.DataFrame:
    return (
        data.retirements
        if data.retirements.height
        else pl.DataFrame(schema={"unit": pl.Int64, "retired_date": pl.Date})
    )


def _with_listed_retirements(data: GroupData) -> GroupData:
    """The list takes the place of the rate seen so far: with both, each retirement would count twice."""
    days = _retirements(data).select("unit", days_to_retirement=_days_on(data.as_of))
    running = data.running.join(days, on="unit", how="left", maintain_order="left")
    return replace(data, running=running, retirements=data.retirements.clear())


def _retired(group: FittedGroup) -> pl.DataFrame:
    """The last part of each unit retired so lately that a failure of it may be still unreported."""
    data = group.data
    pending = (data.as_of - (data.observed_to or data.as_of)).days
    pending = max(pending, 0 if group.delay is None else group.delay.days.max())
    lately = (
        _retirements(data)
        .select("unit", days_to_retirement=_days_on(data.as_of))
        .filter(pl.col("days_to_retirement").is_between(-pending, 0, closed="right"))
    )
    if lately.is_empty():
        return lately
    last = data.windows.join(lately, on="unit", maintain_order="left").unique(
        ["unit", *_PART], keep="last", maintain_order=True
    )
    last = last.filter(~pl.col("failed")) if "failed" in last.columns else last
    rates = {scale: pl.Series(window_per_day(data, last, scale), nan_to_null=True) for scale in data.scales}
    return last.select(
        *("unit", "unit_id", "window", *_PART, "quantity", "usage_known", "days_to_retirement"),
        *(f"origin:{scale}" for scale in data.scales),
        *(rate.alias(f"per_day:{scale}") for scale, rate in rates.items()),
        *((pl.col(f"end:{s}") + pl.col("slack_days") * rate).alias(f"age:{s}") for s, rate in rates.items()),
        renewed_date=pl.lit(data.as_of)
        - pl.duration(days=(pl.col("end:days") + pl.col("slack_days")).ceil()),
    )


def _listed_entrants(data: GroupData, fleet_plan: bool) -> pl.DataFrame:
    """A unit that is shipped and not yet sold is counted with or without a plan."""
    if data.entries.is_empty():
        return data.entries
    return data.entries.filter(pl.col("shipped") | fleet_plan).with_columns(count="quantity")


def _sales(groups: list[GroupData], plan: FleetPlan, horizon_days: float) -> list[pl.DataFrame]:
    """Each group's part of the new units, which are taken to be like those of the latest year of entries."""
    as_of, days, counts = groups[0].as_of, [], []
    for step in range(int(horizon_days // 28) + 2):
        start = add_months(as_of.replace(day=1), step)
        stop, first = add_months(start, 1), max(start, as_of + timedelta(1))
        if first < stop and (first - as_of).days <= horizon_days and (sold := plan.sold_in(start)):
            days += list(
                (first - as_of).days + (stop - first).days * (np.arange(_SALE_DAYS) + 0.5) / _SALE_DAYS - 0.5
            )
            counts += [sold * (stop - first).days / (stop - start).days / _SALE_DAYS] * _SALE_DAYS
    entered = [day for data in groups if isinstance(day := data.units["in_service_date"].max(), date)]
    if not days or not entered:
        return [pl.DataFrame()] * len(groups)
    since = max(entered) - timedelta(_MIX_DAYS)
    recent = [data.units.filter(pl.col("in_service_date") > since) for data in groups]
    # Groups made from a column of the events share their units, and each of them takes every sale.
    total = (
        pl.concat(units.select("unit_id", "quantity") for units in recent).unique("unit_id")["quantity"].sum()
    )
    when = pl.DataFrame({"days_to_entry": days, "count": counts})
    return [
        _kinds(units)
        .join(when, how="cross", maintain_order="left_right")
        .with_columns(
            count=pl.col("count") * pl.col("weight") / total,
            in_service_date=pl.lit(as_of) + pl.duration(days=pl.col("days_to_entry").round()),
            unit_id=pl.lit("(new)"),
            is_sale=True,
            shipped=False,
        )
        .drop("weight")
        for units in recent
    ]


def _kinds(units: pl.DataFrame) -> pl.DataFrame:
    """A few units that stand for all of `units` in their own columns, each with the `weight` of its kind."""
    traits = [name for name in units.columns if name.startswith("attr:")]
    kinds = (
        units.group_by(*traits, batch=pl.col("quantity") > 1)
        .agg(pl.max("quantity"), weight=pl.sum("quantity"))
        .sort(*(pl.col(name).cast(pl.Float64, strict=False) for name in traits), *traits, "batch")
        .drop("batch")
    )
    if kinds.height <= _MOST_KINDS:
        return kinds
    running, sampled = np.cumsum(floats(kinds, "weight")), _MOST_KINDS * 4
    picked = np.searchsorted(running, running[-1] * (np.arange(sampled) + 0.5) / sampled)
    rows, times = np.unique(picked, return_counts=True)
    return kinds[rows].with_columns(weight=pl.Series(times * running[-1] / sampled))


def _with_entrants(data: GroupData, entrants: pl.DataFrame, retire: bool) -> tuple[GroupData, pl.DataFrame]:
    """`data` with the entrants among its units, and their rows for `running`. Their usage is not yet known."""
    waits = _days_on(data.as_of, "in_service_date")
    entrants = entrants.with_columns(
        unit=data.units.height + pl.int_range(pl.len()),
        usage_known=not meters(data),
        listed=True,
        other_claims=False,
        days_to_entry=pl.coalesce(pl.col("^days_to_entry$"), waits).alias("days_to_entry"),
        **{"per_day:days": 1.0},
    )
    new = entrants.select(name for name in data.units.columns if name in entrants.columns)
    parts = pl.concat(frame.select(_PART) for frame in (data.running, data.windows)).unique().sort(_PART)
    rows = entrants.select(
        *("unit", "unit_id", "usage_known", "per_day:days", "days_to_entry", "shipped", pl.col("^is_sale$")),
        *(
            [_days_on(data.as_of).alias("days_to_retirement")]
            if retire and "retired_date" in entrants
            else []
        ),
        quantity="count",
        renewed_date="in_service_date",
        **{"age:days": 0.0, "origin:days": 0.0},
    ).join(parts, how="cross", maintain_order="left_right")
    return replace(data, units=pl.concat([data.units, new], how="diagonal_relaxed")), rows
