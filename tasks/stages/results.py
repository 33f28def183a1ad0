"""What one stage hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.unseen import ReportingDelay
from prefect_reliability.planning.outlook import Outlook
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.tasks.models.kind import ModelFit
from prefect_reliability.tasks.models.registry import model_kind

Status = Literal["ok", "warning", "held", "skipped", "failed"]


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedGroup:
    """One group after the refit. `fit` is None where it was skipped, or failed with no good fit to hold."""

    data: GroupData
    fit: ModelFit | None
    status: Status
    reason: str | None = None
    reused: bool = False
    fitted_as_of: date | None = None
    delay: ReportingDelay | None = None

    @cached_property
    def outlook(self) -> Outlook | None:
        """Where the fit had no need of the model's `usage_rate`, units not yet read still take it."""
        data = self.data
        outlook = None if self.fit is None else model_kind(data.model.kind).outlook(self.fit, data)
        if outlook is None or outlook.pace.usage is not None:
            return outlook
        pace = outlook.pace
        unread = [
            meter for meter, rates in zip(pace.meters, pace.rates.T, strict=True) if np.isnan(rates).any()
        ]
        if len(unread) != 1 or not (given := data.model.usage_rate.get(unread[0])):
            return outlook
        return replace(outlook, pace=replace(pace, usage=np.array([[np.log(given.median), given.sigma]])))


@dataclass(frozen=True)
class StageOutput:
    """Rows for published tables, and further files for the run's folder."""

    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    failures: tuple[str, ...] = ()
    """What could not be computed through a fault. Any of these makes the run exit 1."""


def refusal_lines(refused: Mapping[str, str]) -> list[str]:
    """A line for each refused source, as a run's problems list them."""
    return [f"Source {source} was refused: {why}" for source, why in refused.items()]


def label(model: str, group: str | None) -> str:
    """A model and group, as a message names them."""
    return model if group is None else f"{model} ({group})"
