"""Values that carry their first two derivatives, so that one formula gives a likelihood and its exact slopes.

Each function here takes a plain array too, and then costs no more than numpy's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from prefect_reliability.estimators.core.arrays import Floats


@dataclass(frozen=True, eq=False, slots=True)
class Jet:
    """`value` is (points,), `first` (variables, points) and `second` (variables, variables, points).

    An axis of points may have length one, where all points agree.
    """

    value: Floats
    first: Floats
    second: Floats

    __array_ufunc__ = None  # So that an array on the left defers to the methods below.

    @classmethod
    def variables(cls, values: list[Any]) -> list["Jet"]:
        """One independent variable for each value, which is a number or has one for each point."""
        size = len(values)
        flat = np.zeros((size, size, 1))
        return [
            cls(np.atleast_1d(one), axis[:, None], flat)
            for one, axis in zip(values, np.eye(size), strict=True)
        ]

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.first + other.first, self.second + other.second)
        return Jet(self.value + other, self.first, self.second)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.first * other, self.second * other)
        cross = self.first[:, None] * other.first
        return Jet(
            self.value * other.value,
            self.first * other.value + other.first * self.value,
            cross + cross.swapaxes(0, 1) + self.second * other.value + other.second * self.value,
        )

    def __neg__(self) -> "Jet":
        return Jet(-self.value, -self.first, -self.second)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def through(
    x: Any,
    function: Callable[[Floats], Floats],
    slopes: Callable[[Floats], tuple[Floats, Floats]],
) -> Any:
    """`function` of `x`, given its first and second derivatives."""
    if not isinstance(x, Jet):
        return function(x)
    first, second = slopes(x.value)
    return Jet(function(x.value), x.first * first, x.first[:, None] * (x.first * second) + x.second * first)


def exp(x: Any) -> Any:
    return through(x, np.exp, lambda at: (np.exp(at), np.exp(at)))


def log(x: Any) -> Any:
    return through(x, np.log, lambda at: (1 / at, -1 / at**2))


def log_one_less_exp(x: Any) -> Any:
    """log(1 − eˣ), for x under 0."""

    def slopes(at: Floats) -> tuple[Floats, Floats]:
        odds = 1 / np.expm1(-at)
        return -odds, -odds * (1 + odds)

    return through(x, lambda at: np.log(-np.expm1(at)), slopes)


def log_add_exp(one: Any, other: Any) -> Any:
    if not (isinstance(one, Jet) and isinstance(other, Jet)):
        return np.logaddexp(one, other)
    # Each is weighted by its own share, since a difference would lose the larger beside a vast negative.
    share, rest, gap = expit(one.value - other.value), expit(other.value - one.value), one.first - other.first
    return Jet(
        np.logaddexp(one.value, other.value),
        one.first * share + other.first * rest,
        gap[:, None] * (gap * (share * rest)) + one.second * share + other.second * rest,
    )


def clip(x: Any, least: float, most: float) -> Any:
    if not isinstance(x, Jet):
        return np.minimum(np.maximum(x, least), most)
    inside = (x.value > least) & (x.value < most)
    return x if inside.all() else Jet(np.clip(x.value, least, most), x.first * inside, x.second * inside)
