"""Fits one form, starting from the fit of a neighbouring one."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import brentq

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.core.optimise import Optimum, climb, maximise
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.forms.layout import (
    LEVEL,
    MOST_EFFECT,
    SHAPE,
    Layout,
    RepairableForm,
    Values,
)
from prefect_reliability.estimators.repairable.forms.likelihood import FormLikelihood, SegmentMeans
from prefect_reliability.estimators.repairable.forms.record import Record
from prefect_reliability.estimators.repairable.forms.segments import Periods, RecordSegments, cut_record
from prefect_reliability.estimators.repairable.forms.virtual_age import PLAIN_EFFECTS

_MANY_EVENTS = 3_000
_FIRST_STEP = 0.02
_EFFECT_STARTS = (0.6, 0.15)
_BATHTUB_STARTS = ((0.5, 3.5), (0.9, 7.0))


@dataclass(frozen=True, eq=False)
class Solved:
    """A form at its maximum."""

    engine: FormLikelihood
    optimum: Optimum

    @property
    def layout(self) -> Layout:
        return self.engine.layout

    @property
    def form(self) -> RepairableForm:
        return self.layout.form

    @property
    def record(self) -> Record:
        return self.layout.segments.record

    @cached_property
    def values(self) -> Values:
        return self.layout.split(self.optimum.theta)

    @property
    def exposure(self) -> SegmentMeans:
        return self.engine.exposure(self.optimum.theta)

    @cached_property
    def events(self) -> Floats:
        """The failures put down to each power law."""
        return self.engine.causes(self.exposure)[2] @ self.record.quantity

    @cached_property
    def last_law(self) -> np.ndarray:
        """For each mode, the power law that rules at great ages."""
        laws = np.arange(len(self.layout.plain))
        laws[list(self.form.bathtub)] = len(laws) + np.arange(len(self.form.bathtub))
        return laws

    def last_shapes(self) -> tuple[Floats, Floats]:
        """The shape of each `last_law`, and its standard error."""
        slots = self.layout.slots[self.last_law, SHAPE]
        return self.optimum.theta[slots], np.sqrt(np.diag(self.optimum.covariance)[slots])

    def wears(self, level: float) -> Bools:
        """The modes whose intensity is shown to rise in the end."""
        shape, error = self.last_shapes()
        return np.log(shape) > normal_quantile(level) * error / shape

    def effect_interval(self, effect: int, z: float) -> tuple[float, float]:
        """By the likelihood ratio. The profile can be flat, or have a cusp at 1, so each end is bracketed."""
        optimum, slot = self.optimum, int(self.layout.effect_slots[effect])
        tops = {float(optimum.theta[slot]): (optimum.theta, optimum.log_likelihood)}

        def beyond(value: float) -> float:
            if value not in tops:
                nearest = tops[min(tops, key=lambda known: abs(known - value))][0]
                theta, (height, _, _) = climb(optimum.likelihood.holding(slot, value, len(nearest)), nearest)
                tops[value] = theta, max(height, -1e12)
            return float(np.sqrt(max(2 * (optimum.log_likelihood - tops[value][1]), 0.0)) - z)

        estimate = float(optimum.theta[slot])
        reach = float(z * np.sqrt(optimum.covariance[slot, slot]))

        def end(bound: float) -> float:
            # A climb is slow far from the top, so the search steps outwards, starting from Wald's end.
            inside, step = estimate, reach or _FIRST_STEP
            while step < abs(bound - estimate):
                tried = estimate + np.sign(bound - estimate) * step
                past = beyond(tried)
                if self.record.mixtures and past > -0.2 * z:
                    return float(np.clip(estimate + (tried - estimate) * z / (past + z), 0.0, MOST_EFFECT))
                if past > 0:
                    bound = tried
                    break
                inside, step = tried, 4 * step
            tolerance = 1e-2 if self.record.mixtures else 5e-4
            return bound if beyond(bound) <= 0 else float(brentq(beyond, bound, inside, xtol=tolerance))

        return end(0.0), end(MOST_EFFECT)

    def gain_over(self, other: "Solved") -> float:
        """The likelihood-ratio statistic."""
        return max(2 * (self.optimum.log_likelihood - other.optimum.log_likelihood), 0.0)


@dataclass(frozen=True, eq=False)
class Solver:
    """Fits forms to one record, each only once."""

    record: Record
    plain: Expected
    _segments: dict[tuple[Periods, bool], RecordSegments] = field(default_factory=dict)
    _solved: dict[RepairableForm, Solved | None] = field(default_factory=dict)

    def solve(
        self, form: RepairableForm, near: Solved | None = None, *, thorough: bool = False
    ) -> Solved | None:
        """None where the data does not determine the form. `thorough` climbs from two starts, on a small record."""
        if form not in self._solved:
            try:
                self._solved[form] = self._solve(form, near, thorough)
            except (EstimationError, np.linalg.LinAlgError):
                self._solved[form] = None
        return self._solved[form]

    def _solve(self, form: RepairableForm, near: Solved | None, thorough: bool) -> Solved:
        key = form.periods, form.repair
        if key not in self._segments:
            self._segments[key] = cut_record(self.record, form.periods, at_repairs=form.repair)
        engine = FormLikelihood(Layout(form, self._segments[key], self.plain.coef))
        old = near.form if near else RepairableForm()
        new_effects = np.array([form.overhaul > old.overhaul, form.repair > old.repair])
        tries = 1 + (thorough and self.record.total < _MANY_EVENTS)
        starts = [
            self._start(engine, near, np.where(new_effects, effect, np.nan), shapes)
            for effect, shapes in product(
                _EFFECT_STARTS[: tries if new_effects.any() else 1],
                _BATHTUB_STARTS[: tries if set(form.bathtub) - set(old.bathtub) else 1],
            )
        ]
        if not new_effects.any():
            return Solved(engine, maximise(engine.likelihood(), *starts))
        # The likelihood in an effect can have two peaks, and one may be the plain model's.
        try:
            optimum = maximise(engine.likelihood(), *starts)
            if near is None or optimum.log_likelihood >= near.optimum.log_likelihood - 1e-6:
                return Solved(engine, optimum)
        except EstimationError:
            pass
        return Solved(
            engine,
            maximise(engine.likelihood(), self._start(engine, near, np.full(2, np.nan), _BATHTUB_STARTS[0])),
        )

    def _start(
        self, engine: FormLikelihood, near: Solved | None, effects: Floats, bathtub: tuple[float, float]
    ) -> Floats:
        """`near`, with `effects` where they are not NaN, and levels at which each law expects its failures."""
        layout, model = engine.layout, self.record.model
        form, modes = layout.form, len(layout.plain)
        if near is None:
            variance = np.expm1(self.plain.theta[model.frailty_slot])
            old, values = (
                RepairableForm(),
                Values(layout.plain, np.array(PLAIN_EFFECTS), np.zeros(1), variance),
            )
            events = model.mode_events(self.plain.theta) / model.fleet.total
        else:
            old, values, events = near.form, near.values, near.events / near.record.total
        mode_events = sum_by(np.r_[np.arange(modes), old.bathtub].astype(np.int64), events, modes)
        coef, wanted = values.coef[layout.mode], mode_events[layout.mode]
        for mode in set(old.bathtub) - set(form.bathtub):
            coef[mode] = layout.plain[mode]
        for law, mode in enumerate(form.bathtub, modes):
            if mode in old.bathtub:
                was = [mode, modes + old.bathtub.index(mode)]
                coef[[mode, law]], wanted[[mode, law]] = values.coef[was], events[was]
            else:
                coef[[mode, law], SHAPE], wanted[[mode, law]] = bathtub, mode_events[mode] / 2
        if form.repair > old.repair and not np.isnan(effects).all():
            # Repairs that take age away hide the wear, and near a shape of 1 the effect has no pull.
            coef[:, SHAPE] *= np.where(coef[:, SHAPE] > 0.85, 1.4, 1.0)
        same_periods = old.periods == form.periods
        levels = values.log_levels if same_periods else np.zeros(layout.segments.levels)
        start = Values(coef, np.where(np.isnan(effects), values.effects, effects), levels, values.variance)
        exposure = engine.exposure(layout.join(start))
        expected = exposure.means @ engine.sizes(exposure)
        coef[:, LEVEL] += np.log(np.maximum(wanted * self.record.total, 0.1) / np.maximum(expected, 1e-300))
        return layout.join(start)
