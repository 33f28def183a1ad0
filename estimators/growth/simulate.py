"""Simulated development tests with a known truth."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError


def simulate_growth(
    failures: int, rate: float, growth: float, *, discrete: bool = False, seed: int | np.random.Generator = 0
) -> Floats:
    """The age at each failure, where gap i has rate (rate/growth)·i^(1−growth). `discrete` counts trials."""
    if min(failures, rate, growth) <= 0:
        raise InvalidDataError("`failures`, `rate` and `growth` must be above zero.")
    rng, rates = np.random.default_rng(seed), rate / growth * np.arange(1.0, failures + 1) ** (1 - growth)
    if discrete and rates.max() > 1:
        raise InvalidDataError("A trial's chance of failure cannot exceed 1.")
    return np.cumsum(rng.geometric(rates) if discrete else rng.exponential(1 / rates), dtype=float)
