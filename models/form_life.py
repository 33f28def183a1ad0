"""A life with a limited or mixed population, a threshold or competing modes, as decisions ask about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.models.life import Life

_STEPS = 192
_COARSER = 6
"""Each grid of the renewal equation reaches this many times as far as the one before."""
_MOST_GRIDS = 16
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class _Successors:
    """What a slot's replacements add to its first failure, under every draw. Solved when first asked for."""

    life: DrawnLife

    @cached_property
    def table(self) -> tuple[Floats, Floats]:
        """Ages, and at them the addition to the mean and to the variance: (2, draws, ages).

        Such a life has no one scale, so the equation is solved on ever coarser grids, each for its own ages.
        """
        estimate = self.life.take(slice(1))
        eventually = -np.expm1(estimate.log_survival([np.inf]))
        first, last = estimate.age_at(np.log1p(-eventually * np.array([0.05, 0.999])))
        grids = int(np.clip(np.ceil(np.log(200 * last / first) / np.log(_COARSER)), 1, _MOST_GRIDS - 1)) + 1
        ages, extras = [], []
        for grid in range(grids):
            own = slice(_STEPS // _COARSER + 1 if grid else 0, None)
            at, extra = self._solve(first * _COARSER**grid)
            ages.append(at[own])
            extras.append(extra[..., own])
        return np.concatenate(ages), np.concatenate(extras, axis=-1)

    def _solve(self, end: float) -> tuple[Floats, Floats]:
        """F(t) = ∫ S(t − u) dM(u), with S averaged over each step. That holds even where a step is many lives."""
        ages, step = np.linspace(0.0, end, _STEPS + 1), end / _STEPS
        survival = np.exp(self.life.log_survival(np.linspace(0.0, end, 2 * _STEPS + 1)[None]))
        failed, edges = 1 - survival[:, ::2], survival[:, ::2]
        average = (edges[:, :-1] + 4 * survival[:, 1::2] + edges[:, 1:]) / 6
        average[:, 0] = np.maximum(self.life.mean_to(step) / step, 1e-12)
        gains = np.zeros_like(average)
        for now in range(_STEPS):
            earlier = np.einsum("dj,dj->d", gains[:, :now], average[:, now:0:-1])
            gains[:, now] = (failed[:, now + 1] - earlier) / average[:, 0]
        mean = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))
        spectra = np.fft.rfft([gains, (mean[:, 1:] + mean[:, :-1]) / 2], 2 * _STEPS)
        pairs = np.pad(np.fft.irfft(spectra[0] * spectra[1])[:, :_STEPS], ((0, 0), (1, 0)))
        variance = np.maximum(2 * pairs + mean * (1 - mean), 0.0)
        return ages, np.array([np.maximum(mean - failed, 0.0), variance - failed * (1 - failed)])


@dataclass(frozen=True, eq=False)
class FormLife(Life):
    """Alike for every row. Its hazard may rise and fall, and some of its parts may never fail."""

    life: DrawnLife
    _successors: _Successors
    _taken: Ints
    """Which of the successors' draws these are."""

    shape = None
    monotone_hazard = False

    def __post_init__(self) -> None:
        vars(self).update(draws=self.life.draws)

    @classmethod
    def of(cls, life: DrawnLife) -> "FormLife":
        return cls(life, _Successors(life), np.arange(life.draws))

    def take(self, draws: Ints | slice, rows: Ints | None = None) -> "FormLife":
        return FormLife(self.life.take(draws), self._successors, self._taken[draws])

    def log_survival(self, age: ArrayLike) -> Floats:
        return self.life.log_survival(age)

    def age_at(self, log_survival: Floats) -> Floats:
        return self.life.age_at(log_survival)

    def hazard(self, age: Floats) -> tuple[Floats, Floats]:
        before, at, after = (self.log_survival(age * (1 + side * _NUDGE)) for side in (-1, 0, 1))
        step = age * _NUDGE
        return (before - after) / (2 * step), (2 * at - before - after) / step**2

    def mean(self) -> Floats:
        return self.life.mean()

    def mean_to(self, age: ArrayLike) -> Floats:
        return self.life.mean_to(age)

    def renewals(self, age: ArrayLike, variance: bool = False) -> Floats:
        age = np.maximum(age, 0.0)
        (ages, extras), first = self._successors.table, self.cdf(age)
        cell = np.clip(np.searchsorted(ages, age), 1, len(ages) - 1)
        onward = (age - ages[cell - 1]) / (ages[cell] - ages[cell - 1])
        place = cell + len(ages) * self._taken.reshape((-1,) + (1,) * (age.ndim - 1))
        low, high = (extras[int(variance)].take(place - back) for back in (1, 0))
        return np.maximum(first * (1 - first * variance) + low + onward * (high - low), 0.0)
