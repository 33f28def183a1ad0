"""The `[policies.*]` and `[schedule]` tables."""

from datetime import date
from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from prefect_reliability.schemas.config.base import NonNegative, Positive, Probability, Section
from prefect_reliability.schemas.config.model import ModelConfig

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class PolicyConfig(Section):
    """When planned work pays for one model's units. Costs are those of one part, or of one overhaul."""

    model: str
    planned_cost: Literal["recorded"] | Positive | None = None
    failure_cost: Literal["recorded"] | Positive | dict[str, NonNegative] | None = None
    reliability: Probability | None = None
    current_interval: Positive | None = None
    service_life: Positive | None = None
    workload: Positive = 1.0
    discount_rate: float = Field(default=0.0, ge=0, lt=1)
    per_exposure: bool = False
    replacement_cost: Positive | None = None
    downtime_cost: Positive | None = None
    planned_downtime_hours: NonNegative | None = None

    @model_validator(mode="after")
    def _has_an_aim(self) -> Self:
        if self.per_exposure and self.planned_cost == "recorded":
            raise ValueError(
                "`per_exposure` needs `planned_cost` as a number, since a recorded cost is for a whole job, "
                "not for each unit of exposure"
            )
        priced = self.planned_cost is not None or self.replacement_cost is not None
        if self.downtime_cost and not priced:
            raise ValueError(
                "`downtime_cost` needs a `planned_cost` or a `replacement_cost` to weigh it against"
            )
        if self.planned_downtime_hours is not None and not self.downtime_cost:
            raise ValueError("`planned_downtime_hours` needs `downtime_cost`, the cost of an hour down")
        if not priced and (self.reliability is None or self.failure_cost is not None):
            raise ValueError(
                "`planned_cost` is required, unless the policy has a `reliability` target and no costs at all"
            )
        return self

    def misfit(self, model: ModelConfig) -> tuple[str, str] | None:
        """A key that does not suit the policy's model, and why."""
        if self.replacement_cost and model.kind != "competing_risks":
            return (
                "replacement_cost",
                "applies only to a `competing_risks` model. For a part, use `planned_cost`",
            )
        if self.per_exposure and not getattr(model, "exposure", None):
            return "per_exposure", "needs a `competing_risks` model with an `exposure`"
        return None


class ScheduleConfig(Section):
    """What the workshop can do."""

    horizon_days: int = Field(default=91, ge=1, le=3660)
    list_later: bool = True
    working_days: list[Weekday] = list(WEEKDAYS)
    holidays: list[date] = []
    capacity: NonNegative | dict[str, NonNegative] | None = None
    budget: NonNegative | None = None
    depot: str | None = None
    setup_cost: NonNegative = 0.0
    frozen_days: int = Field(default=0, ge=0)
    time_limit_seconds: NonNegative = 30.0

    @field_validator("working_days", mode="before")
    @classmethod
    def _short_names(cls, days: Any) -> Any:
        if not isinstance(days, list):
            return days
        if not days:
            raise ValueError('name at least one day, such as ["mon"]')
        words = [day.lower() if isinstance(day, str) else day for day in days]
        return [word[:3] if word in _FULL_NAMES else word for word in words]

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        if isinstance(self.capacity, dict) and self.depot is None:
            raise ValueError(
                "`capacity` is given by depot, so `depot` must name the units' column that holds it"
            )
        if self.frozen_days > self.horizon_days:
            raise ValueError(f"`frozen_days` cannot exceed `horizon_days`, which is {self.horizon_days}")
        return self

    def attributes(self) -> list[str]:
        """The units' own columns that the schedule reads."""
        return [] if self.depot is None else [self.depot]
