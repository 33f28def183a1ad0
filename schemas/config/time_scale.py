"""The `time_scale` model table."""

from typing import ClassVar, Literal

from pydantic import Field

from prefect_reliability.schemas.config.model import ModelConfig, Timeline


class TimeScaleModel(ModelConfig):
    """The blend of measures that ages a part."""

    timeline: ClassVar[Timeline] = "lives"

    scales: list[str] = Field(min_length=2)
    form: Literal["linear", "multiplicative"] = "linear"
    method: Literal["ml", "rank", "quasi_likelihood", "min_cv", "ols"] = "ml"
    distribution: Literal["weibull", "lognormal", "loglogistic"] = "weibull"

    def age_scales(self) -> list[str]:
        return self.scales
