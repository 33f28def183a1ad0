"""Draws of the parameters that follow a bent or lopsided likelihood, where normal draws would leave its ridge."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.optimise import Optimum, climb, pressed, uphill_inverse
from prefect_reliability.estimators.core.sampling import mirrored, symmetric_root, whitened

_FARTHEST_ROOT = 3.3
_ROOT_STEP = 0.55
_MOST_KNOTS = 16
_LONGEST_STRIDE = 0.7
_WIDEST_SPREAD = 3.0
"""Parameters are of order one, so a direction with a wider standard deviation than this is simply flat."""


@dataclass(frozen=True, eq=False)
class Profile:
    """The profile likelihood of one parameter, at knots in order of their signed likelihood roots.

    A draw takes its root from the standard normal, and the other parameters from their normal approximation at
    that point of the profile. So the quantiles of the profiled parameter are its likelihood-ratio limits, and
    a bound that the data cannot rule out gets its share of the draws.
    """

    optimum: Optimum
    roots: Floats
    thetas: Floats
    """(knots, parameters)"""
    spreads: Floats
    """At each knot, a square root of the other parameters' covariance."""

    @classmethod
    def normal(cls, optimum: Optimum) -> "Profile":
        """The normal approximation alone."""
        return cls(optimum, np.zeros(1), optimum.theta[None], _square_root(optimum.covariance)[None])

    @classmethod
    def of(cls, optimum: Optimum, index: int) -> "Profile":
        pinned = np.arange(len(optimum.theta)) == index
        hessian = optimum.likelihood.expand(optimum.theta)[2]
        top = (0.0, optimum.theta, _square_root(uphill_inverse(hessian, optimum.on_bound | pinned)))
        below, above = (_trace(optimum, index, side, hessian) for side in (-1, 1))
        return cls(optimum, *map(np.array, zip(*below[::-1], top, *above, strict=True)))

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The estimate, then `count − 1` draws: (count, parameters)."""
        size = self.thetas.shape[1]
        scores = mirrored(whitened(rng.standard_normal((count // 2, size + 1))))[: count - 1]
        root = ndtri((scores[:, 0].argsort().argsort() + 0.5) / len(scores))
        on_profile = np.column_stack([np.interp(root, self.roots, column) for column in self.thetas.T])
        nearest = np.abs(root[:, None] - self.roots).argmin(axis=1)
        drawn = on_profile + np.einsum("dij,dj->di", self.spreads[nearest], scores[:, 1:])
        return np.clip(np.vstack([self.optimum.theta, drawn]), *self.optimum.likelihood.bounds(size))


def _trace(optimum: Optimum, index: int, side: int, hessian: Floats) -> list[tuple[float, Floats, Floats]]:
    """The knots on one side, outward, until the profile has fallen far or the parameter meets its bound."""
    likelihood, theta, held = optimum.likelihood, optimum.theta, optimum.on_bound
    lower, upper = likelihood.bounds(len(theta))
    pinned = np.arange(len(theta)) == index
    stride = min(_ROOT_STEP * np.sqrt(optimum.covariance[index, index]) or 0.02, _LONGEST_STRIDE)
    knots: list[tuple[float, Floats, Floats]] = []
    reached = 0.0
    for _ in range(2 * _MOST_KNOTS):
        value = np.clip(theta[index] + side * stride, lower[index], upper[index])
        if value == theta[index] or reached > _FARTHEST_ROOT or len(knots) == _MOST_KNOTS:
            break
        tangent = pinned + uphill_inverse(hessian, held | pinned) @ hessian[index]
        fixed = likelihood.holding(index, value, len(theta))
        start = theta + np.clip(tangent * (value - theta[index]), -2.0, 2.0)
        top, (height, gradient, bend) = climb(fixed, start)
        root = np.sqrt(2 * max(optimum.log_likelihood - height, 0.0))
        if not (root < reached + 2.5 * _ROOT_STEP and np.isfinite(bend).all()):
            stride /= 3
            continue
        rise = max(root - reached, 1e-6)
        theta, hessian, held, reached = (
            top,
            bend,
            pressed(top, gradient, *fixed.bounds(len(top))),
            reached + rise,
        )
        knots.append((side * reached, theta, _square_root(uphill_inverse(hessian, held))))
        stride = min(stride * min(_ROOT_STEP / rise, 3.0), _LONGEST_STRIDE)
    return knots


def _square_root(covariance: Floats) -> Floats:
    return symmetric_root(covariance, _WIDEST_SPREAD)
