"""Confidence intervals for totals, shares and means, where the units differ from each other.

Each takes the larger of two variances: that of independent events, and that which the scatter between units shows.
"""

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

from prefect_reliability.estimators.core.arrays import Floats

Bounds = tuple[Floats, Floats]


def ratio(above: Floats, below: Floats | float) -> Floats:
    """NaN where there is nothing to divide by."""
    return above / np.where(below != 0, below, np.nan)


def between_units(residual_squares: Floats, units: Floats, level: float) -> Floats:
    """The variance of a total from its units' squared residuals, enlarged by Student's t where they are few."""
    counts, place = np.unique(np.maximum(np.rint(units), 2), return_inverse=True)
    tail = (1 + level) / 2
    factor = counts / (counts - 1) * (stdtrit(counts - 1, tail) / ndtri(tail)) ** 2
    return np.where(units > 1, np.maximum(residual_squares, 0) * factor[place].reshape(units.shape), 0.0)


def total_interval(total: Floats, variance: Floats, typical: Floats | float, level: float) -> Bounds:
    """The gamma interval of Fay and Feuer, which is the exact Poisson one for a count with no extra variance.

    The upper bound allows for one more event, of at least the `typical` size. Where credits leave a total that is
    not above zero, the interval is normal.
    """
    tail, positive = (1 - level) / 2, total > 0
    scale = ratio(variance, np.where(positive, total, 0))
    lower = np.where(positive, gammaincinv(ratio(total, scale), tail) * scale, 0.0)
    more = np.fmax(scale, typical)
    scale = ratio(variance + more**2, total + more)
    upper = gammaincinv(ratio(total + more, scale), 1 - tail) * scale
    credited, half = ~positive & (variance > 0), ndtri(1 - tail) * np.sqrt(variance)
    return np.where(credited, total - half, lower), np.where(credited, total + half, upper)


def share_interval(part: Floats, whole: Floats, variance: Floats, level: float) -> Bounds:
    """Clopper and Pearson's interval on the effective number of events. `variance` is that of `part`."""
    share, tail = ratio(part, whole), (1 - level) / 2
    size = whole * np.fmin(ratio(part * (1 - share), variance), 1)
    hits, misses = size * share, size * (1 - share)
    lower = np.where(share == 0, 0.0, betaincinv(hits, misses + 1, tail))
    return lower, np.where(share == 1, 1.0, betaincinv(hits + 1, misses, 1 - tail))


def mean_interval(total: Floats, count: Floats, relative_variance: Floats, level: float) -> Bounds:
    """The interval of a mean that is taken to be gamma, with `relative_variance` as its squared relative error."""
    mean, tail = ratio(total, count), (1 - level) / 2
    shape = 1 / np.maximum(relative_variance, 1e-12)
    return ratio(mean * shape, gammaincinv(shape, 1 - tail)), ratio(mean * shape, gammaincinv(shape, tail))
