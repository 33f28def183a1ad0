"""Nelson's mean cumulative function with the robust variance of Lawless and Nadeau, in a few sorted passes.

Unit i's residual at age t is E_i(t) − C_i(t): its own events, each over the number at risk, less its share of
everyone's. The variance is the sum of the residuals' squares. With H the running sum of events over the square
of the number at risk, C_i = w·H − b, where w and b change only when the unit enters or leaves. So the variance
is a quadratic in H whose coefficients are running sums, and no table of units by ages is needed.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable.cohorts import Pieces
from prefect_reliability.estimators.repairable.fleet import Fleet

EVERY = slice(None)
_BLOCK = 30_000
"""Events worked on at once: few enough to stay in the processor's cache."""
_MOST_LEVERAGE = 0.4
"""A unit that is more than this share of all that are at risk has too few others to be compared with."""


class Curve(NamedTuple):
    """At each age."""

    arrived: Floats
    """The total since the age before."""
    estimate: Floats
    variance: Floats
    poisson_variance: Floats
    """The Poisson variance that the robust one cannot see: where one or two units are at risk, or all agree."""


class RiskSet:
    """Who is at risk at each age. `ages` are those at which curves are wanted; by default every event's."""

    def __init__(
        self,
        fleet: Fleet,
        pieces: Pieces,
        size: Floats,
        of_unit: Ints,
        least: float,
        ages: Floats | None = None,
    ) -> None:
        """`least` is the smallest number at risk that an event can imply."""
        marks = np.column_stack([pieces.start, pieces.end]).ravel()
        if ages is None:
            axis, ranks = np.unique(np.concatenate([marks, fleet.events.age]), return_inverse=True)
            mark_bin, event_bin = ranks[: len(marks)], ranks[len(marks) :]
            self._wanted = np.flatnonzero(np.bincount(event_bin, minlength=len(axis)))
        else:
            axis, ranks = np.unique(
                np.r_[marks, ages, fleet.events.age.max(initial=0.0)], return_inverse=True
            )
            mark_bin, self._wanted = ranks[: len(marks)], ranks[len(marks) : -1]
            event_bin = np.searchsorted(axis, fleet.events.age)
        self.ages, self._bins = axis[self._wanted], len(axis)

        keys, mark = _distinct(np.repeat(pieces.cohort, 2) * self._bins + mark_bin)
        self._cohort, self._mark_bin = np.divmod(keys, self._bins)
        self._step = sum_by(mark, np.outer(pieces.weight, [1.0, -1.0]).ravel(), len(keys))
        self._first = np.searchsorted(self._cohort, np.arange(len(size)))
        self._weight = _prefix(self._step)
        at_risk = _prefix(sum_by(self._mark_bin, self._step * size[self._cohort], self._bins))[:-1]
        self._at_risk, self.at_risk = (
            np.maximum(at_risk, least),
            np.maximum(at_risk[self._wanted], 0.0).round(9),
        )

        batch = np.flatnonzero((fleet.quantity > 1) & (fleet.counts > 0))
        extra = sum_by(of_unit[batch], fleet.quantity[batch] * (fleet.quantity[batch] - 1), len(size))
        self._squares, self._cohorts = (size + extra)[self._cohort], len(size)
        self.clusters = fleet.clusters
        self._floored = self.clusters < 2 or len(batch) > 0

        self._unit, self._event_bin, self._quantity = fleet.event_unit, event_bin, fleet.events.quantity
        history = self._unit * self._bins + event_bin
        self._history = None if (history[1:] >= history[:-1]).all() else history
        self._event_cohort, self._members = of_unit[self._unit], fleet.quantity[self._unit]
        self._place = np.searchsorted(keys, self._event_cohort * self._bins + event_bin)
        self._weight_squares = self._running(self._mark_bin, self._squares * np.diff(self._weight**2))

    def curve(self, values: Floats, rows: Ints | slice = EVERY) -> Curve:
        """From a value for each event in `rows`, such as its cost."""
        if self._history is not None:
            order = np.argsort(self._history[rows])
            values, rows = values[order], order if isinstance(rows, slice) else rows[order]
        unit, bins, place = self._unit[rows], self._event_bin[rows], self._place[rows]
        quantity, members, at_risk = self._quantity[rows], self._members[rows], self._at_risk
        totals = sum_by(bins, values, self._bins)
        share = np.cumsum(totals / at_risk**2)
        offset_step = self._step * share[self._mark_bin]
        offsets = _prefix(offset_step)
        base = offsets[self._first]
        offset = offsets[1:] - base[self._cohort]
        old_offset, cohort = offset - offset_step, self._event_cohort[rows]

        by_age = np.zeros((4, self._bins))
        by_place, by_cohort = np.zeros(len(offsets)), np.zeros(self._cohorts)
        for part in _whole_units(unit, max(_BLOCK, self._bins, len(offsets))):
            age, at, kind = bins[part], place[part], cohort[part]
            own, weight = values[part] / at_risk[age], self._weight[at]
            before, pooled = _prefix(own)[:-1], own * members[part]
            starts = np.flatnonzero(np.r_[True, np.diff(unit[part]) != 0])
            before = before - np.repeat(before[starts], np.diff(starts, append=len(own)))
            by_place += sum_by(at, pooled, len(offsets))
            by_cohort += sum_by(kind, pooled, self._cohorts)
            each, leverage = own**2 / quantity[part], np.minimum(weight / at_risk[age], 1.0)
            few = np.flatnonzero(leverage > _MOST_LEVERAGE)
            by_age[0] += sum_by(
                age, own * (2 * before + own) + 2 * pooled * (offsets[at] - base[kind]), self._bins
            )
            by_age[1] += sum_by(age, pooled * weight, self._bins)
            by_age[2] += sum_by(age, each, self._bins)
            by_age[3] += sum_by(age[few], each[few] * leverage[few], self._bins)
        constant, linear, poisson, added = np.cumsum(by_age, axis=1)[:, self._wanted]

        so_far = np.cumsum(by_place)[:-1] - _prefix(by_cohort)[self._cohort]
        constant += self._running(
            self._mark_bin, offset_step * (2 * so_far + self._squares * (offset + old_offset))
        )
        product = self._weight[1:] * offset - self._weight[:-1] * old_offset
        linear += self._running(self._mark_bin, so_far * self._step + self._squares * product)
        share = share[self._wanted]
        variance = constant - 2 * share * linear + share**2 * self._weight_squares
        arrived, estimate = (
            np.diff(np.cumsum(totals)[self._wanted], prepend=0.0),
            np.cumsum(totals / at_risk)[self._wanted],
        )
        variance = np.where(variance > 1e-9 * poisson, variance, 0.0)
        if self._floored:
            return Curve(arrived, estimate, np.maximum(variance, poisson), np.zeros(len(poisson)))
        return Curve(arrived, estimate, variance, np.where(variance > 0, added, poisson))

    def _running(self, bins: Ints, changes: Floats) -> Floats:
        return np.cumsum(sum_by(bins, changes, self._bins))[self._wanted]


class SimpleRiskSet:
    """`RiskSet` at every event's age, in under half the work, where each row is one unit with one window.

    The variance is built up age by age. All that a step needs of the units without an event is the sum of their
    residuals, and that changes only through events and departures.
    """

    def __init__(self, fleet: Fleet, exposure: Floats) -> None:
        windows, age, self.clusters = fleet.windows, fleet.events.age, fleet.clusters
        order = np.argsort(age)
        ordered = age[order]
        new = np.ones(len(age), dtype=bool)
        new[1:] = ordered[1:] != ordered[:-1]
        self.ages, self._bin = ordered[new], np.empty(len(age), dtype=np.int64)
        self._bin[order] = np.arange(len(age)) if new.all() else np.cumsum(new) - 1
        self._enters, self._leaves, self._weight = (
            self._passed(windows.start),
            self._passed(windows.end),
            exposure,
        )
        self._at_risk = np.maximum(self._among_those_at_risk(exposure), exposure.min())
        self._squares = self._at_risk if (exposure == 1).all() else self._among_those_at_risk(exposure**2)
        self.at_risk = self._at_risk.round(9)
        self._unit, self._quantity = fleet.event_unit, fleet.events.quantity
        history = self._unit * len(self.ages) + self._bin
        self._order: Ints | slice = EVERY if (history[1:] >= history[:-1]).all() else np.argsort(history)

    def curve(self, values: Floats) -> Curve:
        unit, bins = self._unit[self._order], self._bin[self._order]
        values, quantity = values[self._order], self._quantity[self._order]
        count, at_risk = len(self.ages), self._at_risk[bins]
        arrived, own, weight = sum_by(bins, values, count), values / at_risk, self._weight[unit]
        rise = arrived / self._at_risk
        step = rise / self._at_risk
        share, so_far = _prefix(step), _prefix(own)
        ends = np.cumsum(np.bincount(unit, minlength=len(self._weight)))
        base = so_far[np.r_[0, ends[:-1]]] - self._weight * share[self._enters]
        before = so_far[:-1] - base[unit] - weight * share[bins]
        final = so_far[ends] - base - self._weight * share[self._leaves]
        pull, push = sum_by(bins, own * weight, count), step * self._squares
        residuals = np.cumsum(pull - push - sum_by(self._leaves, self._weight * final, count + 1)[:-1])
        variance = np.cumsum(sum_by(bins, own * (2 * before + own), count) - step * (2 * residuals + push))
        each = own**2 / quantity
        poisson, added = np.cumsum(sum_by(bins, each, count)), np.zeros(count)
        if len(few := np.flatnonzero(weight > _MOST_LEVERAGE * at_risk)):
            added = np.cumsum(sum_by(bins[few], each[few] * weight[few] / at_risk[few], count))
        seen = variance > 1e-9 * poisson
        return Curve(arrived, np.cumsum(rise), np.where(seen, variance, 0.0), np.where(seen, added, poisson))

    def _passed(self, ages: Floats) -> Ints:
        """How many of the events' ages are at or under each. A search is far quicker in order."""
        passed = np.zeros(len(ages), dtype=np.int64)
        if ages.any():
            order = np.argsort(ages)
            passed[order] = np.searchsorted(self.ages, ages[order], side="right")
        return passed

    def _among_those_at_risk(self, values: Floats) -> Floats:
        bins = len(self.ages) + 1
        return np.cumsum(sum_by(self._enters, values, bins) - sum_by(self._leaves, values, bins))[:-1]


def _whole_units(unit: Ints, size: int) -> list[slice]:
    """Runs of about `size` of the sorted rows, with no unit divided."""
    edges = np.unique(np.r_[np.searchsorted(unit, unit[::size]), len(unit)])
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _prefix(values: Floats) -> Floats:
    """Running sums, from an opening zero."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    if (keys[1:] > keys[:-1]).all():
        return keys, np.arange(len(keys))
    return np.unique(keys, return_inverse=True)
