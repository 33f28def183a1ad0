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
    """One life for each unit, on a straight path: unit_id, days, a column for each meter, and failed.

    `rates` gives each unit's daily use of each meter. Age is Σ weight·measure or Π measure^weight, and its
    log has location log(`scale`) and spread 1/`shape`. A life is censored at the first `limit` it reaches.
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
