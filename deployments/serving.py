"""Registers a project's nightly and triggered deployments, and runs them."""

import asyncio
import logging
import signal
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import cast
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.logging import get_logger
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from prefect_reliability.deployments.server import Api
from prefect_reliability.deployments.watch import watching
from prefect_reliability.flows import refresh
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.events import ARRIVED
from prefect_reliability.tasks.events import resource_id

_POLL_SECONDS = 2
_CHECK_SECONDS = 3
_ANSWER_SECONDS = 15
_MISSED_CHECKS = 2


def deployments(config: Config) -> list[RunnerDeployment]:
    """The nightly deployment and the triggered one."""
    # Events within the window make one run. It starts after the window has closed, so it sees all their files.
    window = timedelta(seconds=config.settle_seconds)
    on_arrival = DeploymentEventTrigger(
        name=f"{config.slug}-data-arrived",
        expect={ARRIVED},
        match={"prefect.resource.id": resource_id(config)},
        within=window,
        schedule_after=window + timedelta(seconds=1),
    )
    return [
        RunnerDeployment.from_flow(
            refresh,
            name=f"{config.slug}-{name}",
            parameters={"config": str(config.file)},
            entrypoint_type=EntrypointType.MODULE_PATH,
            **when,
        )
        for name, when in (
            ("nightly", {"schedule": Cron(config.nightly, timezone=config.zone)}),
            ("triggered", {"triggers": [on_arrival]}),
        )
    ]


def serve_project(config: Config, api: Api, ready: Callable[[], object]) -> None:
    """Serve until interrupted, or until a server of our own dies. One run goes at a time, and the rest queue.

    Prefect's runner gives up on an API that is down for minutes, so it is stopped for an outage and started after it.
    """

    async def serve() -> None:
        with watching(config):
            announce = ready
            while await _run_while_api_is_up(config, api, announce):
                _log().warning("Prefect's API does not answer. Runs will go on when it is back.")
                while not await _answers(api):
                    if api.ended():
                        return
                    await asyncio.sleep(_POLL_SECONDS)
                announce = partial(_log().info, "Prefect's API is back.")

    for handler in logging.getLogger().handlers:
        handler.addFilter(_without_network_traceback)
    asyncio.run(serve())


async def _run_while_api_is_up(config: Config, api: Api, ready: Callable[[], object]) -> bool:
    """True if it ended for an outage, and False if it was told to stop."""
    runner = Runner(name=config.slug, limit=1, query_seconds=_POLL_SECONDS, pause_on_shutdown=False)
    served: list[UUID] = []
    handler = signal.getsignal(signal.SIGTERM)
    outage = False

    async def stop_in_an_outage() -> None:
        nonlocal outage
        missed = 0
        # A run under way is left alone, since the API may be back before the run needs it.
        while not api.ended() and (missed < _MISSED_CHECKS or not runner.has_slots_available()):
            await asyncio.sleep(_CHECK_SECONDS)
            missed = 0 if await _answers(api) else missed + 1
        outage = True
        running.cancel()

    async def run() -> None:
        for deployment in deployments(config):
            served.append(await runner.aadd_deployment(deployment))
        ready()
        await runner.start()

    running, checking = asyncio.create_task(run()), asyncio.create_task(stop_in_an_outage())
    try:
        await running
    except asyncio.CancelledError:
        if not outage or cast("asyncio.Task[bool]", asyncio.current_task()).cancelling():
            raise
    except Exception:
        if not (outage := outage or not await _answers(api)):
            raise
    finally:
        checking.cancel()
        signal.signal(signal.SIGTERM, handler)
        if not outage and await _answers(api):
            async with get_client() as client:
                for deployment_id in served:
                    await client.pause_deployment(deployment_id)
    return outage


async def _answers(api: Api) -> bool:
    """Any reply but a server's error will do: refused credentials are no outage, and waiting would not mend them."""
    try:
        async with asyncio.timeout(_ANSWER_SECONDS), get_client() as client:
            await client.hello()
    except httpx.HTTPStatusError as error:
        return error.response.status_code < 500
    except (httpx.HTTPError, OSError):
        return False
    return True


def _without_network_traceback(record: logging.LogRecord) -> bool:
    """Prefect logs each connection that an outage breaks, and the message says all there is to say."""
    error = record.exc_info[1] if record.exc_info else None
    library = type(error).__module__.partition(".")[0]
    if isinstance(error, ConnectionError | TimeoutError) or library in ("httpx", "httpcore", "websockets"):
        record.exc_info = None
    return True


def _log() -> logging.Logger:
    return get_logger("reliability")
