"""The `[spares.*]` tables."""

from prefect_reliability.schemas.config.base import Positive, Probability, Section


class SparesConfig(Section):
    """The stock that meets a service level over a lead time."""

    model: str
    lead_time_days: Positive
    service_level: Probability = 0.95
