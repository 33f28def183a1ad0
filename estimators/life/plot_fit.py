"""Estimates from a line through a probability plot, with honest standard errors."""

from typing import Any

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, check_choice
from prefect_reliability.estimators.core.bootstrap import bootstrap
from prefect_reliability.estimators.core.distributions import LifeDistribution, life_distribution
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.intervals import check_interval
from prefect_reliability.estimators.life.estimate import LifeEstimate, Replicates, few_failures
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier, product_limit
from prefect_reliability.estimators.life.likelihood import as_theta, location_spread
from prefect_reliability.estimators.life.lives import Lives, as_lives
from prefect_reliability.estimators.life.simulate import first_failures

METHODS = ("ols", "mls", "sd_ratio")
REPLICATES = 999


def fit_probability_plot(
    time: Any,
    failed: Any = None,
    distribution: str = "weibull",
    interval: str | None = None,
    *,
    method: str = "ols",
    quantity: Any = None,
    level: float = 0.95,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> LifeFit:
    """Fit a life distribution by a line through its probability plot (rank regression), under right censoring.

    Log age is regressed on the standard quantile of the Kaplan-Meier midpoints. This is less precise than
    `fit_life`, and is meant for comparison with tools that report such lines.

    Args:
        time: Each part's age when it failed or was last seen working.
        failed: Whether it failed. By default all did.
        distribution: "weibull", "lognormal" or "loglogistic".
        interval: "bootstrap", the default, or "wald", which uses the large-sample covariance.
        method: "ols" weights failures equally, and "mls" by their Kaplan-Meier steps. "sd_ratio" takes the slope
            as the ratio of the two standard deviations.
        quantity: The number of such parts.
        level: The confidence level.
        replicates: The number of bootstrap samples.
        seed: Seeds the bootstrap.

    Returns:
        A fit with the same methods as that of `fit_life`.

    Raises:
        InvalidDataError: An age is impossible.
        NotIdentifiableError: There are fewer than three distinct ages of failure.

    Example:
        >>> from prefect_reliability.estimators import fit_probability_plot, simulate_lives
        >>> lives = simulate_lives(end=[1200] * 1000, shape=2.5, scale=1000)
        >>> line = fit_probability_plot(lives["time"], lives["failed"], interval="wald")
        >>> 2.2 < line.estimate("shape") < 2.8
        True
    """
    check_choice("method", method, METHODS)
    check_interval(interval, level, ("bootstrap", "wald"))
    lives = as_lives(time, failed, quantity)
    return fit_line(lives, distribution, interval, method, level, replicates, seed).with_findings()


def fit_line(
    lives: Lives,
    distribution: str,
    interval: str | None,
    method: str,
    level: float,
    replicates: int,
    seed: int,
) -> LifeFit:
    """`fit_probability_plot` on checked lives. The result is not yet checked."""
    if lives.entry is not None or lives.after is not None:
        raise NotIdentifiableError(
            "A line through the probability plot needs exact ages of failure, on parts watched from new. "
            "Leave `method` out, for maximum likelihood."
        )
    law = life_distribution(distribution)
    observed = product_limit(lives)
    _require_points(observed)
    centre = float(np.average(np.log(observed.age), weights=observed.failures))
    theta, covariance = plot_line(law, observed, centre, method)
    resampled = None
    if interval != "wald":
        thetas, covariances = _resample(law, lives, centre, theta, method, replicates, seed)
        resampled = Replicates(thetas, covariances, covariance)
        lines = np.cov(location_spread(centre, thetas.T))
        covariance = _in_theta(theta, lines)
    life = LifeEstimate.without_likelihood(law, centre, theta, covariance, level, resampled)
    warnings = few_failures(lives.failures, enough=30)
    if interval == "wald" and lives.failures < 100:
        warnings += ("With under 100 failures the large-sample intervals are too narrow. Use the bootstrap.",)
    return LifeFit(
        form=f"{law.label}, by a line through the probability plot ({method})",
        parameters=life.parameters(),
        log_likelihood=None,
        units=round(lives.units),
        events=round(lives.failures),
        warnings=warnings,
        _life=life,
        _ages=(float(observed.age[0]), float(lives.time.max())),
        _lives=lives,
        _fitted=0,
    )


def plot_line(
    law: LifeDistribution, observed: KaplanMeier, centre: float, method: str
) -> tuple[Floats, Floats]:
    """Theta, and its large-sample covariance.

    An error e in the cumulative hazard moves a point by e/hazard(z) along the line, and the hazard's
    increments are uncorrelated. So the covariance is a sum over failures of how each moves all later points.
    """
    _require_points(observed)
    z, log_age = law.z_quantile(observed.midpoints), np.log(observed.age)
    weights = -np.diff(observed.reliability, prepend=1.0) if method == "mls" else observed.failures
    weights = weights / weights.sum()
    across, up = z - weights @ z, log_age - weights @ log_age
    spread = weights @ across**2
    sigma = np.sqrt(weights @ up**2 / spread) if method == "sd_ratio" else weights @ (across * up) / spread
    theta = as_theta(centre, weights @ log_age - sigma * (weights @ z), sigma)

    tilt = across / spread
    pull = (
        sigma * np.array([1 - (weights @ z) * tilt, tilt]) * weights * np.exp(law.log_sf(z) - law.log_pdf(z))
    )
    onward = np.cumsum(pull[:, ::-1], axis=1)[:, ::-1] - pull / 2
    variance = observed.failures / (observed.at_risk * (observed.at_risk - observed.failures / 2))
    return theta, _in_theta(theta, (onward * variance) @ onward.T)


def _in_theta(theta: Floats, covariance: Floats) -> Floats:
    """The covariance of theta, from that of (mu, sigma)."""
    slopes = -np.exp(theta[1]) * np.array([[1.0, theta[0]], [0.0, 1.0]])
    return slopes @ covariance @ slopes.T


def _require_points(observed: KaplanMeier) -> None:
    if len(observed.age) < 3:
        raise NotIdentifiableError(
            f"A probability plot needs failures at three or more distinct ages, and there are {len(observed.age)}."
        )


def _resample(
    law: LifeDistribution, lives: Lives, centre: float, theta: Floats, method: str, replicates: int, seed: int
) -> tuple[Floats, Floats]:
    """Lives come from the fitted distribution, and censoring ages from their own Kaplan-Meier estimate."""
    censoring = product_limit(Lives(lives.time, ~lives.failed, lives.count))
    ends = np.append(censoring.age, np.inf)
    chances = -np.diff(np.concatenate([[1.0], censoring.reliability, [0.0]]))
    mu, sigma = location_spread(centre, theta)

    def one(rng: np.random.Generator) -> Floats:
        watched = rng.multinomial(round(lives.units), chances)
        row, age = first_failures(law, mu, sigma, ends, watched, rng)
        count = np.concatenate([np.ones(len(age)), watched - np.bincount(row, minlength=len(ends))])
        sample = Lives(np.concatenate([age, ends]), np.arange(len(count)) < len(age), count.astype(float))
        return np.vstack(plot_line(law, product_limit(sample), centre, method))

    results = bootstrap(one, replicates, seed, threads=1 if lives.failures < 5000 else None)
    return results[:, 0], results[:, 1:]
