"""Bytes on disk to blocks of whole UTF-8 lines, in bounded memory."""

import codecs
import gzip
import re
from collections.abc import Iterator
from pathlib import Path

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import limits

BLOCK_BYTES = 16 * 2**20
GZIP = b"\x1f\x8b"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Text in another code page, read as Windows-1252, shows rare signs or long runs of accented letters.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x84\x86-\x90\x98\x9b\x9d-\x9f\xa4\xa6\xa8\xac\xaf\xb8]|[\xc0-\xff]{4}|[a-z][\xa3\xa5\xb3\xb9][a-z]"
)
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


def find_encoding(path: Path, configured: str | None) -> str:
    """The file's encoding. What the file itself proves wins over the setting, since one inbox holds all sorts.

    This pass also enforces the limits on size, before anything is kept in memory.
    """
    utf8 = codecs.getincrementaldecoder("utf-8")()
    marked, valid, size, lines, unbroken = None, True, 0, 0, 0
    for chunk in _chunks(path):
        if size == 0:
            marked = _marked_encoding(path.name, chunk[:4096], configured)
        size += len(chunk)
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
        limits.check_size(path.name, size)
        limits.check_shape(path.name, lines, 1)
        if unbroken >= limits.MAX_LINE_BYTES:
            raise InputError(
                f"{path.name}, row {lines + 1}: the line is longer than the limit of "
                f"{limits.MAX_LINE_BYTES:,} bytes. Export the table with one row a line."
            )
        if valid and not marked and (utf8.getstate()[0] or not chunk.isascii()):
            try:
                utf8.decode(chunk)
            except UnicodeDecodeError:
                valid = False
    if marked or (valid and not utf8.getstate()[0]):
        return marked or "utf-8"
    return configured or _western(path)


def blocks(path: Path, encoding: str) -> Iterator[bytes]:
    """The file as UTF-8 with `\\n` line ends, cut after whole lines."""
    decoder = codecs.getincrementaldecoder(encoding)()
    rest, done, first = b"", 0, True
    try:
        for chunk in _chunks(path):
            plain = encoding == "utf-8" and chunk.isascii() and not decoder.getstate()[0]
            data = rest + (chunk if plain else decoder.decode(chunk).encode())
            if first:
                data, first = data.removeprefix(codecs.BOM_UTF8), False
            cut = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
            block, rest = _unix(data[:cut]), data[cut:]
            if block:
                done += block.count(b"\n")
                yield block
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        seen = error.object[: error.start].count(b"\n") if isinstance(error, UnicodeDecodeError) else 0
        raise InputError(
            f"{path.name}, row {done + seen + 1}: this is not {encoding} text, or the file is cut short. "
            "Save it as UTF-8, or set `encoding` to the one that it has."
        ) from None
    if rest := rest.rstrip(b"\x1a"):
        yield _unix(rest).removesuffix(b"\n") + b"\n"


def _unix(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP else file
        while chunk := stream.read(BLOCK_BYTES):
            yield chunk


def _marked_encoding(name: str, head: bytes, configured: str | None) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if configured and "a".encode(configured) != b"a" and (b"\0" in head or not configured.startswith("utf")):
        return configured
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    if head.startswith(b"%PDF") or len(re.findall(rb"[\x00-\x08]", head)) > len(head) / 100 + 1:
        raise InputError(
            f"{name} is not a table. Give CSV, TSV, xlsx, Parquet or JSON Lines, plain or compressed."
        )
    return None


def _western(path: Path) -> str:
    """Windows-1252, where the text looks like it. Any other code page is the user's to name."""
    done = 0
    for chunk in _chunks(path):
        if odd := _UTF8_LETTER.search(chunk) or _NOT_WESTERN.search(chunk):
            row = done + chunk.count(b"\n", 0, odd.start()) + 1
            raise InputError(
                f"{path.name}, row {row}: the file is not all UTF-8, and does not look like Windows-1252. Save it "
                'as UTF-8, or set its `encoding`, such as "cp1250", "cp1251", "cp850", "mac_roman" or "shift_jis".'
            )
        done += chunk.count(b"\n")
    return "cp1252"
