"""The likelihood of censored and truncated lives, with its exact slopes.

The parameters are theta = (z at a central age, log of 1/sigma), so that
z = theta[0] + exp(theta[1])·(log age − centre). They are free of the unit of time, and the likelihood stays
close to quadratic in them even where almost nothing has failed.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.folding import mean_and_spread
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.life.lives import Lives

CELL = 1 / 256
"""The width, in log age, of the cells into which a large sample is condensed."""
_FEWEST_CONDENSED = 20_000
NARROWEST = 1e-7
"""An interval narrower than this in log age would lose its probability to rounding, so its density stands in."""

Points = tuple[Floats, Floats]
"""Log ages and their counts."""


def location_spread(centre: float, theta: Floats) -> tuple[Any, Any]:
    """mu and sigma of the log life. `theta` may hold one column for each of many estimates."""
    sigma = np.exp(-theta[1])
    return centre - theta[0] * sigma, sigma


def as_theta(centre: float, mu: float, sigma: float) -> Floats:
    return np.array([(centre - mu) / sigma, -np.log(sigma)])


@dataclass(frozen=True, eq=False)
class LifeTerms:
    """A sample reduced to the terms of its likelihood."""

    failed: Points
    survived: Points
    entered: Points
    between: tuple[Floats, Floats, Floats]
    """The log ages that bracket a failure, and the count."""
    constant: float

    @classmethod
    def of(cls, lives: Lives, cell: float = CELL, fewest: int = _FEWEST_CONDENSED) -> "LifeTerms":
        """Fold equal rows, and condense `fewest` or more into cells of width `cell` (never, where that is 0)."""
        constant = 0.0
        between: tuple[Floats, Floats, Floats] = (np.empty(0), np.empty(0), np.empty(0))
        entered: Points = (np.empty(0), np.empty(0))
        if lives.entry is not None:
            late = lives.entry > 0
            entered = condense(np.log(lives.entry[late]), lives.weights[late], cell, None, fewest)[0]
        if lives.after is not None:
            width, count = lives.time - lives.after, lives.weights
            wide, narrow = width > NARROWEST * lives.time, width <= NARROWEST * lives.time
            constant = float(count[narrow] @ np.log(width[narrow]))
            pairs, index = np.unique(lives.after[wide] + 1j * lives.time[wide], return_inverse=True)
            with np.errstate(divide="ignore"):
                between = (
                    np.log(pairs.real),
                    np.log(pairs.imag),
                    np.bincount(index, count[wide]).astype(float),
                )
            lives = replace(lives, entry=None).only(~wide)
        survived, failed = condense(np.log(lives.time), lives.count, cell, lives.failed, fewest)
        return cls(failed, survived, entered, between, constant - float(failed[0] @ failed[1]))

    def shifted(self, constant: float) -> "LifeTerms":
        return replace(self, constant=self.constant + constant)

    def failure_points(self) -> Points:
        """Each failure's log age; for a bracketed one, a point inside its bracket."""
        low, high, count = self.between
        inside = np.where(np.isfinite(low), (low + high) / 2, high - np.log(2))
        return np.concatenate([self.failed[0], inside]), np.concatenate([self.failed[1], count])

    def oldest(self) -> float:
        """The greatest log age that any part is known to have reached, or may have."""
        return float(
            max(ages.max(initial=-np.inf) for ages in (self.failed[0], self.survived[0], self.between[1]))
        )

    def overlap(self) -> float:
        """How far, in log age, some life is known to outlast some failure. At or under 0, all may be equal."""
        longest = max(
            ages.max(initial=-np.inf) for ages in (self.failed[0], self.survived[0], self.between[0])
        )
        return float(longest - min(self.failed[0].min(initial=np.inf), self.between[1].min(initial=np.inf)))

    def start(self, distribution: LifeDistribution) -> tuple[float, Floats]:
        """A central log age, and parameters that expect about as many failures as were seen."""
        ages, count = self.failure_points()
        centre, spread = mean_and_spread(ages, count)
        ends = np.concatenate([ages, self.survived[0]]) - centre
        sigma = max(spread, ends.max() / 3, 1e-8)
        hazard = count.sum() / (np.concatenate([count, self.survived[1]]) @ np.exp(ends / sigma))
        return centre, np.array([float(distribution.z_at_log_sf(-hazard)), -np.log(sigma)])

    def likelihood(self, distribution: LifeDistribution, centre: float) -> Likelihood:
        return Likelihood(
            lambda theta: self.value(distribution, centre, theta),
            derivatives=lambda theta: self.derivatives(distribution, centre, theta),
        )

    def value(self, distribution: LifeDistribution, centre: float, theta: Floats) -> float:
        def z(log_age: Floats) -> Floats:
            return theta[0] + np.exp(theta[1]) * (log_age - centre)

        total = self.constant + self.failed[1] @ (distribution.log_pdf(z(self.failed[0])) + theta[1])
        total += self.survived[1] @ distribution.log_sf(z(self.survived[0]))
        total -= self.entered[1] @ distribution.log_sf(z(self.entered[0]))
        low, high, count = self.between
        if len(count):
            total += count @ _log_between(distribution, z(low), z(high))
        return float(total)

    def derivatives(self, distribution: LifeDistribution, centre: float, theta: Floats) -> Derivatives:
        shape = np.exp(theta[1])
        sums = np.array([0.0, self.failed[1].sum(), 0.0, 0.0, 0.0])
        for (ages, count), slopes, sign in (
            (self.failed, distribution.log_pdf_slopes, 1),
            (self.survived, distribution.log_sf_slopes, 1),
            (self.entered, distribution.log_sf_slopes, -1),
        ):
            if len(ages):
                reach = shape * (ages - centre)
                sums += sign * (_chain(reach, *slopes(theta[0] + reach)) @ count)
        low, high, count = self.between
        if len(count):
            sums += (
                _between_slopes(distribution, theta[0], shape * (low - centre), shape * (high - centre))
                @ count
            )
        return self.value(distribution, centre, theta), sums[:2], sums[[[2, 3], [3, 4]]]


def condense(
    log_age: Floats,
    count: Floats | None,
    cell: float = CELL,
    second: Bools | None = None,
    fewest: int = _FEWEST_CONDENSED,
) -> tuple[Points, Points]:
    """Two sets of weighted points that stand for many ages: the rest, and those marked `second`.

    Each cell becomes two points with its own count, mean and variance. A smooth sum over them is then wrong
    only in the third order of cell/sigma: about one part in 10^9 at the default width.
    """
    marked = np.zeros(len(log_age), dtype=bool) if second is None else second
    least, span = (log_age.min(), np.ptp(log_age)) if len(log_age) >= fewest else (0.0, np.inf)
    if span >= cell * len(log_age) / 4:

        def fold(rows: Bools) -> Points:
            ages, index = np.unique(log_age[rows], return_inverse=True)
            return ages, np.bincount(index, None if count is None else count[rows]).astype(float)

        return fold(~marked), fold(marked)

    cells = int(span / cell) + 2
    sums = np.zeros((3, 2 * cells))
    for first in range(0, len(log_age), 1 << 16):  # Pieces that stay in the processor's cache.
        rows = slice(first, first + (1 << 16))
        offset = (log_age[rows] - least) / cell
        index = offset.astype(np.intp)
        offset -= index
        index += index + marked[rows]
        weight = None if count is None else count[rows]
        moment = offset if weight is None else offset * weight
        for row, values in enumerate((weight, moment, moment * offset)):
            sums[row] += np.bincount(index, values, 2 * cells)

    def pairs(total: Floats, first: Floats, second: Floats) -> Points:
        used = np.flatnonzero(total)
        mean = first[used] / total[used]
        spread = np.sqrt(np.maximum(second[used] / total[used] - mean**2, 0.0))
        ages = least + cell * np.concatenate([used + mean - spread, used + mean + spread])
        return ages, np.tile(total[used] / 2, 2)

    return pairs(*sums[:, 0::2]), pairs(*sums[:, 1::2])


def _chain(reach: Floats, first: Floats, second: Floats) -> Floats:
    """From a term's slopes in z to its two slopes and three curvatures in theta; reach = z − theta[0]."""
    return np.array([first, first * reach, second, second * reach, (second * reach + first) * reach])


def _log_between(distribution: LifeDistribution, low: Floats, high: Floats) -> Floats:
    # Subtract within the nearer tail, where the probabilities keep their digits.
    upper = low > 0
    larger = np.where(upper, distribution.log_sf(low), distribution.log_cdf(high))
    smaller = np.where(upper, distribution.log_sf(high), distribution.log_cdf(low))
    return larger + np.log(-np.expm1(smaller - larger))


def _between_slopes(distribution: LifeDistribution, level: float, low: Floats, high: Floats) -> Floats:
    log_chance = _log_between(distribution, level + low, level + high)
    slopes = np.zeros((5, len(low)))
    for reach, sign in ((high, 1), (low, -1)):
        density = sign * np.exp(distribution.log_pdf(level + reach) - log_chance)
        reach = np.where(density == 0, 0.0, reach)  # An end far out in a tail adds nothing, not 0·∞.
        slopes += _chain(reach, density, density * distribution.log_pdf_slopes(level + reach)[0])
    slopes[2:] -= slopes[[0, 0, 1]] * slopes[[0, 1, 1]]
    return slopes
