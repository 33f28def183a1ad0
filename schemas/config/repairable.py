"""The `competing_risks` and `growth` model tables."""

from typing import Literal

from prefect_reliability.schemas.config.model import ModelConfig


class CompetingRisksModel(ModelConfig):
    """Power-law processes by mode, with a frailty that a unit's modes share."""

    frailty: bool = True


class GrowthModel(ModelConfig):
    """Reliability growth of a system under development."""

    method: Literal["pexp", "crow_amsaa"] = "pexp"
