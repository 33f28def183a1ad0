"""Notices which source files have changed, and when they have stopped changing."""

import fnmatch
import glob
import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from prefect_reliability.outputs.bucket import run_folders
from prefect_reliability.pipeline.arrivals import file_name
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import find_files
from prefect_reliability.sources.files import local_pattern
from prefect_reliability.storage.store import RemoteFile

_LONGEST_WAIT = 900.0
_NOT_OURS = re.compile(r"\.|lost\+found$|System Volume Information$|\$RECYCLE\.BIN$")

SourceFile = tuple[str, Path | RemoteFile]


class Stamp(NamedTuple):
    size: int
    changed: float
    version: str = ""


def look(config: Config, kinds: Collection[str] | None = None) -> dict[SourceFile, Stamp]:
    """Every file of the sources of these kinds. Polling, unlike notification, also works on a network share."""
    stamps: dict[SourceFile, Stamp] = {}
    for name, source in config.sources.items():
        if kinds is None or source.kind in kinds:
            with suppress(InputError, OSError):
                for path in find_files(config, name):
                    if isinstance(path, RemoteFile):
                        stamps[name, path] = Stamp(path.size, path.modified, path.version)
                        continue
                    with suppress(OSError):
                        facts = path.stat()
                        # A file that is moved in keeps its old mtime.
                        stamps[name, path] = Stamp(facts.st_size, max(facts.st_mtime, facts.st_ctime))
    return stamps


def unreadable_folders(config: Config, name: str) -> dict[str, str]:
    """The folders of a source's pattern that are missing or cannot be listed, and for each what to tell the user.

    A pattern passes over them in silence, which would look like a night on which nothing came.
    """
    written = config.sources[name].path
    if not written or is_url(written):
        return {}
    pattern = local_pattern(config, written)
    if os.path.exists(target := config.folder / pattern):
        root, parts = target, ["*"] * os.path.isdir(target)
    else:
        parts = list(pattern.parts)
        plain = len(list(takewhile(lambda part: not glob.has_magic(part), parts[:-1])))
        root, parts = config.folder.joinpath(*parts[:plain]), parts[plain:]
    faults = {file_name(config, folder): error for folder, error in _closed_folders(root, parts)}
    return {
        folder: (
            f"There is no folder {folder}. Create or mount it, or correct sources.{name}.path."
            if isinstance(error, FileNotFoundError)
            else f"Cannot read the folder {folder}: {error.strerror}. Its files may be missing from {name}. "
            "Give this user read and execute permission on it."
        )
        for folder, error in faults.items()
    }


def _closed_folders(folder: Path, parts: list[str]) -> Iterator[tuple[Path, OSError]]:
    """Follow a pattern's `parts` down from `folder`, as `glob` does."""
    if not parts:
        return
    part, rest = parts[0], parts[1:]
    try:
        os.stat(f"{folder}/.")  # A folder may be listed and yet not entered.
        if not glob.has_magic(part):
            inner = [folder / part] if rest and os.path.isdir(folder / part) else []
        else:
            with os.scandir(folder) as entries:
                names = [one.name for one in entries if (rest or part == "**") and one.is_dir()]
            inner = [folder / one for one in fnmatch.filter(names, part) if not _NOT_OURS.match(one)]
    except OSError as error:
        yield folder, error
        return
    if part == "**":
        yield from _closed_folders(folder, rest)
    for one in inner:
        yield from _closed_folders(one, parts if part == "**" else rest)


def seen_by_last_run(config: Config, stamps: dict[SourceFile, Stamp]) -> dict[SourceFile, Stamp]:
    """Those of `stamps` that have not changed since the latest publication began."""
    published = []
    with suppress(InputError):  # A store out of reach is the run's to report.
        published = run_folders(config).published(1)
    began = datetime.fromisoformat(published[-1][1]["started"]).timestamp() if published else 0.0
    return {file: stamp for file, stamp in stamps.items() if stamp.changed < began}


def wait_until_still(config: Config) -> None:
    """Return once no source file is growing, so that half a copy is never read as a whole delivery."""
    deadline = time.monotonic() + _LONGEST_WAIT
    before: dict[SourceFile, Stamp] = {}
    while (stamps := look(config)) != before:
        still_for = time.time() - max((stamp.changed for stamp in stamps.values()), default=0.0)
        if still_for >= config.settle_seconds:
            return
        if time.monotonic() > deadline:
            if growing := [file[1] for file, now in stamps.items() if before.get(file, now) != now]:
                raise InputError(
                    f"{growing[0]} is still being written after {_LONGEST_WAIT / 60:.0f} minutes. "
                    "Write it under a name that ends in .part, and rename it when it is whole."
                )
            return
        note("Waiting for a file to stop growing")
        time.sleep(config.settle_seconds)
        before = stamps


class Arrivals:
    """Follows the warranty sources from one look to the next."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._announced = seen_by_last_run(config, look(config, ["warranty"]))
        self._waiting: dict[SourceFile, tuple[Stamp, float]] = {}

    def settled(self, now: float) -> list[SourceFile]:
        """The new or changed files that have stopped growing, given a clock in seconds.

        A burst is held back until all of it is still, though a steady trickle cannot hold a file for long.
        """
        stamps = look(self.config, ["warranty"])
        self._announced = {file: stamp for file, stamp in self._announced.items() if file in stamps}
        self._waiting = {
            file: old if (old := self._waiting.get(file)) and old[0] == stamp else (stamp, now)
            for file, stamp in stamps.items()
            if self._announced.get(file) != stamp
        }
        still = {
            file: (now - since) / self.config.settle_seconds for file, (_, since) in self._waiting.items()
        }
        if min(still.values(), default=1) < 1 and max(still.values()) < 12:
            return []
        return [file for file, spells in still.items() if spells >= 1]

    def announced(self, files: list[SourceFile]) -> None:
        """Until this is called, `settled` keeps returning them."""
        self._announced.update({file: self._waiting[file][0] for file in files})
