"""Why each job has its date or has none, and the alerts on work that was left out."""

import polars as pl

from prefect_reliability.planning.schedule.booking import NO_DAY
from prefect_reliability.schemas.alerts import Alert, alert_table
from prefect_reliability.schemas.config.policies import ScheduleConfig
from prefect_reliability.wording import brief, counted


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


def job_reason(settings: ScheduleConfig) -> pl.Expr:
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
        say(pl.col("dated") & day.is_null(), "At its present usage rate it will never reach that age."),
        say(pl.col("frozen") != NO_DAY, "The date is frozen."),
        say(ok & (pl.col("shared") > 0), "It shares a visit with {} more, to save set-up.", "shared"),
        say(ok & pl.col("displaced"), "Moved to fit the workshop's capacity."),
        say(
            ok & pl.lit(settings.budget is not None) & pl.col("planned_cost").is_nan(),
            "It has no cost, so `budget` does not count it.",
        ),
        pl.when(day == NO_DAY).then(
            pl.coalesce(
                say(pl.col("unfunded"), "Not funded: the `budget` saves more on other work."),
                say(unknown_depot, "Not placed: `capacity` does not name its depot."),
                say(too_big, "Not placed: it needs more than a week's capacity."),
                pl.lit("Not placed: all capacity within the horizon goes to work that costs more to delay."),
            )
        ),
        separator=" ",
        ignore_nulls=True,
    )


def left_out_alerts(rows: pl.DataFrame, settings: ScheduleConfig) -> pl.DataFrame:
    key = ["model", "policy", "depot"]
    unplaced = rows.select(*key, "status").filter(pl.col("status") == "unplaced")
    counts = unplaced.group_by(key).len().with_columns(unknown=_no_capacity_given(settings)).sort(key)
    alerts = []
    for model, policy, depot, count, unknown in counts.iter_rows():
        where = "" if settings.depot is None else f" at {depot}" if depot else " with no depot"
        cause = (
            "`capacity` does not name that depot"
            if unknown
            else f"the next {settings.horizon_days} days have no spare capacity"
        )
        reason = (
            f"{counted(count, 'job')} of the policy {policy!r}{where} got no date, as {cause}. "
            "See the status `unplaced` in `schedule`."
        )
        alerts.append(Alert(model, "over_capacity", f"{policy}{where}", reason))
    totals = pl.len(), pl.col("planned_cost", "expected_saving").sum()
    for model, policy, count, cost, saving in (
        rows.filter("unfunded").group_by("model", "policy").agg(*totals).sort("policy").rows()
    ):
        reason = (
            f"{counted(count, 'job')} of the policy {policy!r} did not fit the budget of {brief(settings.budget)}. "
            f"That work would cost {brief(cost)}, and save {brief(saving)} net. See `unfunded` in `schedule`."
        )
        alerts.append(Alert(model, "over_budget", policy, reason))
    promised = rows.filter(pl.col("frozen") != NO_DAY)
    if (
        settings.budget is not None
        and (cost := promised["planned_cost"].fill_nan(0.0).sum()) > settings.budget
    ):
        reason = (
            f"Work with frozen dates costs {brief(float(cost))}, over the budget of {brief(settings.budget)}."
        )
        alerts.append(Alert(promised["model"][0], "over_budget", "frozen work", reason))
    return alert_table(alerts)
