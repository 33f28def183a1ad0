"""The likelihood of any form, with its gradient and Hessian.

With v the virtual age and u = log(v/reference), power law c of a unit has exp(shape_c·u + level_c + x·coef_c)
failures for each unit of u, times the level of the period. A unit's failures contribute their intensities, and
its expected count Λ contributes as in the plain model's gamma frailty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import log_row_sums
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.repairable.forms.layout import LEVEL, SHAPE, Layout, Values
from prefect_reliability.estimators.repairable.forms.virtual_age import VirtualAges
from prefect_reliability.estimators.repairable.likelihood import count_repeats, log_no_event, no_event_slopes

_YOUNGEST = 1e-100
"""Stands for a virtual age of zero, over the reference age."""


class Exposure(NamedTuple):
    """What one set of parameters expects. `age`, `u` and `power` have an axis for each segment's (start, end)."""

    values: Values
    anchors: VirtualAges
    age: Floats
    u: Floats
    power: Floats
    """(power laws, 2, segments): exp(shape·u), times all that multiplies it."""
    means: Floats
    """(power laws, histories): the expected count at frailty 1."""


@dataclass(frozen=True, eq=False)
class FormLikelihood:
    layout: Layout

    def likelihood(self) -> Likelihood:
        return Likelihood(self.value, None, self.derivatives, *self.layout.bounds)

    def exposure(self, theta: Floats) -> Exposure:
        """The optimiser asks for the derivatives where it has just asked for the value, so the last is kept."""
        last = self.__dict__.get("_last")
        if last is None or not np.array_equal(last[0], theta):
            last = self.__dict__["_last"] = theta.copy(), self._exposure(self.layout.split(theta))
        found: Exposure = last[1]
        return found

    def _exposure(self, values: Values) -> Exposure:
        segments, record = self.layout.segments, self.layout.segments.record
        anchors = segments.interventions.virtual_ages(values.effects, self.layout.form.kijima)
        reference, shape = record.model.reference, values.coef[:, SHAPE]
        age = np.maximum(anchors.age[segments.anchor] + self._ends, _YOUNGEST * reference)
        u = np.log(age / reference)
        risk = np.exp(values.coef[:, LEVEL:] @ record.basis.T) * record.exposure
        weight = segments.reported * risk.take(segments.owner, axis=1)
        if segments.levels > 1:
            weight *= np.exp(values.log_levels)[segments.period]
        power = np.exp(shape[:, None, None] * u)
        power *= weight[:, None]
        power[:, 0] *= age[0] > _YOUNGEST * reference
        means = np.array([self._by_history(_rise(one)) for one in power]) / shape[:, None]
        return Exposure(values, anchors, age, u, power, means)

    def sizes(self, exposure: Exposure) -> tuple[Floats, float]:
        """The units in each history, given that those of unknown usage had no failure; and that log chance."""
        record = self.layout.segments.record
        known, nodes = record.known, len(record.log_prior)
        if known == len(record.size):
            return record.size, 0.0
        quiet = log_no_event(exposure.means[:, known:].sum(axis=0), np.atleast_1d(exposure.values.variance))
        joint, count = quiet.reshape(-1, nodes) + record.log_prior, record.size[known::nodes]
        shares = count[:, None] * softmax(joint, axis=1)
        return np.r_[record.size[:known], shares.ravel()], float(count @ log_row_sums(joint))

    def causes(self, exposure: Exposure) -> tuple[Floats, Floats, Floats]:
        """Each failure's virtual age and log intensity, and each power law's share of it."""
        segments, coef = self.layout.segments, exposure.values.coef
        age = exposure.anchors.age[segments.event_anchor] + segments.event_age
        u = np.log(age / segments.record.model.reference)
        logs = (coef[:, :LEVEL] - 1) * u + coef[:, LEVEL:] @ self._event_basis.T
        if len(coef) == 1:
            return age, logs[0], np.ones_like(logs)
        logs += self._barred
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        return age, top + np.log(total), shares / total

    def value(self, theta: Floats) -> float:
        exposure = self.exposure(theta)
        return self._value(exposure, self.causes(exposure)[1], self.sizes(exposure)[1])

    def _value(self, exposure: Exposure, log_intensity: Floats, unknown_usage: float) -> float:
        record, (ranks, repeats) = self.layout.segments.record, self._repeats
        eta, known = np.atleast_1d(exposure.values.variance), slice(record.known)
        mean = exposure.means[:, known].sum(axis=0)
        value = record.quantity @ log_intensity + self._period_events @ exposure.values.log_levels
        value += record.size[known] @ log_no_event(mean, eta) - record.counts[known] @ np.log1p(eta * mean)
        return float(value + repeats @ np.log1p(eta * ranks) + unknown_usage + self._constant)

    def derivatives(self, theta: Floats) -> Derivatives:
        layout, record, exposure = self.layout, self.layout.segments.record, self.exposure(theta)
        eta, mean, counts = np.atleast_1d(exposure.values.variance), exposure.means.sum(axis=0), record.counts
        size, unknown_usage = self.sizes(exposure)
        shrink = 1 / (1 + eta * mean)
        frailty = (size + eta * counts) * shrink  # The members' posterior frailties, summed.
        slopes, bends = self._mean_derivatives(exposure, frailty)
        log_intensity, gradient, hessian = self._event_derivatives(exposure)
        gradient -= slopes @ frailty
        hessian -= bends
        if eta.any():
            hessian += (slopes * (eta * frailty * shrink)) @ slopes.T

        (ranks, repeats), (first, second) = self._repeats, no_event_slopes(mean, eta)
        pull, rank_pull = mean * shrink, ranks / (1 + eta * ranks)
        gradient[-1] = size @ first - counts @ pull + repeats @ rank_pull
        hessian[-1] = hessian[:, -1] = slopes @ ((size * mean - counts) * shrink**2)
        hessian[-1, -1] = size @ second + counts @ pull**2 - repeats @ rank_pull**2
        if record.known < len(size):
            # Louis's identity: not knowing the rate gives back the variance of the score across rates.
            rest = slice(record.known, None)
            weights, scores = size[rest].reshape(-1, len(record.log_prior)), -slopes[:, rest] * shrink[rest]
            scores[-1] = first[rest]
            scores = scores.reshape(layout.size, *weights.shape)
            scores -= (scores * weights).sum(axis=2, keepdims=True) / weights.sum(axis=1, keepdims=True)
            rooted = (scores * np.sqrt(weights)).reshape(layout.size, -1)
            hessian += rooted @ rooted.T
        gradient[-1] *= 1 + eta[0]
        hessian[-1] *= 1 + eta[0]
        hessian[:, -1] *= 1 + eta[0]
        hessian[-1, -1] += gradient[-1]
        return self._value(exposure, log_intensity, unknown_usage), gradient, hessian

    def _mean_derivatives(self, exposure: Exposure, frailty: Floats) -> tuple[Floats, Floats]:
        """The slopes of each history's Λ, and its Hessian summed with the weights `frailty`."""
        layout, segments, basis = self.layout, self.layout.segments, self.layout.segments.record.basis
        slopes, bends = np.zeros((layout.size, len(frailty))), np.zeros((layout.size, layout.size))
        weight, weighted_basis = frailty[segments.owner], frailty[:, None] * basis
        effects, levels = layout.effect_slots[self._free], layout.level_slots
        moves = self._moves(exposure, segments.anchor)
        by_age, by_age_twice = np.zeros((2, len(weight)))

        def by_period(values: Floats) -> Floats:
            return sum_by(segments.period, weight * values, len(levels))

        for slots, shape, power, means in zip(
            layout.slots, exposure.values.coef[:, SHAPE], exposure.power, exposure.means, strict=True
        ):
            own, linear, centred = slots[:LEVEL], slots[LEVEL:], exposure.u - 1 / shape
            leaning = power * centred
            count, by_shape = _rise(power) / shape, _rise(leaning) / shape
            shape_slope = self._by_history(by_shape)
            slopes[own] += shape_slope
            slopes[linear] += means * basis.T
            bends[own, own] += weight @ (_rise(leaning * centred) / shape + count / shape**2)
            bends[np.ix_(linear, linear)] += (basis.T * means) @ weighted_basis
            _add_cross(bends, own, linear, shape_slope @ weighted_basis)
            if len(levels) > 1:
                cells = sum_by(self._cell, count, len(levels) * len(frailty)).reshape(len(levels), -1)
                slopes[levels] += cells
                bends[levels, levels] += cells @ frailty
                _add_cross(bends, levels, linear, cells @ weighted_basis)
                _add_cross(bends, own, levels, by_period(by_shape))
            if len(effects):
                intensity = power / exposure.age
                rise = _rise(intensity)
                by_age += rise
                by_age_twice += (shape - 1) * _rise(intensity / exposure.age)
                effect_slopes = np.array([self._by_history(rise * move) for move in moves])
                slopes[effects] += effect_slopes
                _add_cross(bends, effects, linear, effect_slopes @ weighted_basis)
                _add_cross(bends, own, effects, moves @ (weight * _rise(intensity * exposure.u)))
        if len(effects):
            by_anchor = sum_by(segments.anchor, weight * by_age, len(exposure.anchors.age))
            curved = exposure.anchors.bends(by_anchor)[np.ix_(self._free, self._free)]
            bends[np.ix_(effects, effects)] += (moves * (weight * by_age_twice)) @ moves.T + curved
            if len(levels) > 1:
                _add_cross(bends, effects, levels, np.array([by_period(by_age * move) for move in moves]))
        return slopes, bends

    def _event_derivatives(self, exposure: Exposure) -> tuple[Floats, Floats, Floats]:
        """Each failure's log intensity, and the gradient and Hessian of their sum."""
        layout, segments, quantity = self.layout, self.layout.segments, self.layout.segments.record.quantity
        age, log_intensity, shares = self.causes(exposure)
        gradient, hessian = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        gradient[layout.level_slots] = self._period_events
        effects, u = layout.effect_slots[self._free], np.log(age / segments.record.model.reference)
        moves = self._moves(exposure, segments.event_anchor) / age
        unsure = self._unsure
        mean_score = np.zeros((layout.size, len(unsure)))
        for slots, shape, share in zip(layout.slots, exposure.values.coef[:, SHAPE], shares, strict=True):
            weight, places = quantity * share, np.r_[slots, effects]
            score = np.vstack([u, self._event_basis.T, (shape - 1) * moves])
            gradient[places] += score @ weight
            _add_cross(hessian, slots[:LEVEL], effects, moves @ weight)
            score = score[:, unsure]
            hessian[np.ix_(places, places)] += (score * weight[unsure]) @ score.T
            mean_score[places] += score * share[unsure]
        hessian -= (mean_score * quantity[unsure]) @ mean_score.T
        if len(effects):
            steepness = quantity * ((exposure.values.coef[:, SHAPE] - 1) @ shares)
            by_anchor = sum_by(segments.event_anchor, steepness / age, len(exposure.anchors.age))
            curved = exposure.anchors.bends(by_anchor)[np.ix_(self._free, self._free)]
            hessian[np.ix_(effects, effects)] += curved - (moves * steepness) @ moves.T
        return log_intensity, gradient, hessian

    def _moves(self, exposure: Exposure, anchor: Ints) -> Floats:
        """The slopes of the virtual age by each effect that is estimated."""
        slopes = [exposure.anchors.slopes[effect][anchor] for effect in self._free]
        return np.reshape(slopes, (len(slopes), len(anchor)))

    def _by_history(self, values: Floats) -> Floats:
        return sum_by(self.layout.segments.owner, values, len(self.layout.segments.record.size))

    @cached_property
    def _free(self) -> Ints:
        return np.flatnonzero([self.layout.form.overhaul, self.layout.form.repair])

    @cached_property
    def _ends(self) -> Floats:
        return np.array([self.layout.segments.start, self.layout.segments.end])

    @cached_property
    def _cell(self) -> Ints:
        segments = self.layout.segments
        return segments.period * len(segments.record.size) + segments.owner

    @cached_property
    def _event_basis(self) -> Floats:
        record = self.layout.segments.record
        return record.basis[record.failures.unit]

    @cached_property
    def _barred(self) -> Floats:
        """(power laws, failures): minus infinity where the failure's label rules that mode out."""
        record, modes = self.layout.segments.record, self.layout.segments.record.model.modes
        allowed = modes.allowed.T[self.layout.mode][:, modes.labels.of_event[record.event_rows]]
        return np.where(allowed, 0.0, -np.inf)

    @cached_property
    def _unsure(self) -> Ints:
        """The failures that more than one power law could have caused."""
        return np.flatnonzero((self._barred == 0).sum(axis=0) > 1)

    @cached_property
    def _period_events(self) -> Floats:
        segments = self.layout.segments
        return sum_by(segments.event_period, segments.record.quantity, segments.levels)

    @cached_property
    def _repeats(self) -> tuple[Floats, Floats]:
        record = self.layout.segments.record
        ranks, repeats = count_repeats(record.counts[None], record.size)
        return ranks, repeats[0]

    @cached_property
    def _constant(self) -> float:
        record = self.layout.segments.record
        failed = record.counts > 0
        logs = np.log(record.exposure[failed] * record.size[failed] / record.model.reference)
        return float(record.counts[failed] @ logs)


def _rise(at_ends: Floats) -> Floats:
    return np.asarray(at_ends[1] - at_ends[0])


def _add_cross(matrix: Floats, rows: Ints, columns: Ints, block: Floats) -> None:
    block = block.reshape(len(rows), len(columns))
    matrix[rows[:, None], columns] += block
    matrix[columns[:, None], rows] += block.T
