"""What a group's outliers do to its key figures, found by fitting it once more without them."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.outliers import Outliers, find_outliers, without
from prefect_reliability.schemas.config.model import CustomModel
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief, figure

_LEAST_MOVE = 0.8
"""In standard errors of the fit without the outliers."""


def with_second_fit(
    fit: ModelFit, kind: ModelKind, data: GroupData, seed: int, delay: ReportingDelay | None
) -> ModelFit:
    """`fit` with `without_outliers` filled in, where the group has any. Nearly every group has none."""
    if isinstance(data.model, CustomModel) or not (outliers := find_outliers(data)):
        return fit
    try:
        second = kind.fit(without(data, outliers), seed=seed, delay=delay)
    except NotIdentifiableError as error:
        second = ModelFit(units=0, events=0, log_likelihood=None, tables={}, summary=str(error))
    except Exception as error:  # A fault in the check must not cost the fit that it checks.
        unchecked = f"A few records are outliers, and the fit without them failed: {error}"
        return replace(fit, warnings=(*fit.warnings, unchecked))
    return replace(fit, without_outliers=replace(second, charts=()))


def moved_figures(fit: ModelFit, outliers: list[Outliers], level: float) -> list[str]:
    """A clause for each key figure that the outliers move, the furthest first. None, if sound ones might do as much."""
    second = fit.without_outliers
    chance_move = max(one.chance_move for one in outliers)
    if second is None or (chance_move and not second.tables):
        return []
    if not second.tables:
        return [f"there is no fit ({second.summary.rstrip('.')})"]
    names = [*fit.key_metrics, *second.key_metrics]
    now = _figures(fit, names)
    moves: dict[tuple, tuple[float, str]] = {}
    for (mode, name, at), row in _figures(second, names).items():
        first = now.get((mode, name, at))
        if first and (move := _standard_errors(first["estimate"], row, level)) >= _LEAST_MOVE:
            which = name + (f" at {brief(at)}" if at else "") + (f" for {mode}" if mode else "")
            clause = f"{which} is {figure(row['estimate'])}, not {figure(first['estimate'])}"
            moves[mode, name] = max(moves.get((mode, name), (0.0, "")), (move, clause))
    ranked = sorted(moves.values(), reverse=True)
    return [clause for _, clause in ranked] if ranked and ranked[0][0] >= chance_move else []


def _figures(fit: ModelFit, names: list[str]) -> dict[tuple, dict[str, Any]]:
    parameters = fit.tables["parameters"].rename({"parameter": "metric"})
    rows = pl.concat([parameters, fit.tables["metrics"]], how="diagonal_relaxed")
    rows = rows.filter(pl.col("metric").is_in(names)).drop_nulls("estimate")
    return {(row.get("mode"), row["metric"], row.get("at")): row for row in rows.iter_rows(named=True)}


def _standard_errors(estimate: float, row: dict[str, Any], level: float) -> float:
    """How far `estimate` is from the row's, by the row's interval: on the log scale, if all are positive."""
    ends = [end for end in (row["lower"], row["upper"]) if end is not None and np.isfinite(end)]
    values = np.array([estimate, row["estimate"], *ends])
    other, centre, *bounds = np.log(values) if (values > 0).all() else values
    reach = np.mean(np.abs(np.array(bounds) - centre)) if bounds else 0.0
    return float(abs(other - centre) / reach * normal_quantile(level)) if reach > 0 else 0.0
