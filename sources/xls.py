"""What an xls file's records say and the cell reader does not: merged cells, hidden sheets, and any damage.

The reader trusts the file's tables of sectors and its cells' addresses, so a damaged one could take all memory.
"""

import struct
from collections.abc import Iterator, Sequence

from prefect_reliability.sources.xlsx import SheetFacts

MAGIC = b"\xd0\xcf\x11\xe0"

_NO_SECTOR = 0xFFFFFFFA
_END_OF_CHAIN = 0xFFFFFFFE
_SMALL_STREAM, _SMALL_SECTOR = 4096, 64
_BOF, _EOF, _SHEET, _MERGED, _DIMENSIONS, _STRINGS = 0x809, 0x0A, 0x85, 0xE5, 0x200, 0xFC
_PASSWORD = 0x2F
_CELLS = {0x06, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E}
_ROWS, _COLUMNS = 65_536, 256


class DamagedError(Exception):
    """The file contradicts itself."""


def survey(content: bytes) -> list[SheetFacts]:
    """The facts of each sheet, in order. Raises `DamagedError`."""
    try:
        streams = _streams(content)
        if not (book := streams.get("Workbook") or streams.get("Book")):
            raise DamagedError("it has a password, or is another kind of document")
        sheets = []
        for kind, at, _ in _records(book, 0):
            if kind == _PASSWORD:
                raise DamagedError("it has a password")
            if kind == _STRINGS and struct.unpack_from("<I", book, at + 4)[0] > len(book):
                raise DamagedError("it declares more strings than it can hold")
            if kind == _SHEET:
                start, state = struct.unpack_from("<IB", book, at)
                sheets.append(SheetFacts(hidden=bool(state & 3), merged=_merged(book, start)))
    except (struct.error, IndexError):
        raise DamagedError("it ends early") from None
    return sheets


def _records(book: bytes, at: int) -> Iterator[tuple[int, int, int]]:
    """The kind, start and size of each record, up to the end of one sheet or of the workbook's own part."""
    depth = 0
    while at + 4 <= len(book):
        kind, size = struct.unpack_from("<HH", book, at)
        depth += (kind == _BOF) - (kind == _EOF)
        if kind == _EOF and depth <= 0:
            return
        yield kind, at + 4, size
        at += 4 + size


def _merged(book: bytes, start: int) -> list[tuple[int, int, int]]:
    merged = []
    for kind, at, size in _records(book, start):
        if kind in _CELLS and book[at + 3]:
            raise DamagedError("a cell lies beyond the last column")
        if kind == _DIMENSIONS and size in (10, 14):
            top, bottom, left, right = struct.unpack_from("<IIHH" if size == 14 else "<HHHH", book, at)
            if bottom and right and not (top <= bottom <= _ROWS and left <= right <= _COLUMNS + 1):
                raise DamagedError("a sheet is larger than any can be")
        elif kind == _MERGED:
            ranges = struct.iter_unpack("<HHHH", book[at + 2 : at + size])
            merged += [(column, first + 1, last + 1) for first, last, column, _ in ranges if last > first]
    return merged


def _streams(content: bytes) -> dict[str, bytes]:
    """The compound file's streams, by name."""
    shift, directory_size, table_size, directory, small_table, small_size, more = struct.unpack_from(
        "<H8xIII8xIII", content, 30
    )
    if shift not in (9, 12) or max(directory_size, table_size, small_size) << shift > len(content):
        raise DamagedError("its header is wrong")
    sectors = _pieces(content, 1 << shift)[1:]
    index, seen = _numbers(content[76:512]), set()
    while more < _NO_SECTOR and more not in seen:
        seen.add(more)
        *listed, more = _numbers(sectors[more])
        index += listed
    if more in seen:
        raise DamagedError("its chain of sectors has a loop")
    table = _numbers(b"".join(sectors[at] for at in index if at < _NO_SECTOR))
    streams, small, small_sectors = {}, list[int](), list[bytes]()
    for place, entry in enumerate(_pieces(_chain(sectors, table, directory), 128)):
        name = entry[:64].decode("utf-16-le", errors="replace").partition("\0")[0]
        start, size = struct.unpack_from("<II" if shift == 9 else "<IQ", entry, 116)
        if size > len(content) and (place == 0 or name in ("Workbook", "Book")):
            raise DamagedError("it ends early")
        if place == 0 and small_size:
            small = _numbers(_chain(sectors, table, small_table))
            small_sectors = _pieces(_chain(sectors, table, start), _SMALL_SECTOR)
        elif name in ("Workbook", "Book"):
            where = (small_sectors, small) if size < _SMALL_STREAM else (sectors, table)
            streams[name] = _chain(*where, start)[:size]
    return streams


def _chain(sectors: Sequence[bytes], table: Sequence[int], at: int) -> bytes:
    parts: list[bytes] = []
    while at != _END_OF_CHAIN:
        if len(parts) > len(sectors):
            raise DamagedError("its chain of sectors has a loop")
        parts.append(sectors[at])
        at = table[at]
    return b"".join(parts)


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def _numbers(data: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(data) // 4}I", data))
