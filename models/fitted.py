"""One group after the refit, as forecasts, policies and monitoring receive it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal

import numpy as np

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.kind import ModelFit
from prefect_reliability.models.registry import model_kind
from prefect_reliability.models.state import FleetState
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
    prepared: Mapping[str, Any] = field(default_factory=dict, init=False, repr=False)
    """What was worked out beside the fit, by name. A copy with another fit or other data starts without it."""

    def with_prepared(self, prepared: Mapping[str, Any]) -> "FittedGroup":
        copy = replace(self)
        object.__setattr__(copy, "prepared", prepared)
        return copy

    @cached_property
    def fleet_state(self) -> FleetState | None:
        """Where the fit had no need of the model's `usage_rate`, units not yet read still take it."""
        data = self.data
        fleet_state = None if self.fit is None else model_kind(data.model.kind).fleet_state(self.fit, data)
        if fleet_state is None or fleet_state.usage_rates.usage is not None:
            return fleet_state
        usage_rates = fleet_state.usage_rates
        missing = [
            meter
            for meter, rates in zip(usage_rates.meters, usage_rates.rates.T, strict=True)
            if np.isnan(rates).any()
        ]
        if len(missing) != 1 or not (given := data.model.usage_rate.get(missing[0])):
            return fleet_state
        return replace(
            fleet_state,
            usage_rates=replace(usage_rates, usage=np.array([[np.log(given.median), given.sigma]])),
        )


def label(model: str, group: str | None) -> str:
    """A model and group, as a message names them."""
    return model if group is None else f"{model} ({group})"
