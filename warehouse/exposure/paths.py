"""Each unit's meter as a function of its clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]


def pairs(unit: Ints, value: Floats) -> NDArray[np.complex128]:
    """Keys that sort by unit and then by value, with no loss of precision in either."""
    keys = np.empty(len(unit), dtype=np.complex128)
    keys.real, keys.imag = unit, value
    return keys


def largest(unit: Ints, value: Floats, units: int) -> Floats:
    """Each unit's largest value, or NaN where it has none."""
    result = np.full(units, np.nan)
    np.fmax.at(result, unit, value)
    return result


@dataclass(frozen=True, eq=False)
class Paths:
    """Straight lines between a unit's readings, carried past the last at its average rate. NaN where never read."""

    unit: Ints
    time: Floats
    value: Floats
    units: int

    @classmethod
    def through(cls, unit: Ints, time: Floats, value: Floats, units: int, *, from_zero: bool) -> "Paths":
        """From readings in any order. Of several at one time, the highest holds."""
        known = ~np.isnan(time + value)
        unit, time, value = unit[known], time[known], value[known]
        if from_zero:
            zero = np.zeros(units)
            unit = np.concatenate([np.arange(units, dtype=unit.dtype), unit])
            time, value = np.concatenate([zero, time]), np.concatenate([zero, value])
        if not len(unit):
            return cls(unit, time, value, units)
        order = np.argsort(pairs(unit, time), kind="stable")  # Merges the sorted runs that it is given.
        unit, time, value = unit[order], time[order], value[order]
        first = np.flatnonzero(np.r_[True, (unit[1:] != unit[:-1]) | (time[1:] != time[:-1])])
        unit, time = unit[first], time[first]
        value = np.maximum.accumulate(pairs(unit, np.maximum.reduceat(value, first))).imag.copy()
        # One point gives no rate, and a meter that never left zero was not read.
        usable = ((np.bincount(unit, minlength=units) > 1) & (largest(unit, value, units) > 0))[unit]
        return cls(unit[usable], time[usable], value[usable], units)

    @cached_property
    def _bounds(self) -> Ints:
        return np.r_[0, np.cumsum(np.bincount(self.unit, minlength=self.units))]

    @cached_property
    def known(self) -> Mask:
        return np.diff(self._bounds) > 0

    @cached_property
    def rate(self) -> Floats:
        first, last = self._bounds[:-1][self.known], self._bounds[1:][self.known] - 1
        rate = np.full(self.units, np.nan)
        rate[self.known] = (self.value[last] - self.value[first]) / (self.time[last] - self.time[first])
        return rate

    def at(self, unit: Ints, time: Floats) -> Floats:
        """The meter at these times."""
        return self._follow(self.time, self.value, self.rate, unit, time)

    def reaches(self, unit: Ints, value: Floats) -> Floats:
        """The last time at which the meter is no higher than `value`."""
        with np.errstate(divide="ignore"):
            return self._follow(self.value, self.time, 1 / self.rate, unit, value)

    def _follow(self, x: Floats, y: Floats, onward: Floats, unit: Ints, at: Floats) -> Floats:
        result = np.full(len(unit), np.nan)
        asked = self.known[unit] & ~np.isnan(at)
        if not asked.any():
            return result
        unit, at = unit[asked], at[asked]
        first, last = self._bounds[unit], self._bounds[unit + 1] - 1
        at = np.maximum(at, x[first])
        left = np.searchsorted(pairs(self.unit, x), pairs(unit, at), side="right") - 1
        right = np.minimum(left + 1, last)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.where(left == last, onward[unit], (y[right] - y[left]) / (x[right] - x[left]))
            result[asked] = np.where(np.isinf(slope), np.inf, y[left] + slope * (at - x[left]))
        return result
