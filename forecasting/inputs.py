"""What forecasts and spares both read from a fitted group."""

import calendar
from datetime import date
from zlib import crc32

import numpy as np
import polars as pl

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import NO_DELAY
from prefect_reliability.estimators.strata import AgeRecord, Strata
from prefect_reliability.forecasting.fleet import Cover
from prefect_reliability.forecasting.overdispersion import (
    Overdispersion,
    overdispersion_size,
    price_drift,
)
from prefect_reliability.forecasting.presence import retirement_of
from prefect_reliability.models.common import days_on_record, floats
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.state import FleetState
from prefect_reliability.schemas.dates import add_months, days_ago, month_cuts
from prefect_reliability.schemas.model_input import GroupData

_MONTHS = 37
_FEWEST_EVENTS = 20
_DRIFT_YEARS = 10
_FEWEST_FOR_DRIFT = 50


def state_of(group: FittedGroup) -> FleetState:
    """The group's fleet state. Raises `NotIdentifiableError`, with the reason, where it can give no forecast."""
    data = group.data
    if group.fit is None:
        raise NotIdentifiableError("There is no fit: the `fits` table says why.")
    if not data.dated:
        raise NotIdentifiableError("The data has no dates, so nothing says how fast the units will age.")
    state = group.fleet_state
    if state is None:
        raise NotIdentifiableError(f"A {data.model.kind} model says nothing of the units in service.")
    return state


def cover_of(group: FittedGroup, beyond_cover: bool = False) -> Cover:
    """The cover and the record of each row of `running`."""
    data = group.data
    running, model = data.running, data.model
    windows = data.windows.select(pl.all().exclude(pl.String).gather(running["window"]))
    age, slack = floats(running, "age:days"), floats(windows, "slack_days")
    on_record = days_on_record(data)
    watched = np.where(np.isnan(slack), np.minimum(age, on_record), age - floats(windows, "start:days"))
    days_left, ended = np.full(running.height, np.inf), np.zeros(running.height, dtype=bool)
    for scale, limit in model.limit.items():
        room = limit - floats(running, f"origin:{scale}") - floats(running, f"age:{scale}")
        rate = 1.0 if scale == "days" else np.maximum(floats(running, f"per_day:{scale}"), 1e-30)
        days_left = np.fmin(days_left, room / rate)
        ended |= floats(windows, f"origin:{scale}") + floats(windows, f"end:{scale}") >= limit * (1 - 1e-9)
    wait, retires = np.nan_to_num(floats(running, "days_to_entry")), floats(running, "days_to_retirement")
    return Cover(
        quantity=floats(running, "quantity"),
        days_left=np.clip(np.where(ended, -slack, days_left + wait), -1e6, 1e6),
        service_days=floats(running, "origin:days") + age - wait,
        watched_days=watched,
        blind_days=np.where(np.isnan(slack), watched, slack),
        meter_limits={scale: limit for scale, limit in model.limit.items() if scale != "days"},
        delay=group.delay or NO_DELAY,
        beyond_cover=beyond_cover,
        batch=(floats(data.units, "quantity") > 1)[running["unit"].to_numpy()] & (model.windows() == "lives"),
        days_to_retirement=None if np.isnan(retires).all() else np.nan_to_num(retires, nan=np.inf),
        retirement=retirement_of(data),
    )


def batch_warning(groups: list[GroupData]) -> str | None:
    """Why a model of lives may count too few parts: nothing says which of a batch's units got a new one."""
    model = groups[0].model
    if model.windows() != "lives" or model.first_failure_only:
        return None
    if not any(data.units["quantity"].gather(data.running["unit"]).gt(1).any() for data in groups):
        return None
    return (
        "Some units are batches, whose failed parts are taken to be gone. If they are replaced, forecasts, spares "
        "and the schedule are too low: list each unit, or use `srp`. If not, set `first_failure_only`."
    )


def overdispersion_of(group: FittedGroup) -> Overdispersion:
    """How much the group's last three years of months differed, at like ages, beyond chance."""
    data = group.data
    failures = data.events.select("action", "age:days", "date", "quantity").filter(
        pl.col("action") == "failure"
    )
    events = (
        failures.drop_nulls().group_by("age:days", "date").agg(pl.sum("quantity")).sort("age:days", "date")
    )
    if events["quantity"].sum() < _FEWEST_EVENTS:
        return Overdispersion()
    spans = ("start:days", "end:days", "slack_days")
    windows = (
        data.windows.drop_nulls(spans).group_by(pl.col(spans).round()).agg(pl.sum("quantity")).sort(spans)
    )
    start, end, slack = (floats(windows, name) for name in spans)
    history = AgeRecord(
        start=start,
        end=end,
        quantity=floats(windows, "quantity"),
        size=np.ones(len(end)),
        slack_days=slack,
        per_day=np.ones(len(end)),
        event_window=np.zeros(events.height, dtype=np.int64),
        event_age=np.minimum(floats(events, "age:days"), end.max()),
        event_mode=np.full(events.height, -1),
        event_count=floats(events, "quantity"),
        modes=0,
        delay=group.delay or NO_DELAY,
        whole_days=True,
        by_unit=False,
    )
    months = Strata(history).by_period(month_cuts(data.as_of, _MONTHS), days_ago(events["date"], data.as_of))
    days = data.windows.select(pl.max("end_date") - pl.min("start_date")).item().days
    return Overdispersion(overdispersion_size(months), max(days / MONTH_DAYS, 1.0))


def drift_of(data: GroupData, by_mode: bool) -> float:
    """How much the mean recorded cost has moved from year to year, over the last ten, beyond chance.

    A forecast `by_mode` foresees changes in the mix of modes, so each cost counts against its own mode's mean.
    """
    usual = (pl.sum("cost") / pl.sum("quantity")).over("mode") if by_mode else pl.lit(1.0)
    costed = (
        data.events.select("action", "date", "mode", "cost", "quantity")
        .filter(pl.col("action") == "failure")
        .drop_nulls(["date", "cost"])
        .with_columns(each=pl.col("cost") / pl.col("quantity") / usual)
        .filter(pl.col("each").is_finite())
    )
    year, each = days_ago(costed["date"], data.as_of) // 365, floats(costed, "each")
    year = (year - year.min(initial=np.inf)).astype(np.int64)
    rows = np.bincount(year)[:_DRIFT_YEARS]
    weight, total, squares = (
        np.bincount(year, floats(costed, "quantity") * each**n)[:_DRIFT_YEARS] for n in range(3)
    )
    full = rows >= _FEWEST_FOR_DRIFT
    mean = total[full] / weight[full]
    return price_drift(
        mean, np.sqrt(np.maximum(squares[full] / weight[full] - mean**2, 0) / (rows[full] - 1))
    )


def period_ends(as_of: date, months: int, calendar_months: bool) -> list[date]:
    """The last day of each period. Calendar months are led by the rest of the present one."""
    start = as_of.replace(day=calendar.monthrange(as_of.year, as_of.month)[1]) if calendar_months else as_of
    return [add_months(start, step) for step in range(start == as_of, months + 1)]


def generator(seed: int, *names: str | None) -> np.random.Generator:
    """Random numbers that depend on nothing but the config's seed and these names."""
    return np.random.default_rng([seed, *(crc32(repr(name).encode()) for name in names)])
