"""Who may use the Prefect server that this package starts. Its database holds Secret blocks, and it can run code."""

import base64
import json
import os
import secrets
import stat
from collections.abc import Awaitable, Callable, Collection, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from prefect_reliability.schemas.events import ARRIVED, RESOURCE_PREFIX

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_MOST_EVENT_BYTES = 2**20


def password_file(home: Path) -> Path:
    return home / "prefect-reliability.password"


def stored_password(home: Path) -> str:
    """`user:password`, as Prefect takes it. It is made once, and made anew if others could have read it."""
    path = password_file(home)
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        with suppress(FileNotFoundError):
            if _is_private(path) and (password := path.read_text(encoding="utf-8").strip()):
                return password
            path.unlink()
        password = f"admin:{secrets.token_urlsafe(24)}"
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
            file.write(f"{password}\n")
        return password


def _is_private(path: Path) -> bool:
    status = path.stat()
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & _OTHERS)


def hide_database(home: Path) -> None:
    """Prefect's own file holds the Secret blocks and the key to them, so a password alone would guard nothing."""
    for path in home.glob("prefect.db*"):
        with suppress(OSError):
            path.chmod(stat.S_IMODE(path.stat().st_mode) & ~_OTHERS)


def port_lock(home: Path, port: int) -> FileLock:
    """Held by a server of `serve` for as long as it lives."""
    return FileLock(home / f"prefect-reliability-{port}.lock", thread_local=False)


def is_serving(home: Path, port: int) -> bool:
    """Whether this port is that of a server which `serve` started from this home, and not some other program's."""
    lock = port_lock(home, port)
    if not Path(lock.lock_file).exists():
        return False
    try:
        with lock.acquire(timeout=0):
            return False
    except Timeout:
        return True


class Guard:
    """Stands before Prefect's app, which checks the password itself.

    It turns away requests that a foreign web page makes. It signs a post of `data.arrived` events that comes with no
    password, since those can only start a run.
    """

    def __init__(self, app: App, password: str, origins: Collection[str]) -> None:
        self._app, self._origins = app, origins
        self._signature = b"Basic " + base64.b64encode(password.encode())

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        headers = dict(scope.get("headers", ()))
        origin = headers.get(b"origin")
        if origin is not None and not {"*", origin.decode("latin-1")} & set(self._origins):
            return await _refuse(scope, send)
        posts_events = (scope.get("method"), scope.get("path")) == ("POST", "/api/events")
        if posts_events and b"authorization" not in headers:
            body = await _body(receive)
            if _only_arrivals(body):
                scope = {**scope, "headers": [*scope["headers"], (b"authorization", self._signature)]}
            receive = _replaying(body, receive)
        return await self._app(scope, receive, send)


async def _refuse(scope: Message, send: Send) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": 1008})
        return
    await send({"type": "http.response.start", "status": 403, "headers": [(b"content-type", b"text/plain")]})
    await send({"type": "http.response.body", "body": b"This origin is not allowed."})


async def _body(receive: Receive) -> bytes:
    """The request's body, or nothing if it is too long."""
    body = b""
    while len(body) <= _MOST_EVENT_BYTES:
        message = await receive()
        body += message.get("body", b"")
        if not message.get("more_body"):
            break
    return body if len(body) <= _MOST_EVENT_BYTES else b""


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


def _only_arrivals(body: bytes) -> bool:
    try:
        events = json.loads(body)
        return isinstance(events, list) and all(
            event["event"] == ARRIVED and event["resource"]["prefect.resource.id"].startswith(RESOURCE_PREFIX)
            for event in events
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return False
