"""The one bootstrap: seeded replicates over a thread pool, and the intervals made from them."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import EstimationError, NotIdentifiableError
from prefect_reliability.estimators.core.intervals import normal_quantile

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> list[Result]:
    """`work` on each item, in order. It pays where `work` releases the GIL: large arrays, `nogil` kernels."""
    pieces = list(items)
    workers = min(threads or cores(), len(pieces))
    if workers <= 1:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(copy_context().run, work, piece) for piece in pieces]
        try:
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def bootstrap(
    statistic: Callable[[np.random.Generator], ArrayLike],
    replicates: int,
    seed: int,
    threads: int | None = None,
) -> Floats:
    """Stack what `statistic` returns for each replicate. The result does not depend on `threads`.

    A replicate that cannot be estimated is dropped. Raises `NotIdentifiableError` where too few remain.
    """

    def one(stream: np.random.SeedSequence) -> Floats | None:
        try:
            return np.asarray(statistic(np.random.default_rng(stream)), dtype=float)
        except EstimationError:
            return None

    results = in_threads(one, np.random.SeedSequence(seed).spawn(replicates), threads)
    usable = [result for result in results if result is not None]
    require_usable(len(usable), replicates)
    return np.stack(usable)


def require_usable(usable: int, replicates: int) -> None:
    """Under half of the replicates would no longer stand for the rest."""
    if usable < max(2, replicates / 2):
        raise NotIdentifiableError(
            f"Only {usable} of {replicates} bootstrap samples could be fitted: the data is too thin for it."
        )


def percentile_interval(replicates: Floats, level: float) -> tuple[Floats, Floats]:
    """The central share `level` of each column."""
    tail = float(ndtr(-normal_quantile(level)))
    low, high = np.quantile(replicates, [tail, 1 - tail], axis=0)
    return low, high


def bias_corrected_interval(replicates: Floats, estimate: Floats, level: float) -> tuple[Floats, Floats]:
    """Efron's bias-corrected percentile interval for each column."""
    count, z = len(replicates), normal_quantile(level)
    below = (replicates < estimate).mean(axis=0) + 0.5 * (replicates == estimate).mean(axis=0)
    bias = ndtri(np.clip(below, 0.5 / count, 1 - 0.5 / count))
    ordered, columns = np.sort(replicates, axis=0), np.arange(replicates.shape[1])
    place = (count - 1) * ndtr(2 * bias + np.array([[-z], [z]]))
    under, over = (ordered[side(place).astype(int), columns] for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        low, high = np.where(under == over, under, under + place % 1 * (over - under))
    return low, high
