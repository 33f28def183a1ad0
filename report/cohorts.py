"""Warranty claims by month of entry into service, and by months in service."""

from collections.abc import Iterator

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.report.blocks import Figure, picture
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.periods import period_labels, period_name, series
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.wording import brief, counted

MOST_CURVES, MOST_COHORTS = 8, 48
_FEWEST_UNITS = 20
"""In the usual cohort. With fewer, cohorts are drawn by the quarter, half-year or year."""
_WIDTHS = (1, 3, 6, 12)
_AGE = "months_in_service"


def cohort_plots(content: ReportContent, rates: pl.DataFrame) -> Iterator[Figure]:
    """`rates` holds one fleet's rows of `warranty_rates`."""
    rates = rates.filter(pl.col("mode").is_null(), pl.col("cohort").is_not_null()).drop_nulls(
        "claims_per_thousand"
    )
    if rates.is_empty():
        return
    widths = {width: pooled(rates, width) for width in _WIDTHS}
    rows = next((one for one in widths.values() if one["period_start"].n_unique() <= MOST_CURVES), widths[12])
    cohorts = rows.partition_by("period_start")
    caption = "Cumulative, by date of entry into service, and allowing for claims not yet reported."
    caption += f" These are the latest {MOST_CURVES} of {len(cohorts)} years." * (len(cohorts) > MOST_CURVES)
    layers = tuple(
        layer(
            "line" if one.height > 1 else "points",
            period_name(one["period_start"][0], one["period_end"][0]),
            one[_AGE],
            one["claims_per_thousand"],
            series=place,
        )
        for place, one in enumerate(cohorts[-MOST_CURVES:])
    )
    names = {age: f"{counted(age, 'month')} in service" for age in rows[_AGE].unique()}
    chart = Chart("Claim curves by cohort", "Months in service", "Claims per thousand units", layers, caption)
    yield picture(chart, AxisLabels(x_names=names, show=brief))
    sized = (
        one
        for one in widths.values()
        if one.select(pl.col("units").filter(pl.col(_AGE) == 1).median() >= _FEWEST_UNITS).item()
    )
    rows = next(sized, widths[12]).filter(
        pl.col("period_start").rank("dense", descending=True) <= MOST_COHORTS
    )
    ages = [age for age in (1, 3, 6, 12, 24) if rows.filter(pl.col(_AGE) == age).height > 1][-3:]
    if ages:
        layers = tuple(
            series(
                "line",
                f"At {counted(age, 'month')}",
                rows.filter(pl.col(_AGE) == age),
                "claims_per_thousand",
                colour=place,
            )
            for place, age in enumerate(ages)
        )
        caption = "A peak suggests a bad batch, though in a small cohort it may be chance."
        chart = Chart(
            "Cohorts at the same age", "Entered service", "Claims per thousand units", layers, caption
        )
        yield picture(chart, period_labels([rows], brief))


def pooled(rates: pl.DataFrame, width: int) -> pl.DataFrame:
    """Cohorts of `width` months: period_start, period_end, months_in_service, units and claims_per_thousand.

    Each rate is over the units that have reached the age. A curve ends once under half of its units have.
    """
    units = pl.col("units")
    rows = (
        rates.group_by(_AGE, period_start=pl.col("cohort").dt.truncate(f"{width}mo"))
        .agg((pl.col("claims_per_thousand") * units).sum() / units.sum(), units.sum())
        .filter(units >= units.max().over("period_start") / 2)
        .sort("period_start", _AGE)
    )
    return rows.with_columns(period_end=pl.col("period_start").dt.offset_by(f"{width}mo").dt.offset_by("-1d"))
