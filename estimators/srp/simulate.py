"""Simulated replacement logs, with a known truth."""

from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints, as_floats
from prefect_reliability.estimators.core.distributions import LifeDistribution, life_distribution
from prefect_reliability.estimators.life.simulate import first_failures, mu_sigma


def simulate_srp(
    end: Any,
    slots: Any,
    shape: float,
    scale: float,
    *,
    distribution: str = "weibull",
    positions_known: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Simulate systems, each with several identical parts that are replaced when they fail.

    Args:
        end: For each system, the age at which observation ends. All start new.
        slots: The number of parts in each system.
        shape: The shape of a part's life, or 1/sigma for the lognormal.
        scale: Its scale, or exp(mu) for the lognormal.
        distribution: "weibull", "lognormal" or "loglogistic".
        positions_known: The probability that an event records its position.
        seed: A seed or a NumPy generator.

    Returns:
        The frames `events` (unit_id, age, position) and `units` (unit_id, end, slots).

    Example:
        >>> from prefect_reliability.estimators import simulate_srp
        >>> events, units = simulate_srp(end=[1000] * 500, slots=6, shape=1, scale=2000)
        >>> round(events.height / units.height)  # 6 × 1000 / 2000.
        3
    """
    rng, end = np.random.default_rng(seed), as_floats(end, "end")
    slots = np.broadcast_to(np.asarray(slots, dtype=np.int64), end.shape)
    row, slot, age = replacements(life_distribution(distribution), *mu_sigma(shape, scale), end, slots, rng)
    shown = pl.lit(pl.Series(rng.random(len(age)) < positions_known))
    events = pl.DataFrame({"unit_id": row, "age": age, "position": slot + 1})
    events = events.with_columns(position=pl.when(shown).then("position")).sort("unit_id", "age")
    return events, pl.DataFrame({"unit_id": np.arange(len(end)), "end": end, "slots": slots.copy()})


def replacements(
    law: LifeDistribution, mu: float, sigma: float, end: Floats, slots: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """The row, slot and age of every failure in `slots` slots watched from new to each `end`."""
    row, age = first_failures(law, mu, sigma, end, slots, rng)
    rounds = [(row, np.arange(len(row)) - np.searchsorted(row, row), age)]
    while len(rounds[-1][0]):
        row, slot, age = rounds[-1]
        # A life below the spacing of floats would put two failures of one slot at the same age.
        age = np.maximum(age + law.quantile(rng.random(len(age)), mu, sigma), np.nextafter(age, np.inf))
        seen = age <= end[row]
        rounds.append((row[seen], slot[seen], age[seen]))
    row, slot, age = (np.concatenate(column) for column in zip(*rounds, strict=True))
    return row, slot, age
