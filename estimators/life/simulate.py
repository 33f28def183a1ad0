"""Simulated lives, with a known truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit, logit

from prefect_reliability.estimators.core.arrays import Floats, as_floats, check_choice
from prefect_reliability.estimators.core.distributions import LifeDistribution, life_distribution
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.life.forms import COMPONENTS
from prefect_reliability.wording import counted


def simulate_lives(
    end: Any,
    shape: float | Sequence[float],
    scale: float | Sequence[float],
    *,
    distribution: str = "weibull",
    start: Any = 0.0,
    seed: int | np.random.Generator = 0,
    population: str = "single",
    share: float | None = None,
    threshold: float = 0.0,
    effect: Any = 0.0,
) -> pl.DataFrame:
    """Simulate the lives of parts, with right censoring and late entry.

    Args:
        end: For each part, the age at which observation ends.
        shape: The shape, or 1/sigma for the lognormal. A "mixture" or "competing" population takes two.
        scale: The scale, or exp(mu) for the lognormal. Those populations take two of these too.
        distribution: "weibull", "lognormal" or "loglogistic".
        start: The age at which observation begins.
        seed: A seed or a NumPy generator.
        population: "single", "limited", "mixture" or "competing", as in `fit_life`.
        share: The share of parts that can fail in a "limited" population, or of the first kind in a "mixture".
        threshold: The age before which nothing fails.
        effect: Added to each part's log life, as covariates would be.

    Returns:
        A frame with `time`, `failed` and `start`. With two components it also has `mode`, which is "early" for a
        failure of the first and "late" for one of the second.

    Example:
        >>> from prefect_reliability.estimators import simulate_lives
        >>> lives = simulate_lives(end=[1000] * 5000, shape=2, scale=1000)
        >>> round(lives["failed"].mean(), 1)  # 63% fail before the Weibull's scale.
        0.6
    """
    check_choice("population", population, COMPONENTS)
    law, end, rng = life_distribution(distribution), as_floats(end, "end"), np.random.default_rng(seed)
    shapes, scales, size = as_floats(shape, "shape"), as_floats(scale, "scale"), len(COMPONENTS[population])
    if not len(shapes) == len(scales) == size:
        raise InvalidDataError(
            f"A {population} population takes {counted(size, 'value')} of `shape` and of `scale`."
        )
    if (share is not None) != (population in ("limited", "mixture")) or not 0 <= (share or 0) <= 1:
        raise InvalidDataError("`share` lies between 0 and 1, and goes with a limited or mixture population.")
    if not 0 <= threshold < np.inf:
        raise InvalidDataError(f"`threshold` must be zero or more, not {threshold}.")
    mu, sigma = np.array([mu_sigma(*pair) for pair in zip(shapes, scales, strict=True)]).T[..., None]
    mu, start = mu + as_floats(effect, "effect"), np.broadcast_to(as_floats(start, "start"), end.shape)
    entered = law.log_survival(np.maximum(start - threshold, 0.0), mu, sigma)
    lives = threshold + np.exp(mu + sigma * law.z_at_log_sf(entered - rng.exponential(size=(size, len(end)))))
    if share is not None:
        # A part seen late has survived until then, which tells of its kind.
        with np.errstate(divide="ignore"):
            odds = logit(share) + entered[0] - (entered[1] if size == 2 else 0.0)
        first = rng.random(len(end)) < expit(odds)
        lives[0, ~first] = lives[1:, first] = np.inf
    life = lives.min(axis=0)
    frame = pl.DataFrame({"time": np.minimum(life, end), "failed": life <= end, "start": start})
    if size == 1:
        return frame
    return frame.with_columns(
        mode=pl.when("failed").then(pl.Series(["early", "late"]).gather(lives.argmin(axis=0)))
    )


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
