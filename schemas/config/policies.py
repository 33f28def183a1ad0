"""The `[policies.*]` and `[schedule]` tables."""

from prefect_reliability.schemas.config.base import Positive, Section


class PolicyConfig(Section):
    """When planned work pays for one model's units."""

    model: str
    planned_cost: Positive
    failure_cost: Positive | dict[str, Positive]


class ScheduleConfig(Section):
    """What the workshop can do."""

    def attributes(self) -> list[str]:
        """The units' own columns that the schedule reads, such as the depot."""
        return []
