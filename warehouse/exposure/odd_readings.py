"""Finds the likeliest account of each unit's meter: which readings are odd, and where the meter began again.

An account keeps some readings and doubts the rest. It costs the surprise of each step between kept readings,
and a fixed amount for each doubt or change of meter. The cheapest is found by dynamic programming (Viterbi),
for all units at once. So a reading is judged by what follows it as well as by what came before.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask
from prefect_reliability.warehouse.exposure.usual_usage import (
    SLACK_DAYS,
    MeterSteps,
    UsualUsage,
    group_quantile,
)

_DOUBT = 9.0
"""The cost of doubting a reading: that of a step 4.2 standard deviations too high."""
_ROLLOVER = 7.0
_RESTART = 11.0
"""Between one doubt and two, so that a new meter is believed from its second reading."""
_JUMP = 22.0
"""Between two doubts and three, so that any other change is believed from its third reading."""
_LONGEST_RUN = 10
"""The most readings in a row that can be doubted."""
_ALARM = 4.0
"""A unit that has no fall, and no step more surprising than this, needs no search."""
_FITS = 2.0
_SMALLEST_DIAL = 10_000.0
_CHUNK = 50_000


class Verdict(IntEnum):
    SOUND = 0
    TOO_HIGH = 1
    TOO_LOW = 2
    REPLACED = 3
    ROLLED_OVER = 4
    TENFOLD = 5
    """Kept, since too many readings follow it, though it and they look like tenths."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Readings, sorted by unit, time and value. Each unit's first is its meter on day 0, or NaN if unknown."""

    unit: Ints
    time: Floats
    value: Floats

    def take(self, rows: Ints | Mask) -> "Readings":
        return Readings(self.unit[rows], self.time[rows], self.value[rows])

    def opens(self) -> Mask:
        return np.diff(self.unit, prepend=-1) != 0


def usual_rates(points: Readings, group: Ints, groups: int) -> Floats:
    """Each group's median daily use, over the middle reading of each of its units."""
    first = np.flatnonzero(points.opens())
    last = np.r_[first[1:], len(points.unit)] - 1
    base = np.minimum(first + np.isnan(points.value[first]), last)
    middle = (base + last + 1) // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = (points.value[middle] - points.value[base]) / (points.time[middle] - points.time[base])
    return group_quantile(np.where(rate > 0, rate, np.nan), group[points.unit[first]], groups, 0.5)[0]


def judge(points: Readings, group: Ints, rate: Floats) -> tuple[Ints, Floats]:
    """Each point's `Verdict`, and what to add to it for the meters that came before its own.

    `group` is that of each unit, and `rate` each group's usual daily use.
    """
    size, opens = len(points.unit), points.opens()
    verdict, offset = np.zeros(size, dtype=np.int8), np.zeros(size)
    base = _latest(opens) + np.isnan(points.value[_latest(opens)])
    ends = np.flatnonzero(np.arange(size) > base)
    steps = MeterSteps(
        gain=points.value[ends] - points.value[ends - 1],
        days=points.time[ends] - points.time[ends - 1],
        used=points.value[ends - 1] - points.value[base[ends]],
        days_used=points.time[ends - 1] - points.time[base[ends]],
    )
    owner = group[points.unit[ends]]
    usual = UsualUsage.learn(steps, owner, len(rate), rate)
    alarms = ends[(steps.gain < 0) | (usual.of(owner).surprise(steps, shortfall=False) > _ALARM)]
    if not len(alarms):
        return verdict, offset

    # Only the readings around an alarm are searched, which keeps a long history cheap.
    near = np.zeros(size, dtype=bool)
    for shift in range(-_LONGEST_RUN - 2, _LONGEST_RUN + 2):
        place = np.clip(alarms + shift, 0, size - 1)
        near[place[points.unit[place] == points.unit[alarms]]] = True
    near[_latest(opens)[alarms]] = True
    searched = points.take(near)
    verdict[near], offset[near] = _AccountSearch(searched, usual.of(group[searched.unit])).cheapest()
    return verdict, offset[_latest(near | opens)]


def _latest(marked: Mask) -> Ints:
    """For each place, the last marked one that is not after it."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


class _AccountSearch:
    """For each point, the cheapest account of its unit's history that ends by keeping it."""

    def __init__(self, points: Readings, usual: UsualUsage) -> None:
        self.points, self.usual, size = points, usual, len(points.unit)
        self.first = np.flatnonzero(points.opens())
        self.length = np.diff(self.first, append=size)
        self.cost, self.offset = np.zeros(size), np.zeros(size)
        self.following = np.where(np.roll(points.opens(), -1), 0.0, np.roll(points.value, -1))
        """The unit's next reading, or 0 after its last."""
        self.before = np.full(size, -1)
        self.base = np.arange(size)
        """The point from which the unit's own rate is measured."""
        self.change = np.zeros(size, dtype=np.int8)

    def cheapest(self) -> tuple[Ints, Floats]:
        for place in range(1, self.length.max()):
            ends = self.first[self.length > place] + place
            for start in range(0, len(ends), _CHUNK):
                self._extend(ends[start : start + _CHUNK], min(place, _LONGEST_RUN + 1))
        skipped = np.arange(_LONGEST_RUN + 1)[:, None]
        last = np.maximum(self.first + self.length - 1 - skipped, self.first)
        total = np.where(skipped < self.length, self.cost[last] + _DOUBT * skipped, np.inf)
        at = last[total.argmin(axis=0), np.arange(len(self.first))]
        kept = np.zeros(len(self.cost), dtype=bool)
        while len(at):
            kept[at] = True
            at = self.before[at][self.before[at] >= 0]
        return np.where(kept, self.change, self._oddities(kept)), self.offset[_latest(kept)]

    def _steps(self, start: Ints, end: Ints) -> MeterSteps:
        time, value, base = self.points.time, self.points.value, self.base[start]
        return MeterSteps(
            gain=value[end] - value[start],
            days=time[end] - time[start],
            used=value[start] + self.offset[start] - value[base],
            days_used=time[start] - time[base],
        )

    def _extend(self, end: Ints, reach: int) -> None:
        """Try each of the `reach` points before `end` as the last one kept. Arrays are (reach, units)."""
        skipped = np.arange(reach)[:, None]
        start, usual = end - 1 - skipped, self.usual.of(end)
        steps, old, new = self._steps(start, end), self.points.value[start], self.points.value[end]
        expected = usual.own_rate(steps) * steps.days

        onward = usual.surprise(steps)
        tenths = (onward > _JUMP) & (new / 10 >= old) & (usual.surprise(steps, new / 10 - old) < _FITS)
        # In a fleet known to have such slips, a first reading is doubted once one is the likelier account of it.
        with np.errstate(divide="ignore"):
            as_slip = usual.surprise(steps, steps.gain / 10) - np.log(usual.tenfold)
        onward += np.where((steps.days_used == 0) & (onward > as_slip), np.maximum(_DOUBT - as_slip, 0), 0)
        onward = np.minimum(onward, np.where(tenths, _DOUBT * (_LONGEST_RUN + 0.5), _JUMP))
        dial = np.maximum(10 ** np.floor(np.log10(np.maximum(old, 1)) + 1), _SMALLEST_DIAL)
        # A dial that has rolled over cannot then show more than it holds.
        rolled = np.where(self.following[end] < dial, usual.surprise(steps, dial + steps.gain), np.inf)
        restarted = _RESTART + usual.surprise(steps, new + 0 * old, shortfall=False)
        fell = steps.gain < 0
        cases = [np.isnan(old), ~fell, rolled < _FITS, restarted < _JUMP]
        cost = np.select(cases, [0.0, onward, _ROLLOVER + rolled, restarted], _JUMP)
        carried = np.select(
            cases, [0.0, 0.0, dial, old + np.maximum(expected - new, 0)], old + expected - new
        )
        change = np.select(
            cases[:3], [Verdict.SOUND, tenths * Verdict.TENFOLD, Verdict.ROLLED_OVER], Verdict.REPLACED
        )

        total = self.cost[start] + _DOUBT * skipped + cost
        best = total.argmin(axis=0), np.arange(len(end))
        self.cost[end], self.before[end], self.change[end] = total[best], start[best], change[best]
        self.offset[end] = self.offset[start[best]] + carried[best]
        self.base[end] = np.where(np.isnan(old[best]), end, self.base[start[best]])

    def _oddities(self, kept: Mask) -> Ints:
        """Whether each point that was not kept is too high or too low, or is sound after all.

        Leaving out a reading beside a real burst of use spreads the burst, and so looks cheap. A reading that
        is in order with its neighbours must therefore also be far from where they put it, and leave too
        little use on its other side.
        """
        points, size = self.points, len(kept)
        odd = np.flatnonzero(~kept)
        before, after = _latest(kept)[odd], (size - 1 - _latest(kept[::-1])[::-1])[odd]
        inside = kept[after] & (points.unit[after] == points.unit[odd])
        final = np.repeat(self.first + self.length - 1, self.length)[odd]
        falls = np.cumsum(np.diff(points.value, prepend=0) < 0)
        in_order = falls[np.where(inside, after, final)] == falls[before]

        usual, steps, across = self.usual.of(odd), self._steps(before, odd), self._steps(before, after)
        line = (across.gain + self.offset[after] - self.offset[before]) / np.maximum(across.days, 1)
        rate = np.where(inside, line, usual.own_rate(steps))
        value, expected = points.value[odd], points.value[before] + rate * steps.days
        high = np.where(np.isnan(expected), value > points.value[after], value > expected)
        days_after = points.time[after] - points.time[odd] - SLACK_DAYS
        stalls = points.value[after] - value < np.minimum(line, usual.rate) * days_after / 2
        stalled = steps.gain < usual.own_rate(steps) * steps.days / 2
        far = np.where(high, (value > 1.25 * expected) & (stalls | ~inside), (value < expected / 3) & stalled)
        verdict = np.zeros(size, dtype=np.int8)
        verdict[odd] = np.select(
            [in_order & ~far & ~np.isnan(expected), high], [Verdict.SOUND, Verdict.TOO_HIGH], Verdict.TOO_LOW
        )
        return verdict
