"""How a fitted life is stored, and read back as the `Life` that decisions ask."""

from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.covariates import Encoding, Term
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.estimators.life.causes import drawn_life
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.estimators.life.estimate import DistributionFit
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.form_fit import FormFit
from prefect_reliability.estimators.life.likelihood import location_spread
from prefect_reliability.models.form_life import FormLife
from prefect_reliability.models.life import Life, LogLocationScale
from prefect_reliability.models.scaled_life import ScaledLife
from prefect_reliability.models.state import DRAWS


def stored(fit: LifeFit, usage: UnknownUsage | None, rng: np.random.Generator) -> dict[str, Any]:
    """Draws of the life, of any coefficients, and of the fleet's usage."""
    if not isinstance(fit, FormFit):
        return stored_distribution(fit, usage, rng)
    life = drawn_life(fit.causes, DRAWS, rng)
    (form, theta), *others = life.causes
    state: dict[str, Any] = {"distribution": fit.distribution, "usage": None}
    if others or form.own > 2:
        state["forms"] = life.to_json()
    else:
        state["mu"], state["sigma"] = (one.tolist() for one in form.component(theta, 0))
    if usage is not None:
        # Modes are fitted with the usage given, so it comes from the fit to all failures.
        free = fit._life.optimum.draws(DRAWS, rng) if others else theta.T
        free = free[:, free.shape[1] - len(usage.start) :]
        state["usage"] = [[float(value) for value in usage.distribution(draw)] for draw in free]
    if form.covariates:
        coefs = [theta[form.own : form.size].T for form, theta in life.causes]
        weights = np.array([cause.coef_precision for cause in fit.causes])[:, None]
        state["coef"] = ((weights * coefs).sum(axis=0) / weights.sum(axis=0)).tolist()
        state["terms"] = [list(term) for term in fit._encoding.terms]
    return state


def stored_distribution(
    fit: DistributionFit, usage: UnknownUsage | None, rng: np.random.Generator
) -> dict[str, Any]:
    """The distribution, and draws of its parameters and of the fleet's usage."""
    draws = fit._life.optimum.draws(DRAWS, rng)
    mu, sigma = location_spread(fit._life.centre, draws.T)
    rates = [[float(value) for value in usage.distribution(draw[2:])] for draw in draws] if usage else None
    return {"distribution": fit.distribution, "mu": mu.tolist(), "sigma": sigma.tolist(), "usage": rates}


def covariates(state: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(term[0] for term in state.get("terms", ())))


def design_of(state: dict[str, Any], units: pl.DataFrame) -> Floats:
    return Encoding(tuple(Term(*term) for term in state.get("terms", ()))).design(units)


def restored(state: dict[str, Any], design: Floats) -> Life:
    """`design` has a row for each row of the fleet state."""
    life = (
        FormLife.of(DrawnLife.from_json(state["forms"])) if "forms" in state else restored_distribution(state)
    )
    return ScaledLife(life, np.array(state["coef"]), design) if "coef" in state else life


def restored_distribution(state: dict[str, Any]) -> LogLocationScale:
    return LogLocationScale(
        life_distribution(state["distribution"]), *np.array([state["mu"], state["sigma"]])
    )
