"""What a fit says about the units now in service: the one form in which every decision sees a model.

Rows are the things in service. Parameters come as draws: draw 0 is the estimate, and the rest spread as
its uncertainty does.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from prefect_reliability.estimators.core.arrays import Floats, Ints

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


@dataclass(frozen=True, kw_only=True, eq=False)
class RepairableState:
    """Mode k of a row has mean count frailty·exposure·exp(design·coef_k)·rate_k·age^shape_k."""

    modes: tuple[str | None, ...]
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
    age: Floats
    """Since the last renewal. NaN where it rests on unknown usage."""
    events_seen: Floats
    """The events of each row over all its windows: with those windows, the evidence on its frailty."""
    seen_row: Ints
    """The row of each window that belongs to a unit in service; `seen_*` describe those windows."""
    seen_start: Floats
    seen_end: Floats
    seen_slack_days: Floats
    usage_rates: UsageRates
    members: dict[str, str] = field(default_factory=dict)
    """The fitted mode of each recorded label that was mapped or pooled into another."""
    member_events: dict[str, float] = field(default_factory=dict)
    """How many events bear each of those labels."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RenewalState:
    """Each row holds `slots` parts whose log life has location `mu` and spread `sigma`."""

    distribution: str
    mu: Floats
    """(draws,), and so is `sigma`."""
    sigma: Floats
    slots: Ints
    age: Floats
    """Since the whole row was last renewed, at draw 0. NaN where it rests on unknown usage."""
    part_row: Ints
    """The row of each age that a running part may have; `part_*` describe those ages."""
    part_age: Floats
    part_count: Floats
    """How many parts are expected to have that age. A row's counts sum to its `slots`."""
    block: bool
    """Whether planned work renews all of a row's slots together."""
    renews: bool
    """Whether a failed part is replaced, and its successor can fail in turn."""
    usage_rates: UsageRates
    causes: tuple[str, ...] = ()
    """The modes that have a life of their own, whose hazards divide the failures among them."""
    cause_mu: Floats | None = None
    """(draws, causes), and so is `cause_sigma`."""
    cause_sigma: Floats | None = None


FleetState = RepairableState | RenewalState
