"""A lease on a file in S3, so that writers take turns. It lapses when its holder stops renewing it."""

import json
import os
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from prefect_reliability.progress import note
from prefect_reliability.storage.store import ConflictError, Store, StoreError, StoreUnavailableError


class Lease:
    """No clock is compared with another: a waiter takes over after watching the lease stand still for its term."""

    def __init__(self, store: Store, url: str, seconds: float) -> None:
        self._store, self._url, self._seconds = store, url, seconds
        self._holder: dict[str, Any] = {
            "id": secrets.token_hex(8),
            "machine": _machine(),
            "process": os.getpid(),
        }
        self._version: str | None = None
        self._writing, self._stop = threading.Lock(), threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._wait_for_turn()
        try:
            self._store.write_if(self._url, b"{}", None)
        except ConflictError:
            self._renewer.start()
            return self
        raise StoreError(
            f"The store of {self._url} ignores conditional writes, so two runs could overwrite each other. "
            "Keep `warehouse` on a disk, or on a store that honours If-Match."
        )

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        with self._writing, suppress(StoreError):  # One that is not handed back lapses.
            self._store.write_if(self._url, json.dumps({"freed": self._holder["id"]}).encode(), self._version)

    def renew(self) -> None:
        """Raises `ConflictError` if another run has taken the lease."""
        with self._writing:
            if not self._stop.is_set():
                self._write(self._version)

    def _write(self, over: str | None) -> None:
        content = {**self._holder, "seconds": self._seconds, "beat": secrets.token_hex(8)}
        try:
            self._version = self._store.write_if(self._url, json.dumps(content).encode(), over)
        except ConflictError:
            # A write whose answer was lost meets itself when it is repeated.
            version, holder = self._look()
            if holder.get("id") != self._holder["id"]:
                raise
            self._version = version

    def _look(self) -> tuple[str | None, dict[str, Any]]:
        """The version is read first, so a write over it fails if the holder has changed since."""
        if (file := self._store.file(self._url)) is None:
            return None, {}
        with suppress(ValueError, TypeError):
            return file.version, dict(json.loads(self._store.read(self._url) or b"{}"))
        return file.version, {}

    def _wait_for_turn(self) -> None:
        watched, since = None, time.monotonic()
        while True:
            version, holder = self._look()
            if version != watched:
                if watched is None and "id" in holder:
                    note("Waiting for another worker's run of this project to end")
                watched, since = version, time.monotonic()
            if "id" not in holder or _is_dead(holder) or time.monotonic() - since > holder.get("seconds", 0):
                with suppress(ConflictError):
                    return self._write(version)
            time.sleep(min(self._seconds / 10, 1.0))

    def _keep_renewing(self) -> None:
        with suppress(StoreError):
            while not self._stop.wait(self._seconds / 5):
                with suppress(StoreUnavailableError):
                    self.renew()


def _machine() -> str | None:
    """What two processes share only if they can see each other, where the system says."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return None


def _is_dead(holder: dict[str, Any]) -> bool:
    if holder.get("machine") is None or holder["machine"] != _machine():
        return False
    try:
        os.kill(holder["process"], 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
