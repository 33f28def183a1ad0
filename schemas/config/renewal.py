"""The `life` and `srp` model tables."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from prefect_reliability.schemas.config.base import Positive, as_list, life_distribution
from prefect_reliability.schemas.config.model import ModelConfig, Timeline


class LifeModel(ModelConfig):
    """The life of a part whose installations can be told apart."""

    timeline: ClassVar[Timeline] = "lives"

    distribution: Annotated[str, life_distribution("auto")] = "weibull"
    by_mode: bool = False
    population: Literal["single", "limited", "mixture", "competing"] | None = None
    threshold: bool = False
    assumed_shape: Positive | None = None
    covariates: list[str] = []
    categorical: list[str] = []
    method: Literal["mle", "ols", "mls", "sd_ratio"] = "mle"

    _lists = field_validator("covariates", "categorical", mode="before")(as_list)

    @model_validator(mode="after")
    def _forms_agree(self) -> Self:
        richer, auto = self.population not in (None, "single"), self.distribution == "auto"
        if self.assumed_shape and (auto or self.population in ("mixture", "competing")):
            raise ValueError(
                "`assumed_shape` needs a named `distribution`, and a single or limited `population`"
            )
        if self.threshold and (richer or self.attributes()):
            raise ValueError("`threshold` needs a single `population` and no `covariates`")
        if self.method != "mle" and (
            richer or auto or self.threshold or self.assumed_shape or self.attributes()
        ):
            raise ValueError(
                f"the method {self.method!r} fits a line to the probability plot, so it needs a named "
                "`distribution` and none of `population`, `threshold`, `assumed_shape` and `covariates`"
            )
        return self

    def attributes(self) -> list[str]:
        return list(dict.fromkeys([*self.covariates, *self.categorical]))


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
