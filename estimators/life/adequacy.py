"""Goodness of fit: whether a fitted life accounts for the failures in each band of age.

The test is of the likelihood ratio, against a hazard that is the fitted one times a free factor in each band. That
holds under any censoring and late entry. The bands expect equal failures, so a stretch with none is seen too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, climb
from prefect_reliability.estimators.core.result import Check
from prefect_reliability.estimators.life.likelihood import LifeTerms, Points
from prefect_reliability.wording import brief

_FEWEST_FAILURES, _FEWEST_BANDS, _MOST_BANDS, _PER_BAND = 5, 3, 10, 5
_MANY_FAILURES = 40
_SIGNIFICANT, _SIGNIFICANT_WITH_FEW = 0.001, 0.01
_MATERIAL = 1.25
"""In a large fleet any model can be rejected, so a fit fails only where some band is also out by this factor."""


@dataclass(frozen=True, eq=False)
class Bands:
    """The failures seen and expected between `edges`, and twice the log of the likelihood ratio."""

    edges: Floats
    """The ages that part the bands."""
    seen: Floats
    expected: Floats
    deviance: float

    @classmethod
    def of_counts(cls, edges: Floats, seen: Floats, expected: Floats) -> "Bands":
        expected = np.maximum(expected, 1e-9)
        return cls(edges, seen, expected, float(_deviances(seen, expected).sum()))

    def p_value(self, fitted: int = 2) -> float | None:
        """`fitted` counts the parameters at their maximum. None where the data is too thin for a test."""
        bands, failures = len(self.seen), self.seen.sum()
        if failures < _FEWEST_FAILURES - 1e-6 or bands <= max(fitted, 1):
            return None
        # A shape fitted to the ages themselves takes up a little less than one degree of freedom of the bands.
        degrees = bands - fitted + (fitted > 1) / bands
        small_sample = 1 + (bands + 1) / (6 * failures)  # Williams's correction.
        return float(chdtrc(degrees, max(self.deviance, 0.0) / small_sample))

    def check(self, fitted: int = 2) -> Check:
        p_value, seen, expected = self.p_value(fitted), self.seen, self.expected
        if p_value is None:
            finding = "There are too few failures, or too few distinct ages, to test the distribution."
            return Check(None, "distribution", None, None, None, finding)
        material = bool(((seen >= _MATERIAL * expected) | (expected >= _MATERIAL * seen)).any())
        significant = _SIGNIFICANT if seen.sum() >= _MANY_FAILURES else _SIGNIFICANT_WITH_FEW
        passed, worst = p_value >= significant or not material, int(np.argmax(_deviances(seen, expected)))
        low = brief(self.edges[worst - 1]) if worst else "0"
        band = f"from {low} to {brief(self.edges[worst])}" if worst < len(self.edges) else f"over {low}"
        gap = f"at ages {band} it expects {expected[worst]:,.0f} failures, and there were {seen[worst]:,.0f}."
        if not passed:
            finding = f"The distribution does not suit the data: {gap} Try another, or separate the modes or groups."
        elif p_value < 0.05:
            finding = f"The distribution suits the data only roughly: {gap}"
        else:
            finding = "The fitted life accounts for the failures at each age."
        return Check(None, "distribution", self.deviance, p_value, passed, finding)


def misfit(check: Check) -> tuple[str, ...]:
    """The warning that a check calls for, if any."""
    return (check.finding,) if check.passed is False else ()


def equal_shares(failures: float) -> Floats:
    """The shares of the expected failures at which bands part."""
    bands = int(np.clip(failures // _PER_BAND, _FEWEST_BANDS, _MOST_BANDS))
    return np.arange(1, bands) / bands


def expected_by(ages: Floats, ends: Floats, count: Floats, mean_count: Callable[[Floats], Floats]) -> Floats:
    """The failures expected by each of `ages`, in order, of `count` parts watched to `ends`. An entry counts negative."""
    place, size = np.searchsorted(ages, ends), len(ages) + 1
    ended = np.cumsum(np.bincount(place, count * mean_count(ends), size))[:-1]
    running = np.cumsum(np.bincount(place, count, size)[::-1])[::-1][1:]
    return np.asarray(ended + running * mean_count(ages))


def clear_of_ties(edges: Floats, ages: Floats, count: Floats) -> Floats:
    """Ages that repeat were rounded, so an edge between two of them moves to halfway. `ages` are in order."""
    if not len(ages):
        return edges
    above = np.minimum(np.searchsorted(ages, edges), len(ages) - 1)
    below = np.maximum(above - 1, 0)
    rounded = (edges <= ages[-1]) & (count[above] > 1) & (count[below] > 1)
    return np.unique(np.where(rounded, (ages[below] + ages[above]) / 2, edges)[~rounded | (above > 0)])


def life_bands(
    terms: LifeTerms, log_survival: Callable[[Floats], Floats], shares: Floats | None = None
) -> Bands:
    """The bands of a sample of lives. `log_survival` takes log ages."""
    low, high, bracketed = terms.between

    def hazard(log_age: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.minimum(-log_survival(log_age), 1e12)

    def up_to(log_ages: Floats, in_brackets: Floats) -> Floats:
        """The failures expected up to each age, each bracketed part being at risk until `in_brackets`."""
        ends = np.concatenate([terms.failed[0], terms.survived[0], in_brackets, terms.entered[0]])
        count = np.concatenate([terms.failed[1], terms.survived[1], bracketed, -terms.entered[1]])
        return expected_by(log_ages, ends, count, hazard)

    failures = terms.failure_points()
    youngest, oldest = failures[0].min(), terms.oldest()
    grid = np.append(youngest - np.geomspace(10, 1e-3, 40), np.linspace(youngest, oldest, 400))
    running_total = np.maximum.accumulate(up_to(grid, failures[0][len(terms.failed[0]) :]))
    shares = equal_shares(failures[1].sum()) if shares is None else shares
    edges = _placed(np.interp(shares * running_total[-1], running_total, grid), terms, oldest)

    limits = np.append(edges, oldest)
    seen = np.bincount(np.searchsorted(edges, terms.failed[0]), terms.failed[1], len(limits)).astype(float)
    expected = np.maximum(np.diff(up_to(limits, low), prepend=0.0), 0.0)
    if not len(bracketed):
        return Bands.of_counts(np.exp(edges), seen, expected)
    at_limits = hazard(limits)
    within = np.minimum(hazard(high)[:, None], at_limits) - np.minimum(hazard(low)[:, None], at_limits)
    return _bracketed(np.exp(edges), seen, expected, np.diff(within, prepend=0.0).clip(1e-100), bracketed)


def _placed(edges: Floats, terms: LifeTerms, oldest: float) -> Floats:
    """Log ages at which the data can tell one band from the next."""
    low, high, bracketed = terms.between
    if bracketed.sum() <= terms.failed[1].sum():
        ages, count = _in_order(terms.failed)
        return np.log(clear_of_ties(np.exp(edges), np.exp(ages), count))
    ends = np.unique(np.append(low, high))
    ends = ends[np.isfinite(ends) & (ends < oldest)]
    if len(ends) <= len(edges):
        return ends
    return np.unique(ends[np.abs(ends[:, None] - edges).argmin(axis=0)])


def _in_order(points: Points) -> Points:
    order = np.argsort(points[0])
    return points[0][order], points[1][order]


def _bracketed(edges: Floats, seen: Floats, expected: Floats, within: Floats, count: Floats) -> Bands:
    """`within` is each bracket's hazard in each band. The log-likelihood is concave in the bands' factors."""

    def derivatives(factors: Floats) -> Derivatives:
        total = within @ factors
        odds = 1 / np.expm1(np.minimum(total, 700.0))
        value = float(seen @ np.log(factors) - expected @ factors + count @ np.log(-np.expm1(-total)))
        gradient = seen / factors - expected + (count * odds) @ within
        return (
            value,
            gradient,
            -np.diag(seen / factors**2) - (within.T * (count * odds * (1 + odds))) @ within,
        )

    likelihood = Likelihood(lambda at: derivatives(at)[0], derivatives=derivatives, lower=1e-6, upper=100.0)
    factors, (height, _, _) = climb(likelihood, np.ones(len(seen)))
    total = np.maximum(within @ factors, 1e-9)
    at_risk = 1 / total - 1 / np.expm1(
        np.minimum(total, 700.0)
    )  # The mean share of its bracket that a part lasts.
    return Bands(
        edges,
        seen + factors * ((count / (within @ factors)) @ within),
        np.maximum(expected + (count * at_risk.clip(0.0, 0.5)) @ within, 1e-9),
        2 * (height - likelihood.at(np.ones(len(seen)))),
    )


def _deviances(seen: Floats, expected: Floats) -> Floats:
    return np.asarray(2 * (xlogy(seen, seen / expected) - seen + expected))
