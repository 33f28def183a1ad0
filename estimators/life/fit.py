"""Maximum likelihood for lives that are censored, bracketed or seen late."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.distributions import (
    DISTRIBUTIONS,
    LifeDistribution,
    life_distribution,
)
from prefect_reliability.estimators.core.errors import EstimationError, InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.intervals import check_interval
from prefect_reliability.estimators.core.optimise import Optimum, maximise
from prefect_reliability.estimators.core.result import Check, Parameter, check_frame
from prefect_reliability.estimators.life.adequacy import life_bands
from prefect_reliability.estimators.life.causes import Cause
from prefect_reliability.estimators.life.charts import (
    event_chart,
    probability_chart,
    reliability_chart,
    shown_rows,
)
from prefect_reliability.estimators.life.estimate import DistributionFit, LifeEstimate, few_failures
from prefect_reliability.estimators.life.forms import LifeForm
from prefect_reliability.estimators.life.incomplete import Incomplete, plain_survival
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier, product_limit
from prefect_reliability.estimators.life.likelihood import CELL, LifeTerms
from prefect_reliability.estimators.life.lives import Lives, joined

Fitted = TypeVar("Fitted")

WIDEST_CELL = 0.04
"""In units of sigma. Wider cells could move an estimate in its sixth digit."""


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeFit(DistributionFit):
    """A life distribution fitted to parts whose lives can be told apart."""

    form: str
    """The model that the figures come from, in a few words."""
    population: str = "single"
    """Also "limited", "mixture" or "competing"."""
    comparison: pl.DataFrame | None = None
    """With `distribution="auto"`: each candidate's log_likelihood, aic, aic_weight, and whether it was chosen."""
    defective_share: Parameter | None = None
    """The share of parts that can fail at all, where a limited population was fitted or looked for."""
    modes: "dict[str, LifeFit]" = field(default_factory=dict)
    """Where modes were given, the life if each acted alone, the commonest first."""
    _lives: Lives = field(repr=False)
    _fitted: int = field(default=2, repr=False)
    """How many of the level and the shape are at their maximum likelihood."""

    @property
    def causes(self) -> tuple[Cause, ...]:
        """The independent causes whose survivals multiply to this life's."""
        life = self._life
        return (
            Cause(
                LifeForm(life.distribution, "single", (life.centre,)), life.optimum, life.interval, life.level
            ),
        )

    def for_unit(self, covariates: Mapping[str, Any]) -> "LifeFit":
        """The fit of a unit with these covariates, for its own `b_life`, `mean_life` and `reliability`."""
        if covariates:
            raise InvalidDataError("This life was fitted with no covariate that has a coefficient.")
        return self

    def cumulative_incidence(self, ages: Any = None) -> pl.DataFrame:
        """The chance that a new part has failed by each age and each mode, with all modes at work.

        The columns are mode, at, estimate, std_error, lower and upper.
        """
        raise InvalidDataError(
            "Cumulative incidence needs a fit with `mode`, and failures of two or more modes."
        )

    def checks(self) -> pl.DataFrame:
        """Failures seen against failures expected, by band of age."""
        return check_frame([self._adequacy])

    def _test(self) -> Check:
        return life_bands(self._terms, self._at_log_age).check(self._fitted)

    def _at_log_age(self, log_age: Floats) -> Floats:
        return self._life.distribution.log_sf((log_age - self.mu) / self.sigma)

    @cached_property
    def _terms(self) -> LifeTerms:
        return LifeTerms.of(self._lives, min(CELL, WIDEST_CELL * self.sigma))

    @cached_property
    def _observed(self) -> KaplanMeier:
        return product_limit(self._lives)

    @property
    def _first_watched(self) -> float:
        return 0.0 if self._lives.entry is None else float(self._lives.entry.min())

    @property
    def _reached_entry(self) -> float:
        """Where every part was seen late, the data is silent on earlier failures, and the fit supplies them."""
        first = self._first_watched
        return float(np.exp(self._at_log_age(np.log([first]))[0])) if first else 1.0

    def charts(self) -> dict[str, Chart]:
        observed, reached, lives = self._observed, self._reached_entry, self._lives
        # A bracketed failure is placed at the end of its bracket, by when its whole step has been taken.
        failed = observed.midpoints if lives.after is None else 1 - observed.reliability
        steps = layer(
            "step", "Observed", [0, *observed.age], reached * np.append(1, observed.reliability), series=1
        )
        rows = shown_rows(lives.time)
        lines = np.flatnonzero(lives.failed[rows])
        start = np.zeros(len(rows)) if lives.entry is None else lives.entry[rows]
        return {
            "probability": probability_chart(
                self._life.distribution, observed.age, 1 - reached * (1 - failed), self.reliability()
            ),
            "reliability": reliability_chart(self.reliability(), steps),
            "events": event_chart(
                start, lives.time[rows], lines, lives.time[rows][lines], "life", self.units
            ),
        }


def fit_lives(
    lives: Lives, distribution: str, interval: str | None, level: float, incomplete: Incomplete | None = None
) -> LifeFit:
    """A single population with both parameters free, and any parts whose exposure is uncertain. Not yet checked."""
    check_interval(interval, level)
    candidates = list(DISTRIBUTIONS.values()) if distribution == "auto" else [life_distribution(distribution)]
    incomplete, failures = incomplete or Incomplete(), lives.failures
    if not failures:
        raise NotIdentifiableError(
            "No part has failed, so the data sets no upper limit on life. An `assumed_shape` would give a lower one."
        )
    terms = LifeTerms.of(lives)
    if np.ptp(terms.failure_points()[0]) < 4 * CELL:
        terms = LifeTerms.of(lives, cell=0.0)
    guide = LifeTerms.of(joined(lives, incomplete.at_face_value())) if incomplete.units else terms
    if guide.overlap() <= 0:
        raise NotIdentifiableError(
            "No part is known to have outlasted any failure, so every life could be the same and the shape has no "
            "estimate. It needs a failure at another age, or a survivor older than the failures."
        )

    def solve(law: LifeDistribution) -> tuple[float, Optimum]:
        centre, start = guide.start(law)
        optimum = maximise(
            incomplete.added_to([terms.likelihood(law, centre)], law, centre), [*start, *incomplete.start]
        )
        if (shape := np.exp(optimum.theta[1])) * CELL > WIDEST_CELL:
            finer = LifeTerms.of(lives, cell=WIDEST_CELL / shape / 2)
            optimum = maximise(
                incomplete.added_to([finer.likelihood(law, centre)], law, centre), optimum.theta
            )
        return centre, optimum

    solved = each_law(solve, candidates)
    best = max(solved, key=lambda name: solved[name][1].log_likelihood)
    centre, optimum = solved[best]
    life = LifeEstimate.at_optimum(DISTRIBUTIONS[best], centre, optimum, interval, level)

    warnings, ages = few_failures(failures), terms.failure_points()[0]
    if failures > 1 and np.ptp(ages) == 0:
        warnings += ("Every failure has the same age, so the shape rests on the survivors alone.",)
    survivors = incomplete.as_survivors(
        plain_survival(life.distribution, centre, optimum.theta), optimum.theta
    )
    fit = LifeFit(
        form=life.distribution.label,
        parameters=life.parameters(incomplete.quantities),
        log_likelihood=optimum.log_likelihood,
        units=round(lives.units + incomplete.units),
        events=round(failures),
        warnings=warnings,
        comparison=compare({name: top for name, (_, top) in solved.items()})
        if distribution == "auto"
        else None,
        _life=life,
        _ages=(float(np.exp(ages.min())), float(np.exp(terms.oldest()))),
        _lives=joined(lives, survivors),
    )
    if not survivors and WIDEST_CELL * fit.sigma >= CELL:
        vars(fit)["_terms"] = terms  # The check need not condense the sample again.
    return fit


def each_law(solve: Callable[[LifeDistribution], Fitted], laws: list[LifeDistribution]) -> dict[str, Fitted]:
    """The distributions that can be fitted. Raises the last one's error where none can."""
    solved: dict[str, Fitted] = {}
    for law in laws:
        try:
            solved[law.name] = solve(law)
        except EstimationError:
            if law is laws[-1] and not solved:
                raise
    return solved


def compare(tops: Mapping[str, Optimum]) -> pl.DataFrame:
    """The `comparison` of one form over the distributions that could be fitted."""
    best = max(tops, key=lambda name: tops[name].log_likelihood)
    aic = 2 * len(tops[best].theta) - 2 * pl.col("log_likelihood")
    odds = ((aic.min() - aic) / 2).exp()
    heights = [tops[name].log_likelihood if name in tops else None for name in DISTRIBUTIONS]
    return (
        pl.DataFrame({"distribution": list(DISTRIBUTIONS), "log_likelihood": heights})
        .with_columns(aic=aic, aic_weight=odds / odds.sum(), chosen=pl.col("distribution") == best)
        .sort("aic", nulls_last=True)
    )
