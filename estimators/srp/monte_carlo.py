"""Maximum likelihood where some systems have too many assignments to sum.

Chains over the assignments give the score (Fisher's identity) and a rough information (Louis's), which lead to
the neighbourhood of the top. There the score is measured at a centre and on a ring two standard errors out. The
cubic surface with those slopes then stands for these systems' log-likelihood, in the estimate and its intervals.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.bootstrap import in_threads
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import ConvergenceError, EstimationError
from prefect_reliability.estimators.core.optimise import (
    Likelihood,
    Optimum,
    climb,
    jacobian,
    maximise,
    uphill_inverse,
)
from prefect_reliability.estimators.srp import kernels
from prefect_reliability.estimators.srp.exact import kernel_life, pieces
from prefect_reliability.estimators.srp.systems import Systems

_EFFORT = 50_000
"""Events times sweeps at the centre are held to this over the tolerance squared: seconds, at the default."""
_LONGEST_MEMORY = 250
_RING = 2 * np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * np.pi / 3])


class Reading(NamedTuple):
    score: Floats
    curvature: Floats
    """The Hessian there would be if every position were known."""
    missing: Floats
    """The information lost for want of positions."""
    noise: Floats
    """The Monte Carlo covariance of `score`."""


class Chains:
    """One chain for each system `chosen`. Each run carries on from the last, with seeds of its own."""

    def __init__(
        self, systems: Systems, chosen: Ints, distribution: LifeDistribution, centre: float, seed: int
    ) -> None:
        self.systems, self.chosen, self.distribution, self.centre = systems, chosen, distribution, centre
        self.running = np.zeros(len(systems.age))
        self.cost = systems.counts[chosen] + systems.slots[chosen] / 4
        self.memory = 3.0
        """The sweeps that one independent sample costs, as last measured. A run first discards three times this."""
        self._rng = np.random.default_rng(seed)
        self._slot_of = np.zeros(len(systems.age), dtype=np.int64)
        kernels.oldest_first(systems.arrays, chosen, self._slot_of, np.empty(systems.slots[chosen].max()))

    def read(self, theta: Floats, sweeps: float, threads: int | None = None) -> Reading:
        systems, life = self.systems, kernel_life(self.distribution, self.centre, theta)
        seeds, batch = self._rng.integers(2**32, size=len(self.chosen)), max(2, int(sweeps / kernels.BATCHES))

        burn_in = int(max(10, 3 * self.memory))

        def work(piece: slice) -> Floats:
            chosen, total = self.chosen[piece], np.zeros(11)
            nodes = (systems.counts[chosen] + systems.slots[chosen]).max() + 4
            scratch = np.empty((nodes, 4)), np.empty((3, nodes), dtype=np.int64), np.empty((kernels.MEMO, 5))
            kernels.sampled_sums(
                life,
                systems.arrays,
                chosen,
                seeds[piece],
                burn_in,
                batch,
                self._slot_of,
                *scratch,
                total,
                self.running,
            )
            return total

        total = np.sum(in_threads(work, pieces(self.cost * sweeps), threads), axis=0)
        square = np.array([[0, 1], [1, 2]])
        return Reading(total[:2], total[2 + square], total[5 + square], total[8 + square])


def maximise_sampled(
    chains: Chains, with_rest: Callable[[list[Likelihood]], Likelihood], start: Floats, tolerance: float
) -> tuple[Optimum, float]:
    """The top, and its Monte Carlo error as a share of the standard error, in the worst direction.

    `with_rest` adds every other term of the likelihood to the ones that it is given.
    """
    size = chains.cost.sum()
    most = float(np.clip(_EFFORT / tolerance**2 / size, 12 / tolerance, 100 / tolerance**2))
    theta, covariance = _approach(chains, with_rest([]), start, float(np.clip(1e6 / size, 30, 200)))
    sweeps = min(most, float(np.clip(most / 12, 240, 2400)))
    for _ in range(12):
        sweeps = max(sweeps, 40 * min(chains.memory, _LONGEST_MEMORY))
        assumed = chains.memory
        values, vectors = np.linalg.eigh(covariance[:2, :2])
        axes = vectors * np.sqrt(np.minimum(values, 0.25))
        surface, noise = _surface(chains, theta[:2], axes, sweeps)
        likelihood = with_rest([surface])
        trusted = np.concatenate([3 * np.linalg.norm(axes, axis=1), np.full(len(theta) - 2, np.inf)])
        top, (_, _, hessian) = climb(replace(likelihood, lower=theta - trusted, upper=theta + trusted), theta)
        if not np.isfinite(hessian).all():
            break
        previous, covariance = covariance, uphill_inverse(hessian, np.zeros(len(theta), dtype=bool))
        own = covariance[:2, :2]
        error = float(np.sqrt(max(np.linalg.eigvals(own @ noise).real.max(), 0.0)))
        moved = float(np.linalg.norm(np.linalg.solve(axes, (top - theta)[:2])))
        stretch = eigh(own, previous[:2, :2], eigvals_only=True)
        theta = theta + (top - theta) * min(1.0, 3 / max(moved, 1e-9))
        if moved > min(0.4 + 3 * error, 1.5) or stretch.min() < 0.3 or stretch.max() > 3:
            covariance = covariance * min(1.0, 9 / stretch.max())
            sweeps = min(most, sweeps * (3 if error > 0.15 else 1))
        elif min(chains.memory, _LONGEST_MEMORY) > 1.5 * assumed:
            continue  # Runs that had not forgotten their start would make the peak look too sharp.
        elif error > tolerance and sweeps < most:
            sweeps = min(most, sweeps * 1.4 * (error / tolerance) ** 2)
        else:
            try:
                return maximise(likelihood, top), error
            except EstimationError:
                sweeps = min(most, 2 * sweeps)
    raise ConvergenceError(
        "The Monte Carlo search found no stable peak, so these histories say too little about the life. "
        "Record positions, or add more systems."
    )


def _approach(chains: Chains, rest: Likelihood, theta: Floats, sweeps: float) -> tuple[Floats, Floats]:
    """Steps between EM's and Newton's, on short runs, until they are lost in the noise. Gives a rough covariance."""
    least_kept, last = 0.2, np.zeros(len(theta))
    free = np.zeros(len(theta), dtype=bool)
    for turn in range(80):
        reading = chains.read(theta, sweeps)
        _, gradient, hessian = rest.expand(theta)
        if not all(np.isfinite(part).all() for part in (*reading, gradient, hessian)):
            raise ConvergenceError("The likelihood is not finite where the Monte Carlo search led.")
        gradient, hessian = gradient.copy(), hessian.copy()
        gradient[:2] += reading.score
        hessian[:2, :2] += reading.curvature
        complete = np.linalg.inv(uphill_inverse(hessian, free))
        missing = np.zeros_like(complete)
        missing[:2, :2] = reading.missing
        # Louis's difference is noisy, so each direction keeps at least a share of its complete information.
        lost, directions = eigh(missing, (complete + complete.T) / 2)
        covariance = (directions / np.maximum(1 - lost, least_kept)) @ directions.T
        step = covariance @ gradient
        if turn >= 3 and gradient @ step < 0.3 + 1.5 * np.trace(covariance[:2, :2] @ reading.noise):
            break
        least_kept = max(least_kept / 2, 0.01) if last @ gradient >= 0 else min(least_kept * 3, 1.0)
        last = step * min(1.0, 0.5 / np.abs(step).max(initial=1e-12))
        theta = theta + last
    return theta, covariance


def _surface(chains: Chains, centre: Floats, axes: Floats, sweeps: float) -> tuple[Likelihood, Floats]:
    """The sampled systems' log-likelihood near `centre`, less a constant, and the noise in its slope there."""
    ring = np.array(
        [chains.read(centre + axes @ point, max(sweeps / 12, 30, 4 * chains.memory)).score for point in _RING]
    )
    middle = chains.read(centre, sweeps)
    chains.memory = max(
        chains.memory, float(sweeps * np.trace(middle.noise) / (np.trace(middle.missing) + 1e-6))
    )
    slope, unbounded = middle.score @ axes, np.full(2, np.inf)
    design = np.vstack([jacobian(_bends, point, -unbounded, unbounded).T for point in _RING])
    bends = np.linalg.lstsq(design, (ring @ axes - slope).ravel())[0]
    inverse = np.linalg.inv(axes)

    def height(theta: Floats) -> float:
        point = inverse @ (theta - centre)
        return float(slope @ point + bends @ _bends(point))

    return Likelihood(height), middle.noise


def _bends(point: Floats) -> Floats:
    """Squares and cubes. The cubes fade far beyond the ring, so that the surface keeps falling."""
    x, y = point
    fade = 1 / (1 + (x * x + y * y) / 25)
    return np.array([x * x, x * y, y * y, fade * x**3, fade * x * x * y, fade * x * y * y, fade * y**3])
