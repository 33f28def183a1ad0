"""Books every policy's jobs into the workshop, within its capacity and its budget."""

from collections.abc import Iterable
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Ints
from prefect_reliability.planning.schedule.booking import NO_DAY, DepotLoad, book
from prefect_reliability.planning.schedule.budget import book_within
from prefect_reliability.planning.schedule.jobs import JOB_KEY, Jobs
from prefect_reliability.planning.schedule.reasons import job_reason, left_out_alerts
from prefect_reliability.planning.schedule.workshop import Workshop
from prefect_reliability.schemas.config.policies import WEEKDAYS, ScheduleConfig
from prefect_reliability.schemas.tables import TABLES, conform, stack
from prefect_reliability.spill import gathered, in_batches, stacked

_LAST_DATE = date(9998, 12, 31)


def schedule_tables(
    pieces: Iterable[pl.DataFrame], settings: ScheduleConfig, as_of: date, previous: pl.DataFrame | None
) -> dict[str, pl.DataFrame]:
    """`schedule`, `workload` and `alerts`, from the frames of `job_rows`."""
    rows = stacked(pieces, passing=True)
    if rows.is_empty():
        return {name: stack(name, []) for name in ("schedule", "workload", "alerts")}
    left, horizon = pl.col("days_left"), settings.horizon_days
    rows = rows.with_columns(
        dated=left.is_not_nan(),
        overdue=(pl.col("age") > pl.col("interval")) & pl.col("age").is_not_nan(),
        # An idle unit never falls due, or has been due for no known time.
        ideal=pl.when(left.is_between((date.min - as_of).days, (_LAST_DATE - as_of).days)).then(
            (left + 1e-9).floor().cast(pl.Int64, strict=False)
        ),
    )
    rows = rows.with_columns(
        best=pl.when(left <= 0).then(0).otherwise("ideal"), frozen=_frozen(rows, previous, settings, as_of)
    )
    bookable = rows["best"].is_not_null() | (rows["frozen"] != NO_DAY)
    undated = rows.clear() if bookable.all() else gathered(rows, (~bookable).arg_true())
    rows, workload = _book(gathered(rows, bookable.arg_true()) if undated.height else rows, settings, as_of)
    rows = pl.concat([rows, undated.with_columns(unfunded=False)], how="diagonal", rechunk=False)

    day = pl.col("day")
    rows = rows.with_columns(
        status=pl.when("unfunded")
        .then(pl.lit("unfunded"))
        .when(day == NO_DAY)
        .then(pl.lit("unplaced"))
        .when("overdue")
        .then(pl.lit("overdue"))
        .when(~pl.col("dated"))
        .then(pl.lit("undated"))
        .when(day < horizon)
        .then(pl.lit("due"))
        .otherwise(pl.lit("later"))
    )
    # What needs attention comes before the work that lies past the horizon.
    place = pl.when(day >= 0).then(day).when(pl.col("status") != "later").then(horizon - 0.5)
    keys = place, -pl.col("late").fill_nan(0.0), (-pl.col("age") / pl.col("interval")).fill_nan(0.0)
    order = rows.select(pl.arg_sort_by(*keys, nulls_last=True, maintain_order=True)).to_series()
    if not settings.list_later:
        order = order.filter(((rows["status"] != "later") | (rows["best"] < horizon)).gather(order))
    rows = gathered(rows, order)

    def published(jobs: pl.DataFrame) -> pl.DataFrame:
        jobs = jobs.with_columns(
            due_date=pl.when(day >= 0).then(pl.lit(as_of) + pl.duration(days=day)),
            ideal_date=pl.lit(as_of) + pl.duration(days="ideal"),
            reason=job_reason(settings),
        )
        return conform("schedule", jobs.select(list(TABLES["schedule"])))

    return {
        "schedule": in_batches(rows, published),
        "workload": workload,
        "alerts": left_out_alerts(rows, settings),
    }


def _frozen(rows: pl.DataFrame, previous: pl.DataFrame | None, settings: ScheduleConfig, as_of: date) -> Ints:
    """The day promised to each job by the last schedule, where that day is inside the frozen period."""
    if previous is None or not settings.frozen_days or not {*JOB_KEY, "due_date"} <= set(previous.columns):
        return np.full(rows.height, NO_DAY)
    day = (pl.col("due_date") - as_of).dt.total_days()
    # Parts with no named position can share a key, and are matched in their order.
    twin = pl.int_range(pl.len()).over(JOB_KEY).alias("twin")
    promised = previous.filter(day.is_between(0, settings.frozen_days - 1)).select(*JOB_KEY, twin, frozen=day)
    candidates = (
        rows.select(JOB_KEY).with_row_index().filter(pl.col("unit_id").is_in(promised["unit_id"].implode()))
    )
    matched = candidates.with_columns(twin).join(promised, on=[*JOB_KEY, "twin"], nulls_equal=True)
    days = np.full(rows.height, NO_DAY)
    days[matched["index"].to_numpy()] = matched["frozen"].to_numpy()
    return days


def _capacity(settings: ScheduleConfig, depot: str | None) -> float:
    if isinstance(settings.capacity, dict):
        return 0.0 if depot is None else settings.capacity.get(depot, 0.0)
    return np.inf if settings.capacity is None else settings.capacity


def _book(rows: pl.DataFrame, settings: ScheduleConfig, as_of: date) -> tuple[pl.DataFrame, pl.DataFrame]:
    depots = rows["depot"].unique().sort().to_list()
    # A policy with no costs counts a failure as 1. Beside the others, it counts as their dearest.
    cost = pl.col("failure_cost").fill_nan(None)
    weight = pl.when(cost.is_null()).then(cost.max().fill_null(1.0)).otherwise(1.0)
    columns = rows.select(
        (pl.col("late", "early", "bend").fill_nan(0.0) * weight).clip(0.0, 1e30),
        "load",
        day=pl.col("best").fill_null(pl.col("frozen")).cast(pl.Int64),
        deadline="by_target",
        unit=(pl.col("unit_id").rank("dense") if settings.setup_cost else pl.int_range(pl.len())).cast(
            pl.Int64
        ),
        depot=(pl.col("depot").rank("dense").fill_null(0).cast(pl.Int64) - int(None not in depots)),
    ).with_columns(pl.col("bend").clip(1e-12))
    jobs = Jobs(**{column.name: column.to_numpy() for column in columns})
    workshop = Workshop(
        today=as_of,
        horizon_days=settings.horizon_days,
        capacity=np.array([_capacity(settings, depot) for depot in depots], dtype=float),
        done=np.bincount(jobs.depot, rows["done"].to_numpy(), len(depots)).astype(float),
        working=tuple(day in settings.working_days for day in WEEKDAYS),
        holidays=tuple(settings.holidays),
        setup_cost=settings.setup_cost,
        time_limit_seconds=settings.time_limit_seconds,
    )
    frozen, price = rows["frozen"].to_numpy(), rows["planned_cost"].fill_nan(0.0).to_numpy()
    booking, unfunded = book(jobs, workshop, frozen), np.zeros(len(jobs), dtype=bool)
    inside = (booking.day >= 0) & (booking.day < settings.horizon_days)
    if settings.budget is not None and price @ inside > settings.budget:
        saving = rows["expected_saving"].fill_nan(0.0).to_numpy()
        booking, unfunded = book_within(settings.budget, price, saving, jobs, workshop, frozen)
    booked = rows.with_columns(
        day=booking.day,
        shared=booking.shared,
        displaced=booking.displaced,
        unfunded=unfunded,
        weekly=workshop.capacity[jobs.depot],
    )
    return booked, stack("workload", [_workload(load, depots[load.depot], as_of) for load in booking.loads])


def _workload(load: DepotLoad, depot: str | None, as_of: date) -> pl.DataFrame:
    monday = as_of - timedelta(days=as_of.weekday())
    return pl.DataFrame(
        {
            "week_start": np.datetime64(monday) + 7 * np.arange(len(load.booked)),
            "capacity": np.where(np.isinf(load.capacity), np.nan, load.capacity),
            "booked": load.booked,
            "jobs": load.jobs,
        }
    ).with_columns(depot=pl.lit(depot, pl.String), method=pl.lit(load.method), gap=load.gap)
