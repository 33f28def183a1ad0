"""What is due: the workload, each policy's evidence, the jobs and the spares."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.report.blocks import (
    MOST_ROWS,
    Block,
    Column,
    Figure,
    Gallery,
    Text,
    named,
    picture,
    table,
    words,
)
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.report.ticks import date_ticks
from prefect_reliability.wording import brief, counted, day_name, percent

MOST_DEPOTS, MOST_CURVES = 6, 12
_GROUP, _REASON = Column("Group", "group"), Column("Why", "reason")


def work_list(content: ReportContent) -> pl.DataFrame:
    """The dated jobs inside the schedule's horizon, and those that found no room in it."""
    jobs = content.tables["schedule"].select("status", "planned_cost")
    return jobs.filter(~pl.col("status").is_in(["later", "undated", "unfunded"]))


def work_cost(content: ReportContent) -> float | None:
    """What the work list costs. None where it is empty, or some job has no cost."""
    costs = work_list(content)["planned_cost"]
    return None if costs.is_empty() or costs.has_nulls() else float(costs.sum())


def due(content: ReportContent) -> Iterator[Block]:
    if content.tables["policies"].height:
        yield Text(_overview(content), "lead")
        yield from _workload(content.tables["workload"])
        yield _jobs(content)
        yield from _policies(content)
    columns = [
        *(Column("Spares", "spares"), _GROUP, Column("Part", "component"), Column("Mode", "mode")),
        *(Column("Stock", "stock"), Column("Expected demand", "expected_demand")),
        Column("Lead time, days", "lead_time_days", brief),
        Column("Service level", "achieved_service_level", "{:.1%}".format),
        Column("Extra for planned work", "planned_demand", brief),
    ]
    yield table("Spares to hold", content.tables["spares"], columns, "spares")


def _overview(content: ReportContent) -> str:
    jobs, cost = work_list(content).height, work_cost(content)
    costing = "" if cost is None else f", at a planned cost of {content.exact_money(cost)}"
    sentences = [f"The work list has {counted(jobs, 'job')}{costing}." if jobs else "No dated work is due."]
    counts = dict(content.tables["schedule"]["status"].value_counts().rows())
    for status, sentence in (
        ("overdue", "Overdue: {:,}."),
        ("unplaced", "With no room in the workshop: {:,}."),
        ("unfunded", "Left out by the budget: {:,}."),
        ("later", "Due after the planning horizon: {:,}."),
        ("undated", "Due at a meter reading, with no date: {:,}."),
    ):
        if status in counts:
            sentences.append(sentence.format(counts[status]))
    return " ".join(sentences)


def _workload(workload: pl.DataFrame) -> Iterator[Block]:
    depots = [weeks for weeks in workload.partition_by("depot") if weeks["jobs"].sum()]
    depots.sort(key=lambda weeks: -weeks["booked"].sum())
    figures = [_weeks(weeks, weeks["depot"][0]) for weeks in depots[:MOST_DEPOTS]]
    if len(depots) > MOST_DEPOTS:
        capacity = pl.when(~pl.col("capacity").has_nulls()).then(pl.col("capacity").sum())
        total = workload.group_by("week_start").agg(capacity, pl.col("booked", "jobs").sum())
        figures = [_weeks(total, "all depots"), *figures[:-1]]
        yield Text(
            f"The busiest {MOST_DEPOTS - 1} of {len(depots):,} depots are drawn. All are in workload.csv.",
            "quiet",
        )
    yield Gallery(figures, small=len(figures) > 2)


def _weeks(weeks: pl.DataFrame, depot: str | None) -> Figure:
    weeks = weeks.sort("week_start")
    mondays = weeks["week_start"].to_list()
    days = [day.toordinal() for day in mondays]
    layers, caption = [layer("columns", "Booked", days, weeks["booked"])], "No capacity is set."
    if weeks["capacity"].count():
        layers.append(layer("dashed", "Capacity", days, weeks["capacity"], series=1))
        used = weeks.select(pl.col("booked").sum() / pl.col("capacity").sum()).item()
        caption = (
            f"{percent(used)} of the capacity is booked."
            if weeks["capacity"].sum()
            else "It has no capacity."
        )
    measure = "Jobs" if (weeks["booked"] == weeks["jobs"]).all() else "Workload"
    names = {day.toordinal(): f"Week of {day_name(day)}" for day in mondays}
    labels = AxisLabels(x_ticks=date_ticks(mondays[0], mondays[-1]), x_names=names, show=brief)
    return picture(Chart(named("Workload by week", depot), "", measure, tuple(layers), caption), labels)


def _jobs(content: ReportContent) -> Block:
    """The schedule is in order of date already, but work with no room must not fall off the end of the table."""
    schedule = content.tables["schedule"]
    unplaced = schedule["status"] == "unplaced"
    soonest = schedule[pl.concat([unplaced.arg_true(), (~unplaced).arg_true()]).head(MOST_ROWS)]
    columns = [
        *(Column("Due", "due_date"), Column("Unit", "unit_id"), Column("Policy", "policy")),
        *(Column("Part", "component"), Column("Position", "position"), Column("Depot", "depot")),
        *(Column("Status", "status"), Column("Planned cost", "planned_cost", content.exact_money)),
        *(Column("Expected saving", "expected_saving", content.money), _REASON),
    ]
    shown = table("Jobs, soonest first", soonest, columns, "schedule")
    return shown and replace(shown, total=schedule.height)


def _policies(content: ReportContent) -> Iterator[Block]:
    policies = content.tables["policies"]
    rules = policies.with_columns(share=pl.col("saving") / pl.col("run_to_failure_cost_rate"))
    columns = [
        *(Column("Policy", "policy"), _GROUP, Column("Work", "kind", words)),
        *(
            Column("Interval", "interval"),
            Column("Scale", "scale"),
            Column("Saves", "share", percent),
            _REASON,
        ),
    ]
    yield table("Policies, and their saving against running to failure", rules, columns, "policies")
    curves = content.tables["cost_curves"].partition_by("policy", "group", as_dict=True)
    in_turn = policies.sort(pl.col("interval").is_null(), maintain_order=True).sort(
        pl.int_range(pl.len()).over("policy"), maintain_order=True
    )
    drawn = [
        (row, curves[key])
        for row in in_turn.rows(named=True)
        if (key := (row["policy"], row["group"])) in curves
    ]
    yield Gallery([_cost_curve(content, *one) for one in drawn[:MOST_CURVES]], small=len(drawn) > 2)
    if len(drawn) > MOST_CURVES:
        yield Text(
            f"These are {MOST_CURVES} of {len(drawn):,} cost curves. All are in cost_curves.csv.", "quiet"
        )


def _cost_curve(content: ReportContent, policy: dict[str, Any], curve: pl.DataFrame) -> Figure:
    intervals, rates = curve["interval"], curve["cost_rate"]
    layers = [layer("line", "With planned work", intervals, rates)]
    if (unplanned := policy["run_to_failure_cost_rate"]) is not None:
        layers.append(layer("dashed", "Run to failure", intervals, [unplanned] * len(rates), series=6))
    caption = "Every interval costs more than running to failure."
    if policy["interval"] is not None:
        at, rate, lower, upper = (
            [policy[name]] for name in ("interval", "cost_rate", "cost_rate_lower", "cost_rate_upper")
        )
        layers.append(layer("points", "Recommended", at, rate, lower, upper, series=1))
        near = intervals.filter(rates <= 1.05 * policy["cost_rate"]).to_list()
        caption = f"The recommended interval is {brief(policy['interval'])}."
        if rates.min() < 0.99 * policy["cost_rate"]:
            caption += " Another interval would cost less: the table of policies says why it was not chosen."
        elif len(near) == curve.filter(intervals.is_between(near[0], near[-1])).height > 1:
            caption += f" Any interval from {brief(near[0])} to {brief(near[-1])} costs at most 5% more."
    if unplanned is not None and policy["kind"] in ("overhaul", "unit_replacement"):
        caption += " The cost of running to failure is an average over a limited life."
    if policy["current_cost_rate"] is not None:
        layers.append(
            layer("points", "Current", [policy["current_interval"]], [policy["current_cost_rate"]], series=2)
        )
    chart = Chart(
        f"{named(policy['policy'], policy['group'])}: cost against interval",
        f"Interval ({policy['scale']})",
        content.in_currency("Cost rate"),
        tuple(layers),
        f"{caption} Costs are {policy['cost_basis']}.",
    )
    return picture(chart, AxisLabels(show=content.money, y_guides=[0.0]))
