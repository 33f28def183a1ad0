"""The `time_scale` model table."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from prefect_reliability.schemas.config.base import as_list, life_distribution
from prefect_reliability.schemas.config.model import ModelConfig, Timeline


class TimeScaleModel(ModelConfig):
    """The blend of measures that ages a part."""

    timeline: ClassVar[Timeline] = "lives"

    scales: list[str] = Field(min_length=2)
    form: Literal["linear", "multiplicative"] = "linear"
    method: Literal["ml", "rank", "quasi_likelihood", "min_cv", "ols"] = "ml"
    distribution: Annotated[str, life_distribution()] = "weibull"
    covariates: list[str] = []
    categorical: list[str] = []

    _lists = field_validator("covariates", "categorical", mode="before")(as_list)

    @field_validator("scales")
    @classmethod
    def _each_scale_once(cls, scales: list[str]) -> list[str]:
        if len(set(scales)) < len(scales):
            raise ValueError("names a scale twice. List each once")
        return scales

    @model_validator(mode="after")
    def _method_suits_form(self) -> Self:
        if self.method == "ols" and self.form == "linear":
            raise ValueError('method = "ols" needs form = "multiplicative"')
        if self.method != "ml" and self.attributes():
            raise ValueError('`covariates` need method = "ml"')
        return self

    def attributes(self) -> list[str]:
        return list(dict.fromkeys([*self.covariates, *self.categorical]))

    def age_scales(self) -> list[str]:
        return self.scales
