"""The `[forecasts.*]` and `[warnings.*]` tables."""

import re
from datetime import date
from typing import Any, Self

from pydantic import Field, field_validator

from prefect_reliability.schemas.config.base import NonNegative, Probability, Section

CALENDAR_STEPS = ("month", "quarter", "year")


class FleetPlan(Section):
    """The units that will enter and leave service, as far as the user knows."""

    fleet_plan: bool = False
    sales: NonNegative | dict[str, NonNegative] | None = None

    @field_validator("sales", mode="before")
    @classmethod
    def _keys_are_months(cls, sales: Any) -> Any:
        for month in sales if isinstance(sales, dict) else ():
            if not re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", str(month)):
                raise ValueError(f"{month!r} is not a month. Write it as 2026-01")
        return sales

    def sold_in(self, month: date) -> float:
        """The new units of that calendar month."""
        return self.sales.get(f"{month:%Y-%m}", 0.0) if isinstance(self.sales, dict) else self.sales or 0.0

    def without_plan(self) -> Self:
        """These settings for a past origin, at which today's plan was not known."""
        return self.model_copy(update={"fleet_plan": False, "sales": None})


class ForecastConfig(FleetPlan):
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
