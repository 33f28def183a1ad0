"""The state of a fleet whose overhauls or repairs are imperfect, so that a unit's past work sets its virtual age."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.repairable.forms.paths import Repair, frailty_strata, run_paths
from prefect_reliability.estimators.repairable.forms.virtual_age import OVERHAUL, REPAIR, spread
from prefect_reliability.models.state import ESTIMATE, RepairableState

_PATHS_IN_ALL = 8_192
_PATHS_A_DRAW = 128
_LEAST_PATHS, _MOST_PATHS = 16, 2_048


class Anchors(NamedTuple):
    """Overhauls and repairs: the age since the last overhaul at which each came, and the virtual age after it."""

    age: Floats
    virtual_age: Floats
    slopes: Floats
    """(2, anchors): of `virtual_age`, by the effects of an overhaul and of a repair."""


@dataclass(frozen=True, kw_only=True, eq=False)
class VirtualAgeState(RepairableState):
    """Ages still count from the last overhaul. The power laws are read at the virtual age that goes with them."""

    anchors: Anchors
    first_anchor: Ints
    """Each row's last overhaul, or its entry into service. Its repairs since then follow, up to `last_anchor`."""
    last_anchor: Ints
    seen_anchor: Ints

    def virtual_age(self, ages: Floats) -> Floats:
        return self._virtual(ESTIMATE, self.last_anchor, ages)[0]

    def renewed(self, ages: Floats, anew: Bools) -> "VirtualAgeState":
        before, rows = self.virtual_age(np.nan_to_num(ages)), len(ages)
        since = before - (self.anchors.virtual_age[self.first_anchor] if self.kijima == 1 else 0.0)
        after = np.where(anew, 0.0, before - self.effects[0, OVERHAUL] * since)
        work = Anchors(np.zeros(rows), after, np.zeros((2, rows)))
        anchors = Anchors(*(np.concatenate(pair, axis=-1) for pair in zip(self.anchors, work, strict=True)))
        last = len(self.anchors.age) + np.arange(rows)
        state = cast("VirtualAgeState", super().renewed(ages, anew))
        return replace(state, anchors=anchors, first_anchor=last, last_anchor=last)

    def mean_count(self, draws: Ints, rows: Ints, ages: Floats) -> Floats:
        """Along each row's own record of repairs, and with no more of them after it."""
        counts = (self.last_anchor - self.first_anchor + 1)[rows]
        place, number = spread(counts)
        anchor, first = self.first_anchor[rows][place] + number, np.cumsum(counts) - counts
        opens = self.anchors.age[anchor]
        before = self._counts(draws, rows[place], anchor, opens)
        keys = np.arange(len(rows)).reshape(-1, *[1] * (ages.ndim - 1)) + 1j * np.nan_to_num(ages)
        found = np.searchsorted(place + 1j * opens, keys, side="right") - 1
        if number.any():
            closes = np.where(np.roll(number, -1) > 0, np.roll(opens, -1), opens)
            gains = self._counts(draws, rows[place], anchor, closes) - before
            so_far = np.cumsum(gains, axis=-1) - gains
            before -= so_far - so_far[..., first[place]]
        return self._counts(draws, rows, anchor[found], ages) - before[..., found]

    def seen_count(self, draws: Ints, windows: Ints, ages: Floats) -> Floats:
        return self._counts(draws, self.seen_row[windows], self.seen_anchor[windows], ages)

    def count_ahead(
        self, draws: Ints, rows: Ints, start: Floats, ages: Floats, frailty: Floats, spread: Floats
    ) -> Floats:
        """Each failure to come takes age away, so the count is simulated. A draw's paths differ from another's
        only through the parameters."""
        if not self.effects[:, REPAIR].any():
            return super().count_ahead(draws, rows, start, ages, frailty, spread)
        alone = len(draws) == 1 and draws[0] == 0 and self.draws > 1
        paths = (
            np.clip(_PATHS_IN_ALL // len(self.age), _LEAST_PATHS, _MOST_PATHS)
            if alone
            else -(-_PATHS_A_DRAW // start.size)
        )
        shape = (len(draws), *start.shape, int(paths))

        def each(values: Floats) -> Floats:
            return np.broadcast_to(values[..., None], shape).ravel()

        rates, shapes = self.law_rates(draws, rows), self.shape[draws]
        strata = frailty_strata(np.broadcast_to(spread, frailty.shape), shape[-1])
        laws = range(rates.shape[1])
        repair = Repair(
            np.array([each(rates[:, law, :, None] * frailty) * strata.ravel() for law in laws]),
            np.array([each(shapes[:, law, None, None]) for law in laws]),
            each(self.effects[draws, REPAIR, None, None]),
            self.kijima,
        )
        anchor = self.last_anchor[rows]
        since = np.maximum(start - self.anchors.age[anchor, None], 0.0)
        spans = np.broadcast_to(
            np.maximum(ages - start[..., None], 0.0)[:, :, None], (*shape, ages.shape[-1])
        )
        # Rows differ in their random numbers, so that their errors cancel in the fleet's total.
        stream = np.broadcast_to(np.arange(np.prod(shape[1:])).reshape(shape[1:]), shape).ravel()
        age = each(self._virtual(draws, anchor, start))
        ran = run_paths(
            repair, age, each(since), spans.reshape(len(age), -1), stream, int(rows[0]), shape[-1]
        )
        return self.by_mode(ran.counts.reshape(len(laws), *shape, -1).mean(axis=-2).swapaxes(0, 1))

    def _virtual(self, draws: Ints, anchor: Ints, ages: Floats) -> Floats:
        """(draws, *ages.shape). The virtual age after work is taken as linear in the effects' errors."""
        anchor = anchor.reshape(anchor.shape + (1,) * (ages.ndim - anchor.ndim))
        moved = np.tensordot(self._errors[draws], self.anchors.slopes[:, anchor], 1)
        since = np.maximum(ages - self.anchors.age[anchor], 0.0)
        return np.maximum(self.anchors.virtual_age[anchor] + moved, 0.0) + since

    def _counts(self, draws: Ints, rows: Ints, anchor: Ints, ages: Floats) -> Floats:
        """The mean count from a virtual age of zero."""
        return self.count_at(draws, rows, self._virtual(draws, anchor, ages))

    @cached_property
    def _errors(self) -> Floats:
        return np.asarray(self.effects - self.effects[0])
