"""The `life` and `srp` model tables."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from prefect_reliability.schemas.config.base import life_distribution
from prefect_reliability.schemas.config.model import ModelConfig, Timeline


class LifeModel(ModelConfig):
    """The life of a part whose installations can be told apart."""

    timeline: ClassVar[Timeline] = "lives"

    distribution: Annotated[str, life_distribution("auto")] = "weibull"
    by_mode: bool = False


class SrpModel(ModelConfig):
    """The life of a part that fills several slots, where the log may omit which was replaced."""

    timeline: ClassVar[Timeline] = "slots"

    slots: int | str
    distribution: Literal["weibull", "lognormal", "loglogistic"] = "weibull"
    method: Literal["auto", "exact", "monte_carlo", "pooled", "poisson", "deconvolution"] = "auto"
    monte_carlo_error: Annotated[float, Field(gt=0, le=0.5)] = 0.03

    @field_validator("slots", mode="before")
    @classmethod
    def _a_count_or_a_column(cls, slots: Any) -> Any:
        if isinstance(slots, str) and slots.strip().isdecimal():
            slots = int(slots)
        if (type(slots) is int and slots > 0) or (isinstance(slots, str) and slots.strip()):
            return slots
        raise ValueError("must be a whole number above zero, or the name of a column of the units")

    def attributes(self) -> list[str]:
        return [self.slots] if isinstance(self.slots, str) else []
