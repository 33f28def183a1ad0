"""The `[spares.*]` tables."""

from pydantic import Field

from prefect_reliability.schemas.config.base import Section


class SparesConfig(Section):
    """The stock that meets a service level over a lead time."""

    model: str
    lead_time_days: float = Field(gt=0, le=18_000)
    service_level: float = Field(0.95, gt=0, le=0.999)
    within_cover: bool = True
    pool_groups: bool = False
