"""Overhaul where a cycle's failures have no closed form: under imperfect repair, Kijima I overhauls or discounting.

Costs are those of the long run. After Kijima I overhauls the virtual age grows without end, so there is no
long run, and they are averaged over one life instead.
"""

from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.repairable.forms.paths import Repair, frailty_strata, run_paths
from prefect_reliability.estimators.repairable.forms.virtual_age import OVERHAUL, REPAIR
from prefect_reliability.models.state import ESTIMATE, RepairableState
from prefect_reliability.planning.policies.overhaul import Overhaul, PowerLaws
from prefect_reliability.planning.policies.rule import Rule, Terms

_PATHS, _SEARCH_PATHS, _PATHS_A_DRAW = 4_096, 192, 12
_MOST_CYCLES = 48
_INTERVALS = 28
_FORGOTTEN = 0.01
_RISKS = 5
_DISCOUNTED_STEPS = 48
_LEAST_SAVING = 0.005


def overhaul_rule(state: RepairableState, terms: Terms) -> Rule:
    repair, overhaul = state.effects[0, REPAIR] > 0, state.effects[0, OVERHAUL] < 1
    discounted = terms.discount.force and terms.planned_cost is not None
    return (SimulatedOverhaul if repair or discounted or (overhaul and state.kijima == 1) else Overhaul)(
        state, terms
    )


class SimulatedOverhaul(Overhaul):
    @cached_property
    def _never_settles(self) -> bool:
        return bool(self.state.kijima == 1 and self.effect[0] < 1)

    @cached_property
    def _life(self) -> float:
        return self.terms.service_life or self.state.oldest or self.terms.oldest_seen or 1.0

    @property
    def _costed_life(self) -> float | None:
        """The life that costs are averaged over, or None for the long run."""
        return self._life if self._never_settles else None

    def _failure_costs(
        self, intervals: Floats, life: float | None, draws: Ints, paths: int, risk: float | None
    ) -> Floats:
        """(draws, intervals): for each unit of age over `life`, or in the long run.

        `risk` is a unit's rate over the average. With None the frailties are the fleet's.
        """
        state, shape = self.state, (len(draws), len(intervals), paths if self.state.effects[0, REPAIR] else 1)
        draw, place, stream = (index.ravel() for index in np.indices(shape))
        frailty = (
            frailty_strata(state.frailty_variance[draws], shape[-1])[draw, stream] if risk is None else risk
        )
        draw, interval = draws[draw], intervals[place]
        rate, shapes, repair_effect = (
            self.rate[draw].T * frailty,
            self.shape[draw].T,
            np.broadcast_to(state.effects[:, REPAIR], state.draws)[draw],
        )
        warm_up = int(
            np.clip(np.ceil(np.log(_FORGOTTEN) / np.log(max(1 - self.effect[0], 1e-300))), 1, _MOST_CYCLES)
        )
        warm_up *= bool(self.effect[0] < 1)
        cycles = warm_up + 1 if life is None else int(np.ceil(life / intervals.min() - 1e-9))
        age, total, discount = *np.zeros((2, len(draw))), self.discount
        edges = np.linspace(0, 1, 1 + (_DISCOUNTED_STEPS if discount.force else 1)) ** 2
        for cycle in range(cycles):
            span = interval if life is None else np.clip(life - cycle * interval, 0.0, interval)
            on = np.flatnonzero(span > 0)
            repair = Repair(rate[:, on], shapes[:, on], repair_effect[on], state.kijima)
            ages = span[on, None] * edges
            ran = run_paths(repair, age[on], np.zeros(len(on)), ages[:, 1:], stream[on], cycle)
            counts = (np.diff(ran.counts, prepend=0.0) * np.diff(discount.annuity(ages)) / np.diff(ages)).sum(
                axis=-1
            )
            # In the long run the settled cycle stands for all that follow it.
            share = 1.0 if life is not None or cycle == warm_up else 1 - discount.factor(interval[on])
            total[on] += (
                share
                * discount.factor(cycle * interval[on])
                * (counts * self.failure[draw[on]].T).sum(axis=0)
            )
            age[on] = ran.age - self.effect[draw[on]] * (ran.age - (age[on] if state.kijima == 1 else 0.0))
        return np.asarray(total.reshape(shape).mean(axis=-1) / discount.annuity(life or intervals))

    def _drawn_costs(self, interval: float, life: float | None) -> Floats:
        """The estimate from many paths, and how each draw differs from it from a few."""
        intervals = np.array([interval])
        rough = self._failure_costs(intervals, life, np.arange(self.state.draws), _PATHS_A_DRAW, None)[:, 0]
        return np.asarray(
            self._failure_costs(intervals, life, ESTIMATE, _PATHS, None)[0] * rough / max(rough[0], 1e-300)
        )

    def _overhauls(self, intervals: Floats, life: float | None) -> Floats:
        """For each unit of age over `life`, or in the long run. None is done at the very end of a life."""
        discount = self.discount
        steady = discount.factor(intervals) / discount.annuity(intervals)
        if life is None:
            return steady
        return (
            steady
            * discount.annuity(intervals * (np.ceil(life / intervals - 1e-9) - 1))
            / discount.annuity(life)
        )

    def _optimum(self, risk: float | None) -> tuple[float, float]:
        """The cheapest interval, which is infinite where never overhauling is as cheap, and its cost rate."""
        life = self._costed_life
        if life is not None:
            intervals = life / np.unique(np.geomspace(1, _MOST_CYCLES, _INTERVALS).round())[::-1]
        else:
            shortest = super().cheapest() * (risk or 1.0) ** (-1 / self.shape[0].max()) / 3
            # With minimal repair nothing is random, so the search can afford to be wide and fine.
            exact = not self.state.effects[0, REPAIR] and np.isfinite(shortest)
            longest = max(2 * self._life, 100 * shortest if exact else 0.0)
            first = shortest if exact else min(shortest, self._life / 10)
            intervals = np.geomspace(first, longest, _INTERVALS * (8 if exact else 1))
        costs = self._failure_costs(
            intervals, life, ESTIMATE, _SEARCH_PATHS * (4 if risk is None else 1), risk
        )[0]
        costs += self.planned * self._overhauls(intervals, life)
        best = int(costs.argmin())
        if costs[best] > (1 - _LEAST_SAVING) * costs[-1]:
            return np.inf, float(costs[-1])
        if life is not None or best == 0:
            return float(intervals[best]), float(costs[best])
        left, middle, right = costs[best - 1 : best + 2]
        shift = (left - right) / (2 * (left - 2 * middle + right))
        return float(intervals[best] * (intervals[1] / intervals[0]) ** shift), float(middle)

    def cheapest(self) -> float:
        return self._optimum(None)[0]

    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        life = self._costed_life
        intervals = intervals if life is None else np.maximum(intervals, life / (10 * _MOST_CYCLES))
        failures = self._failure_costs(intervals, life, ESTIMATE, 4 * _SEARCH_PATHS, None)[0]
        return np.asarray(self.planned * self._overhauls(intervals, life) + failures)

    def cost_rate(self, interval: float) -> Floats:
        interval = max(interval, self._life / (10 * _MOST_CYCLES)) if self._never_settles else interval
        life = self._costed_life
        return self.planned_draws * self._overhauls(np.array([interval]), life) + self._drawn_costs(
            interval, life
        )

    def run_to_failure(self, interval: float | None) -> tuple[Floats, float | None]:
        life = self._life if self._never_settles else self._compared_life(interval)
        return (self._drawn_costs(life, life), life) if life else (np.full(self.state.draws, np.nan), None)

    def _pays_within(self, interval: float, life: float) -> bool:
        if self._never_settles:
            return True
        costs = self._failure_costs(np.array([interval, life]), life, ESTIMATE, _SEARCH_PATHS, None)[0]
        return bool(costs[0] + self.planned * self._overhauls(np.array([interval]), life)[0] < costs[1])

    def _at_reliability(self, rate: Floats, allowed: Floats | float) -> Floats:
        """With no long run, the last interval of a life is the one least likely to pass without a failure."""
        if not self._never_settles:
            return super()._at_reliability(rate, allowed)
        low, high = np.zeros(len(rate)), np.full(len(rate), self._life)
        for _ in range(30):
            middle = (low + high) / 2
            start = ((1 - self.effect[0]) * (self._life - middle))[:, None]
            met = (rate * ((start + middle[:, None]) ** self.shape[0] - start ** self.shape[0])).sum(
                axis=1
            ) <= allowed
            low, high = np.where(met, middle, low), np.where(met, high, middle)
        return np.where(high < self._life, high, np.inf)

    def _cycle_laws(self, cost: Floats) -> PowerLaws:
        """For each row, the one power law that has its cheapest interval and that interval's cost."""
        if not self.planned:
            return PowerLaws(cost, self.shape[:1], np.full(len(cost), np.inf))
        typical = self._life ** self.shape[0]
        risk = np.log(np.maximum((cost @ typical) / (self.cost[0] @ typical), 1e-6))
        risks = np.unique(
            np.linspace(risk.min(), risk.max(), _RISKS * (1 if self.state.effects[0, REPAIR] else 3))
        )
        intervals, rates = np.array([self._optimum(float(np.exp(one))) for one in risks]).T
        pays = np.isfinite(intervals)
        if not pays.any():
            return PowerLaws(cost, self.shape[:1], np.full(len(cost), np.inf))
        interval, rate = (
            np.exp(np.interp(risk, risks[pays], np.log(one[pays]))) for one in (intervals, rates)
        )
        failures = np.maximum(rate * interval - self.planned, 0.1 * self.planned)
        shape = 1 + self.planned / failures
        interval, weight = (
            np.where(np.interp(risk, risks, pays) >= 0.5, interval, np.inf),
            failures / interval**shape,
        )
        return PowerLaws(weight[:, None], shape[:, None], interval)

    @property
    def _pace(self) -> float:
        return 1.0

    def _cycle_age(self, age: Floats) -> Floats:
        """Only the age since the last overhaul counts."""
        return age
