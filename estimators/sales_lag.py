"""The days from shipment to sale, where only the units that have claimed give their date of sale.

A unit shipped h days ago shows its lag l only if its first claim, a days after sale, has come: l + a <= h. So the
lags seen are too short. The counts are Poisson with mean N(h)·g(l)·f(a), and g and f are fitted in turn, as in
the chain ladder. The lag is taken to be the same for all shipments, and independent of the unit's reliability.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from prefect_reliability.estimators.core.arrays import Floats, Ints

_PASSES = 60
_LEAST_EXPOSURE = 0.03
"""No lag seen stands for more than the inverse of this, however few units could have shown it."""


@dataclass(frozen=True, eq=False)
class SalesLag:
    """Both arrays are indexed by whole days."""

    chance: Floats
    """Of each lag."""
    quiet: Floats
    """The chance of no claim so long after sale."""

    @property
    def mean(self) -> float:
        return float(np.arange(len(self.chance)) @ self.chance)

    def quantiles(self, shipped_ago: Ints, at_most: Floats, share: Floats) -> Ints:
        """For units that have not claimed, the lag at each `share` of its distribution, given `at_most`."""
        lags, found = np.arange(len(self.chance)), np.zeros(len(shipped_ago), dtype=np.int64)
        order = np.argsort(shipped_ago, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(shipped_ago[order])) + 1) if len(order) else ():
            age = shipped_ago[rows[0]] - lags
            quiet = np.where(age < 0, 1.0, self.quiet[np.clip(age, 0, len(self.quiet) - 1)])
            running = np.cumsum(self.chance * quiet)
            reach = running[np.clip(at_most[rows], 0, lags[-1]).astype(np.int64)]
            found[rows] = np.searchsorted(running, share[rows] * reach)
        return found


def estimate_sales_lag(shipped_ago: Ints, lag: Ints, age: Ints) -> SalesLag:
    """`shipped_ago` is of every unit. `lag` and the `age` at the first claim's report are of those that claimed."""
    days = int(shipped_ago.max()) + 1
    shipped, lags, ages = (np.bincount(one, minlength=days).astype(float) for one in (shipped_ago, lag, age))

    def exposure(other: Floats) -> Floats:
        """For each number of days spent on one stage, the units that have had time for the other stage too."""
        units = fftconvolve(shipped[::-1], np.cumsum(other))[days - 1 :: -1]
        return np.asarray(np.maximum(units, _LEAST_EXPOSURE * units[0]))

    chance = lags / lags.sum()
    for _ in range(_PASSES):
        claims = ages / exposure(chance)
        chance = lags / exposure(claims)
        chance /= chance.sum()
    quiet = np.maximum(1 - np.cumsum(ages / exposure(chance)), 0.01)
    return SalesLag(chance[: int(lag.max()) + 1], quiet)
