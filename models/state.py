"""What a fit says about the units now in service: all that a forecast or a policy sees of a model.

Rows are the things in service. Parameters come as draws: draw 0 is the estimate, and the rest spread as
its uncertainty does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.models.life import Life

DRAWS = 400


@dataclass(frozen=True, kw_only=True, eq=False)
class UsageRates:
    """How fast each row ages on the model's scale."""

    scale: str
    """The scale as a person reads it: "miles", or "days + 0.02 × miles"."""
    age_days: Floats
    """Days since each row's last renewal. NaN where the data is undated."""
    meters: tuple[str, ...]
    rates: Floats
    """Daily use of each meter, (rows, meters). NaN where unknown."""
    per_day: Callable[[int, Floats], Floats]
    """From a draw and an array like `rates`, the age gained in a day."""
    usage: Floats | None = None
    """(draws, 2): mean and standard deviation of the log rate of the meter on which some rows are unknown."""

    def unknown_meter(self) -> tuple[int, Floats, Floats]:
        """The meter most often unread, draws of its `usage`, and each meter's median rate, NaN where none is read."""
        known = [rates[np.isfinite(rates)] for rates in self.rates.T]
        meter = int(np.argmin([len(rates) for rates in known]))
        logs = np.log(known[meter][known[meter] > 0])
        seen = np.array([[logs.mean(), max(logs.std(), 1e-3)] if len(logs) else [np.nan, np.nan]])
        typical = np.array([np.median(rates) if len(rates) else np.nan for rates in known])
        return meter, seen if self.usage is None else self.usage, typical


@dataclass(frozen=True, kw_only=True, eq=False)
class FleetState(ABC):
    """What every state has. A repairable one answers with mean counts, and a renewal one with survival."""

    action: Literal["overhaul", "replace", "replace_all"]
    """What planned work does to a row."""
    age: Floats
    """Since the whole row was last renewed, at draw 0. NaN where it rests on unknown usage."""
    usage_rates: UsageRates
    modes: tuple[str | None, ...] = (None,)
    """The modes that a policy prices apart."""
    members: dict[str, str] = field(default_factory=dict)
    """The fitted mode of each recorded label that was mapped or pooled into another."""
    member_events: dict[str, float] = field(default_factory=dict)
    """How many events bear each of those labels."""

    @property
    @abstractmethod
    def draws(self) -> int: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class RepairableState(FleetState):
    """Mode k of a row has mean count frailty·exposure·exp(design·coef_k)·rate_k·age^shape_k."""

    action: Literal["overhaul"] = "overhaul"
    rate: Floats
    """(draws, modes), and so is `shape`."""
    shape: Floats
    frailty_variance: Floats
    """(draws,)"""
    coef: Floats
    """(draws, modes, covariates)"""
    design: Floats
    """(rows, covariates)"""
    exposure: Floats
    events_seen: Floats
    """The events of each row over all its windows: with those windows, the evidence on its frailty."""
    seen_row: Ints
    """The row of each window that belongs to a unit in service; `seen_*` describe those windows."""
    seen_start: Floats
    seen_end: Floats
    seen_slack_days: Floats

    @property
    def draws(self) -> int:
        return len(self.rate)

    def mean_count(self, draws: Ints, rows: Ints, ages: Floats) -> Floats:
        """The events from new to `ages`, whose first axis is `rows`, at frailty 1: (draws, modes, *ages.shape)."""
        with np.errstate(divide="ignore"):
            level = np.log(self.rate[draws][:, :, None] * self.exposure[rows])
            logs = np.multiply.outer(self.shape[draws], np.log(ages))
        level += self.coef[draws] @ self.design[rows].T
        logs += level.reshape(level.shape + (1,) * (ages.ndim - 1))
        return np.exp(logs, out=logs)


@dataclass(frozen=True, kw_only=True, eq=False)
class RenewalState(FleetState):
    """Each row holds `slots` parts, which are as good as new once replaced."""

    life: Life
    slots: Ints
    part_row: Ints
    """The row of each age that a running part may have; `part_*` describe those ages."""
    part_age: Floats
    part_count: Floats
    """How many parts are expected to have that age. A row's counts sum to its `slots`."""
    renews: bool
    """Whether a failed part is replaced, and its successor can fail in turn."""
    causes: dict[str, Life] = field(default_factory=dict)
    """The modes that have a life of their own, whose hazards divide the failures among them."""

    @property
    def draws(self) -> int:
        return self.life.draws
