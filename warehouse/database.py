"""The warehouse file: its lock, its connections and its format."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import WarehouseBusyError, WarehouseError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.warehouse.engine import engine
from prefect_reliability.warehouse.exposure.groups import build_groups
from prefect_reliability.warehouse.exposure.rows import ModelRows, read_rows
from prefect_reliability.warehouse.rules import settle
from prefect_reliability.warehouse.sql import Connection, scalar

FORMAT = 2
MIGRATIONS = files("prefect_reliability.warehouse.migrations")
_STORAGE_VERSION = "v1.4.0"  # Older DuckDB tools cannot open the default of 2.0.
_LOCK_SECONDS = 900.0


@dataclass(frozen=True)
class Warehouse:
    """One DuckDB file, opened only for moments so that other processes get their turn."""

    path: Path
    patience: float = 30.0
    """Seconds to wait for an outside program, such as a dashboard, to let go of the file."""
    memory_limit: str = "1GB"
    """Past this, DuckDB spills to a folder beside the file."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path).resolve())

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """One transaction, under the lock: committed on leaving, and undone by any error. Do not nest.

        Creates or migrates the file first. Raises `WarehouseBusyError` where another process will not let
        go, and `WarehouseError` where the file is newer, damaged or cannot be written.
        """
        with self._locked(), self._explained():
            if not self.path.exists():
                self._create()
            elif self._beside(".wal").exists():
                # Opening for writing would replay the log into a file that may not be ours to change.
                with self._attached(self.path, read_only=True) as db:
                    self._format(db)
            with self._attached(self.path) as db:
                db.begin()
                _migrate(db, self._format(db))
                yield db
                db.complete()
                db.commit()

    def model_input(self, config: Config, model: str, as_of: date, share: float = 1.0) -> list[GroupData]:
        """Each of a model's groups, as known on `as_of`, sorted by name. `share` takes a sample of the units.

        Raises `ConfigError` where the model names a column that its sources lack, and `InputError` where the
        data cannot answer what the model asks.
        """
        return build_groups(self._rows(config, model, as_of, share))

    def _rows(self, config: Config, model: str, as_of: date, share: float) -> ModelRows:
        with self.connect() as db:
            settle(db, config)
            return read_rows(db, config, model, as_of, share)

    def copy_to(self, path: Path) -> "Warehouse":
        """A warehouse at `path` with the same content. Nothing is written beside this one."""
        copy = Warehouse(path, self.patience, self.memory_limit)
        if self.path.exists():
            with self._explained(), self._locked(create=False):
                for suffix in ("", ".wal"):
                    if self._beside(suffix).exists():
                        shutil.copyfile(self._beside(suffix), copy._beside(suffix))
        return copy

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(self.path.name + suffix)

    @contextmanager
    def _locked(self, *, create: bool = True) -> Iterator[None]:
        path = self._beside(".lock")
        lock = FileLock(path, timeout=_LOCK_SECONDS)
        try:
            if create or (path.exists() and os.access(path, os.W_OK)):
                path.parent.mkdir(parents=True, exist_ok=True)
                lock.acquire()
        except Timeout as error:
            raise WarehouseBusyError(f"Another run has held the warehouse {self.path} too long.") from error
        except OSError as error:
            raise self._unusable(error.strerror) from error
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (
            duckdb.IOException,
            duckdb.FatalException,
            duckdb.TransactionException,
            duckdb.OutOfMemoryException,
            duckdb.SerializationException,
            duckdb.PermissionException,
        ) as error:
            raise self._unusable(str(error).splitlines()[0]) from error

    def _unusable(self, cause: str | None) -> WarehouseError:
        return WarehouseError(
            f"The warehouse {self.path} cannot be used: {cause}. Nothing in it was changed. Check that the "
            "disk has room, that this user may write there, and that `warehouse` names the right file."
        )

    def _create(self) -> None:
        """Build under another name, so that a kill never leaves half a warehouse."""
        draft = self._beside(".new")
        for stale in (draft, self._beside(".new.wal"), self._beside(".wal")):
            stale.unlink(missing_ok=True)
        with self._attached(draft, new=True) as db:
            db.begin()
            _migrate(db, 0)
            db.commit()
            db.execute("CHECKPOINT")
        draft.replace(self.path)

    @contextmanager
    def _attached(self, path: Path, *, read_only: bool = False, new: bool = False) -> Iterator[Connection]:
        options = "TYPE duckdb" + (", READ_ONLY" if read_only else "")
        if new:
            options += f", STORAGE_VERSION '{_STORAGE_VERSION}'"
        quoted = str(path).replace("'", "''")  # ATTACH takes no parameters.
        with engine(self.memory_limit, self._beside(".tmp")) as db:
            self._wait_for(db, f"ATTACH '{quoted}' AS store ({options}); USE store")
            yield db

    def _wait_for(self, db: Connection, attach: str) -> None:
        deadline, pause = time.monotonic() + self.patience, 0.05
        while True:
            try:
                db.execute(attach)
                return
            except duckdb.Error as error:
                held = ("conflicting lock", "could not set lock", "already open", "file handle conflict")
                if not any(sign in str(error).lower() for sign in held):
                    raise self._unusable(str(error).splitlines()[0]) from error
                if time.monotonic() + pause > deadline:
                    raise WarehouseBusyError(
                        f"Another program holds the warehouse {self.path} open. Close it, and point dashboards "
                        f"at the published Parquet files instead. ({str(error).splitlines()[0]})"
                    ) from error
            time.sleep(pause)
            pause = min(2 * pause, 1.0)

    def _format(self, db: Connection) -> int:
        try:
            found = scalar(db, "SELECT CAST(value AS INTEGER) FROM meta WHERE key = 'format'")
        except (duckdb.CatalogException, duckdb.BinderException, duckdb.ConversionException):
            found = None
        if found is None:
            raise WarehouseError(
                f"{self.path} is a database, but not a warehouse of prefect-reliability, and was left untouched. "
                "Set `warehouse` to a file of its own."
            )
        if found > FORMAT:
            raise WarehouseError(
                f"The warehouse {self.path} has format {found}, from a newer version; this one reads up to "
                f"format {FORMAT}. It was left untouched. Upgrade prefect-reliability."
            )
        return int(found)


def _migrate(db: Connection, found: int) -> None:
    for version in range(found + 1, FORMAT + 1):
        for script in sorted((MIGRATIONS / f"v{version}").iterdir(), key=lambda file: file.name):
            if script.name.endswith(".sql"):
                db.execute(script.read_text(encoding="utf-8"))
        db.execute("DELETE FROM meta WHERE key = 'format'")
        db.execute("INSERT INTO meta VALUES ('format', ?)", [str(version)])
