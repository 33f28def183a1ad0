"""Overhaul with minimal repair between: the least (planned + Σ failure_k·Λ_k)/T, Λ_k being a cycle's failures.

If an overhaul takes away the share ρ of the virtual age (Kijima II), a cycle settles to running from the virtual
age T(1 − ρ)/ρ to T/ρ. Each power law's Λ is then still a multiple of T^shape.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable.forms.virtual_age import OVERHAUL
from prefect_reliability.models.frailty import events_allowed, log_none, posterior
from prefect_reliability.models.state import ESTIMATE, RepairableState
from prefect_reliability.planning.policies.powers import solve_powers
from prefect_reliability.planning.policies.rule import (
    Needs,
    Rule,
    Standing,
    Terms,
    shown_above_one,
    why_no_wear_out,
)

_LIVES_COMPARED = 3.0
_MOST_DESIGNS = 500
_SHAPE_LEAN = 1.0
"""From n events the fitted shape is n/Gamma(n) times the truth, which gives this by Cornish-Fisher."""
_LEAST_EFFECT = 0.01


class PowerLaws(NamedTuple):
    """Each row's cost of failures in a cycle of length T, Σ weight·T^shape, and its cheapest T."""

    weight: Floats
    shape: Floats
    interval: Floats

    def total(self, ages: Floats, derivative: int = 0) -> Floats:
        factor = (1.0, self.shape, self.shape * (self.shape - 1))[derivative]
        return np.asarray((self.weight * factor * ages[:, None] ** (self.shape - derivative)).sum(axis=1))


class Overhaul(Rule):
    """An overhaul takes age away, and the unit keeps its frailty and its covariates.

    Arrays have a column for each of the state's power laws, and rates are at the calendar's present level.
    """

    kind, action, subject = "overhaul", "overhaul", "unit"
    too_slow = "wear-out is too slow to repay an overhaul"

    def __init__(self, state: RepairableState, terms: Terms) -> None:
        super().__init__(terms)
        self.state, self.shape = state, state.shape
        mode = np.arange(len(state.modes)) if state.law_mode is None else state.law_mode
        self.failure = np.broadcast_to(terms.failure_cost, (state.draws, len(state.modes)))[:, mode]
        self.own = (state.exposure * np.exp(state.coef[0] @ state.design.T)).T
        self.quantity = (
            np.ones(len(self.own)) if terms.quantity is None else np.maximum(terms.quantity, 1e-300)
        )
        self.size = np.ones(len(self.own))
        """Each row's planned cost over the average."""
        if terms.per_exposure and len(self.own):
            average = float(np.average(state.exposure, weights=self.quantity))
            self.size, self.planned_draws = state.exposure / average, self.planned_draws * average
            self.planned *= average
        self.rate = state.rate * state.present_level[:, None] * self._average_multiplier()
        self.cost = self.failure * self.rate
        self.effect = np.broadcast_to(state.effects[:, OVERHAUL], state.draws)
        peak = 1 / np.maximum(self.effect, _LEAST_EFFECT)[:, None]
        self.cycle_factor = peak**self.shape - (peak - 1) ** self.shape
        """A settled cycle's failures, over those of one that starts as good as new."""
        costly = self.failure[0] > 0
        looks = max(int(costly[: len(state.modes)].sum()), 1)
        self.rising = costly & shown_above_one(self.shape, terms.level, looks, _SHAPE_LEAN)
        self.survives = np.ones_like(costly) if state.wear_survives is None else state.wear_survives[mode]
        self.wearing = self.rising & self.survives

    def _average_multiplier(self) -> Floats:
        """(draws, modes): exposure and covariates, averaged over the rows."""
        state = self.state
        if not len(self.own):
            return np.ones_like(state.rate)
        average = self.quantity @ self.own / self.quantity.sum()
        if not state.design.shape[1]:
            return np.broadcast_to(average, state.rate.shape)
        # Draw 0 is exact; how the other draws differ from it is read from an even sample of rows.
        rows = slice(None, None, -(-len(self.own) // _MOST_DESIGNS))
        sampled = np.exp(state.coef @ state.design[rows].T) @ (state.exposure * self.quantity)[rows]
        return average * sampled / sampled[0]

    def blocked_reason(self) -> str | None:
        if self.wearing.any():
            low, high = np.quantile(self.effect, [(1 - self.terms.level) / 2, (1 + self.terms.level) / 2])
            if min(low, self.effect[0]) >= _LEAST_EFFECT:
                return None
            most = f", and at most {high:.0%}" if high > self.effect[0] else ""
            return (
                "the overhauls on record are not shown to have any effect: one takes away "
                f"{self.effect[0]:.0%} of a unit's age{most}"
            )
        if self.rising.any():
            return self.state.wear_doubt
        top = float(self.shape[0][self.failure[0] > 0].max(initial=0.0))
        return why_no_wear_out(top, several=self.shape.shape[1] > 1)

    def blocked_reason_at(self, interval: float) -> str | None:
        """A slight effect pays only once it has built up, which may take longer than a unit lasts."""
        life = self.terms.service_life or 2 * self.state.oldest
        if (
            self.effect[0] == 1
            or self.terms.reliability
            or interval >= life
            or self._pays_within(interval, life)
        ):
            return None
        return f"an overhaul takes away only {self.effect[0]:.0%} of a unit's age, too little to repay it in its life"

    def _pays_within(self, interval: float, life: float) -> bool:
        cycle, keep = np.arange(np.ceil(life / interval)), 1 - self.effect[0]
        start = interval * keep * (1 - keep**cycle) / self.effect[0]
        end = start + np.minimum(interval, life - cycle * interval)
        failures = (end[:, None] ** self.shape[0] - start[:, None] ** self.shape[0]).sum(axis=0)
        return bool(self.planned * cycle[-1] + self.cost[0] @ failures < self.cost[0] @ life ** self.shape[0])

    @cached_property
    def _cycle_cost(self) -> Floats:
        """(draws, power laws): what multiplies T^shape in the cost of a settled cycle's failures."""
        return self.cost * self.cycle_factor

    @cached_property
    def _counted(self) -> Bools:
        """The power laws that set the interval: all, unless one with no shown wear-out leaves it in doubt."""
        sure, cost = self.wearing | (self.shape[0] <= 1), self._cycle_cost
        if not sure.all():
            interval = solve_powers(cost[:1] * (self.shape[0] - 1), self.shape[0], self.planned)[0]
            with np.errstate(over="ignore", invalid="ignore"):
                costs = cost * interval**self.shape
                blended = (costs * self.shape).sum(axis=1) / costs.sum(axis=1)
            if not np.isfinite(blended[0]) or not shown_above_one(blended, self.terms.level):
                return sure
        return sure | ~(self.rising & ~self.survives)

    def cheapest(self) -> float:
        slopes = self._cycle_cost[:1] * (self.shape[0] - 1) * self._counted
        return float(solve_powers(slopes, self.shape[0], self.planned)[0])

    def at_reliability(self, target: float) -> float:
        allowed = events_allowed(target, self.state.frailty_variance[:1])
        return float(self._at_reliability(self.rate[:1], allowed)[0])

    def _at_reliability(self, rate: Floats, allowed: Floats | float) -> Floats:
        """For each row of `rate`, the interval whose settled cycle expects `allowed` failures."""
        return solve_powers(rate * self.cycle_factor[0], self.shape[0], allowed)

    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        return self.planned / intervals + intervals[:, None] ** (self.shape[0] - 1) @ self._cycle_cost[0]

    def cost_rate(self, interval: float) -> Floats:
        return self.planned_draws / interval + (self._cycle_cost * interval ** (self.shape - 1)).sum(axis=1)

    def _compared_life(self, interval: float | None) -> float:
        """Past e times a cycle's greatest virtual age, overhauling beats not doing so at every shape above 1."""
        terms, renews = self.terms, self.effect[0] == 1
        oldest = terms.oldest_seen or float(np.nanmax(self.state.seen_end, initial=0.0))
        peak = interval / max(self.effect[0], _LEAST_EFFECT) if interval else terms.current_interval or 0.0
        return terms.service_life or max(oldest, 0.0 if renews else self.state.oldest, _LIVES_COMPARED * peak)

    def run_to_failure(self, interval: float | None) -> tuple[Floats, float | None]:
        if life := self._compared_life(interval):
            return (self.cost * life ** (self.shape - 1)).sum(axis=1), life
        return np.full(len(self.cost), np.nan), None

    def log_no_event(self, start: Floats, end: Floats) -> Floats:
        rate = self.rate[0] / self.state.present_level[0]
        expected = (end[..., None] ** self.shape[0] - start[..., None] ** self.shape[0]) @ rate
        return log_none(expected, self.state.frailty_variance[0])

    def _frailty(self, standing: Standing) -> tuple[Floats, Floats]:
        """Each row's posterior, counting only the exposure whose events would have been reported."""
        state, rows = self.state, self.state.seen_row
        unreported = np.maximum(standing.delay_days - state.seen_slack_days, 0) * standing.per_day[rows]
        ends = np.maximum(state.seen_end - np.nan_to_num(unreported), state.seen_start)
        seen = state.seen_count(ESTIMATE, np.arange(len(rows)), np.column_stack([state.seen_start, ends]))
        spans = np.nan_to_num(np.diff(seen[0].sum(axis=0))[:, 0]) * (
            1.0 if state.seen_level is None else state.seen_level
        )
        expected = sum_by(rows, spans, len(self.own))
        if len(unknown_usage := np.flatnonzero(np.diff(standing.watched)[:, 0] != 0)):
            watched = state.mean_count(ESTIMATE, unknown_usage, standing.watched[unknown_usage])[0].sum(
                axis=0
            )
            expected[unknown_usage] += np.diff(watched)[:, 0]
        return posterior(state.frailty_variance[0], state.events_seen / self.quantity, expected)

    def _cycle_laws(self, cost: Floats) -> PowerLaws:
        """`cost` is each row's cost of failures for each power law, as a multiple of age^shape."""
        weight, shape = cost * self.cycle_factor[0], self.shape[0]
        if not self.planned:
            return PowerLaws(weight, shape, np.full(len(cost), np.inf))
        weight = weight * self._counted
        return PowerLaws(weight, shape, solve_powers(weight * (shape - 1), shape, self.planned))

    @property
    def _pace(self) -> float:
        """How fast `_cycle_age` grows with age."""
        return float(self.effect[0])

    def _cycle_age(self, age: Floats) -> Floats:
        """The length of the settled cycle that ends at each row's virtual age."""
        return np.asarray(self.effect[0] * self.state.virtual_age(age))

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        """A job falls due an interval after the last one, but not before the virtual age is a settled cycle's."""
        frailty, spread = self._frailty(standing)
        age, rate = (
            standing.age,
            self.own * frailty[:, None] * self.state.rate[0] * self.state.present_level[0],
        )
        size, cost = self.size, rate * self.failure[0] / self.size[:, None]
        cycle, by_target = self._cycle_laws(cost), np.full(len(age), np.inf)
        if self.terms.reliability is not None:
            by_target = self._at_reliability(rate, events_allowed(self.terms.reliability, spread))
        interval = np.minimum(cycle.interval, by_target)
        failures, average = (PowerLaws(one, self.shape[0], interval) for one in (rate, self.rate[0]))
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            pace = self._pace
            due = np.fmax(interval, age + (interval - self._cycle_age(age)) / pace) if pace < 1 else interval
            due = np.minimum(due, by_target)
            when = np.maximum(age, due)
            then, virtual, now = (
                self._cycle_age(when),
                self.state.virtual_age(when),
                self.state.virtual_age(age),
            )
            marginal, left = cycle.total(then, 1), np.minimum(self.service_left(standing, when), interval)
            saving = (cycle.total(then + pace * left) - cycle.total(then)) / pace - cycle.total(left)
            if pace < 1:
                # A unit that retires within the interval gains only what this one overhaul spares it.
                costs, after = failures._replace(weight=cost), (1 - pace) * virtual
                spared = (
                    costs.total(virtual + left)
                    - costs.total(virtual)
                    - costs.total(after + left)
                    + costs.total(after)
                )
                saving = np.where(left < interval, spared, saving)
            return Needs(
                interval=due,
                by_target=by_target < cycle.interval,
                failure_rate=size * marginal,
                excess=size * (marginal - (self.planned + cycle.total(interval)) / interval),
                bend=size * pace * cycle.total(then, 2),
                saving=size * (saving - self.planned),
                failure_probability=-np.expm1(
                    log_none(failures.total(now + window) - failures.total(now), spread)
                ),
                parts=size,
                relative_rate=failures.total(virtual) / average.total(virtual),
            )
