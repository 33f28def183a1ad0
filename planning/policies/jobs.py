"""One group's next jobs, with what the scheduler needs to know of each."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools
from prefect_reliability.models.common import floats
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.state import FleetState
from prefect_reliability.planning.policies.decide import Policy, next_jobs
from prefect_reliability.planning.policies.rule import scale_words
from prefect_reliability.planning.policies.usage import Watch
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.model_input import GroupData


def job_rows(
    group: FittedGroup, state: FleetState, policy: Policy, settings: PolicyConfig, schedule: ScheduleConfig
) -> pl.DataFrame:
    """A row for each row of `running` that has a job: columns of `schedule`, and the scheduler's own."""
    data, running, scale = group.data, group.data.running, state.usage_rates.scale
    if not data.dated:  # A meter may be called `days` where there is no calendar.
        state = replace(
            state, usage_rates=replace(state.usage_rates, age_days=np.full(running.height, np.nan))
        )
    delay = 0.0 if group.delay is None else float(group.delay.days @ group.delay.weights)
    origins = floats(running, f"origin:{scale}"), floats(running, "origin:days")
    standing, needs, window = next_jobs(state, policy, schedule.horizon_days, _watch(data), delay, origins)
    quantity, per_day = floats(running, "quantity"), standing.per_day
    money = 1.0 if policy.rule.planned else np.nan
    overdue = standing.age >= needs.interval
    # No meter shows a blend of scales, so its jobs are due at an age since the last renewal.
    due_at = needs.interval + (standing.origin if f"origin:{scale}" in running.columns else 0.0)
    left = policy.rule.service_left(standing, np.fmax(standing.age, needs.interval))
    pays = needs.by_target | (needs.saving > 0) | (left >= needs.interval)
    daily = quantity * per_day
    with np.errstate(divide="ignore", invalid="ignore"):
        waiting = np.where(overdue, np.maximum(needs.excess, 0), 0.0) * daily
        early = np.where(needs.by_target, np.maximum(-needs.excess, 0), 0.0) * daily
        numbers = {
            "due_at": due_at,
            "age": standing.age,
            "interval": needs.interval,
            "failure_probability": needs.failure_probability,
            "risk_window": window,
            "expected_saving": money * quantity * needs.saving,
            "delay_cost_per_day": money * waiting,
            "planned_cost": money * policy.rule.planned * quantity * needs.parts,
            "quantity": quantity,
            "parts": np.where(policy.rule.subject == "part", quantity * needs.parts, np.nan),
            "days_left": np.where(
                standing.age == needs.interval, 0 * per_day, (needs.interval - standing.age) / per_day
            ),
            # Missing a reliability target earns no credit for putting off the outlay.
            "late": np.where(needs.by_target, np.maximum(needs.failure_rate * daily, early), waiting),
            "early": early,
            "bend": np.fmax(needs.bend, 0.01 * needs.failure_rate / needs.interval) * daily * per_day,
            "load": settings.workload * quantity,
            "relative_rate": np.full(len(daily), np.nan)
            if needs.relative_rate is None
            else needs.relative_rate,
        }
    renewed = _last_renewed(data)
    numbers["done"] = numbers["load"] * _planned_this_week(data, renewed)
    units, component = running["unit"], data.model.where.get("component", [])
    depot = None if schedule.depot is None else data.units[f"attr:{schedule.depot}"].gather(units)
    return (
        pl.DataFrame({**numbers, "by_target": needs.by_target, "assumed": standing.assumed})
        .with_columns(
            unit_id=running["unit_id"].cast(pl.String),
            component=running["component"]
            .cast(pl.String)
            .fill_null(pl.lit(component[0] if len(component) == 1 else None, pl.String)),
            position=running["position"].cast(pl.String),
            last_renewed=renewed,
            depot=pl.lit(None, pl.String) if depot is None else depot,
            model=pl.lit(data.name),
            group=pl.lit(data.group, pl.String),
            action=pl.lit(policy.rule.action),
            scale=pl.lit(scale),
            scale_words=pl.lit(scale_words(scale)),
            failure_cost=money * float(policy.rule.terms.failure_cost[0].max()),
        )
        .filter(np.isfinite(due_at) & (left > 0) & pays)
    )


def _watch(data: GroupData) -> Watch | None:
    if data.running["usage_known"].all():
        return None
    window = data.running["window"].fill_null(-1).to_numpy()
    start, end = (np.append(floats(data.windows, f"{edge}:days"), 0.0)[window] for edge in ("start", "end"))
    return Watch(start, end, data.model.limit)


def _last_renewed(data: GroupData) -> pl.Series:
    """Planned work on named slots opens no window, yet it too ends the job that called for it."""
    renewed = data.running["renewed_date"].cast(pl.Date)
    planned = data.events["action"] == "preventive"
    if not data.dated or not planned.any():
        return renewed
    latest = data.events.filter(planned).group_by("unit").agg(pl.col("date").max())
    rows = data.running.select("unit").join(latest, on="unit", how="left", maintain_order="left")
    return rows.select(pl.max_horizontal("date", renewed)).to_series()


def _planned_this_week(data: GroupData, renewed: pl.Series) -> Bools:
    """Whether each row was renewed since Monday, other than by entering service or by failing."""
    monday = data.as_of - timedelta(days=data.as_of.weekday())
    planned = (renewed >= monday).fill_null(False).to_numpy().copy()
    if planned.any():
        part = ["unit", *(("component", "position") if data.model.windows() == "lives" else ())]
        rows = data.running.select(part).with_columns(date=renewed).with_row_index().filter(planned)
        rows = rows.filter(pl.col("date").ne_missing(data.units["in_service_date"].gather(rows["unit"])))
        if data.model.windows() == "lives":
            failures = data.events.filter(pl.col("action") == "failure", pl.col("date") >= monday)
            rows = rows.join(failures, on=[*part, "date"], how="anti", nulls_equal=True)
        planned[:] = False
        planned[rows["index"].to_numpy()] = True
    return planned
