"""Finds the few values that stand apart from the rest of a sample, without a model of the whole sample.

In an exponential tail, the i-th gap from the end, times i, is exponential, and the gaps are independent
(Rényi's representation). So the mean of the outer k over the mean of the next m has an F distribution. The
test is on logs, where the short lives of a Weibull or a power-law process have such a tail. Long lives and
costs are taken to have a lognormal one, which is heavier than a Weibull's.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri

from prefect_reliability.estimators.core.arrays import Floats, Ints

FEWEST = 8
_WIDE = 5.0
_FEW, _FEW_SHARE, _MOST = 5, 0.03, 100
_REFERENCE, _REFERENCE_EACH = 30, 5


class Tail(NamedTuple):
    """The places of some outer values, the nearest other value, and how often a sound sample has a set so far out."""

    rows: Ints
    nearest: float
    chance: float


def standing_apart(
    values: Floats, count: Floats, *, high: bool, false_alarm: float, least_ratio: float
) -> Tail:
    """The highest or lowest values that chance does not explain, if there are any.

    Each value stands for `count` alike. Those found are at most 5, or 3% of the sample up to 100, and on average
    `least_ratio` times beyond the nearest. Values that are not positive are passed over.
    """
    none = Tail(np.zeros(0, dtype=np.int64), np.nan, 1.0)
    usable = (values > 0) & (values < np.inf) & (count > 0)
    size = int(np.ceil(count).sum(where=usable))
    if size < FEWEST:
        return none
    few = np.arange(1, min(max(_FEW, int(_FEW_SHARE * size)), _MOST, size // 5) + 1)
    next_ones = np.minimum(np.maximum(_REFERENCE, _REFERENCE_EACH * few), size // 2)
    needed = few[-1] + next_ones[-1] + 1
    inward = np.where(usable, -values if high else values, np.inf)
    tail = np.flatnonzero(inward <= np.partition(inward, last := min(needed, int(usable.sum())) - 1)[last])
    tail = tail[np.argsort(inward[tail], kind="stable")][:needed]
    tail = np.repeat(tail, np.minimum(np.ceil(count[tail]), needed).astype(int))[:needed]

    rank, logs = np.arange(1, needed), np.log(_untied(values[tail], high))
    gaps = rank * np.abs(np.diff(logs))
    excess = np.cumsum(gaps)[few - 1] / few
    if high:
        beyond = rank / (size + 1)
        gaps = gaps * np.exp(-(ndtri(beyond) ** 2) / 2) / beyond
    total = np.cumsum(gaps)
    usual = (total[few + next_ones - 1] - total[few - 1]) / next_ones
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = total[few - 1] / few / usual
    # The weights 1/(k(k + 1)) share the false alarms among all the sizes tried.
    chance = np.nan_to_num(fdtrc(2 * few, 2 * next_ones, ratio), nan=1.0) * few * (few + 1)
    apart = (excess >= np.log(least_ratio)) & (values[tail[few - 1]] != values[tail[few]])
    if not (found := apart & (chance < false_alarm)).any():
        return none
    best = few[np.argmin(np.where(found, chance, np.inf))]
    # Wild values make any set that holds them improbable, so the set ends at its last gap that is wide in itself.
    wide = few[(few <= best) & (gaps[few - 1] > _WIDE * usual[best - 1])]
    best = wide[-1] if len(wide) else best
    return Tail(
        np.array(list(dict.fromkeys(tail[:best]))), float(values[tail[best]]), float(chance[found].min())
    )


def _untied(ordered: Floats, falling: bool) -> Floats:
    """Spread each run of equal values over the step to which the values seem to be rounded."""
    starts = np.flatnonzero(np.diff(ordered, prepend=np.nan) != 0)
    if len(starts) == 1:
        return ordered
    lengths = np.diff(starts, append=len(ordered))
    place = (np.arange(len(ordered)) - np.repeat(starts, lengths) + 0.5) / np.repeat(lengths, lengths) - 0.5
    step = np.minimum(np.abs(np.diff(ordered[starts])).min(), ordered)
    return ordered + step * (-place if falling else place)
