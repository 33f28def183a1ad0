"""What every task shares: which faults are retried, that nothing is cached, and what reaches the run's log."""

import logging
from contextlib import suppress
from typing import Any

from prefect import get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError
from prefect.runtime import deployment, task_run
from prefect.states import State

from prefect_reliability.progress import note
from prefect_reliability.schemas.errors import ReliabilityError, WarehouseBusyError
from prefect_reliability.sources import DatabaseUnavailableError

_PAUSES = [2, 10, 30, 60, 120]


def tries_left() -> bool:
    """Whether the running task may try again. A person at a terminal is not kept waiting as long as a deployment."""
    return task_run.run_count <= (len(_PAUSES) if deployment.id else 2)


def _should_retry(_task: Any, _task_run: Any, state: State[Any]) -> bool:
    retry = isinstance(state.data, WarehouseBusyError | DatabaseUnavailableError) and tries_left()
    if retry:
        note(f"Waiting to try again. {state.data}")
    return retry


# The warehouse is the cache. Prefect's would hash and pickle whole frames.
UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
RETRYING: dict[str, Any] = {
    **UNCACHED,
    "retries": len(_PAUSES),
    "retry_delay_seconds": _PAUSES,
    "retry_condition_fn": _should_retry,
}


class _ToRunLog(logging.Handler):
    """The stages know nothing of Prefect, so their records are passed on to the run that is under way."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):
            get_run_logger().log(record.levelno, "%s", record.getMessage(), exc_info=record.exc_info)


def _without_traceback(record: logging.LogRecord) -> bool:
    """A user's mistake says all there is to say in its message."""
    if record.exc_info and isinstance(record.exc_info[1], ReliabilityError):
        record.exc_info = None
    return True


_ours = logging.getLogger("prefect_reliability")
_ours.setLevel(logging.INFO)
_ours.addHandler(_ToRunLog())
_ours.propagate = False
for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
