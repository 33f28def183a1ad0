"""One group after the refit, as forecasts, policies and monitoring receive it."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Literal

import numpy as np

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.kind import ModelFit
from prefect_reliability.models.registry import model_kind
from prefect_reliability.models.state import Outlook
from prefect_reliability.schemas.model_input import GroupData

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


def label(model: str, group: str | None) -> str:
    """A model and group, as a message names them."""
    return model if group is None else f"{model} ({group})"
