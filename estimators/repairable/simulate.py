"""Simulated fleets with a known truth."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, as_floats
from prefect_reliability.estimators.core.errors import InvalidDataError


def simulate_fleet(
    end: ArrayLike,
    rate: ArrayLike,
    shape: ArrayLike,
    *,
    frailty_variance: float = 0.0,
    start: ArrayLike = 0.0,
    exposure: ArrayLike = 1.0,
    modes: Sequence[str] | None = None,
    seed: int | np.random.Generator = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The `events` and `units` of a fleet whose mode k has mean count frailty·exposure·rate_k·age^shape_k.

    `end` has one value for each unit; `rate` and `shape` have one for each mode. `units.frailty` is the truth.
    """
    rng, ends = np.random.default_rng(seed), as_floats(end, "end")
    rates, shapes = np.broadcast_arrays(as_floats(rate, "rate"), as_floats(shape, "shape"))
    starts, exposures = (
        np.broadcast_to(as_floats(v, "start and exposure"), ends.shape) for v in (start, exposure)
    )
    if min(rates.min(), frailty_variance, exposures.min(), starts.min(), (ends - starts).min()) < 0:
        raise InvalidDataError(
            "No rate, variance, exposure or start may be negative, nor an end before its start."
        )
    if shapes.min() <= 0 or (modes is not None and len(modes) != len(rates)):
        raise InvalidDataError("Each mode needs one rate, one name and one shape above zero.")
    frailty = draw_frailty(frailty_variance, ends.shape, rng)
    owners, ages = [], []
    for one_rate, one_shape in zip(rates, shapes, strict=True):
        means = frailty * exposures * one_rate * (ends**one_shape - starts**one_shape)
        owners.append(np.repeat(np.arange(len(ends)), rng.poisson(means)))
        ages.append(_draw_ages(starts[owners[-1]], ends[owners[-1]], one_shape, rng))
    names = pl.Series(
        modes or ([str(k + 1) for k in range(len(rates))] if len(rates) > 1 else [None]), dtype=pl.String
    )
    mode = names.gather(np.repeat(np.arange(len(rates)), [len(some) for some in ages]))
    events = pl.DataFrame({"unit_id": np.concatenate(owners), "age": np.concatenate(ages), "mode": mode})
    units = pl.DataFrame({"unit_id": np.arange(len(ends)), "start": starts, "end": ends, "frailty": frailty})
    return events.sort("unit_id", "age", maintain_order=True), units


def draw_frailty(variance: Floats | float, size: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Gamma multipliers of mean 1."""
    return rng.gamma(1 / variance, variance, size) if np.min(variance) > 1e-12 else np.ones(size)


def _draw_ages(start: Floats, end: Floats, shape: Floats | float, rng: np.random.Generator) -> Floats:
    """One age in each (start, end], with density proportional to age^(shape−1)."""
    share = 1 - rng.random(len(end)) * (1 - (start / end) ** shape)
    return np.maximum(end * share ** (1 / shape), np.nextafter(start, np.inf))
