"""Zip, xz and bz2: unpacked to a temporary file, under the limit on size, and read as any other file."""

import bz2
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import Grid, Hints
from prefect_reliability.sources.sheets import Book, read_book

Reader = Callable[[Path, bool], Grid]
"""Reads an unpacked file. The flag says whether `sheet` is left for it, having chosen no file."""

_CHUNK_BYTES = 2**22
_MOST_FILES = 1_000
_BZ2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".jsonl", ".gz")
_XZ = b"\xfd7zXZ\0"


def compression(head: bytes) -> str | None:
    return "xz" if head.startswith(_XZ) else "bz2" if _BZ2.match(head) else None


def read_compressed(path: Path, kind: str, read: Reader) -> Grid:
    with lzma.LZMAFile(path) if kind == "xz" else bz2.BZ2File(path) as stream:
        grid = _unpacked(path.name, stream, read, True)
    grid.notes.insert(0, f"Compressed with {kind}.")
    return grid


def read_zip(path: Path, archive: zipfile.ZipFile, hints: Hints, read: Reader) -> Grid:
    """Its only file, or those that `sheet` chooses, as if they were a workbook's sheets."""
    members = {
        member.filename: member
        for member in archive.infolist()
        if not member.filename.endswith("/")
        and not any(
            part.startswith((".", "~$", "__MACOSX")) and part.strip(".")
            for part in PurePosixPath(member.filename).parts
        )
    }
    if members.keys() & {"mimetype", "[Content_Types].xml"}:
        raise InputError(
            f"{path.name} is an office document, but not an xlsx workbook. Save it as xlsx or CSV."
        )
    if not members or len(members) > _MOST_FILES:
        raise InputError(
            f"{path.name} is a zip archive of {len(members):,} files. Give one with 1 to {_MOST_FILES:,}."
        )
    if any(member.flag_bits & 1 for member in members.values()):
        raise InputError(f"{path.name} needs a password. Unpack it, or zip it without one.")
    # zipfile yields no more of a member than its declared size.
    limits.check_size(path.name, sum(member.file_size for member in members.values()))
    alone = len(members) == 1

    @cache
    def table(title: str) -> Grid:
        try:
            with archive.open(members[title]) as stream:
                grid = _unpacked(path.name, stream, read, alone)
        except InputError as error:
            if alone:
                raise
            raise InputError(f"{title} in {error}") from None
        grid.notes.insert(0, f"The file {title!r} of a zip archive.")
        return grid

    def header(title: str) -> tuple[str, ...] | None:
        with suppress(InputError):
            return table(title).header
        # A damaged table must not be skipped as if it were a readme.
        return None if title.lower().endswith(_TABLES) else (title,)

    return (
        table(*members) if alone else read_book(Book(path.name, "file", list(members), header, table), hints)
    )


def _unpacked(name: str, stream: IO[bytes] | BufferedIOBase, read: Reader, with_sheet: bool) -> Grid:
    with tempfile.TemporaryDirectory() as folder:
        # It takes the archive's name, for the messages. A member's own name never becomes a path.
        path = Path(folder, name)
        with path.open("wb") as file:
            while chunk := stream.read(_CHUNK_BYTES):
                limits.check_size(name, file.tell() + len(chunk))
                file.write(chunk)
        return read(path, with_sheet)
