"""The averaging over variances, against the normal density worked out directly."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from prefect_reliability.estimators.effects.shrinkage import GaussianTerm, Step, marginal, sweep

NOISE = 0.1


def learn(term, seen, *others):
    """Each coordinate is seen once, with normal noise."""
    place = slice(0, len(seen))
    blocks = [(place, [term, *others])]
    sweep(blocks, blocks, np.eye(len(seen)) / NOISE**2, seen / NOISE**2)


def density(seen, covariance):
    return multivariate_normal(cov=covariance + NOISE**2 * np.eye(len(seen))).pdf(seen)


def test_the_posterior_of_a_size_is_the_prior_times_the_normal_density():
    walk, fixed = np.tri(12), GaussianTerm(np.ones((12, 1)), 1.0, 4.0)
    term, seen = GaussianTerm(walk, 0.05), np.cumsum(np.random.default_rng(0).normal(0, 0.1, 12))
    wanted = term.weights * [density(seen, size**2 * walk @ walk.T + 4.0) for size in term.sizes]
    learn(term, seen, fixed)
    assert term.weights == pytest.approx(wanted / wanted.sum(), abs=1e-9)


def test_one_variance_shrinks_as_the_average_over_sizes_does():
    term, seen = GaussianTerm(np.eye(8), 0.1), np.random.default_rng(1).normal(0, 0.16, 8)
    learn(term, seen)
    kept = term.sizes**2 / (term.sizes**2 + NOISE**2)
    assert term.variance / (term.variance + NOISE**2) == pytest.approx(term.weights @ kept, rel=0.02)


def test_a_step_is_placed_by_bayes_rule():
    steps, seen = np.tri(10)[:, 1:], np.where(np.arange(10) >= 6, 0.2, 0.0)
    step = Step(steps, 0.6, odds=0.01)
    learn(step, seen)
    wanted = [density(seen, 0.0), *(0.01 * density(seen, 0.36 * np.outer(one, one)) for one in steps.T)]
    assert step.weights == pytest.approx(wanted / np.sum(wanted))


def test_integrating_an_effect_out_adds_its_covariance_to_the_noise():
    rng = np.random.default_rng(2)
    loadings, seen = rng.normal(size=(5, 2)), rng.normal(size=5)
    precision, residual = marginal(4 * np.eye(5), 4 * seen, loadings @ loadings.T)
    assert precision == pytest.approx(np.linalg.inv(np.eye(5) / 4 + loadings @ loadings.T))
    assert residual == pytest.approx(precision @ seen)
