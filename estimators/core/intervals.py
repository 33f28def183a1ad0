"""Wald and likelihood-ratio intervals for any smooth function of a model's parameters.

Give each quantity on a scale where it is unbounded, such as its log, and transform the ends back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from prefect_reliability.estimators.core.arrays import Floats, check_choice
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.optimise import (
    Derivatives,
    Likelihood,
    Optimum,
    climb,
    jacobian,
    pressed,
    uphill_inverse,
)
from prefect_reliability.estimators.core.result import Parameter

Interval = Literal["wald", "likelihood_ratio"]
INTERVALS = ("wald", "likelihood_ratio")
Function = Callable[[Floats], float]

_FARTHEST = 60.0
"""A profile that has not fallen this far from the estimate, on a scale of order one, never will."""


@dataclass(frozen=True)
class Quantity:
    """A reported value, `back(function(theta))`, with `back` increasing. An int names one parameter."""

    name: str
    function: Function | int
    back: Callable[[float], float] = float
    mode: str | None = None


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise InvalidDataError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
    return float(ndtri(0.5 + level / 2))


def student_quantile(level: float, degrees: ArrayLike, inflation: ArrayLike = 1.0) -> Floats:
    """`normal_quantile` for a variance that was estimated on so many `degrees`, and is low by `inflation`."""
    return np.asarray(stdtrit(degrees, 0.5 + level / 2) * np.sqrt(inflation))


def check_interval(interval: str | None, level: float, allowed: Sequence[str] = INTERVALS) -> None:
    """Refuse a wrong choice before the work of fitting. None asks for the model's default."""
    normal_quantile(level)
    check_choice("interval", interval, (None, *allowed))


def describe(
    optimum: Optimum, quantity: Quantity, interval: str, level: float, z: float | None = None
) -> Parameter:
    """A quantity's estimate, standard error and interval. `z` replaces the normal quantile of `level`."""
    check_choice("interval", interval, INTERVALS)
    z = z or normal_quantile(level)
    function, slope = _with_slope(optimum, quantity.function)
    centre, gradient = function(optimum.theta), slope(optimum.theta)
    error = _std_error(optimum, gradient)
    # On a bound the normal approximation says nothing, so only the profile can give an interval.
    if interval == "likelihood_ratio" or error == 0:
        interval, (low, high) = "likelihood_ratio", profile_interval(optimum, quantity.function, level, z)
    else:
        low, high = centre - z * error, centre + z * error
        if isinstance(quantity.function, int):
            lower, upper = optimum.likelihood.bounds(len(optimum.theta))
            low, high = max(low, lower[quantity.function]), min(high, upper[quantity.function])
    with np.errstate(all="ignore"):
        estimate, low, high = (float(quantity.back(np.float64(end))) for end in (centre, low, high))
        step = 1e-5 * min(error, 1.0)
        rise = quantity.back(np.float64(centre + step)) - quantity.back(np.float64(centre - step))
    std_error = float(rise / (2 * step) * error) if error > 0 else None
    return Parameter(quantity.mode, quantity.name, estimate, std_error, low, high, level, interval)


def delta_method(optimum: Optimum, function: Callable[[Floats], ArrayLike]) -> tuple[Floats, Floats]:
    """The values of a vector function, such as a curve, and their standard errors."""
    slopes = jacobian(function, optimum.theta, *optimum.likelihood.bounds(len(optimum.theta)))
    variance = np.einsum("...i,...i->...", slopes @ optimum.covariance, slopes)
    return np.asarray(function(optimum.theta), dtype=float), np.sqrt(np.maximum(variance, 0.0))


def profile_interval(
    optimum: Optimum, function: Function | int, level: float, z: float | None = None
) -> tuple[float, float]:
    """The values that a likelihood-ratio test does not reject. An end that the data leaves open is infinite."""
    target = optimum.log_likelihood - (z or normal_quantile(level)) ** 2 / 2
    ends = []
    for side in (-1, 1):
        end = _walk_contour(optimum, function, target, side)
        ends.append(_search_profile(optimum, function, target, side) if end is None else end)
    return ends[0], ends[1]


def _std_error(optimum: Optimum, gradient: Floats) -> float:
    return float(np.sqrt(max(float(gradient @ optimum.covariance @ gradient), 0.0)))


def _with_slope(optimum: Optimum, function: Function | int) -> tuple[Function, Callable[[Floats], Floats]]:
    size = len(optimum.theta)
    if isinstance(function, int):
        axis = np.zeros(size)
        axis[function] = 1.0
        return (lambda theta: float(theta[function])), (lambda theta: axis)
    bounds = optimum.likelihood.bounds(size)
    return function, (lambda theta: jacobian(function, theta, *bounds))


def _walk_contour(optimum: Optimum, quantity: Function | int, target: float, side: int) -> float | None:
    """Newton's method for the point of the target contour where the quantity is extreme.

    It takes a handful of evaluations where the likelihood is nearly quadratic, and gives up elsewhere.
    """
    likelihood, theta = optimum.likelihood, optimum.theta
    function, slope = _with_slope(optimum, quantity)
    lower, upper = likelihood.bounds(len(theta))
    value, gradient, inverse = optimum.log_likelihood, np.zeros_like(theta), optimum.covariance
    if optimum.on_bound.any():
        value, gradient, hessian = likelihood.expand(theta)
        inverse = uphill_inverse(hessian, optimum.on_bound)
    direction = side * slope(theta)
    for _ in range(25):
        reach = direction @ inverse @ direction
        room = 2 * (value - target) + gradient @ inverse @ gradient
        if not reach > 0:
            return None
        # Far below the contour, the quadratic model has no such point: head for its top, then try again.
        pull = np.sqrt(room / reach) if room > 0 else 0.0
        step = inverse @ (gradient + pull * direction) * (1.0 if room > 0 else 0.5)
        if room > 0 and abs(value - target) < 1e-3 and abs(direction @ step) < 1e-4 * np.sqrt(reach):
            settled = (gradient + pull * direction) @ step < 1e-6
            if settled and side * (function(theta) - function(optimum.theta)) > 0:
                return function(np.clip(theta + step, lower, upper))
        theta = np.clip(theta + step / max(1.0, np.abs(step).max() / 3), lower, upper)
        value, gradient, hessian = likelihood.expand(theta)
        direction = side * slope(theta)
        if not (np.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(direction).all()):
            return None
        inverse = uphill_inverse(hessian, pressed(theta, gradient + pull * direction, lower, upper))
    return None


def _search_profile(optimum: Optimum, quantity: Function | int, target: float, side: int) -> float:
    """Step outward, maximising at each value, until the profile crosses the target; then find the crossing."""
    function, slope = _with_slope(optimum, quantity)
    centre, gradient = function(optimum.theta), slope(optimum.theta)
    stride = min(_std_error(optimum, gradient) or 0.01, 1.0)
    tops = {centre: optimum.theta}

    def excess(value: float) -> float:
        start = tops[max((v for v in tops if side * (value - v) >= 0), key=lambda v: side * v)]
        tops[value] = climb(_pinned(optimum, quantity, value, stride), start)[0]
        return max(optimum.likelihood.at(tops[value]) - target, -1e6)

    inner, distance = centre, stride
    while distance < _FARTHEST * max(1.0, abs(centre)):
        outer = centre + side * distance
        if excess(outer) < 0:
            if excess(inner) <= 0:
                return function(tops[inner])
            crossing = brentq(excess, inner, outer, xtol=1e-6 * stride)
            excess(crossing)
            return function(tops[crossing])
        if abs(function(tops[outer]) - outer) > 0.2 * distance:  # The bounds let it go no farther.
            return function(tops[outer])
        inner, distance = outer, distance * 1.6
    return side * np.inf


def _pinned(optimum: Optimum, quantity: Function | int, value: float, stride: float) -> Likelihood:
    """The likelihood with the quantity held at `value`.

    A function is held by a penalty. The top then lies exactly on the profile, though not quite at `value`.
    """
    likelihood = optimum.likelihood
    if isinstance(quantity, int):
        return likelihood.holding(quantity, value, len(optimum.theta))
    function, slope = _with_slope(optimum, quantity)
    stiffness = 100 / stride**2

    def penalised(theta: Floats) -> float:
        return likelihood.at(theta) - stiffness / 2 * (function(theta) - value) ** 2

    def derivatives(theta: Floats) -> Derivatives:
        height, gradient, hessian = likelihood.expand(theta)
        miss, direction = function(theta) - value, slope(theta)
        return (
            height - stiffness / 2 * miss**2,
            gradient - stiffness * miss * direction,
            hessian - stiffness * np.outer(direction, direction),
        )

    return replace(likelihood, value=penalised, derivatives=derivatives)
