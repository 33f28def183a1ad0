"""Life fits by maximum likelihood, and by a line through the probability plot."""

import numpy as np
from harness import Case, Outcome

from prefect_reliability.estimators import fit_life, fit_probability_plot, simulate_lives
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS


def outcomes(fit, shape):
    """For a life whose scale is 1."""
    b10 = float(DISTRIBUTIONS[fit.distribution].quantile(0.1, 0.0, 1 / shape))
    truths = {"shape": shape, "scale": 1.0, "mu": 0.0, "sigma": 1 / shape, "b10": b10}
    return {
        name: Outcome(truths[name], estimate, lower, upper, bool(fit.warnings))
        for _, name, estimate, _, lower, upper, *_ in [*fit.parameters.rows(), fit.b_life(10)]
    }


def censored(size, end, distribution="weibull", fit=fit_life, **options):
    def simulate(rng):
        time, failed, _ = simulate_lives(
            end * rng.uniform(0.5, 1, size), 2, 1, distribution=distribution, seed=rng
        )
        return outcomes(fit(time, failed, distribution, **options), 2)

    return simulate


def inspected(rng):
    entry = rng.choice([0, 0.25, 0.5], 200)
    time, failed, _ = (
        column.to_numpy() for column in simulate_lives(entry + 0.75, 2, 1, start=entry, seed=rng)
    )
    found = np.ceil(time * 4) / 4
    return outcomes(fit_life(found, failed, start=entry, after=found - 0.25), 2)


CASES = [
    Case("Weibull life", "small: 20 parts, 14 failed", censored(20, 1.5)),
    Case("Weibull life", "typical: 200 parts, 85 failed", censored(200, 1.0)),
    Case("Weibull life", "heavily censored: 2,000 parts, 20 failed", censored(2000, 0.131)),
    Case("Weibull life", "typical: 200 parts seen late and inspected", inspected),
    Case("Lognormal life", "small: 20 parts, 14 failed", censored(20, 1.8, "lognormal")),
    Case(
        "Log-logistic life", "heavily censored: 2,000 parts, 20 failed", censored(2000, 0.131, "loglogistic")
    ),
    Case(
        "Probability plot, 39 replicates",
        "small: 20 parts, 14 failed",
        censored(20, 1.5, fit=fit_probability_plot, replicates=39),
    ),
    Case(
        "Probability plot, 39 replicates",
        "typical: 200 parts, 85 failed",
        censored(200, 1.0, fit=fit_probability_plot, replicates=39),
    ),
    Case(
        "Probability plot, 39 replicates",
        "heavily censored: 500 parts, 20 failed",
        censored(500, 0.265, fit=fit_probability_plot, replicates=39),
    ),
]
