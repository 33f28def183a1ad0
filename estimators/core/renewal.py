"""The renewal equation, M(t) = F(t) + ∫ F(t − u) dM(u)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.blas import dtbsv

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution

_LIVES_SOLVED = 12
"""After this many typical lives, the rate of renewal is taken as steady."""


def renewal_function(cdf: Callable[[Floats], Floats], end: float, steps: int = 512) -> tuple[Floats, Floats]:
    """Ages from 0 to `end` in equal steps, and the renewals that one slot expects by each.

    The midpoint rule on the Stieltjes form needs no density, so it serves shapes under 1 too. A step
    should be small beside the spread of lives.
    """
    ages = np.linspace(0.0, end, steps + 1)
    survival = 1 - cdf(ages[1:] - end / steps / 2)
    # A triangular Toeplitz system. In band storage, every column of its matrix is `survival`.
    gains = dtbsv(steps - 1, np.tile(survival, (steps, 1)).T, cdf(ages[1:]), lower=1)
    return ages, np.concatenate([[0.0], np.cumsum(gains)])


@dataclass(frozen=True, eq=False)
class Renewals:
    """M(t) is F(t), which is known exactly, plus the later renewals, which are smooth enough to interpolate."""

    cdf: Callable[[Floats], Floats]
    grid: Floats
    later: Floats
    steady_rate: float
    first_step: float
    """F at the end of the first step."""

    @classmethod
    def solve(
        cls, cdf: Callable[[Floats], Floats], oldest: float, typical_life: float, fineness: int = 64
    ) -> "Renewals":
        """Solve up to `oldest`. The grid depends on nothing else but `typical_life`, so M is smooth in `cdf`."""
        horizon = min(oldest, _LIVES_SOLVED * typical_life)
        return cls.on_grid(cdf, horizon, int(fineness * np.clip(horizon / typical_life, 3, 10)))

    @classmethod
    def on_grid(cls, cdf: Callable[[Floats], Floats], end: float, steps: int) -> "Renewals":
        grid, expected = renewal_function(cdf, end, steps)
        later, back = expected - cdf(grid), len(grid) // 6
        steady_rate = float((later[-1] - later[-1 - back]) / grid[back])
        return cls(cdf, grid, later, steady_rate, max(expected[1] - later[1], 1e-300))

    @classmethod
    def of(cls, law: LifeDistribution, mu: float, sigma: float, oldest: float) -> "Renewals":
        return cls.solve(lambda age: law.cdf(age, mu, sigma), oldest, typical_life(law, mu, sigma))

    def expected(self, age: Floats) -> Floats:
        beyond = np.maximum(age - self.grid[-1], 0.0)
        first = self.cdf(age)
        # Inside the first step, a straight line would outweigh F itself.
        later = np.interp(age, self.grid, self.later) * np.minimum(first / self.first_step, 1.0)
        return first + later + self.steady_rate * beyond

    def smooth(self) -> Callable[[Floats], Floats]:
        """`expected` with no kinks, for a search that reads its slope."""
        spline, end = CubicSpline(self.grid, self.later), self.grid[-1]

        def expected(age: Floats) -> Floats:
            first = self.cdf(age)
            later = np.clip(spline(np.minimum(age, end)), 0.0, first**2 / np.maximum(1 - first, 1e-12))
            return first + later + self.steady_rate * np.maximum(age - end, 0.0)

        return expected

    def variance(self, age: Floats) -> Floats:
        """Of the number of renewals: 2·(M ∗ M) + M − M². Past the grid it grows as over the grid's second half."""
        on_grid, first, end = self.cdf(self.grid), self.cdf(age), self.grid[-1]
        mean = on_grid + self.later
        pairs = np.append(0.0, np.convolve(np.diff(mean), (mean[1:] + mean[:-1]) / 2)[: len(mean) - 1])
        spread = 2 * pairs + mean * (1 - mean)
        within = first * (1 - first) + np.interp(age, self.grid, spread - on_grid * (1 - on_grid))
        beyond = spread[-1] + max(spread[-1] - spread[len(mean) // 2], 0) * (2 * age / end - 2)
        return np.where(age > end, beyond, within)

    def later_density(self, age: Floats) -> Floats:
        """The renewal density, less the density of the first life."""
        step, rates = self.grid[1], np.diff(self.later) / self.grid[1]
        ages = np.concatenate([[0.0], self.grid[1:] - step / 2, self.grid[-1:]])
        return np.interp(
            age,
            ages,
            np.concatenate([[0.0], rates, [1.5 * rates[-1] - 0.5 * rates[-2]]]),
            right=self.steady_rate,
        )


def typical_life(law: LifeDistribution, mu: float, sigma: float) -> float:
    """The mean life, or less where a long tail makes that huge."""
    return float(np.minimum(law.mean(mu, sigma), law.quantile(0.8, mu, sigma)))
