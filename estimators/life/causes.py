"""One form of life at its maximum likelihood: its parameters, and draws of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.covariates import Term
from prefect_reliability.estimators.core.intervals import Quantity, describe
from prefect_reliability.estimators.core.optimise import Optimum
from prefect_reliability.estimators.core.profile_draws import Profile
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.estimators.life.estimate import default_interval
from prefect_reliability.estimators.life.forms import COMPONENTS, LifeForm


@dataclass(frozen=True, eq=False)
class Cause:
    """Any of `optimum.theta` past the form's own describe usage."""

    form: LifeForm
    optimum: Optimum
    interval: str
    level: float

    @classmethod
    def at_optimum(cls, form: LifeForm, optimum: Optimum, interval: str | None, level: float) -> "Cause":
        return cls(form, optimum, interval or default_interval(optimum, form.size), level)

    @property
    def estimate(self) -> DrawnLife:
        return DrawnLife(((self.form, self.optimum.theta[:, None]),))

    @property
    def coef(self) -> Floats:
        return self.optimum.theta[self.form.own : self.form.size]

    @property
    def coef_precision(self) -> Floats:
        return 1 / np.diag(self.optimum.covariance)[self.form.own : self.form.size]

    @property
    def shape_is_assumed(self) -> bool:
        lower, upper = self.optimum.likelihood.bounds(len(self.optimum.theta))
        return bool(lower[1] == upper[1])

    @cached_property
    def profile(self) -> Profile:
        """Traced along the parameter that the data tends to hold least: a share, a threshold or else a shape."""
        if self.interval != "likelihood_ratio":
            return Profile.normal(self.optimum)
        last = self.form.own - 1
        return Profile.of(self.optimum, 0 if last == 1 and self.shape_is_assumed else last)

    def share(self) -> Parameter:
        form = self.form
        return self._describe(Quantity(f"{COMPONENTS[form.population][0]}share", form.own - 1, form.share))

    def parameters(self, terms: Sequence[Term]) -> Iterator[Parameter]:
        """A population's rows are named after its components, so that they can stand beside the plain life's."""
        form, prefixes = self.form, COMPONENTS[self.form.population]
        if form.has_share:
            yield self.share()
        for which, prefix in enumerate(prefixes):
            yield from self._component(which, prefix)
        if form.first_failure is not None:
            yield self._describe(Quantity("threshold", form.own - 1, form.threshold))
        prefix = "" if form.population == "single" else f"{form.population}_"
        for place, term in enumerate(terms, form.own):
            name = f"{prefix}coef:{term.name}"
            yield self._describe(Quantity(name, place, lambda coef, spread=term.spread: coef / spread))  # type: ignore[misc]
        for term in terms if form.population == "single" else ():
            if term.level is None:
                yield self._known(f"centre:{term.column}", term.centre, "fixed")

    def _component(self, which: int, prefix: str) -> list[Parameter]:
        def mu(theta: Floats) -> float:
            return float(self.form.component(theta, which)[0])

        index, has_shape = 2 * which + 1, self.form.law.has_shape
        name, shape = prefix + ("shape" if has_shape else "sigma"), float(np.exp(self.optimum.theta[index]))
        if self.shape_is_assumed:
            spread = self._known(name, shape if has_shape else 1 / shape, "assumed")
        else:
            spread = self._describe(
                Quantity(name, index if has_shape else lambda theta: -theta[index], np.exp)
            )
        if has_shape:
            return [spread, self._describe(Quantity(f"{prefix}scale", mu, np.exp))]
        return [self._describe(Quantity(f"{prefix}mu", mu)), spread]

    def _describe(self, quantity: Quantity) -> Parameter:
        return describe(self.optimum, quantity, self.interval, self.level)

    def _known(self, name: str, value: float, method: str) -> Parameter:
        return Parameter(None, name, value, None, None, None, self.level, method)


def drawn_life(causes: Sequence[Cause], count: int, rng: np.random.Generator) -> DrawnLife:
    """The causes were fitted apart, so their draws are independent."""
    return DrawnLife(tuple((cause.form, cause.profile.draws(count, rng).T) for cause in causes))
