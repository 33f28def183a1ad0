"""Age replacement: the least (planned·S(T) + failure·F(T))/∫₀ᵀS."""

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.life import NODES, WEIGHTS
from prefect_reliability.planning.policies.lives import LifeRule
from prefect_reliability.planning.policies.rule import Needs, Standing


class AgeReplacement(LifeRule):
    """A part is replaced when it fails or reaches the interval, whichever is first."""

    kind, action = "age_replacement", "replace"

    def _rates(self, interval: ArrayLike, draws: slice) -> Floats:
        life = self.state.life.take(draws)
        planned = self.planned_draws[draws] * (1 - life.cdf(interval)) * self.discount.factor(interval)
        return (planned + self._failures(draws, interval)) / self._working(life, interval)

    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        return self._rates(intervals, slice(1))

    def cost_rate(self, interval: float) -> Floats:
        return self._rates(interval, slice(None))

    def _if_kept(self, age: Floats, interval: float) -> tuple[Floats, Floats]:
        """The chance that a part of each age fails if it is kept, and its mean life left, read from a grid of ages.

        Where some parts never fail, both are taken up to the horizon, or for one more interval. Both are discounted.
        """
        grid = np.geomspace(age.min(), age.max() * (1 + 1e-9), 256)
        alive = self.log_survival(grid)
        end = np.maximum(self.horizon, grid + interval)
        fails = -np.expm1(self.log_survival(end) - alive) if self.horizon < np.inf else np.ones(len(grid))
        ends = self.life.age_at(alive[:, None] + np.log1p(-fails[:, None] * NODES))
        waits, annuity = np.clip(ends, grid[:, None], end[:, None]) - grid[:, None], self.discount.annuity
        left = fails * (annuity(waits) @ WEIGHTS) + annuity(np.where(fails < 1, end - grid, 0.0)) * (
            1 - fails
        )
        return np.interp(age, grid, fails * (self.discount.factor(waits) @ WEIGHTS)), np.interp(
            age, grid, left
        )

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        """Covariates stretch a row's whole life, and its best interval with it. Ages here are the reference unit's."""
        parts, interval = self.state.slots.astype(float), min(cheapest, target)
        stretch = self.state.life.stretch(np.arange(len(parts)))
        age, window = standing.age / stretch, window / stretch
        when = np.fmax(age, interval)
        rate = self._hurdle(interval)
        failure = self.mix.cost_now(when)
        premium = failure - self.planned
        hazard, slope = self.life.hazard(when)
        fails, life_left = self._if_kept(when, interval)
        saving = premium * fails - rate * life_left
        # Where the hazard falls again, a part that has outlived its peak is worth keeping.
        spared = (saving <= 0) & (age > interval) & (age < target)
        left = self.service_left(standing, when * stretch) / stretch
        if (last := left < interval).any():
            old, left = when[last], left[last]
            kept, new = self.log_survival(old + left) - self.log_survival(old), self.log_survival(left)
            renewed = self.planned - self.mix.mean_cost(slice(1), left) * np.expm1(new)
            saving[last] = -failure[last] * np.expm1(kept) - renewed
        return Needs(
            interval=stretch * np.where(spared, target, interval),
            by_target=spared | (target < cheapest),
            failure_rate=parts * failure * hazard / stretch,
            excess=parts * (premium * hazard - rate) / stretch,
            bend=parts * premium * slope / stretch**2,
            saving=parts * saving,
            failure_probability=-np.expm1(parts * (self.log_survival(age + window) - self.log_survival(age))),
            parts=parts,
        )
