"""Money over time: what a cost that comes at a later age is worth at age zero."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from prefect_reliability.constants import MONTH_DAYS, YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.state import UsageRates
from prefect_reliability.schemas.errors import InputError

_DAYS_IN = {"weeks": 7.0, "months": MONTH_DAYS, "years": YEAR_DAYS}
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_AGES = ((_POINTS + 1) / 2) ** 2
"""Shares of a span, crowded towards its start, where early failures make a curve steep."""
_NEGLIGIBLE = 30.0


@dataclass(frozen=True)
class Discount:
    """`force` is the continuous rate for each unit of the model's scale. At zero, nothing is discounted."""

    force: float = 0.0

    @classmethod
    def of(cls, yearly: float, usage_rates: UsageRates) -> "Discount":
        """At the pace of a unit with median usage. Raises `InputError` where nothing ties the scale to time."""
        if not yearly:
            return cls()
        typical = np.zeros(0)
        if usage_rates.meters:
            meter, spread, typical = usage_rates.unknown_meter()
            if np.isnan(usage_rates.rates[:, meter]).any():
                typical[meter] = np.exp(spread[0, 0])
        pace = float(usage_rates.per_day(0, typical[None])[0])
        if not pace > 0 and usage_rates.scale not in _DAYS_IN:
            raise InputError(
                f"`discount_rate` needs to know how fast units gain {usage_rates.scale}, and no unit in service "
                "shows that. Map a date column, or remove the key."
            )
        return cls(
            float(np.log1p(yearly)) / YEAR_DAYS / (pace if pace > 0 else 1 / _DAYS_IN[usage_rates.scale])
        )

    def factor(self, age: ArrayLike) -> Floats:
        return np.exp(-self.force * np.asarray(age)) if self.force else np.ones(np.shape(age))

    def annuity(self, age: ArrayLike) -> Floats:
        """The worth of a cost rate of 1 up to `age`."""
        return np.asarray(age * exprel(-self.force * np.asarray(age)) if self.force else age, dtype=float)

    def stream(self, rate: Callable[[Floats], Floats], end: ArrayLike) -> Floats:
        """The worth of a cost rate up to each `end`. `rate` takes ages along a further, last axis."""
        span = np.minimum(np.atleast_1d(end), _NEGLIGIBLE / self.force)[..., None]
        return np.asarray(
            (span * self.factor(span * _AGES) * rate(span * _AGES)) @ (_WEIGHTS * np.sqrt(_AGES))
        )

    def worth(self, total: Callable[[Floats], Floats], end: ArrayLike) -> Floats:
        """The worth of costs whose running `total` is given, up to each `end`."""
        end = np.atleast_1d(np.asarray(end, dtype=float))
        return (
            self.factor(end) * total(end) + self.force * self.stream(total, end) if self.force else total(end)
        )
