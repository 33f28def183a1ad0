"""The forms that a life can take over any distribution G.

    single      S = G                        limited     S = 1 − p + p·G
    mixture     S = p·G₁ + (1 − p)·G₂        competing   S = G₁·G₂

A form's parameters are, in order: the two of `LifeTerms` for each component; the share p, as its log when limited
and its logit in a mixture; the threshold; and a coefficient on the log life for each covariate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit

from prefect_reliability.estimators.core import jets
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.life.likelihood import location_spread

COMPONENTS = {
    "single": ("",),
    "limited": ("defective_",),
    "mixture": ("early_", "late_"),
    "competing": ("early_", "late_"),
}
"""For each population, how the names of its components' parameters begin."""
AGE_ZERO = -1e6
"""Stands for the log of zero, whose slopes would be undefined."""

Z_RANGE = (-700.0, 100.0)
_TINY = 1e-100


@dataclass(frozen=True)
class LifeForm:
    """Each of `theta` is a number, a jet, or an array that broadcasts with the ages. Ages are the reference unit's."""

    law: LifeDistribution
    population: str
    centres: tuple[float, ...]
    """A central log age for each component."""
    first_failure: float | None = None
    """Given where the form has a threshold, which lies below it."""
    covariates: int = 0

    @property
    def has_share(self) -> bool:
        return self.population in ("limited", "mixture")

    @property
    def own(self) -> int:
        """How many parameters come before the coefficients. The last of them is any share or threshold."""
        return 2 * len(self.centres) + self.has_share + (self.first_failure is not None)

    @property
    def size(self) -> int:
        return self.own + self.covariates

    def share(self, free: Any) -> Any:
        return np.exp(free) if self.population == "limited" else expit(free)

    def threshold(self, free: Any) -> Any:
        return (self.first_failure or 0.0) * (1 - jets.exp(-free))

    def component(self, theta: Sequence[Any] | Floats, which: int) -> tuple[Any, Any]:
        """mu and sigma of one component's log life."""
        return location_spread(self.centres[which], np.asarray(theta[2 * which : 2 * which + 2]))

    def log_survival(self, theta: Sequence[Any] | Floats, log_age: Any) -> Any:
        first, *others = map(self._log_sf, self._scores(theta, log_age)[0])
        if self.population == "limited":
            share = jets.exp(theta[2])
            return jets.log(jets.clip(1 - share + share * jets.exp(first), _TINY, np.inf))
        if self.population == "mixture":
            return jets.log_add_exp(*self._mixed(theta, first, *others))
        return sum(others, first)

    def survival_at(self, theta: Floats) -> Callable[[Floats], Floats]:
        """The log survival as a function of age, for the terms of `Incomplete`."""

        def log_survival(age: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return np.asarray(self.log_survival(theta, np.log(age)))

        return log_survival

    def log_density(self, theta: Sequence[Any] | Floats, log_age: Any) -> Any:
        """The density of the log age."""
        return reduce(jets.log_add_exp, self.log_densities(theta, log_age))

    def log_densities(self, theta: Sequence[Any] | Floats, log_age: Any) -> list[Any]:
        """Each component's part of that density."""
        scores, past = self._scores(theta, log_age)
        own = [
            jets.through(z, self.law.log_pdf, self.law.log_pdf_slopes) + theta[2 * which + 1]
            for which, z in enumerate(scores)
        ]
        if self.population == "limited":
            return [own[0] + theta[2]]
        if self.population == "mixture":
            return self._mixed(theta, *own)
        if self.population == "competing":
            return [own[0] + self._log_sf(scores[1]), own[1] + self._log_sf(scores[0])]
        return [own[0] - past]

    def _scores(self, theta: Sequence[Any] | Floats, log_age: Any) -> tuple[list[Any], Any]:
        """Each component's z, and the log of the share of the age that lies past the threshold."""
        past: Any = 0.0
        if self.first_failure is not None:
            before = self.threshold(theta[self.own - 1]) * jets.exp(-jets.clip(log_age, -200.0, np.inf))
            past = jets.log(jets.clip(1 - before, _TINY, np.inf))
            log_age = log_age + past
        scores = [
            jets.clip(theta[2 * which] + jets.exp(theta[2 * which + 1]) * (log_age - centre), *Z_RANGE)
            for which, centre in enumerate(self.centres)
        ]
        return scores, past

    def _log_sf(self, z: Any) -> Any:
        return jets.through(z, self.law.log_sf, self.law.log_sf_slopes)

    def _mixed(self, theta: Sequence[Any] | Floats, first: Any, second: Any) -> list[Any]:
        log_rest = -jets.log(1 + jets.exp(theta[4]))
        return [first + (theta[4] + log_rest), second + log_rest]
