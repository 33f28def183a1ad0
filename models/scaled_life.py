"""A life with covariates: each row's is the reference unit's, stretched (accelerated failure time)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.models.life import Life


@dataclass(frozen=True, eq=False)
class ScaledLife(Life):
    """A row's life is `base` times exp(design·coef). Asked of no row, it answers for the reference unit."""

    base: Life
    coef: Floats
    """(draws, terms)"""
    design: Floats
    """(rows, terms)"""
    factor: Floats | None = None
    """Once rows are taken, what each one's life is multiplied by: (draws, rows)."""

    def __post_init__(self) -> None:
        vars(self).update(
            draws=self.base.draws, shape=self.base.shape, monotone_hazard=self.base.monotone_hazard
        )

    def take(self, draws: Ints | slice, rows: Ints | None = None) -> "ScaledLife":
        coef = self.coef[draws]
        factor = None if rows is None else np.exp(coef @ self.design[rows].T)
        return ScaledLife(self.base.take(draws), coef, self.design, factor)

    def stretch(self, rows: Ints) -> Floats:
        return np.exp(self.design[rows] @ self.coef[0])

    def _like(self, values: ArrayLike) -> Floats | float:
        if self.factor is None:
            return 1.0
        return self.factor.reshape(self.factor.shape + (1,) * (np.ndim(values) - 2))

    def _on_base(self, age: ArrayLike) -> Floats:
        return np.asarray(age, dtype=float) / self._like(age)

    def log_survival(self, age: ArrayLike) -> Floats:
        return self.base.log_survival(self._on_base(age))

    def age_at(self, log_survival: Floats) -> Floats:
        return self.base.age_at(log_survival) * self._like(log_survival)

    def hazard(self, age: Floats) -> tuple[Floats, Floats]:
        (hazard, slope), factor = self.base.hazard(self._on_base(age)), self._like(age)
        return hazard / factor, slope / factor**2

    def mean(self) -> Floats:
        return self.base.mean() if self.factor is None else self.base.mean()[:, None] * self.factor

    def mean_to(self, age: ArrayLike) -> Floats:
        return self.base.mean_to(self._on_base(age)) * self._like(age)

    def renewals(self, age: ArrayLike, variance: bool = False) -> Floats:
        return self.base.renewals(self._on_base(age), variance)
