"""CSV and its relatives.

Polars reads every line that is plainly one whole row. Only the others (ragged, or with a line break or a stray
quote in a cell) are taken one by one, so that a bad line never shifts or swallows its neighbours.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import RAW_SEPARATOR
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import (
    HEAD_ROWS,
    PADDING,
    Grid,
    Hints,
    find_header,
    laid_out,
    matches,
    positions,
    trimmed,
)
from prefect_reliability.spill import stacked
from prefect_reliability.wording import counted

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
MAX_CELL_LINES = 500


@dataclass(frozen=True)
class _TextRow:
    start: int
    stop: int
    cells: list[str]
    unclosed: bool = False


@dataclass(frozen=True)
class _TextLayout:
    separator: str
    header: list[str]
    first: int
    """The index of the header's line."""
    body: int
    """The index of the line after it."""


def read_delimited(name: str, blocks: Iterator[bytes], hints: Hints, encoding: str) -> Grid:
    """Read blocks of UTF-8 lines as a table."""
    reach = (hints.header_row or 0) + HEAD_ROWS
    opening = b""
    for block in blocks:
        opening += block
        if opening.count(b"\n") > reach:
            break
    layout = _find_layout(name, [line.decode() for line in opening.split(b"\n", reach)[:-1]], hints)
    cells = stacked(_body(name, chain([opening.split(b"\n", layout.body)[-1]], blocks), layout))
    described = SEPARATORS.get(layout.separator, repr(layout.separator))
    top = f"the header on row {layout.first + 1}" if layout.body else "no header"
    notes = [f"Text in {encoding}, separated by {described}, with {top}."]
    if encoding == "cp1252" and hints.encoding is None:
        notes.append("The encoding is a guess: set `encoding` if accented letters look wrong.")
    grid = laid_out(name, layout.header, cells, notes, numbered=not layout.body)
    grid.separator = layout.separator
    return grid


def _find_layout(name: str, lines: list[str], hints: Hints) -> _TextLayout:
    if not any(line.strip(PADDING) for line in lines):
        raise InputError(f"{name} is empty. Export it again, or take it out of the source's path.")
    if lines[0].lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table")):
        raise InputError(f"{name} is a web page or XML, not a table. Open it and save it as CSV or xlsx.")
    if declared := re.fullmatch(r'"?sep=([ -!#-~\t])"?[,;\t]*', lines[0], re.IGNORECASE):
        lines = ["", *lines[1:]]
    choices = declared[1] if declared else hints.separator or SEPARATORS
    attempt = _try_without_header if hints.header_row == 0 else _try_separator
    tried = [found for separator in choices if (found := attempt(lines, separator, hints))]
    if not tried:
        where = (
            f"on row {hints.header_row}. Correct `header_row`"
            if hints.header_row
            else "and no rows. Export it again"
        )
        raise InputError(f"{name} has no header {where}.")
    layout = max(tried, key=lambda found: found[0])[1]
    limits.check_shape(name, 0, len(layout.header))
    return layout


def _try_separator(
    lines: list[str], separator: str, hints: Hints
) -> tuple[tuple[float, ...], _TextLayout] | None:
    """The layout under one separator, and how well it explains the lines."""
    records = _records(lines, (hints.header_row or 1) - 1, separator)
    found = 0 if hints.header_row and records else find_header([record.cells for record in records], hints)
    if found is None:
        return None
    top, header = records[found], records[found].cells
    body = [record.cells for record in records[found + 1 :] if any(record.cells)]
    usual = Counter(map(len, body)).most_common(1)[0][0] if body else len(header)
    # Some exports end the header with a separator and not the rows, or the other way round.
    if usual < len(header) and not any(header[usual:]):
        header = header[:usual]
    elif usual > len(header) and not any(any(cells[len(header) :]) for cells in body if len(cells) == usual):
        header = header + [""] * (usual - len(header))
    named = matches(header, hints)
    agreeing = sum(len(cells) == len(header) for cells in body) / len(body) if body else 1
    splits = len(header) > 1 and agreeing > 0.5
    likely = separator != " " or named > 1
    return (likely, named, splits, round(agreeing, 1), len(header)), _TextLayout(
        separator, header, top.start, top.stop
    )


def _try_without_header(
    lines: list[str], separator: str, hints: Hints
) -> tuple[tuple[float, ...], _TextLayout] | None:
    """As `_try_separator`, for columns that are known by their numbers."""
    widths = Counter(len(record.cells) for record in _records(lines, 0, separator) if any(record.cells))
    if not widths:
        return None
    [(width, agreeing)] = widths.most_common(1)
    header = [str(at + 1) for at in range(width)]
    share = round(agreeing / widths.total(), 1)
    # Commas and spaces are common inside cells, so where two separators fit alike it is the rarer.
    rarity = " ,;|\t".find(separator)
    score = (width > 1 and share > 0.5, separator != " ", matches(header, hints), share, rarity)
    return score, _TextLayout(separator, header, -1, 0)


def _records(lines: list[str], at: int, separator: str) -> list[_TextRow]:
    records = []
    while at < len(lines):
        records.append(_record(lines, at, separator))
        at = records[-1].stop
    return records


def _body(name: str, blocks: Iterable[bytes], layout: _TextLayout) -> Iterator[pl.DataFrame]:
    line, carried = layout.body + 1, b""
    for block in chain(blocks, [None]):
        data = carried + (block or b"")
        lines = pl.read_lines(data)["line"] if data else pl.Series("line", dtype=pl.String)
        limits.check_shape(name, line + len(lines), len(layout.header))
        cells, used = _read_block(name, data, lines, line, layout, last=block is None)
        carried = "".join(f"{text}\n" for text in lines[used:]).encode()
        line += used
        yield cells.rechunk()


def _read_block(
    name: str, data: bytes, lines: pl.Series, first: int, layout: _TextLayout, *, last: bool
) -> tuple[pl.DataFrame, int]:
    """The rows of a block, and how many lines they used. A cell still open at its end waits for the next block."""
    width, separator = len(layout.header), layout.separator
    if quoted := b'"' in data:
        plain = lines.str.contains(_whole_row(separator, width)).to_numpy().copy()
    else:
        plain = (lines.str.count_matches(separator, literal=True) == width - 1).to_numpy().copy()
    used, odd = len(lines), list[_TextRow]()
    if not plain.all():
        text = lines.to_list()
        for at in (~plain).nonzero()[0].tolist():
            if odd and at < odd[-1].stop:
                continue
            record = _record(text, at, separator, width)
            if record.unclosed and not last and at + MAX_CELL_LINES >= len(text):
                plain[at:], used = False, at
                break
            plain[record.start : record.stop] = False
            odd.append(record)
        data = f"{lines.filter(plain).str.join(chr(10)).item()}\n".encode()
    schema = dict.fromkeys(positions(width), pl.String)
    cells = pl.DataFrame(schema=schema)
    if plain.any():
        # A header of our own keeps polars from judging the first line, which may be blank or start with a mark.
        top = separator.join(f'"{column}"' for column in schema).encode() + b"\n"
        cells = pl.read_csv(top + data, separator=separator, infer_schema=False)
    cells = cells.with_columns(row=pl.Series(plain.nonzero()[0] + first, dtype=pl.Int64))
    if quoted or odd or not _is_tight(lines, separator):
        rows = trimmed(name, layout.header, cells)
    else:
        raw = lines.str.replace_all(separator, RAW_SEPARATOR, literal=True)
        rows = cells.select("row", *schema, raw=raw, problem=pl.lit(None, pl.String))
    if odd:
        rows = pl.concat([rows, _odd_rows(name, odd, first, layout)]).sort("row")
    return rows, used


def _is_tight(lines: pl.Series, separator: str) -> bool:
    """Whether no cell needs trimming or could be too long, which spares a pass over each column."""
    mark, padding = f"\\x{ord(separator):02x}", PADDING.replace(separator, "")
    padded = f"(?:^|{mark})[{padding}]|[{padding}](?:{mark}|$)"
    return not (lines.str.contains(padded).any() or (lines.str.len_bytes() > limits.MAX_CELL_BYTES).any())


def _odd_rows(name: str, records: list[_TextRow], first: int, layout: _TextLayout) -> pl.DataFrame:
    width = len(layout.header)
    problems = [_problem(record, layout) for record in records]
    whole = [
        record.cells if len(record.cells) == width and problem is None else [None] * width
        for record, problem in zip(records, problems, strict=True)
    ]
    cells = pl.DataFrame(whole, schema=dict.fromkeys(positions(width), pl.String), orient="row")
    return trimmed(
        name, layout.header, cells.with_columns(row=pl.Series([first + r.start for r in records]))
    ).with_columns(
        raw=pl.Series([RAW_SEPARATOR.join(record.cells) for record in records]),
        problem=pl.Series(problems, dtype=pl.String),
    )


def _problem(record: _TextRow, layout: _TextLayout) -> str | None:
    found, width = len(record.cells), len(layout.header)
    if record.unclosed:
        return "A quote opens and never closes. Close it, or remove it."
    if found == width or not any(cell.strip(PADDING) for cell in record.cells):
        return None
    remedy = (
        f"Put quotes around any cell that holds {layout.separator!r}."
        if found > width
        else "Add the missing ones."
    )
    norm = "the header has" if layout.body else "most have"
    return f"The row has {counted(found, 'cell')} where {norm} {width}. {remedy}"


def _record(lines: Sequence[str], start: int, separator: str, width: int | None = None) -> _TextRow:
    """The row that begins on a line. It runs on to later lines only if that makes a proper row."""
    cells, is_open = _split(lines[start], separator)
    if not is_open:
        return _TextRow(start, start + 1, cells)
    for stop in range(start + 2, min(start + MAX_CELL_LINES, len(lines)) + 1):
        if lines[stop - 1].count('"') % 2 == 0:
            continue
        joined, is_open = _split("\n".join(lines[start:stop]), separator)
        if is_open:
            continue
        # Two stray quotes some rows apart are valid CSV too, but then each line is a whole row by itself.
        strays = all(line.count(separator) >= max(len(joined) - 1, 1) for line in lines[start:stop] if line)
        if joined and not strays and len(joined) == (width or len(joined)):
            return _TextRow(start, stop, joined)
        break
    return _TextRow(start, start + 1, cells, unclosed=True)


def _split(text: str, separator: str) -> tuple[list[str], bool]:
    """A row's cells, and whether a quoted one is left open. A quote inside a cell is just a quote.

    There are no cells if a line ends outside quotes.
    """
    if '"' not in text:
        return text.split(separator), False
    cells, is_open = [], False
    for match in _cell(separator).finditer(separator + text):
        is_open |= match["open"] is not None
        if not is_open and "\n" in (match["bare"] or ""):
            return [], False
        cells.append(match["bare"] if match["quoted"] is None else match["quoted"].replace('""', '"'))
    return cells, is_open


@cache
def _cell(separator: str) -> re.Pattern[str]:
    mark, pad, inside = re.escape(separator), "" if separator == " " else " *+", '(?:[^"]++|"")*+'
    return re.compile(
        rf'{mark}(?:{pad}"(?P<quoted>{inside})"{pad}(?={mark}|\Z)|(?P<open>(?="{inside}\Z))?(?P<bare>[^{mark}]*))'
    )


def _whole_row(separator: str, width: int) -> str:
    mark = f"\\x{ord(separator):02x}"
    cell = f'(?:[^{mark}"]*|"(?:[^"]|"")*")'
    return f"^{cell}(?:{mark}{cell}){{{width - 1}}}$"
