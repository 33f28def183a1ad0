"""Simulated development tests with a known truth."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError


def simulate_growth(
    failures: int, rate: float, growth: float, *, discrete: bool = False, seed: int | np.random.Generator = 0
) -> Floats:
    """Simulate one growth test under the piecewise exponential model.

    Args:
        failures: The number of failures at which the test ends.
        rate: With `growth`, gives gap i the failure rate (rate/growth)·i^(1−growth).
        growth: Above 1, the system improves with each fix.
        discrete: Count pass/fail trials in place of running time.
        seed: A seed or a NumPy generator.

    Returns:
        The age at each failure, in order.

    Example:
        >>> from prefect_reliability.estimators import simulate_growth
        >>> len(simulate_growth(25, rate=0.05, growth=1.6))
        25
    """
    if min(failures, rate, growth) <= 0:
        raise InvalidDataError("`failures`, `rate` and `growth` must be above zero.")
    rng, rates = np.random.default_rng(seed), rate / growth * np.arange(1.0, failures + 1) ** (1 - growth)
    if discrete and rates.max() > 1:
        raise InvalidDataError("A trial's chance of failure cannot exceed 1.")
    return np.cumsum(rng.geometric(rates) if discrete else rng.exponential(1 / rates), dtype=float)
