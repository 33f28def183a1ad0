"""A fitted time scale, and the questions that it answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, as_ages
from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.intervals import delta_method, normal_quantile
from prefect_reliability.estimators.core.renewal import renewal_function
from prefect_reliability.estimators.core.result import (
    Check,
    Fit,
    Parameter,
    as_metric,
    check_frame,
    metric_frame,
)
from prefect_reliability.estimators.core.sampling import golden_sequence
from prefect_reliability.estimators.life.estimate import B_LIVES, FAR, share_failed
from prefect_reliability.estimators.time_scale.age_curves import age_curves
from prefect_reliability.estimators.time_scale.charts import iso_reliability, probability_plot, usage_plot
from prefect_reliability.estimators.time_scale.draws import ScaleDraws
from prefect_reliability.estimators.time_scale.inference import Inference
from prefect_reliability.estimators.time_scale.lives import Rows, UsageLives, read_points
from prefect_reliability.estimators.time_scale.parameters import b_life, life_metrics
from prefect_reliability.estimators.time_scale.paths import fleet
from prefect_reliability.estimators.time_scale.scale import Scale
from prefect_reliability.estimators.time_scale.terms import Trial
from prefect_reliability.wording import rounded

_MOST_PATHS = 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeScaleFit(Fit):
    """Ages and life parameters are on `rule`.

    A point is a dict or frame with a value, or a column, for each scale. Only a part's readings matter,
    not the way that it reached them.
    """

    rule: str
    """The fitted scale as a person reads it, such as "days + 0.02 × miles"."""
    identified: bool
    """False where the data cannot tell one blend from another. Do not then interpret the rule."""
    unknown_usage_lives: int
    _inference: Inference = field(repr=False)
    _completed: Rows = field(repr=False)
    _checks: tuple[Check, ...] = field(repr=False)
    _interval: str = field(repr=False)
    _level: float = field(repr=False)
    _refit: Callable[[UsageLives], "TimeScaleFit"] = field(repr=False)
    _one_unit: bool = field(default=False, repr=False)

    def for_unit(self, covariates: Mapping[str, Any]) -> "TimeScaleFit":
        """The fit of a unit with these covariates, for its own lives, `survival` and `warranty`."""
        lives = self._inference.model.lives
        if not lives.encoding.terms or self._one_unit:
            raise InvalidDataError(
                "This fit has no covariate with a coefficient, or is already that of one unit."
            )
        return replace(self._refit(lives.referred_to(lives.encoding.one_design(covariates))), _one_unit=True)

    def age(self, at: Any) -> Floats:
        """The age of each point by the rule."""
        return self._rule_size * self._scale.age(self._best.shares, self._points(at, "at"))

    def b_life(self, percent: float = 10) -> Parameter:
        """The age by the rule at which `percent` of parts have failed, with its interval."""
        return b_life(self._inference, self._interval, self._level, percent)

    def replacement_rule(self, percent: float = 10) -> str:
        """When to replace a part so that only `percent` fail first, in words."""
        age = self._best.life.quantile(share_failed(percent), self._best.mu, self._best.sigma)
        return f"replace when {self.rule} reaches {rounded(float(self._rule_size * age))}"

    def survival(self, at: Any, given: Any = None) -> pl.DataFrame:
        """The chance of reaching each point of a planned path, for a part that has survived to `given`.

        Columns: age (by the rule), estimate, std_error, lower, upper.
        """
        end = self._points(at, "at")
        start = np.zeros_like(end) if given is None else self._points(given, "given")
        if start.shape[1] not in (1, end.shape[1]) or (start > end).any():
            raise InvalidDataError("`given` must be one point, or one for each of `at`, and not beyond it.")
        table = self._survival(lambda _: start, lambda _: end)
        return table.select(pl.Series("age", self.age(at)), pl.all())

    def warranty(
        self, limit: Mapping[str, float], cost: float | None = None, usage: Any = None
    ) -> pl.DataFrame:
        """For one new unit, up to the first `limit` that it reaches, in the columns of `metrics`.

        The metrics are the chance of a failure, the failures where each is mended with a new part, and their
        `cost`. They average over the fleet's usage and covariates. With `usage` they are the reference unit's,
        averaged over the straight paths through those points.
        """
        names = self._scale.names
        if not limit or not set(limit) <= set(names) or not all(value > 0 for value in limit.values()):
            raise InvalidDataError(f"`limit` must give a positive value for some of {', '.join(names)}.")
        if cost is not None and not cost >= 0:
            raise InvalidDataError(f"`cost` must not be negative, and is {cost}.")
        ends = np.array([limit.get(name, np.inf) for name in names])[:, None]
        chosen = None if usage is None else self._points(usage, "usage")

        def logs(theta: Floats) -> Floats:
            trial = self._trial(theta)
            paths, weights, design = (
                self._fleet(theta) if chosen is None else (chosen, np.ones(chosen.shape[1]), None)
            )
            with np.errstate(divide="ignore"):
                reach = (ends / paths).min(axis=0)
            # A unit that never moves towards any limit has no end of cover to cost.
            ages = self._scale.age(trial.shares, paths * np.where(np.isfinite(reach), reach, 0.0))
            ages *= 1.0 if design is None or self._one_unit else np.exp(-trial.coef @ design)
            weights = weights * np.isfinite(reach) / (weights @ np.isfinite(reach))

            def cdf(age: Floats) -> Floats:
                return trial.life.cdf(age, trial.mu, trial.sigma)

            # Past twenty typical lives renewals come at a steady rate, and a finer grid is worth more.
            last = min(float(ages.max()), 20 * float(np.exp(trial.mu + min(trial.sigma, 5.0) ** 2)))
            grid, renewals = renewal_function(cdf, last)
            repeats = np.interp(ages, grid, np.maximum(renewals - cdf(grid), 0.0))
            repeats += np.maximum(ages - last, 0.0) * (renewals[-1] - renewals[-2]) / grid[1]
            chance = np.clip(weights @ cdf(ages), 1e-300, 1 - 1e-15)
            return np.log([-np.log1p(-chance), chance + weights @ repeats])

        hazard, failures = self._band(logs).T
        metrics = {"warranty_failure_probability": -np.expm1(-hazard), "warranty_failures": failures}
        if cost is not None:
            metrics["warranty_cost"] = failures * cost
        return metric_frame(
            (None, name, None, value, low, high) for name, (value, low, high) in metrics.items()
        )

    def equivalent_test(self, service: Any, test: Any) -> pl.DataFrame:
        """How many times the usage `test`, such as one day on a rig, ages a part as much as `service` does.

        Columns: estimate, lower, upper.
        """
        real, rig = self._points(service, "service"), self._points(test, "test")
        if 1 not in (real.shape[1], rig.shape[1]) and real.shape != rig.shape:
            raise InvalidDataError("`service` and `test` must be single points, or as many as each other.")
        if not self._scale.age(self._best.shares, rig).all():
            raise InvalidDataError(f"`test` does not age a part at all on {self.rule}.")

        def row(pair: Floats) -> tuple[float, ...]:
            def part(splits: Floats) -> float:
                ages = self._scale.age(self._scale.shares(splits), pair)
                return float(ages[0] / max(ages.sum(), 1e-300))

            # Lengths are counted in the estimate's own, which keeps `part` near a half.
            length = np.divide(*self._scale.age(self._best.shares, pair))
            pair = pair * [1.0, length]
            ends = np.array(self._inference.ends(part))
            with np.errstate(divide="ignore"):
                return length, *(length * ends / (1 - ends))

        pairs = np.stack(np.broadcast_arrays(real, rig), axis=-1).swapaxes(0, 1)
        return pl.DataFrame(
            [row(pair) for pair in pairs], schema=["estimate", "lower", "upper"], orient="row"
        )

    def metrics(self) -> pl.DataFrame:
        """b1, b10, b50 and mean_life on the rule, and `b10:<scale>` for a unit with median usage."""
        return metric_frame(map(as_metric, life_metrics(self._inference, self._interval, self._level)))

    @property
    def extrapolated(self) -> tuple[str, ...]:
        """The lives in `metrics` that lie far past the ages seen, and so rest on the distribution alone."""
        best, names = self._best, (*(f"b{percent}" for percent in B_LIVES), "mean_life")
        seen = self._scale.age(best.shares, self._completed.end[:, self._completed.count > 0.01]).max()
        lives = np.append(
            best.life.quantile(np.divide(B_LIVES, 100), best.mu, best.sigma),
            best.life.mean(best.mu, best.sigma),
        )
        far = [name for name, life in zip(names, lives, strict=True) if life > FAR * seen]
        return (*far, *(f"b10:{name}" for name in self._scale.names if "b10" in far))

    def reliability(self, ages: Any = None) -> pl.DataFrame:
        """The reliability of a unit with median usage by its age on the rule: at, estimate, std_error, lower, upper.

        Without `ages`, a curve over the ages seen.
        """
        if ages is None:
            seen = self._scale.age(self._best.shares, self._completed.end[:, self._completed.failed])
            last = max(
                float(seen.max()), float(self._best.life.quantile(0.5, self._best.mu, self._best.sigma))
            )
            ages = self._rule_size * np.geomspace(min(float(seen.min()), last / 100), last * 1.2, 80)
        ages = as_ages(ages)
        grid = ages / self._rule_size
        reach = grid / self._scale.age(self._best.shares, self._typical(self._inference.optimum.theta))
        table = self._survival(
            lambda _: np.zeros((len(self._scale.names), 1)), lambda at: np.outer(self._typical(at), reach)
        )
        return table.select(pl.Series("at", ages), pl.all())

    def checks(self) -> pl.DataFrame:
        """The tests of this fit, each with its finding in words."""
        return check_frame(self._checks)

    def age_curves(self, probabilities: Sequence[float] | None = None, paths: int = 5) -> pl.DataFrame:
        """Where each share has failed on each group of like paths, with no form of scale assumed.

        Columns: path, probability, scale, at. Link the points of one probability to see the scale's form.
        """
        wanted = self._shares_failed if probabilities is None else probabilities
        if paths < 2 or not all(0 < probability < 1 for probability in wanted):
            raise InvalidDataError(
                "`paths` must be at least 2, and `probabilities` must lie between 0 and 1."
            )
        return age_curves(self._completed, self._scale, *self._axes, wanted, paths)

    def charts(self) -> dict[str, Chart]:
        trial, unidentified = self._best, not self.identified
        rows = self._inference.model.lives.rows.at_reference(trial.coef)
        curves = self.age_curves(self._shares_failed[1:2])
        return {
            "iso_reliability": iso_reliability(
                rows, trial, self._axes, self._shares_failed, curves, unidentified
            ),
            "usage_rate": usage_plot(rows, self._completed, trial, self._axes, self._shares_failed[1]),
            "probability": probability_plot(self._completed, trial, self.reliability()),
        }

    def draws(self, count: int, seed: int | np.random.Generator = 0) -> ScaleDraws:
        """The estimate, then parameters spread as its uncertainty is."""
        trials = [self._trial(theta) for theta in self._inference.draws(count, np.random.default_rng(seed))]
        unknown_usage = self._inference.model.lives.unknown_usage
        typical = self._typical(self._inference.optimum.theta)
        size = np.array([1 / self._scale.age(trial.shares, typical) for trial in trials])
        size *= self._rule_size / size[0]
        return ScaleDraws(
            scale=self._scale,
            distribution=self._best.life.name,
            shares=np.array([trial.shares for trial in trials]),
            size=size,
            mu=np.array([trial.mu for trial in trials]) + np.log(size),
            sigma=np.array([trial.sigma for trial in trials]),
            coef=np.array([trial.coef for trial in trials]),
            usage=np.array([unknown_usage.usage.distribution(trial.free) for trial in trials])
            if unknown_usage
            else None,
        )

    @property
    def _scale(self) -> Scale:
        return self._inference.model.scale

    def _trial(self, theta: Floats) -> Trial:
        return self._inference.model.trial(theta)

    @cached_property
    def _best(self) -> Trial:
        return self._trial(self._inference.optimum.theta)

    @property
    def _rule_size(self) -> float:
        return self._scale.rule_size(self._best.shares)

    @property
    def _axes(self) -> tuple[int, int]:
        """The clock, and the other measure that matters most."""
        clock = self._inference.model.lives.clock
        return clock, int(
            np.argmax(np.where(np.arange(len(self._scale.names)) == clock, -1, self._best.shares))
        )

    @property
    def _shares_failed(self) -> tuple[float, float, float]:
        """Three shares failed that the data reaches."""
        failed = self.events / self.units
        ladder = ((0.4, (0.1, 0.5, 0.9)), (0.08, (0.01, 0.1, 0.5)), (0.008, (0.001, 0.01, 0.1)))
        return next((shares for least, shares in ladder if failed >= least), (0.0001, 0.001, 0.01))

    def _points(self, table: Any, name: str) -> Floats:
        points = read_points(table, self._scale.names, name)
        if np.isnan(points).any():
            raise InvalidDataError(f"`{name}` has a missing value.")
        return points

    def _typical(self, theta: Floats) -> Floats:
        return self._inference.model.typical(theta)

    @cached_property
    def _known_paths(self) -> tuple[Floats, Floats, Floats]:
        """An even sample of the fleet's paths, in order of usage, with their weights and covariates."""
        rows = fleet(self._inference.model.lives.rows)
        relative = self._scale.relative(rows.end)
        order = np.lexsort(relative / relative.sum(axis=0))
        if len(order) <= _MOST_PATHS:
            return rows.end[:, order], rows.count[order], rows.design[:, order]
        places = (np.arange(_MOST_PATHS) + 0.5) / _MOST_PATHS * rows.count.sum()
        picked = order[np.searchsorted(np.cumsum(rows.count[order]), places)]
        return rows.end[:, picked], np.ones(_MOST_PATHS), rows.design[:, picked]

    def _fleet(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        lives = self._inference.model.lives
        if not lives.unknown_usage:
            return self._known_paths
        mean, sigma = lives.unknown_usage.usage.fleet(self._trial(theta).free)
        z = np.linspace(-7.0, 7.0, _MOST_PATHS)
        paths = np.outer(self._scale.centre / self._scale.centre[lives.clock], np.ones(len(z)))
        paths[lives.unknown_usage.meter] = np.exp(mean + sigma * z)
        return paths, np.exp(-(z**2) / 2), self._sampled_design

    @cached_property
    def _sampled_design(self) -> Floats:
        """The covariates of an even sample of the fleet, in an order that has nothing to do with usage."""
        parts = [fleet(part) for part in self._inference.model.lives.parts]
        design, count = np.hstack([part.design for part in parts]), np.hstack([part.count for part in parts])
        order = np.lexsort([count, *design])
        return design[
            :, order[np.searchsorted(np.cumsum(count[order]), golden_sequence(_MOST_PATHS) * count.sum())]
        ]

    def _band(self, logs: Callable[[Floats], Floats]) -> Floats:
        """(estimate, lower, upper) of positive values, from their logs."""
        value, error = delta_method(self._inference.spread, logs)
        with np.errstate(over="ignore"):
            return np.exp(value + np.outer([0, -1, 1], normal_quantile(self._level) * error))

    def _survival(self, start: Callable[[Floats], Floats], end: Callable[[Floats], Floats]) -> pl.DataFrame:
        def log_hazard(theta: Floats) -> Floats:
            trial = self._trial(theta)
            low, high = (
                trial.life.log_survival(self._scale.age(trial.shares, point(theta)), trial.mu, trial.sigma)
                for point in (start, end)
            )
            return np.log(np.clip(low - high, 1e-300, 1e300))

        hazard, least, most = self._band(log_hazard)
        error = np.exp(-hazard) * hazard * delta_method(self._inference.spread, log_hazard)[1]
        return pl.DataFrame(
            {"estimate": np.exp(-hazard), "std_error": error, "lower": np.exp(-most), "upper": np.exp(-least)}
        )
