"""Plausible parameters for forecasts, drawn on scales where the likelihood is close to normal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.likelihood import variance_at_zero_frailty
from prefect_reliability.estimators.repairable.model import LEAST_SHAPE, MOST_SHAPE
from prefect_reliability.estimators.repairable.uncertainty import Uncertainty


class Draws(NamedTuple):
    """The first axis counts the draws, and draw 0 is the estimate."""

    rate: Floats
    shape: Floats
    frailty_variance: Floats
    coef: Floats
    """(draws, modes, covariates), on the centred and scaled design."""
    usage: Floats | None
    """The mean and standard deviation of the log usage rate, where some units were never read."""


def draw_parameters(
    uncertainty: Uncertainty, expected: Expected, count: int, rng: np.random.Generator
) -> Draws:
    """Each shape is gamma, as its posterior is, and each mode's expected count over the fleet is lognormal."""
    model, optimum, coef = uncertainty.model, uncertainty.optimum, uncertainty.coef
    slot, covariance = model.frailty_slot, optimum.covariance.copy()
    if model.frailty and optimum.on_bound[slot]:
        covariance[slot, slot] = variance_at_zero_frailty(expected.size, expected.cohort_means)
    theta = replace(optimum, covariance=covariance).unbounded_draws(count, rng)
    widening = np.r_[uncertainty.widening(np.eye(slot)), np.ones(model.size - slot)]
    theta = optimum.theta + (theta - optimum.theta) * widening
    drawn, variance = model.split(theta)

    relative = (drawn[..., 0] - coef[:, 0]) / coef[:, 0]
    spread = np.minimum(np.diag(covariance)[model.slots[:, 0]] / coef[:, 0] ** 2, 1.0)
    shapes = np.clip(coef[:, 0] * (1 - spread / 9 + relative / 3) ** 3, LEAST_SHAPE, MOST_SHAPE)
    drawn[1:, :, 0] = shapes[1:]

    log_count = expected.log_counts
    nudge = 1e-5 * np.eye(coef.shape[1])[0]
    slope = (log_count(coef + nudge) - log_count(coef - nudge)) / 2e-5
    drawn[1:, :, 1] += (slope * relative * coef[:, 0] - log_count(drawn))[1:]

    usage = None
    if model.unknown_usage is not None:
        usage = np.array([model.unknown_usage.usage.distribution(free) for free in theta[:, slot + 1 :]])
    return Draws(
        np.exp(uncertainty.log_rates(drawn)), drawn[..., 0], np.maximum(variance, 0.0), drawn[..., 2:], usage
    )
