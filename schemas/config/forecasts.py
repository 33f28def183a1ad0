"""The `[forecasts.*]` and `[warnings.*]` tables."""

from pydantic import Field

from prefect_reliability.schemas.config.base import NonNegative, Probability, Section

CALENDAR_STEPS = ("month", "quarter", "year")


class ForecastConfig(Section):
    """Events and cost by month, from one model."""

    model: str
    months: int = Field(12, ge=1, le=600)
    calendar_months: bool = False
    cost: NonNegative | dict[str, NonNegative] | None = None
    level: Probability | None = None


class EarlyWarningConfig(Section):
    """A watch on cohorts and modes that run above their baseline."""

    model: str
    cohorts: list[str] = ["in_service_date:month"]
    false_alarm_rate: Probability = 0.05
    cohort_spread: float = Field(0.05, ge=0, le=0.5)

    def groupings(self) -> dict[str, tuple[str, str | None]]:
        """For each entry of `cohorts`, its column, and the step to which a date is rounded."""
        parts = {entry: entry.rpartition(":") for entry in self.cohorts}
        return {
            entry: (column, step) if column and step in CALENDAR_STEPS else (entry, None)
            for entry, (column, _, step) in parts.items()
        }

    def attributes(self) -> list[str]:
        """The units' own columns that name a cohort."""
        return [column for column, _ in self.groupings().values() if column != "in_service_date"]
