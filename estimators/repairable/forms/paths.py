"""Expected failures under imperfect repair, which have no closed form, by simulating units' lives."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

from prefect_reliability.estimators.core.arrays import Floats, Ints

_MOST_FAILURES = 2_000
"""After so many, a path runs on at its average rate so far."""


class Repair(NamedTuple):
    """Arrays have one value for each path, along their last axis. `rate` and `shape` are (power laws, paths)."""

    rate: Floats
    shape: Floats
    effect: Floats
    kijima: int


class Stretch(NamedTuple):
    counts: Floats
    """(power laws, paths, spans): the integral of the intensity, which scatters less than the count."""
    age: Floats
    """The virtual age at the end of the last span."""


def frailty_strata(variance: Floats, paths: int) -> Floats:
    """The mean of a gamma frailty within each of so many equally likely strata, along a new last axis."""
    degrees, row = np.unique(1 / np.maximum(variance, 1e-6), return_inverse=True)
    edges = gammaincinv(degrees[:, None], np.arange(paths + 1) / paths)
    means = paths * np.diff(gammainc(degrees[:, None] + 1, edges))
    return np.asarray(np.maximum(means, 1e-100)[row.reshape(variance.shape)])


def run_paths(
    repair: Repair,
    age: Floats,
    since: Floats,
    spans: Floats,
    stream: Ints,
    seed: int = 0,
    block: int | None = None,
) -> Stretch:
    """Runs each path on from the virtual `age`, `since` its last repair, for `spans` (paths, rising) more.

    Paths of one `stream` share their random numbers, so that their differences are smooth. Each `block` of
    streams, or else all of them, is a Latin hypercube.
    """
    rng, streams, laws = np.random.default_rng(seed), int(stream.max(initial=0)) + 1, len(repair.rate)
    counts, final = np.zeros((laws, *spans.shape)), np.empty(len(age))
    active, elapsed = np.arange(len(age)), np.zeros(len(age))
    ordered = np.tile(np.arange(block or streams), (laws, streams // (block or streams), 1))
    for _ in range(_MOST_FAILURES):
        rate, shape, left = repair.rate[:, active], repair.shape[:, active], spans[active] - elapsed[:, None]
        strata = rng.permuted(ordered, axis=-1) + rng.random(ordered.shape)
        arrivals = -np.log1p(-strata.reshape(laws, -1)[:, stream[active]] / ordered.shape[-1])
        reached = age**shape
        with np.errstate(divide="ignore", over="ignore"):
            gap = np.maximum(((reached + arrivals / rate) ** (1 / shape)).min(axis=0) - age, 0.0)
        gap = gap if repair.effect.any() else np.full(len(age), np.inf)
        run = np.clip(left, 0.0, gap[:, None])
        ahead = (age[:, None] + run) ** shape[..., None]
        counts[:, active] += rate[..., None] * (ahead - reached[..., None])
        final[active] = age + run[:, -1]
        going = gap < left[:, -1]
        if not going.any():
            break
        active, gap, age, since = active[going], gap[going], (age + gap)[going], since[going]
        age = np.maximum(age - repair.effect[active] * (age if repair.kijima == 2 else since + gap), 0.0)
        elapsed, since = elapsed[going] + gap, np.zeros(len(age))
    else:
        counts[:, active] *= np.maximum(spans[active] / np.maximum(elapsed, 1e-300)[:, None], 1.0)
    return Stretch(counts, final)
