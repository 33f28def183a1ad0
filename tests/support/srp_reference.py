"""The SRP likelihood by brute force, on scipy's distributions, and the product's value to hold against it."""

import itertools

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import logsumexp

from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS
from prefect_reliability.estimators.srp.exact import ExactSum
from prefect_reliability.estimators.srp.fit import known_terms
from prefect_reliability.estimators.srp.systems import as_systems


def scipy_life(distribution, shape, scale):
    family = {"weibull": stats.weibull_min, "lognormal": stats.lognorm, "loglogistic": stats.fisk}[
        distribution
    ]
    return family(1 / shape if distribution == "lognormal" else shape, scale=scale)


def assignments(ages, end, slots, life, positions=None, preventive=None):
    """The log density of each way to place the events, in order of age, and the events whose parts then still run."""
    count = len(ages)
    positions, preventive = positions or [None] * count, preventive or [False] * count
    gaps = np.array([*ages, end])[None, :] - np.array([*ages, 0.0])[:, None]
    with np.errstate(all="ignore"):
        log_pdf, log_sf = np.where(gaps > 0, life.logpdf(gaps), -np.inf), life.logsf(gaps)
    for places in itertools.product(*([known] if known is not None else range(slots) for known in positions)):
        last, total = [count] * slots, 0.0
        for event, slot in enumerate(places):
            total += (log_sf if preventive[event] else log_pdf)[last[slot], event]
            last[slot] = event
        yield total + log_sf[last, count].sum(), last


def brute_force(*args, **kwargs):
    return logsumexp([total for total, _ in assignments(*args, **kwargs)])


def one_system(ages, end, slots, positions=None, preventive=None):
    events = pl.DataFrame({"unit_id": [1] * len(ages), "age": ages}).with_columns(
        position=pl.Series(positions or [None] * len(ages), dtype=pl.Int64),
        action=pl.Series(["preventive" if flag else "failure" for flag in preventive or [False] * len(ages)]),
    )
    return as_systems(events, {"unit_id": [1], "end": [end]}, slots)


def expansion(systems, distribution, shape, scale):
    """The product's exact log-likelihood, with its slopes in (z at `scale`, log shape)."""
    terms = known_terms(
        systems, ExactSum.of(systems, forced=True), DISTRIBUTIONS[distribution], np.log(scale)
    )
    parts = [term.expand(np.array([0.0, np.log(shape)])) for term in terms]
    return tuple(sum(pieces) for pieces in zip(*parts, strict=True))


def engines(file):
    """Events and units from the cylinder or valve-seat file."""
    rows = pl.read_csv(file).rename({"Engine Number": "unit_id", "Count": "quantity"}, strict=False)
    replaced = pl.col("Event") == "Replacement"
    return rows.filter(replaced).rename({"Days": "age"}), rows.filter(~replaced).select("unit_id", end="Days")
