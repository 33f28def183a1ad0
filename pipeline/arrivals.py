"""Decides which of a source's files are new, and in what order they were delivered."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.queries import QueryKeys
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import RAW_SEPARATOR, Delivery
from prefect_reliability.storage.store import RemoteFile
from prefect_reliability.warehouse.ledger import Load

_TOGETHER_SECONDS = 1.0
_NOT_MAPPING = {"path", "fleet", "max_rejected", "snapshot", *QueryKeys.model_fields}


@dataclass(frozen=True)
class Arrival:
    """A file as it is now. `name` is its path from the config's folder, or its URL."""

    path: Path
    name: str
    sha256: str
    modified: float
    size: int
    fetch: Callable[[], None] | None = None
    """For a file in a bucket: puts it at `path`."""

    @classmethod
    def of(cls, config: Config, path: Path) -> "Arrival":
        name = file_name(config, path)
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                return cls(
                    path,
                    name,
                    hashlib.file_digest(file, "sha256").hexdigest(),
                    status.st_mtime,
                    status.st_size,
                )
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}.") from error

    def unchanged(self) -> bool:
        if self.fetch:
            return True
        try:
            status = self.path.stat()
        except OSError:
            return False
        return (status.st_mtime, status.st_size) == (self.modified, self.size)


def file_name(config: Config, path: Path | RemoteFile) -> str:
    if isinstance(path, RemoteFile):
        return path.url
    name = (path.relative_to(config.folder) if path.is_relative_to(config.folder) else path).as_posix()
    return os.fsencode(name).decode(errors="backslashreplace")


def mapping_key(config: Config, name: str) -> str:
    """A digest of the settings that decide how a row is read. Defaults are left out, so a new key changes nothing.

    That of a query ends with a space and the time zone in which its instants are dated.
    """
    source = config.sources[name]
    settings = source.model_dump(mode="json", exclude_defaults=True, exclude=_NOT_MAPPING)
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
    return digest if source.query is None else f"{digest} {config.zone}"


def content_key(delivery: Delivery) -> str:
    """A digest of rows that came from no file."""
    digest = hashlib.sha256(RAW_SEPARATOR.join(delivery.header).encode())
    for batch in delivery.rows["raw"].to_frame().iter_slices(100_000):
        digest.update(f"\n{batch.to_series().str.join(chr(10)).item()}".encode())
    return digest.hexdigest()


def in_order(arrivals: list[Arrival]) -> list[Arrival]:
    """Oldest first. Files that were written together, as by one copy, go by name, with numbers read as numbers."""
    keyed, burst, previous = [], 0, -float("inf")
    for arrival in sorted(arrivals, key=lambda one: one.modified):
        burst += arrival.modified - previous >= _TOGETHER_SECONDS
        previous = arrival.modified
        name = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), arrival.name.casefold())
        keyed.append(((burst, name, arrival.name), arrival))
    return [arrival for _, arrival in sorted(keyed, key=lambda pair: pair[0])]


def recognise(
    arrival: Arrival, entry: Load, ledger: list[Load], snapshot: bool
) -> tuple[Literal["known", "copy", "new"], Load]:
    """What a file is to the ledger, and its entry: `entry` is the one that it would have if it were new."""
    accepted = [load for load in ledger if load.status != "refused"]
    here = [load for load in accepted if load.file == arrival.name and load.origin == "file"]
    if here and here[-1].sha256 == arrival.sha256:
        return "known", here[-1]
    for load in ledger:
        if (load.status, load.file, load.sha256) == ("refused", arrival.name, arrival.sha256):
            # It keeps its place in the order, so that it never overrides a correction that came after it.
            return "new", replace(entry, load_id=load.load_id)
    loaded = [load for load in accepted if load.status == "loaded"]
    original = next((load for load in reversed(loaded) if load.sha256 == arrival.sha256), None)
    # A file put back to its earlier content speaks again, and so does a fresh snapshot that equals an old one.
    restored = any(load.sha256 == arrival.sha256 and load.status == "loaded" for load in here)
    if original and original is not loaded[-1]:
        restored |= snapshot and arrival.modified > (loaded[-1].modified or 0)
    if original is None or restored:
        return "new", entry
    reason = f"The same content as {original.file}."
    return "copy", replace(entry, status="duplicate", reason=reason, read=original.read)
