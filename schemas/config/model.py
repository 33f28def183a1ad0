"""What every `[models.*]` table shares."""

from datetime import date
from typing import Any, ClassVar, Literal, Self

from pydantic import NonNegativeInt, PositiveInt, PrivateAttr, field_validator, model_validator

from prefect_reliability.schemas.config.base import Positive, Probability, Section, as_list

Timeline = Literal["process", "slots", "lives"]
"""How events cut a unit's history into windows.

- `process`: a failure is repaired and the age runs on. A preventive renewal opens a new window.
- `slots`: as `process`, but a preventive renewal of one named position is an event, not a new window.
- `lives`: one window for each installation of a part, ended by its failure or its renewal.
"""


def _as_text(value: Any) -> Any:
    """TOML's booleans and dates, as a file would write them."""
    return str(value).lower() if isinstance(value, bool | date) else value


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
    observed_to: date | None = None
    limit: dict[str, Positive] = {}
    positions: list[str] = []
    first_failure_only: bool = False
    merge_within_days: NonNegativeInt | None = None
    usage_rate: dict[str, UsageRate] = {}
    reporting_delay: bool = True
    sale_date: str | None = None
    stale_after_days: PositiveInt | None = None
    level: Probability = 0.95
    adapt: bool = True

    _cut: date | None = PrivateAttr(None)

    @field_validator("where", mode="before")
    @classmethod
    def _one_value_is_a_list(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        return {column: [_as_text(one) for one in as_list(value)] for column, value in where.items()}

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.observed_from and self.observed_to and self.observed_from > self.observed_to:
            raise ValueError("`observed_from` is later than `observed_to`")
        if empty := [column for column, values in self.where.items() if not values]:
            raise ValueError(f"`where` lists no value for {empty[0]!r}, so it would select nothing")
        for key in ("positions", "first_failure_only"):
            if getattr(self, key) and self.windows() != "lives":
                raise ValueError(
                    f"`{key}` applies only to models of a part's life, such as `life` and `time_scale`"
                )
        return self

    def cut_at(self, day: date) -> Self:
        """This model with its windows ended on `day`, though the units ran on and may have been read since."""
        model = self.model_copy()
        model._cut = day
        return model

    def last_day(self, as_of: date) -> date:
        """The last day on which a failure counts."""
        return min(as_of, self.observed_to or as_of, self._cut or as_of)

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
