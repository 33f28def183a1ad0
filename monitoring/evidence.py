"""How strongly each cohort's events say that it runs above the others.

Given a stratum's events, a cohort's share of them is binomial. The evidence is a Bayes factor on the
product of those terms: a raised rate against one within the spread of healthy cohorts. For a healthy cohort
it is a martingale of mean 1, so by Ville's inequality it ever reaches B with chance at most 1/B, however
often it is looked at.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.strata import StratumTally

_LOG_RATIO = np.arange(-50, 91) * 0.05
_SHARE_BANDS = (0.0, 0.15, 0.4, 0.75, 1 - 1e-9)
_WIDER = np.array([0.0, 0.05, 0.1, 0.17, 0.28, 0.45, 0.75])
_SPREAD_PRIOR = np.array([1.0, 0.3, 0.06, 0.015, 0.004, 0.002, 0.001])
"""How likely healthy cohorts are to spread so much wider than the least."""
_SHIFTS = (0.0, -0.1, -0.2, -0.35, -0.6, -0.9, -1.3, -1.8, -2.4)
"""One bad cohort lowers every other's ratio to the rest, which must not read as a wider spread."""
_FEWEST_FOR_SPREAD = 6
_ODD_SHARE = 0.05
_VAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each array is (modes, cohorts), and counts only the ages at which another cohort was exposed."""

    events: Floats
    expected: Floats
    """At the rate that the other cohorts had at the same ages."""
    evidence: Floats
    """The Bayes factor's logarithm, to base 10."""


def compare(
    tally: StratumTally, spread: float, peers: slice = slice(None), errors: Floats | None = None
) -> Comparison:
    """`spread` is the least standard deviation of healthy cohorts' log rates. `peers` may show a wider one.

    `errors` holds, for each cohort, the standard deviation of its log exposure, where that is estimated.
    """
    cohorts, classes, ages = tally.exposure.shape
    exposure = tally.exposure.reshape(cohorts, -1)
    share = exposure / np.maximum(exposure.sum(axis=0), 1e-300)
    totals = _count(tally.mode, tally.stratum, tally.count, tally.modes, classes * ages)
    compared = (exposure.sum(axis=0) - exposure)[tally.cohort, tally.stratum] > 0
    compared &= share[tally.cohort, tally.stratum] < _SHARE_BANDS[-1]
    seen = _count(tally.mode, tally.cohort, tally.count * compared, tally.modes, cohorts)
    log_likelihood, due = seen[..., None] * _LOG_RATIO, np.zeros_like(seen)
    for low, high in pairwise(_SHARE_BANDS):
        # The strata of a band act as one binomial with the same mean and variance.
        banded = np.where((share >= low) & (share < high), share, 0.0)
        mean = totals @ banded.T
        if mean.any():
            chance = np.maximum(totals @ (banded**2).T / np.maximum(mean, 1e-300), 1e-12)
            log_likelihood -= (mean / chance)[..., None] * np.log1p(chance[..., None] * np.expm1(_LOG_RATIO))
            due += mean
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    if errors is not None:
        # Kernels are kept for errors in steps of a hundredth.
        steps = np.rint(errors * 100).astype(np.int64)
        for step in np.unique(steps[steps > 0]):
            likelihood[:, steps == step] = likelihood[:, steps == step] @ _blur(int(step) / 100)
    informed = np.zeros(seen.shape, dtype=bool)
    informed[:, peers] = due[:, peers] >= 1
    raised, healthy = likelihood @ _raised(), _healthy(likelihood, informed, spread)
    evidence = np.log10(np.maximum(raised, 1e-99)) - np.log10(np.maximum(healthy, 1e-99))
    return Comparison(*_like_for_like(tally), evidence)


def thresholds(overall: int, by_mode: int, false_alarm_rate: float) -> tuple[float, float]:
    """The evidence that a test of all modes together, and one of a single mode, needs for an alarm.

    `overall` and `by_mode` count those tests. Each kind has half of the rate, and its tests share that equally.
    """
    each_kind = false_alarm_rate / (2 if by_mode else 1)
    return float(np.log10(overall / each_kind)), float(np.log10(max(by_mode, 1) / each_kind))


def _healthy(likelihood: Floats, informed: Bools, spread: float) -> Floats:
    """Each cohort's likelihood if healthy, averaged over the spreads that the other cohorts allow."""
    shapes = _healthy_ratios(spread)
    fits = (likelihood @ shapes.reshape(-1, len(_LOG_RATIO)).T).reshape(*informed.shape, *shapes.shape[:2])
    odd = (likelihood @ _normal(0.0, 1.0))[..., None, None]
    logs = np.log((1 - _ODD_SHARE) * fits + _ODD_SHARE * odd + 1e-300) * informed[..., None, None]
    others = logs.sum(axis=1, keepdims=True) - logs + np.log(_SPREAD_PRIOR)[:, None]
    learnt = (softmax(others, axis=(2, 3)).sum(axis=3) * fits[..., 0]).sum(axis=2)
    return np.where(informed.sum(axis=1, keepdims=True) >= _FEWEST_FOR_SPREAD, learnt, fits[..., 0, 0])


def _like_for_like(tally: StratumTally) -> tuple[Floats, Floats]:
    """Events, and those expected from the other cohorts by age alone, which is the ratio a reader expects."""
    exposure = tally.exposure.sum(axis=1)
    cohorts, ages = exposure.shape
    age, others = tally.stratum % ages, exposure.sum(axis=0) - exposure
    odds = np.divide(exposure, others, out=np.zeros_like(exposure), where=others > 1e-9 * exposure)
    everyone = _count(tally.mode, age, tally.count, tally.modes, ages) @ odds.T
    own = _count(tally.mode, tally.cohort, tally.count * odds[tally.cohort, age], tally.modes, cohorts)
    counted = tally.count * (others > 1e-9 * exposure)[tally.cohort, age]
    return _count(tally.mode, tally.cohort, counted, tally.modes, cohorts), np.maximum(everyone - own, 0.0)


def _count(row: Ints, column: Ints, weight: Floats, rows: int, columns: int) -> Floats:
    return sum_by(row * columns + column, weight, rows * columns).reshape(rows, columns)


@cache
def _normal(mean: float, spread: float) -> Floats:
    return np.asarray(softmax(-0.5 * ((_LOG_RATIO - mean) / max(spread, 1e-3)) ** 2))


@cache
def _blur(error: float) -> Floats:
    return np.asarray(softmax(-0.5 * (np.subtract.outer(_LOG_RATIO, _LOG_RATIO) / error) ** 2, axis=0))


@cache
def _raised() -> Floats:
    """The ratios looked for: at least 1.2, most likely about 2, and possibly vast."""
    weights = (_normal(float(np.log(2.0)), 0.7) + _VAST_SHARE / len(_LOG_RATIO)) * (np.log(1.2) <= _LOG_RATIO)
    return weights / weights.sum()


@cache
def _healthy_ratios(spread: float) -> Floats:
    """(spreads, shifts, ratios)"""
    return np.array([[_normal(shift, float(one)) for shift in _SHIFTS] for one in spread + _WIDER])
