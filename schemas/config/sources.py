"""The `[sources.*]` tables."""

from typing import Literal

from pydantic import Field

from prefect_reliability.schemas.config.base import Section

Action = Literal["failure", "preventive", "inspection", "end", "ignore"]


class SourceConfig(Section):
    """Where one kind of row comes from, and how its columns are named."""

    kind: Literal["units", "warranty", "maintenance", "readings"]
    path: str | None = None
    columns: dict[str, str] = {}
    actions: dict[Action, list[str]] = {}
    meters: dict[str, str] = {}
    entry_meters: dict[str, str] = {}
    max_rejected: float = Field(0.1, ge=0, le=1)
    date_format: str | None = None
    snapshot: bool = False
