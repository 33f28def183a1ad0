"""Ways to make a few draws stand well for a distribution."""

import numpy as np

from prefect_reliability.constants import GOLDEN_STEP
from prefect_reliability.estimators.core.arrays import Floats


def golden_sequence(size: int) -> Floats:
    """Numbers between 0 and 1 that never bunch, in an order unrelated to that of any other draws."""
    return (0.5 + GOLDEN_STEP * np.arange(size)) % 1


def whitened(normals: Floats) -> Floats:
    """(draws, variables), moved as little as will make their second moments exactly the identity.

    Left to chance, the spread would be out by some 5%, and alike in every group that shares the seed.
    """
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    return np.asarray(np.sqrt(len(normals)) * left @ right)


def mirrored(half: Floats) -> Floats:
    """Each row, followed by its negative (antithetic draws)."""
    return np.stack([half, -half], axis=1).reshape(-1, half.shape[1])


def symmetric_root(covariance: Floats, widest: float = np.inf) -> Floats:
    """Turns standard normals into draws with this covariance, with no standard deviation above `widest`."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.clip(values, 0.0, widest**2))) @ vectors.T)
