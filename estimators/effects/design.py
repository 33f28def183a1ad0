"""The coordinates of the effects, their priors, and which of them bear on each cell.

Every size here is a standard deviation in the log of the rate, and only the scale of a wide prior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import effective_count, sum_by
from prefect_reliability.estimators.effects.cells import MONTHS_AHEAD, MONTHS_BEHIND, Cells
from prefect_reliability.estimators.effects.shrinkage import GaussianTerm, Step

SPELL_KEPT = 0.75
"""The share of a good or bad spell that is left a month later."""
_SHOCKS_KEPT = (0.85, 0.0)
"""The same for the steps that do not last: an episode, and one freak month."""
_STEPS, _STEP_SIZE, _STEP_ODDS = 3, 0.6, 1 / 600
"""The level may take so many steps, and each has these odds in any one month."""
_KNOTS = np.array([1 / 1024, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85, 1.0, 1.3, 2.0])
"""Where the age curve may bend, as multiples of the oldest age seen. It departs no further after the last."""
_FEW_COHORTS, _MANY_COHORTS = 4, 14
"""What a few cohorts did at some age may have been their own luck. It takes many to show a law of age."""
_HALF_COHORT = 10
"""A cohort with so many failures counts as half of one."""
_OWN_SHAPES, _OWN_SLOPES = 4, 100
"""So many of the largest groups may drift and bend apart from the rest, and so many may differ in slope."""
_HALF_YEARS = 17
_SEASON_MONTHS, _UNREPEATED_SEASON = (24, 48), 0.05
"""A season is a pattern that repeats. Its prior odds are these in a record of two years, and even from four."""


class TermBlock(NamedTuple):
    """Some of the coordinates, and the terms whose sum they are."""

    place: slice
    terms: list[GaussianTerm]

    @property
    def probability(self) -> float:
        """That the likeliest of its terms is present."""
        return max(term.probability for term in self.terms)


@dataclass(frozen=True)
class CalendarTerms:
    """The terms of the calendar. A basis has rows for the months to come, and columns only for those past."""

    season: GaussianTerm
    drift: GaussianTerm
    spell: GaussianTerm
    """Runs of good or bad months."""
    noise: GaussianTerm
    """Single good or bad months."""
    steps: list[Step]
    step_kept: Floats
    """For each column of a step's basis, the share of it that is left a month later."""

    @property
    def level(self) -> list[GaussianTerm]:
        """All but the season."""
        return [*self.steps, self.noise, self.spell, self.drift]


class Design:
    """log rate = log expected + level + slope·log age + calendar + cohort + bend + group.

    The level and the slope are refitted freely, since a model that knew no calendar has them wrong. Where
    `shared`, one model expects for all groups, and they differ by random effects. Otherwise each has its own.
    """

    def __init__(self, cells: Cells, groups: int, now: int, seen: Floats, shared: bool) -> None:
        self.now, self.groups, self.shared = now, groups, shared
        self.months = np.union1d(cells.month, np.arange(now - MONTHS_BEHIND, now + MONTHS_AHEAD + 1))
        self.past = int(np.searchsorted(self.months, now, side="right"))
        self.cohorts = np.union1d(cells.cohort, [now + 1])
        self.knots = np.log(cells.age.max() * _KNOTS)
        self.centre = float(np.average(np.log(cells.age), weights=cells.expected))
        self.rank = np.argsort(np.argsort(-np.bincount(cells.group, cells.events, groups), kind="stable"))
        self.shapes = min(groups, _OWN_SHAPES) if groups > 1 else 0
        by_cohort = sum_by(np.searchsorted(self.cohorts, cells.cohort), cells.events, 0)
        # Kish's count alone would let a few large new cohorts hide the many older ones that bear them out.
        replicates = max(effective_count(by_cohort), (by_cohort / (by_cohort + _HALF_COHORT)).sum())
        self.bend_trust = float(np.interp(replicates, [_FEW_COHORTS, _MANY_COHORTS], [0.01, 1.0])) ** 2
        bends = _bends(self.knots) * self.bend_trust
        self.blocks: list[TermBlock] = []
        self.size = 0

        self.free = self._add(GaussianTerm(np.diag(np.repeat([3.0, 2.0], 1 if shared else groups)), 1.0, 1.0))
        # The share of a month that is on record is itself uncertain, by about a quarter of what is missing.
        uncertainty = np.minimum(0.25 * (1 - seen) / np.maximum(seen, 1e-3), 3.0)
        self.incomplete = self._add(GaussianTerm(np.diag(uncertainty), 1.0, 1.0))
        fixed = len(self.blocks)
        self.calendar = calendar = _calendar(self.months, self.past, int(cells.month.min()))
        self.time = self._add(
            *calendar.steps, calendar.season, calendar.noise, calendar.spell, calendar.drift
        )
        self.bend = self._add(GaussianTerm(bends, 0.4))
        self.cohort = self._add(*_cohort_terms(self.cohorts))
        if shared:
            self.level = self._add(GaussianTerm(np.eye(groups), 0.5, 0.25))
            self.slope = self._add(GaussianTerm(np.eye(min(groups, _OWN_SLOPES)), 0.2))
        if self.shapes:
            each, walk = np.eye(self.shapes), np.tri(_HALF_YEARS)
            self.own_bend = self._add(GaussianTerm(np.asarray(np.kron(each, bends)), 0.3))
            self.own_drift = self._add(GaussianTerm(np.asarray(np.kron(each, walk - walk.mean(axis=0))), 0.1))
        self.learnt = self.blocks[fixed:]

    def _add(self, *terms: GaussianTerm) -> TermBlock:
        self.blocks.append(TermBlock(slice(self.size, self.size + len(terms[0].basis)), list(terms)))
        self.size = self.blocks[-1].place.stop
        return self.blocks[-1]

    def matrix(self, cells: Cells, observed: bool = False) -> csr_array:
        """(cells, coordinates). Only `observed` cells can be short of reports."""
        ones, rank = np.ones(len(cells.age)), self.rank[cells.group]
        log_age = np.clip(np.log(cells.age), self.knots[0], self.knots[-1])
        line, lines = (0 * cells.group, 1) if self.shared else (cells.group, self.groups)
        knot = _between(log_age, self.knots)
        cohort = np.minimum(np.searchsorted(self.cohorts, cells.cohort), len(self.cohorts) - 1)
        entries = [
            (self.free, line, ones),
            (self.free, lines + line, log_age - self.centre),
            (self.time, np.searchsorted(self.months, cells.month), ones),
            (self.cohort, cohort, ones),
            *((self.bend, index, share) for index, share in knot),
        ]
        if observed:
            month = cells.month - self.now + MONTHS_BEHIND
            entries.append((self.incomplete, month, ones * (month >= 0)))
        if self.shared:
            entries.append((self.level, cells.group, ones))
            entries.append((self.slope, rank, (log_age - self.centre) * (rank < _OWN_SLOPES)))
        if self.shapes:
            half_year = _between(cells.month - self.now, 6 * np.arange(1 - _HALF_YEARS, 1))
            for block, near, width in (
                (self.own_bend, knot, len(self.knots)),
                (self.own_drift, half_year, _HALF_YEARS),
            ):
                entries += [(block, rank * width + at, share * (rank < self.shapes)) for at, share in near]
        columns = np.column_stack([block.place.start + index for block, index, _ in entries])
        values = np.column_stack([value for _, _, value in entries])
        # An entry that does not apply has the value 0, so any column will do for it.
        parts = (
            values.ravel(),
            columns.clip(0, self.size - 1).ravel(),
            np.arange(len(ones) + 1) * len(entries),
        )
        return csr_array(parts, shape=(len(ones), self.size))


def _between(values: Floats | Ints, knots: Floats | Ints) -> list[tuple[Ints, Floats]]:
    """The two knots about each value, with their shares in a straight line between them."""
    place = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(np.int64), len(knots) - 2)
    return [(below, below + 1 - place), (below + 1, place - below)]


def _bends(knots: Floats) -> Floats:
    """A slope that walks at random in log age: a power law whose shape changes."""
    spacing = np.minimum(np.gradient(knots)[1:-1], 0.7)
    return np.asarray(np.maximum(knots[:, None] - knots[1:-1], 0.0) * np.sqrt(spacing))


def _calendar(months: Ints, past: int, first: int) -> CalendarTerms:
    """A bin of a whole year has no season, and holds the mean of its months' passing effects."""
    width = np.minimum(np.diff(months, append=months[-1] + 1), 12.0)
    since, lag = np.tri(len(months), past), np.maximum(months[:, None] - months[:past], 0)
    fresh = np.sqrt(1 - SPELL_KEPT ** (2 * np.append(np.inf, np.diff(months[:past]))))
    spell_months = (1 + SPELL_KEPT) / (1 - SPELL_KEPT)
    spell = since * SPELL_KEPT**lag * fresh * np.sqrt(np.minimum(spell_months / width, 1))[:, None]
    harmonic = np.arange(1, 7)
    angle = 2 * np.pi * np.outer(months % 12, harmonic) / 12
    waves = np.hstack([np.cos(angle), np.sin(angle)]) * np.tile(harmonic**-1.5, 2) * (width == 1)[:, None]
    later = months[:past] > min(first, months[past - 1] - 1)
    shocks = [(since * kept**lag)[:, later & (width[:past] == 1)] for kept in _SHOCKS_KEPT]
    steps = np.hstack([since[:, later], *shocks])
    odds = np.exp(np.interp(months[past - 1] - first, _SEASON_MONTHS, [np.log(_UNREPEATED_SEASON), 0.0]))
    return CalendarTerms(
        season=GaussianTerm(waves, 0.25, 0.01, absent=1 / (1 + odds)),
        drift=GaussianTerm(since * np.sqrt(width[:past]), 0.03, 1e-4),
        spell=GaussianTerm(spell, 0.1, 0.002),
        noise=GaussianTerm(np.eye(len(months), past) / np.sqrt(width[:past]), 0.1, 0.01),
        steps=[Step(steps, _STEP_SIZE, odds=_STEP_ODDS) for _ in range(_STEPS)],
        step_kept=np.repeat([1.0, *_SHOCKS_KEPT], [later.sum(), *(shock.shape[1] for shock in shocks)]),
    )


def _cohort_terms(cohorts: Ints) -> list[GaussianTerm]:
    """A change of build that lasts, good and bad batches, and builds that drift."""
    since, gaps = np.tri(len(cohorts)), np.minimum(np.diff(cohorts, prepend=cohorts[0]), 24)
    return [
        Step(since[:, 1:], _STEP_SIZE, odds=0.1 / max(len(cohorts), 20)),
        GaussianTerm(np.eye(len(cohorts)), 0.1, 0.002),
        GaussianTerm(since * np.sqrt(gaps), 0.03),
    ]
