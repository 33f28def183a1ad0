"""What will fail and cost, beside what did, and how far the method can be trusted."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl
from scipy.special import bdtrc

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.report.actuals import Actuals
from prefect_reliability.report.blocks import (
    Block,
    Column,
    Figure,
    Fold,
    Gallery,
    Heading,
    Text,
    picture,
    table,
)
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.periods import period_labels, period_name, series
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.dates import add_months
from prefect_reliability.schemas.tables.forecasts import amount_columns, downtime_columns
from prefect_reliability.wording import brief, counted, day_name, exact_percent, figure, percent

MONTHS_BACK = 36
ACTUAL, FORECAST, WITH_WORK, NAIVE = 0, 1, 2, 6
"""Places in the palette."""
_FEWEST_TESTS = 3
_SIGNIFICANCE = 0.1
"""Misses that a true interval would have less often than this are held against it."""
_GROUP, _MODE, _FORECAST = Column("Group", "group"), Column("Mode", "mode"), Column("Forecast", "forecast")


class ShownAmount(NamedTuple):
    """Something that is forecast."""

    noun: str
    axis: str
    fields: tuple[str, str, str]
    show: Callable[[float], str]
    scored_by: tuple[str, str] | None = None
    """The columns of `track_record` with what followed, and with the year before."""


def amounts(content: ReportContent, months: pl.DataFrame) -> list[ShownAmount]:
    """Those that these rows of `forecast_total` give."""
    (events, cost), downtime = amount_columns(), downtime_columns()
    known = (
        ShownAmount("Failures", "Failures", events, brief, ("actual", "naive")),
        ShownAmount(
            "Failure cost", content.in_currency("Cost"), cost, content.money, ("actual_cost", "naive_cost")
        ),
        ShownAmount("Downtime", "Hours", downtime, lambda hours: f"{figure(hours)} h"),
    )
    return [one for one in known if one.fields[0] in months.columns and months[one.fields[0]].count()]


def by_forecast(content: ReportContent) -> dict[str, pl.DataFrame]:
    parts = content.tables["forecast_total"].partition_by("forecast")
    return {months["forecast"][0]: months.sort("period_start") for months in parts}


def forecasts(content: ReportContent, actuals: Mapping[str, Actuals]) -> Iterator[Block]:
    tables, totals = content.tables, by_forecast(content)
    for name, months in totals.items():
        if len(totals) > 1:
            yield Heading(name)
        settings = content.forecasts.get(name)
        yield from _forecast(content, name, months, actuals.get(settings.model) if settings else None)
    reserves = tables["reserve_total"].with_columns(pl.col("groups_left_out").replace(0, None))
    columns = [_FORECAST, *_reserve_columns(content), Column("Groups left out", "groups_left_out")]
    yield table("Warranty reserve, to the end of cover", reserves, columns, "reserve_total")
    if tables["forecast"].height:
        yield Fold("By group, mode and unit", list(_breakdown(content)))


def trust(record: pl.DataFrame, horizon_days: int, tested: bool = True) -> Text:
    """One sentence on a forecast's rows of `track_record`."""
    if record.is_empty():
        why = "the history is too short to test it" if tested else "its model has adapt = false"
        return Text(f"This forecast has no track record, as {why}, so its interval is unproven.", "warn")
    tests, level = record.height, record["level"][0]
    held, priced = int(record["covered"].sum()), record["cost_covered"].drop_nulls()
    sentence = f"The {exact_percent(level)} interval contained the actual failures in {held} of "
    sentence += counted(tests, "past forecast")
    if len(priced):
        sentence += f" and the actual cost in {int(priced.sum())} of {len(priced)}"
    own, naive = (float((record[name] - record["actual"]).abs().sum()) for name in ("events", "naive"))
    if actual := float(record["actual"].sum()):
        sentence += f", with an average error of {percent(own / actual)} in failures"
        sentence += f" (against {percent(naive / actual)} for repeating the previous year)"
    outcomes = ((tests, tests - held), (len(priced), len(priced) - int(priced.sum())))
    if any(misses and bdtrc(misses - 1, tries, 1 - level) < _SIGNIFICANCE for tries, misses in outcomes):
        return Text(f"{sentence}, so treat this forecast as a rough guide.", "warn")
    if tests < _FEWEST_TESTS:
        return Text(f"{sentence}, but that is too few tests to rely on.", "warn")
    if horizon_days > 1.25 * (record["period_end"][0] - record["origin"][0]).days:
        return Text(f"{sentence}, but those looked only one year ahead, so later years are untested.", "warn")
    return Text(f"{sentence}, so the interval is a fair range to plan on.", "good")


def _forecast(
    content: ReportContent, name: str, months: pl.DataFrame, actuals: Actuals | None
) -> Iterator[Block]:
    last, record = (
        months.row(-1, named=True),
        content.tables["track_record"].filter(forecast=name).sort("origin"),
    )
    shown = amounts(content, months)
    yield Text(_lead_sentence(content, months["period_start"][0], last, shown), "lead")
    if last["groups_left_out"]:
        yield Text(f"That leaves out {counted(last['groups_left_out'], 'group')} with no forecast.", "warn")
    horizon_days = (last["period_end"] - content.as_of).days
    yield trust(record, horizon_days, actuals is None or actuals.record.groups[0].model.adapt)
    settings = content.forecasts.get(name)
    figures = []
    for amount in shown:
        figures.append(_by_month(content, amount, months, actuals, settings))
        if amount.scored_by and record[amount.scored_by[0]].count():
            figures.append(_past_forecasts(amount, record, *amount.scored_by))
    yield Gallery(figures)


def _lead_sentence(content: ReportContent, start: Any, last: dict[str, Any], shown: list[ShownAmount]) -> str:
    phrases: list[str] = []
    frames = {"Failures": "{} failures", "Failure cost": "a cost of {}", "Downtime": "{} of downtime"}
    for amount in shown:
        expected, lower, upper = (amount.show(last[f"cumulative_{field}"]) for field in amount.fields)
        interval = "" if phrases else f"{exact_percent(last['level'])} prediction interval "
        phrases.append(f"{frames[amount.noun].format(expected)} ({interval}{lower} to {upper})")
    listed = " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))
    sentence = f"From {day_name(start)} to {day_name(last['period_end'])}, expect {listed}."
    if (with_work := last["cumulative_events_with_work"]) is None:
        return sentence
    cost = last["cumulative_cost_with_work"]
    return (
        f"{sentence} That is with no planned work. With the scheduled work done, expect {brief(with_work)} failures"
        + ("." if cost is None else f", costing {content.money(cost)}.")
    )


def _by_month(
    content: ReportContent,
    amount: ShownAmount,
    months: pl.DataFrame,
    actuals: Actuals | None,
    settings: ForecastConfig | None,
) -> Figure:
    field, first_end = amount.fields[0], months["period_end"][0]
    # With calendar months, the first period is only the rest of the present one.
    part = int(first_end < add_months(content.as_of, 1) and months.height > 1)
    whole, periods, layers = months[part:], [months], []
    caption = f"A month should fall inside the band {exact_percent(months['level'][0])} of the time."
    if field == "events" and settings and not (settings.sales or settings.fleet_plan):
        caption += " Units that will be sold or bought in future are not counted."
    if actuals and actuals.observed:
        past = actuals.months(first_end if part else content.as_of, MONTHS_BACK).drop_nulls(field)
        periods.append(past)
        layers.append(series("columns", "Actual", past.filter("complete"), field, colour=ACTUAL))
        layers.append(
            series("open_columns", "Recorded so far", past.filter(~pl.col("complete")), field, colour=ACTUAL)
        )
        if field == "cost" and past.height and settings and settings.cost is not None:
            caption += " The forecast uses the costs in the config, and the past months those on record."
        if field == "cost" and (unpriced := int(past["unpriced"].sum())):
            caption += (
                f" The mean cost is used for {counted(unpriced, 'past failure')} with no recorded cost."
            )
    layers.append(series("open_points", "Rest of this month", months[:part], *amount.fields, colour=FORECAST))
    layers.append(series("line", "Forecast", whole, *amount.fields, colour=FORECAST))
    if f"{field}_with_work" in months.columns and months[f"{field}_with_work"].count():
        layers.append(
            series("dashed", "With the scheduled work", whole, f"{field}_with_work", colour=WITH_WORK)
        )
    chart = Chart(f"{amount.noun} by month", "", amount.axis, tuple(layers), caption)
    return picture(chart, replace(period_labels(periods, amount.show), x_guides=[content.as_of.toordinal()]))


def _past_forecasts(amount: ShownAmount, record: pl.DataFrame, actual: str, naive: str) -> Figure:
    """Each is drawn at the date from which it was made."""
    record = record.drop_nulls(actual)
    rows = record.with_columns(period_start="origin", period_end="origin")
    layers = (
        series("points", "Forecast, with its interval", rows, *amount.fields, colour=FORECAST),
        series("line", "What happened", rows, actual, colour=ACTUAL),
        series("dashed", "Previous year repeated", rows, naive, colour=NAIVE),
    )
    spans = record.select("origin", pl.col("origin").dt.offset_by("1d").alias("start"), "period_end").rows()
    labels = replace(
        period_labels([rows], amount.show),
        x_ticks=[(origin.toordinal(), f"{origin:%b %Y}") for origin, _, _ in spans],
        x_names={origin.toordinal(): period_name(start, end) for origin, start, end in spans},
    )
    months = round((spans[0][2] - spans[0][0]).days / MONTH_DAYS)
    caption = (
        f"Each forecast covers the next {counted(months, 'month')}, for the units then in service, "
        "and uses only what was known on its date."
    )
    title = f"{amount.noun}: past forecasts against what happened"
    return picture(Chart(title, "Forecast made at the end of", amount.axis, layers, caption), labels)


def _reserve_columns(content: ReportContent) -> list[Column]:
    money = content.money
    return [
        *(Column("Claims", "events"), Column("Interval", ("lower", "upper"), brief)),
        *(Column("Reserve", "cost", money), Column("Interval", ("cost_lower", "cost_upper"), money)),
        Column("Of which incurred but not reported (IBNR)", "unreported_cost", money),
    ]


def _breakdown(content: ReportContent) -> Iterator[Block]:
    totals = content.tables["forecast"].filter(
        pl.col("period_end") == pl.col("period_end").max().over("forecast")
    )
    columns = [
        *(_FORECAST, _GROUP, _MODE, Column("Until", "period_end")),
        Column("Failures", "cumulative_events"),
        Column("Interval", ("cumulative_lower", "cumulative_upper"), brief),
        Column("Cost", "cumulative_cost", content.money),
        Column("Interval", ("cumulative_cost_lower", "cumulative_cost_upper"), content.money),
    ]
    ranked = totals.sort(
        "cumulative_cost", "cumulative_events", descending=True, nulls_last=True, maintain_order=True
    )
    yield table("Totals. A row with no mode is all modes together", ranked, columns, "forecast")
    reserves = content.tables["reserve"].sort(
        "cost", "events", descending=True, nulls_last=True, maintain_order=True
    )
    yield table(
        "Warranty reserve", reserves, [_FORECAST, _GROUP, _MODE, *_reserve_columns(content)], "reserve"
    )
    columns = [
        *(Column("Unit", "unit_id"), _FORECAST, _GROUP, Column("Expected failures", "expected_events")),
        Column("Probability of a failure", "failure_probability", percent),
    ]
    risk = content.tables["risk"]
    riskiest = risk.top_k(50, by=["expected_events", "unit_id"], reverse=[False, True]).sort(
        "expected_events", "unit_id", descending=[True, False], nulls_last=True
    )
    if shown := table("Units most at risk", riskiest, columns, "risk"):
        yield replace(shown, total=risk.height)
