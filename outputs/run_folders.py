"""The publish folder: a run appears in it whole or not at all, and `latest` switches in one step."""

import io
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.schemas.tables import TABLES, conform

_FORMULA = r"^(?:[\t\r]|\s*[=+\-@])"


class RunFolders:
    """`runs/<run id>/` and the link `latest`. Whoever changes them holds the run lock."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.runs = root / "runs"
        self.latest = root / "latest"
        self._scratch = root / ".unfinished"

    @contextmanager
    def publishing(self, run_id: str) -> Iterator[Path]:
        """An empty folder to fill. It becomes `latest` if the block ends well, and vanishes otherwise."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        folder = self._scratch / run_id
        try:
            folder.mkdir(parents=True)
            self.runs.mkdir(exist_ok=True)
            yield folder
            for path in (*folder.rglob("*"), folder):
                _flush(path)
            link = self._scratch / "latest"
            link.symlink_to(Path("runs", run_id), target_is_directory=True)
            folder.rename(self.runs / run_id)
            _flush(self.runs)
            if self.latest.is_dir() and not self.latest.is_symlink():
                # A copy or a restore has turned the link into a folder, which a link cannot replace.
                self.latest.rename(self.root / f"latest-before-{run_id}")
            link.replace(self.latest)
            _flush(self.root)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def run_ids(self) -> list[str]:
        """Oldest first."""
        return sorted(path.name for path in self.runs.glob("*") if RUN_ID.fullmatch(path.name))

    def published(self) -> list[tuple[Path, dict[str, Any]]]:
        """The folder and manifest of each kept run, ending with `latest`."""
        latest = self.latest.resolve()
        # A folder newer than `latest` is of a run that was killed just before its switch.
        folders = [*(self.runs / run_id for run_id in self.run_ids() if run_id < latest.name), latest]
        return [(folder, manifest) for folder in folders if (manifest := _read_manifest(folder))]

    def prune(self, keep: int) -> None:
        """Remove all but the newest `keep` runs. `latest` stays, and so does whatever is not a run."""
        current = self.latest.resolve().name
        for run_id in self.run_ids()[:-keep]:
            if run_id != current:
                # One that is in use, or is not ours to move, is tried again by the next run.
                with suppress(OSError):
                    self._scratch.mkdir(exist_ok=True)
                    (self.runs / run_id).rename(self._scratch / run_id)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((folder / "manifest.json").read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return None


def read_tables(folder: Path, names: Iterable[str]) -> dict[str, pl.DataFrame]:
    """Those of a run's tables that can still be read, with this release's columns."""
    tables = {}
    for name in names:
        try:
            frame = pl.read_parquet(folder / f"{name}.parquet", glob=False)
        except (OSError, pl.exceptions.PolarsError):
            continue
        tables[name] = conform(
            name, frame.select(column for column in frame.columns if column in TABLES[name])
        )
    return tables


def write_table(folder: Path, name: str, frame: pl.DataFrame) -> None:
    """Write Parquet, which is exact, and CSV, where a quote mark keeps text from running as a formula."""
    # Through memory, since polars reports a full disk as a malformed Parquet file.
    packed = io.BytesIO()
    frame.write_parquet(packed, compression_level=1)
    (folder / f"{name}.parquet").write_bytes(packed.getbuffer())
    text = pl.col(pl.String)
    inert = frame.with_columns(
        pl.when(text.str.contains(_FORMULA)).then("'" + text).otherwise(text).name.keep()
    )
    with (folder / f"{name}.csv").open("wb") as file:
        inert.write_csv(file)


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
