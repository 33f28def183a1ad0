"""The likely ages of the parts now in each system, given its own history."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.srp.exact import ExactSum
from prefect_reliability.estimators.srp.monte_carlo import Chains
from prefect_reliability.estimators.srp.renewals import after_untraced_use
from prefect_reliability.estimators.srp.systems import Systems

_NEGLIGIBLE = 1e-6


def part_ages(
    systems: Systems, law: LifeDistribution, mu: float, sigma: float, seed: int = 0
) -> tuple[Ints, Floats, Floats]:
    """Rows of system, age at the system's end, and the expected number of such parts.

    A system that was not watched from new gets the ages of any system as old as it is.
    """
    traced = systems.start == 0
    known, theta = systems.only(traced), np.array([0.0, -np.log(sigma)])
    running, left = np.zeros(len(known.age)), ~known.plain
    running[known.plain_lives()[1]] = 1.0
    if exact := ExactSum.of(known):
        exact.sums(law, mu, theta, running)
        left[exact.chosen] = False
    if left.any():
        chains = Chains(known, np.flatnonzero(left), law, mu, seed)
        sweeps = float(np.clip(3e7 / chains.cost.sum(), 200, 5000))
        chains.read(theta, sweeps)  # Leaves the arbitrary start behind.
        chains.read(theta, sweeps)
        running += chains.running

    present = running > _NEGLIGIBLE
    installed = np.flatnonzero(traced)[known.system[present]]
    row = np.concatenate([np.arange(len(traced)), installed])
    age = np.concatenate([systems.end * traced, systems.end[installed] - known.age[present]]).astype(float)
    originals = systems.slots - np.bincount(installed, running[present], len(traced))
    count = np.concatenate([originals, running[present]]).astype(float)
    used = count > 1e-9
    untraced: Floats = np.where(traced, 0.0, systems.end)
    return after_untraced_use(law, mu, sigma, row[used], age[used], count[used], untraced)
