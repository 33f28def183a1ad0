"""Block replacement: the least (planned + failure·M(T))/T for one slot, M being the renewal function."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz
from scipy.sparse import csr_array

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.renewal import Renewals
from prefect_reliability.planning.policies.lives import LifeRule
from prefect_reliability.planning.policies.rule import Needs, Standing

_STEPS = 24
"""Grid steps in one interval, when looking ahead from a unit's own parts."""
_CHUNK = 20_000


class BlockReplacement(LifeRule):
    """All of a unit's slots are renewed together, and a part that fails between is replaced alone.

    A unit's own job comes when waiting starts to cost more, given the likely ages of its parts, than the
    policy's long-run rate. For a new unit that is the group's interval.
    """

    kind, action = "block_replacement", "replace_all"

    @cached_property
    def renewals(self) -> Callable[[Floats], Floats]:
        """M at the estimate."""
        typical = float(np.minimum(self.life.mean(), self.life.quantile(0.8))[0])
        return Renewals.solve(self.life.cdf, np.inf, typical, fineness=80).smooth()

    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        return self._rates(self.planned, self.failure[0], self.renewals, intervals)

    def _rates(
        self,
        planned: Floats | float,
        failure: Floats | float,
        renewals: Callable[[Floats], Floats],
        interval: ArrayLike,
    ) -> Floats:
        cycle = planned * self.discount.factor(interval) + failure * self.discount.worth(renewals, interval)
        return cycle / self.discount.annuity(interval)

    def cost_rate(self, interval: float) -> Floats:
        rates = self._rates(self.planned_draws, self.failure, self.state.life.renewals, interval)
        rates[0] = self.estimated_cost_rates(np.array([interval]))[0]
        return rates

    def _look_ahead(self, ages: Floats, ahead: Floats) -> tuple[Floats, Floats]:
        """For a part of each age (rows), at each time ahead: its slot's failures, and its cumulative hazard."""
        hazard = np.minimum(-self.log_survival(ages[:, None] + ahead), 1e12)
        gained = np.where(hazard[:, :1] < 1e12, hazard - hazard[:, :1], 1e12 * (ahead > 0))
        fails_in_step = np.diff(-np.expm1(-gained), axis=1, prepend=0.0)
        with_successors = 1 + self.renewals(ahead + ahead[1] / 2)
        return fails_in_step @ np.triu(toeplitz(with_successors)), hazard

    def _parts(self, standing: Standing, interval: float) -> tuple[Floats, Floats, csr_array]:
        """The parts' ages, a grid of ages, and each row's expected number of parts at each point of it."""
        state = self.state
        age = np.nan_to_num(np.where(np.isnan(state.part_age), standing.age[state.part_row], state.part_age))
        near = 3 * interval
        grid = np.append(np.linspace(0, near, 145), np.geomspace(near, max(age.max(), 2 * near), 48)[1:])
        place = np.minimum(np.interp(age, grid, np.arange(len(grid))), len(grid) - 1 - 1e-9)
        below, up = place.astype(np.int32), place % 1
        rows, shape = state.part_row.astype(np.int32), (len(standing.age), len(grid))
        counts = csr_array((state.part_count * (1 - up), (rows, below)), shape=shape)
        return age, grid, counts + csr_array((state.part_count * up, (rows, below + 1)), shape=shape)

    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        state, interval = self.state, min(cheapest, target)
        step, slots = interval / _STEPS, state.slots.astype(float)
        ahead = step * np.arange(3 * _STEPS + 2, dtype=np.float64)
        part_age, grid, counts = self._parts(standing, interval)
        failures, hazard = self._look_ahead(grid, ahead)
        rate, discount = self._hurdle(interval), self.discount
        gains = np.diff(self.failure[0] * failures - rate * ahead, prepend=0.0)
        net = np.cumsum(gains * discount.factor(np.maximum(ahead - step / 2, 0.0)), axis=1)
        # What discounting takes off a new slot's failures.
        new = np.cumsum(np.diff(self.renewals(ahead), prepend=0.0) * (discount.factor(ahead - step / 2) - 1))
        spent = hazard / hazard[0, _STEPS] - 1
        # The grid misplaces a new unit's job by a hair; every row is corrected by the same factor.
        stretch = _STEPS / _lowest(net[:1])[0] if cheapest <= target else 1.0

        wait, by_target = np.empty(len(slots)), np.full(len(slots), target < cheapest)
        excess, bend, saving = np.empty((3, len(slots)))
        ends_in = self.service_left(standing, standing.age)
        for start in range(0, len(slots), _CHUNK):
            rows = slice(start, start + _CHUNK)
            costs = counts[rows] @ net
            steps = _first_rise(counts[rows] @ spent) if target < cheapest else _lowest(costs) * stretch
            if cheapest <= target < np.inf:
                limit = _first_rise(counts[rows] @ (hazard / -self.log_survival(np.array([target])) - 1))
                by_target[rows], steps = limit < steps, np.minimum(limit, steps)
            wait[rows] = steps * step
            here, slope, curve = _read(costs, steps)
            excess[rows], bend[rows] = slope / step, curve / step**2
            left = np.minimum(ends_in[rows] - wait[rows], interval).clip(0.0)
            failed = self.renewals(left) + np.interp(left, ahead, new)
            renewed = slots[rows] * (self.planned + self.failure[0] * failed - rate * discount.annuity(left))
            saving[rows] = (_read(costs, steps + left / step)[0] - here) / discount.factor(
                wait[rows]
            ) - renewed

        row, blank = state.part_row, 0 * standing.age  # NaN where the unit's age is unknown.
        with np.errstate(invalid="ignore"):
            kept = self.log_survival(part_age + window[row]) - self.log_survival(part_age)
        return Needs(
            interval=np.where(wait > 0, np.nan_to_num(standing.age) + wait, np.fmin(standing.age, interval)),
            by_target=by_target,
            failure_rate=excess + slots * rate,
            excess=excess,
            bend=bend,
            saving=saving,
            failure_probability=blank - np.expm1(np.bincount(row, state.part_count * kept, len(slots))),
            parts=slots,
        )


def _read(curves: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Each curve's value, slope and curvature at a fractional step, by the parabola through its neighbours."""
    rows, middle = np.arange(len(curves)), np.clip(np.rint(steps), 1, curves.shape[1] - 2).astype(int)
    before, at, after = (curves[rows, middle + shift] for shift in (-1, 0, 1))
    slope, curve, off = (after - before) / 2, before - 2 * at + after, steps - middle
    return at + slope * off + curve * off**2 / 2, slope + curve * off, curve


def _lowest(curves: Floats) -> Floats:
    """The fractional step of each curve's minimum, within two intervals."""
    best = np.argmin(curves[:, : 2 * _STEPS + 1], axis=1).astype(float)
    _, slope, curve = _read(curves, best)
    shift = np.divide(-slope, curve, out=np.zeros_like(best), where=curve > 0)
    return np.clip(best + np.clip(shift, -0.5, 0.5), 0, 2 * _STEPS)


def _first_rise(curves: Floats) -> Floats:
    """The fractional step at which each rising curve passes zero."""
    after = np.clip((curves < 0).sum(axis=1), 1, curves.shape[1] - 1)
    low, high = (curves[np.arange(len(curves)), after + shift] for shift in (-1, 0))
    return np.maximum(after - 1 - low / np.maximum(high - low, 1e-300), 0.0)
