"""The report: one HTML file that needs no network."""

from base64 import b64encode
from collections.abc import Iterator
from hashlib import sha256
from importlib.resources import files
from typing import NamedTuple

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from prefect_reliability.report.attention import attention, changes, notices
from prefect_reliability.report.blocks import Text, clipped
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.decisions import cost, due, work_cost, work_list
from prefect_reliability.report.models import models
from prefect_reliability.report.quality import quality
from prefect_reliability.wording import brief, figure


class Tile(NamedTuple):
    anchor: str
    value: str
    label: str
    detail: str
    tone: str = ""


def render_report(content: ReportContent) -> str:
    found = notices(content)
    sections = [
        ("attention", "Needs attention", list(attention(found))),
        ("changes", "What changed", list(changes(content))),
        ("due", "What is due", list(due(content))),
        ("cost", "What it will cost", list(cost(content))),
        ("models", "Models", list(models(content))),
        ("quality", "Data quality", list(quality(content))),
    ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    script = _template("report.js")
    return environment.from_string(_template("report.html")).render(
        content=content,
        tiles=list(_tiles(content, found)),
        sections=sections,
        style=Markup(_template("report.css")),
        script=Markup(script),
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )


def _template(name: str) -> str:
    return files("prefect_reliability.report").joinpath("templates", name).read_text(encoding="utf-8")


def _tiles(content: ReportContent, found: list[Text]) -> Iterator[Tile]:
    faults = len(content.problems)
    tone = "bad" if faults else "warn" if found else "good"
    detail = f"{faults:,} kept figures from being updated" if faults else "no input refused, no fit failed"
    yield Tile("attention", f"{len(found):,}", "to look at", detail, tone)
    if content.tables["policies"].height:
        jobs = work_list(content)
        yield Tile(
            "due",
            f"{jobs.height:,}",
            "jobs on the work list",
            f"{jobs.filter(status='overdue').height:,} overdue",
        )
        if (planned := work_cost(content)) is not None:
            yield Tile("cost", brief(planned), "cost of that work", "as planned")
    totals = (
        content.tables["forecast_total"].sort("period_end").group_by("forecast", maintain_order=True).last()
    )
    for row in totals.head(2).rows(named=True):
        costed = row["cumulative_cost"] is not None
        fields = ("cost", "cost_lower", "cost_upper") if costed else ("events", "lower", "upper")
        expected, low, high = (figure(row[f"cumulative_{field}"]) for field in fields)
        label = f"{clipped(row['forecast'], 40)}: {'failure cost' if costed else 'failures'} to {row['period_end']:%b %Y}"
        partial = ", some groups left out" if row["groups_left_out"] else ""
        yield Tile("cost", expected, label, f"{low} to {high}{partial}")
