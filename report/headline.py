"""The first screen: a few measures with their trends, and what lies ahead."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

import polars as pl
from markupsafe import Markup

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.report import svg
from prefect_reliability.report.actuals import Actuals
from prefect_reliability.report.blocks import Text, clipped, named
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.decisions import work_cost, work_list
from prefect_reliability.report.forecasts import amounts, by_forecast
from prefect_reliability.report.measures import ShownMeasure, by_richness, fleet_rows, known_measures, trend
from prefect_reliability.schemas.dates import add_months
from prefect_reliability.wording import brief, counted, day_name, exact_percent, span

MOST_TILES, SPARK_MONTHS = 4, 24
_HOURS_A_YEAR = 24 * YEAR_DAYS


class Tile(NamedTuple):
    anchor: str
    label: str
    value: str
    detail: str = ""
    spark: Markup | None = None
    tone: str = ""


class Row(NamedTuple):
    title: str
    tiles: list[Tile]


def headline(content: ReportContent, actuals: Mapping[str, Actuals], notices: list[Text]) -> list[Row]:
    past = _measured(content) or _counted(content, actuals) or _fitted(content)
    ahead = [*_ahead(content)][: MOST_TILES - 1]
    faults = len(content.problems)
    detail = f"{counted(faults, 'error')} in this run" if faults else "No input was refused and no fit failed"
    tone = "bad" if faults else "warn" if notices else "good"
    attention = Tile("attention", "Needs attention", f"{len(notices):,}", detail, tone=tone)
    if not ahead:
        return [Row(past.title, [*past.tiles[: MOST_TILES - 1], attention]) if past else Row("", [attention])]
    return [*([past] if past else []), Row("Ahead", [*ahead, attention])]


def _measured(content: ReportContent) -> Row | None:
    for name in by_richness(content)[:1]:
        year, months = fleet_rows(content, name)
        tiles = []
        for kpi, measure in known_measures(content).items():
            for row in year.filter(pl.col("estimate").is_not_null(), kpi=kpi).rows(named=True):
                rows = months.filter(kpi=kpi)
                bounded = row["lower"] is not None and row["upper"] is not None
                detail = span(row["lower"], row["upper"], measure.show) if bounded else ""
                if measure.adds:
                    detail = _change(rows)
                elif kpi == "mtbf" and row["estimate"] >= 2 * _HOURS_A_YEAR:
                    years = f"About {brief(round(row['estimate'] / _HOURS_A_YEAR, 1))} years"
                    detail = f"{years}; {detail}" if detail else years
                if (row["unreported"] or 0) >= max(0.5, 0.005 * row["estimate"]):
                    roughly = float(format(round(row["unreported"]), ".2g"))
                    more = f"about {measure.show(roughly)} more to be reported"
                    detail = f"{detail}; {more}" if detail else "A" + more[1:]
                tiles.append(
                    Tile(
                        "measures", measure.name, measure.show(row["estimate"]), detail, _spark(measure, rows)
                    )
                )
        if tiles and months.height:
            period = _year_to(content, months["period_end"][-1])
            return Row(f"{period} · {clipped(name, 60)}", tiles[:MOST_TILES])
    return None


def _counted(content: ReportContent, actuals: Mapping[str, Actuals]) -> Row | None:
    """With no `[kpis.*]`, plain counts of the first model that has dates. One with a forecast goes first."""
    known = known_measures(content)
    for model in (*(one.model for one in content.forecasts.values()), *actuals):
        if model not in actuals or (observed := actuals[model].observed) is None:
            continue
        months, tiles = actuals[model].months(observed[1], 3 * 12), []
        if months.is_empty():
            continue
        for kpi, field in (("failures", "events"), ("cost", "cost"), ("downtime_hours", "downtime_hours")):
            if months[field].count():
                rows, measure = months.with_columns(estimate=field), known[kpi]
                label = "Failure cost" if kpi == "cost" else measure.name
                notes = [_change(rows), "" if rows["complete"][-1] else "the latest are still being reported"]
                if kpi == "cost" and (unpriced := int(rows["unpriced"].tail(12).sum())):
                    notes.append(f"the mean is used for {counted(unpriced, 'missing cost')}")
                detail = "; ".join(filter(None, notes))
                value = measure.show(float(rows[field].tail(12).sum()))
                tiles.append(
                    Tile("forecast", label, value, detail[:1].upper() + detail[1:], _spark(measure, rows))
                )
        groups = actuals[model].record.groups
        running = pl.concat([data.running.select("unit_id", "quantity") for data in groups]).unique("unit_id")
        tiles.append(
            Tile(
                "units",
                "Units in service",
                brief(float(running["quantity"].sum())),
                f"On {day_name(content.as_of)}",
            )
        )
        period = _year_to(content, observed[1])
        if months.height < 12:
            period = f"From {day_name(add_months(observed[1], -months.height))} to {day_name(observed[1])}"
        return Row(f"{period} · {clipped(model, 60)}", tiles)
    return None


def _year_to(content: ReportContent, end: date) -> str:
    return "The last twelve months" if end >= content.as_of else f"The year to {day_name(end)}"


def _fitted(content: ReportContent) -> Row | None:
    """Data with no dates has no trend to show."""
    fits = content.tables["fits"].drop_nulls(["units", "events"]).head(MOST_TILES).rows(named=True)
    tiles = [
        Tile(
            "models",
            named(fit["model"], fit["group"]),
            counted(fit["events"], "failure"),
            f"Among {counted(fit['units'], 'unit')}",
        )
        for fit in fits
    ]
    return Row("The whole record", tiles) if tiles else None


def _change(months: pl.DataFrame) -> str:
    """The last twelve complete months against the twelve before."""
    values = months.filter("complete")["estimate"].tail(24)
    if values.count() < 24 or (before := float(values[:12].sum())) <= 0:
        return ""
    change = float(values[12:].sum()) / before - 1
    return (
        "Level year on year"
        if abs(change) < 0.005
        else f"{'Up' if change > 0 else 'Down'} {abs(change):.0%} year on year"
    )


def _spark(measure: ShownMeasure, months: pl.DataFrame) -> Markup | None:
    done = months.filter("complete")
    rows = (months if measure.adds or done.is_empty() else done).tail(SPARK_MONTHS)
    return svg.sparkline(*trend(measure, rows, bands=False)) if rows["estimate"].count() > 2 else None


def _ahead(content: ReportContent) -> Iterator[Tile]:
    totals, tiles = by_forecast(content), []
    for name, months in totals.items():
        last = months.row(-1, named=True)
        for amount in amounts(content, months):
            expected, low, high = (amount.show(last[f"cumulative_{field}"]) for field in amount.fields)
            label = f"{amount.noun} to {last['period_end']:%b %Y}" + f" · {clipped(name, 40)}" * (
                len(totals) > 1
            )
            tiles.append(Tile("forecast", label, expected, _interval(last, low, high)))
    yield from tiles[:2]
    if content.tables["policies"]["interval"].count():
        jobs, cost = work_list(content), work_cost(content)
        detail = f"{jobs.filter(status='overdue').height:,} overdue"
        detail += "" if cost is None else f"; {content.exact_money(cost)} in all"
        yield Tile("due", "Jobs on the work list", f"{jobs.height:,}", detail)
    for row in content.tables["reserve_total"].drop_nulls("cost").head(1).rows(named=True):
        low, high = content.money(row["cost_lower"]), content.money(row["cost_upper"])
        yield Tile(
            "forecast",
            f"Warranty reserve · {clipped(row['forecast'], 40)}",
            content.money(row["cost"]),
            _interval(row, low, high),
        )


def _interval(total: dict[str, Any], low: str, high: str) -> str:
    """`total` is a row of `forecast_total` or `reserve_total`."""
    left_out = "; some groups left out" if total["groups_left_out"] else ""
    return f"{exact_percent(total['level'])} interval: {low} to {high}{left_out}"
