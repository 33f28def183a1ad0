"""Lives with a known time scale."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import as_floats
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.time_scale.scale import FORMS


def simulate_time_scale(
    rates: Mapping[str, ArrayLike],
    weights: Mapping[str, float],
    shape: float,
    scale: float,
    *,
    form: str = "linear",
    distribution: str = "weibull",
    limit: Mapping[str, ArrayLike] | None = None,
    seed: int | np.random.Generator = 0,
) -> pl.DataFrame:
    """Simulate one life for each unit, where a part ages by a blend of days and steadily used meters.

    Args:
        rates: For each meter, each unit's daily use.
        weights: The weight of each measure, "days" included.
        shape: The shape of the life on the blended scale, or 1/sigma for the lognormal.
        scale: Its scale, or exp(mu) for the lognormal.
        form: Age is Σ weight·measure if "linear", and Π measure^weight if "multiplicative".
        distribution: "weibull", "lognormal" or "loglogistic".
        limit: Readings at which observation ends. A life is censored at the first that it reaches.
        seed: A seed or a NumPy generator.

    Returns:
        A frame with `unit_id`, `days`, a column for each meter, and `failed`.

    Example:
        >>> from prefect_reliability.estimators import simulate_time_scale
        >>> lives = simulate_time_scale({"miles": [20, 50, 80]}, {"days": 1, "miles": 0.02}, shape=3, scale=1500)
        >>> (lives["miles"] / lives["days"]).round().to_list()
        [20.0, 50.0, 80.0]
    """
    names = ["days", *rates]
    daily = np.array(np.broadcast_arrays(1.0, *(as_floats(rate, name) for name, rate in rates.items())))
    if form not in FORMS or not {*weights, *(limit or ())} <= set(names) or not min(shape, scale) > 0:
        raise InvalidDataError(
            f"`form` must be {' or '.join(FORMS)}, `shape` and `scale` positive, and `weights` and `limit` must "
            f"name only {', '.join(names)}."
        )
    blend = np.array([weights.get(name, 0.0) for name in names])
    chance = np.random.default_rng(seed).random(daily.shape[1])
    age = life_distribution(distribution).quantile(chance, np.log(scale), 1 / shape)
    life = (
        age / (blend @ daily)
        if form == "linear"
        else (age / np.prod(daily.T**blend, axis=1)) ** (1 / blend.sum())
    )
    days = life
    for name, end in (limit or {}).items():
        days = np.minimum(days, np.asarray(end) / daily[names.index(name)])
    measures = dict(zip(names, daily * days, strict=True))
    return pl.DataFrame({"unit_id": np.arange(len(days)), **measures, "failed": life <= days})
