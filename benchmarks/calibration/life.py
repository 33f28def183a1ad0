"""Life fits of every form by maximum likelihood, and by a line through the probability plot."""

import numpy as np
from harness import Case, Outcome
from scipy.integrate import quad
from scipy.optimize import brentq

from prefect_reliability.estimators import (
    NotIdentifiableError,
    fit_life,
    fit_probability_plot,
    simulate_lives,
)
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS


def outcomes(fit, shape):
    """For a life whose scale is 1."""
    tenth = float(DISTRIBUTIONS[fit.distribution].quantile(0.1, 0.0, 1 / shape))
    truths = {"shape": shape, "scale": 1.0, "mu": 0.0, "sigma": 1 / shape, "b10": tenth}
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


def held(fit, truths, **figures):
    """The named parameters, and `figures`: pairs of a truth and a row with estimate, lower and upper."""
    rows = {row["parameter"]: row for row in fit.parameters.iter_rows(named=True)}
    pairs = {name: (truth, rows[name]) for name, truth in truths.items()} | figures
    return {
        name: Outcome(truth, row["estimate"], row["lower"], row["upper"], bool(fit.warnings))
        for name, (truth, row) in pairs.items()
    }


def weibull(age, shape, scale):
    return np.exp(-((np.maximum(age, 0) / scale) ** shape))


def b10(fit, survival):
    return brentq(lambda age: survival(age) - 0.9, 0, 10), fit.b_life(10)._asdict()


def reliability(fit, survival, age):
    return survival(age), fit.reliability([age]).row(0, named=True)


def limited(size, share, end):
    def simulate(rng):
        ends = end * rng.uniform(0.3, 1, size)
        time, failed, _ = simulate_lives(ends, 1.8, 1, population="limited", share=share, seed=rng)
        fit = fit_life(time, failed, population="limited")
        truths = {"defective_share": share, "defective_shape": 1.8, "defective_scale": 1}
        ahead = reliability(fit, lambda age: 1 - share + share * weibull(age, 1.8, 1), 2 * end)
        return held(fit, truths, reliability_ahead=ahead)

    return simulate


def two_components(population, size, early, late, share=None):
    def survival(age):
        first, second = weibull(age, *early), weibull(age, *late)
        return share * first + (1 - share) * second if share else first * second

    def simulate(rng):
        shape, scale = zip(early, late, strict=True)
        ends = rng.uniform(0.6, 1.6, size)
        lives = simulate_lives(
            ends, shape, scale, population=population or "competing", share=share, seed=rng
        )
        fit = fit_life(
            lives["time"], lives["failed"], population=population, mode=None if population else lives["mode"]
        )
        figures = {"b10": b10(fit, survival), "reliability": reliability(fit, survival, 1.0)}
        if population:
            names = ("early_shape", "early_scale", "late_shape", "late_scale")
            truths = dict(zip(names, (*early, *late), strict=True)) | (
                {"early_share": share} if share else {}
            )
            return held(fit, truths, **figures)
        lost = quad(lambda age: late[0] / age * (age / late[1]) ** late[0] * survival(age), 0, 1)[0]
        incidence = lost, fit.cumulative_incidence([1.0]).filter(mode="late").row(0, named=True)
        return held(fit, {}, **figures, cumulative_incidence=incidence)

    return simulate


def threshold(rng):
    time, failed, _ = simulate_lives(rng.uniform(1.5, 3, 200), 2.2, 1, threshold=1, seed=rng)
    fit = fit_life(time, failed, threshold=True)
    return held(
        fit, {"shape": 2.2, "scale": 1, "threshold": 1}, b10=b10(fit, lambda age: weibull(age - 1, 2.2, 1))
    )


def regression(rng):
    load, plant = rng.normal(size=150), rng.choice(["a", "b"], 150, p=[0.7, 0.3])
    effect = -0.3 * load + 0.4 * (plant == "b")
    time, failed, _ = simulate_lives(rng.uniform(0.5, 1.5, 150), 2, 1, effect=effect, seed=rng)
    fit = fit_life(time, failed, covariates={"load": load, "plant": plant})
    own = b10(fit.for_unit({"load": 1, "plant": "b"}), lambda age: weibull(age, 2, np.exp(0.1)))
    return held(fit, {"shape": 2, "coef:load": -0.3, "coef:plant=b": 0.4}, own_b10=own)


def assumed_shape(rng):
    time, failed, _ = simulate_lives(rng.uniform(0.1, 0.45, 100), 2, 1, seed=rng)
    if not failed.any():
        raise NotIdentifiableError("The one-sided bound is exact.")
    fit = fit_life(time, failed, assumed_shape=2)
    return held(fit, {"scale": 1}, b10=b10(fit, lambda age: weibull(age, 2, 1)))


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
    Case("Limited population", "levelled off: 2,000 parts, 4% defective", limited(2000, 0.04, 3.0), 500),
    Case("Limited population", "still rising: 1,000 parts, 20% defective", limited(1000, 0.2, 1.3), 500),
    Case("Mixture", "300 parts, 20% weak", two_components("mixture", 300, (1.5, 0.1), (4, 1), 0.2), 500),
    Case(
        "Competing lives",
        "400 parts, modes not recorded",
        two_components("competing", 400, (0.7, 4), (5, 1)),
        500,
    ),
    Case("Competing modes", "100 parts, modes recorded", two_components(None, 100, (0.7, 4), (5, 1)), 500),
    Case("Weibull with a threshold", "200 parts, 150 failed", threshold, 500),
    Case("Life regression", "150 parts, two covariates", regression),
    Case("Assumed shape", "100 parts, 8 failed", assumed_shape),
]
