"""A fitted life whose figures have no closed form, and come from draws along its profile likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.covariates import Encoding
from prefect_reliability.estimators.core.result import Check, Parameter, check_frame
from prefect_reliability.estimators.life.causes import Cause, drawn_life
from prefect_reliability.estimators.life.charts import reliability_chart
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.estimators.life.estimate import CURVE_COLUMNS, share_failed
from prefect_reliability.estimators.life.fit import LifeFit

_DRAWS = 2001


@dataclass(frozen=True, kw_only=True, eq=False)
class FormFit(LifeFit):
    """`_life` is the single population, whose rows lead `parameters`. Every figure follows `_causes`.

    With covariates the figures are the reference unit's, and `_lives` is on its scale of age.
    """

    _causes: tuple[Cause, ...] = field(repr=False)
    _encoding: Encoding = field(default_factory=Encoding, repr=False)
    _unit: Floats | None = field(default=None, repr=False)
    _rejected: Check | None = field(default=None, repr=False)
    """The single population's check, where `adapt` chose another form."""

    @classmethod
    def beside(cls, single: LifeFit, **changes: Any) -> Self:
        """`single`, as a fit whose figures come from other causes."""
        return cls(**{one.name: getattr(single, one.name) for one in fields(single)} | changes)

    @property
    def causes(self) -> tuple[Cause, ...]:
        return self._causes

    @property
    def distribution(self) -> str:
        return self._causes[0].form.law.name

    def for_unit(self, covariates: Mapping[str, Any]) -> "LifeFit":
        encoding = self._encoding
        if not encoding.terms:
            return super().for_unit(covariates)
        design = encoding.one_design(covariates)
        stretch = float(np.exp((design - (0.0 if self._unit is None else self._unit)) @ self._causes[0].coef))
        return replace(
            self,
            _unit=design,
            _ages=(self._ages[0] * stretch, self._ages[1] * stretch),
            modes={mode: fit.for_unit(covariates) for mode, fit in self.modes.items()},
        )

    @cached_property
    def _reference(self) -> DrawnLife:
        return DrawnLife(tuple(pair for cause in self._causes for pair in cause.estimate.causes))

    @cached_property
    def _drawn(self) -> DrawnLife:
        return self._own(drawn_life(self._causes, _DRAWS, np.random.default_rng(0)))

    def _own(self, life: DrawnLife) -> DrawnLife:
        return life if self._unit is None else life.of_unit(self._unit)

    def _at_log_age(self, log_age: Floats) -> Floats:
        return self._reference.at_log_age(log_age)

    def _estimates(self, shares: Floats) -> Floats:
        life = self._own(self._reference)
        return np.append(life.age_at(np.log1p(-shares)), life.mean())

    def b_life(self, percent: float = 10) -> Parameter:
        ages = self._drawn.age_at(np.log1p(-np.full(1, share_failed(percent))), refinements=8)
        return self._described(f"b{percent:g}", ages)

    def mean_life(self) -> Parameter:
        return self._described("mean_life", self._drawn.mean())

    def _reliability(self, ages: Floats) -> pl.DataFrame:
        return self.banded(ages, np.exp(self._drawn.log_survival(ages[None])))

    def checks(self) -> pl.DataFrame:
        if self._rejected is None:
            return super().checks()
        return check_frame([self._rejected, self._adequacy._replace(check="adapted_distribution")])

    def charts(self) -> dict[str, Chart]:
        """The observed lives are on the reference unit's scale, so another unit has only its fitted curve."""
        return (
            super().charts() if self._unit is None else {"reliability": reliability_chart(self.reliability())}
        )

    def banded(self, ages: Floats, drawn: Floats) -> pl.DataFrame:
        """A curve from its values under each draw: (draws, ages)."""
        return pl.DataFrame([ages, drawn[0], drawn.std(axis=0), *self._limits(drawn)], schema=CURVE_COLUMNS)

    def _limits(self, drawn: Floats) -> tuple[Floats, Floats]:
        ordered, tail = np.sort(drawn, axis=0), round((1 - self._life.level) / 2 * (len(drawn) - 1))
        return np.minimum(ordered[tail], drawn[0]), np.maximum(ordered[-1 - tail], drawn[0])

    def _described(self, name: str, drawn: Floats) -> Parameter:
        lower, upper = map(float, self._limits(drawn))
        low, high = np.sort(drawn)[[round(0.1587 * len(drawn)), round(0.8413 * len(drawn))]]
        error = float(high - low) / 2 if np.isfinite(high) else None
        return Parameter(None, name, float(drawn[0]), error, lower, upper, self._life.level, "profile_draws")
