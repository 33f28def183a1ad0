"""What one slot does over time: the replacements to come, and the age of the part in it."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.renewal import Renewals

_AGE_CELLS = 8


def replacements_ahead(law: LifeDistribution, mu: float, sigma: float, age: Floats, period: float) -> Floats:
    """The failures to expect, over the coming `period`, in a slot whose part now has each `age`."""
    ages = np.unique(age)
    if len(ages) > 1000:
        ages = np.unique(
            np.concatenate([np.linspace(0, ages[-1], 500), np.quantile(ages, np.linspace(0, 1, 500))])
        )
    steps = period * np.linspace(0, 1, 401) ** 2
    log_survival = law.log_survival(ages[:, None] + steps, mu, sigma)
    first_failure = np.diff(-np.expm1(log_survival - log_survival[:, :1]))
    onward = Renewals.of(law, mu, sigma, period).expected(period - (steps[1:] + steps[:-1]) / 2)
    return np.interp(age, ages, first_failure @ (1 + onward))


def after_untraced_use(
    law: LifeDistribution, mu: float, sigma: float, row: Ints, age: Floats, count: Floats, gap: Floats
) -> tuple[Ints, Floats, Floats]:
    """The likely ages of parts (row, age, count) once each row has run on, unobserved, for its `gap`.

    A part either survives, or has a successor, whose age is spread as in a slot that was new when the gap began.
    """
    waited = gap[row] > 0
    if not waited.any():
        return row, age, count
    kept = np.ones(len(row))
    with np.errstate(invalid="ignore"):
        change = law.log_survival((age + gap[row])[waited], mu, sigma) - law.log_survival(
            age[waited], mu, sigma
        )
    kept[waited] = np.exp(np.nan_to_num(change, nan=-np.inf))
    replaced = np.bincount(row, count * (1 - kept), len(gap))
    rows = np.flatnonzero(replaced > 0)
    span = gap[rows, None]
    edges = np.minimum(span, law.quantile(0.999, mu, sigma)) * np.linspace(0, 1, _AGE_CELLS + 1)
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    installed = -np.diff(Renewals.of(law, mu, sigma, gap[row][waited].max()).expected(span - edges))
    shares = np.maximum(installed * law.survival(middles, mu, sigma), 1e-300)
    shares *= replaced[rows, None] / shares.sum(axis=1, keepdims=True)
    return (
        np.concatenate([row, np.repeat(rows, _AGE_CELLS)]),
        np.concatenate([np.where(waited, age + gap[row], age), middles.ravel()]),
        np.concatenate([count * kept, shares.ravel()]),
    )
