"""The pieces that the report's sections are made of. The template escapes all their text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from math import isfinite
from typing import Any, ClassVar, NamedTuple

import polars as pl
from markupsafe import Markup

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.report import svg
from prefect_reliability.report.palette import colour
from prefect_reliability.report.ticks import Ticks
from prefect_reliability.wording import BLANK, brief, figure, span

MOST_ROWS = 200
LONGEST_TEXT = 600
MOST_LEGEND_ENTRIES = 12


class Column(NamedTuple):
    """A heading and the field under it. With two fields, the column is an interval."""

    heading: str
    field: str | tuple[str, str]
    show: Callable[[Any], str] | None = None


class Cell(NamedTuple):
    text: str
    order: float | None = None


@dataclass(frozen=True)
class Text:
    kind: ClassVar[str] = "text"
    text: str
    tone: str = ""


@dataclass(frozen=True)
class Table:
    kind: ClassVar[str] = "table"
    caption: str
    headings: list[tuple[str, str]]
    """Each heading, with its column's style: `number`, `prose` or none."""
    rows: list[list[Cell]]
    footnote: str


@dataclass(frozen=True)
class Figure:
    title: str
    image: Markup
    legend: list[tuple[str, str, str]]
    caption: str


@dataclass(frozen=True)
class Gallery:
    kind: ClassVar[str] = "gallery"
    figures: list[Figure]


@dataclass(frozen=True)
class Fold:
    """Blocks under a heading that opens and closes."""

    kind: ClassVar[str] = "fold"
    title: str
    blocks: list["Block"] = field(default_factory=list)
    status: str = ""
    aside: str = ""
    open: bool = False


Block = Text | Table | Gallery | Fold | None


def table(
    caption: str, frame: pl.DataFrame, columns: Sequence[Column], source: str, most: int = MOST_ROWS
) -> Table | None:
    """The first rows of `frame`, without the columns that are empty in them. None where there is no row."""
    if frame.is_empty():
        return None
    shown = frame.head(most)
    headings, cells = [], []
    for column in columns:
        fields = (column.field,) if isinstance(column.field, str) else column.field
        if all(shown[name].null_count() == shown.height for name in fields):
            continue
        if len(fields) == 2:
            made = [Cell(span(low, high), _order(low)) for low, high in shown.select(fields).rows()]
        else:
            made = [_cell(value, column.show) for value in shown[fields[0]].to_list()]
        prose = max(len(cell.text) for cell in made) > 45
        headings.append(
            (column.heading, "number" if shown[fields[0]].dtype.is_numeric() else "prose" * prose)
        )
        cells.append(made)
    footnote = f"The first {most:,} of {frame.height:,} rows. All are in {source}.csv." * (
        frame.height > most
    )
    return Table(caption, headings, [list(row) for row in zip(*cells, strict=True)], footnote)


def picture(chart: Chart, x_ticks: Ticks | None = None) -> Figure:
    legend = [(layer.label, layer.style, colour(layer.series)) for layer in chart.layers if layer.label]
    entries = [(clipped(label, 60), *rest) for label, *rest in dict.fromkeys(legend)][:MOST_LEGEND_ENTRIES]
    return Figure(chart.title, svg.draw(chart, x_ticks), [(a, b, c) for a, b, c in entries], chart.caption)


def date_ticks(days: Sequence[date], pattern: str) -> Ticks:
    """Labels for an axis whose values are day numbers."""
    return [(day.toordinal(), day.strftime(pattern)) for day in sorted(set(days))]


def clipped(text: str, longest: int = LONGEST_TEXT) -> str:
    return text if len(text) <= longest else text[: longest - 1] + "…"


def named(name: str, group: str | None) -> str:
    return name if group is None else f"{name} · {clipped(group, 80)}"


def words(identifier: str) -> str:
    """One of our own identifiers, as a label."""
    head, colon, tail = identifier.partition(":")
    plain = head.replace("_", " ").replace("mtbf", "MTBF").replace("srp", "SRP")
    return (plain.upper() if plain[:1] == "b" and plain[1:].isdigit() else plain) + (colon and f": {tail}")


def _order(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}") if isfinite(value) else value


def _cell(value: Any, show: Callable[[Any], str] | None) -> Cell:
    if value is None:
        return Cell(BLANK)
    if isinstance(value, bool):
        return Cell(show(value) if show else "yes" if value else "no")
    if isinstance(value, int | float):
        return Cell((show or (brief if isinstance(value, int) else figure))(value), _order(value))
    return Cell(clipped(show(value) if show else str(value)))
