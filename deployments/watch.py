"""Turns files that land in a warranty source, and rows that change in its query, into events."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import (
    DeploymentFilter,
    DeploymentFilterName,
    FlowRunFilter,
    FlowRunFilterState,
    FlowRunFilterStateType,
)
from prefect.client.schemas.objects import StateType
from prefect.events import Event, Resource
from prefect.logging import get_logger

from prefect_reliability.pipeline.inbox import Arrivals, unreadable_folders
from prefect_reliability.pipeline.polling import QueryPoller
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.events import ARRIVED
from prefect_reliability.tasks.events import resource_id
from prefect_reliability.tasks.secrets import read_secret

_EVENTS_A_REQUEST = 100

Look = Callable[[Config], list[str]]
"""Announces what has arrived, and returns whatever keeps it from seeing more."""


@contextmanager
def watching(config: Config) -> Iterator[None]:
    """Emit an event for each warranty file or query that has changed and then settled, until the block ends."""
    stop = threading.Event()
    # A thread each, so that a database which hangs holds up no file.
    threads = [
        threading.Thread(
            target=copy_context().run, args=(_watch, config, begin, stop), name=name, daemon=True
        )
        for name, begin in (("inbox", _files), ("queries", _queries))
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join(timeout=5)


def _watch(config: Config, begin: Callable[[Config], Look], stop: threading.Event) -> None:
    look, told = begin(config), list[str]()
    while not stop.wait(min(config.settle_seconds / 2, 5)):
        # Runs read the config afresh, so a source added to it is watched too. They also report its mistakes.
        with suppress(ConfigError):
            fresh = load_config(config.file)
            # The deployments keep the name under which they were registered.
            config = fresh.model_copy(update={"name": config.name})
        try:
            faults = look(config)
        except Exception as error:
            faults = [f"Could not check for new data or send its event, and will try again: {error}"]
        for fault in faults:
            if fault not in told:
                get_logger("reliability").warning("%s", fault)
        told = faults


def _files(config: Config) -> Look:
    arrivals = Arrivals(config)

    def look(config: Config) -> list[str]:
        arrivals.config = config
        if files := arrivals.settled(time.monotonic())[:_EVENTS_A_REQUEST]:
            _send(config, [(source, str(path)) for source, path in files])
            arrivals.announced(files)
            get_logger("reliability").info("Arrived: %s", ", ".join(path.name for _, path in files))
        watched = [name for name, source in config.sources.items() if source.kind == "warranty"]
        return [reason for name in watched for reason in unreadable_folders(config, name).values()]

    return look


def _queries(_: Config) -> Look:
    poller = QueryPoller(read_secret)

    def look(config: Config) -> list[str]:
        if names := poller.settled(config, time.monotonic()):
            # A busy table would otherwise queue runs faster than they end.
            if not _a_run_is_waiting(config):
                _send(config, [(name, name) for name in names])
            poller.announced(names)
            get_logger("reliability").info("Changed: %s", ", ".join(names))
        return list(poller.faults.values())

    return look


def _a_run_is_waiting(config: Config) -> bool:
    scheduled = FlowRunFilterState(type=FlowRunFilterStateType(any_=[StateType.SCHEDULED]))
    with get_client(sync_client=True) as client:
        return bool(
            client.read_flow_runs(
                deployment_filter=DeploymentFilter(
                    name=DeploymentFilterName(any_=[f"{config.slug}-triggered"])
                ),
                flow_run_filter=FlowRunFilter(state=scheduled),
                limit=1,
            )
        )


def _send(config: Config, files: list[tuple[str, str]]) -> None:
    """Posted, not queued as `emit_event` does, so that a failure is known and can be tried again."""
    events = [
        Event(
            event=ARRIVED,
            resource=Resource({"prefect.resource.id": resource_id(config), "source": source}),
            payload={"source": source, "file": file},
        ).model_dump(mode="json")
        for source, file in files
    ]
    with get_client(sync_client=True) as client:
        client.request("POST", "/events", json=events)
