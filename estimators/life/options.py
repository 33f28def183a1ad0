"""What a caller asks of a life fit."""

from dataclasses import dataclass, field

import numpy as np

from prefect_reliability.estimators.core.arrays import check_choice
from prefect_reliability.estimators.core.covariates import Encoding
from prefect_reliability.estimators.core.distributions import (
    DISTRIBUTIONS,
    LifeDistribution,
    life_distribution,
)
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.intervals import check_interval
from prefect_reliability.estimators.life.forms import COMPONENTS


@dataclass(frozen=True, kw_only=True)
class LifeOptions:
    distribution: str = "weibull"
    population: str | None = None
    adapt: bool = False
    threshold: bool = False
    assumed_shape: float | None = None
    encoding: Encoding = field(default_factory=Encoding)
    plot_method: str | None = None
    """Given for a line through the probability plot, in place of maximum likelihood."""
    interval: str | None = None
    level: float = 0.95
    seed: int = 0
    looks: int = 1
    """How many modes are fitted alike."""

    def __post_init__(self) -> None:
        check_interval(self.interval, self.level)
        check_choice("distribution", self.distribution, (*DISTRIBUTIONS, "auto"))
        check_choice("population", self.population, (None, *COMPONENTS))
        if self.assumed_shape is not None:
            if not 0 < self.assumed_shape < np.inf:
                raise InvalidDataError(f"`assumed_shape` must be above zero, not {self.assumed_shape}.")
            if self.distribution == "auto" or self.population in ("mixture", "competing"):
                raise InvalidDataError(
                    "`assumed_shape` needs a named distribution, and a single or limited population."
                )
        if self.threshold and (self.population not in (None, "single") or self.encoding.terms):
            raise InvalidDataError("`threshold` needs a single population with no covariates.")

    @property
    def laws(self) -> list[LifeDistribution]:
        return (
            list(DISTRIBUTIONS.values())
            if self.distribution == "auto"
            else [life_distribution(self.distribution)]
        )

    @property
    def adapts(self) -> bool:
        """A form that the caller names is kept."""
        return self.adapt and not (
            self.population or self.threshold or self.assumed_shape or self.plot_method
        )
