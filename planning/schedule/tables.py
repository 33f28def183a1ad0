"""Books every policy's jobs into the workshop, and words the reason for each date."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Ints
from prefect_reliability.planning.schedule.booking import NO_DAY, DepotLoad, book
from prefect_reliability.planning.schedule.jobs import JOB_KEY, Jobs
from prefect_reliability.planning.schedule.workshop import Workshop
from prefect_reliability.schemas.alerts import Alert, alert_table
from prefect_reliability.schemas.config.policies import WEEKDAYS, ScheduleConfig
from prefect_reliability.schemas.tables import TABLES, stack
from prefect_reliability.wording import counted

_LAST_DATE = date(9998, 12, 31)


def schedule_tables(
    pieces: list[pl.DataFrame], settings: ScheduleConfig, as_of: date, previous: pl.DataFrame | None
) -> dict[str, pl.DataFrame]:
    """`schedule`, `workload` and `alerts`, from the frames of `job_rows`."""
    if not any(piece.height for piece in pieces):
        return {name: stack(name, []) for name in ("schedule", "workload", "alerts")}
    left, horizon = pl.col("days_left"), settings.horizon_days
    rows = pl.concat(pieces).with_columns(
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
    bookable = (pl.col("best").is_not_null()) | (pl.col("frozen") != NO_DAY)
    booked, workload = _book(rows.filter(bookable), settings, as_of)
    rows = pl.concat([booked, rows.filter(~bookable)], how="diagonal")

    day = pl.col("day")
    rows = rows.with_columns(
        status=pl.when(day == NO_DAY)
        .then(pl.lit("unplaced"))
        .when("overdue")
        .then(pl.lit("overdue"))
        .when(~pl.col("dated"))
        .then(pl.lit("undated"))
        .when(day < horizon)
        .then(pl.lit("due"))
        .otherwise(pl.lit("later"))
    )
    if not settings.list_later:
        rows = rows.filter((pl.col("status") != "later") | (pl.col("best") < horizon))
    # What needs attention comes before the work that lies past the horizon.
    place = pl.when(day >= 0).then(day).when(pl.col("status") != "later").then(horizon - 0.5)
    rows = rows.sort(
        place,
        -pl.col("late").fill_nan(0.0),
        (-pl.col("age") / pl.col("interval")).fill_nan(0.0),
        nulls_last=True,
        maintain_order=True,
    ).with_columns(
        due_date=pl.when(day >= 0).then(pl.lit(as_of) + pl.duration(days=day)),
        ideal_date=pl.lit(as_of) + pl.duration(days="ideal"),
        reason=_reason(settings),
    )
    return {
        "schedule": stack("schedule", [rows.select(list(TABLES["schedule"]))]),
        "workload": workload,
        "alerts": _alerts(rows, settings),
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
    booking = book(jobs, workshop, rows["frozen"].to_numpy())
    booked = rows.with_columns(
        day=booking.day,
        shared=booking.shared,
        displaced=booking.displaced,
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


def _figure(column: str) -> pl.Expr:
    """`wording.brief`, for a million rows at once."""
    value = pl.col(column)
    whole = value.round().cast(pl.Int64, strict=False).cast(pl.String).str.reverse()
    whole = whole.str.replace_all(r"(\d{3})\B", "${1},").str.reverse()
    return (
        pl.when(value.is_between(100, 1e15))
        .then(whole)
        .otherwise(value.round_sig_figs(3).cast(pl.String).str.strip_suffix(".0"))
    )


def _no_capacity_given(settings: ScheduleConfig) -> pl.Expr:
    if not isinstance(settings.capacity, dict):
        return pl.lit(False)
    return ~pl.col("depot").is_in(list(settings.capacity)).fill_null(False)


def _reason(settings: ScheduleConfig) -> pl.Expr:
    day, relative, ok = pl.col("day"), pl.col("relative_rate"), pl.col("day") >= 0
    aim = pl.when("by_target").then(pl.lit("reliability limit")).otherwise(pl.lit("cheapest interval"))

    def say(when: pl.Expr, text: str, *values: pl.Expr | str) -> pl.Expr:
        return pl.when(when).then(pl.format(text, *values) if values else pl.lit(text))

    unknown_depot, too_big = _no_capacity_given(settings), pl.col("load") > pl.col("weekly")
    return pl.concat_str(
        pl.format(
            "{} its {} of {} {}.",
            pl.when("overdue").then(pl.lit("Past")).otherwise(pl.lit("Due at")),
            aim,
            _figure("interval"),
            "scale_words",
        ),
        say(
            relative.is_not_nan() & ~relative.is_between(0.8, 1.25),
            "It fails at {} times the average unit's rate.",
            relative.round_sig_figs(2),
        ),
        say(pl.col("action") == "replace_all", "That allows for the likely ages of its parts."),
        say(pl.col("assumed"), "Its usage is unknown and inferred from the fleet's: take a reading."),
        say(pl.col("age").is_nan(), "Its age is unknown: take a reading."),
        say(pl.col("dated") & day.is_null(), "At its present use it will not get there."),
        say(pl.col("frozen") != NO_DAY, "The date is frozen."),
        say(ok & (pl.col("shared") > 0), "It shares a visit with {} more, to save set-up.", "shared"),
        say(ok & pl.col("displaced"), "Moved to fit the workshop's capacity."),
        pl.when(day == NO_DAY).then(
            pl.coalesce(
                say(unknown_depot, "Not placed: `capacity` does not name its depot."),
                say(too_big, "Not placed: it needs more than a week's capacity."),
                pl.lit("Not placed: work that costs more to delay fills the horizon."),
            )
        ),
        separator=" ",
        ignore_nulls=True,
    )


def _alerts(rows: pl.DataFrame, settings: ScheduleConfig) -> pl.DataFrame:
    key = ["model", "policy", "depot"]
    unplaced = rows.select(*key, "status").filter(pl.col("status") == "unplaced")
    counts = unplaced.group_by(key).len().with_columns(unknown=_no_capacity_given(settings)).sort(key)
    alerts = []
    for model, policy, depot, count, unknown in counts.iter_rows():
        where = "" if settings.depot is None else f" at {depot}" if depot else " with no depot"
        cause = (
            "`capacity` gives none there"
            if unknown
            else f"the next {settings.horizon_days} days have no room"
        )
        reason = (
            f"{counted(count, 'job')} of the policy {policy!r}{where} got no date, as {cause}. "
            "See the status `unplaced` in `schedule`."
        )
        alerts.append(Alert(model, "over_capacity", f"{policy}{where}", reason))
    return alert_table(alerts)
