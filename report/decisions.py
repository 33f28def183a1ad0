"""What is due, and what it will cost."""

from collections.abc import Iterator

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.report.blocks import (
    Block,
    Column,
    Fold,
    Gallery,
    Text,
    date_ticks,
    picture,
    table,
    words,
)
from prefect_reliability.report.content import ReportContent
from prefect_reliability.wording import brief, counted, figure, percent

_GROUP, _MODE = Column("Group", "group"), Column("Mode", "mode")
_FORECAST, _REASON = Column("Forecast", "forecast"), Column("Why", "reason")


def work_list(content: ReportContent) -> pl.DataFrame:
    """The dated jobs inside the schedule's horizon, and those that found no room in it."""
    return content.tables["schedule"].filter(~pl.col("status").is_in(["later", "undated", "unfunded"]))


def work_cost(content: ReportContent) -> float | None:
    """What the work list costs. None where it is empty, or some job has no cost."""
    costs = work_list(content)["planned_cost"]
    return None if costs.is_empty() or costs.has_nulls() else float(costs.sum())


def due(content: ReportContent) -> Iterator[Block]:
    policies, schedule = content.tables["policies"], content.tables["schedule"]
    if policies.is_empty():
        yield Text("No policy is configured, so no work is planned.")
        return
    jobs = work_list(content)
    counts = dict(schedule["status"].value_counts().rows())
    sentences = [
        f"{counted(jobs.height, 'job')} on the work list." if jobs.height else "No dated work is due."
    ]
    for status, sentence in (
        ("overdue", "Already past their best date: {:,}."),
        ("unplaced", "With no room in the workshop: {:,}."),
        ("unfunded", "Left out by the budget: {:,}."),
        ("later", "Due after the horizon: {:,}."),
        ("undated", "Due at a meter reading, with no date: {:,}."),
    ):
        if status in counts:
            sentences.append(sentence.format(counts[status]))
    yield Text(" ".join(sentences))
    rules = policies.with_columns(share=pl.col("saving") / pl.col("run_to_failure_cost_rate"))
    columns = [
        *(Column("Policy", "policy"), _GROUP, Column("Work", "kind", words)),
        *(Column("Every", "interval"), Column("Of", "scale"), Column("Saves", "share", percent), _REASON),
    ]
    yield table("Policies, and their saving on running to failure", rules, columns, "policies")
    soonest = schedule.select(
        pl.arg_sort_by(
            pl.col("status") != "unplaced",
            "due_date",
            "delay_cost_per_day",
            descending=[False, False, True],
            nulls_last=True,
            maintain_order=True,
        )
    ).to_series()
    columns = [
        *(Column("Due", "due_date"), Column("Unit", "unit_id"), Column("Policy", "policy")),
        *(Column("Part", "component"), Column("Position", "position"), Column("Depot", "depot")),
        *(Column("Status", "status"), Column("Planned cost", "planned_cost", brief)),
        *(Column("Expected saving", "expected_saving"), _REASON),
    ]
    yield table("Jobs, soonest first", schedule[soonest], columns, "schedule")
    columns = [
        *(Column("Week of", "week_start"), Column("Depot", "depot"), Column("Jobs", "jobs")),
        *(Column("Booked", "booked", brief), Column("Capacity", "capacity", brief)),
    ]
    yield table("Workload", content.tables["workload"].drop_nulls("capacity"), columns, "workload")


def cost(content: ReportContent) -> Iterator[Block]:
    tables = content.tables
    if (planned := work_cost(content)) is not None:
        yield Text(f"The work list costs {brief(planned)}.")
    if tables["forecast_total"].is_empty():
        yield Text("There is no forecast of failures.")
    for (name,), months in tables["forecast_total"].group_by("forecast", maintain_order=True):
        yield from _forecast(str(name), months.sort("period_start"))
    columns = [
        *(_FORECAST, Column("Claims", "events"), Column("Interval", ("lower", "upper"))),
        *(Column("Reserve", "cost"), Column("Interval", ("cost_lower", "cost_upper"))),
        Column("Of which not yet reported", "unreported_cost"),
        Column("Groups left out", "groups_left_out"),
    ]
    yield table("Warranty reserve, to the end of cover", tables["reserve_total"], columns, "reserve_total")
    columns = [
        *(Column("Spares", "spares"), _GROUP, Column("Part", "component"), _MODE, Column("Stock", "stock")),
        *(Column("Expected demand", "expected_demand"), Column("Lead time, days", "lead_time_days", brief)),
        Column("Chance that it is enough", "achieved_service_level", "{:.1%}".format),
        Column("Further, for planned work", "planned_demand", brief),
    ]
    yield table("Spares to hold", tables["spares"], columns, "spares")
    if tables["forecast"].height:
        yield Fold("By group, mode and unit", list(_breakdown(content)))


def _forecast(name: str, months: pl.DataFrame) -> Iterator[Block]:
    last = months.row(-1, named=True)
    level = f"{100 * last['level']:g}%"
    sentence = (
        f"{name}: from {months['period_start'][0]} to {last['period_end']}, expect "
        f"{figure(last['cumulative_events'])} failures ({level} interval {brief(last['cumulative_lower'])} to "
        f"{brief(last['cumulative_upper'])})"
    )
    if last["cumulative_cost"] is not None:
        sentence += (
            f", costing {figure(last['cumulative_cost'])} ({figure(last['cumulative_cost_lower'])} to "
            f"{figure(last['cumulative_cost_upper'])})"
        )
    yield Text(sentence + ".")
    if (with_work := last["cumulative_events_with_work"]) is not None:
        costing = last["cumulative_cost_with_work"]
        yield Text(
            f"That is with no planned work. With the scheduled work done, expect {figure(with_work)} failures"
            + ("." if costing is None else f", costing {figure(costing)}.")
        )
    if last["groups_left_out"]:
        yield Text(f"That leaves out {counted(last['groups_left_out'], 'group')} with no forecast.", "warn")
    days = months["period_start"].to_list()
    figures = []
    for noun, fields in (
        ("Failures", ("events", "lower", "upper")),
        ("Cost", ("cost", "cost_lower", "cost_upper")),
    ):
        if months[fields[0]].null_count() < months.height:
            expected, lower, upper = (months[field] for field in fields)
            series = layer(
                "line" if months.height > 1 else "points",
                None,
                [day.toordinal() for day in days],
                expected,
                lower,
                upper,
            )
            caption = f"Each month should fall inside the band {level} of the time."
            chart = Chart(f"{name}: {noun.lower()} by month", "Month starting", noun, (series,), caption)
            figures.append(picture(chart, date_ticks(days, "%b %Y")))
    yield Gallery(figures)


def _breakdown(content: ReportContent) -> Iterator[Block]:
    totals = content.tables["forecast"].filter(
        pl.col("period_end") == pl.col("period_end").max().over("forecast")
    )
    columns = [
        *(_FORECAST, _GROUP, Column("Mode", "mode"), Column("Until", "period_end")),
        *(
            Column("Failures", "cumulative_events"),
            Column("Interval", ("cumulative_lower", "cumulative_upper")),
        ),
        *(
            Column("Cost", "cumulative_cost"),
            Column("Interval", ("cumulative_cost_lower", "cumulative_cost_upper")),
        ),
    ]
    ranked = totals.sort(
        "cumulative_cost", "cumulative_events", descending=True, nulls_last=True, maintain_order=True
    )
    yield table("Totals. A row with no mode holds all modes", ranked, columns, "forecast")
    columns = [
        *(Column("Unit", "unit_id"), _FORECAST, _GROUP, Column("Expected failures", "expected_events")),
        Column("Chance of a failure", "failure_probability", percent),
    ]
    riskiest = content.tables["risk"].sort(
        "expected_events", descending=True, nulls_last=True, maintain_order=True
    )
    yield table("Units most at risk", riskiest, columns, "risk", most=50)
