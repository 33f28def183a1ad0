"""Overhaul with minimal repair between: the least (planned + Σ failure_k·Λ_k(T))/T."""

from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.models.frailty import events_allowed, log_none, posterior
from prefect_reliability.models.state import RepairableState
from prefect_reliability.planning.policies.rule import Needs, Rule, Standing, Terms, shown_above_one

_LOG_RANGE = 80.0
_LIVES_COMPARED = 3.0
_MOST_DESIGNS = 500
_CHUNK = 16_384
_SHAPE_LEAN = 1.0
"""From n events the fitted shape is n/Gamma(n) times the truth, which gives this by Cornish-Fisher."""


class Overhaul(Rule):
    """An overhaul sets the age back to zero. The unit keeps its frailty and its covariates."""

    kind, action, subject = "overhaul", "overhaul", "unit"

    def __init__(self, state: RepairableState, terms: Terms) -> None:
        super().__init__(terms)
        self.state, self.shape = state, state.shape
        self.failure = np.broadcast_to(terms.failure_cost, state.rate.shape)
        self.own = (state.exposure * np.exp(state.coef[0] @ state.design.T)).T
        self.quantity = (
            np.ones(len(self.own)) if terms.quantity is None else np.maximum(terms.quantity, 1e-300)
        )
        self.rate = state.rate * self._average_multiplier()
        self.cost = self.failure * self.rate
        costly = self.failure[0] > 0
        looks = max(int(costly.sum()), 1)
        self.wearing = costly & shown_above_one(self.shape, terms.level, looks, _SHAPE_LEAN)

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
            return None
        top = float(self.shape[0][self.failure[0] > 0].max(initial=0.0))
        several = self.shape.shape[1] > 1
        if top <= 1:
            which = (
                f"no shape is above 1 (the highest is {top:.2f})" if several else f"the shape is {top:.2f}"
            )
            return f"failures do not grow more frequent with age: {which}"
        which = "the highest of several shapes" if several else "the shape"
        return f"wear-out is not credibly shown: {which} is {top:.2f}, and the data cannot rule out 1"

    @cached_property
    def _counted(self) -> Bools:
        """The modes that set the interval: all, unless one with no shown wear-out leaves it in doubt."""
        sure = self.wearing | (self.shape[0] <= 1)
        if not sure.all():
            interval = solve_powers(self.cost[:1] * (self.shape[0] - 1), self.shape[0], self.planned)[0]
            with np.errstate(over="ignore", invalid="ignore"):
                costs = self.cost * interval**self.shape
                blended = (costs * self.shape).sum(axis=1) / costs.sum(axis=1)
            if not np.isfinite(blended[0]) or not shown_above_one(blended, self.terms.level):
                return sure
        return np.ones_like(sure)

    def cheapest(self) -> float:
        slopes = self.cost[:1] * (self.shape[0] - 1) * self._counted
        return float(solve_powers(slopes, self.shape[0], self.planned)[0])

    def at_reliability(self, target: float) -> float:
        allowed = events_allowed(target, self.state.frailty_variance[:1])
        return float(solve_powers(self.rate[:1], self.shape[0], allowed)[0])

    def cost_rate(self, interval: float) -> Floats:
        return self.planned_draws / interval + self._failure_cost_rate(interval)

    def _failure_cost_rate(self, life: float) -> Floats:
        return (self.cost * life ** (self.shape - 1)).sum(axis=1)

    def run_to_failure(self, interval: float | None) -> tuple[Floats, float | None]:
        terms = self.terms
        # Past e intervals, overhauling beats not doing so at every shape above 1.
        life = terms.service_life or max(
            terms.oldest_seen or float(np.nanmax(self.state.seen_end, initial=0.0)),
            _LIVES_COMPARED * (interval or terms.current_interval or 0.0),
        )
        return (self._failure_cost_rate(life), life) if life else (np.full(len(self.cost), np.nan), None)

    def log_no_event(self, start: Floats, end: Floats) -> Floats:
        expected = (end[..., None] ** self.shape[0] - start[..., None] ** self.shape[0]) @ self.rate[0]
        return log_none(expected, self.state.frailty_variance[0])

    def _frailty(self, standing: Standing) -> tuple[Floats, Floats]:
        """Each row's posterior, counting only the exposure whose events would have been reported."""
        state, variance = self.state, self.state.frailty_variance[0]
        rows = state.seen_row
        unreported = np.maximum(standing.delay_days - state.seen_slack_days, 0) * standing.per_day[rows]
        ends = np.maximum(state.seen_end - np.nan_to_num(unreported), state.seen_start)
        expected = np.zeros(len(self.own))
        for mode, shape in enumerate(self.shape[0]):
            spans = np.bincount(rows, np.nan_to_num(ends**shape - state.seen_start**shape), len(expected))
            spans = spans + standing.watched[:, 1] ** shape - standing.watched[:, 0] ** shape
            expected += self.own[:, mode] * state.rate[0, mode] * spans
        return posterior(variance, state.events_seen / self.quantity, expected)

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        shape, age = self.shape[0], standing.age
        frailty, spread = self._frailty(standing)
        rate = self.own * frailty[:, None] * self.state.rate[0]
        cost = rate * self.failure[0]
        counted = cost * self._counted if self.planned else cost
        by_cost = by_target = np.full(len(age), np.inf)
        if self.planned:
            by_cost = solve_powers(counted * (shape - 1), shape, self.planned)
        if self.terms.reliability is not None:
            by_target = solve_powers(rate, shape, events_allowed(self.terms.reliability, spread))
        interval = np.minimum(by_cost, by_target)

        def raised(ages: Floats) -> Floats:
            return (ages ** shape[:, None]).T

        def total(weights: Floats, powers: Floats) -> Floats:
            return np.einsum("rm,rm->r", np.broadcast_to(weights, powers.shape), powers)

        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            when = np.maximum(age, interval)
            then = raised(when)
            cycle = self.planned + total(counted, raised(interval))
            marginal = total(counted * shape, then) / when
            left = np.minimum(self.service_left(standing, when), interval)
            renewed = self.planned + total(counted, raised(left))
            coming = total(rate, raised(age + window) - raised(age))
            return Needs(
                interval=interval,
                by_target=by_target < by_cost,
                failure_rate=marginal,
                excess=marginal - cycle / interval,
                bend=total(counted * (shape * (shape - 1)), then) / when**2,
                saving=total(counted, raised(when + left) - then) - renewed,
                failure_probability=-np.expm1(log_none(coming, spread)),
                parts=np.ones(len(age)),
                relative_rate=total(rate, then) / total(self.rate[:1], then),
            )


def solve_powers(weights: Floats, powers: Floats, goal: float | Floats) -> Floats:
    """For each row of `weights`, the T at which Σ weight·T^power reaches `goal`, or infinity.

    Every negative weight must have a lower power than every positive one, so that there is one root.
    Newton's method runs on the logs, where one power is a straight line, inside a shrinking bracket.
    """
    roots, goals = np.empty(len(weights)), np.broadcast_to(goal, len(weights))
    for start in range(0, len(weights), _CHUNK):
        rows = slice(start, start + _CHUNK)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            x = _log_roots(np.ascontiguousarray(weights[rows].T), powers, goals[rows])
        roots[rows] = np.where(x < _LOG_RANGE - 1, np.exp(x), np.inf)
    return roots


def _log_roots(weights: Floats, powers: Floats, goals: Floats) -> Floats:
    logs, up, column = np.log(np.abs(weights)), weights > 0, powers[:, None]
    x = np.where(up, (np.log(goals) - logs) / column, np.inf).min(axis=0, initial=_LOG_RANGE)
    low, high = np.where(x < _LOG_RANGE, -np.inf, x), np.full_like(x, _LOG_RANGE)
    for _ in range(100):
        terms = np.exp(logs + x * column)
        gains = np.where(up, terms, 0.0)
        losses = terms - gains
        gain, loss = gains.sum(axis=0), goals + losses.sum(axis=0)
        miss = np.log(gain / loss)
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        step = x - miss / (powers @ gains / gain - powers @ losses / loss)
        step = np.where((step >= low) & (step <= high), step, (np.maximum(low, high - 20) + high) / 2)
        moved, x = np.abs(step - x).max(), step
        if moved < 1e-9:
            break
    return x
