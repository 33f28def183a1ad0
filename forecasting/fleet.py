"""The rows in service, their cover, and how they age from now on. Time is in days from the as-of date."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import NO_DELAY, ReportingDelay
from prefect_reliability.estimators.retirement import Retirement
from prefect_reliability.models.state import UsageRates

_WIDEST_USAGE = 4.0
"""Unknown usage is averaged over this many standard deviations on each side."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Cover:
    """What a forecast needs to know of each row of a fleet state, beyond the model."""

    quantity: Floats
    days_left: Floats
    """Until cover ends, as far as is known: negative where it has ended, infinite where it never does."""
    service_days: Floats
    """Since entry into service: negative for a row that has yet to enter."""
    watched_days: Floats
    """Since the record of the row's present life began."""
    blind_days: Floats
    """Since that record ended."""
    meter_limits: dict[str, float] = field(default_factory=dict)
    """Applied here only to rows of unknown usage: `days_left` allows for the rest."""
    delay: ReportingDelay = NO_DELAY
    beyond_cover: bool = False
    """Whether events still count once cover has ended."""
    batch: Bools | None = None
    """The rows whose failed parts leave the record, and so have no successor whatever the fleet state says."""
    days_to_retirement: Floats | None = None
    """Where the date is known: negative where it is past, and otherwise infinite."""
    retirement: Retirement | None = None
    """The hazard of the retirements whose dates are not known."""


@dataclass(frozen=True, eq=False)
class UsagePaths:
    """How some rows age. Arrays are (draws or 1, rows, nodes), a node being one possible rate of use."""

    speed: Floats
    now: Floats
    days_left: Floats
    log_prior: Floats
    watched: Floats
    blind: Floats
    wait: Floats
    """The days until entry into service."""
    last_day: Floats
    """After which no event counts, since cover has ended or the unit is retired."""

    def ahead(self, days: Floats) -> Floats:
        """Ages on each of `days`, along a last axis. They stop on the last day."""
        return self._age(np.minimum(days, self.last_day[..., None]))

    def behind(self, days: Floats) -> Floats:
        """Ages up to which the record had run `days` ago, along a last axis."""
        return self._age(np.minimum(-np.maximum(days, self.blind[..., None]), self.days_left[..., None]))

    def _age(self, days: Floats) -> Floats:
        days = np.maximum(days - self.wait[..., None], -self.watched[..., None])
        return np.maximum(self.now[..., None] + self.speed[..., None] * days, 0.0)


class Usage:
    """Each row's rates of use, and the spread of the rates that are unknown."""

    def __init__(self, usage_rates: UsageRates, fleet: Cover) -> None:
        self.usage_rates, self.fleet, self.rates = usage_rates, fleet, usage_rates.rates
        missing = np.isnan(usage_rates.rates)
        self.unknown: Bools = np.zeros(len(missing), dtype=bool)
        if not missing.any():
            return
        self.meter, self.spread, typical = usage_rates.unknown_meter()
        self.unknown = missing[:, self.meter]
        typical[self.meter] = self.spread[0, 0]
        if np.isnan(typical).any():
            raise NotIdentifiableError(
                f"No unit in service has a known daily use of {usage_rates.meters[np.isnan(typical).argmax()]}. "
                "Add a readings source, or give `usage_rate`."
            )
        self.rates = np.where(missing & (np.arange(len(typical)) != self.meter), typical, self.rates)

    def features(self, rows: Ints) -> list[Floats]:
        """Rows that agree on these age alike."""
        fleet = self.fleet
        columns = [fleet.days_left, fleet.watched_days, fleet.blind_days, *self.rates.T]
        if fleet.days_to_retirement is not None:
            columns.append(fleet.days_to_retirement)
        columns.append(fleet.service_days if fleet.retirement else np.minimum(fleet.service_days, 0.0))
        if self.unknown.any():
            columns += [
                np.where(self.unknown, days, 0) for days in (fleet.service_days, self.usage_rates.age_days)
            ]
        return [column[rows] for column in columns]

    def paths(self, rows: Ints, age: Floats, draws: Ints, nodes: int, fixed_rates: bool) -> UsagePaths:
        """`rows` are all of known usage, with one node, or all unknown. `age` is at draw 0, or NaN."""
        fleet = self.fleet
        rates = np.repeat(self.rates[rows][:, None, :], nodes, axis=1)
        left, log_prior = fleet.days_left[rows, None], np.zeros((1, 1, 1))
        if nodes > 1:
            logs = self.spread[0, 0] + self.spread[0, 1] * np.linspace(-_WIDEST_USAGE, _WIDEST_USAGE, nodes)
            rates[:, :, self.meter] = np.exp(logs)
            mean, sigma = self.spread[draws % len(self.spread)].T[:, :, None, None]
            log_prior = -0.5 * ((logs - mean) / sigma) ** 2
            limit = fleet.meter_limits.get(self.usage_rates.meters[self.meter], np.inf)
            left = np.minimum(left, limit * np.exp(-logs) - fleet.service_days[rows, None])
        flat = rates.reshape(len(rows) * nodes, rates.shape[2])
        estimate = self.usage_rates.per_day(0, flat).reshape(1, len(rows), nodes)
        speed = estimate
        if not fixed_rates and self.usage_rates.meters and draws.any():
            speed = np.stack([self.usage_rates.per_day(int(draw), flat) for draw in draws]).reshape(
                -1, len(rows), nodes
            )
            speed = estimate if (speed == estimate).all() else speed
        stretch = np.divide(speed, estimate, out=np.ones_like(speed), where=estimate > 0)
        now = np.where(
            np.isnan(age)[:, None], self.usage_rates.age_days[rows, None] * speed, age[:, None] * stretch
        )
        watched, blind = (days[None, rows, None] for days in (fleet.watched_days, fleet.blind_days))
        last_day = np.full(left.shape, np.inf) if fleet.beyond_cover else left
        if fleet.days_to_retirement is not None:
            last_day = np.minimum(last_day, fleet.days_to_retirement[rows, None])
        wait = np.maximum(-fleet.service_days[None, rows, None], 0.0)
        return UsagePaths(speed, now, left[None], log_prior, watched, blind, wait, last_day[None])


class Detail(NamedTuple):
    """The spread of one item's count at the estimate. Arrays are (items, nodes)."""

    relative_excess: Floats
    """The variance less the mean, over the squared mean, leaving `pairs` aside."""
    log_none: Floats
    """The log chance of no event in the forecast's periods."""
    pairs: Floats | None = None
    """What a replacement's own failures add to the variance, with a last axis of spans."""


class Gains(NamedTuple):
    """What one of each item expects, given its rate of use."""

    events: Floats
    """(draws, modes, items, nodes, days): events not yet reported, plus those up to each day."""
    log_quiet: Floats
    """(draws, items, nodes): the log chance that nothing has been reported, which weighs the nodes."""
    detail: Detail | None


class FailureProcess(Protocol):
    """A model family's events. An item is a row, or one of a row's parts."""

    modes: tuple[str | None, ...]
    draws: int
    row: Ints
    count: Floats
    """How many alike each item stands for."""
    per_unit: Floats
    """How many of them one unit holds."""
    age: Floats
    fixed_rates: bool
    excess_power: int
    """How the variance beyond the mean grows with the mean, from one draw to another."""

    def features(self) -> list[Floats]:
        """Items that agree on these, and age alike, expect the same. The most telling come first."""

    def gains(self, items: Ints, draws: Ints, paths: UsagePaths, days: Floats, detail: bool) -> Gains:
        """`days` holds 0, the end of each period, and the end of all cover."""


NOW, HORIZON, COVER_END = 0, -2, -1
"""Places among the days: the as-of date, the end of the last period, and the end of all cover."""
UNREPORTED, TO_COME = -2, -1
"""Places among the spans: the events not yet reported, and those together with all still to happen."""


def span_slices(periods: int) -> tuple[slice, slice]:
    """The other spans: each period, and each period together with those before it."""
    return slice(periods), slice(periods, 2 * periods)


def by_span(totals: Floats) -> Floats:
    """From running totals on the days (last axis) to the spans."""
    ends, now = totals[..., :COVER_END], totals[..., [NOW]]
    return np.concatenate([np.diff(ends), ends[..., 1:] - now, now, totals[..., [COVER_END]]], axis=-1)
