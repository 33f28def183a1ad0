"""Finds the user's Prefect server, or starts one on loopback for as long as it is needed."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from prefect_reliability.schemas.errors import ReliabilityError

_NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


class ServerError(ReliabilityError):
    """No Prefect server can be reached or started. Exit status 1."""


def switch_off_telemetry() -> None:
    """Call before Prefect is imported. A variable that the user has set stands."""
    for name, value in _NO_TELEMETRY.items():
        os.environ.setdefault(name, value)


@contextmanager
def prefect_api(*, full: bool = False, meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """The URL of the API that flows in this block use: `PREFECT_API_URL` if set, else a server of our own.

    A `full` server has the UI, the scheduler and triggers. `meanwhile` is called while a server starts.
    """
    switch_off_telemetry()
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    settings = get_current_settings()
    if settings.api.url:
        _must_answer(settings.api.url)
        yield settings.api.url
        return
    # A proxy would not find this machine's loopback.
    direct = ",".join(filter(None, (os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1")))
    os.environ.update(no_proxy=direct, NO_PROXY=direct)
    with (
        _own_server(full, settings.server.api.port if full else 0, meanwhile) as url,
        temporary_settings({PREFECT_API_URL: url}),
    ):
        try:
            yield url
        finally:
            _send_what_is_waiting()


def _must_answer(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except Exception as error:
        raise ServerError(
            f"Cannot use the Prefect server at {url.rpartition('@')[2]} ({type(error).__name__}). "
            "Start it, or unset PREFECT_API_URL to use a server of this command's own."
        ) from error


@contextmanager
def _own_server(full: bool, port: int, meanwhile: Callable[[], object]) -> Iterator[str]:
    command = [
        sys.executable,
        "-P",
        "-m",
        f"{__package__}.server_process",
        "full" if full else "embedded",
        str(port),
    ]
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        # In a session of its own it outlives Ctrl-C, so that the interrupted run can still be recorded.
        server = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if full else log,
            start_new_session=True,
        )
        stack.callback(_stop, server)
        meanwhile()
        assert server.stdout is not None
        if not (ready := server.stdout.readline().strip()):
            log.seek(0)
            said = log.read().decode(errors="replace").strip().splitlines()[-3:]
            raise ServerError(
                "\n".join(
                    ["Prefect's server did not start. Check PREFECT_HOME, or set it to a new folder.", *said]
                )
            )
        yield f"http://127.0.0.1:{int(ready)}/api"


def _stop(server: subprocess.Popen[bytes]) -> None:
    try:
        server.communicate(timeout=15)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()


def _send_what_is_waiting() -> None:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=10)
    APILogWorker.drain_all(timeout=10)
