"""XᵀWX for one sparse X and many diagonal W."""

import numpy as np
from scipy.sparse import csr_array

from prefect_reliability.estimators.core.arrays import Floats


class CrossProducts:
    """The product of each pair of entries in a row is worked out once, so a new W costs one sparse sum."""

    def __init__(self, matrix: csr_array) -> None:
        self._size = size = matrix.shape[1]
        counts, self._parts = np.diff(matrix.indptr), []
        for count in np.unique(counts[counts > 0]):
            rows, (one, other) = np.flatnonzero(counts == count), np.triu_indices(count)
            entries = matrix.indptr[rows, None] + np.arange(count)
            columns, values = matrix.indices[entries].astype(np.int64), matrix.data[entries]
            products = (
                values.take(one, axis=1) * values.take(other, axis=1) * np.where(one == other, 0.5, 1.0)
            )
            places = columns.take(one, axis=1) * size + columns.take(other, axis=1)
            parts = products.ravel(), places.ravel(), np.arange(len(rows) + 1) * len(one)
            self._parts.append((rows, csr_array(parts, shape=(len(rows), size * size)).T))

    def weighted(self, weights: Floats) -> Floats:
        half = np.zeros((self._size, self._size))
        for rows, pairs in self._parts:
            half += (pairs @ weights[rows]).reshape(half.shape)
        return half + half.T
