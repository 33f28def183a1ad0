"""The one shape in which every model reports."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from prefect_reliability.estimators.core.chart import Chart


class Parameter(NamedTuple):
    """An estimate with its interval, as in a row of `Fit.parameters`. `method` names the kind of interval."""

    mode: str | None
    parameter: str
    estimate: float
    std_error: float | None
    lower: float | None
    upper: float | None
    level: float
    method: str


class Check(NamedTuple):
    """A row of the `checks` table: one test of a fit, and its finding in plain words."""

    mode: str | None
    check: str
    statistic: float | None
    p_value: float | None
    passed: bool | None
    finding: str


MetricRow = tuple[str | None, str, float | None, float, float | None, float | None]
"""A row of `Fit.metrics`: mode, metric, at, estimate, lower, upper."""


def as_metric(row: Parameter) -> MetricRow:
    return row.mode, row.parameter, None, row.estimate, row.lower, row.upper


def metric_frame(rows: Iterable[MetricRow]) -> pl.DataFrame:
    names, types = (
        ("mode", "metric", "at", "estimate", "lower", "upper"),
        (pl.String,) * 2 + (pl.Float64,) * 4,
    )
    return pl.DataFrame(list(rows), schema=dict(zip(names, types, strict=True)), orient="row")


def parameter_frame(rows: Iterable[Parameter]) -> pl.DataFrame:
    types = (pl.String, pl.String, *[pl.Float64] * 5, pl.String)
    return pl.DataFrame(list(rows), schema=dict(zip(Parameter._fields, types, strict=True)), orient="row")


def check_frame(rows: Iterable[Check]) -> pl.DataFrame:
    types = (pl.String, pl.String, pl.Float64, pl.Float64, pl.Boolean, pl.String)
    return pl.DataFrame(list(rows), schema=dict(zip(Check._fields, types, strict=True)), orient="row")


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A fitted model. Everything but `parameters` is computed when asked for.

    Attributes:
        parameters: A row for each parameter, with its estimate, standard error and confidence interval.
        log_likelihood: Its value at the estimate, or None where the method has none.
        units: The number of units or parts that the fit rests on.
        events: The number of failures.
        warnings: Each reason to trust the fit less, in words. These are not raised as Python warnings.
        notes: What was pooled, assumed or left out.
    """

    parameters: pl.DataFrame
    log_likelihood: float | None
    units: int
    events: int
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def estimate(self, parameter: str, mode: str | None = None) -> float:
        """One parameter's estimate. `mode` is needed only where several modes have that parameter."""
        rows = self.parameters.filter(pl.col("parameter") == parameter)
        if mode is not None:
            rows = rows.filter(pl.col("mode") == mode)
        if rows.height != 1:
            raise KeyError(
                f"{rows.height} rows of `parameters` have parameter {parameter!r} and mode {mode!r}."
            )
        return float(rows["estimate"][0])

    def metrics(self) -> pl.DataFrame:
        """The figures that follow from the fit: mode, metric, at, estimate, lower, upper."""
        return metric_frame([])

    def checks(self) -> pl.DataFrame:
        """Tests of the fit, each with its finding in plain words. `passed` is null for one that only informs."""
        return check_frame([])

    def charts(self) -> dict[str, Chart]:
        """This fit's plots by name, the main one first. `prefect_reliability.report.plot` draws them."""
        return {}
