"""Gamma frailty: what a unit's own record says of its rate, and its chance of no event."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats

_NO_SPREAD = 1e-12


def posterior(variance: Floats, events: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """With n events where Λ were expected: the mean frailty, (1 + ηn)/(1 + ηΛ), and its squared relative spread."""
    gained = 1 + variance * events
    return gained / (1 + variance * expected), variance / gained


def log_none(expected: Floats, spread: Floats) -> Floats:
    """The log chance of no event, for a Poisson count mixed by a gamma of squared relative `spread`."""
    spread = np.maximum(spread, _NO_SPREAD)
    return -np.log1p(spread * expected) / spread


def events_allowed(reliability: float, spread: Floats) -> Floats:
    """The expected count at which the chance of no event is `reliability`."""
    spread = np.maximum(spread, _NO_SPREAD)
    return np.expm1(-spread * np.log(reliability)) / spread
