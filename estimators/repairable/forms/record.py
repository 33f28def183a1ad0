"""A fleet as a bounded number of weighted histories, which is all that a richer form reads of it.

Units with no failure are folded where they are alike, and sampled where they are still too many. A unit of
unknown usage becomes one history for each rate that it might have, under the plain fit's usage distribution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.folding import hash_rows, sum_by
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.fleet import Windows
from prefect_reliability.estimators.repairable.forms.virtual_age import Marks, spread
from prefect_reliability.estimators.repairable.model import Model

_LEAST_QUIET = 6_000
_MOST_UNKNOWN = 400
_LEAST_UNITS = 50
_NODE_STRIDE = 3
_LEAST_LOG_PRIOR = -12.0


class UnknownPasts(NamedTuple):
    """From the history `first` on, runs of histories of which only one is true. A run stands for so many `units`."""

    first: int
    units: Floats
    log_prior: Floats
    """(runs or 1, histories in a run)"""

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.units) * self.log_prior.shape[1])


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    model: Model
    unit: Ints
    """The fleet's unit behind each history."""
    size: Floats
    """How many units each history stands for. It is 1 in a mixture."""
    mixtures: tuple[UnknownPasts, ...]
    """They follow the histories that stand alone."""
    starts: Marks
    """Where each window opens. A mark's `unit` is a history."""
    end: Floats
    slack_days: Floats
    per_day: Floats
    overhauls: Marks
    """Every cycle, observed or not."""
    event_window: Ints
    event_age: Floats
    quantity: Floats
    allowed: Bools
    """(failures, modes): the modes that each may be of."""

    @cached_property
    def failures(self) -> Marks:
        return self.starts.take(self.event_window)._replace(age=self.event_age)

    @cached_property
    def counts(self) -> Floats:
        return sum_by(self.failures.unit, self.quantity, len(self.size))

    @property
    def alone(self) -> int:
        return self.mixtures[0].first if self.mixtures else len(self.size)

    @cached_property
    def total(self) -> float:
        return float(self.quantity.sum())

    @cached_property
    def basis(self) -> Floats:
        """(histories, 1 + covariates)"""
        design = self.model.encoding.design(self.model.fleet.units)[self.unit]
        return np.column_stack([np.ones(len(self.unit)), design])

    @cached_property
    def exposure(self) -> Floats:
        return self.model.encoding.exposures(self.model.fleet.units)[self.unit]

    def days_ago(self, window: Ints, age: Floats) -> Floats:
        """From an age in a window to the as-of date, at the unit's average pace."""
        return self.slack_days[window] + (self.end[window] - age) / self.per_day[window]

    @property
    def span_days(self) -> float:
        """From the first day observed to the last."""
        return float(self.days_ago(np.arange(len(self.end)), self.starts.age).max() - self.slack_days.min())


def read_record(expected: Expected, most_events: float) -> Record:
    """A random share of the units, if they have more than `most_events` between them."""
    model, fleet = expected.model, expected.model.fleet
    share = max(most_events / fleet.total, _LEAST_UNITS / np.count_nonzero(fleet.counts))
    ids = hash_rows([np.arange(len(fleet.quantity), dtype=float)])
    failed = (fleet.counts > 0) & (ids / 2.0**64 < share)
    share = min(share, 1.0)
    weight = np.where(failed, fleet.quantity, 0.0)
    most_quiet = max(_LEAST_QUIET, 3 * int(share * fleet.total))
    weight += share * _quiet_weights(expected, fleet.windows, most_quiet)
    unit = np.flatnonzero(weight)
    rows, owner = _windows_of(fleet.windows, unit, len(weight))
    columns = [column[rows] for column in _columns(fleet.windows)]
    extra = fleet.overhauls
    history = np.full(len(weight), -1)
    history[unit] = np.arange(len(unit))
    kept = history[extra.unit] >= 0
    overhauls = Marks(history[extra.unit[kept]], extra.age[kept], np.zeros(int(kept.sum())))
    size, known, mixtures = weight[unit], len(unit), []
    if fleet.unknown_usage is not None:
        weight = share * _quiet_weights(expected, fleet.unknown_usage.windows, _MOST_UNKNOWN)
        more = np.flatnonzero(weight)
        log_prior, more_owner, more_columns = _at_each_rate(expected, more)
        owner = np.r_[owner, known + more_owner]
        columns = [np.r_[one, other] for one, other in zip(columns, more_columns, strict=True)]
        unit = np.r_[unit, np.repeat(more, len(log_prior))]
        size = np.r_[size, np.ones(len(unit) - known)]
        mixtures = [UnknownPasts(known, weight[more], log_prior[None])]
    origin, start, end, slack_days, per_day = columns
    starts, event_rows = Marks(owner, origin, start), np.flatnonzero(failed[fleet.event_unit])
    return Record(
        model=model,
        unit=unit,
        size=size,
        mixtures=tuple(mixtures),
        starts=starts,
        end=end,
        slack_days=slack_days,
        per_day=np.where(per_day > 0, per_day, np.inf),
        overhauls=starts.join(overhauls),
        event_age=fleet.events.age[event_rows],
        quantity=fleet.events.quantity[event_rows],
        allowed=model.modes.allowed[model.modes.labels.of_event[event_rows]],
        event_window=np.searchsorted(rows, fleet.events.window[event_rows]),
    )


def _columns(windows: Windows) -> list[Floats]:
    """Origin, start, end, slack and pace, with what is not given filled in."""
    zeros = np.zeros(len(windows.end))
    origin, slack_days, per_day = (
        zeros if column is None else column
        for column in (windows.origin, windows.slack_days, windows.per_day)
    )
    return [origin, windows.start, windows.end, np.minimum(slack_days, 1e9), per_day]


def _windows_of(windows: Windows, units: Ints, count: int) -> tuple[Ints, Ints]:
    """The windows of those units, and the place in `units` of each one's owner."""
    place = np.full(count, -1)
    place[units] = np.arange(len(units))
    rows = np.flatnonzero(place[windows.unit] >= 0)
    return rows, place[windows.unit[rows]]


def _quiet_weights(expected: Expected, windows: Windows, most: int) -> Floats:
    """How many units with no failure each of them stands for: most, for none."""
    fleet, encoding = expected.model.fleet, expected.model.encoding
    count, columns = len(fleet.quantity), _columns(windows)
    quiet: Bools = (fleet.counts == 0) & (sum_by(windows.unit, windows.end - windows.start, count) > 0)
    if (units := np.flatnonzero(quiet)).size == 0:
        return np.zeros(count)
    design = encoding.design(fleet.units)
    keys = hash_rows([encoding.exposures(fleet.units), *design.T])
    np.add.at(keys, windows.unit, hash_rows(columns))
    np.add.at(keys, fleet.overhauls.unit, hash_rows([fleet.overhauls.age]))
    _, first, kind = np.unique(keys[units], return_index=True, return_inverse=True)
    size, units = sum_by(kind, fleet.quantity[units], len(first)), units[first]
    if len(units) > most:
        # A systematic sample, in an order that keeps like units together, is nearly as good as a sum.
        origin, _, end, slack_days, per_day = columns
        service_days = np.zeros(count)
        np.maximum.at(
            service_days, windows.unit, slack_days + (origin + end) / np.where(per_day > 0, per_day, 1)
        )
        means = expected.unit_means()[units]
        categories = [design[units, j] for j, term in enumerate(encoding.terms) if term.level is not None]
        band = service_days[units] // (service_days.max() / np.sqrt(most))
        order = np.lexsort([means, band, *categories])
        worth = (size * (means + 0.2 * means.mean()))[order]
        chance = np.minimum(most * worth / worth.sum(), 1.0)
        picked = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0) > 0
        size, units = size[order][picked] / chance[picked], units[order][picked]
    return sum_by(units, size, count)


def _at_each_rate(expected: Expected, units: Ints) -> tuple[Floats, Ints, list[Floats]]:
    """The log prior of each rate; then the owner and `_columns` of those units' windows at each."""
    fleet = expected.model.fleet
    assert fleet.unknown_usage is not None
    windows, usage = fleet.unknown_usage.windows, fleet.unknown_usage.usage
    log_prior = usage.log_weights(expected.theta[expected.model.frailty_slot + 1 :])[::_NODE_STRIDE]
    likely = log_prior > _LEAST_LOG_PRIOR
    log_prior, rates = log_prior[likely], usage.rates[::_NODE_STRIDE][likely]
    rows, owner = _windows_of(windows, units, len(fleet.quantity))
    place, node = spread(np.full(len(rows), len(rates)))
    _, start, end, slack_days, per_day = (column[rows[place]] for column in _columns(windows))
    origin, pace = (
        fleet.unknown_usage.origin_days[rows[place]],
        rates[node] if windows.per_day is None else per_day,
    )
    covered = usage.covered_until(rates[node], origin, start, end)
    columns = [origin * pace, start * pace, covered * pace, slack_days + end - covered, pace]
    return log_prior - np.logaddexp.reduce(log_prior), owner[place] * len(rates) + node, columns
