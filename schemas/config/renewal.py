"""The `life` and `srp` model tables."""

from typing import ClassVar, Literal

from pydantic import PositiveInt

from prefect_reliability.schemas.config.model import ModelConfig, Timeline


class LifeModel(ModelConfig):
    """The life of a part whose installations can be told apart."""

    timeline: ClassVar[Timeline] = "lives"

    distribution: Literal["weibull", "lognormal", "loglogistic", "auto"] = "weibull"


class SrpModel(ModelConfig):
    """The life of a part that fills several slots, where the log may omit which was replaced."""

    timeline: ClassVar[Timeline] = "slots"

    slots: PositiveInt
    distribution: Literal["weibull", "lognormal", "loglogistic"] = "weibull"
