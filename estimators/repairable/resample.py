"""The parametric bootstrap: fleets simulated from the fit, on the real fleet's windows, refitted in batches."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.bootstrap import bootstrap, require_usable
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.optimise import pressed
from prefect_reliability.estimators.repairable.likelihood import Masked, Sample, count_repeats, cumulative
from prefect_reliability.estimators.repairable.model import Model
from prefect_reliability.estimators.repairable.simulate import draw_frailty

_BATCH_WORK = 150_000
_MOST_STEPS = 40
_SETTLED = 0.1
"""A Newton step that promises less than this lands within a few hundredths of a standard error of the top."""


def resample(model: Model, theta: Floats, replicates: int, seed: int, threads: int | None = None) -> Floats:
    """The `theta` of each replicate that could be fitted. One with no event of some mode cannot."""
    simulator = _Simulator.of(model, theta)
    work = model.work + model.fleet.total + len(simulator.cohort) + model.size**2
    batches = int(np.clip(-(-replicates * work // _BATCH_WORK), 2, replicates))
    size = -(-replicates // batches)

    def batch(rng: np.random.Generator) -> Floats:
        return refit(model, simulator.draw(size, rng), theta)

    fitted = bootstrap(batch, batches, seed, threads).reshape(-1, len(theta))[:replicates]
    usable = fitted[~np.isnan(fitted[:, 0])]
    require_usable(len(usable), replicates)
    return usable


@dataclass(frozen=True, eq=False)
class _Simulator:
    """A cell is one mode on one piece of a cohort's windows. `ladder` is the running sum of the cells' means."""

    model: Model
    cells: tuple[Ints, Floats, Floats, Floats]
    """Each cell's mode, its last u, the share of its count from new that lies in its window, and its shape."""
    variance: float
    cohort: Ints
    """Of each unit, and so is `quantity`."""
    quantity: Floats
    ladder: Floats
    first_cell: Ints
    masking: Floats
    """(modes, labels): the running chance that an event is recorded under each masked label."""

    @classmethod
    def of(cls, model: Model, theta: Floats) -> "_Simulator":
        (coef,), (variance,) = model.split(theta)
        cohorts, pieces, fleet = model.cohorts, model.cohorts.pieces, model.fleet
        risk = np.concatenate([block.risk(coef[None])[0].T for block in model.blocks])
        with np.errstate(divide="ignore"):
            low, high = (
                cumulative(coef[:, 0], np.log(age / model.reference)[:, None])
                for age in (pieces.start, pieces.end)
            )
        ladder = np.r_[0.0, np.cumsum(risk[pieces.cohort] * pieces.weight[:, None] * (high - low))]
        mode, log_end = np.tile(np.arange(len(coef)), len(low)), np.log(pieces.end / model.reference)
        cells = (mode, np.repeat(log_end, len(coef)), (1 - low / high).ravel(), coef[mode, 0])
        first_cell = np.searchsorted(pieces.cohort, np.arange(len(cohorts.size) + 1)) * len(coef)

        batches = np.flatnonzero((fleet.quantity > 1) & (fleet.counts > 0))
        batches = batches[np.lexsort((fleet.quantity[batches], cohorts.of_unit[batches]))]
        in_batches = np.bincount(cohorts.of_unit[batches], fleet.quantity[batches], len(cohorts.size))
        singles = np.repeat(np.arange(len(cohorts.size)), np.rint(cohorts.size - in_batches).astype(int))
        cohort, quantity = (
            np.r_[singles, cohorts.of_unit[batches]],
            np.r_[np.ones(len(singles)), fleet.quantity[batches]],
        )

        modes = model.modes
        chance = np.where(
            modes.of_label < 0, modes.labels.events / (modes.allowed @ model.mode_events(theta)), 0.0
        )
        masking = np.cumsum(np.where(modes.allowed.T, chance, 0.0), axis=1, dtype=float)
        masking *= 0.999 / np.maximum(masking[:, -1:], 0.999)
        return cls(model, cells, float(variance), cohort, quantity, ladder, first_cell, masking)

    def draw(self, batch: int, rng: np.random.Generator) -> Sample:
        model, (modes, terms) = self.model, self.model.slots.shape
        cohorts, pieces = model.cohorts, model.cohorts.pieces
        floor, mean = self.ladder[self.first_cell[:-1]], np.diff(self.ladder[self.first_cell])
        size = (batch, len(self.cohort))
        frailty = draw_frailty(self.variance / self.quantity, size, rng)
        counts = rng.poisson(frailty * self.quantity * mean[self.cohort]).astype(float)
        cells = np.arange(batch)[:, None] * len(mean) + self.cohort
        events = sum_by(cells.ravel(), counts.ravel(), batch * len(mean))
        repeats = events.astype(np.int64)
        replicate = np.repeat(np.arange(batch), counts.sum(axis=1).astype(np.int64))
        heights = np.repeat(np.tile(mean, batch), repeats) * rng.random(len(replicate))
        cell = np.searchsorted(
            self.ladder[1:-1], heights + np.repeat(np.tile(floor, batch), repeats), "right"
        )
        mode, log_end, covered, shape = (column[cell] for column in self.cells)
        features = np.ones((terms, len(cell)))
        features[0] = log_end + np.log(1 - covered * rng.random(len(cell))) / shape
        if terms > 2:
            features[2:] = cohorts.design[pieces.cohort[cell // modes]].T

        masked, bucket = None, replicate * modes + mode
        if model.sample.masked is not None:
            stacked = (self.masking + np.arange(modes)[:, None]).ravel()
            label = (
                np.searchsorted(stacked, mode + rng.random(len(mode)), side="right")
                - mode * self.masking.shape[1]
            )
            hidden = label < self.masking.shape[1]
            masked = self._pad(batch, replicate[hidden], features[:, hidden], label[hidden])
            bucket, features = bucket[~hidden], features[:, ~hidden]
        sums = np.column_stack([sum_by(bucket, row, batch * modes) for row in features]).reshape(
            batch, modes, terms
        )
        sums = np.where(sums[:, :, 1:2] > 0, sums, np.nan)
        return Sample(sums, events.reshape(batch, -1), *count_repeats(counts, self.quantity), masked)

    def _pad(self, batch: int, replicate: Ints, features: Floats, label: Ints) -> Masked:
        place = np.arange(len(replicate)) - np.searchsorted(replicate, replicate)
        size = (batch, int(place.max(initial=0)) + 1)
        padded = Masked(
            np.zeros((batch, len(features), size[1])),
            np.zeros(size, dtype=np.int64),
            np.zeros(size),
            self.model.modes.allowed,
        )
        padded.features[replicate, :, place] = features.T
        padded.label[replicate, place], padded.weight[replicate, place] = label, 1.0
        return padded


def refit(model: Model, sample: Sample, start: Floats) -> Floats:
    """Damped Newton steps on every sample at once, from the fit that made them. NaN where one finds no top.

    `maximise` takes one sample at a time, which is a hundred times too slow for a default interval.
    """
    lower, upper = model.bounds
    theta = np.tile(start, (len(sample.sums), 1))
    with np.errstate(all="ignore"):
        theta[:, model.slots[:, 1]] += np.log(sample.sums[:, :, 1] / model.sample.sums[:, :, 1])
        active = np.flatnonzero(~np.isnan(theta).any(axis=1))
        result, step, height = np.full_like(theta, np.nan), np.zeros_like(theta), np.full(len(theta), -np.inf)
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            trial = np.clip(theta[active] + step[active], lower, upper)
            value, gradient, hessian = model.derivatives(trial, sample.take(active))
            better = (value >= height[active]) & np.isfinite(hessian).all(axis=(1, 2))
            step[active[~better]] /= 3
            moved, trial, gradient = active[better], trial[better], gradient[better]
            theta[moved], height[moved] = trial, value[better]
            step[moved], gain = _newton_step(model, trial, gradient, hessian[better])
            done = moved[gain < _SETTLED]
            result[done] = np.clip(theta[done] + step[done], lower, upper)
            active = active[np.isnan(result[active, 0])]
    return result


def _newton_step(model: Model, theta: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
    """The step and its promised gain. η moves on its own: it is nearly orthogonal to the rest, and not concave."""
    lower, upper = model.bounds
    free = ~pressed(theta, gradient, lower, upper)
    gradient, diagonal = gradient * free, np.arange(theta.shape[1])
    curvature = np.abs(hessian[:, diagonal, diagonal]) + 1e-9
    free[:, model.frailty_slot] = False
    information = -hessian * free[:, :, None] * free[:, None, :]
    information[:, diagonal, diagonal] = curvature * (1 + 1e-9)
    step = np.linalg.solve(information, gradient[..., None])[..., 0]
    downhill = (step * gradient).sum(axis=1) < 0
    step[downhill] = gradient[downhill] / curvature[downhill]
    gain = (step * gradient).sum(axis=1)
    shapes = np.unique(model.slots[:, 0])
    stride = np.maximum(np.abs(step).max(axis=1) / 3, (-step[:, shapes] / theta[:, shapes]).max(axis=1) / 0.6)
    return step / np.maximum(stride, 1.0)[:, None], gain
