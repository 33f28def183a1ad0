"""Fits a reliability growth model."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import as_floats, as_frame, check_choice
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.intervals import check_interval
from prefect_reliability.estimators.core.result import MetricRow, metric_frame, parameter_frame
from prefect_reliability.estimators.growth.diagnosis import diagnose, residual_chart
from prefect_reliability.estimators.growth.pexp import fit_closed_form, fit_likelihood
from prefect_reliability.estimators.growth.result import Diagnosis, GrowthFit
from prefect_reliability.estimators.growth.stages import read_stages
from prefect_reliability.estimators.repairable import CompetingRisksFit
from prefect_reliability.estimators.repairable.fit import fit_fleet
from prefect_reliability.estimators.repairable.fleet import Fleet, read_fleet
from prefect_reliability.estimators.repairable.options import Options

Method = Literal["pexp", "pexp_closed_form", "pexp_discrete", "crow_amsaa"]
GrowthInterval = Literal["wald", "likelihood_ratio", "asymptotic"]

_OFFERED = {
    "pexp": ("wald", "likelihood_ratio", "asymptotic"),
    "pexp_closed_form": ("asymptotic",),
    "pexp_discrete": ("wald", "likelihood_ratio"),
    "crow_amsaa": ("wald", "likelihood_ratio"),
}


def fit_growth(
    events: Any,
    units: Any = None,
    *,
    method: Method = "pexp",
    end: float | None = None,
    interval: GrowthInterval | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> GrowthFit:
    """Fit the reliability growth of a system that is tested, and fixed after each failure.

    Args:
        events: One system's ages at failure, counted from the start of the test. For several systems, a frame as
            for `fit_competing_risks`.
        units: For several systems, a frame as for `fit_competing_risks`.
        method: "pexp" is the piecewise exponential model, in which gap i is exponential with rate
            (rate/growth)·i^(1−growth), so that a growth above 1 is improvement. "pexp_closed_form" estimates it in
            closed form, and "pexp_discrete" is for pass/fail trials. With "crow_amsaa" the mean count is
            rate·age^shape, so that a shape below 1 is improvement.
        end: The age at which one system's test ended. By default, its last failure.
        interval: "wald", "likelihood_ratio" or "asymptotic". The default depends on `method`.
        level: The confidence level.
        seed: Seeds the simulations behind some intervals and checks.

    Returns:
        The fit, with the MTBF reached in `current_mtbf`.

    Raises:
        InvalidDataError: The data is impossible, or the options conflict.
        NotIdentifiableError: There are too few failures.

    Example:
        >>> import polars as pl
        >>> from prefect_reliability.estimators import fit_growth
        >>> fit = fit_growth(pl.read_csv("printed/tank.csv")["miles"])
        >>> fit.estimate("growth") > 1  # The fixes are working.
        True
    """
    if units is not None and end is not None:
        raise InvalidDataError("Give `end` or `units`, not both.")
    if units is None:
        tabular = isinstance(events, dict) or hasattr(events, "columns")
        events = (
            as_frame(events, "events", ["age"])
            if tabular
            else pl.DataFrame({"age": as_floats(events, "events")})
        )
        events = events if "unit_id" in events.columns else events.with_columns(unit_id=1)
        events = events.with_columns(age=as_floats(events["age"], "age"))
        units = events.group_by("unit_id").agg(end=pl.col("age").max()).sort("unit_id")
        units = units if end is None else units.with_columns(end=as_floats(end, "end")[0])
    return fit_growth_fleet(read_fleet(events, units), method, interval, level, seed)


def fit_growth_fleet(
    fleet: Fleet, method: Method, interval: GrowthInterval | None, level: float, seed: int, scale: str = ""
) -> GrowthFit:
    check_choice("method", method, _OFFERED)
    check_interval(interval, level, _OFFERED[method])
    fleet = replace(fleet, events=replace(fleet.events, label=None, cost=None))
    if method == "crow_amsaa":
        assert interval != "asymptotic"
        return _crow_amsaa(fleet, Options(frailty=False, interval=interval, level=level, seed=seed), scale)
    if fleet.unknown_usage is not None:
        raise NotIdentifiableError(
            'Some units were never read, so their running is unknown. Use method = "crow_amsaa".'
        )

    discrete = method == "pexp_discrete"
    stages = read_stages(fleet, discrete=discrete)
    if method == "pexp_closed_form":
        estimate = fit_closed_form(stages, interval=interval, level=level, seed=seed)
    else:
        estimate = fit_likelihood(stages, discrete=discrete, interval=interval, level=level)
    mtbf, warnings = estimate.mtbf_row, list(fleet.warnings)
    metrics: list[MetricRow] = [(None, "current_mtbf", None, mtbf.estimate, mtbf.lower, mtbf.upper)]
    if discrete:
        chances = 1 - 1 / np.maximum(np.array([mtbf.estimate, mtbf.lower, mtbf.upper], dtype=float), 1.0)
        metrics.append((None, "current_reliability", None, chances[0], chances[1], chances[2]))
    if estimate.rate_row is None:
        warnings.append(
            "Failures are coming so much faster that growth is below zero, where `rate` has no meaning."
        )
    diagnosis = diagnose(fleet, stages, estimate, discrete=discrete, level=level, scale=scale, seed=seed)
    return GrowthFit(
        parameters=parameter_frame(filter(None, [estimate.rate_row, estimate.growth_row])),
        log_likelihood=estimate.log_likelihood,
        units=fleet.size,
        events=fleet.total,
        warnings=(*warnings, *diagnosis.checks.filter(~pl.col("passed"))["finding"]),
        method=method,
        _metrics=metric_frame(metrics),
        _diagnose=partial(Diagnosis, *diagnosis),
    )


def _crow_amsaa(fleet: Fleet, options: Options, scale: str) -> GrowthFit:
    fit = fit_fleet(fleet, options, scale)
    metrics, metric = fit.metrics(), pl.col("metric")
    if "current_mtbf" not in metrics["metric"] or options.interval is not None:
        current = metrics.filter(metric == "mtbf").with_columns(
            metric=pl.lit("current_mtbf"), at=pl.lit(None, pl.Float64)
        )
        metrics = pl.concat([current, metrics.filter(metric != "current_mtbf")])
    return GrowthFit(
        parameters=fit.parameters,
        log_likelihood=fit.log_likelihood,
        units=fit.units,
        events=fit.events,
        warnings=fit.warnings,
        notes=fit.notes,
        method="crow_amsaa",
        _metrics=metrics.filter(
            metric.is_in(["current_mtbf", "cumulative_mtbf", "unbiased_shape", "next_failure"])
        ),
        _diagnose=partial(_diagnose_crow_amsaa, fleet, fit),
    )


def _diagnose_crow_amsaa(fleet: Fleet, fit: CompetingRisksFit) -> Diagnosis:
    """Given its window, the share of the expected count that lies before an event is uniform."""
    charts, repeats = fit.charts(), (fleet.events.quantity - fleet.closes_window).astype(np.int64)
    start, end = (
        ages[fleet.events.window] ** fit.shape[0] for ages in (fleet.windows.start, fleet.windows.end)
    )
    residuals = np.repeat(-np.log((fleet.events.age ** fit.shape[0] - start) / (end - start)), repeats)
    charts = {"duane": charts["duane"], "mcf": charts["mcf"]}
    if len(residuals):
        charts["residuals"] = residual_chart(np.sort(residuals))
    return Diagnosis(fit.checks(), fit.curves(), charts)
