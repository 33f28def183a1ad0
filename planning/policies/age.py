"""Age replacement: the least (planned·S(T) + failure·F(T))/∫₀ᵀS."""

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.planning.policies.lives import LifeRule
from prefect_reliability.planning.policies.rule import Needs, Standing


def _unit_quadrature(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on (0, 1), crowded towards both ends, where a quantile function is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x = (nodes + 1) / 2
    return x**3 * (10 - 15 * x + 6 * x**2), 15 * weights * (x * (1 - x)) ** 2


_NODES, _WEIGHTS = _unit_quadrature(32)


class AgeReplacement(LifeRule):
    """A part is replaced when it fails or reaches the interval, whichever is first."""

    kind, action = "age_replacement", "replace"

    def _rates(self, interval: ArrayLike, draws: slice) -> Floats:
        life = self.state.life.take(draws)
        failed = life.cdf(interval)
        lives = life.quantile(failed[:, None] * _NODES)
        cycle = failed * (lives @ _WEIGHTS) + (1 - failed) * np.asarray(interval)
        return (self.planned_draws[draws] * (1 - failed) + self.failure[draws] * failed) / cycle

    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        return self._rates(intervals, slice(1))

    def cost_rate(self, interval: float) -> Floats:
        return self._rates(interval, slice(None))

    def _life_left(self, age: Floats) -> Floats:
        """The mean residual life, read from a grid of ages."""
        grid = np.geomspace(age.min(), age.max() * (1 + 1e-9), 256)
        ends = self.life.age_at(self.log_survival(grid)[:, None] + np.log(_NODES))
        left = (ends - grid[:, None]) @ _WEIGHTS
        return np.interp(age, grid, np.maximum(left, 0.0))

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        age, parts, interval = standing.age, self.state.slots.astype(float), min(cheapest, target)
        when = np.fmax(age, interval)
        rate = self.estimated_cost_rates(np.array([interval]))[0]
        premium = self.failure[0] - self.planned
        hazard, slope = self.life.hazard(when)
        saving = premium - rate * self._life_left(when)
        # Where the hazard falls again, a part that has outlived its peak is worth keeping.
        spared = (saving <= 0) & (age > interval) & (age < target)
        left = self.service_left(standing, when)
        if (last := left < interval).any():
            old, left = when[last], left[last]
            kept, new = self.log_survival(old + left) - self.log_survival(old), self.log_survival(left)
            saving[last] = self.failure[0] * (np.exp(new) - np.exp(kept)) - self.planned
        return Needs(
            interval=np.where(spared, target, interval),
            by_target=spared | (target < cheapest),
            failure_rate=parts * self.failure[0] * hazard,
            excess=parts * (premium * hazard - rate),
            bend=parts * premium * slope,
            saving=parts * saving,
            failure_probability=-np.expm1(parts * (self.log_survival(age + window) - self.log_survival(age))),
            parts=parts,
        )
