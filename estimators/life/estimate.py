"""An estimated life distribution with its uncertainty, however it was fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, as_ages
from prefect_reliability.estimators.core.bootstrap import percentile_interval
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.intervals import (
    Quantity,
    delta_method,
    describe,
    normal_quantile,
    profile_interval,
)
from prefect_reliability.estimators.core.optimise import Likelihood, Optimum, jacobian
from prefect_reliability.estimators.core.result import (
    Check,
    Fit,
    Parameter,
    as_metric,
    metric_frame,
    parameter_frame,
)
from prefect_reliability.estimators.life.adequacy import misfit
from prefect_reliability.estimators.life.likelihood import location_spread
from prefect_reliability.wording import brief

_WALD_SUFFICES = 0.03
"""With standard errors of theta under this, the two intervals differ by a few percent of their width at most."""
_PROFILED_AGES = 7
B_LIVES = (1, 10, 50)
CURVE_COLUMNS = ["at", "estimate", "std_error", "lower", "upper"]
FAR = 2.0
"""A figure is an extrapolation once it is this many times the greatest age seen."""

OfTheta = Callable[[Floats], Any]
"""A function of theta that also takes one column for each of many thetas."""


@dataclass(frozen=True, eq=False)
class Replicates:
    """Bootstrap estimates of theta, (replicates, 2), and the covariance that studentises each."""

    theta: Floats
    covariance: Floats
    own_covariance: Floats
    """The same kind of covariance, from the data itself."""


@dataclass(frozen=True, eq=False)
class LifeEstimate:
    """The first two of `optimum.theta` are those of `LifeTerms`; any others describe usage."""

    distribution: LifeDistribution
    centre: float
    optimum: Optimum
    interval: str
    level: float
    replicates: Replicates | None = None

    @classmethod
    def at_optimum(
        cls,
        distribution: LifeDistribution,
        centre: float,
        optimum: Optimum,
        interval: str | None,
        level: float,
    ) -> "LifeEstimate":
        return cls(distribution, centre, optimum, interval or default_interval(optimum, 2), level)

    @classmethod
    def without_likelihood(
        cls,
        distribution: LifeDistribution,
        centre: float,
        theta: Floats,
        covariance: Floats,
        level: float,
        replicates: Replicates | None = None,
    ) -> "LifeEstimate":
        """Bootstrap-t intervals where there are `replicates`, and otherwise Wald's."""
        optimum = Optimum(Likelihood(lambda _: 0.0), theta, 0.0, covariance, np.zeros(2, dtype=bool))
        return cls(distribution, centre, optimum, "bootstrap_t" if replicates else "wald", level, replicates)

    @property
    def mu_sigma(self) -> tuple[float, float]:
        mu, sigma = location_spread(self.centre, self.optimum.theta)
        return float(mu), float(sigma)

    def describe(self, name: str, function: OfTheta, back: Callable[[Any], Any] = np.exp) -> Parameter:
        quantity = Quantity(name, lambda theta: float(function(theta)), back)
        if self.replicates is None:
            return describe(self.optimum, quantity, self.interval, self.level)
        with np.errstate(over="ignore"):
            lower, upper = (float(back(end)) for end in self._bounds(function))
        row = describe(self.optimum, quantity, "wald", self.level)
        return row._replace(lower=lower, upper=upper, method=self.interval)

    def parameters(self, usage: Sequence[Quantity] = ()) -> pl.DataFrame:
        def mu(theta: Floats) -> Any:
            return location_spread(self.centre, theta)[0]

        if not self.distribution.has_shape:
            rows = [self.describe("mu", mu, float), self.describe("sigma", lambda theta: -theta[1])]
        else:
            rows = [self.describe("shape", lambda theta: theta[1]), self.describe("scale", mu)]
        return parameter_frame(rows + [describe(self.optimum, one, "wald", self.level) for one in usage])

    def z_band(self, ages: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The standard score z of each age above zero, its standard error, and its bounds.

        For many ages, the bounds are found at a few and interpolated as multiples of the standard error.
        """

        def scores(logs: Any) -> OfTheta:
            return lambda theta: theta[0] + np.exp(theta[1]) * (logs - self.centre)

        logs = np.log(ages)
        z, error = delta_method(self.optimum, scores(logs))
        if self.interval == "wald" or not len(ages):
            reach = normal_quantile(self.level) * error
            return z, error, z - reach, z + reach
        knots = np.unique(logs)
        if len(knots) > _PROFILED_AGES:
            # The multiples turn at the band's waist and level off on both sides, so space the knots by angle.
            (level, cross), (_, slope) = self.optimum.covariance[:2, :2]
            shape = np.exp(self.optimum.theta[1])
            waist, width = (
                self.centre - cross / slope / shape,
                np.sqrt(level * slope - cross**2) / slope / shape,
            )
            angles = np.arctan((logs - waist) / width)
            places = np.linspace(angles.min(), angles.max(), _PROFILED_AGES)
            knots = waist + width * np.tan(places)
        else:
            angles, places = logs, knots
        middle, spread = delta_method(self.optimum, scores(knots))
        multiples = (np.array([self._bounds(scores(knot)) for knot in knots]).T - middle) / spread
        below, above = (np.interp(angles, places, side) for side in np.clip(multiples, -1e6, 1e6))
        return z, error, z + below * error, z + above * error

    def _bounds(self, function: OfTheta) -> tuple[float, float]:
        if self.replicates is None:
            return profile_interval(self.optimum, lambda theta: float(function(theta)), self.level)
        theta, replicates = self.optimum.theta, self.replicates
        slope = jacobian(function, theta, *self.optimum.likelihood.bounds(2))
        many = replicates.theta.T
        with np.errstate(all="ignore"):
            slopes = np.array(
                [function(many + step) - function(many - step) for step in 1e-5 * np.eye(2)[..., None]]
            )
            errors = np.sqrt(np.einsum("ib,bij,jb->b", slopes, replicates.covariance, slopes)) / 2e-5
            pivots = (function(many) - function(theta)) / errors
        pivots = pivots[np.isfinite(pivots)]
        # B replicates cut the line into B + 1 equally likely parts, and the two outside their range count too.
        low, high = percentile_interval(
            pivots, min(self.level * (len(pivots) + 1) / (len(pivots) - 1), 1 - 1e-9)
        )
        error = np.sqrt(slope @ replicates.own_covariance @ slope)
        return float(function(theta) - high * error), float(function(theta) - low * error)


@dataclass(frozen=True, kw_only=True, eq=False)
class DistributionFit(Fit):
    """A fit whose result is the distribution of one part's life."""

    _life: LifeEstimate = field(repr=False)
    _ages: tuple[float, float] = field(repr=False)
    """The span of ages that the data speaks to."""

    @property
    def distribution(self) -> str:
        return self._life.distribution.name

    @property
    def mu(self) -> float:
        """The location of the log life: log(scale)."""
        return self._life.mu_sigma[0]

    @property
    def sigma(self) -> float:
        """The spread of the log life: 1/shape."""
        return self._life.mu_sigma[1]

    def b_life(self, percent: float = 10) -> Parameter:
        """The age by which `percent` of parts have failed, with its interval. Infinite where so many never do."""
        life = self._life
        z = float(life.distribution.z_quantile(share_failed(percent)))
        return life.describe(f"b{percent:g}", lambda theta: life.centre + (z - theta[0]) * np.exp(-theta[1]))

    def mean_life(self) -> Parameter:
        """The mean life. A log-logistic's is infinite at shapes up to 1, so near there it has no interval."""
        life = self._life

        def log_mean(theta: Floats) -> Any:
            mu, sigma = location_spread(life.centre, theta)
            with np.errstate(all="ignore"):
                return mu + np.log(life.distribution.mean(0.0, sigma))

        margin = (normal_quantile(life.level) + 1) * np.sqrt(life.optimum.covariance[1, 1])
        if not np.isfinite(log_mean(life.optimum.theta[:2] - [0.0, margin])):
            with np.errstate(over="ignore"):
                mean = float(np.exp(log_mean(life.optimum.theta)))
            return Parameter(None, "mean_life", mean, None, None, None, life.level, life.interval)
        return life.describe("mean_life", log_mean)

    def reliability(self, ages: Any = None) -> pl.DataFrame:
        """The chance that a new part outlasts each age: at, estimate, std_error, lower, upper.

        Without `ages`, a curve over the ages seen.
        """
        return self._curve if ages is None else self._reliability(as_ages(ages))

    def _reliability(self, ages: Floats) -> pl.DataFrame:
        law, used = self._life.distribution, ages > 0
        z, error, low, high = self._life.z_band(ages[used])
        columns = np.repeat([[1.0], [0.0], [1.0], [1.0]], len(ages), axis=1)
        with np.errstate(over="ignore"):
            estimate, density, lower, upper = np.exp(
                [law.log_sf(z), law.log_pdf(z), law.log_sf(high), law.log_sf(low)]
            )
        columns[:, used] = estimate, density * error, lower, upper
        return pl.DataFrame([ages, *columns], schema=CURVE_COLUMNS)

    def metrics(self) -> pl.DataFrame:
        """b1, b10, b50 and mean_life. One that the fitted life does not define is null."""
        table = metric_frame(map(as_metric, [*map(self.b_life, B_LIVES), self.mean_life()]))
        return table.with_columns(
            pl.when(pl.col("estimate").is_finite()).then(pl.col("estimate", "upper")),
            pl.when(pl.col("lower").is_finite()).then("lower"),
        )

    @cached_property
    def extrapolated(self) -> tuple[str, ...]:
        """The metrics that lie far outside the ages seen, and so rest on the distribution alone."""
        names, ages = (
            [*(f"b{percent}" for percent in B_LIVES), "mean_life"],
            self._estimates(np.divide(B_LIVES, 100)),
        )
        far = np.isfinite(ages) & ((ages > FAR * self._ages[1]) | (FAR * ages < self._first_watched))
        return tuple(name for name, is_far in zip(names, far, strict=True) if is_far)

    def with_findings(self) -> Self:
        """This fit, with a warning if it fails its check, and a note of any extrapolation."""
        notes = self.notes
        if names := self.extrapolated:
            span = f"{brief(self._first_watched)} to {brief(self._ages[1])}"
            notes += (
                f"Extrapolated far outside the ages observed ({span}), and so dependent on the choice of distribution: "
                f"{', '.join(names)}.",
            )
        return self.changed(warnings=self.warnings + misfit(self._adequacy), notes=notes)

    def changed(self, **changes: Any) -> Self:
        """`replace` for fields on which no figure rests, keeping what has been worked out."""
        fit = replace(self, **changes)
        vars(fit).update({name: one for name, one in vars(self).items() if name not in vars(fit)})
        return fit

    def _estimates(self, shares: Floats) -> Floats:
        """The ages by which `shares` have failed, and then the mean life."""
        law, (mu, sigma) = self._life.distribution, self._life.mu_sigma
        with np.errstate(all="ignore"):
            return np.append(law.quantile(shares, mu, sigma), law.mean(mu, sigma))

    @property
    def _first_watched(self) -> float:
        return 0.0

    @cached_property
    def _adequacy(self) -> Check:
        return self._test()

    def _test(self) -> Check:
        raise NotImplementedError

    @cached_property
    def _curve(self) -> pl.DataFrame:
        first, last = self._ages
        early = np.geomspace(0.9 * min(first, last / 2), 1.1 * last, 30)[:-1]
        return self.reliability(np.unique(np.concatenate([early, np.linspace(0, 1.1 * last, 45)])))


def default_interval(optimum: Optimum, size: int) -> str:
    """Likelihood-ratio, unless the data is so ample that Wald's are the same for the first `size` parameters."""
    ample = np.diag(optimum.covariance)[:size].max() < _WALD_SUFFICES**2 and not optimum.on_bound.any()
    return "wald" if ample else "likelihood_ratio"


def share_failed(percent: float) -> float:
    """The share that a B life's `percent` stands for."""
    if not 0 < percent < 100:
        raise InvalidDataError(
            f"`percent` must lie between 0 and 100, such as 10 for the B10 life, not {percent}."
        )
    return percent / 100


def few_failures(failures: float, enough: int = 10) -> tuple[str, ...]:
    if failures >= enough:
        return ()
    return (
        f"The fit rests on only {failures:.3g} failure{'' if failures == 1 else 's'}: the shape tends to come out "
        "too high, and the intervals too narrow.",
    )
