"""The `[kpis.*]` tables."""

from pydantic import Field

from prefect_reliability.schemas.config.base import Probability, Section


class KpiConfig(Section):
    """The maintenance and warranty measures of one model's units and events."""

    model: str
    repeat_within_days: int = Field(30, ge=0, le=3660)
    level: Probability | None = None
