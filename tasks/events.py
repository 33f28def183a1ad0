"""The Prefect events by which a project hears from, and speaks to, other systems."""

from typing import Any

from prefect.events import emit_event

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.events import RESOURCE_PREFIX


def resource_id(config: Config) -> str:
    return RESOURCE_PREFIX + config.slug


def emit(event: str, config: Config, payload: dict[str, Any], **labels: str) -> None:
    """An automation can match on `labels`, and quote `payload` in its message."""
    resource = {"prefect.resource.id": resource_id(config), "prefect.resource.name": config.name, **labels}
    emit_event(event, resource, payload=payload)
