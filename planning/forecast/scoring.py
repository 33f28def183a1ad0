"""Scores for a forecast whose outcome is known."""

import numpy as np
from scipy.stats import poisson

from prefect_reliability.estimators.core.arrays import Floats


def interval_score(lower: Floats, upper: Floats, actual: Floats, level: float) -> float:
    """The mean width, plus 2/(1 − level) times each miss. Lower is better, and honesty scores best."""
    missed = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * missed))


def poisson_interval(mean: Floats, level: float) -> tuple[Floats, Floats]:
    """The interval that takes `mean` for the truth."""
    lower, upper = (np.nan_to_num(poisson.ppf(0.5 + side * level / 2, mean)) for side in (-1, 1))
    return lower, upper


def on_top_tenth(rank: Floats, quantity: Floats, events: Floats) -> float:
    """The events on the tenth of units that `rank` puts highest. Ties at the edge count in proportion."""
    _, tier = np.unique(-rank, return_inverse=True)
    size = np.bincount(tier, quantity)
    inside = np.clip((np.ceil(size.sum() / 10) - (np.cumsum(size) - size)) / np.maximum(size, 1e-300), 0, 1)
    return float(inside @ np.bincount(tier, events))
