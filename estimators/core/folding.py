"""Ways to make many rows few: sums by group, keys for equal rows, merging of like rows, and thinning."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from prefect_reliability.estimators.core.arrays import Floats, Ints

Hashes = NDArray[np.uint64]

_BIN_WIDTH = 0.03
_MOST_EXACT = 100
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def sum_by(group: Ints, values: Floats, groups: int) -> Floats:
    """The sum of `values` in each group."""
    return np.asarray(np.bincount(group, values, groups), dtype=np.float64)


def mean_and_spread(values: Floats, weights: Floats) -> tuple[float, float]:
    """The weighted mean and standard deviation."""
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def log_sum_and_shares(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """log Σ exp along `axis`, and each term's share of that sum."""
    top = logs.max(axis=axis, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=axis, keepdims=True)
    return (top + np.log(total)).squeeze(axis), shares / total


def effective_count(sizes: Floats | Ints) -> float:
    """Kish's: the number of equal things whose total would be as steady."""
    return max(float(sizes.sum() ** 2 / max(sizes @ sizes, 1e-300)), 1.0)


def even_places(size: int, most: int) -> Ints:
    """No more than `most` evenly spaced places among `size`, with both ends."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def hash_rows(columns: Sequence[Floats]) -> Hashes:
    """One key for each row, the same on every machine and in every row order."""
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        key = _stir(key + (column + 0.0).view(np.uint64) + _GOLDEN)
    return key


def hash_integers(values: Ints) -> Hashes:
    """One well-mixed key for each value. Zero stays zero."""
    return _stir(values.astype(np.uint64) * _GOLDEN)


def _stir(key: Hashes) -> Hashes:
    """The finishing step of the SplitMix64 generator."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


def fold_alike(columns: Floats, count: Floats) -> tuple[Floats, Floats]:
    """Merge rows of (columns, rows), none negative, that agree within 3% into their mean, and add their counts.

    Means are kept, so a smooth function's total moves by about one part in ten thousand. A column with
    few distinct values is kept exactly.
    """
    group: Ints = np.zeros(columns.shape[1], dtype=np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        if len(values) > _MOST_EXACT:
            with np.errstate(divide="ignore"):
                bins = np.floor(np.log(values / values[-1]) / _BIN_WIDTH)
            codes = np.unique(bins, return_inverse=True)[1][codes]
        if len(values) > 1:
            group = np.unique(group * len(values) + codes, return_inverse=True)[1]
    total = np.bincount(group, count).astype(np.float64)
    return np.array([np.bincount(group, count * column) / total for column in columns]), total
