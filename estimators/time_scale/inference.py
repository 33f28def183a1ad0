"""Each method's estimate of the scale, in one shape: parameters, their covariance, and intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.bootstrap import percentile_interval
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.intervals import (
    Function,
    normal_quantile,
    profile_interval,
    student_quantile,
)
from prefect_reliability.estimators.core.optimise import Optimum, jacobian, maximise
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel, Summit
from prefect_reliability.estimators.time_scale.lives import UsageLives
from prefect_reliability.estimators.time_scale.min_cv import least_cv, resampled_splits
from prefect_reliability.estimators.time_scale.scores import MomentScore, RankScore, Score, invert, solve

METHODS = ("ml", "rank", "quasi_likelihood", "min_cv", "ols")
Ends = Callable[[Function], tuple[float, float]]
"""The interval of a function of the splits."""


@dataclass(frozen=True, eq=False)
class Inference:
    """`spread` carries the scale's uncertainty even on a bound, where `optimum` holds the scale still."""

    model: ScaleModel
    optimum: Optimum
    spread: Optimum
    ends: Ends
    interval: str
    """The kind of `ends`."""
    split_ends: Floats
    """(splits, 2)"""

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The estimate, then normal draws. Where a split is pulled back inside its bounds, the rest follow."""
        size, covariance = self.model.size, self.spread.covariance
        draws = self.spread.unbounded_draws(count, rng)
        pulled = np.clip(draws[:, :size], 0.0, 1.0)
        follow = np.linalg.pinv(covariance[:size, :size]) @ covariance[:size, size:]
        return np.hstack([pulled, draws[:, size:] + (pulled - draws[:, :size]) @ follow])


def check_method(lives: UsageLives, method: str) -> None:
    """Raises `NotIdentifiableError` where this data needs another method."""
    rows = lives.rows
    if method != "ml" and len(rows.design):
        raise NotIdentifiableError(f'The method "{method}" cannot allow for covariates. Use method = "ml".')
    if method != "ml" and (lives.unknown_usage or rows.bracketed.any()):
        lack = (
            "usage that was never read" if lives.unknown_usage else "failures known only within an interval"
        )
        raise NotIdentifiableError(f'The method "{method}" cannot allow for {lack}. Use method = "ml".')
    if method in ("quasi_likelihood", "ols") and (rows.start.any() or not rows.failed.all()):
        raise NotIdentifiableError(
            f'The method "{method}" needs every life watched from new to failure. Use method = "ml" or "rank".'
        )


def infer(summit: Summit, method: str, interval: str, level: float, seed: int) -> Inference:
    model, size, z = summit.model, summit.model.size, normal_quantile(level)
    if method == "ml":
        try:
            optimum = maximise(model.likelihood(), summit.theta)
        except NotIdentifiableError as error:
            remedy = " Add readings, or give `usage_rate`." if model.lives.unknown_usage else ""
            blend = " and ".join(model.scale.names)
            raise NotIdentifiableError(
                f"The blend of {blend} cannot be identified. {error}{remedy}"
            ) from error
        if optimum.on_bound.any():
            interval = "likelihood_ratio"
        ends = _likelihood_ends(optimum, size, interval, level)
    else:
        splits, ends, correlated = _without_distribution(model, summit.theta[:size], method, level, seed)
        interval = {"min_cv": "bootstrap", "ols": "student_t"}.get(method, "score")
        optimum = maximise(model.likelihood(splits), np.append(splits, summit.theta[size:]))
    ends = _remembering(ends, size)
    split_ends = np.array([ends(lambda at, index=index: float(at[index])) for index in range(size)])  # type: ignore[misc]
    splits = optimum.theta[:size]
    reach = np.abs(split_ends - splits[:, None])
    cut = ((split_ends <= 0) | (split_ends >= 1)).any(axis=1)
    errors = np.where(cut, reach.max(axis=1), reach.mean(axis=1)) / z
    if method == "ml":
        covariance = optimum.covariance[:size, :size] + np.diag(errors**2 * optimum.on_bound[:size])
        # A split lies within 0 and 1, however flat the likelihood is.
        errors = np.minimum(np.sqrt(np.diag(covariance)), 0.5)
    else:
        covariance = correlated
    ratio = errors / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    spread = _with_split_covariance(model, optimum, covariance * np.outer(ratio, ratio))
    return Inference(model, optimum, spread, ends, interval, split_ends)


def _likelihood_ends(optimum: Optimum, size: int, interval: str, level: float) -> Ends:
    def ends(function: Function) -> tuple[float, float]:
        splits = optimum.theta[:size]
        if interval == "wald":
            slope = jacobian(function, splits, np.zeros(size), np.ones(size))
            reach = normal_quantile(level) * float(np.sqrt(slope @ optimum.covariance[:size, :size] @ slope))
            low, high = function(splits) - reach, function(splits) + reach
        else:
            low, high = profile_interval(optimum, 0 if size == 1 else lambda at: function(at[:size]), level)
        return float(np.clip(low, 0, 1)), float(np.clip(high, 0, 1))

    return ends


def _remembering(ends: Ends, size: int) -> Ends:
    """With two measures every quantity is monotone in the one split, so one interval serves them all."""
    if size > 1:
        return ends
    split_ends = ends(lambda at: float(at[0]))

    def carried(function: Function) -> tuple[float, float]:
        low, high = sorted(function(np.array([end])) for end in split_ends)
        return low, high

    return carried


def _without_distribution(
    model: ScaleModel, start: Floats, method: str, level: float, seed: int
) -> tuple[Floats, Ends, Floats]:
    """The splits, their intervals, and a matrix with their correlations."""
    rows, scale, size = model.lives.rows, model.scale, model.size
    degrees = model.lives.events - size - 1
    if method == "min_cv":
        rows = replace(rows, end=rows.reported_end())
        splits = least_cv(rows, scale)
        replicates = resampled_splits(rows, scale, splits, seed)
        # Plain percentiles are too narrow in small samples, by the factors that Student's t corrects.
        widened = student_quantile(level, degrees, model.lives.events / degrees)

        def percentiles(function: Function) -> tuple[float, float]:
            values = np.array([function(one) for one in replicates])
            low, high = percentile_interval(values, min(2 * ndtr(widened) - 1, 1 - 1e-9))
            return min(float(low), function(splits)), max(float(high), function(splits))

        return splits, percentiles, np.atleast_2d(np.cov(replicates.T))
    score: Score = (
        RankScore.of(model.lives, scale)
        if method == "rank"
        else MomentScore(scale, scale.features(rows.end), rows.count, logs=method == "ols")
    )
    splits, z = (
        solve(score, start),
        normal_quantile(level) if method == "rank" else float(student_quantile(level, degrees)),
    )

    def inverted(function: Function) -> tuple[float, float]:
        low, high = invert(score, splits, jacobian(function, splits, np.zeros(size), np.ones(size)), z)
        return function(low), function(high)

    return splits, inverted, np.linalg.pinv(score(splits)[1]).astype(np.float64)


def _with_split_covariance(model: ScaleModel, optimum: Optimum, covariance: Floats) -> Optimum:
    """Spread the splits by `covariance`. The other parameters follow them as the likelihood says they must."""
    size, hessian = model.size, model.derivatives(optimum.theta)[2]
    given = np.linalg.inv(-hessian[size:, size:])
    follow = np.vstack([np.eye(size), given @ hessian[size:, :size]])
    whole = follow @ covariance @ follow.T
    whole[size:, size:] += given
    return replace(optimum, likelihood=model.likelihood(), covariance=whole)
