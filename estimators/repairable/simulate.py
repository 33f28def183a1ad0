"""Simulated fleets with a known truth."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import (
    Floats,
    Ints,
    as_floats,
    as_frame,
    refuse,
    whole_numbers,
)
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
    overhauls: Any = None,
    overhaul_effect: float = 1.0,
    repair_effect: float = 0.0,
    kijima: int = 2,
    level: Callable[[Ints, Floats], Floats] | None = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Simulate repairable units whose mode k has the mean count frailty·exposure·rate_k·age^shape_k.

    Args:
        end: For each unit, the age at which observation ends.
        rate: The rate of each mode.
        shape: The shape of each mode.
        frailty_variance: The variance of the units' gamma frailty. At 0 all units are alike.
        start: The age at which observation begins.
        exposure: A factor on every rate of each unit.
        modes: The modes' names. Give two power laws the same name for a bathtub curve.
        seed: A seed or a NumPy generator.
        overhauls: A frame of unit_id, which is the unit's position in `end`, and age.
        overhaul_effect: The share of the virtual age that an overhaul removes.
        repair_effect: The share that each repair removes.
        kijima: The type of Kijima's model, 1 or 2.
        level: A function of unit_id and age, from 0 to 1, that multiplies the intensity. Use it for a change in
            calendar time.

    Returns:
        The `events` and `units` that `fit_competing_risks` takes. `units` also has each unit's true `frailty`.

    Example:
        >>> from prefect_reliability.estimators import simulate_fleet
        >>> events, units = simulate_fleet(end=[1000] * 2000, rate=3e-6, shape=2)
        >>> round(events.height / units.height)  # 3e-6 × 1000².
        3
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
    if overhauls is None and not repair_effect and level is None:
        owners, ages = [], []
        for one_rate, one_shape in zip(rates, shapes, strict=True):
            means = frailty * exposures * one_rate * (ends**one_shape - starts**one_shape)
            owners.append(np.repeat(np.arange(len(ends)), rng.poisson(means)))
            ages.append(_draw_ages(starts[owners[-1]], ends[owners[-1]], one_shape, rng))
        unit, age = np.concatenate(owners), np.concatenate(ages)
        law = np.repeat(np.arange(len(rates)), [len(some) for some in ages])
    else:
        if not (0 <= overhaul_effect <= 1 and 0 <= repair_effect <= 1 and kijima in (1, 2)):
            raise InvalidDataError("Each effect is a share from 0 to 1, and `kijima` is 1 or 2.")
        lives = SimulatedLives(
            np.outer(rates, frailty * exposures), shapes, (overhaul_effect, repair_effect), kijima, level
        )
        unit, age, law = lives.run(ends, _stops(overhauls, ends), rng)
        watched = age > starts[unit]
        unit, age, law = unit[watched], age[watched], law[watched]
    names = pl.Series(
        modes or ([str(k + 1) for k in range(len(rates))] if len(rates) > 1 else [None]), dtype=pl.String
    )
    events = pl.DataFrame({"unit_id": unit, "age": age, "mode": names.gather(law)})
    units = pl.DataFrame({"unit_id": np.arange(len(ends)), "start": starts, "end": ends, "frailty": frailty})
    return events.sort("unit_id", "age", maintain_order=True), units


def _stops(overhauls: Any, ends: Floats) -> np.ndarray:
    """unit + i·age of each overhaul and each end, sorted."""
    stops = np.arange(len(ends)) + 1j * ends
    if overhauls is None:
        return stops
    log = as_frame(overhauls, "overhauls", ["unit_id", "age"])
    unit, age = (
        whole_numbers(as_floats(log["unit_id"], "unit_id"), "unit_id", 0),
        as_floats(log["age"], "age"),
    )
    refuse((unit >= len(ends)) | (age <= 0), "`overhauls` has no such unit or age")
    return np.unique(np.r_[stops, (unit + 1j * age)[age < ends[unit.astype(np.int64)]]])


class SimulatedLives(NamedTuple):
    rate: Floats
    """(power laws, units)"""
    shape: Floats
    effects: tuple[float, float]
    kijima: int
    level: Callable[[Ints, Floats], Floats] | None

    def run(self, ends: Floats, stops: np.ndarray, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """Steps every unit on to its next failure or overhaul: the unit, age and power law of each failure."""
        unit, shape = np.arange(len(ends)), self.shape[:, None]
        stop = np.searchsorted(stops, unit)
        age, virtual, after_work, after_overhaul = np.zeros((4, len(ends)))
        found = [(unit[:0], age[:0], unit[:0])]
        while len(unit):
            with np.errstate(divide="ignore", over="ignore"):
                arrivals = rng.standard_exponential((len(shape), len(unit))) / self.rate[:, unit]
                gaps = np.maximum((virtual**shape + arrivals) ** (1 / shape) - virtual, 0.0)
            gap, limit = gaps.min(axis=0), stops.imag[stop]
            stopped = age + gap > limit
            virtual = virtual + np.where(stopped, limit - age, gap)
            age, failed = np.where(stopped, limit, age + gap), ~stopped
            if self.level is not None:
                failed &= rng.random(len(unit)) < self.level(unit, age)
            found.append((unit[failed], age[failed], gaps.argmin(axis=0)[failed]))
            spared = np.where(stopped, after_overhaul, after_work) if self.kijima == 1 else 0.0
            virtual = virtual - (self.effects[0] * stopped + self.effects[1] * failed) * (virtual - spared)
            after_work = np.where(stopped | failed, virtual, after_work)
            after_overhaul = np.where(stopped, virtual, after_overhaul)
            going = ~stopped | (age < ends[unit])
            unit, stop = unit[going], (stop + stopped)[going]
            age, virtual, after_work, after_overhaul = np.array([age, virtual, after_work, after_overhaul])[
                :, going
            ]
        units, ages, laws = (np.concatenate(column) for column in zip(*found, strict=True))
        return units, ages, laws


def draw_frailty(variance: Floats | float, size: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Gamma multipliers of mean 1."""
    return rng.gamma(1 / variance, variance, size) if np.min(variance) > 1e-12 else np.ones(size)


def _draw_ages(start: Floats, end: Floats, shape: Floats | float, rng: np.random.Generator) -> Floats:
    """One age in each (start, end], with density proportional to age^(shape−1)."""
    share = 1 - rng.random(len(end)) * (1 - (start / end) ** shape)
    return np.maximum(end * share ** (1 / shape), np.nextafter(start, np.inf))
