"""What one slot does over time: its renewal function, and the age of the part in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.renewal import renewal_function

_LIVES_SOLVED = 12
"""After this many typical lives, the rate of renewal is taken as steady."""
_AGE_CELLS = 8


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
        grid, expected = renewal_function(
            cdf, horizon, int(fineness * np.clip(horizon / typical_life, 3, 10))
        )
        later, back = expected - cdf(grid), len(grid) // 6
        return cls(
            cdf,
            grid,
            later,
            float((later[-1] - later[-1 - back]) / grid[back]),
            max(expected[1] - later[1], 1e-300),
        )

    @classmethod
    def of(cls, law: LifeDistribution, mu: float, sigma: float, oldest: float) -> "Renewals":
        return cls.solve(lambda age: law.cdf(age, mu, sigma), oldest, typical_life(law, mu, sigma))

    def expected(self, age: Floats) -> Floats:
        beyond = np.maximum(age - self.grid[-1], 0.0)
        first = self.cdf(age)
        # Inside the first step, a straight line would outweigh F itself.
        later = np.interp(age, self.grid, self.later) * np.minimum(first / self.first_step, 1.0)
        return first + later + self.steady_rate * beyond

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


def replacements_ahead(law: LifeDistribution, mu: float, sigma: float, age: Floats, period: float) -> Floats:
    """The failures to expect, over the coming `period`, in a slot whose part now has each `age`."""
    ages = np.unique(age)
    if len(ages) > 1000:
        ages = np.unique(
            np.concatenate([np.linspace(0, ages[-1], 500), np.quantile(ages, np.linspace(0, 1, 500))])
        )
    steps = period * np.linspace(0, 1, 401) ** 2
    log_survival = law.log_survival(ages[:, None] + steps, mu, sigma)
    first_failure = np.diff(-np.expm1(log_survival - log_survival[:, :1]))
    onward = Renewals.of(law, mu, sigma, period).expected(period - (steps[1:] + steps[:-1]) / 2)
    return np.interp(age, ages, first_failure @ (1 + onward))


def after_untraced_use(
    law: LifeDistribution, mu: float, sigma: float, row: Ints, age: Floats, count: Floats, gap: Floats
) -> tuple[Ints, Floats, Floats]:
    """The likely ages of parts (row, age, count) once each row has run on, unobserved, for its `gap`.

    A part either survives, or has a successor, whose age is spread as in a slot that was new when the gap began.
    """
    waited = gap[row] > 0
    if not waited.any():
        return row, age, count
    kept = np.ones(len(row))
    with np.errstate(invalid="ignore"):
        change = law.log_survival((age + gap[row])[waited], mu, sigma) - law.log_survival(
            age[waited], mu, sigma
        )
    kept[waited] = np.exp(np.nan_to_num(change, nan=-np.inf))
    replaced = np.bincount(row, count * (1 - kept), len(gap))
    rows = np.flatnonzero(replaced > 0)
    span = gap[rows, None]
    edges = np.minimum(span, law.quantile(0.999, mu, sigma)) * np.linspace(0, 1, _AGE_CELLS + 1)
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    installed = -np.diff(Renewals.of(law, mu, sigma, gap[row][waited].max()).expected(span - edges))
    shares = np.maximum(installed * law.survival(middles, mu, sigma), 1e-300)
    shares *= replaced[rows, None] / shares.sum(axis=1, keepdims=True)
    return (
        np.concatenate([row, np.repeat(rows, _AGE_CELLS)]),
        np.concatenate([np.where(waited, age + gap[row], age), middles.ravel()]),
        np.concatenate([count * kept, shares.ravel()]),
    )
