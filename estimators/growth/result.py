"""A fitted growth model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import polars as pl

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.result import Fit


class Diagnosis(NamedTuple):
    checks: pl.DataFrame
    curves: pl.DataFrame
    charts: dict[str, Chart]


@dataclass(frozen=True, kw_only=True, eq=False)
class GrowthFit(Fit):
    """A growth model, and the reliability that the system has reached."""

    method: str
    _metrics: pl.DataFrame = field(repr=False)
    _diagnose: Callable[[], Diagnosis] = field(repr=False)

    @property
    def current_mtbf(self) -> float:
        """The mean time between failures at the end of the test; in trials, for the discrete form."""
        return float(self._metrics.filter(pl.col("metric") == "current_mtbf")["estimate"][0])

    def metrics(self) -> pl.DataFrame:
        """`current_mtbf` with its interval, and whatever else the method gives."""
        return self._metrics

    def checks(self) -> pl.DataFrame:
        """Tests of fit and of trend. `passed` is null for a test that only informs."""
        return self._diagnosis.checks

    def curves(self) -> pl.DataFrame:
        """The observed mean cumulative function beside the fitted one."""
        return self._diagnosis.curves

    def charts(self) -> dict[str, Chart]:
        return self._diagnosis.charts

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return self._diagnose()
