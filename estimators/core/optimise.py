"""The one maximiser: damped Newton steps inside bounds, ending in a check that the top was reached.

Callers choose parameters of order one (logs, centred and scaled), so that no result depends on a unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.errors import ConvergenceError, NotIdentifiableError
from prefect_reliability.estimators.core.sampling import mirrored, symmetric_root, whitened

Derivatives = tuple[float, Floats, Floats]

_MOST_STEPS = 200
_LONGEST_STEP = 4.0
_FLATTEST = 1e-10
"""Below this eigenvalue of the information, scaled to a unit diagonal, parameters trade off exactly."""
_WIDEST_ERROR = 1e3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A log-likelihood, with whichever derivatives are known. The rest are found by differences."""

    value: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats] | None = None
    derivatives: Callable[[Floats], Derivatives] | None = None
    """Value, gradient and Hessian from one pass."""
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf

    def bounds(self, size: int) -> tuple[Floats, Floats]:
        lower, upper = (np.broadcast_to(np.asarray(b, dtype=float), size) for b in (self.lower, self.upper))
        return lower, upper

    def holding(self, index: int, value: float, size: int) -> "Likelihood":
        """With one of `size` parameters held at `value`, or as near to it as its bounds allow."""
        lower, upper = (bound.copy() for bound in self.bounds(size))
        lower[index] = upper[index] = np.clip(value, lower[index], upper[index])
        return replace(self, lower=lower, upper=upper)

    def at(self, theta: Floats) -> float:
        """The value, with anything undefined taken as impossible."""
        with np.errstate(all="ignore"):
            value = float(self.value(theta))
        return value if np.isfinite(value) else -np.inf

    def expand(self, theta: Floats) -> Derivatives:
        """Value, gradient and Hessian. Differences never step outside the bounds."""
        with np.errstate(all="ignore"):
            if self.derivatives is not None:
                return self.derivatives(theta)
            lower, upper = self.bounds(len(theta))
            if self.gradient is not None:
                hessian = jacobian(self.gradient, theta, lower, upper)
                return self.at(theta), self.gradient(theta), (hessian + hessian.T) / 2
            return _differences(self.at, theta, lower, upper)


@dataclass(frozen=True, eq=False)
class Optimum:
    """A verified maximum. A parameter `on_bound` is held there: its row of `covariance` is zero."""

    likelihood: Likelihood
    theta: Floats
    log_likelihood: float
    covariance: Floats
    on_bound: Bools

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The estimate, then `count − 1` mirrored normal draws with its very covariance, kept inside the bounds."""
        return np.clip(self.unbounded_draws(count, rng), *self.likelihood.bounds(len(self.theta)))

    def unbounded_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """`draws`, for a caller that brings them inside the bounds in its own way."""
        half = rng.standard_normal((count // 2, len(self.theta)))
        if len(half) > len(self.theta):
            half = whitened(half)
        shifts = mirrored(half @ symmetric_root(self.covariance))
        return self.theta + np.vstack([np.zeros_like(self.theta), shifts])[:count]


def maximise(likelihood: Likelihood, *starts: ArrayLike) -> Optimum:
    """Climb from each start, keep the highest point, and verify it.

    Raises `NotIdentifiableError` where the top is a ridge or lies at infinity, and `ConvergenceError`
    where the search stalls on a slope.
    """
    tops = [climb(likelihood, np.asarray(start, dtype=float)) for start in starts]
    theta, (value, gradient, hessian) = max(tops, key=lambda top: top[1][0])
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise ConvergenceError("The likelihood or its slope is not finite at the best point found.")
    held = pressed(theta, gradient, *likelihood.bounds(len(theta)))
    free = np.ix_(~held, ~held)
    covariance = np.zeros_like(hessian)
    covariance[free] = _invert(-hessian[free])
    if gradient @ covariance @ gradient > max(1e-5, 1e-11 * abs(value)):
        raise ConvergenceError("The search stopped while the likelihood was still rising.")
    return Optimum(likelihood, theta, value, covariance, held)


def climb(likelihood: Likelihood, start: Floats) -> tuple[Floats, Derivatives]:
    """Go uphill until no step gains. The end point is not verified."""
    lower, upper = likelihood.bounds(len(start))
    theta = np.clip(start, lower, upper)
    local = likelihood.expand(theta)
    for _ in range(_MOST_STEPS):
        value, gradient, hessian = local
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return theta, (value if np.isfinite(value) else -np.inf, gradient, hessian)
        held = pressed(theta, gradient, lower, upper)
        step = uphill_inverse(hessian, held) @ gradient
        if (blocked := pressed(theta, step, lower, upper)).any():
            step = uphill_inverse(hessian, held | blocked) @ gradient
        gain, longest = float(gradient @ step), float(np.abs(step).max(initial=0.0))
        # A long step that gains nothing is a top at infinity: keep going, so that it shows as flat.
        if gain < max(1e-12, 1e-15 * abs(value)) and (longest < 1e-2 or gain < 1e-14):
            break
        length = min(1.0, _LONGEST_STEP / longest)
        for _ in range(40):
            trial = np.clip(theta + length * step, lower, upper)
            if likelihood.at(trial) > value:
                break
            length /= 3
            if length * gain < 1e-15 * abs(value):
                return theta, local
        else:
            break
        theta, local = trial, likelihood.expand(trial)
    return theta, local


def pressed(theta: Floats, direction: Floats, lower: Floats, upper: Floats) -> Bools:
    """Which parameters lie on a bound that `direction` pushes against."""
    return ((theta <= lower) & (direction <= 0)) | ((theta >= upper) & (direction >= 0))


def uphill_inverse(hessian: Floats, held: Bools) -> Floats:
    """The inverse of minus the Hessian over the free parameters, made positive definite."""
    free = np.ix_(~held, ~held)
    size = np.sqrt(np.maximum(np.abs(np.diag(hessian)[~held]), 1e-12))
    sizes = np.outer(size, size)
    values, vectors = np.linalg.eigh(-hessian[free] / sizes)
    inverse = np.zeros_like(hessian)
    inverse[free] = (vectors / np.maximum(np.abs(values), _FLATTEST)) @ vectors.T / sizes
    return inverse


def jacobian(function: Callable[[Floats], ArrayLike], theta: Floats, lower: Floats, upper: Floats) -> Floats:
    """Derivatives by central differences, one column a parameter; one-sided at a bound."""
    columns = []
    for shift in np.diag(1e-5 * np.maximum(1.0, np.abs(theta) / 10)):
        above, below = np.minimum(theta + shift, upper), np.maximum(theta - shift, lower)
        rise = np.asarray(function(above), dtype=float) - np.asarray(function(below), dtype=float)
        columns.append(rise / (float((above - below).sum()) or 1.0))
    return np.stack(columns, axis=-1)


def _differences(
    value: Callable[[Floats], float], theta: Floats, lower: Floats, upper: Floats
) -> Derivatives:
    steps = 5e-5 * np.maximum(1.0, np.abs(theta) / 10)
    steps[lower == upper] = 0.0
    centre = np.clip(theta, lower + steps, upper - steps)
    middle, shifts = value(centre), np.diag(steps)
    gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    bends = np.zeros(len(theta))
    moving = np.flatnonzero(steps)
    for i in moving:
        above, below = value(centre + shifts[i]), value(centre - shifts[i])
        gradient[i] = (above - below) / (2 * steps[i])
        bends[i] = (above - middle) + (below - middle)
        hessian[i, i] = bends[i] / steps[i] ** 2
        for j in moving[moving < i]:
            both = shifts[i] + shifts[j]
            bend = (value(centre + both) - middle) + (value(centre - both) - middle)
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / (2 * steps[i] * steps[j])
    # A bend no larger than the rounding of the value is no evidence of curvature.
    flat = np.abs(bends) < 20 * np.finfo(float).eps * abs(middle)
    hessian[flat, :] = hessian[:, flat] = 0.0
    if np.array_equal(centre, theta):
        return middle, gradient, hessian
    return value(theta), gradient + hessian @ (theta - centre), hessian


def _invert(information: Floats) -> Floats:
    diagonal = np.diag(information)
    if (diagonal > 0).all():
        sizes = np.sqrt(np.outer(diagonal, diagonal))
        if np.linalg.eigvalsh(information / sizes).min(initial=1.0) > _FLATTEST:
            covariance = np.linalg.inv(information / sizes) / sizes
            if np.diag(covariance).max(initial=0.0) < _WIDEST_ERROR**2:
                return np.asarray((covariance + covariance.T) / 2)
    raise NotIdentifiableError(
        "The likelihood has no single peak: very different parameters explain this data equally well."
    )
