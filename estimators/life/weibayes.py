"""A lower bound on life from parts of which none has failed, given the shape (Weibayes)."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.optimize import brentq

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.result import Check, Parameter, parameter_frame
from prefect_reliability.estimators.life.estimate import CURVE_COLUMNS, LifeEstimate, share_failed
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.likelihood import LifeTerms
from prefect_reliability.estimators.life.lives import Lives
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.wording import brief


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundFit(LifeFit):
    """`_life` is the shortest life that the data allows. The best estimate of every age is infinite."""

    @property
    def mu(self) -> float:
        return np.inf

    def estimate(self, parameter: str, mode: str | None = None) -> float:
        return np.inf if parameter in ("scale", "mu") and mode is None else super().estimate(parameter, mode)

    def b_life(self, percent: float = 10) -> Parameter:
        life = self._life
        return self._at_least(
            f"b{percent:g}", life.distribution.quantile(share_failed(percent), *life.mu_sigma)
        )

    def mean_life(self) -> Parameter:
        return self._at_least("mean_life", self._life.distribution.mean(*self._life.mu_sigma))

    def charts(self) -> dict[str, Chart]:
        curve = self.reliability()
        bound = layer("dashed", "Lower bound", curve["at"], curve["lower"])
        caption = (
            "No part has failed, so the data gives only a lower bound, which rests on the assumed shape."
        )
        return {"reliability": Chart("Reliability", "Age", "Share surviving", (bound,), caption)}

    def _at_least(self, name: str, bound: Floats) -> Parameter:
        return Parameter(None, name, np.inf, None, float(bound), np.inf, self._life.level, "one_sided")

    def _reliability(self, ages: Floats) -> pl.DataFrame:
        lower = self._life.distribution.survival(ages, *self._life.mu_sigma)
        blank = pl.Series([None] * len(ages), dtype=pl.Float64)
        return pl.DataFrame(
            dict(zip(CURVE_COLUMNS, [ages, blank, blank, lower, np.ones(len(ages))], strict=True))
        )

    def _test(self) -> Check:
        return Check(
            None, "distribution", None, None, None, "With no failure, the assumed shape cannot be tested."
        )


def fit_bound(lives: Lives, options: LifeOptions) -> BoundFit:
    """The life under which no failure at all has chance 1 − level: an exact, one-sided bound."""
    if not len(lives.time):
        raise NotIdentifiableError("No part has been in service, so the data sets no limit on life.")
    (law,), shape, level = options.laws, options.assumed_shape or 1.0, options.level
    terms = LifeTerms.of(replace(lives, design=None), 0.0)
    centre = terms.oldest()

    def excess(z: float) -> float:
        return terms.likelihood(law, centre).at(np.array([z, np.log(shape)])) - float(np.log1p(-level))

    if excess(50.0) > 0:
        raise NotIdentifiableError("The parts were watched too briefly to set any limit on life.")
    theta = np.array([brentq(excess, -100.0, 50.0, xtol=1e-12), np.log(shape)])
    life = LifeEstimate.without_likelihood(law, centre, theta, np.zeros((2, 2)), level)
    mu, sigma = life.mu_sigma
    spread = Parameter(None, "shape", shape, None, None, None, level, "assumed")
    location = Parameter(None, "scale", np.nan, None, float(np.exp(mu)), None, level, "one_sided")
    rows = [spread, location]
    if not law.has_shape:
        rows = [
            location._replace(parameter="mu", lower=mu),
            spread._replace(parameter="sigma", estimate=sigma),
        ]
    return BoundFit(
        form=f"{law.label} with an assumed shape of {brief(shape)}, as a bound (Weibayes)",
        parameters=parameter_frame(rows).fill_nan(None),
        log_likelihood=None,
        units=round(lives.units),
        events=0,
        notes=(
            f"No part has failed, so life has no estimate, only a one-sided {100 * level:g}% lower bound. It rests on "
            f"the assumed shape of {brief(shape)}.",
        ),
        _life=life,
        _ages=(float(np.exp(centre)) / 100, float(np.exp(centre))),
        _lives=lives,
    )
