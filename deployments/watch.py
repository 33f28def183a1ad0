"""Turns files that land in a warranty source into events."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context

from prefect.client.orchestration import get_client
from prefect.events import Event, Resource
from prefect.logging import get_logger

from prefect_reliability.pipeline.inbox import Arrivals, SourceFile
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.tasks.events import ARRIVED, resource_id

_EVENTS_A_REQUEST = 100


@contextmanager
def watching(config: Config) -> Iterator[None]:
    """Emit an event for each new or changed warranty file that has stopped growing, until the block ends."""
    stop = threading.Event()
    thread = threading.Thread(
        target=copy_context().run, args=(_watch, config, stop), name="inbox", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=10)


def _watch(config: Config, stop: threading.Event) -> None:
    arrivals, logger = Arrivals(config), get_logger("reliability")
    while not stop.wait(min(config.settle_seconds / 2, 5)):
        # Runs read the config afresh, so a source added to it is watched too. They also report its mistakes.
        with suppress(ConfigError):
            arrivals.config = load_config(config.file)
        try:
            if files := arrivals.settled(time.monotonic())[:_EVENTS_A_REQUEST]:
                _send(config, files)
                arrivals.announced(files)
                logger.info("Arrived: %s", ", ".join(path.name for _, path in files))
        except Exception as error:
            logger.warning("New files could not be announced, and will be tried again: %s", error)


def _send(config: Config, files: list[SourceFile]) -> None:
    """Posted, not queued as `emit_event` does, so that a failure is known and can be tried again."""
    events = [
        Event(
            event=ARRIVED,
            resource=Resource({"prefect.resource.id": resource_id(config), "source": source}),
            payload={"source": source, "file": str(path)},
        ).model_dump(mode="json")
        for source, path in files
    ]
    with get_client(sync_client=True) as client:
        client.request("POST", "/events", json=events)
