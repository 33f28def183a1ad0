"""The pieces that the report's sections are made of. The template escapes all their text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any, ClassVar, NamedTuple

import polars as pl
from markupsafe import Markup

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.report import svg
from prefect_reliability.report.palette import colour
from prefect_reliability.wording import BLANK, brief, figure, span

MOST_ROWS = 200
LONGEST_TEXT = 600
MOST_LEGEND_ENTRIES = 12
_FEWEST_BLOCKS = 8
_LONGEST_NOTICE = 360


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

    @property
    def parts(self) -> tuple[str, str]:
        """What shows at once, and what a long notice keeps behind "More". It is divided between sentences."""
        if self.tone not in ("warn", "bad", "quiet") or len(self.text) <= _LONGEST_NOTICE:
            return self.text, ""
        end = self.text.rfind(". ", _LONGEST_NOTICE // 4, _LONGEST_NOTICE) + 1
        return (self.text[:end], self.text[end + 1 :]) if end else (self.text, "")


@dataclass(frozen=True)
class Heading:
    kind: ClassVar[str] = "heading"
    text: str


@dataclass(frozen=True)
class Search:
    """The box in which to find a unit."""

    kind: ClassVar[str] = "search"


@dataclass(frozen=True)
class Table:
    kind: ClassVar[str] = "table"
    caption: str
    headings: list[tuple[str, str]]
    """Each heading, with its column's style: `number`, `prose`, `unit` or none."""
    rows: list[list[Cell]]
    total: int
    """How many rows the published table `source` has."""
    source: str

    @property
    def footnote(self) -> str:
        cut = f"The first {len(self.rows):,} of {self.total:,} rows. All are in {self.source}.csv."
        return cut if len(self.rows) < self.total else ""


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
    small: bool = False


@dataclass(frozen=True)
class Fold:
    """Blocks under a heading that opens and closes."""

    kind: ClassVar[str] = "fold"
    title: str
    blocks: list["Block"] = field(default_factory=list)
    status: str = ""
    aside: str = ""
    open: bool = False


Block = Text | Heading | Search | Table | Gallery | Fold | None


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
            made = [
                Cell(span(low, high, column.show or figure), _order(low))
                for low, high in shown.select(fields).rows()
            ]
        else:
            made = [_cell(value, column.show) for value in shown[fields[0]].to_list()]
        prose = max(len(cell.text) for cell in made) > 45
        style = "number" if shown[fields[0]].dtype.is_numeric() else "prose" * prose
        headings.append((column.heading, style or "unit" * (column.field == "unit_id")))
        cells.append(made)
    return Table(caption, headings, [list(row) for row in zip(*cells, strict=True)], frame.height, source)


def picture(chart: Chart, labels: svg.AxisLabels = svg.PLAIN) -> Figure:
    legend = [
        (layer.label, layer.style, colour(layer.series)) for layer in chart.layers if layer.label and layer.x
    ]
    entries = [(clipped(label, 60), *rest) for label, *rest in dict.fromkeys(legend)][:MOST_LEGEND_ENTRIES]
    title, caption = clipped(chart.title, 200), clipped(chart.caption)
    return Figure(title, svg.draw(chart, labels), [(a, b, c) for a, b, c in entries], caption)


def ranking(title: str, rows: Sequence[tuple[str, float, str, str]], caption: str) -> Figure:
    """Level bars, which leave room for long names. A row is a name, a size, the size in words, and a note."""
    longest = max(size for _, size, _, _ in rows) or 1.0
    row = Markup('<li><span>{}</span><b>{}</b><i style="width:{:.1f}%"></i><small>{}</small></li>')
    items = (
        row.format(clipped(name, 80), text, 100 * max(size / longest, 0), note)
        for name, size, text, note in rows
    )
    return Figure(
        clipped(title, 200), Markup('<ol class="ranking">{}</ol>').format(Markup().join(items)), [], caption
    )


def halved(blocks: Sequence[Block]) -> list[Block]:
    """About half as much: the first rows of each table, the first plots, and the first of many blocks."""
    kept: list[Block] = []
    most = max(len(blocks) // 2, _FEWEST_BLOCKS)
    for block in blocks[:most]:
        if isinstance(block, Table):
            block = replace(block, rows=block.rows[: (len(block.rows) + 1) // 2])
        elif isinstance(block, Fold):
            block = replace(block, blocks=halved(block.blocks))
        elif isinstance(block, Text):
            block = replace(block, text=clipped(block.text, 2 * LONGEST_TEXT))
        elif isinstance(block, Gallery) and len(block.figures) > 2:
            block = replace(block, figures=block.figures[: (len(block.figures) + 1) // 2])
        kept.append(block)
    return kept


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
