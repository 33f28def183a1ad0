"""Each fit: what it means, its plots, its figures and their history."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.report.blocks import (
    Block,
    Column,
    Figure,
    Fold,
    Gallery,
    Text,
    clipped,
    named,
    picture,
    table,
    words,
)
from prefect_reliability.report.content import FitStory, ReportContent
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.report.ticks import date_ticks
from prefect_reliability.wording import brief, counted, day_name, exact_percent

MOST_FITS = 250
MOST_OPEN = 6
CHART_BYTES = 2_200_000
DETAIL_ROWS = 5_000
"""What the plots and the tables of all fits may take together, so that the page stays under 5 MB."""

_MODE, _INTERVAL = Column("Mode", "mode"), Column("Interval", ("lower", "upper"))
_PRIORITY = {"failed": 0, "held": 1, "warning": 2, "ok": 3, "skipped": 4}

Key = tuple[Any, ...]


def models(content: ReportContent) -> Iterator[Block]:
    fits = content.tables["fits"]
    if fits.is_empty():
        yield Text("No model is configured.")
    if fits.height > MOST_OPEN:
        columns = [
            *(Column("Model", "model"), Column("Group", "group"), Column("Status", "status")),
            Column("Form", "form"),
            *(Column("Units", "units"), Column("Events", "events")),
        ]
        yield table("Every fit", fits, columns, "fits", most=1000)
    shown = _chosen(fits)
    if shown.height < fits.height:
        yield Text(
            f"Details follow for {shown.height} fits: first those with errors or warnings, then the largest.",
            "quiet",
        )
    stories = {(story.model, story.group): story for story in content.stories}
    keys = shown.select("model", "group").rows()
    figures = _figures(keys, stories, _by_fit(content.history))
    details = {name: _by_fit(content.tables[name]) for name in ("parameters", "metrics", "checks")}
    most_rows = min(100, DETAIL_ROWS // max(1, 3 * shown.height))
    for key, fit in zip(keys, shown.rows(named=True), strict=True):
        blocks: list[Block] = [*_verdict(fit, stories.get(key)), Gallery(figures[key])]
        if tables := list(_tables(fit, {name: parts.get(key) for name, parts in details.items()}, most_rows)):
            blocks.append(Fold("Figures and checks", tables))
        sizes = [counted(fit[noun + "s"], noun) for noun in ("unit", "event") if fit[noun + "s"] is not None]
        aside = " · ".join(
            [words(fit["kind"]), *([clipped(fit["form"], 120)] if fit["form"] else []), *sizes]
        )
        yield Fold(named(*key), blocks, fit["status"], aside, open=shown.height <= MOST_OPEN)


def _chosen(fits: pl.DataFrame) -> pl.DataFrame:
    """At most `MOST_FITS`, in their own order, with every model given its share."""
    place = pl.int_range(pl.len()).over("model")
    priority = pl.col("status").replace_strict(_PRIORITY)
    ranked = fits.with_row_index().sort(priority, "events", descending=[False, True], nulls_last=True)
    return ranked.sort(place, maintain_order=True).head(MOST_FITS).sort("index")


def _by_fit(frame: pl.DataFrame | None) -> dict[Key, pl.DataFrame]:
    return {} if frame is None else frame.partition_by("model", "group", as_dict=True)


def _verdict(fit: dict[str, Any], story: FitStory | None) -> Iterator[Block]:
    if fit["reason"]:
        yield Text(clipped(fit["reason"], 1000), "bad" if fit["status"] in ("failed", "held") else "warn")
    if story and story.summary:
        yield Text(clipped(story.summary, 1000))
    if fit["notes"]:
        yield Text(clipped(fit["notes"]), "quiet")


def _figures(
    keys: list[Key], stories: dict[tuple[str, str | None], FitStory], history: dict[Key, pl.DataFrame]
) -> dict[Key, list[Figure]]:
    """Every fit's main plot before any fit's second, while the bytes last."""
    queues = {key: _pictures(stories.get(key), history.get(key), len(keys) <= MOST_OPEN * 4) for key in keys}
    drawn: dict[Key, list[Figure]] = {key: [] for key in keys}
    spent = 0
    while queues:
        for key, queue in list(queues.items()):
            figure = next(queue, None) if spent < CHART_BYTES else None
            if figure is None:
                del queues[key]
            else:
                drawn[key].append(figure)
                spent += len(figure.image) + len(figure.caption) + 100 * len(figure.legend)
    return drawn


def _pictures(story: FitStory | None, history: pl.DataFrame | None, whole: bool) -> Iterator[Figure]:
    if story:
        yield from map(picture, story.charts if whole else story.charts[:1])
    if history is None or history["as_of"].n_unique() < 2:
        return
    daily = history.unique(["as_of", "mode", "metric", "at"], keep="last", maintain_order=True).sort("as_of")
    metrics = daily.partition_by("metric", "at", as_dict=True)
    for (metric, _), rows in list(metrics.items())[: 4 if whole else 1]:
        layers = tuple(
            layer(
                "line" if runs.height > 1 else "points",
                None if mode is None else str(mode),
                [day.toordinal() for day in runs["as_of"]],
                runs["estimate"],
                runs["lower"],
                runs["upper"],
                series=series,
            )
            for series, ((mode,), runs) in enumerate(
                list(rows.partition_by("mode", as_dict=True).items())[:6]
            )
        )
        label = words(str(metric))
        chart = Chart(
            f"History of {label}", "As of", label, layers, "The estimate and its interval, run by run."
        )
        days = rows["as_of"].to_list()
        names = {day.toordinal(): day_name(day) for day in days}
        yield picture(chart, AxisLabels(x_ticks=date_ticks(min(days), max(days)), x_names=names))


def _tables(fit: dict[str, Any], parts: dict[str, pl.DataFrame | None], most: int) -> Iterator[Block]:
    if (metrics := parts["metrics"]) is not None:
        columns = [Column("Metric", "metric", words), _MODE, Column("At", "at", brief)]
        columns += [Column("Estimate", "estimate"), _INTERVAL, Column("Extrapolated", "extrapolated")]
        caption = f"Metrics. Ages, lives and MTBF are in {fit['scale']}" if fit["scale"] else "Metrics"
        yield table(caption, metrics, columns, "metrics", most)
    if (parameters := parts["parameters"]) is not None:
        columns = [Column("Parameter", "parameter", words), _MODE, Column("Estimate", "estimate")]
        columns += [Column("Standard error", "std_error"), _INTERVAL, Column("Method", "method", words)]
        levels = parameters["level"].drop_nulls()
        caption = f"Parameters, with {exact_percent(levels[0])} intervals" if len(levels) else "Parameters"
        yield table(caption, parameters, columns, "parameters", most)
    if (checks := parts["checks"]) is not None:
        columns = [Column("Check", "check", words), _MODE, Column("Passed", "passed")]
        columns += [Column("p", "p_value", _p_value), Column("Finding", "finding")]
        yield table(
            "Checks", checks.sort("passed", nulls_last=True, maintain_order=True), columns, "checks", most
        )


def _p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"
