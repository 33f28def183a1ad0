"""Maximum likelihood for lives that are censored, bracketed or seen late."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.distributions import (
    DISTRIBUTIONS,
    LifeDistribution,
    life_distribution,
)
from prefect_reliability.estimators.core.errors import EstimationError, NotIdentifiableError
from prefect_reliability.estimators.core.intervals import check_interval
from prefect_reliability.estimators.core.optimise import Optimum, maximise
from prefect_reliability.estimators.core.result import check_frame
from prefect_reliability.estimators.life.adequacy import adequacy, band_edges
from prefect_reliability.estimators.life.charts import (
    event_chart,
    probability_chart,
    reliability_chart,
    shown_rows,
)
from prefect_reliability.estimators.life.estimate import DistributionFit, LifeEstimate, few_failures
from prefect_reliability.estimators.life.incomplete import Incomplete
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier, product_limit
from prefect_reliability.estimators.life.likelihood import CELL, LifeTerms, Points
from prefect_reliability.estimators.life.lives import Lives, as_lives

_WIDEST_CELL = 0.04
"""In units of sigma. Wider cells could move an estimate in its sixth digit."""


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeFit(DistributionFit):
    """A life distribution fitted to parts whose lives can be told apart."""

    comparison: pl.DataFrame | None = None
    """With `distribution="auto"`: each candidate's log_likelihood, aic, aic_weight, and whether it was chosen."""
    _lives: Lives = field(repr=False)

    @cached_property
    def _observed(self) -> KaplanMeier:
        return product_limit(self._lives)

    @property
    def _reached_entry(self) -> float:
        """Where every part was seen late, the data is silent on earlier failures, and the fit supplies them."""
        first = 0.0 if self._lives.entry is None else self._lives.entry.min()
        return float(self._life.distribution.survival(first, self.mu, self.sigma))

    def checks(self) -> pl.DataFrame:
        """Failures seen against failures expected, by band of age. Bracketed ages are not tested."""
        lives, observed = self._lives, self._observed
        edges = band_edges(observed.age, observed.failures) if lives.after is None else np.array([np.inf])
        terms, law = LifeTerms.of(lives), self._life.distribution

        def hazard(points: Points) -> Floats:
            return -points[1] @ law.log_sf(
                (np.minimum(points[0][:, None], np.log(edges)) - self.mu) / self.sigma
            )

        seen = np.append(0, np.cumsum(observed.failures))[np.searchsorted(observed.age, edges)]
        return check_frame(
            [adequacy(edges, seen, hazard(terms.failed) + hazard(terms.survived) - hazard(terms.entered))]
        )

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


def fit_life(
    time: Any,
    failed: Any = None,
    distribution: str = "weibull",
    interval: str | None = None,
    *,
    quantity: Any = None,
    start: Any = None,
    after: Any = None,
    level: float = 0.95,
) -> LifeFit:
    """Fit a Weibull, lognormal or log-logistic life by maximum likelihood; "auto" picks one by AIC.

    `time` is each part's age when it failed or was last seen working. `quantity` gives the number of such parts,
    and `start` the age at which observation began. Where `after` is not blank, the failure happened in
    (after, time]. Censoring and entry must be unrelated to a part's condition.

    Raises `InvalidDataError` for impossible ages, and `NotIdentifiableError` where nothing failed or the
    data shows no spread of lives.
    """
    return fit_lives(as_lives(time, failed, quantity, start, after), distribution, interval, level)


def fit_lives(
    lives: Lives, distribution: str, interval: str | None, level: float, incomplete: Incomplete | None = None
) -> LifeFit:
    """`fit_life` on checked lives, and on any parts whose exposure is uncertain."""
    check_interval(interval, level)
    candidates = list(DISTRIBUTIONS.values()) if distribution == "auto" else [life_distribution(distribution)]
    incomplete, failures = incomplete or Incomplete(), lives.failures
    if not failures:
        raise NotIdentifiableError("No part has failed, so the data sets no upper limit on life.")
    terms = LifeTerms.of(lives)
    if np.ptp(terms.failure_points()[0]) < 4 * CELL:
        terms = LifeTerms.of(lives, cell=0.0)
    guide = LifeTerms.of(_with(lives, incomplete.at_face_value())) if incomplete.units else terms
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
        if (shape := np.exp(optimum.theta[1])) * CELL > _WIDEST_CELL:
            finer = LifeTerms.of(lives, cell=_WIDEST_CELL / shape / 2)
            optimum = maximise(
                incomplete.added_to([finer.likelihood(law, centre)], law, centre), optimum.theta
            )
        return centre, optimum

    solved: dict[str, tuple[float, Optimum]] = {}
    for law in candidates:
        try:
            solved[law.name] = solve(law)
        except EstimationError:
            if law is candidates[-1] and not solved:
                raise
    best = max(solved, key=lambda name: solved[name][1].log_likelihood)
    centre, optimum = solved[best]
    life = LifeEstimate.at_optimum(DISTRIBUTIONS[best], centre, optimum, interval, level)

    warnings, ages = few_failures(failures), terms.failure_points()[0]
    if failures > 1 and np.ptp(ages) == 0:
        warnings += ("Every failure has the same age, so the shape rests on the survivors alone.",)
    oldest = max(ages.max(), terms.survived[0].max(initial=-np.inf), terms.between[1].max(initial=-np.inf))
    return LifeFit(
        parameters=life.parameters(incomplete.quantities),
        log_likelihood=optimum.log_likelihood,
        units=round(lives.units + incomplete.units),
        events=round(failures),
        warnings=warnings,
        comparison=_compare(solved, best) if distribution == "auto" else None,
        _life=life,
        _ages=(float(np.exp(ages.min())), float(np.exp(oldest))),
        _lives=_with(lives, incomplete.as_survivors(life.distribution, centre, optimum.theta)),
    )


def fit_mode(whole: LifeFit, share: np.ndarray) -> LifeFit:
    """The life if one mode alone acted. `share` is how much of each life's failure belongs to that mode.

    Modes are taken as independent, so a failure of another mode counts as a survivor.
    """
    lives = whole._lives
    share = np.pad(share, (0, len(lives.time) - len(share))) * lives.failed
    own = replace(lives, count=lives.weights * share).only(share > 0)
    # Another mode struck somewhere inside a bracket, and this one was at risk until then.
    reached = lives.time if lives.after is None else np.fmin(lives.time, (lives.after + lives.time) / 2)
    rest = Lives(reached, np.zeros_like(lives.failed), lives.weights * (1 - share), lives.entry).only(
        share < 1
    )
    return fit_lives(own.joined(rest), whole.distribution, None, whole._life.level)


def _with(lives: Lives, others: list[Lives]) -> Lives:
    for other in others:
        lives = lives.joined(other)
    return lives


def _compare(solved: dict[str, tuple[float, Optimum]], best: str) -> pl.DataFrame:
    aic = 2 * len(solved[best][1].theta) - 2 * pl.col("log_likelihood")
    odds = ((aic.min() - aic) / 2).exp()
    heights = [solved[name][1].log_likelihood if name in solved else None for name in DISTRIBUTIONS]
    return (
        pl.DataFrame({"distribution": list(DISTRIBUTIONS), "log_likelihood": heights})
        .with_columns(aic=aic, aic_weight=odds / odds.sum(), chosen=pl.col("distribution") == best)
        .sort("aic", nulls_last=True)
    )
