"""The maintenance measures and their trends, the Pareto and the worst units."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, Style
from prefect_reliability.report.blocks import (
    Block,
    Column,
    Figure,
    Fold,
    Gallery,
    Heading,
    Text,
    picture,
    ranking,
    table,
)
from prefect_reliability.report.cohorts import cohort_plots
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.periods import period_labels, series
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.wording import BLANK, brief, figure, percent

MONTHS_BACK, MOST_BARS, MOST_OPEN = 36, 8, 2
_FEWEST_RECENT = 30
"""With fewer failures in the last twelve months, the Pareto is of the whole record."""
WHOLE_FLEET = pl.col("group").is_null()
_ALL_MODES, _YEAR = pl.col("mode").is_null(), pl.col("period_start").is_null()


class ShownMeasure(NamedTuple):
    name: str
    axis: str
    show: Callable[[float], str]
    adds: bool = False
    """Whether its months add up to a year."""
    share: bool = False


def known_measures(content: ReportContent) -> dict[str, ShownMeasure]:
    """By `kpi`, in the order in which they are shown."""
    cost = content.in_currency("Cost")
    return {
        "failures": ShownMeasure("Failures", "Failures", brief, adds=True),
        "cost": ShownMeasure("Cost", cost, content.exact_money, adds=True),
        "availability": ShownMeasure("Availability", "Per cent", _uptime, share=True),
        "mtbf": ShownMeasure("Mean time between failures (MTBF)", "Hours", hours),
        "mttr": ShownMeasure("Mean time to repair (MTTR)", "Hours", hours),
        "failure_rate": ShownMeasure("Failures per unit per year", "Failures per unit-year", figure),
        "downtime_hours": ShownMeasure("Downtime", "Hours", hours, adds=True),
        "planned_share": ShownMeasure("Share of planned work", "Per cent", percent, share=True),
        "repeat_share": ShownMeasure("Share of repeat repairs", "Per cent", percent, share=True),
    }


def hours(value: float) -> str:
    return f"{brief(value)}\u00a0h"


def by_richness(content: ReportContent) -> list[str]:
    """The `[kpis.*]` tables, those with the most measures first."""
    if "kpis" not in content.tables:
        return []
    years = content.tables["kpis"].filter(WHOLE_FLEET, _ALL_MODES, _YEAR)
    counts = years.group_by("kpis", maintain_order=True).agg(pl.col("estimate").count())
    return counts.sort("estimate", descending=True, maintain_order=True)["kpis"].to_list()


def fleet_rows(content: ReportContent, name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The whole fleet's last twelve months, and its recent months one by one."""
    rows = content.tables["kpis"].filter(WHOLE_FLEET, _ALL_MODES, kpis=name)
    recent = pl.col("period_start").rank("dense", descending=True) <= MONTHS_BACK
    return rows.filter(_YEAR), rows.filter(recent).sort("period_start", maintain_order=True)


def trend(measure: ShownMeasure, months: pl.DataFrame, bands: bool = True) -> tuple[Chart, AxisLabels]:
    """`months` has period_start, period_end, complete, estimate and, with `bands`, lower and upper."""
    scale = 100 if measure.share else 1
    fields = ("estimate", "lower", "upper") if bands and not measure.adds else ("estimate",)
    rows = months.with_columns(pl.col(fields) * scale)
    done, open_ = rows.filter("complete"), rows.filter(~pl.col("complete"))
    # While a source is refused no month is complete, and faint points alone would show no trend.
    unfinished: Style = "open_columns" if measure.adds else "open_points" if done.height else "dashed"
    layers = (
        series("columns" if measure.adds else "line", None, done, *fields),
        series(unfinished, "Recorded so far", open_, "estimate"),
    )
    labels = period_labels([months], lambda value: measure.show(value / scale))
    return Chart(measure.name, "", measure.axis, layers), labels


def measures(content: ReportContent) -> Iterator[Block]:
    names = by_richness(content)
    for place, name in enumerate(names):
        blocks = list(_measure_blocks(content, name, with_trends=place == 0))
        if place >= MOST_OPEN:
            yield Fold(name, blocks)
        else:
            yield from [Heading(name)] * (len(names) > 1) + blocks


def _measure_blocks(content: ReportContent, name: str, with_trends: bool) -> Iterator[Block]:
    known, (year, months) = known_measures(content), fleet_rows(content, name)
    trends = [
        picture(*trend(measure, rows))
        for kpi, measure in known.items()
        if (rows := months.filter(kpi=kpi))["estimate"].count() and kpi != "failures"
    ]
    if with_trends and trends:
        yield Text("Month by month, for the whole fleet. A band is the confidence interval.", "quiet")
        yield Gallery(trends, small=True)
    pareto = content.tables["pareto"].filter(WHOLE_FLEET, kpis=name)
    yield Gallery([one for rows in pareto.partition_by("by") for one in _pareto(content, rows)], small=True)
    yield Gallery(
        list(cohort_plots(content, content.tables["warranty_rates"].filter(WHOLE_FLEET, kpis=name)))
    )
    details: list[Block] = [_year(known, year), _groups(content, known, name), _worst(content, name)]
    if not with_trends:
        details.append(Gallery(trends, small=True))
    yield Fold("The last twelve months in figures, and the worst units", details)


def _year(known: dict[str, ShownMeasure], year: pl.DataFrame) -> Block:
    rows = []
    for kpi, measure in known.items():
        for row in year.filter(kpi=kpi).rows(named=True):
            value, low, high = (
                None if row[one] is None else measure.show(row[one]) for one in ("estimate", "lower", "upper")
            )
            rows.append((measure.name, value, low and high and f"{low} to {high}", row["reason"]))
    headings = ("Measure", "Value", "Interval", "Note")
    frame = pl.DataFrame(rows, dict.fromkeys(headings, pl.String), orient="row")
    return table("The whole fleet", frame, [Column(one, one) for one in headings], "kpis")


def _groups(content: ReportContent, known: dict[str, ShownMeasure], name: str) -> Block:
    rows = content.tables["kpis"].filter(~WHOLE_FLEET, _ALL_MODES, _YEAR, kpis=name)
    values = {kpi: pl.col("estimate").filter(pl.col("kpi") == kpi).first() for kpi in known}
    wide = rows.group_by("group", maintain_order=True).agg(**values)
    columns = [Column("Group", "group"), *(Column(one.name, kpi, one.show) for kpi, one in known.items())]
    return table(
        "By group",
        wide.sort("failures", descending=True, nulls_last=True, maintain_order=True),
        columns,
        "kpis",
    )


def _pareto(content: ReportContent, rows: pl.DataFrame) -> Iterator[Figure]:
    if rows.height < 2:
        return
    sizes: tuple[tuple[str, str, Callable[[float], str]], ...] = (
        ("events", "Failures", brief),
        ("cost", "Cost", content.exact_money),
        ("downtime_hours", "Downtime", hours),
    )
    recent = rows["recent_events"].sum() >= _FEWEST_RECENT
    for name, noun, show in sizes:
        field = f"recent_{name}" if recent else name
        ranked = (
            rows.select("value", field)
            .filter(pl.col(field) != 0)
            .sort(field, descending=True, maintain_order=True)
        )
        if (total := float(ranked[field].sum())) <= 0:
            continue
        bars = ranked.rows()
        if len(bars) > MOST_BARS + 1:
            rest = bars[MOST_BARS:]
            bars = [*bars[:MOST_BARS], (f"The other {len(rest):,}", sum(size for _, size in rest))]
        drawn, reached = [], 0.0
        for value, size in bars:
            reached += size
            note = f"{percent(size / total)} · cumulative {percent(reached / total)}"
            drawn.append((value or BLANK, size, show(size), note))
        period = "The last twelve months." if recent else "The whole record."
        yield ranking(f"Pareto: {noun.lower()} by {rows['by'][0]}", drawn, period)


def _worst(content: ReportContent, name: str) -> Block:
    rows = content.tables["worst_units"].filter(kpis=name)
    if (fleet := rows.filter(WHOLE_FLEET)).height:
        rows = fleet
    rows = rows.sort(pl.min_horizontal("events_rank", "cost_rank", "downtime_rank"), maintain_order=True)
    columns = [
        *(Column("Unit", "unit_id"), Column("Group", "group"), Column("Failures", "events", brief)),
        *(Column("Expected", "expected_events"), Column("Cost", "cost", content.exact_money)),
        *(Column("Downtime", "downtime_hours", hours), Column("Availability", "availability", _uptime)),
        Column("Last failure", "last_failure"),
    ]
    return table("The worst units by failures, cost or downtime", rows, columns, "worst_units", most=60)


def _uptime(share: float) -> str:
    """With enough digits to show how far it is from 100%."""
    digits = next(
        (digits for digits in range(1, 6) if 1 - share >= 10.0 ** -(digits + 1)), 0 if share >= 1 else 6
    )
    return f"{share:.{digits}%}"
