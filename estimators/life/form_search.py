"""Finding the maximum of a form's likelihood, which for two components has several peaks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, logsumexp

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import mean_and_spread
from prefect_reliability.estimators.core.optimise import Likelihood, Optimum, climb, maximise
from prefect_reliability.estimators.life.form_likelihood import FormTerms
from prefect_reliability.estimators.life.forms import LifeForm
from prefect_reliability.estimators.life.likelihood import as_theta
from prefect_reliability.estimators.life.lives import Lives

_SEARCH_CELL = 0.1
"""The width of the cells in which a search sees a large sample, in units of the failures' spread."""
_STEEPEST = 25.0
"""A component may be this many times narrower than all the failures together. One that narrows further has seized
on a few ages, where the likelihood has no limit."""
_CLOSEST = 9.0
"""A threshold comes within e⁻⁹ of the first failure at the most."""
_SPLITS = (0.1, 0.5, 0.88)


@dataclass(frozen=True, eq=False)
class Peak:
    form: LifeForm
    theta: Floats
    height: float
    failures: Floats
    """How many failures each component accounts for."""
    degenerate: bool
    """Whether a component has closed in on a few ages."""


@dataclass(frozen=True, eq=False)
class LifeFormSearch:
    """A sample with no covariates, seen coarsely."""

    terms: FormTerms
    log_ages: Floats
    """Of the failures, in order; for a bracketed one, a point inside its bracket."""
    count: Floats
    units: float
    spread: float
    """The standard deviation of `log_ages`, or a stand-in where they are all alike."""

    @classmethod
    def of(cls, lives: Lives) -> "LifeFormSearch":
        failed = lives.only(lives.failed)
        spread = mean_and_spread(np.log(failed.time), failed.weights)[1]
        terms = FormTerms.of(lives, _SEARCH_CELL * min(spread, 1.0))
        (low, high), bracketed, _ = terms.between
        inside = np.maximum((low + high) / 2, high - np.log(2))
        ages, count = np.append(terms.failed.log_ages, inside), np.append(terms.failed.weights, bracketed)
        order = np.argsort(ages)
        return cls(terms, ages[order], count[order], lives.units, spread if spread > 1e-9 else 0.5)

    def bounds(self, form: LifeForm, assumed_shape: float | None = None) -> tuple[Floats, Floats]:
        lower, upper = np.full(form.size, -np.inf), np.full(form.size, np.inf)
        if len(form.centres) == 2:
            lower[:4], upper[[1, 3]] = np.log([1e-4 / self.units, 0.02] * 2), np.log(_STEEPEST / self.spread)
        if form.population == "limited":
            upper[2] = 0.0
        if form.population == "mixture":
            lower[4], upper[4] = np.log(0.01 / self.units), -np.log(0.01 / self.units)
        if form.first_failure is not None:
            lower[2], upper[2] = 0.0, _CLOSEST
        if assumed_shape:
            lower[1] = upper[1] = np.log(assumed_shape)
        return lower, upper

    def peaks(self, law: LifeDistribution, population: str, assumed_shape: float | None = None) -> list[Peak]:
        """The peak reached from each start, the highest first."""
        found = []
        for centres, start in self._starts(law, population, assumed_shape):
            form = LifeForm(law, population, centres)
            lower, upper = self.bounds(form, assumed_shape)
            theta, (height, _, _) = climb(self.terms.likelihood(form, lower, upper), start)
            if np.isfinite(height):
                degenerate = len(centres) == 2 and bool((theta[[1, 3]] >= upper[[1, 3]]).any())
                found.append(self._tidied(form, theta, height, degenerate))
        return sorted(found, key=lambda peak: -peak.height)

    def plain_start(self, law: LifeDistribution, assumed_shape: float | None) -> tuple[LifeForm, Floats]:
        centre, theta = self._by_exposure(law, self.count, 1 / assumed_shape if assumed_shape else None)
        return LifeForm(law, "single", (centre,)), theta

    def _starts(
        self, law: LifeDistribution, population: str, assumed_shape: float | None
    ) -> Iterator[tuple[tuple[float, ...], Floats]]:
        if population in ("single", "limited"):
            form, theta = self.plain_start(law, assumed_shape)
            yield form.centres, theta if population == "single" else np.append(theta, 0.0)
            if population == "limited":
                centre, theta = self._complete(law, self.count)
                yield (centre,), np.append(theta, np.log(self._share(self.count)))
            return
        before = np.cumsum(self.count) - self.count
        # Two components often part at the widest gap between failures.
        at_gap = before[np.argmax(np.diff(self.log_ages, prepend=self.log_ages[0]))]
        for split in dict.fromkeys(
            [*(self.count.sum() * np.array(_SPLITS)), *([at_gap] if at_gap >= 3 else [])]
        ):
            early = np.clip(split - before, 0.0, self.count)
            late_centre, late = self._by_exposure(law, self.count - early, None)
            if population == "mixture":
                centre, theta = self._complete(law, early)
                yield (centre, late_centre), np.concatenate([theta, late, [logit(self._share(early))]])
            else:
                centre, theta = self._by_exposure(law, early, 1.5 * max(self.spread, np.exp(-late[1])))
                yield (centre, late_centre), np.append(theta, late)

    def _complete(self, law: LifeDistribution, count: Floats) -> tuple[float, Floats]:
        """A component whose parts have nearly all failed, `count` at each age."""
        centre, spread = mean_and_spread(self.log_ages, count)
        sigma = max(spread, self.spread / 5, (self.log_ages[count > 0].max() - centre) / 3)
        return centre, np.array([float(law.z_quantile(0.4)), -np.log(sigma)])

    def _by_exposure(self, law: LifeDistribution, count: Floats, sigma: float | None) -> tuple[float, Floats]:
        """A component to which every part is exposed, and that expects about `count` failures."""
        centre, spread = mean_and_spread(self.log_ages, count)
        (ends,), survivors, _ = self.terms.survived
        ends, at_risk = np.append(self.log_ages, ends) - centre, np.append(self.count, survivors.clip(0))
        sigma = sigma or max(spread, self.spread / 5, ends.max() / 3)
        log_hazard = max(np.log(count.sum()) - logsumexp(ends / sigma, b=at_risk), -600.0)
        return centre, np.array([float(law.z_at_log_sf(-np.exp(log_hazard))), -np.log(sigma)])

    def _share(self, count: Floats) -> float:
        """Roughly what share of the parts those failures are, allowing for parts too young to have had them."""
        (ends,), survivors, _ = self.terms.survived
        at_risk = self.count.sum() + survivors.clip(0) @ (ends >= mean_and_spread(self.log_ages, count)[0])
        return float(np.clip(count.sum() / at_risk, 1e-9, 0.95))

    def _tidied(self, form: LifeForm, theta: Floats, height: float, degenerate: bool) -> Peak:
        """Two components in their order, each centred on its own failures."""
        if len(form.centres) == 1:
            return Peak(form, theta, height, self.count.sum(keepdims=True), False)
        with np.errstate(all="ignore"):
            densities = np.array(form.log_densities(theta, self.log_ages))
            owed = np.exp(densities - np.logaddexp(*densities)) * self.count + 1e-12
        centres = owed @ self.log_ages / owed.sum(axis=1)
        (first_mu, first_sigma), (second_mu, second_sigma) = lives = [
            form.component(theta, k) for k in (0, 1)
        ]
        swap = first_mu > second_mu if form.population == "mixture" else first_sigma < second_sigma
        order = [1, 0] if swap else [0, 1]
        own = [as_theta(centres[k], *lives[k]) for k in order]
        form = replace(form, centres=tuple(centres[order].tolist()))
        theta = np.concatenate([*own, -theta[4:] if swap else theta[4:]])
        return Peak(form, theta, height, owed.sum(axis=1)[order], degenerate)


def threshold_starts(
    plain: LifeForm, theta: Floats, search: LifeFormSearch, first_failure: float
) -> tuple[LifeForm, list[Floats]]:
    """The form with a threshold, and starts with the threshold at zero, halfway, and near the first failure."""
    ages = np.maximum(np.exp(search.log_ages), first_failure)
    centre = mean_and_spread(np.log(ages - first_failure / 2), search.count)[0]
    form, starts = replace(plain, centres=(centre,), first_failure=first_failure), []
    mu, sigma = plain.component(theta, 0)
    typical = np.exp(mean_and_spread(np.log(ages), search.count)[0])
    for free in (0.0, 0.7, 2.5):
        # The same chance and density as the plain life's, at a typical age of failure.
        past = typical - form.threshold(free)
        steeper = sigma * typical / past
        location = np.log(past) - steeper * (np.log(typical) - mu) / sigma
        starts.append(np.append(as_theta(centre, location, steeper), free))
    return form, starts


def inner_maximum(likelihood: Likelihood, starts: list[Floats], index: int) -> Optimum:
    """The highest peak at which a parameter stays under its upper bound."""
    limit = likelihood.bounds(len(starts[0]))[1][index]
    tops = [top for top, _ in (climb(likelihood, start) for start in starts) if top[index] < limit]
    if not tops:
        raise NotIdentifiableError("The likelihood keeps rising as the threshold nears the first failure.")
    return maximise(likelihood, *tops)
