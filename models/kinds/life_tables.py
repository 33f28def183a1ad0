"""What the `life` and `srp` adapters publish and keep in the same way."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.estimators.life.estimate import DistributionFit
from prefect_reliability.estimators.life.likelihood import location_spread
from prefect_reliability.models.life import LogLocationScale
from prefect_reliability.models.state import DRAWS
from prefect_reliability.wording import brief


def life_tables(fit: DistributionFit, mode: str | None = None) -> dict[str, pl.DataFrame]:
    tables = {
        "parameters": fit.parameters,
        "metrics": fit.metrics(),
        "curves": fit.reliability().with_columns(curve=pl.lit("reliability")),
        "checks": fit.checks(),
    }
    return {name: table.with_columns(mode=pl.lit(mode, pl.String)) for name, table in tables.items()}


def only_distribution(fit: DistributionFit) -> pl.DataFrame:
    """The `distributions` row of a fit that compared nothing."""
    return pl.DataFrame(
        {"distribution": [fit.distribution], "log_likelihood": fit.log_likelihood, "chosen": True}
    )


def key_metrics(fit: DistributionFit) -> tuple[str, ...]:
    return ("b10", "shape" if fit._life.distribution.has_shape else "sigma")


def summary(fit: DistributionFit, metrics: pl.DataFrame, scale: str) -> str:
    b10 = metrics.filter(metric="b10").row(0, named=True)
    life, low, high = (brief(b10[name]) for name in ("estimate", "lower", "upper"))
    span = f"{low} to {high}" if np.isfinite(b10["upper"]) else f"at least {low}"
    text = f"One part in ten fails by {life} {scale} ({fit.parameters['level'][0]:.0%} interval: {span})."
    if not fit._life.distribution.monotone_hazard:
        return text
    shape = fit.parameters.row(0, named=True)
    if shape["lower"] > 1:
        meaning = "parts wear out, so replacing old ones can pay"
    elif shape["upper"] < 1:
        meaning = "new parts fail more often than old ones, so early replacement does harm"
    else:
        meaning = "the data does not show whether old parts fail more often than new ones"
    return f"{text} The shape is {brief(shape['estimate'])}: {meaning}."


def on_scale(charts: dict[str, Chart], scale: str) -> tuple[Chart, ...]:
    return tuple(replace(chart, x_label=f"{chart.x_label} ({scale})") for chart in charts.values())


def life_state(fit: DistributionFit, usage: UnknownUsage | None, rng: np.random.Generator) -> dict[str, Any]:
    """The distribution, and draws of its parameters and of the fleet's usage."""
    draws = fit._life.optimum.draws(DRAWS, rng)
    mu, sigma = location_spread(fit._life.centre, draws.T)
    rates = [[float(value) for value in usage.distribution(draw[2:])] for draw in draws] if usage else None
    return {"distribution": fit.distribution, "mu": mu.tolist(), "sigma": sigma.tolist(), "usage": rates}


def stored_life(state: dict[str, Any]) -> LogLocationScale:
    return LogLocationScale(
        life_distribution(state["distribution"]), *np.array([state["mu"], state["sigma"]])
    )


def usage_draws(state: dict[str, Any]) -> Floats | None:
    return None if state["usage"] is None else np.array(state["usage"])
