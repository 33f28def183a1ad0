"""The seam between the pipeline and a model family."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.state import FleetState
from prefect_reliability.schemas.model_input import GroupData


@dataclass(frozen=True, kw_only=True)
class ModelFit:
    """One group's fit as plain data, which the warehouse keeps for reuse and as the last good fit."""

    units: int
    events: int
    log_likelihood: float | None
    tables: dict[str, pl.DataFrame]
    """Rows for published tables (`parameters`, `metrics`, `curves`, `checks`...), without `model` and `group`."""
    form: str | None = None
    """The model that the figures come from, in a few words."""
    summary: str = ""
    """What the fit means, in a plain sentence or two."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    unknown_usage_units: int = 0
    key_metrics: tuple[str, ...] = ()
    """The names, in `metrics` or `parameters`, that are tracked from run to run. Their meaning must not
    drift as the fleet ages: a large move raises an alert."""
    charts: tuple[Chart, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    """Whatever `ModelKind.fleet_state` needs, as JSON."""
    without_outliers: "ModelFit | None" = None
    """The fit without the few records that stand far apart, if any do. The pipeline fills it in."""


class ModelKind:
    """Fits one kind of model to one group. It may run on a remote worker, so it touches no file."""

    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        """Fit the group. `NotIdentifiableError` marks it skipped; any other error marks it failed."""
        raise NotImplementedError

    def _fit_state(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        """As `fit`, where only `events` and `state` will be read. A kind may leave out the rest, to save time."""
        return self.fit(data, seed=seed, delay=delay)

    def fleet_state(self, fit: ModelFit, data: GroupData) -> FleetState | None:
        """What `fit` says of each row of `data.running`, or None where this kind supports no decision.

        A held fit is older than `data`, which may have units, modes and categories that it never saw.
        """
        return None
