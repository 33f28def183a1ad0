"""One connection to a database, of which no question can hang a run, and whose faults are put into plain words."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from prefect_reliability.schemas.errors import InputError, ReliabilityError
from prefect_reliability.sources.query.urls import DatabaseError, DatabaseUrl
from prefect_reliability.wording import brief

Answer = TypeVar("Answer")

# A lost connection, a deadlock, a lack of resources, a lock not granted, a cancel or shutdown, and ODBC's timeouts.
_TRANSIENT_STATES = ("08", "40", "53", "55P03", "57", "HYT0")
_TRANSIENT_SQLITE = ("SQLITE_BUSY", "SQLITE_LOCKED")
_TRANSIENT_NUMBERS = (1205, 1213, 1222, 3024)  # The same, in MySQL and SQL Server.
_REFUSED_LOGIN = ("authentication failed", "no password supplied", "access denied for", "login failed for")
_CLOSING_SECONDS = 5.0


class DatabaseUnavailableError(DatabaseError):
    """The database could not be reached, or did not answer in time. Worth trying again."""


class Session:
    """A transaction that is rolled back unless the user commits it.

    Drivers share no timeout setting, and none covers a network that has gone silent. So the connection lives in a
    thread of its own, which the caller can give up on. `failed` words a fault of a statement, given the driver's `{}`.
    """

    def __init__(self, url: DatabaseUrl, timeout_seconds: float, failed: str) -> None:
        self._url, self._timeout, self._failed = url, timeout_seconds, failed
        self._questions: SimpleQueue[tuple[Callable[[Any], Any], Future[Any]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._answer_questions, name="database", daemon=True)
        self._connection: Any = None
        self._driver: Any = None

    def __enter__(self) -> Self:
        self._engine = self._url.engine()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._questions.put(None)
        self._thread.join(_CLOSING_SECONDS if self._connection is not None else 0)

    def ask(self, question: Callable[[Any], Answer]) -> Answer:
        """What `question` returns for the SQLAlchemy connection. Raises `InputError` for any fault of the database."""
        answer: Future[Answer] = Future()
        self._questions.put((question, answer))
        try:
            answered = wait([answer], self._timeout).done
        finally:
            if not answer.done():
                threading.Thread(target=self._cancel, daemon=True).start()
        if not answered:
            raise DatabaseUnavailableError(
                f"{self._url.name}: the database gave no answer in {brief(self._timeout)} s. "
                "A table may be locked. If it is only slow, raise `timeout_seconds`."
            )
        return answer.result()

    def _answer_questions(self) -> None:
        while job := self._questions.get():
            question, answer = job
            try:
                if self._connection is None:
                    self._connection = self._engine.connect()
                    self._driver = self._connection.connection.driver_connection
                answer.set_result(question(self._connection))
            except ReliabilityError as error:
                answer.set_exception(error)
            except Exception as error:  # Drivers raise what they like, and may quote the URL in it.
                answer.set_exception(self._explained(error))
        with suppress(Exception):
            self._connection.close()

    def _cancel(self) -> None:
        """Stop the statement on the server too, where the driver can."""
        for method in ("cancel_safe", "cancel", "interrupt"):
            if hasattr(self._driver, method):
                with suppress(Exception):
                    getattr(self._driver, method)()
                return

    def _explained(self, error: Exception) -> InputError:
        cause = getattr(error, "orig", None) or error
        name, detail = self._url.name, self._url.redacted(str(cause))
        if self._connection is None and any(words in str(cause).lower() for words in _REFUSED_LOGIN):
            return DatabaseError(f"{name}: the database refused the login ({detail}). Check the URL.")
        if self._connection is None or getattr(error, "connection_invalidated", False):
            return DatabaseUnavailableError(
                f"{name}: cannot reach the database ({detail}). Check that it is up, and the URL."
            )
        if _is_transient(cause):
            return DatabaseUnavailableError(f"{name}: the database is busy or going down ({detail}).")
        return InputError(f"{name}: {self._failed.format(detail)}")


def _is_transient(error: BaseException) -> bool:
    """Judged by the error's code, since its words may quote the names of the user's own columns."""
    first = error.args[0] if error.args else None
    odbc = first if isinstance(first, str) and len(first) == 5 else ""
    state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or odbc
    return (
        str(state).startswith(_TRANSIENT_STATES)
        or getattr(error, "sqlite_errorname", "").startswith(_TRANSIENT_SQLITE)
        or (isinstance(first, int) and first in _TRANSIENT_NUMBERS)
    )
