"""Simulated lives, with a known truth."""

from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, as_floats
from prefect_reliability.estimators.core.distributions import LifeDistribution, life_distribution
from prefect_reliability.estimators.core.errors import InvalidDataError


def simulate_lives(
    end: Any,
    shape: float,
    scale: float,
    *,
    distribution: str = "weibull",
    start: Any = 0.0,
    seed: int | np.random.Generator = 0,
) -> pl.DataFrame:
    """One part for each `end`, watched from `start`: a frame of time, failed and start.

    For the lognormal, `shape` is 1/sigma and `scale` is exp(mu).
    """
    law, (mu, sigma), end = life_distribution(distribution), mu_sigma(shape, scale), as_floats(end, "end")
    start = np.broadcast_to(as_floats(start, "start"), end.shape)
    log_survival = law.log_survival(start, mu, sigma) - np.random.default_rng(seed).exponential(size=len(end))
    life = np.exp(mu + sigma * law.z_at_log_sf(log_survival))
    return pl.DataFrame({"time": np.minimum(life, end), "failed": life <= end, "start": start})


def mu_sigma(shape: float, scale: float) -> tuple[float, float]:
    if not (0 < shape < np.inf and 0 < scale < np.inf):
        raise InvalidDataError(f"`shape` and `scale` must be above zero, not {shape} and {scale}.")
    return float(np.log(scale)), 1 / shape


def first_failures(
    law: LifeDistribution, mu: float, sigma: float, end: Floats, count: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """Of `count` new parts watched to each `end`, the row and age of those that fail. Survivors cost nothing."""
    chance = law.cdf(end, mu, sigma)
    row = np.repeat(np.arange(len(end)), rng.binomial(count, chance))
    return row, np.minimum(law.quantile(chance[row] * rng.random(len(row)), mu, sigma), end[row])
