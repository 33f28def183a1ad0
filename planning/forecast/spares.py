"""The demand for parts over a lead time."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.planning.forecast.expectation import Expectation
from prefect_reliability.planning.forecast.prediction import Prediction, draw_counts

FUTURES = 20_000


def demand(
    expected: Expectation, used: Floats, rng: np.random.Generator, factors: Floats
) -> list[Prediction]:
    """The demand in the first period for each part.

    `used[mode, part]` counts the recorded failures of each mode that took each part. Failures to come take
    parts in those shares, which are themselves uncertain. A mode with no record takes the overall shares.
    `factors` scales the rate in each simulated future.
    """
    mean, excess = expected.mean[:, :, 0], expected.excess[:, :, 0]
    overall = used.sum(axis=0) / used.sum()
    used = np.where(used.sum(axis=1, keepdims=True) > 0, used, overall)
    shares = rng.standard_gamma(np.broadcast_to(used, (len(mean), *used.shape))) + 1e-12 * used
    shares[0] = used
    by_part = np.einsum("dk,dkp->pd", mean[:, :-1], shares / shares.sum(axis=2, keepdims=True))
    # Thinning a count keeps the ratio of its excess variance to its squared mean.
    relative = np.divide(excess, mean**2, out=np.zeros_like(mean), where=mean > 1e-100)
    predictions = []
    for part, means in enumerate(by_part):
        modes = np.flatnonzero(used[:, part])
        draw = rng.permutation(np.arange(FUTURES) % len(mean))
        excesses = means**2 * relative[:, modes[0] if len(modes) == 1 else -1]
        predictions.append(Prediction(means[0], draw_counts(means[draw], excesses[draw], rng, factors)))
    return predictions
