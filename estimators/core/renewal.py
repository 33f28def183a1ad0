"""The renewal equation, M(t) = F(t) + ∫ F(t − u) dM(u)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtbsv

from prefect_reliability.estimators.core.arrays import Floats


def renewal_function(cdf: Callable[[Floats], Floats], end: float, steps: int = 512) -> tuple[Floats, Floats]:
    """Ages from 0 to `end` in equal steps, and the renewals that one slot expects by each.

    The midpoint rule on the Stieltjes form needs no density, so it serves shapes under 1 too. A step
    should be small beside the spread of lives.
    """
    ages = np.linspace(0.0, end, steps + 1)
    survival = 1 - cdf(ages[1:] - end / steps / 2)
    # A triangular Toeplitz system. In band storage, every column of its matrix is `survival`.
    gains = dtbsv(steps - 1, np.tile(survival, (steps, 1)).T, cdf(ages[1:]), lower=1)
    return ages, np.concatenate([[0.0], np.cumsum(gains)])
