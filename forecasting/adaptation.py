"""The one forecast behind periods, reserves, spares and risk: what the fleet state expects, times the effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.constants import GOLDEN_STEP
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.effects.fit import SAMPLES
from prefect_reliability.forecasting.expectation import ExpectedEvents, expect
from prefect_reliability.forecasting.fleet import TO_COME, UNREPORTED, Cover, by_span, span_slices
from prefect_reliability.forecasting.inputs import cover_of, generator, overdispersion_of, state_of
from prefect_reliability.forecasting.outlook import outlook
from prefect_reliability.forecasting.overdispersion import delay_variance, factors
from prefect_reliability.forecasting.track_record import Correction
from prefect_reliability.forecasting.turnover import PartPool
from prefect_reliability.models.effects.fleet import Basis, FleetEffects, fit_effects
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.state import FleetState

_TINY = 1e-100
_PRIOR_LEVEL, _PRIOR_SHAPE = 1.0, 2.0
"""Before any data, the log of the coming rate over the recent one has these standard deviations: one of its
own, and one for each unit of log age gained."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """What a forecast or a spares plan asks of each group."""

    period_ends: Floats
    to_cover_end: bool
    sampled_rows: int
    normals: Floats
    """A standard normal for each sample. Groups share them, and so have their bad luck together."""

    def expect(self, state: FleetState, cover: Cover) -> ExpectedEvents:
        return expect(
            state, cover, self.period_ends, to_cover_end=self.to_cover_end, sampled_rows=self.sampled_rows
        )


@dataclass(frozen=True, eq=False)
class Adapted:
    """One group's events to come."""

    state: FleetState
    expected: ExpectedEvents
    factors: Floats | None
    """(spans, samples), on the rates of `expected`."""
    monthly_overdispersion: float
    recent: Floats
    """What each period would hold at the recent rate."""


class _Steps(NamedTuple):
    """The logs of the events unreported, in each period, and after the last, if no part were used up."""

    centre: Floats
    samples: Floats
    """(steps, samples)"""
    recent: Floats


class _View(NamedTuple):
    """A group's future on one basis."""

    state: FleetState
    expected: ExpectedEvents
    by_row: Floats
    steps: _Steps


class Adaptation:
    """One model's effects and correction. With `adapt = false` there are none, and months differ only at random."""

    def __init__(self, groups: list[FittedGroup], seed: int, correction: Correction | None = None) -> None:
        self.groups, self.seed, self.correction = groups, seed, correction or Correction()

    @cached_property
    def effects(self) -> FleetEffects:
        adapt = self.groups[0].data.model.adapt
        return fit_effects(self.groups, self.seed) if adapt else FleetEffects(None, None)

    def cover(self, group: FittedGroup, beyond_cover: bool = False) -> Cover:
        """Raises `NotIdentifiableError` where the group can have no forecast."""
        if not self.effects.bases(group):
            state_of(group)
        return cover_of(group, beyond_cover)

    def expect(
        self, group: FittedGroup, cover: Cover, horizon: Horizon, own: ExpectedEvents | None = None
    ) -> Adapted:
        """`own` is what the group's own fit expects, if that is already worked out."""
        bases = self.effects.bases(group)
        if not bases:
            return _plain(group, cover, horizon, own)
        if group.data.running.is_empty():
            return _plain(bases[0][1].applied_to(group), cover, horizon, None)
        views = [
            self._view(basis, group, cover, horizon, None if basis.pooled else own) for _, basis in bases
        ]
        weights = [weight for weight, _ in bases]
        centre, samples, recent = (
            np.average(logs, axis=0, weights=weights)
            for logs in zip(*(view.steps for view in views), strict=True)
        )
        state, expected, by_row, _ = views[0]
        future, count = np.arange(len(centre)) > 0, len(horizon.normals)
        lean = self.correction.lean(recent - centre) * future * (recent - centre)
        widening = self.correction.spread * np.outer(future, horizon.normals)
        samples = samples[:, np.arange(count) % SAMPLES] + lean[:, None] + widening
        pool = PartPool.of(state, cover)
        spans, drawn = (
            by_span(np.cumsum(pool.failures(_events(logs)), axis=0).T).T for logs in (centre + lean, samples)
        )
        scaling = np.divide(drawn, spans[:, None], out=np.ones_like(drawn), where=spans[:, None] > 0)
        normals = generator(self.seed, "delay").standard_normal(count)
        scaling *= factors(delay_variance(expected.mean[:, -1], group.delay), normals)
        overdispersion = bases[0][1].effects.monthly_swing
        return Adapted(
            state,
            _rescaled(expected, spans, by_row),
            scaling,
            overdispersion,
            pool.failures(_events(recent))[1:-1],
        )

    def _view(
        self, basis: Basis, group: FittedGroup, cover: Cover, horizon: Horizon, known: ExpectedEvents | None
    ) -> _View:
        state, days = state_of(basis.applied_to(group)), horizon.period_ends
        expected = known or horizon.expect(state, cover)
        months = outlook(basis.effects, basis.records[group.data.group], group.data, state, cover)
        weights, plain = (
            months.weights(days),
            np.log(PartPool.of(state, cover).hazards(_as_steps(expected.mean[:, -1]).T).T + _TINY),
        )
        # Groups that share a fit err together, and the others each in their own way.
        rng = generator(self.seed, "draws", None if basis.pooled else group.data.group)
        drawn = plain[rng.permutation(np.arange(SAMPLES) % len(plain))].T
        centre, samples, recent = (
            np.log(weights @ by_month + _TINY) for by_month in (months.centre, months.samples, months.recent)
        )
        steps = _damped(
            _Steps(plain[0] + centre, drawn + samples, plain[0] + recent), weights @ months.ageing
        )
        return _View(
            state, expected, months.by_row(days[-1]), _with_passing_trend(steps, basis.effects.trend_in_doubt)
        )


def _plain(group: FittedGroup, cover: Cover, horizon: Horizon, known: ExpectedEvents | None) -> Adapted:
    state = state_of(group)
    expected = known or horizon.expect(state, cover)
    overdispersion, totals = overdispersion_of(group), expected.mean[:, -1]
    variance = overdispersion.variance(totals[0], horizon.period_ends) + delay_variance(totals, group.delay)
    scaling = factors(variance, horizon.normals) if variance.any() else None
    return Adapted(state, expected, scaling, overdispersion.size, _as_steps(totals[0])[1:-1])


def _events(logs: Floats) -> Floats:
    """A step in which the state expects nothing stays empty."""
    return np.where(logs > np.log(_TINY) / 2, np.exp(np.minimum(logs, 30.0)), 0.0)


def _as_steps(spans: Floats) -> Floats:
    each, to_date = span_slices(spans.shape[-1] // 2 - 1)
    later = spans[..., TO_COME] - spans[..., UNREPORTED] - spans[..., to_date.stop - 1]
    later = np.where(later > 1e-9 * spans[..., TO_COME], later, 0.0)
    return np.concatenate([spans[..., [UNREPORTED]], spans[..., each], later[..., None]], axis=-1)


def _damped(steps: _Steps, ageing: Floats) -> _Steps:
    """Where the data hardly says how the rate moves with age, a weak prior keeps it from running away."""
    off = np.clip(steps.samples - steps.centre[:, None], -30, 30)
    # A sample in which the failures die out is no sign of a rate that runs away.
    variance = 2 * np.mean(off.clip(0) ** 2, axis=1)
    weight = variance / (variance + _PRIOR_LEVEL**2 + (_PRIOR_SHAPE * ageing) ** 2)
    centre = steps.centre + weight * (steps.recent - steps.centre)
    return _Steps(centre, centre[:, None] + off * np.sqrt(1 - weight)[:, None], steps.recent)


def _with_passing_trend(steps: _Steps, doubt: float) -> _Steps:
    """In the share `doubt` of the samples the trend so far was a passing one, and the recent rate comes back."""
    if not doubt:
        return steps
    # Steps of the golden ratio spread any first few samples evenly, and the edge is soft so that nothing jumps.
    place = (np.arange(1, SAMPLES + 1) * GOLDEN_STEP) % 1
    back = np.clip(2.5 - 2 * place / doubt, 0.0, 1.0)
    gap = (steps.recent - steps.centre) * (np.arange(len(steps.centre)) > 0)
    return steps._replace(samples=steps.samples + np.outer(gap, back))


def _rescaled(expected: ExpectedEvents, spans: Floats, by_row: Floats) -> ExpectedEvents:
    """Every draw now totals `spans`, and says only how the modes share them."""
    steps = _as_steps(expected.mean[:, :-1])
    steps = np.where(steps.sum(axis=1, keepdims=True) > _TINY, steps, steps[:1])
    steps *= _as_steps(spans) / np.maximum(steps.sum(axis=1, keepdims=True), _TINY)
    mean = by_span(np.cumsum(np.concatenate([steps, steps.sum(axis=1, keepdims=True)], axis=1), axis=-1))
    growth = np.divide(mean, expected.mean[0], out=np.zeros_like(mean), where=expected.mean[0] > _TINY)
    by_row = by_row * _as_steps(spans)[1:-1].sum() / max(expected.row_events @ by_row, _TINY)
    return replace(
        expected,
        mean=mean,
        excess=expected.excess[0] * growth**2,
        row_events=expected.row_events * by_row,
        row_log_none=expected.row_log_none * by_row,
    )
