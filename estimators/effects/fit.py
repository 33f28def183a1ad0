"""Fits the effects to cells by Laplace's method, and draws the months to come jointly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.sampling import symmetric_root
from prefect_reliability.estimators.effects.cells import MONTHS_AHEAD, MONTHS_BEHIND, ONE_AGE, Cells
from prefect_reliability.estimators.effects.cross_products import CrossProducts
from prefect_reliability.estimators.effects.design import SPELL_KEPT, Design, TermBlock
from prefect_reliability.estimators.effects.shrinkage import GaussianTerm, covariance, marginal, sweep

SAMPLES = 2400
_SWEEPS = 6
_PASSING_TREND = 0.15
_LONGEST_STRIDE = 2.0
"""The most that one Newton step may move a cell's log rate."""


@dataclass(frozen=True, eq=False)
class MonthlyFactors:
    """What one group's expected events are multiplied by, from `MONTHS_BEHIND` months ago on, in logs."""

    by_cell: Floats
    """The factor, not its log, on each cell."""
    centre: Floats
    """The mean over good and bad months, at the estimate of the rest."""
    samples: Floats
    """(months, samples)"""
    season: Floats
    """The part of `centre` that is the season."""


class EffectsFit:
    """Poisson counts in cells, about what a model expects times the effects of `Design`.

    `seen` is the share of each recent month's events, up to the month `now`, that is on record. The samples
    leave out the error of the level and slope that is mere chance, since the model's own draws carry it. So
    where the data shows no effect, every factor is 1. `knows_calendar` says of each group whether its model's
    age curve was fitted net of the calendar.
    """

    def __init__(
        self, cells: Cells, knows_calendar: Bools, now: int, seen: Floats, shared: bool, seed: int
    ) -> None:
        self.cells, self.seed, self._seen_now = cells, seed, float(seen[-1])
        self.design = design = Design(cells, len(knows_calendar), now, seen, shared)
        self._matrix = design.matrix(cells, observed=True)
        self._matrix.eliminate_zeros()
        self._pairs = CrossProducts(self._matrix)
        self.dispersion = 1.0
        """How many times the Poisson's the cells' variance is."""
        self.estimate = np.zeros(design.size)
        self._maximise(covariance([design.free], design.size), 12)
        self.plain = self.estimate.copy()
        """The estimate with no effect but level and slope, which stands for the model as it was fitted."""
        self.plain[design.free.place] *= np.tile(~knows_calendar[: 1 if shared else None], 2)
        for _ in range(_SWEEPS):
            self.prior = covariance(design.blocks, design.size)
            self._maximise(self.prior, 3)
            self.dispersion = cells.dispersion(self.fitted)
            sweep(design.blocks, design.learnt, *self._quadratic())
        self.prior = covariance(design.blocks, design.size)
        self._maximise(self.prior, 8)
        self._information, score = self._quadratic()
        self._precision, self._residual = marginal(self._information, score, self.prior)
        del self._pairs

    @property
    def fitted(self) -> Floats:
        return np.asarray(self.cells.expected * np.exp(np.clip(self._matrix @ self.estimate, -30, 30)))

    def _quadratic(self) -> tuple[Floats, Floats]:
        matrix, fitted = self._matrix, self.fitted
        information = self._pairs.weighted(fitted) / self.dispersion
        score = matrix.T @ (self.cells.events - fitted) / self.dispersion
        return information, score + information @ self.estimate

    def _maximise(self, prior: Floats, most_steps: int) -> None:
        for _ in range(most_steps):
            information, score = self._quadratic()
            step = prior @ np.linalg.solve(np.eye(len(score)) + information @ prior, score) - self.estimate
            moves = self._matrix @ step
            self.estimate += step * _LONGEST_STRIDE / max(moves.max(), _LONGEST_STRIDE)
            if np.sqrt(np.average(moves**2, weights=self.fitted)) < 1e-3:
                return

    def part(
        self, block: TermBlock, terms: list[GaussianTerm], contrasts: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The posterior mean and variance of the sum of some of a block's terms, or of `contrasts` times it."""
        loadings = np.hstack([term.loadings() for term in terms])
        shown = loadings if contrasts is None else contrasts @ loadings
        shared, place = shown @ loadings.T, block.place
        explained = ((shared @ self._precision[place, place]) * shared).sum(axis=1)
        return shared @ self._residual[place], np.maximum((shown**2).sum(axis=1) - explained, 0.0)

    @cached_property
    def _draws(self) -> Floats:
        """(coordinates, samples): departures from the estimate."""
        design, free = self.design, self.design.free.place
        posterior = self.prior - self.prior @ self._precision @ self.prior
        # The symmetric root, and a stream for each block, keep a sample much the same from night to night.
        rng, *streams = np.random.default_rng(self.seed).spawn(1 + len(design.blocks))
        normals = [
            stream.standard_normal((place.stop - place.start, SAMPLES))[::-1]
            for stream, (place, _) in zip(streams, design.blocks, strict=True)
        ]
        draws = symmetric_root((posterior + posterior.T) / 2) @ np.vstack(normals)
        # What the free coordinates owe to chance alone is their departure from their mean given the rest.
        coupling = self._information[free].copy()
        coupling[:, free] += np.diag(1 / np.diag(self.prior)[free])
        chance = np.linalg.solve(coupling[:, free], coupling @ draws)
        draws[free] -= chance * (1 - np.sqrt(1 - 1 / self.dispersion))
        draws[design.time.place][design.past :] += self._innovations(rng)
        return np.asarray(draws)

    def _innovations(self, rng: np.random.Generator) -> Floats:
        """(months ahead, samples): what the calendar has yet to bring."""
        calendar, shape = self.design.calendar, (MONTHS_AHEAD, SAMPLES)
        drift, spell, noise = (
            term.draw_sizes(rng.random(SAMPLES)) * rng.standard_normal(shape)
            for term in (calendar.drift, calendar.spell, calendar.noise)
        )
        on_record = min(self.design.now - self.cells.month.min(), 96)
        rates = np.asarray(sum(step.probability * step.places for step in calendar.steps)) / (on_record + 24)
        lag = np.subtract.outer(np.arange(MONTHS_AHEAD), np.arange(MONTHS_AHEAD))
        sizes, steps = calendar.steps[0].typical * rng.standard_normal(shape), np.zeros(shape)
        # In a fleet whose months are seen to differ, the next upset need not pass as the last one did.
        restless = max(2 * max(calendar.spell.probability, calendar.noise.probability) - 1, 0.0)
        for kept in np.unique(calendar.step_kept):
            seen = rates[calendar.step_kept == kept].sum()
            rate = (1 - restless) * seen + restless * (kept == 1) * rates.sum()
            comes = rng.random(shape) < rate
            steps += np.tril(kept ** np.abs(lag)) @ (comes * sizes)
        fading = np.tril(SPELL_KEPT ** np.abs(lag)) * np.sqrt(1 - SPELL_KEPT**2)
        # The present level is known whichever kind a step was, so only the change from it is in doubt.
        past, change = self.design.past, np.eye(len(self.design.months))[self.design.past :]
        change[:, past - 2 : past] = -np.array([1 - self._seen_now, self._seen_now])
        steps += sum(step.either_or(change, rng.random(SAMPLES)) for step in calendar.steps)
        return np.asarray(np.cumsum(drift, axis=0) + steps + fading @ spell + noise)

    @cached_property
    def _passing(self) -> tuple[Floats, float]:
        """The variance of each month's passing effects, and its mean over the events on record."""
        design, calendar = self.design, self.design.calendar
        _, variance = self.part(design.time, [calendar.spell, calendar.noise])
        faded = 1 - SPELL_KEPT ** (2 * np.arange(1, MONTHS_AHEAD + 1))
        variance[design.past :] += calendar.noise.variance + calendar.spell.variance * faded
        month = np.searchsorted(design.months, self.cells.month)
        return variance, float(np.average(variance[month], weights=self.fitted))

    @cached_property
    def season(self) -> Floats:
        """The log factor of each of `design.months`."""
        return self.part(self.design.time, [self.design.calendar.season])[0]

    @property
    def monthly_swing(self) -> float:
        """The standard deviation of good and bad months."""
        return float(np.sqrt(self.design.calendar.noise.variance + self.design.calendar.spell.variance))

    @cached_property
    def trend_in_doubt(self) -> float:
        """The probability that the trend with age is only a season or a spell, which takes one age and a short record."""
        one_age = np.interp(self.cells.age_spread(), [ONE_AGE, 4 * ONE_AGE], [1.0, 0.0])
        return float(_PASSING_TREND * one_age * np.interp(np.ptp(self.cells.month), [12, 24], [1.0, 0.0]))

    def monthly(self, cells: Cells) -> MonthlyFactors:
        """The factors on one group's cells. A month with no cell has those of the calendar alone."""
        design, count = self.design, MONTHS_BEHIND + 1 + MONTHS_AHEAD
        month, matrix = cells.month - design.now + MONTHS_BEHIND, design.matrix(cells)
        by_cell = np.exp(np.clip(matrix @ (self.estimate - self.plain), -12, 12))
        adapted = cells.expected * by_cell
        expected, total = (
            np.bincount(month, values, count).astype(float) for values in (cells.expected, adapted)
        )
        shares = csr_array((adapted / total[month], (month, np.arange(len(month)))), (count, len(month)))
        used = total > 0
        centre = np.log(np.divide(total, expected, out=np.ones(count), where=used))
        variance, on_record = self._passing
        # The mode of a Poisson fit already holds the mean of what is unknown of the past months' effects.
        centre -= on_record / 2
        samples = centre[:, None] + (shares @ matrix) @ self._draws
        return MonthlyFactors(by_cell, centre + variance[-count:] / 2, samples, self.season[-count:])
