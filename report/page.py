"""The report: one HTML file that needs no network."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import NamedTuple

from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from prefect_reliability.report.actuals import Actuals
from prefect_reliability.report.attention import attention, changes, notices
from prefect_reliability.report.blocks import Block, Gallery, Search, halved
from prefect_reliability.report.content import ReportContent
from prefect_reliability.report.decisions import due
from prefect_reliability.report.effects import effects
from prefect_reliability.report.forecasts import forecasts
from prefect_reliability.report.headline import headline
from prefect_reliability.report.measures import measures
from prefect_reliability.report.models import models
from prefect_reliability.report.quality import quality
from prefect_reliability.report.units import UnitIndex, unit_index
from prefect_reliability.wording import day_name

MOST_BYTES = 4_900_000
FEWEST_UNIT_BYTES, MOST_UNIT_BYTES = 800_000, 2_500_000
"""The search for a unit gets what the rest of the page leaves, between these."""
_MOST_HALVINGS = 16
_SCRIPTS = ("tables.js", "values.js", "units.js")


class PageSection(NamedTuple):
    anchor: str
    title: str
    blocks: list[Block]


def render_report(content: ReportContent) -> str:
    found = notices(content)
    actuals = {model: Actuals(record) for model, record in content.records.items()}
    everything = (
        ("attention", "Needs attention", attention(found)),
        ("forecast", "Forecast", forecasts(content, actuals)),
        ("measures", "Measures", measures(content)),
        ("due", "What is due", due(content)),
        ("effects", "Effects", effects(content)),
        ("units", "Find a unit", [Search()] if content.records else []),
        ("changes", "What changed", changes(content)),
        ("models", "Models", models(content)),
        ("quality", "Data quality", quality(content)),
    )
    sections = [
        PageSection(anchor, title, shown)
        for anchor, title, blocks in everything
        if (shown := list(filter(_shows, blocks)))
    ]
    rows, script = headline(content, actuals, found), "".join(map(_read, _SCRIPTS))

    def page(units: UnitIndex, shortened: bool) -> str:
        return _template().render(
            content=content,
            as_of=day_name(content.as_of),
            headline=rows,
            sections=sections,
            anchors={section.anchor for section in sections},
            units=units,
            shortened=shortened,
            style=Markup(_read("report.css")),
            script=Markup(script),
            script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        )

    shortened = False
    for _ in range(_MOST_HALVINGS):
        if (room := MOST_BYTES - len(page(UnitIndex(0, 0, ""), shortened).encode())) >= FEWEST_UNIT_BYTES:
            break
        sections, shortened = [one._replace(blocks=halved(one.blocks)) for one in sections], True
    return page(unit_index(content, min(room, MOST_UNIT_BYTES)), shortened)


def _shows(block: Block) -> bool:
    return bool(block.figures if isinstance(block, Gallery) else block)


@cache
def _template() -> Template:
    return Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(
        _read("report.html")
    )


def _read(name: str) -> str:
    return files("prefect_reliability.report").joinpath("templates", name).read_text(encoding="utf-8")
