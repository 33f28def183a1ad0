"""The age at which a new unit beats repairing the old: the least (replacement + Σ failure_k·Λ_k(T))/T."""

from dataclasses import replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.repairable.forms.virtual_age import OVERHAUL, REPAIR
from prefect_reliability.models.state import RepairableState
from prefect_reliability.planning.policies.overhaul_simulated import SimulatedOverhaul
from prefect_reliability.planning.policies.rule import Needs, Standing, Terms


class UnitReplacement(SimulatedOverhaul):
    """An overhaul that takes all age away, and the unit's frailty with it. Its covariates stay."""

    kind, action = "unit_replacement", "replace_unit"
    too_slow = "wear-out is too slow to repay a new unit"

    def __init__(self, state: RepairableState, terms: Terms) -> None:
        self.overhauls_renew = bool(state.effects[0, OVERHAUL] == 1)
        effects = state.effects.copy()
        effects[:, OVERHAUL] = 1.0
        super().__init__(replace(state, effects=effects), replace(terms, planned_cost=terms.replacement_cost))

    def _worn(self, standing: Standing) -> Floats:
        """The age at which a unit that was never overhauled is as worn as each row."""
        if not self.state.effects[0, REPAIR]:
            return self.state.virtual_age(standing.age)
        return standing.age + (0.0 if self.overhauls_renew else standing.origin)

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        """A unit is due once its own failures cost more than a new unit does in the long run."""
        needs, frailty = super().needs(standing, cheapest, target, window), self._frailty(standing)[0]
        rate = self.own * self.state.rate[0] * self.state.present_level[0]
        new = self._cycle_laws(rate * self.failure[0] / self.size[:, None])
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            worn, long_run = self._worn(standing), new.total(new.interval, 1)
            due = new.interval * frailty ** (-1 / (np.atleast_2d(new.shape)[:, 0] - 1))
            by_cost = np.maximum(due - np.nan_to_num(worn - standing.age), 1e-3 * due)
            by_target = needs.by_target & (needs.interval < by_cost)
            interval = np.where(by_target, needs.interval, by_cost)
            then = worn + np.maximum(interval - standing.age, 0.0)
            left = np.minimum(self.service_left(standing, np.maximum(standing.age, interval)), new.interval)
            kept, marginal = (
                frailty * (new.total(then + left) - new.total(then)),
                frailty * new.total(then, 1),
            )
            return replace(
                needs,
                interval=interval,
                by_target=by_target,
                failure_rate=self.size * marginal,
                excess=self.size * (marginal - long_run),
                bend=self.size * frailty * new.total(then, 2),
                saving=self.size * (kept - new.total(left) - self.planned),
            )
