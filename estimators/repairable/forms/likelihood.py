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
from prefect_reliability.estimators.core.folding import log_sum_and_shares, sum_by
from prefect_reliability.estimators.core.incomplete import log_row_sums
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.repairable.forms.layout import LEVEL, SHAPE, Layout, Values
from prefect_reliability.estimators.repairable.forms.virtual_age import VirtualAges, spread
from prefect_reliability.estimators.repairable.likelihood import log_no_event, no_event_slopes

_YOUNGEST = 1e-100
"""Stands for a virtual age of zero, over the reference age."""


class SegmentMeans(NamedTuple):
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

    def exposure(self, theta: Floats) -> SegmentMeans:
        """The optimiser asks for the derivatives where it has just asked for the value, so the last is kept."""
        last = self.__dict__.get("_last")
        if last is None or not np.array_equal(last[0], theta):
            last = self.__dict__["_last"] = theta.copy(), self._exposure(self.layout.split(theta))
        found: SegmentMeans = last[1]
        return found

    def _exposure(self, values: Values) -> SegmentMeans:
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
        return SegmentMeans(values, anchors, age, u, power, means)

    def sizes(self, exposure: SegmentMeans) -> Floats:
        """The units in each history. Those of a mixture are shared out by its posterior."""
        record = self.layout.segments.record
        if not record.mixtures:
            return record.size
        return record.size * self._mix(self._by_history_value(exposure, self.causes(exposure)[1]))[1]

    def causes(self, exposure: SegmentMeans) -> tuple[Floats, Floats, Floats]:
        """Each failure's virtual age and log intensity, and each power law's share of it."""
        segments, coef = self.layout.segments, exposure.values.coef
        age = exposure.anchors.age[segments.event_anchor] + segments.event_age
        u = np.log(age / segments.record.model.reference)
        logs = (coef[:, :LEVEL] - 1) * u + coef[:, LEVEL:] @ self._event_basis.T
        if len(coef) == 1:
            return age, logs[0], np.ones_like(logs)
        logs += self._barred
        return age, *log_sum_and_shares(logs, axis=0)

    def by_history(self, theta: Floats) -> Floats:
        """The log-likelihood of each history, as if it stood alone."""
        exposure = self.exposure(theta)
        return self._by_history_value(exposure, self.causes(exposure)[1])

    def value(self, theta: Floats) -> float:
        return self._mix(self.by_history(theta))[0]

    def _by_history_value(self, exposure: SegmentMeans, log_intensity: Floats) -> Floats:
        segments, (owner, rank) = self.layout.segments, self._repeats
        record, eta, mean = (
            segments.record,
            np.atleast_1d(exposure.values.variance),
            exposure.means.sum(axis=0),
        )
        events = record.quantity * (log_intensity + exposure.values.log_levels[segments.event_period])
        values = self._constants + sum_by(record.failures.unit, events, len(mean))
        if not eta.any():
            return values - record.size * mean
        values += sum_by(owner, np.log1p(eta * rank), len(mean))
        return values + record.size * log_no_event(mean, eta) - record.counts * np.log1p(eta * mean)

    def _mix(self, values: Floats) -> tuple[float, Floats, list[Floats]]:
        """The log-likelihood, each history's weight in its gradient, and each mixture's part of those weights."""
        record = self.layout.segments.record
        total, weights, parts = float(values[: record.alone].sum()), np.zeros(len(values)), []
        weights[: record.alone] = 1.0
        for mixture in record.mixtures:
            joint = values[mixture.rows].reshape(-1, mixture.log_prior.shape[1]) + mixture.log_prior
            total += float(mixture.units @ log_row_sums(joint))
            parts.append((mixture.units[:, None] * softmax(joint, axis=1)).ravel())
            weights[mixture.rows] += parts[-1]
        return total, weights, parts

    def derivatives(self, theta: Floats) -> Derivatives:
        record, exposure = self.layout.segments.record, self.exposure(theta)
        eta, mean = np.atleast_1d(exposure.values.variance), exposure.means.sum(axis=0)
        size, counts, (age, log_intensity, shares) = record.size, record.counts, self.causes(exposure)
        value, weights, parts = self._mix(self._by_history_value(exposure, log_intensity))
        shrink = 1 / (1 + eta * mean)
        frailty = (size + eta * counts) * shrink  # The members' posterior frailties, summed.
        slopes, bends = self._mean_derivatives(exposure, weights * frailty)
        scores, hessian = self._event_derivatives(exposure, age, shares, weights[record.failures.unit])
        scores -= slopes * frailty
        hessian -= bends
        if eta.any():
            hessian += (slopes * (weights * eta * frailty * shrink)) @ slopes.T

        (owner, rank), (first, second) = self._repeats, no_event_slopes(mean, eta)
        pull, rank_pull = mean * shrink, rank / (1 + eta * rank)
        scores[-1] = size * first - counts * pull + sum_by(owner, rank_pull, len(mean))
        hessian[-1] = hessian[:, -1] = slopes @ (weights * (size * mean - counts) * shrink**2)
        hessian[-1, -1] = weights @ (size * second + counts * pull**2) - weights[owner] @ rank_pull**2
        gradient = scores @ weights
        for mixture, part in zip(record.mixtures, parts, strict=True):
            # Louis's identity: not knowing which history is true gives back the variance of the score among them.
            own, weighted = scores[:, mixture.rows], scores[:, mixture.rows] * part
            totals = weighted.reshape(len(scores), len(mixture.units), -1).sum(axis=2)
            hessian += weighted @ own.T - (totals / mixture.units) @ totals.T
        gradient[-1] *= 1 + eta[0]
        hessian[-1] *= 1 + eta[0]
        hessian[:, -1] *= 1 + eta[0]
        hessian[-1, -1] += gradient[-1]
        return value, gradient, hessian

    def _mean_derivatives(self, exposure: SegmentMeans, frailty: Floats) -> tuple[Floats, Floats]:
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

    def _event_derivatives(
        self, exposure: SegmentMeans, age: Floats, shares: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Of the failures' log intensities: the gradient for each history, and the Hessian under `weights`."""
        layout, segments, record = self.layout, self.layout.segments, self.layout.segments.record
        scores, hessian = np.zeros((layout.size, len(record.size))), np.zeros((layout.size, layout.size))
        scores[layout.level_slots] = self._period_events
        effects, u = layout.effect_slots[self._free], np.log(age / record.model.reference)
        moves, quantity, unsure = (
            self._moves(exposure, segments.event_anchor) / age,
            weights * record.quantity,
            self._unsure,
        )
        mean_score = np.zeros((layout.size, len(unsure)))

        def by_history(values: Floats) -> Floats:
            return sum_by(record.failures.unit, values, len(record.size))

        for slots, shape, share in zip(layout.slots, exposure.values.coef[:, SHAPE], shares, strict=True):
            events, weight, places = record.quantity * share, quantity * share, np.r_[slots, effects]
            scores[slots[SHAPE]] += by_history(events * u)
            scores[slots[LEVEL:]] += by_history(events) * record.basis.T
            for effect, move in zip(effects, moves, strict=True):
                scores[effect] += (shape - 1) * by_history(events * move)
            _add_cross(hessian, slots[:LEVEL], effects, moves @ weight)
            if len(unsure):
                score = np.vstack([u[unsure], self._event_basis[unsure].T, (shape - 1) * moves[:, unsure]])
                hessian[np.ix_(places, places)] += (score * weight[unsure]) @ score.T
                mean_score[places] += score * share[unsure]
        hessian -= (mean_score * quantity[unsure]) @ mean_score.T
        if len(effects):
            steepness = quantity * ((exposure.values.coef[:, SHAPE] - 1) @ shares)
            by_anchor = sum_by(segments.event_anchor, steepness / age, len(exposure.anchors.age))
            curved = exposure.anchors.bends(by_anchor)[np.ix_(self._free, self._free)]
            hessian[np.ix_(effects, effects)] += curved - (moves * steepness) @ moves.T
        return scores, hessian

    def _moves(self, exposure: SegmentMeans, anchor: Ints) -> Floats:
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
        return np.where(self.layout.segments.record.allowed.T[self.layout.mode], 0.0, -np.inf)

    @cached_property
    def _unsure(self) -> Ints:
        """The failures that more than one power law could have caused."""
        return np.flatnonzero((self._barred == 0).sum(axis=0) > 1)

    @cached_property
    def _period_events(self) -> Floats:
        """(periods, histories)"""
        segments, record = self.layout.segments, self.layout.segments.record
        cell = segments.event_period * len(record.size) + record.failures.unit
        return sum_by(cell, record.quantity, segments.levels * len(record.size)).reshape(segments.levels, -1)

    @cached_property
    def _repeats(self) -> tuple[Ints, Floats]:
        """For each failure but a history's first: that history, and the failures before it for each member."""
        record = self.layout.segments.record
        owner, number = spread(np.maximum(record.counts - 1, 0).astype(np.int64))
        return owner, (number + 1) / record.size[owner]

    @cached_property
    def _constants(self) -> Floats:
        record = self.layout.segments.record
        return np.asarray(record.counts * np.log(record.exposure * record.size / record.model.reference))


def _rise(at_ends: Floats) -> Floats:
    return np.asarray(at_ends[1] - at_ends[0])


def _add_cross(matrix: Floats, rows: Ints, columns: Ints, block: Floats) -> None:
    block = block.reshape(len(rows), len(columns))
    matrix[rows[:, None], columns] += block
    matrix[columns[:, None], rows] += block.T
