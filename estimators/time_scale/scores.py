"""Estimators that choose the scale on which age at failure is unrelated to usage, with no distribution assumed.

Each is a score U in the scale's splits, with its variance V. The estimate is where U changes sign, and the
interval holds the scales that U²/V does not reject, with V taken at each scale tried.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.optimise import pressed, uphill_inverse
from prefect_reliability.estimators.time_scale.lives import UsageLives
from prefect_reliability.estimators.time_scale.paths import stretches
from prefect_reliability.estimators.time_scale.scale import Scale

Score = Callable[[Floats], tuple[Floats, Floats]]
_MOST_SWEEPS = 30
_BATCH = 16384


@dataclass(frozen=True, eq=False)
class RankScore:
    """The log-rank score: Σ over failures of Q − (mean Q of those at risk), Q = d log(pace of ageing)/d split.

    A path with readings is at risk stretch by stretch, each at its own pace. One call costs a sort.
    """

    scale: Scale
    points: Floats
    """The features of each stretch's end, then of each start above zero."""
    table: Floats
    """A row for each point: its failures, its change to the number at risk, and the features of its pace."""

    @classmethod
    def of(cls, lives: UsageLives, scale: Scale) -> "RankScore":
        rows, paths, clock = lives.rows, stretches(lives), lives.clock
        start, end = paths.start, paths.end
        count = rows.count[paths.row]
        if (rows.visible < 1).any():
            hidden = end[clock] - rows.reported_end()[clock, paths.row]
            part = np.clip(hidden / np.maximum(end[clock] - start[clock], 1e-300), 0.0, 1.0)
            end = end - part * (end - start)
        late, usage_rates = start.any(axis=0), scale.features(paths.usage_rates)
        ends = np.vstack([count * (paths.last & rows.failed[paths.row]), count, usage_rates])
        starts = np.vstack([0 * count, -count, usage_rates])[:, late]
        return cls(
            scale, scale.features(np.hstack([end, start[:, late]])), np.hstack([ends, starts]).T.copy()
        )

    def __call__(self, splits: Floats) -> tuple[Floats, Floats]:
        shares, chain, size = self.scale.shares(splits), self.scale.share_slopes(splits)[0], len(splits)
        score, variance, held = np.zeros(size), np.zeros((size, size)), np.zeros((size + 1, size + 1, 1))
        for ages, places in self._oldest_first(shares):
            batch = self.table.take(places, axis=0).T
            moments = np.vstack([np.ones(len(ages)), chain @ self.scale.log_age_slopes(shares, batch[2:])])
            sums = held + np.cumsum(moments[:, None] * (moments * batch[1]), axis=-1)
            failed = np.flatnonzero(batch[0])
            tied = (ages[1:] == ages[:-1]).any()
            at_risk = sums[..., np.searchsorted(ages, ages[failed], side="right") - 1 if tied else failed]
            weight = np.where(at_risk[0, 0] > 1e-9, batch[0, failed], 0.0)
            at_risk /= np.maximum(at_risk[0, 0], 1e-9)
            mean = at_risk[0, 1:]
            score += (moments[1:, failed] - mean) @ weight
            variance += at_risk[1:, 1:] @ weight - (mean * weight) @ mean.T
            held = sums[..., -1:]
        return score, variance

    def _oldest_first(self, shares: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Codes that rise as age falls, and their points, in batches that never part equal ages.

        A positive float's bits sort as it does. Its last few give way to the point's place, so one plain sort
        of integers does for an indirect one, which outgrows the cache. A million ages keep nine digits.
        """
        total = len(self.table)
        keys, mask = np.empty(total, dtype=np.int64), (1 << total.bit_length()) - 1
        for first in range(0, total, _BATCH):
            ages = shares @ self.points[:, first : first + _BATCH]
            bits = (ages if self.scale.linear else np.exp(ages)).view(np.int64)
            keys[first : first + _BATCH] = ~(bits | mask) | np.arange(first, first + len(ages))
        keys.sort()
        first = 0
        while first < total:
            stop = int(np.searchsorted(keys, keys[min(first + _BATCH, total) - 1] | mask, side="right"))
            yield keys[first:stop] | mask, keys[first:stop] & mask
            first = stop


@dataclass(frozen=True, eq=False)
class MomentScore:
    """Minus the covariance of Q with age (quasi-likelihood) or with log age (least squares), for complete data."""

    scale: Scale
    end: Floats
    count: Floats
    logs: bool

    def __call__(self, splits: Floats) -> tuple[Floats, Floats]:
        shares, total = self.scale.shares(splits), self.count.sum()
        age = self.scale.log_age(shares, self.end)
        if not self.logs:
            age = np.exp(age) / (np.exp(age) @ self.count / total)
        age -= age @ self.count / total
        slopes = self.scale.share_slopes(splits)[0] @ self.scale.log_age_slopes(shares, self.end)
        slopes -= (slopes @ self.count / total)[:, None]
        score, spread = -(slopes * self.count) @ age, (slopes * self.count) @ slopes.T
        left = self.count @ age**2 - score @ np.linalg.pinv(spread) @ score
        return score, spread * left / (total - len(shares))


def solve(score: Score, start: Floats) -> Floats:
    """Follow the score from `start` to where it changes sign, or to a bound that it presses against."""
    splits, size = start, len(start)
    for _ in range(1 if size == 1 else _MOST_SWEEPS):
        value, variance = score(splits)
        held = pressed(splits, value, np.zeros(size), np.ones(size))
        direction = uphill_inverse(-variance, held) @ value
        held |= pressed(splits, direction, np.zeros(size), np.ones(size))
        direction = uphill_inverse(-variance, held) @ value
        if not direction.any():
            break
        before = splits
        splits = _walk(lambda at, along=direction: -along @ score(at)[0], splits, direction)  # type: ignore[misc]
        if np.abs(splits - before).max() < 1e-6:
            break
    return splits


def invert(score: Score, splits: Floats, gradient: Floats, z: float) -> tuple[Floats, Floats]:
    """The splits at the lower and upper end of the interval of a quantity with this gradient.

    The other splits follow along the line on which they leave the quantity's own score unmoved.
    """
    size = len(splits)
    value, variance = score(splits)
    # On a bound the score is not zero. Measuring from its value there keeps the interval from closing up.
    origin = np.where(pressed(splits, value, np.zeros(size), np.ones(size)), value, 0.0)

    def end(towards: Floats) -> Floats:
        direction = uphill_inverse(-variance, np.zeros(size, dtype=bool)) @ towards
        blocked = pressed(splits, direction, np.zeros(size), np.ones(size))
        direction = uphill_inverse(-variance, blocked) @ towards

        def excess(at: Floats) -> float:
            value, variance = score(at)
            return float(
                direction @ (origin - value) - z * np.sqrt(max(float(direction @ variance @ direction), 0.0))
            )

        return _walk(excess, splits, direction) if direction.any() else splits

    return end(-gradient), end(gradient)


def _walk(excess: Callable[[Floats], float], start: Floats, direction: Floats) -> Floats:
    """The first point along `direction`, kept within 0 and 1, where `excess` turns positive; else the last."""
    step = direction / np.abs(direction).max()

    def point(distance: float) -> Floats:
        return np.clip(start + distance * step, 0.0, 1.0)

    height, inner = cache(lambda distance: excess(point(distance))), 0.0
    if height(inner) >= 0:
        return start
    for outer in (0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0):
        if height(outer) >= 0:
            return point(brentq(height, inner, outer, xtol=1e-7))
        if np.array_equal(point(outer), point(1.0)):
            break
        inner = outer
    return point(1.0)
