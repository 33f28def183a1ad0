"""The pieces of the likelihood, each with exact derivatives in (shares, mu, log sigma, coefficients, usage).

Features have a row for each measure, and then one for each covariate.
"""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.estimators.core.optimise import Derivatives
from prefect_reliability.estimators.time_scale.scale import Scale

_HIGHEST_Z = 300.0
"""Beyond this a Weibull hazard's square overflows, and survival is nil."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One value of every parameter."""

    scale: Scale
    life: LifeDistribution
    shares: Floats
    mu: float
    sigma: float
    coef: Floats
    free: Floats

    def z(self, features: Floats) -> Floats:
        measures, design = np.split(features, [len(self.shares)])
        location = self.mu + self.coef @ design if len(design) else self.mu
        return (self.scale.log_age(self.shares, measures) - location) / self.sigma

    def height(self, z: Floats, density: bool) -> Floats:
        return self.life.log_pdf(z) if density else self.life.log_sf(z)

    def slopes(self, features: Floats, z: Floats, density: bool) -> tuple[Floats, Floats, Floats]:
        """The derivatives of z in the parameters, and the first two of `height` in z."""
        along, size = np.empty((len(features) + 2, len(z))), len(self.shares)
        np.divide(self.scale.log_age_slopes(self.shares, features[:size]), self.sigma, out=along[:size])
        along[size], along[size + 1], along[size + 2 :] = -1 / self.sigma, -z, features[size:] / -self.sigma
        return along, *(self.life.log_pdf_slopes(z) if density else self.life.log_sf_slopes(z))

    def pull_back(self, along: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The gradient and Hessian of a sum of functions of z, from their derivatives in z."""
        gradient, hessian, size = along @ first, (along * second) @ along.T, len(self.shares)
        if self.scale.linear:
            hessian[:size, :size] -= self.sigma * (along[:size] * first) @ along[:size].T
        hessian[size + 1] -= gradient
        hessian[:, size + 1] -= gradient
        hessian[size + 1, size + 1] += gradient[size + 1]
        return gradient, hessian


@dataclass(frozen=True, eq=False)
class Plain:
    """Σ count·log S, or the log density of z, at each point. A negative count conditions on reaching it."""

    features: Floats
    count: Floats
    density: bool = False

    def value(self, trial: Trial) -> float:
        return float(self.count @ trial.height(trial.z(self.features), self.density))

    def derivatives(self, trial: Trial) -> Derivatives:
        z = trial.z(self.features)
        along, first, second = trial.slopes(self.features, z, self.density)
        value = float(self.count @ trial.height(z, self.density))
        return value, *trial.pull_back(along, self.count * first, self.count * second)


@dataclass(frozen=True, eq=False)
class Turn:
    """What a path's bend adds to the Jacobian: log(d log age / d clock), which is constant on a straight one."""

    usage_rates: Floats
    end: Floats
    count: Floats

    def _logs(self, trial: Trial) -> list[tuple[Floats, Floats]]:
        if trial.scale.linear:
            return [(self.usage_rates, self.count), (self.end, -self.count)]
        return [(self.usage_rates / self.end, self.count)]

    def value(self, trial: Trial) -> float:
        return sum(float(count @ np.log(trial.shares @ points)) for points, count in self._logs(trial))

    def derivatives(self, trial: Trial) -> Derivatives:
        gradient, hessian = np.zeros(len(self.end)), np.zeros((len(self.end),) * 2)
        for points, count in self._logs(trial):
            slopes = points / (trial.shares @ points)
            gradient, hessian = gradient + slopes @ count, hessian - (slopes * count) @ slopes.T
        return self.value(trial), gradient, hessian


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σ count·log Σ mix·(S(end)/S(start))^copies over each life's cases, or with the density for S(end).

    The cases are the two ends of a bracket (mix 1 and −1), reporting delays, and unknown usage rates.
    Features are (measures and covariates, cases·lives), and `mix` is (cases, lives).
    """

    end: Floats
    mix: Floats
    count: Floats
    density: bool = False
    start: Floats | None = None
    copies: Floats | float = 1.0
    usage: UnknownUsage | None = None
    rate: Ints | None = None
    """Each case's place in `usage.rates`."""
    conditional: bool = True
    """False where another term allows for reaching `start`, so that this one does not divide by S(start)."""

    def _weigh(self, trial: Trial) -> tuple[float, Floats, list[tuple[Floats, Floats, bool, float]]]:
        """The value, each case's part in its life's sum, and the points used, with their z, kind and sign."""
        z = trial.z(self.end)
        points = [(self.end, np.minimum(z, _HIGHEST_Z), self.density, 1.0)]
        if self.start is not None and self.conditional:
            points.append((self.start, np.minimum(trial.z(self.start), _HIGHEST_Z), False, -1.0))
        logs = np.sum([sign * trial.height(at, density) for _, at, density, sign in points], axis=0)
        logs[(z > _HIGHEST_Z) | (self.mix.ravel() == 0)] = -np.inf
        logs = logs.reshape(self.mix.shape) * self.copies
        if self.usage is not None:
            logs += self.usage.log_weights(trial.free)[self.rate, None]
        top = logs.max(axis=0)
        parts = self.mix * np.exp(logs - top)
        total = parts.sum(axis=0)
        return float(self.count @ (top + np.log(total))), parts / total, points

    def value(self, trial: Trial) -> float:
        return self._weigh(trial)[0]

    def parts(self, trial: Trial) -> Floats:
        """(cases, lives): the chance of each case, given what became of the life."""
        return self._weigh(trial)[1]

    def derivatives(self, trial: Trial) -> Derivatives:
        value, parts, points = self._weigh(trial)
        own, weight = len(self.end) + 2, parts * self.count
        size = own + (len(trial.free) if self.usage else 0)
        scores, hessian = np.zeros((size, *parts.shape)), np.zeros((size, size))
        for features, z, density, sign in points:
            along, first, second = trial.slopes(features, z, density)
            scores[:own] += (along * first).reshape(own, *parts.shape) * (sign * self.copies)
            pull = (weight * (sign * self.copies)).ravel()
            hessian[:own, :own] += trial.pull_back(along, pull * first, pull * second)[1]
        if self.usage is not None:
            first, second = self.usage.log_weight_slopes(trial.free)
            scores[own:] = first[:, self.rate, None]
            hessian[own:, own:] = second[..., self.rate] @ weight.sum(axis=1)
        means, flat = np.einsum("pcl,cl->pl", scores, parts), scores.reshape(size, -1)
        hessian += (flat * weight.ravel()) @ flat.T - (means * self.count) @ means.T
        return value, means @ self.count, hessian
