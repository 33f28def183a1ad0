"""The DuckDB instance that a warehouse file is attached to for the length of one connection."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb

from prefect_reliability.warehouse.sql import Connection, scalar

_SETTINGS: dict = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
_SMALL_BYTES = 16 << 20

# Starting an instance costs more than most of our queries, so one with no file attached is kept for next time.
_idle: list[tuple[int, Connection]] = []
atexit.register(_idle.clear)


@contextmanager
def engine(memory_limit: str, spill_folder: Path) -> Iterator[Connection]:
    """A connection to which the caller attaches one file as `store`. The file is let go on leaving."""
    instance, reusable = _instance(), False
    try:
        with instance.cursor() as db:
            db.execute("SET enable_progress_bar = false; SET python_enable_replacements = false")
            db.execute("SET memory_limit = ?", [memory_limit])
            db.execute("SET temp_directory = ?", [str(spill_folder)])
            yield db
            # What was committed is safe in the log, even where a full disk stops the closing checkpoint.
            with suppress(duckdb.Error):
                used = scalar(db, "SELECT sum(memory_usage_bytes) FROM duckdb_memory()")
                db.execute("USE memory; DETACH store")
                reusable = used < _SMALL_BYTES and not spill_folder.exists()
    finally:
        if reusable and not _idle:
            _idle.append((os.getpid(), instance))
        else:
            with suppress(duckdb.Error):
                instance.close()


def _instance() -> Connection:
    with suppress(IndexError):
        if _idle[0][0] == os.getpid():  # A forked child has none of its parent's threads.
            return _idle.pop()[1]
    return duckdb.connect(config=_SETTINGS)
