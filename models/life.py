"""A part's life under each draw of the parameters, as forecasts and policies ask about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.renewal import Renewals

_STEP = 1 / 16
_Z = np.arange(-12.0, 52.0, _STEP)
"""The ages of a renewal table, as (log age − mu)/sigma."""
_SIGMA_STEP = 0.05


def _unit_quadrature(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on (0, 1), crowded towards both ends, where a quantile function is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x = (nodes + 1) / 2
    return x**3 * (10 - 15 * x + 6 * x**2), 15 * weights * (x * (1 - x)) ** 2


NODES, WEIGHTS = _unit_quadrature(32)


class Life(ABC):
    """The first axis of each argument and answer is the draw. With one draw, any shape will do."""

    draws: int
    shape: Floats | None
    """Each draw's shape, where the hazard rises from new only if that is above 1."""
    monotone_hazard: bool

    @abstractmethod
    def take(self, draws: Ints | slice, rows: Ints | None = None) -> "Life":
        """The life under some draws. Where it differs by row, `rows` become the second axis."""

    @abstractmethod
    def log_survival(self, age: ArrayLike) -> Floats: ...

    @abstractmethod
    def age_at(self, log_survival: Floats) -> Floats: ...

    @abstractmethod
    def hazard(self, age: Floats) -> tuple[Floats, Floats]:
        """The hazard and its slope."""

    @abstractmethod
    def mean(self) -> Floats: ...

    @abstractmethod
    def renewals(self, age: ArrayLike, variance: bool = False) -> Floats:
        """The mean, or the variance, of the failures of a new part and its replacements."""

    def stretch(self, rows: Ints) -> Floats:
        """Each row's life over the reference unit's, at the estimate."""
        return np.ones(len(rows))

    def mean_to(self, age: ArrayLike) -> Floats:
        """The mean time that a new part works before `age`."""
        failed = self.cdf(age)
        return failed * (self.quantile(failed[..., None] * NODES) @ WEIGHTS) + (1 - failed) * np.asarray(age)

    def cdf(self, age: ArrayLike) -> Floats:
        return -np.expm1(self.log_survival(age))

    def quantile(self, probability: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.age_at(np.log1p(-np.asarray(probability, dtype=float)))


@dataclass(frozen=True, eq=False)
class LogLocationScale(Life):
    """log(life) = mu + sigma·Z, alike for every row. `mu` and `sigma` have a value for each draw."""

    distribution: LifeDistribution
    mu: Floats
    sigma: Floats

    def __post_init__(self) -> None:
        shape = 1 / self.sigma if self.distribution.has_shape else None
        vars(self).update(draws=len(self.mu), shape=shape, monotone_hazard=self.distribution.monotone_hazard)

    def take(self, draws: Ints | slice, rows: Ints | None = None) -> "LogLocationScale":
        return replace(self, mu=self.mu[draws], sigma=self.sigma[draws])

    def _like(self, values: ArrayLike) -> tuple[Floats, Floats]:
        shape = (-1,) + (1,) * (np.ndim(values) - 1)
        return self.mu.reshape(shape), self.sigma.reshape(shape)

    def log_survival(self, age: ArrayLike) -> Floats:
        return self.distribution.log_survival(age, *self._like(age))

    def age_at(self, log_survival: Floats) -> Floats:
        mu, sigma = self._like(log_survival)
        return np.exp(mu + sigma * self.distribution.z_at_log_sf(log_survival))

    def hazard(self, age: Floats) -> tuple[Floats, Floats]:
        mu, sigma = self._like(age)
        first, second = self.distribution.log_sf_slopes(np.minimum((np.log(age) - mu) / sigma, 25.0))
        return -first / (sigma * age), (first - second / sigma) / (sigma * age**2)

    def mean(self) -> Floats:
        return self.distribution.mean(self.mu, self.sigma)

    def renewals(self, age: ArrayLike, variance: bool = False) -> Floats:
        table, (mu, sigma) = self._tables[int(variance)], self._like(age)
        with np.errstate(divide="ignore"):
            place = np.maximum(((np.log(np.maximum(age, 0.0)) - mu) / sigma - _Z[0]) / _STEP, -1e4)
        cell = np.clip(place, 0, len(_Z) - 2).astype(np.int64)
        place -= cell
        cell += (np.arange(len(table)) * len(_Z)).reshape(mu.shape)
        low = table.take(cell)
        return np.exp(low + place * (table.take(cell + 1) - low))

    @cached_property
    def _tables(self) -> Floats:
        """The draws read a lattice of sigmas, which every group shares, so that none solves its own equation."""
        below, share = np.divmod(np.log(np.clip(self.sigma, 0.02, 8.0)) / _SIGMA_STEP, 1)
        knots, index = np.unique([below, below + 1], return_inverse=True)
        tables = np.stack([_log_renewals(self.distribution, int(knot)) for knot in knots], axis=1)
        low, high = (tables.take(side, axis=1) for side in index.reshape(2, -1))
        return low + share[:, None] * (high - low)


@lru_cache(maxsize=512)
def _log_renewals(law: LifeDistribution, knot: int) -> Floats:
    """The log mean and the log variance of the renewals at `_Z`. Each pass solves for younger ages, more finely."""
    sigma = float(np.exp(knot * _SIGMA_STEP))
    ages, end = np.exp(sigma * _Z), float(law.quantile(0.9, 0.0, sigma)) * min(16.0, max(3.0, 60 * sigma))
    with np.errstate(all="ignore"):
        first = np.exp(law.log_cdf(_Z))
    moments = np.array([first, first * (1 - first)])
    for finer in range(12):
        table = Renewals.on_grid(lambda age: law.cdf(age, 0.0, sigma), end, 256)
        if sigma < 0.5:  # Renewals still come in waves at the grid's end.
            table = replace(table, steady_rate=float(1 / law.mean(0.0, sigma)))
        reached = (ages > end / 32) & ((ages <= end) | (finer == 0))
        moments[:, reached] = table.expected(ages[reached]), table.variance(ages[reached])
        end /= 8
        if law.cdf(end / 4, 0.0, sigma) < 1e-4:
            break
    return np.log(np.maximum(moments, np.maximum(1e-6 * first, 1e-300)))
