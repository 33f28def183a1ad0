"""The dearest costs that may come, beyond those on record: a generalised Pareto tail."""

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats

_SHAPES = np.linspace(0.02, 0.9, 12)[:, None]
_SHAPE_PRIOR = (0.25, 0.35)
_SCALES = np.geomspace(0.05, 4.0, 24)
_TAIL_SHARE = 0.15
_TAIL_SIZES = (8, 80)
_FEWEST_VALUES = 4


def redraw_tail(values: Floats, counts: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, values): the sorted `values`, with the highest redrawn from a tail fitted to them.

    `counts` holds how often each was seen. Each draw has its own shape and scale, from their posterior, and draw 0
    is as recorded. Values that repeat so much that they form a price list have no tail.
    """
    drawn, total = np.tile(values, (draws, 1)), counts.sum()
    above = np.cumsum(counts[::-1])[::-1]
    in_tail = above <= min(np.clip(_TAIL_SHARE * total, *_TAIL_SIZES), total / 2)
    if len(np.unique(values[in_tail])) < _FEWEST_VALUES:
        return drawn
    threshold, counts, above = values[~in_tail][-1], counts[in_tail], above[in_tail]
    excess = values[in_tail] - threshold
    scales = _SCALES * np.average(excess, weights=counts)
    log_likelihood = -(1 + 1 / _SHAPES) * (np.log1p((_SHAPES / scales)[..., None] * excess) @ counts)
    log_likelihood -= (
        counts.sum() * np.log(scales) + 0.5 * ((_SHAPES - _SHAPE_PRIOR[0]) / _SHAPE_PRIOR[1]) ** 2
    )
    cell = np.searchsorted(np.cumsum(softmax(log_likelihood))[:-1], rng.random((draws - 1, 1)))
    shape, scale = _SHAPES[cell // len(scales), 0], scales[cell % len(scales)]
    survival = (above - counts * rng.random((draws - 1, len(counts)))) / above[0]
    drawn[1:, in_tail] = threshold + scale * (np.maximum(survival, 1e-9) ** -shape - 1) / shape
    return drawn
