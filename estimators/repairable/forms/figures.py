"""A richer form's metrics, fitted curves and checks of fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import even_places, sum_by
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.core.result import Check, MetricRow
from prefect_reliability.estimators.repairable.checks import age_checks
from prefect_reliability.estimators.repairable.forms.draws import (
    FormDraws,
    Points,
    describe_draws,
    draw_values,
)
from prefect_reliability.estimators.repairable.forms.layout import Values
from prefect_reliability.estimators.repairable.forms.paths import Repair, frailty_strata, run_paths
from prefect_reliability.estimators.repairable.forms.solve import Solved
from prefect_reliability.estimators.repairable.forms.virtual_age import REPAIR
from prefect_reliability.estimators.repairable.metrics import metric_rows, with_total
from prefect_reliability.estimators.repairable.uncertainty import Band

_DRAWS = 200
_PATHS, _PATHS_A_DRAW = 4_096, 16
_CURVE_POINTS, _BAND_POINTS = 30_000, 3_000
_MOST_UNITS = 500


@dataclass(frozen=True, eq=False)
class FormFigures:
    solved: Solved
    level: float
    seed: int

    @cached_property
    def _values(self) -> Values:
        return draw_values(self.solved, _DRAWS + 1, np.random.default_rng(self.seed), self.level)

    @cached_property
    def _draws(self) -> FormDraws:
        return describe_draws(self.solved, self._values)

    @cached_property
    def _by_mode(self) -> Floats:
        """(modes, power laws): adds them up."""
        return np.eye(len(self.solved.layout.plain))[self.solved.layout.mode].T

    def expected_events(self, ages: Floats, draws: int = 1) -> Floats:
        """(draws, modes, ages): for the average unit from new, with no overhaul, at the present level."""
        record, drawn = self.solved.record, self._draws
        size = self.solved.engine.sizes(self.solved.exposure) * record.exposure
        average = np.exp(drawn.coef[0] @ record.basis[:, 1:].T) @ size / (size / record.exposure).sum()
        some = even_places(len(size), _MOST_UNITS)
        moved = np.exp(drawn.coef[:draws] @ record.basis[some, 1:].T) @ size[some]
        rate = (drawn.rate * drawn.present_level[:, None])[:draws] * average * moved / moved[0]
        if not self.solved.form.repair:
            return self._by_mode @ (rate[..., None] * ages ** drawn.shape[:draws, :, None])
        counts = self._simulate(rate[:1], ages, _PATHS)
        if draws > 1:
            rough = np.maximum(self._simulate(rate, ages, _PATHS_A_DRAW), 1e-300)
            counts = counts * rough / rough[0]
        return self._by_mode @ counts

    def _simulate(self, rate: Floats, ages: Floats, paths: int) -> Floats:
        drawn, order = self._draws, np.argsort(ages)
        draw, stream = np.divmod(np.arange(len(rate) * paths), paths)
        frailty = frailty_strata(drawn.frailty_variance[: len(rate)], paths).ravel()
        repair = Repair(
            rate[draw].T * frailty, drawn.shape[draw].T, drawn.effects[draw, REPAIR], self.solved.form.kijima
        )
        new = np.zeros(len(draw))
        counts = run_paths(repair, new, new, np.tile(ages[order], (len(draw), 1)), stream, self.seed).counts
        return (
            counts.reshape(-1, len(rate), paths, len(ages))
            .mean(axis=2)
            .swapaxes(0, 1)[..., np.argsort(order)]
        )

    def metrics(self, ages: Floats, costs: tuple[Floats, Floats] | None) -> list[MetricRow]:
        """`costs` is each mode's mean cost, and that mean's variance."""
        names, step = self.solved.record.model.modes.names, 0.02 if self.solved.form.repair else 1e-5
        modes = (None, *names) if len(names) > 1 else (None,)
        around = self.expected_events(np.outer([1 - step, 1.0, 1 + step], ages).ravel(), _DRAWS + 1)
        before, counts, after = np.split(np.maximum(around, 1e-300), 3, axis=-1)
        intensity = np.maximum(after - before, 1e-300) / (2 * step * ages)
        others = np.maximum(counts.sum(axis=1, keepdims=True) - counts, 1e-12 * counts)
        cost = None
        if costs is not None:
            mean, variance = (column[:, None] for column in costs)
            spent = with_total(counts * mean, len(modes))
            spent = np.where(spent > 0, spent, np.nan)
            priced = with_total(counts[:1] ** 2 * variance, len(modes))[0] / spent[0] ** 2
            cost = np.exp(self._band(np.log(spent), priced))
        count_band, intensity_band = (
            np.exp(self._band(np.log(with_total(values, len(modes))))) for values in (counts, intensity)
        )
        shares = expit(self._band(np.log(counts / others)))
        return metric_rows(modes, ages, count_band, intensity_band, shares, cost)

    def band(self, draws: Floats, more_variance: Floats | float = 0.0) -> Band:
        """From draws on a scale without bounds, the first of them the estimate."""
        error = np.sqrt(draws[1:].var(axis=0) + more_variance)
        reach = normal_quantile(self.level) * error
        return Band(draws[0], error, draws[0] - reach, np.minimum(draws[0] + reach, 700))

    def _band(self, draws: Floats, more_variance: Floats | float = 0.0) -> Floats:
        band = self.band(draws, more_variance)
        return np.stack([band.estimate, band.lower, band.upper])

    def curves(self, ages: Floats) -> Floats:
        """(draws, modes, ages): the fitted twin of the mean cumulative function, for the record as it ran."""

        def curves(points: Points, ratios: Floats) -> Floats:
            age, modes = points.age, len(self._by_mode)
            cell = self.solved.layout.mode[points.law] * (len(ages) + 1) + np.searchsorted(ages, age)
            steps = [
                sum_by(cell, row, modes * (len(ages) + 1))
                for row in ratios * points.weight / self._at_risk(age)
            ]
            return np.cumsum(np.reshape(steps, (len(ratios), modes, -1)), axis=-1)[..., :-1]

        few = Points.of(self.solved, _BAND_POINTS)
        rough = curves(few, np.exp(np.clip(few.log_ratios(self._values), -100, 100))) + 1e-300
        return curves(self._points, np.ones((1, 1))) * rough / rough[0]

    def _at_risk(self, ages: Floats) -> Floats:
        segments = self.solved.layout.segments
        weight = self.solved.engine.sizes(self.solved.exposure)[segments.owner] * segments.reported
        marks = np.r_[segments.start, segments.end] + np.tile(segments.interventions.age[segments.anchor], 2)
        order = np.argsort(marks, kind="stable")
        running = np.r_[0.0, np.cumsum(np.r_[weight, -weight][order])]
        return np.maximum(running[np.searchsorted(marks[order], ages)], min(weight.max(), 1.0))

    @cached_property
    def _points(self) -> Points:
        total = self.solved.record.total
        return Points.of(self.solved, int(max(np.clip(10 * total, _BAND_POINTS, _CURVE_POINTS), 2 * total)))

    def checks(self, edges: Floats, scale: str) -> list[Check]:
        """Failures seen against failures expected by age, given each unit's posterior frailty."""
        solved, points, modes = self.solved, self._points, len(self._by_mode)
        record, exposure = solved.record, solved.exposure
        cell = solved.layout.mode[points.law] * len(edges) + np.searchsorted(edges[:-1], points.age)
        wanted = sum_by(cell, np.full(len(cell), points.weight), modes * len(edges)).reshape(modes, -1)
        band, shares = (
            np.searchsorted(edges[:-1], record.failures.age),
            self._by_mode @ solved.engine.causes(exposure)[2],
        )
        seen = np.array([sum_by(band, share * record.quantity, len(edges)) for share in shares])
        return age_checks(
            record.model,
            seen,
            wanted,
            edges,
            solved.values.coef[:, 0].min(),
            scale=scale,
            form="the fitted form",
        )
