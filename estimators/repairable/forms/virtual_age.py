"""Kijima's virtual age: how old a unit is in effect, when overhauls and repairs each take a share of age away.

Type II takes its share of the whole virtual age. Type I takes it only of the age gained since the last
overhaul, or for a repair since the last overhaul or repair. `effects` is (overhaul, repair) throughout.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints

OVERHAUL, REPAIR = 0, 1
PLAIN_EFFECTS = (1.0, 0.0)
"""An overhaul is as good as new, and a repair is minimal."""
_MOST_UNRECORDED = 60


class Marks(NamedTuple):
    """Moments in units' lives: `age` after the overhaul that a unit had at its own age `origin`."""

    unit: Ints
    origin: Floats
    age: Floats

    def take(self, rows: Ints | Bools) -> "Marks":
        return Marks(self.unit[rows], self.origin[rows], self.age[rows])

    def join(self, other: "Marks") -> "Marks":
        return Marks(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


NO_MARKS = Marks(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Interventions:
    """Each unit's entry into service, overhauls and repairs, in order. A cycle runs between overhauls."""

    cycles: np.ndarray
    """unit + i·origin, sorted."""
    keys: np.ndarray
    """cycle + i·age in the cycle, sorted."""

    @classmethod
    def of(cls, overhauls: Marks, repairs: Marks = NO_MARKS) -> "Interventions":
        """`overhauls` names every cycle at least once. Failures at one age are one repair."""
        cycles = np.unique(np.r_[np.unique(overhauls.unit), overhauls.unit + 1j * overhauls.origin])
        within = np.searchsorted(cycles, repairs.unit + 1j * repairs.origin) + 1j * repairs.age
        keys = np.sort(np.r_[np.arange(len(cycles)), within], kind="stable")
        return cls(cycles, keys[np.r_[True, keys[1:] != keys[:-1]][: len(keys)]])

    def with_unrecorded_repairs(self, entries: Marks, gap: float) -> "Interventions":
        """Adds a repair every `gap` before each unit's first entry into observation."""
        entry = np.full(int(self.cycles.real.max(initial=0)) + 1, np.inf)
        np.minimum.at(entry, entries.unit, entries.origin + entries.age)
        entry[np.isinf(entry)] = 0.0
        step = np.maximum(gap, entry / _MOST_UNRECORDED)
        unit, number = spread(np.ceil(entry / step - 0.5).astype(np.int64))
        if not len(unit):
            return self
        age = entry[unit] - (number + 0.5) * step[unit]
        cycle = np.searchsorted(self.cycles, unit + 1j * age) - 1
        return Interventions(
            self.cycles, np.unique(np.r_[self.keys, cycle + 1j * (age - self.cycles[cycle].imag)])
        )

    def cycle_of(self, marks: Marks) -> Ints:
        return np.searchsorted(self.cycles, marks.unit + 1j * marks.origin)

    def last_before(self, cycle: Ints, age: Floats, *, inclusive: bool = False) -> Ints:
        """The latest intervention before each age of a cycle. `inclusive` counts one at that very age."""
        found = np.searchsorted(self.keys, cycle + 1j * age, side="right" if inclusive else "left") - 1
        return np.maximum(found, self._openers[cycle])

    @cached_property
    def age(self) -> Floats:
        return np.ascontiguousarray(self.keys.imag)

    @cached_property
    def _openers(self) -> Ints:
        return np.flatnonzero(self.age == 0)

    @cached_property
    def steps(self) -> tuple[Bools, Floats, Floats]:
        """Which are a unit's first, which are (overhauls, repairs), and the age gained before each."""
        own_age = self.cycles.imag[self.keys.real.astype(np.int64)] + self.age
        first = own_age == 0
        kinds = np.array([(self.age == 0) & ~first, self.age > 0], dtype=float)
        return first, kinds, np.where(first, 0.0, np.maximum(np.diff(own_age, prepend=0.0), 0.0))

    def virtual_ages(self, effects: Floats, kijima: int) -> "VirtualAges":
        return (_TypeOne if kijima == 1 else _TypeTwo)(self, effects)

    @cached_property
    def gaps_so_far(self) -> tuple[Floats, Floats, Floats]:
        """Running totals of the gaps that overhauls ended, and that repairs did before and since the last one."""
        first, kinds, gap = self.steps
        overhauled, repaired = _recur(np.where(first, 0.0, 1.0), kinds * gap)
        since = _recur(kinds[REPAIR], kinds[REPAIR] * gap)
        return overhauled, repaired - since, since


@dataclass(frozen=True, eq=False)
class VirtualAges(ABC):
    """Just after each intervention, with derivatives by the two effects."""

    work: Interventions
    effects: Floats

    @property
    @abstractmethod
    def age(self) -> Floats: ...

    @property
    @abstractmethod
    def slopes(self) -> Floats:
        """(2, interventions)"""

    @abstractmethod
    def bends(self, weights: Floats) -> Floats:
        """(2, 2): the second derivatives, summed with `weights`."""


class _TypeOne(VirtualAges):
    @cached_property
    def age(self) -> Floats:
        overhaul_keeps, repair_keeps = 1 - self.effects
        return np.asarray(repair_keeps * self.work.gaps_so_far[2] - overhaul_keeps * self.slopes[OVERHAUL])

    @cached_property
    def slopes(self) -> Floats:
        (overhauled, before, since), (overhaul_keeps, repair_keeps) = self.work.gaps_so_far, 1 - self.effects
        return -np.array([overhauled + repair_keeps * before, overhaul_keeps * before + since])

    def bends(self, weights: Floats) -> Floats:
        return np.asarray((1 - np.eye(2)) * (self.work.gaps_so_far[1] @ weights))


class _TypeTwo(VirtualAges):
    """Each virtual age is keep·(the one before + gap): a bidiagonal system, and so are its derivatives."""

    @cached_property
    def _keep(self) -> Floats:
        return np.asarray((1 - self.effects) @ self.work.steps[1])

    @cached_property
    def age(self) -> Floats:
        return _recur(self._keep, self._keep * self.work.steps[2])

    @cached_property
    def slopes(self) -> Floats:
        _, kinds, gap = self.work.steps
        slopes, present = np.zeros(kinds.shape), kinds.any(axis=1)
        slopes[present] = _recur(self._keep, -kinds[present] * (np.roll(self.age, 1) + gap))
        return slopes

    def bends(self, weights: Floats) -> Floats:
        carried = _recur(self._keep, weights, backwards=True)
        cross = (self.work.steps[1] * carried)[:, 1:] @ self.slopes[:, :-1].T
        return np.asarray(-cross - cross.T)


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """Each row repeated `counts` times, and the number from 0 of each repeat."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]


def _recur(keep: Floats, added: Floats, *, backwards: bool = False) -> Floats:
    """x[j] = keep[j]·x[j − 1] + added[j] along the last axis, or `backwards` the transposed system."""
    if not added.size:
        return added
    band = np.ones((2, len(keep)), order="F")
    band[1, :-1] = -keep[1:]
    solved, _ = dtbtrs(band, added.reshape(-1, len(keep)).T, uplo="L", trans="NT"[backwards], diag="U")
    return np.asarray(solved.T.reshape(added.shape))
