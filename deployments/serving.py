"""Registers a project's nightly and triggered deployments, and runs them."""

import asyncio
from collections.abc import Callable
from datetime import timedelta

from prefect.deployments.runner import RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from prefect_reliability.deployments.watch import watching
from prefect_reliability.flows import refresh
from prefect_reliability.schemas.config import Config
from prefect_reliability.tasks.events import ARRIVED, resource_id

_POLL_SECONDS = 2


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


def serve_project(config: Config, ready: Callable[[], object]) -> None:
    """Serve until interrupted. One run goes at a time, and the rest wait in Prefect's queue."""

    async def serve() -> None:
        runner = Runner(name=config.slug, limit=1, query_seconds=_POLL_SECONDS)
        for deployment in deployments(config):
            await runner.aadd_deployment(deployment)
        with watching(config):
            ready()
            await runner.start()

    asyncio.run(serve())
