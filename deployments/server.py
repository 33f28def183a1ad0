"""Finds the user's Prefect server, or starts one on loopback for as long as it is needed."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from prefect_reliability.deployments import access
from prefect_reliability.schemas.errors import ReliabilityError

_FLUSH_SECONDS = 3.0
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


@dataclass(frozen=True)
class Api:
    """The Prefect API that flows use."""

    url: str
    password_from: str | None = None
    """Where the password of a server of our own is kept."""
    ended: Callable[[], bool] = lambda: False
    """Whether a server of our own has died."""


@contextmanager
def prefect_api(*, full: bool = False, meanwhile: Callable[[], object] = lambda: None) -> Iterator[Api]:
    """The API that flows in this block use: that of `PREFECT_API_URL` if set, else a server of our own.

    A `full` server has the UI, the scheduler and triggers. `meanwhile` is called while a server starts.
    """
    switch_off_telemetry()
    from prefect.settings import (
        PREFECT_API_AUTH_STRING,
        PREFECT_API_URL,
        get_current_settings,
        temporary_settings,
    )

    settings = get_current_settings()
    if url := settings.api.url:
        address = urlsplit(url)
        ours = address.hostname in ("127.0.0.1", "localhost") and access.is_serving(settings.home, _port(url))
        signs_in = ours and not settings.api.auth_string
        with temporary_settings({PREFECT_API_AUTH_STRING: _password()[0]}) if signs_in else nullcontext():
            _must_answer(url)
            yield Api(url)
        return
    # A proxy would not find this machine's loopback.
    direct = ",".join(filter(None, (os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1")))
    os.environ.update(no_proxy=direct, NO_PROXY=direct)
    password, kept_in = _password()
    api = settings.server.api
    origins = [one.strip() for one in api.cors_allowed_origins.split(",") if one.strip() not in ("", "*")]
    arguments = ["full", str(api.port), *origins] if full else ["embedded", "0"]
    with (
        _own_server(arguments, password, meanwhile) as (url, server),
        temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: password}),
    ):
        try:
            yield Api(url, kept_in, lambda: server.poll() is not None)
        finally:
            _send_what_is_waiting()


def _port(url: str) -> int:
    try:
        return urlsplit(url).port or 0
    except ValueError:
        return 0


def _password() -> tuple[str, str]:
    """The password of a server of our own, and where it is kept. One that the user has set stands."""
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if given := settings.server.api.auth_string:
        return given.get_secret_value(), "PREFECT_SERVER_API_AUTH_STRING"
    try:
        return access.stored_password(settings.home), str(access.password_file(settings.home))
    except OSError as error:
        raise ServerError(
            f"Cannot keep the server's password in {settings.home} ({error.strerror}). "
            "Set PREFECT_HOME to a folder of your own."
        ) from error


def _must_answer(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except Exception as error:
        where = f"the Prefect server at {url.rpartition('@')[2]}"
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403):
            raise ServerError(f"Cannot sign in to {where}. {_about_credentials()}") from None
        raise ServerError(
            f"Cannot use {where} ({type(error).__name__}). "
            f"Start it, or {_how_to_unset_url()} to let this command start its own server."
        ) from error


def _about_credentials() -> str:
    from prefect.settings import get_current_settings

    api = get_current_settings().api
    if api.auth_string or api.key:
        name = "PREFECT_API_AUTH_STRING" if api.auth_string else "PREFECT_API_KEY"
        return f"It refused the credentials in {name}. Correct them."
    return (
        "It needs credentials, and none were given. "
        "Set PREFECT_API_AUTH_STRING to its user:password, or PREFECT_API_KEY for Prefect Cloud."
    )


def _how_to_unset_url() -> str:
    """Prefect looks in these places, in this order."""
    from prefect.context import get_settings_context

    if any(name.upper() == "PREFECT_API_URL" and value for name, value in os.environ.items()):
        return "unset PREFECT_API_URL"
    url = get_settings_context().settings.api.url or ""
    for path in map(Path, (".env", "prefect.toml", "pyproject.toml")):
        if path.is_file() and url in path.read_text(errors="replace"):
            return f"remove the API's URL from {path.absolute()}"
    profile = get_settings_context().profile.name
    return (
        f"take its URL out of the Prefect profile {profile!r}, with `prefect config unset PREFECT_API_URL`,"
    )


@contextmanager
def _own_server(
    arguments: list[str], password: str, meanwhile: Callable[[], object]
) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    command = [sys.executable, "-P", "-m", f"{__package__}.server_process", *arguments]
    # Other users can read a command line, but not an environment.
    signed = {"PREFECT_SERVER_API_AUTH_STRING": password, "PREFECT_API_AUTH_STRING": password}
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        # In a session of its own it outlives Ctrl-C, so that the interrupted run can still be recorded.
        server = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if arguments[0] == "full" else log,
            env=os.environ | signed,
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
        yield f"http://127.0.0.1:{int(ready)}/api", server


def _stop(server: subprocess.Popen[bytes]) -> None:
    try:
        server.communicate(timeout=15)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()


def _send_what_is_waiting() -> None:
    """Prefect's queues of events and logs are not public. Without them, give them a moment to empty by themselves."""
    try:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        EventsWorker.drain_all(timeout=10)
        APILogWorker.drain_all(timeout=10)
    except (ImportError, AttributeError, TypeError):
        time.sleep(_FLUSH_SECONDS)
