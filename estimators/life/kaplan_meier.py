"""Reliability with no distribution assumed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.life.lives import Lives, as_lives

_MOST_SWEEPS = 500


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """The Kaplan-Meier (product-limit) estimate of reliability.

    Attributes:
        age: Each distinct age of failure.
        at_risk: The parts at risk at that age.
        failures: The failures at that age.
    """

    age: Floats
    at_risk: Floats
    failures: Floats

    @property
    def reliability(self) -> Floats:
        """The estimated share of parts still working just after each `age`."""
        return np.multiply.accumulate(np.maximum(1 - self.failures / self.at_risk, 0.0))

    @property
    def midpoints(self) -> Floats:
        """The share failed, halfway up each step: the positions on a probability plot."""
        after = self.reliability
        return 1 - (np.concatenate([[1.0], after])[:-1] + after) / 2

    @property
    def std_error(self) -> Floats:
        """Greenwood's. NaN once the estimate has reached zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = self.failures / (self.at_risk * (self.at_risk - self.failures))
            return self.reliability * np.sqrt(np.cumsum(steps))

    def table(self, level: float = 0.95) -> pl.DataFrame:
        """at, estimate, std_error, lower, upper. The bounds are set on log(−log), so they lie within 0 and 1."""
        estimate, error = self.reliability, self.std_error
        with np.errstate(all="ignore"):
            power = np.exp(normal_quantile(level) * error / (estimate * -np.log(estimate)))
            bounds = {"lower": estimate**power, "upper": estimate ** (1 / power)}
        return pl.DataFrame({"at": self.age, "estimate": estimate, "std_error": error, **bounds}).fill_nan(
            None
        )


def kaplan_meier(time: Any, failed: Any = None, *, quantity: Any = None, start: Any = None) -> KaplanMeier:
    """Estimate reliability with no distribution assumed, under right censoring and late entry.

    A survivor whose age ties with a failure counts as at risk of it. With late entry, the estimate is conditional
    on surviving to the earliest `start`.

    Args:
        time: Each part's age when it failed or was last seen working.
        failed: Whether it failed. By default all did.
        quantity: The number of such parts.
        start: The age at which observation began.

    Returns:
        The estimate at each age of failure. Its `table()` adds confidence intervals.

    Raises:
        InvalidDataError: An age is impossible.

    Example:
        >>> from prefect_reliability.estimators import kaplan_meier
        >>> curve = kaplan_meier([100, 200, 300, 400], failed=[1, 0, 1, 0])
        >>> curve.reliability.round(3).tolist()  # 3/4, and then half of that.
        [0.75, 0.375]
    """
    return product_limit(as_lives(time, failed, quantity, start))


def product_limit(lives: Lives) -> KaplanMeier:
    """Kaplan-Meier, or, where some failures are only bracketed, Turnbull's self-consistent form of it."""
    failed, count = lives.failed, lives.weights
    age, last = np.unique(lives.time[failed], return_inverse=True)

    def beyond(ages: Floats, weights: Floats) -> Floats:
        """The weight at or past each age of failure."""
        reached = np.bincount(np.searchsorted(age, ages, side="right"), weights, len(age) + 1)
        return np.cumsum(reached[::-1])[::-1][1:].astype(float)

    others = beyond(lives.time[~failed], count[~failed])
    if lives.entry is not None:
        others -= beyond(lives.entry, count)

    def estimate(failures: Floats) -> KaplanMeier:
        return KaplanMeier(age, np.maximum(others + np.cumsum(failures[::-1])[::-1], failures), failures)

    if lives.after is None:
        return estimate(np.bincount(last, count[failed], len(age)).astype(float))

    after = lives.after[failed]
    first = np.where(np.isnan(after), last, np.searchsorted(age, after, side="right"))
    spans, index = np.unique(first * len(age) + last, return_inverse=True)
    (first, last), weight = np.divmod(spans, len(age)), np.bincount(index, count[failed])
    mass = np.full(len(age), 1 / len(age))
    for _ in range(_MOST_SWEEPS):
        total = np.concatenate([[0.0], np.cumsum(mass)])
        share = weight / np.maximum(total[last + 1] - total[first], 1e-12)
        cover = np.bincount(first, share, len(age) + 1) - np.bincount(last + 1, share, len(age) + 1)
        result = estimate(np.maximum(mass * np.cumsum(cover)[:-1], 1e-12))
        previous, mass = mass, np.maximum(-np.diff(result.reliability, prepend=1.0), 1e-12)
        if np.abs(mass - previous).max() < 1e-7:
            break
    kept = result.failures > 1e-3
    return KaplanMeier(age[kept], result.at_risk[kept], result.failures[kept])
