"""The publish folder: a run appears in it whole or not at all, and `latest` switches in one step."""

import io
import json
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.outputs.destination import Publication
from prefect_reliability.schemas.tables import TABLES, conform
from prefect_reliability.spill import batches, stacked

LATEST, MANIFEST = "latest.json", "manifest.json"
_COPY = ".copy"
_FORMULA = r"^(?:[\t\r]|\s*[=+\-@])"


class RunFolders:
    """`runs/<run id>/`, `latest` and `latest.json`. Whoever changes them holds the run lock."""

    def __init__(self, root: Path, keep: int) -> None:
        self.root, self.keep = root, keep
        self.runs = root / "runs"
        self.latest = root / "latest"
        self._scratch = root / ".unfinished"

    def address(self, run_id: str | None, file: str) -> str:
        """Where a reader finds a file of that run, or with None of the latest."""
        return str(self.runs / run_id / file if run_id else self.latest / file)

    def receive(self, publication: Publication) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)
        folder = self._scratch / publication.run_id
        try:
            folder.mkdir(parents=True)
            self.runs.mkdir(exist_ok=True)
            for name, frame in publication.tables.items():
                write_table(folder, name, frame)
            for name, content in publication.files.items():
                (folder / name).write_bytes(content)
            (self._scratch / LATEST).write_text(json.dumps({"run_id": publication.run_id}))
            for path in (*folder.rglob("*"), folder, self._scratch / LATEST):
                _flush(path)
            self._prepare_latest(folder)
            shutil.rmtree(self.runs / folder.name, ignore_errors=True)  # Left by an earlier try of this run.
            folder.rename(self.runs / folder.name)
            _flush(self.runs)
            self._switch(folder.name)
            self._prune(folder.name)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def receive_backtest(self, folder: Path) -> None:
        """`folder` is already in its place here."""

    def _prepare_latest(self, folder: Path) -> None:
        """A link, or where the system allows none, a copy."""
        new = self._scratch / "latest"
        try:
            new.symlink_to(Path("runs", folder.name), target_is_directory=True)
        except (OSError, NotImplementedError):
            shutil.copytree(folder, new, copy_function=shutil.copyfile)
            (new / _COPY).touch()

    def _switch(self, run_id: str) -> None:
        new = self._scratch / "latest"
        if self.latest.is_dir() and not self.latest.is_symlink() and not (self.latest / _COPY).exists():
            # A copy or a restore has turned the link into a folder, which may hold the user's own files.
            self.latest.rename(self.root / f"latest-before-{run_id}")
        try:
            new.replace(self.latest)
        except OSError:  # Only a link replaces a link in one step, and not on every system.
            self.latest.rename(self._scratch / "before")
            new.rename(self.latest)
        (self._scratch / LATEST).replace(self.root / LATEST)
        _flush(self.root)

    def run_ids(self) -> list[str]:
        """Oldest first."""
        return sorted(path.name for path in self.runs.glob("*") if RUN_ID.fullmatch(path.name))

    def latest_id(self) -> str | None:
        return (_read_json(self.latest / MANIFEST) or _read_json(self.root / LATEST) or {}).get("run_id")

    def fetch(self, run_id: str, files: Iterable[str]) -> Path:
        """A folder that holds those files of a run, as far as it has them."""
        return self.runs / run_id if (self.runs / run_id).is_dir() else self.latest

    def published(self, most: int = 0) -> list[tuple[str, dict[str, Any]]]:
        """The id and manifest of each kept run, or of the `most` newest, ending with the latest."""
        if (latest := self.latest_id()) is None:
            return []
        # A run newer than the latest was killed just before its switch.
        run_ids = [*(run_id for run_id in self.run_ids() if run_id < latest), latest][-most:]
        manifests = (_read_json(self.fetch(run_id, [MANIFEST]) / MANIFEST) for run_id in run_ids)
        return [(run_id, manifest) for run_id, manifest in zip(run_ids, manifests, strict=True) if manifest]

    def tables(self, run_id: str, names: Sequence[str]) -> dict[str, pl.DataFrame]:
        return read_tables(self.fetch(run_id, [f"{name}.parquet" for name in names]), names)

    def _prune(self, current: str) -> None:
        """Remove all but the newest `keep` runs. The current one stays, and so does whatever is not a run."""
        for run_id in self.run_ids()[: -self.keep]:
            if run_id != current:
                # One that is in use, or is not ours to move, is tried again by the next run.
                with suppress(OSError):
                    (self.runs / run_id).rename(self._scratch / run_id)


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None


def read_tables(folder: Path, names: Iterable[str]) -> dict[str, pl.DataFrame]:
    """Those of a run's tables that can still be read, with this release's columns."""
    tables = {}
    for name in names:
        try:
            rows = pl.scan_parquet(folder / f"{name}.parquet", glob=False)
            known = rows.select(column for column in rows.collect_schema() if column in TABLES[name])
            tables[name] = stacked(conform(name, batch) for batch in batches(known))
        except (OSError, pl.exceptions.PolarsError):
            continue
    return tables


def write_table(folder: Path, name: str, frame: pl.DataFrame) -> None:
    """Write Parquet, which is exact, and CSV, where a quote mark keeps text from running as a formula."""
    # Through memory, since polars reports a full disk as a malformed Parquet file.
    packed = io.BytesIO()
    frame.write_parquet(packed, compression_level=1)
    (folder / f"{name}.parquet").write_bytes(packed.getbuffer())
    text = pl.col(pl.String)
    inert = pl.when(text.str.contains(_FORMULA)).then("'" + text).otherwise(text).name.keep()
    with (folder / f"{name}.csv").open("wb") as file:
        for place, batch in enumerate(batches(frame)):
            batch.with_columns(inert).write_csv(file, include_header=not place)


def _flush(path: Path) -> None:
    """Make sure that a power cut cannot leave `latest` pointing at files that never reached the disk."""
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


RUN_ID = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{4}")


def write_backtest(publish: Path, tables: dict[str, pl.DataFrame]) -> Path:
    """Each file is replaced whole, and nothing else in the folder is touched."""
    folder, scratch = publish / "backtest", publish / ".unfinished-backtest"
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        folder.mkdir(exist_ok=True)
        for name, frame in tables.items():
            write_table(scratch, name, frame)
        for file in list(scratch.iterdir()):
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return folder
