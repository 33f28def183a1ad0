"""The Prefect events by which a project hears from, and speaks to, other systems."""

from typing import Any

from prefect.events import emit_event

from prefect_reliability.schemas.config import Config

ARRIVED = "prefect-reliability.data.arrived"
REFUSED = "prefect-reliability.source.refused"
PUBLISHED = "prefect-reliability.run.published"
ALERT = "prefect-reliability.alert.raised"


def resource_id(config: Config) -> str:
    return f"prefect-reliability.{config.slug}"


def emit(event: str, config: Config, payload: dict[str, Any], **labels: str) -> None:
    """An automation can match on `labels`, and quote `payload` in its message."""
    resource = {"prefect.resource.id": resource_id(config), "prefect.resource.name": config.name, **labels}
    emit_event(event, resource, payload=payload)
