"""Plausible parameters of a fitted form, and a weighted sample of the failures that it expects."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.intervals import normal_quantile, student_quantile
from prefect_reliability.estimators.repairable.forms.calendar import Levels
from prefect_reliability.estimators.repairable.forms.layout import LEVEL, MOST_EFFECT, SHAPE, Values
from prefect_reliability.estimators.repairable.forms.solve import Solved
from prefect_reliability.estimators.repairable.likelihood import variance_at_zero_frailty

_LEVELLING_POINTS = 1_500


@dataclass(frozen=True, eq=False)
class Points:
    """Evenly spaced through the count that is expected given each unit's frailty, each standing for `weight` failures."""

    solved: Solved
    law: Ints
    segment: Ints
    virtual_age: Floats
    weight: float

    @classmethod
    def of(cls, solved: Solved, count: int) -> "Points":
        exposure, shape = solved.exposure, solved.values.coef[:, SHAPE]
        eta, members = solved.values.variance, solved.engine.sizes(exposure)
        frailties = (members + eta * solved.record.counts) / (1 + eta * exposure.means.sum(axis=0))
        size = frailties[solved.layout.segments.owner]
        means = ((exposure.power[:, 1] - exposure.power[:, 0]) * size / shape[:, None]).ravel()
        ladder = np.cumsum(means)
        heights = (np.arange(count) + 0.5) * ladder[-1] / count
        cell = np.searchsorted(ladder, heights)
        law, segment = np.divmod(cell, len(size))
        start, end = exposure.age[:, segment]
        left = (ladder[cell] - heights) / means[cell] * (1 - (start / end) ** shape[law])
        age = end * np.maximum(1 - left, 1e-300) ** (1 / shape[law])
        return cls(solved, law, segment, np.clip(age, start, end), float(ladder[-1]) / count)

    @property
    def age(self) -> Floats:
        """Since the last overhaul, as the plain model counts it."""
        segments = self.solved.layout.segments
        anchor = segments.anchor[self.segment]
        return (
            segments.interventions.age[anchor] + self.virtual_age - self.solved.exposure.anchors.age[anchor]
        )

    def log_ratios(self, values: Values) -> Floats:
        """(draws, points): the intensity under each of `values`, over that at the estimate."""
        solved, segments = self.solved, self.solved.layout.segments
        estimate, change = solved.values, values.coef - solved.values.coef
        slopes = solved.exposure.anchors.slopes[:, segments.anchor[self.segment]]
        moved = np.log(np.maximum(1 + (values.effects - estimate.effects) @ slopes / self.virtual_age, 0.05))
        u = np.log(self.virtual_age / solved.record.model.reference)
        ratios = change[:, self.law, SHAPE] * u + (values.coef[:, self.law, SHAPE] - 1) * moved
        basis = solved.record.basis[segments.owner[self.segment]]
        ratios += np.einsum("dpj,pj->dp", change[:, self.law, LEVEL:], basis)
        return np.asarray(
            ratios + (values.log_levels - estimate.log_levels)[:, segments.period[self.segment]]
        )


class FormDraws(NamedTuple):
    """The first axis counts the draws, and draw 0 is the estimate. Rates are at the record's average level."""

    rate: Floats
    """(draws, power laws), and so is `shape`."""
    shape: Floats
    coef: Floats
    frailty_variance: Floats
    effects: Floats
    levels: Floats
    """(draws, periods), over the average."""
    present_level: Floats


def critical_value(solved: Solved, level: float) -> float:
    """Student's, where the frailty variance rests on few units."""
    units = solved.record.model.fleet.clusters
    if solved.values.variance == 0 or units < 2:
        return normal_quantile(level)
    return float(student_quantile(level, units - 1))


def draw_values(solved: Solved, count: int, rng: np.random.Generator, level: float) -> Values:
    """Normal draws, shifted so that the count expected of the record is lognormal, as it is well known."""
    optimum, layout = solved.optimum, solved.layout
    (lower, upper), covariance = layout.bounds, optimum.covariance.copy()
    if optimum.on_bound[-1] and upper[-1] > 0:
        size, means = solved.engine.sizes(solved.exposure), solved.exposure.means.sum(axis=0)
        covariance[-1, -1] = variance_at_zero_frailty(size, means)
    covariance *= (critical_value(solved, level) / normal_quantile(level)) ** 2
    theta = replace(optimum, covariance=covariance).unbounded_draws(count, rng)
    for slot in np.flatnonzero(np.diag(covariance) > 0):
        # A draw that is put back on a bound takes along whatever moves with it.
        excess = theta[:, slot] - np.clip(theta[:, slot], lower[slot], upper[slot])
        theta -= np.outer(excess, covariance[slot] / covariance[slot, slot])
    theta = np.clip(theta, lower, upper)
    values, points = layout.split(theta), Points.of(solved, _LEVELLING_POINTS)
    ratios = np.exp(np.clip(points.log_ratios(values), -300, 300))
    straight = 1e4 * points.log_ratios(layout.split(optimum.theta + 1e-4 * (theta - optimum.theta)))
    for law in np.unique(points.law):
        own = points.law == law
        values.coef[1:, law, LEVEL] += (straight[:, own].mean(axis=1) - np.log(ratios[:, own].mean(axis=1)))[
            1:
        ]
    return values


def log_rates(solved: Solved, values: Values) -> Floats:
    """At the record's average level."""
    shape, average = values.coef[..., SHAPE], Levels(solved).log_average(values.log_levels)[..., None]
    return np.asarray(
        values.coef[..., LEVEL] + average - np.log(shape) - shape * np.log(solved.record.model.reference)
    )


def describe_draws(solved: Solved, values: Values) -> FormDraws:
    levels = Levels(solved)
    return FormDraws(
        rate=np.exp(log_rates(solved, values)),
        shape=values.coef[..., SHAPE],
        coef=values.coef[..., LEVEL + 1 :],
        frailty_variance=values.variance,
        effects=np.where(values.effects >= MOST_EFFECT, 1.0, values.effects),
        levels=np.exp(values.log_levels - levels.log_average(values.log_levels)[:, None]),
        present_level=levels.relative_present(values.log_levels),
    )
