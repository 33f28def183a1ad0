"""What a failure costs at each age, where modes differ both in cost and in when they strike."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.state import RenewalState

_HAZARDS = np.geomspace(1e-7, 20, 400)


@dataclass(frozen=True, eq=False)
class ModeMix:
    """Costs are tabulated at `log_ages`, and stay level beyond them."""

    log_ages: Floats
    mean_costs: Floats
    """Of the failures up to each age: (draws, ages)."""
    costs_now: Floats
    """Of a failure at each age, at the estimate."""

    @classmethod
    def of(cls, state: RenewalState, costs: Floats) -> "ModeMix":
        """`costs` broadcasts to (draws, modes). A failure belongs to each mode in proportion to its hazard."""
        costs = np.broadcast_to(costs, (state.draws, len(state.modes)))
        if (costs == costs[:, :1]).all():
            return cls(np.array([0.0, 1.0]), costs[:, [0, 0]], costs[0, [0, 0]])
        ages = state.life.take(slice(1)).age_at(-_HAZARDS)
        ages = np.unique(ages[np.isfinite(ages)])[None]
        hazards = np.array(
            [-np.diff(cause.log_survival(ages), prepend=0.0) for cause in state.causes.values()]
        )
        hazards = np.maximum(hazards, 1e-300)
        now = (costs.T[..., None] * hazards).sum(axis=0) / hazards.sum(axis=0)
        chances = np.maximum(np.diff(state.life.cdf(ages), prepend=0.0), 1e-300)
        return cls(np.log(ages[0]), np.cumsum(now * chances, axis=1) / np.cumsum(chances, axis=1), now[0])

    def mean_cost(self, draws: slice, age: ArrayLike) -> Floats:
        """Of the failures up to `age`, whose first axis is the draw, as a `Life` takes it."""
        table, size = self.mean_costs[draws], len(self.log_ages)
        place = np.interp(np.log(np.maximum(age, 1e-300)), self.log_ages, np.arange(size))
        below = np.minimum(place, size - 2).astype(np.int64)
        draw = np.arange(len(table)).reshape((-1,) + (1,) * (np.ndim(age) - 1))
        return np.asarray(
            table[draw, below] + (place - below) * (table[draw, below + 1] - table[draw, below])
        )

    def cost_now(self, age: Floats) -> Floats:
        return np.interp(np.log(age), self.log_ages, self.costs_now)
