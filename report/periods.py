"""Months along an axis."""

from collections.abc import Callable, Iterable
from datetime import date, timedelta

import polars as pl

from prefect_reliability.estimators.core.chart import Layer, Style, layer
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.report.ticks import date_ticks
from prefect_reliability.wording import day_name


def series(style: Style, label: str | None, periods: pl.DataFrame, *fields: str, colour: int = 0) -> Layer:
    """`fields` name a value and perhaps its bounds. Each is drawn at the middle of its period."""
    middles = [_middle(*period) for period in periods.select("period_start", "period_end").rows()]
    value, *bounds = (periods[field].cast(pl.Float64).to_numpy() for field in fields)
    lower, upper = bounds or (None, None)
    return layer(
        "points" if style == "line" and len(middles) == 1 else style,
        label,
        middles,
        value,
        lower,
        upper,
        colour,
    )


def period_labels(frames: Iterable[pl.DataFrame], show: Callable[[float], str]) -> AxisLabels:
    periods = sorted(
        period for frame in frames for period in frame.select("period_start", "period_end").rows()
    )
    names = {_middle(*period): period_name(*period) for period in periods}
    return AxisLabels(x_ticks=date_ticks(periods[0][0], periods[-1][1]), x_names=names, show=show)


def period_name(start: date, end: date) -> str:
    if start.day == 1 == (end + timedelta(1)).day:
        return f"{start:%b %Y}" if (end - start).days < 31 else f"{start:%b %Y} to {end:%b %Y}"
    return f"{day_name(start)} to {day_name(end)}"


def _middle(start: date, end: date) -> float:
    return (start.toordinal() + end.toordinal()) / 2
