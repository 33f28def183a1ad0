"""What an xlsx file's XML says and the cell reader does not: extent, merged cells, and formulas with no result."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree import ElementTree

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import limits

_CHUNK_BYTES = 2**22
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d+)"[^<>/]*>')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')
_FORMULA_MARKS = (b"f>", b"f t=")
_FORMULA = re.compile(
    rb' r="([A-Z]{1,3})(\d+)"([^<>/]*)>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<>]*>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]*))?'
)
# The reader gives up on a sheet with any error newer than these.
_NEW_ERROR = re.compile(
    rb'( t="e"[^<>]*>(?:<f\b[^<>]*>(?:[^<]*</f>)?)?<v>)#(?!(?:DIV/0|NULL|NUM|REF|VALUE)!|N/A|NAME\?)[^<]*'
)
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


@dataclass
class SheetFacts:
    """Columns count from 0 and rows from 1."""

    size: int = 0
    """Bytes of XML."""
    hidden: bool = False
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    """The first column, first row and last row of each merged range that spans rows."""
    uncalculated: dict[int, list[int]] = field(default_factory=dict)
    """For each column, the rows whose formula has no result."""


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.lower().endswith("workbook.xml") for name in archive.namelist())


def survey(path: Path) -> tuple[bytes, dict[str, SheetFacts]]:
    """The workbook as the reader can take it, and the facts of each sheet. Enforces the limits on size."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        limits.check_size(path.name, sum(member.file_size for member in members))
        index = next(name for name in archive.namelist() if name.lower().endswith("workbook.xml"))
        placeholders = bool(_RECALCULATE.search(archive.read(index)))
        facts, mended = {}, set()
        for member in members:
            if "worksheets/" in member.filename and member.filename.endswith(".xml"):
                facts[posixpath.basename(member.filename)], new_errors = _scan(
                    path.name, archive, member, placeholders
                )
                mended |= {member.filename} if new_errors else set()
        content = _with_old_errors(archive, mended) if mended else path.read_bytes()
        return content, {
            title: replace(facts[part], hidden=hidden)
            for title, part, hidden in _parts(archive, index)
            if part in facts
        }


def _parts(archive: zipfile.ZipFile, index: str) -> list[tuple[str, str, bool]]:
    """Each sheet's title, the file that holds it, and whether it is hidden."""
    links = posixpath.join(posixpath.dirname(index), "_rels", f"{posixpath.basename(index)}.rels")
    try:
        targets = {
            link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(links))
        }
        sheets = ElementTree.fromstring(archive.read(index)).iterfind(".//{*}sheet")
    except (LookupError, ValueError, ElementTree.ParseError) as error:
        raise zipfile.BadZipFile("its list of sheets cannot be read") from error
    return [
        (
            sheet.get("name", ""),
            posixpath.basename(targets.get(value, "")),
            sheet.get("state", "visible") != "visible",
        )
        for sheet in sheets
        for key, value in sheet.items()
        if key.endswith("}id")
    ]


def _scan(
    name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, placeholders: bool
) -> tuple[SheetFacts, bool]:
    """A sheet's facts, and whether it has an error that the reader does not know."""
    facts, new_errors = SheetFacts(member.file_size), False
    rows, letters = 0, {b"A"}
    zeros: dict[int, list[int]] = {}
    calculated = set()
    for chunk in _chunks(archive, member):
        if found := _FILLED_CELL.findall(chunk):
            across, down = zip(*found, strict=True)
            letters.update(across)
            rows = max(rows, *map(int, set(down)))
        new_errors |= b' t="e"' in chunk and _NEW_ERROR.search(chunk) is not None
        merged = ((_column(at), int(first), int(last)) for at, first, last in _MERGED.findall(chunk))
        facts.merged += [one for one in merged if one[2] > one[1]]
        formulas = _FORMULA.findall(chunk) if any(mark in chunk for mark in _FORMULA_MARKS) else []
        for at, row, attributes, result in formulas:
            if not result and b't="str"' not in attributes:
                facts.uncalculated.setdefault(_column(at), []).append(int(row))
            elif result == b"0" and placeholders:
                zeros.setdefault(_column(at), []).append(int(row))
            else:
                calculated.add(_column(at))
    # A program that cannot calculate writes 0 for every result, and asks the spreadsheet to recalculate.
    for at in zeros.keys() - calculated:
        facts.uncalculated.setdefault(at, []).extend(zeros[at])
    # The reader fills the whole rectangle that a sheet's cells span, so one far cell could take all memory.
    columns = max(map(_column, letters)) + 1
    limits.check_shape(name, 0, columns)
    if rows * columns > limits.MAX_SHEET_CELLS:
        raise InputError(
            f"{name} has a sheet of {rows:,} rows by {columns:,} columns, and the limit is "
            f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
        )
    return facts, new_errors


def _chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """A sheet's XML, cut only where a cell or a merged range begins."""
    rest = b""
    with archive.open(member) as sheet:
        while chunk := sheet.read(_CHUNK_BYTES):
            data = rest + chunk
            cut = max(data.rfind(b' r="'), data.rfind(b"mergeCell "))
            cut = cut if 0 <= len(data) - cut < _CHUNK_BYTES and cut >= 0 else len(data)
            rest = data[cut:]
            yield data[:cut]
    yield rest


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1])) - 1


def _with_old_errors(archive: zipfile.ZipFile, sheets: set[str]) -> bytes:
    """A copy in which #SPILL! and its like are #VALUE!."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for member in {member.filename: member for member in archive.infolist()}.values():
            with target.open(member.filename, "w") as part:
                for chunk in _chunks(archive, member):
                    part.write(_NEW_ERROR.sub(rb"\1#VALUE!", chunk) if member.filename in sheets else chunk)
    return copy.getvalue()
