"""One run of a project: its date, its name, and the lock that makes runs queue."""

import errno
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, date, datetime
from pathlib import Path

from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.config.load import raise_if_unsettled
from prefect_reliability.schemas.errors import ConfigError, ReliabilityError
from prefect_reliability.spill import spilling_to
from prefect_reliability.warehouse.remote import Checkout, checked_out

ConfigLike = Config | Path | str

_HELD: ContextVar[frozenset[Path]] = ContextVar("held_run_locks", default=frozenset())
_CHECKOUTS: ContextVar[dict[Path, Checkout | None] | None] = ContextVar("checkouts", default=None)


class StorageError(ReliabilityError):
    """The disk would not take a write. Exit status 1."""


class Run:
    """What every stage of one run shares. Made by `open_run`."""

    # Not a dataclass, and neither is anything else that passes between tasks: Prefect would walk its fields.
    def __init__(self, config: Config, as_of: date, checkout: Checkout | None = None) -> None:
        self.checkout = checkout
        self.config = config
        self.as_of = as_of
        self.started = datetime.now(UTC)
        self.id = f"{self.started:%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(2)}"
        self.seconds: dict[str, float] = {}
        self.notices: list[str] = []

    @contextmanager
    def stage(self, name: str, doing: str) -> Iterator[None]:
        """Announce a stage, and add its time to `seconds`."""
        note(doing)
        began = time.perf_counter()
        with writing():
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began


def _as_date(value: date | str | None) -> date | None:
    if isinstance(value, datetime):
        return value.date()
    try:
        return date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise ConfigError(f"The as-of date {value!r} is not a date. Write it as 2024-12-31.") from None


@contextmanager
def open_run(config: ConfigLike, as_of: date | str | None = None) -> Iterator[Run]:
    """Start a run, as a context manager. It waits for the project's other runs, and keeps later ones waiting.

    The lock is released if the process dies. A block inside another shares the outer one's lock.

    Args:
        config: The path of the config, or a `Config`.
        as_of: Use only what was known on this date. By default, today.

    Yields:
        The run, which every task takes as its first argument.

    Raises:
        ConfigError: The config is wrong, or a question that `init` left in it is still open.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml", "2024-12-31") as run:
        ...     print(run.as_of)
        2024-12-31
    """
    config, day = config if isinstance(config, Config) else load_config(config), _as_date(as_of)
    raise_if_unsettled(config)
    # Groups and origins already have a thread each, and the matrices are too small to gain from more.
    with (
        run_lock(config),
        _one_checkout(config) as checkout,
        threadpool_limits(1, "blas"),
        spilling_to(config.warehouse_path.parent),
    ):
        yield Run(config, day or config.today(), checkout)


@contextmanager
def _one_checkout(config: Config) -> Iterator[Checkout | None]:
    if (outer := (_CHECKOUTS.get() or {}).get(config.warehouse_path)) is not None:
        yield outer
        return
    with checked_out(config) as checkout:
        token = _CHECKOUTS.set({**(_CHECKOUTS.get() or {}), config.warehouse_path: checkout})
        try:
            yield checkout
        finally:
            _CHECKOUTS.reset(token)


@contextmanager
def run_lock(config: Config) -> Iterator[None]:
    warehouse = config.warehouse_path.resolve()
    path = warehouse.with_name(f"{warehouse.name}.run.lock")
    if path in _HELD.get():
        yield
        return
    lock = FileLock(path, thread_local=False)
    with writing():
        try:
            lock.acquire(timeout=0)
        except Timeout:
            note("Waiting for another run of this project to end")
            lock.acquire(poll_interval=0.2)
    token = _HELD.set(_HELD.get() | {path})
    try:
        yield
    finally:
        _HELD.reset(token)
        lock.release()


@contextmanager
def writing() -> Iterator[None]:
    """Turn the operating system's refusal of a write into a message with a remedy."""
    try:
        yield
    except OSError as error:
        # polars reports the operating system's error in words only.
        code = error.errno or int((re.findall(r"os error (\d+)", str(error)) or [0])[0])
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "No usable temporary directory" in str(error):
            remedy = "Free some space, or lower `keep_runs`"
        elif code in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
            remedy = "Check that `warehouse` and `publish` name places that this user may write to"
        else:
            raise
        raise StorageError(
            f"Cannot write {error.filename or 'to the disk'}: {error.strerror or error}. "
            f"The last publication stands. {remedy}, then run again."
        ) from error
