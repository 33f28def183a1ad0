"""What a fit says about the units now in service: all that a forecast or a policy sees of a model.

Rows are the things in service. Parameters come as draws: draw 0 is the estimate, and the rest spread as
its uncertainty does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.models.life import Life

DRAWS = 400
ESTIMATE: Ints = np.zeros(1, dtype=np.int64)
"""The `draws` that ask for the estimate alone."""
AT_PRESENT_LEVEL = "The failure rate has changed with the calendar, and its present level is used."
"""One of a state's `assumptions`."""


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
        """The meter whose usage is most often unknown, draws of its `usage`, and each meter's median rate.

        A median is NaN where no row is read on that meter.
        """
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
    assumptions: tuple[str, ...] = ()
    """What a policy that orders work must say that it rests on, as sentences."""
    wear_doubt: str = ""
    """Why a rise in the rate may not be wear-out, as a clause."""

    @property
    @abstractmethod
    def draws(self) -> int: ...

    @abstractmethod
    def renewed(self, ages: Floats, anew: Bools) -> "FleetState":
        """Just after planned work on every row at `ages`. Rows that are `anew` hold a new unit."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RepairableState(FleetState):
    """Power law c of a row has mean count frailty·exposure·exp(design·coef_c)·rate_c·age^shape_c.

    A mode is one power law, or two for a bathtub. Rates are at the average level of the record.
    """

    action: Literal["overhaul"] = "overhaul"
    rate: Floats
    """(draws, power laws), and so is `shape`."""
    shape: Floats
    frailty_variance: Floats
    """(draws,)"""
    coef: Floats
    """(draws, power laws, covariates)"""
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
    seen_level: Floats | None = None
    """The calendar's level over each of those windows, where it has changed."""
    present_level: Floats = field(default_factory=lambda: np.ones(1))
    """(draws or 1,): the level now. Only policies apply it, since forecasts follow the calendar themselves."""
    law_mode: Ints | None = None
    """The mode of each power law, where some have two."""
    effects: Floats = field(default_factory=lambda: np.array([[1.0, 0.0]]))
    """(draws or 1, 2): the shares of the virtual age that an overhaul and a repair take away."""
    kijima: int = 2
    oldest: float = 0.0
    """The greatest age observed, counted from new."""
    wear_survives: Bools | None = None
    """For each mode, whether old units fail more than young ones in the same months. `wear_doubt` says why not."""

    @property
    def draws(self) -> int:
        return len(self.rate)

    def mean_count(self, draws: Ints, rows: Ints, ages: Floats) -> Floats:
        """The events from the last overhaul to `ages`, at frailty 1: (draws, modes, *ages.shape).

        The first axis of `ages` is `rows`.
        """
        return self.count_at(draws, rows, ages[None])

    def seen_count(self, draws: Ints, windows: Ints, ages: Floats) -> Floats:
        """As `mean_count` within some of the `seen_*` windows, up to a constant for each."""
        return self.count_at(draws, self.seen_row[windows], ages[None])

    def count_ahead(
        self, draws: Ints, rows: Ints, start: Floats, ages: Floats, frailty: Floats, spread: Floats
    ) -> Floats:
        """The events from the end of the record, at ages `start` (rows, nodes), to `ages` (rows, nodes, days).

        Each row's frailty has the mean `frailty` (draws, rows, nodes), and that squared relative `spread`.
        """
        events = self.mean_count(draws, rows, ages)
        events -= self.mean_count(draws, rows, start)[..., None]
        events *= frailty[:, None, ..., None]
        return events

    def renewed(self, ages: Floats, anew: Bools) -> "RepairableState":
        return replace(
            self,
            age=np.zeros(len(ages)),
            events_seen=np.where(anew, 0.0, self.events_seen),
            seen_end=np.where(anew[self.seen_row], self.seen_start, self.seen_end),
        )

    def virtual_age(self, ages: Floats) -> Floats:
        """Of every row, at the estimate, at those ages since its last overhaul."""
        return ages

    def law_rates(self, draws: Ints, rows: Ints) -> Floats:
        """(draws, power laws, rows)"""
        return (
            self.rate[draws][:, :, None]
            * self.exposure[rows]
            * np.exp(self.coef[draws] @ self.design[rows].T)
        )

    def count_at(self, draws: Ints, rows: Ints, virtual_ages: Floats) -> Floats:
        """(draws, modes, rows, ...): the power laws at `virtual_ages`, which are (draws or 1, rows, ...)."""
        shape, trailing = self.shape[draws], (1,) * (virtual_ages.ndim - 2)
        with np.errstate(divide="ignore"):
            logs = shape.reshape(*shape.shape, 1, *trailing) * np.log(virtual_ages)[:, None]
            logs += np.log(self.law_rates(draws, rows)).reshape(logs.shape[:3] + trailing)
        return self.by_mode(np.exp(logs, out=logs))

    def by_mode(self, counts: Floats) -> Floats:
        """Adds up the second axis, of power laws."""
        modes = len(self.modes)
        if self.law_mode is not None and len(self.law_mode) > modes:
            counts[:, self.law_mode[modes:]] += counts[:, modes:]
        return counts[:, :modes]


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

    def renewed(self, ages: Floats, anew: Bools) -> "RenewalState":
        new = np.zeros(len(ages))
        return replace(
            self, age=new, part_row=np.arange(len(ages)), part_age=new, part_count=self.slots.astype(float)
        )
