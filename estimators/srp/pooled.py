"""Estimators for replacements pooled over a fleet, where not even the system is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.bootstrap import bootstrap
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.optimise import Likelihood, Optimum, maximise
from prefect_reliability.estimators.core.renewal import Renewals
from prefect_reliability.estimators.life.estimate import LifeEstimate, Replicates
from prefect_reliability.estimators.life.likelihood import as_theta, condense, location_spread
from prefect_reliability.estimators.srp.simulate import replacements

FEW_SLOTS = 50
_MOST_RESAMPLED = 3_000
"""A larger log is bootstrapped at about this many events, where the studentised errors have long settled."""
_STEPS = 400


@dataclass(frozen=True, eq=False)
class Pool:
    """The sorted ages of replacements, and how many slots were watched over each (start, end]."""

    age: Floats
    start: Floats
    end: Floats
    slots: Floats

    @classmethod
    def of(cls, age: Floats, start: Floats, end: Floats, slots: np.ndarray) -> "Pool":
        used = end > start
        spans, index = np.unique(end[used] + 1j * start[used], return_inverse=True)
        return cls(
            np.sort(age), spans.imag.copy(), spans.real.copy(), np.bincount(index, slots[used]).astype(float)
        )

    @cached_property
    def at_risk(self) -> Floats:
        """The slots watched at each replacement."""
        edges = [np.searchsorted(self.age, ages, side="right") for ages in (self.start, self.end)]
        entered, left = (np.bincount(edge, self.slots, len(self.age) + 1) for edge in edges)
        return np.cumsum(entered - left)[:-1]

    @cached_property
    def mean_gap(self) -> float:
        """Time in a slot for each replacement: the mean life, if lives were exponential."""
        return float(self.slots @ (self.end - self.start) / len(self.age))

    def per_slot(self, ages: Floats) -> Floats:
        """The mean cumulative replacements of one slot."""
        return np.concatenate([[0.0], np.cumsum(1 / self.at_risk)])[
            np.searchsorted(self.age, ages, side="right")
        ]

    def start_point(self, law: LifeDistribution) -> tuple[float, Floats]:
        """A central log age, and a theta of shape 1 that expects about the replacements seen."""
        centre = min(float(np.log(self.age).mean()), float(np.log(self.mean_gap)))
        return centre, np.array([float(law.z_at_log_sf(-np.exp(centre) / self.mean_gap)), 0.0])


def recommended(pool: Pool) -> str:
    """Tian's rule: deconvolve only where slots are few and have had at most one replacement each on average."""
    slots = pool.slots.sum()
    return "deconvolution" if len(pool.age) <= slots <= FEW_SLOTS and not pool.start.any() else "poisson"


def poisson_likelihood(pool: Pool, law: LifeDistribution, centre: float) -> Likelihood:
    """Replacements as a Poisson process whose rate is the renewal density times the slots at risk."""
    log_age, count = condense(np.log(pool.age), None)[0]
    late = pool.start > 0
    starts, ends = condense(
        np.log(np.concatenate([pool.start[late], pool.end])),
        np.concatenate([pool.slots[late], pool.slots]).astype(float),
        second=np.arange(late.sum() + len(pool.end)) >= late.sum(),
    )
    edges, exposure = np.exp(np.concatenate([starts[0], ends[0]])), np.concatenate([-starts[1], ends[1]])
    age, constant = np.exp(log_age), float(np.log(pool.at_risk).sum())

    def value(theta: Floats) -> float:
        mu, sigma = location_spread(centre, theta)
        renewals = Renewals.solve(lambda at: law.cdf(at, mu, sigma), pool.end[-1], pool.mean_gap, fineness=32)
        first = np.exp(law.log_pdf((log_age - mu) / sigma)) / (sigma * age)
        density = first + np.maximum(renewals.later_density(age), 0.0)
        return constant + float(count @ np.log(density) - exposure @ renewals.expected(edges))

    return Likelihood(value)


def maximise_poisson(pool: Pool, law: LifeDistribution, centre: float, start: Floats) -> Optimum:
    # The renewal density swings at high shapes, so its likelihood can have a second peak.
    return maximise(poisson_likelihood(pool, law, centre), start, start + np.array([0.0, 1.1]))


def deconvolved(pool: Pool) -> tuple[Floats, Floats]:
    """The share of lives ended by each age of replacement, with no distribution assumed.

    It solves F(t) = M(t) − ∫ F(t − u) dM(u) for F, given the observed M, and makes the result monotone. Each
    value is halfway up its step. The curve ends where it nears 1, beyond which it is only noise.
    """
    ages = np.unique(pool.age)
    after = pool.per_slot(ages)
    halfway = (after + np.concatenate([[0.0], after[:-1]])) / 2
    grid = np.linspace(0, ages[min(int(np.searchsorted(after, 3.0)), len(ages) - 1)], _STEPS + 1)
    expected = pool.per_slot(grid)
    gains, cdf = np.diff(expected), np.zeros(_STEPS + 1)
    paired = (gains[1:] + gains[:-1]) / 2  # The trapezium rule: each value of F meets two gains.
    for step in range(1, _STEPS + 1):
        cdf[step] = (expected[step] - paired[: step - 1] @ cdf[step - 1 : 0 : -1]) / (1 + gains[0] / 2)
    used = ages <= grid[-1]
    raw = halfway[used] - np.interp(ages[used], grid, expected - cdf)
    kept = np.logical_and.accumulate(raw < 0.98)
    share = isotonic_regression(raw[kept]).x if kept.any() else raw[kept]
    return ages[used][kept][share > 0], share[share > 0]


def deconvolution_theta(pool: Pool, law: LifeDistribution, centre: float) -> tuple[Floats, Floats]:
    """The line through the deconvolved points on probability paper, and a nominal covariance to studentise by."""
    if pool.start.any():
        raise NotIdentifiableError(
            'Deconvolution needs every slot watched from new. Use `method = "poisson"`.'
        )
    ages, share = deconvolved(pool)
    if len(np.unique(share)) < 3:
        raise NotIdentifiableError(
            "Deconvolution needs replacements at three or more distinct ages within a first life."
        )
    # Weighing by the binomial precision of each point keeps the first few from steering the line.
    z = law.z_quantile(share)
    sigma, mu = np.polyfit(z, np.log(ages), 1, w=np.exp(law.log_pdf(z)) / np.sqrt(share * (1 - share)))
    return as_theta(centre, mu, sigma), np.eye(2) / len(pool.age)


def pooled_estimate(
    pool: Pool,
    law: LifeDistribution,
    method: str,
    interval: str | None,
    level: float,
    replicates: int,
    seed: int,
) -> tuple[LifeEstimate, float | None]:
    """The estimate by "poisson" or "deconvolution", and the former's log-likelihood."""
    centre, start = pool.start_point(law)
    if method == "poisson":
        optimum = maximise_poisson(pool, law, centre, start)
        theta, own, height = optimum.theta, optimum.covariance, optimum.log_likelihood
        if interval is not None:
            return LifeEstimate(law, centre, optimum, interval, level), height
    else:
        (theta, own), height = deconvolution_theta(pool, law, centre), None

    slots = np.random.default_rng(seed).binomial(
        pool.slots.astype(int), min(1.0, _MOST_RESAMPLED / len(pool.age))
    )
    kept = Pool(pool.age, pool.start[slots > 0], pool.end[slots > 0], slots[slots > 0].astype(float))
    mu, sigma = location_spread(centre, theta)

    def one(rng: np.random.Generator) -> Floats:
        row, _, age = replacements(law, mu, sigma, kept.end, slots[slots > 0], rng)
        sample = Pool(np.sort(age[age > kept.start[row]]), kept.start, kept.end, kept.slots)
        if not len(sample.age):
            raise NotIdentifiableError("The sample has no replacement.")
        if method == "deconvolution":
            return np.vstack(deconvolution_theta(sample, law, centre))
        top = maximise(poisson_likelihood(sample, law, centre), theta)
        return np.vstack([top.theta, top.covariance])

    results = bootstrap(one, replicates, seed, threads=1)
    covariance = np.cov(results[:, 0].T) * slots.sum() / pool.slots.sum()
    resampled = Replicates(results[:, 0], results[:, 1:], own)
    return LifeEstimate.without_likelihood(law, centre, theta, covariance, level, resampled), height
