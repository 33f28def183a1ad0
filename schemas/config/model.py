"""What every `[models.*]` table shares."""

from datetime import date
from typing import Any, ClassVar, Literal

from pydantic import field_validator

from prefect_reliability.schemas.config.base import Positive, Probability, Section

Timeline = Literal["process", "slots", "lives"]
"""How events cut a unit's history into windows.

- `process`: a failure is repaired and the age runs on. A preventive renewal opens a new window.
- `slots`: as `process`, but a preventive renewal of one named position is an event, not a new window.
- `lives`: one window for each installation of a part, ended by its failure or its renewal.
"""


class UsageRate(Section):
    """The lognormal spread of a meter's daily use across the fleet."""

    median: Positive
    sigma: Positive


class ModelConfig(Section):
    """Which rows a model sees, and on what scale."""

    timeline: ClassVar[Timeline] = "process"

    kind: str
    scale: str = "days"
    where: dict[str, list[str]] = {}
    group_by: list[str] = []
    observed_from: date | None = None
    limit: dict[str, Positive] = {}
    usage_rate: dict[str, UsageRate] = {}
    reporting_delay: bool = True
    level: Probability = 0.95

    @field_validator("where", mode="before")
    @classmethod
    def _one_value_is_a_list(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        return {column: value if isinstance(value, list) else [value] for column, value in where.items()}

    def age_scales(self) -> list[str]:
        """The scales on which this model measures age."""
        return [self.scale]

    def attributes(self) -> list[str]:
        """The units' own columns that the fit reads, such as covariates."""
        return []

    def windows(self) -> Timeline:
        """How this model's observation windows are cut."""
        return self.timeline


class CustomModel(ModelConfig):
    """A user's own model kind, named as `package.module:Class`."""

    cut: Timeline = "process"
    unit_columns: list[str] = []
    options: dict[str, Any] = {}

    def attributes(self) -> list[str]:
        return self.unit_columns

    def windows(self) -> Timeline:
        return self.cut
