"""Exposure and events in strata of like units: the same age, and about as many earlier failures.

Within a stratum every healthy cohort fails at one rate, whatever the shape of the hazard or the spread
of frailty, so no model need be fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.incomplete import ReportingDelay

_AGE_STEP = 1.08
_TICKS = 20_000
_BLOCK = 200_000
_EARLIER = np.array([1, 2, 3, *np.ceil(5 * 1.3 ** np.arange(28))])
"""A unit moves to the next class on reaching each of these numbers of failures."""


@dataclass(frozen=True, kw_only=True, eq=False)
class AgeRecord:
    """Windows of observation, and their events sorted by window and age. A masked event has mode −1."""

    start: Floats
    end: Floats
    quantity: Floats
    size: Floats
    """What a unit's rate is in proportion to, such as a pipe's length."""
    slack_days: Floats
    per_day: Floats
    event_window: Ints
    event_age: Floats
    event_mode: Ints
    event_count: Floats
    modes: int
    delay: ReportingDelay
    whole_days: bool
    by_unit: bool = True
    """Whether an event's window is known. Where it is not, all units are in one class."""


@dataclass(frozen=True, eq=False)
class StratumTally:
    """`exposure` is (cohorts, classes, ages). The rest lists events; the last mode is all modes together."""

    exposure: Floats
    mode: Ints
    cohort: Ints
    stratum: Ints
    count: Floats
    modes: int


class Strata:
    """A history cut into stretches that each lie in one class.

    A unit's failures at one age count once, and a batch stays in the first class, since nothing says which
    of its units failed.
    """

    def __init__(self, history: AgeRecord) -> None:
        self.history = history
        window, age = history.event_window, history.event_age
        alone = (history.quantity[window] == 1) & history.by_unit
        fresh = np.ones(len(age), dtype=bool)
        fresh[1:] = (window[1:] != window[:-1]) | (age[1:] != age[:-1])
        occasion = np.cumsum(fresh) - 1
        first = np.maximum.accumulate(np.where(np.diff(window, prepend=-1) > 0, occasion, 0))
        earlier = (occasion - first) * alone
        classes = np.searchsorted(_EARLIER, earlier, side="right")
        moves = np.flatnonzero(
            fresh & alone & (np.searchsorted(_EARLIER, earlier + 1, side="right") > classes)
        )
        # Each window opens in class 0, and each move ends one stretch and opens the next.
        rows = len(history.start)
        self.window = np.concatenate([np.arange(rows), window[moves]])
        self.start = np.concatenate([history.start, age[moves]])
        self.level = np.concatenate([np.zeros(rows, dtype=np.int64), classes[moves] + 1])
        self.end = history.end[self.window]
        self.end[np.where(classes[moves] == 0, window[moves], rows + np.arange(len(moves)) - 1)] = age[moves]
        self.weight = (history.quantity * history.size)[self.window]
        self.classes = int(self.level.max(initial=0)) + 1

        named = np.flatnonzero(history.event_mode >= 0)
        again = np.ones(len(named), dtype=bool)
        again[
            np.unique(occasion[named] * history.modes + history.event_mode[named], return_index=True)[1]
        ] = False
        named, every = named[~(again & alone[named])], np.flatnonzero(fresh | ~alone)
        self.event = np.concatenate([named, every])
        self.mode = np.concatenate([history.event_mode[named], np.full(len(every), history.modes)])
        self.count = np.where(alone, 1.0, history.event_count)[self.event]
        self.stratum = (classes * (len(self.edges) - 1) + self._bin(age))[self.event]

    def by_cohort(self, cohort: Ints, cohorts: int) -> StratumTally:
        """`cohort` numbers each window. Exposure counts only as far as its events would have been reported."""
        delay, cell = self.history.delay, cohort[self.window] * self.classes + self.level
        exposure = self._between(cell, cohorts, self.start, self.end, self.weight)
        for mark, rows, start in self._latest(delay.days):
            hidden = self.weight[rows] * delay.weights[mark]
            exposure -= self._between(cell[rows], cohorts, start, self.end[rows], hidden)
        return self._tally(exposure, cohort[self.history.event_window])

    def by_period(self, cuts: Floats, days_ago: Floats) -> StratumTally:
        """Cohort 0 is the last `cuts[0]` days, cohort 1 the days before back to `cuts[1]`, and so on to the start."""
        delay = self.history.delay
        marks = np.unique(np.concatenate([cuts, delay.days]))
        size = len(marks) + 1
        latest = self._between(
            len(marks) * self.classes + self.level, size, self.start, self.end, self.weight
        )
        for mark, rows, start in self._latest(marks):
            latest += self._between(
                mark * self.classes + self.level[rows], size, start, self.end[rows], self.weight[rows]
            )
        place = np.searchsorted(
            marks, np.maximum(np.concatenate([[0.0], cuts, [np.inf]])[:, None], delay.days)
        )
        reported = np.einsum("cjka,j->cka", latest[place], delay.weights)
        return self._tally(np.diff(reported, axis=0), np.searchsorted(cuts, days_ago, side="right"))

    def _tally(self, exposure: Floats, cohort: Ints) -> StratumTally:
        exposure[exposure < 1e-11 * exposure.max(initial=0.0)] = 0.0
        return StratumTally(
            exposure, self.mode, cohort[self.event], self.stratum, self.count, self.history.modes + 1
        )

    @cached_property
    def _tick(self) -> float:
        return 1.0 if self.history.whole_days else float(self.history.end.max()) / _TICKS

    @cached_property
    def edges(self) -> Floats:
        """The ages that bound the bins: whole ticks, each bin about 8% longer than the last."""
        steps = np.log(max(self.history.end.max() / self._tick, 1.0)) / np.log(_AGE_STEP)
        return np.append(0.0, np.unique(np.ceil(_AGE_STEP ** np.arange(steps + 2)))) * self._tick

    @cached_property
    def _bin_of_tick(self) -> Ints:
        ticks = np.rint(self.edges / self._tick)
        return np.maximum(np.searchsorted(ticks, np.arange(ticks[-1] + 1)) - 1, 0)

    def _bin(self, age: Floats) -> Ints:
        return self._bin_of_tick[np.ceil(age / self._tick).astype(np.int64)]

    @cached_property
    def _recency(self) -> tuple[Ints, Floats, Floats]:
        """The stretches by how many days ago they ended; those days; and their pace."""
        history = self.history
        usage_rates = history.per_day[self.window]
        ago = history.slack_days[self.window] + (history.end[self.window] - self.end) / np.maximum(
            usage_rates, 1e-30
        )
        order = np.argsort(ago, kind="stable")
        return order, ago[order], usage_rates[order]

    def _latest(self, days: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """What lies within each of the last `days`, in blocks: which of them, the stretch, and its start."""
        order, ago, usage_rates = self._recency
        counts = np.searchsorted(ago, days)
        blocks = np.cumsum(counts) // _BLOCK
        for block in np.unique(blocks):
            marks = np.flatnonzero(blocks == block)
            mark, place = (
                np.repeat(marks, counts[marks]),
                np.concatenate([np.arange(n) for n in counts[marks]]),
            )
            rows = order[place]
            yield (
                mark,
                rows,
                np.maximum(self.end[rows] - (days[mark] - ago[place]) * usage_rates[place], self.start[rows]),
            )

    def _between(self, cell: Ints, cohorts: int, start: Floats, end: Floats, weight: Floats) -> Floats:
        """(cohorts, classes, ages): the weighted length of the stretches that falls in each bin."""
        shape = (cohorts, self.classes, len(self.edges) - 1)
        size, first = shape[0] * shape[1] * shape[2], cell * shape[2]
        low, high = first + self._bin(start), first + self._bin(end)
        opened = (np.bincount(low, weight, size) - np.bincount(high, weight, size)).reshape(shape)
        moment = (np.bincount(high, weight * end, size) - np.bincount(low, weight * start, size)).reshape(
            shape
        )
        return moment + opened * self.edges[:-1] + np.cumsum(opened, axis=2) * np.diff(self.edges)
