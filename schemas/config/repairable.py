"""The `competing_risks` and `growth` model tables."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, ValidationInfo, field_validator

from prefect_reliability.schemas.config.base import Positive, Section, as_list, as_lists
from prefect_reliability.schemas.config.model import ModelConfig


class SystemPrior(Section):
    """One system's gamma priors, each as [degrees, inverse scale], and the Dirichlet prior on the modes' shares."""

    shape: tuple[NonNegativeFloat, NonNegativeFloat] = (0.0, 0.0)
    events: tuple[NonNegativeFloat, NonNegativeFloat] = (0.0, 0.0)
    share: NonNegativeFloat = 0.5


class CompetingRisksModel(ModelConfig):
    """Power-law processes by mode, with a frailty that a unit's modes share."""

    frailty: bool = True
    interval: Literal["wald", "likelihood_ratio", "bootstrap", "exact"] | None = None
    replicates: Annotated[int, Field(ge=100)] = 1000
    shapes: Literal["separate", "common"] = "separate"
    covariates: list[str] = []
    categorical: list[str] = []
    exposure: str | None = None
    modes: dict[str, list[str]] = {}
    min_mode_events: Annotated[int, Field(ge=2)] = 5
    shape_groups: Annotated[int, Field(ge=1)] | None = None
    ages: list[Positive] = []
    overhaul: Literal["perfect", "imperfect"] | None = None
    repair: Literal["minimal", "imperfect"] | None = None
    kijima: Literal[1, 2] | None = None
    intensity: Literal["power_law", "bathtub"] | None = None
    calendar: bool | None = None
    prior: SystemPrior | None = None
    next_failures: Annotated[int, Field(ge=1, le=100)] = 3

    _lists = field_validator("covariates", "categorical", "ages", mode="before")(as_list)
    _code_lists = field_validator("modes", mode="before")(as_lists)

    @field_validator("modes")
    @classmethod
    def _one_mode_for_each_code(cls, modes: dict[str, list[str]]) -> dict[str, list[str]]:
        homes: dict[str, str] = {}
        for mode, codes in modes.items():
            for code in codes:
                if (home := homes.setdefault("".join(code.split()).casefold(), mode)) != mode:
                    raise ValueError(
                        f"the code {code!r} is under both {home!r} and {mode!r}; keep it under one"
                    )
        return modes

    def attributes(self) -> list[str]:
        return list(dict.fromkeys([*self.covariates, *self.categorical, *filter(None, [self.exposure])]))


class GrowthModel(ModelConfig):
    """Reliability growth of a system under development."""

    method: Literal["pexp", "pexp_closed_form", "pexp_discrete", "crow_amsaa"] = "pexp"
    interval: Literal["wald", "likelihood_ratio", "asymptotic"] | None = None

    @field_validator("interval")
    @classmethod
    def _offered_by_the_method(cls, interval: str | None, info: ValidationInfo) -> str | None:
        method = info.data.get("method", "pexp")
        if interval and method != "pexp" and (interval == "asymptotic") != (method == "pexp_closed_form"):
            raise ValueError(f"the method {method!r} has no {interval!r} interval; leave `interval` out")
        return interval
