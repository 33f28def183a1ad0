"""The departures from the plain model that were found, and those that were looked for in vain."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.report.blocks import (
    Block,
    Column,
    Figure,
    Fold,
    Gallery,
    named,
    picture,
    ranking,
    table,
)
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.svg import AxisLabels
from prefect_reliability.report.ticks import date_ticks
from prefect_reliability.wording import figure, percent, span

MOST_PLOTS, MOST_GROUPS = 12, 12
_NAMES = {
    "season": "Season",
    "calendar": "Change over time",
    "cohort": "Cohorts",
    "age_curve": "Age curve",
    "overhaul": "Overhaul effect",
    "repair": "Repair effect",
    "defective_share": "Defective share",
    "group": "Groups",
}
_AXES = {"season": "", "calendar": "", "cohort": "Month of entry into service", "age_curve": "Age (days)"}
_SHARES = ("overhaul", "repair", "defective_share")


def effects(content: ReportContent) -> Iterator[Block]:
    # The rows of a `group` effect are one finding, though each names a group.
    rows = content.tables["effects"].with_columns(of=pl.when(pl.col("effect") != "group").then("group"))
    key = ["model", "of", "mode", "effect", "finding", "used"]
    findings = rows.group_by(key, maintain_order=True).agg(
        pl.len(), pl.col("estimate", "lower", "upper").first()
    )
    curved = (pl.col("len") > 1) & pl.col("effect").is_in([*_AXES, "group"])
    drawn = findings.filter("used", curved).head(MOST_PLOTS)
    parts = rows.join(drawn, on=key, how="semi", nulls_equal=True, maintain_order="left").partition_by(key)
    yield Gallery([_plot(part) for part in parts], small=len(parts) > 2)
    listed = findings.join(drawn, on=key, how="anti", nulls_equal=True, maintain_order="left")
    sizes = [
        None if count > 1 or estimate is None else _size(effect, estimate, lower, upper)
        for effect, count, estimate, lower, upper in listed.select(
            "effect", "len", "estimate", "lower", "upper"
        ).rows()
    ]
    listed = listed.with_columns(size=pl.Series(sizes, dtype=pl.String))
    columns = [Column("Model", "model"), Column("Group", "of"), Column("Mode", "mode")]
    columns += [Column("Effect", "effect", _name), Column("Estimate", "size"), Column("Finding", "finding")]
    caption = "Also found" if parts else "Found"
    yield table(f"{caption}, and allowed for in the figures", listed.filter("used"), columns, "effects")
    unused = listed.filter(~pl.col("used"))
    if shown := table("Effects that are not clear in the data", unused, columns, "effects"):
        title = (
            "Looked for, and not clearly found" if findings["used"].any() else "No effect was clearly found"
        )
        yield Fold(
            title,
            [shown],
            aside=", ".join(_name(one).lower() for one in unused["effect"].unique(maintain_order=True)),
        )


def _name(effect: str) -> str:
    return _NAMES.get(effect, effect)


def _size(effect: str, estimate: float, lower: float | None, upper: float | None) -> str:
    show = percent if effect in _SHARES else figure
    return show(estimate) + ("" if lower is None or upper is None else f" ({span(lower, upper, show)})")


def _plot(rows: pl.DataFrame) -> Figure:
    first = rows.row(0, named=True)
    effect, title = first["effect"], f"{_name(first['effect'])}: {named(first['model'], first['of'])}"
    if effect == "group":
        worst = rows.drop_nulls("estimate").sort("estimate", descending=True, maintain_order=True)
        bars = [
            (str(group), factor, f"× {figure(factor)}", span(lower, upper))
            for group, factor, lower, upper in worst.head(MOST_GROUPS)
            .select("group", "estimate", "lower", "upper")
            .rows()
        ]
        cut = f" These are the highest {MOST_GROUPS} of {worst.height:,}." * (worst.height > MOST_GROUPS)
        return ranking(title, bars, f"{first['finding']}{cut}")
    at, names, ticks = rows["at"].to_list(), rows["label"].to_list(), []
    if effect == "season":
        ticks = [(month, name[:3]) for month, name in zip(at, names, strict=True)]
    elif effect != "age_curve" and rows["label"].str.contains(r"^\d{4}-\d\d$").all():
        months = [date.fromisoformat(f"{name}-01") for name in names]
        at, names = [day.toordinal() for day in months], [f"{day:%b %Y}" for day in months]
        ticks = list(date_ticks(min(months), max(months)))
    curve = layer("line", None, at, rows["estimate"], rows["lower"], rows["upper"])
    chart = Chart(
        title, _AXES[effect], "Relative failure rate", (curve,), first["finding"], x_log=effect == "age_curve"
    )
    labels = AxisLabels(x_ticks=ticks, x_names=dict(zip(at, names, strict=True)), y_guides=[1.0])
    return picture(chart, labels)
