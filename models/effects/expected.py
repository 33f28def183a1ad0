"""What a fleet state expects of some stretches of service, by class of like rows and by month.

Each row is read only at the two ends of its stretch. A few rows of each class say how that total falls
among the months, so the work grows with the rows or with the months, not with their product.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable.forms.virtual_age import REPAIR
from prefect_reliability.models.frailty import log_none
from prefect_reliability.models.state import ESTIMATE, FleetState, RenewalState, RepairableState
from prefect_reliability.models.virtual_age import VirtualAgeState

_NODES = np.linspace(-3.5, 3.5, 25)
_SAMPLED_ROWS = 1500
_FOLLOWED_ROWS, _SIMULATED_ROWS = 30_000, 300
"""Under imperfect repair, so many rows are followed through their record, and so many through the months to come."""
_BLOCK = 100_000


@dataclass(frozen=True, kw_only=True, eq=False)
class ServiceSpans:
    """One for each row of a fleet state. Times are days from the as-of date, and negative before it."""

    entered: Floats
    renewed: Floats
    first: Floats
    last: Floats
    quantity: Floats
    quiet_until: Floats
    """A row of unknown usage is known to have had no failure up to this time."""


class AgeCurves:
    """Each row's cumulative intensity at the estimate, by days since its renewal, at frailty 1."""

    def __init__(
        self, state: FleetState, rows: ServiceSpans, limits: dict[str, float], superimposed: bool
    ) -> None:
        self.state, self.rows, self.superimposed = state, rows, superimposed
        self.frailty_variance = (
            float(state.frailty_variance[0]) if isinstance(state, RepairableState) else 0.0
        )
        self.repairs_matter = isinstance(state, VirtualAgeState) and bool(state.effects[:, REPAIR].any())
        usage = state.usage_rates
        self.rates, self.unknown = usage.rates, np.zeros(len(state.age), dtype=bool)
        if np.isnan(usage.rates).any():
            self.meter, spread, typical = usage.unknown_meter()
            self.unknown = np.isnan(usage.rates[:, self.meter])
            self.nodes = np.exp(spread[0, 0] + spread[0, 1] * _NODES)
            typical[self.meter] = np.exp(spread[0, 0])
            self.rates = np.where(np.isnan(usage.rates), typical, usage.rates)
            self.limit = limits.get(usage.meters[self.meter], np.inf)
        with np.errstate(all="ignore"):
            so_far = state.age / usage.age_days
        self.speed = np.nan_to_num(np.where(np.isfinite(so_far), so_far, usage.per_day(0, self.rates)))

    def at(self, rows: Ints, ages: Floats) -> Floats:
        """`ages` are on the model's scale, with `rows` for their first axis."""
        state, ages = self.state, np.maximum(ages, 0.0)
        with np.errstate(all="ignore"):
            if isinstance(state, RepairableState):
                values = state.mean_count(ESTIMATE, rows, ages)[0].sum(axis=0)
            else:
                assert isinstance(state, RenewalState)
                life = state.life.take(ESTIMATE, rows)
                each = life.renewals(ages[None]) if self.superimposed else -life.log_survival(ages[None])
                values = each[0] * state.slots[rows].reshape((-1,) + (1,) * (ages.ndim - 1))
        return np.nan_to_num(values, posinf=1e9)

    def whole(self, common_age: float) -> tuple[Floats, Floats]:
        """What one unit of each row expects over its stretch, and its size: its count by `common_age` days.

        Unknown usage is taken at its median.
        """
        rows = self.rows
        days = np.column_stack(
            [rows.first - rows.renewed, rows.last - rows.renewed, 0 * rows.last + common_age]
        )
        every = np.arange(len(days))
        blocks = np.array_split(every, len(every) // _BLOCK + 1)
        start, end, size = np.concatenate([self.at(b, days[b] * self.speed[b, None]) for b in blocks]).T
        if isinstance(self.state, VirtualAgeState):
            # The size is that of a unit with no past, and so the same whatever work this one has had.
            size = self.state.count_at(ESTIMATE, every, common_age * self.speed[None])[0].sum(axis=0)
        return np.maximum(end - start, 0.0), size

    def with_repairs(self, picked: Ints, times: Floats, frailty: Floats) -> Floats:
        """The events from renewal to `times` (picked, times): along each row's repairs, and then those to come."""
        state, renewed, speed = self.state, self.rows.renewed[picked, None], self.speed[picked, None]
        assert isinstance(state, RepairableState)
        ages, now = np.maximum(times - renewed, 0.0) * speed, np.maximum(-renewed, 0.0) * speed
        events = self.at(picked, np.minimum(ages, now)) * frailty[:, None]
        if times.max() > 0:
            own = frailty[None, :, None]
            ahead = state.count_ahead(ESTIMATE, picked, now, np.maximum(ages, now)[:, None], own, 0 * own)
            events += ahead[0].sum(axis=0)[:, 0]
        return events

    def running(self, picked: Ints, times: Floats) -> tuple[Floats, Floats]:
        """The events and the days in cover from renewal to `times`, (picked, times), averaged over usage."""
        rows = self.rows
        days = np.maximum(times - rows.renewed[picked, None], 0.0)
        events, covered = self.at(picked, days * self.speed[picked, None]), days.copy()
        unknown = np.flatnonzero(self.unknown[picked])
        for block in np.array_split(unknown, len(unknown) * days.shape[1] * len(_NODES) // _BLOCK + 1):
            if len(block):
                events[block], covered[block] = self._averaged(picked[block], days[block])
        return events, covered

    def _averaged(self, picked: Ints, days: Floats) -> tuple[Floats, Floats]:
        """Over the rates of use at which a row would have stayed quiet."""
        rows, rates = self.rows, np.repeat(self.rates[picked], len(_NODES), axis=0)
        rates[:, self.meter] = np.tile(self.nodes, len(picked))
        speed = self.state.usage_rates.per_day(0, rates).reshape(len(picked), -1, 1)
        room = (self.limit / self.nodes - (rows.renewed - rows.entered)[picked, None]).clip(0)[..., None]
        quiet = np.column_stack([rows.first, rows.quiet_until])[picked] - rows.renewed[picked, None]
        seen = np.diff(self.at(picked, np.minimum(quiet[:, None], room) * speed))[..., 0].clip(0)
        chance = softmax(log_none(seen, np.array(self.frailty_variance)) - _NODES**2 / 2, axis=1)
        covered = np.minimum(days[:, None], room)
        events = self.at(picked, covered * speed) / (1 + self.frailty_variance * seen[..., None])
        return np.einsum("iq,iqt->it", chance, events), np.einsum("iq,iqt->it", chance, covered)


@dataclass(frozen=True, eq=False)
class ByMonth:
    """Each is (classes, months)."""

    expected: Floats
    exposure: Floats
    """Days in cover, weighted by size."""
    days: Floats
    age: Floats


def by_month(
    curves: AgeCurves, kind: Ints, edges: Floats, whole: Floats, size: Floats, weight: Floats
) -> ByMonth:
    """Spreads each row's `whole` over the months between `edges`. `kind` numbers the rows' classes, each of
    one month of renewal, and all of known usage or all not. `weight` is quantity times frailty."""
    rows, classes = curves.rows, int(kind.max()) + 1
    picked = _evenly(kind, rows.renewed, max(_SAMPLED_ROWS // classes, 3))
    own = kind[picked]
    times = np.column_stack([np.tile(edges, (len(picked), 1)), rows.first[picked], rows.last[picked]])
    events, covered = curves.running(picked, times)
    lived = np.diff(np.maximum(edges - rows.renewed[picked, None], 0.0))
    gained = np.diff(events[:, :-2]).clip(0)
    gained /= np.maximum(gained.sum(axis=1, keepdims=True), 1e-300)
    lived_in_class = np.maximum(_rows_summed(own, lived, classes), 1e-300)
    rate = _rows_summed(own, gained, classes) / lived_in_class
    in_cover = _rows_summed(own, np.diff(covered[:, :-2]), classes) / lived_in_class
    # What averaging over unknown usage does to a class's total. It is 1 where usage is known.
    averaged = sum_by(own, events[:, -1] - events[:, -2], classes) / np.maximum(
        sum_by(own, whole[picked], classes), 1e-300
    )

    ends = [_place(edges, time) for time in (rows.first, rows.last)]
    by_edge = np.cumsum(rate * np.diff(edges), axis=1) - rate * np.diff(edges)
    start, end = (by_edge[kind, month] + rate[kind, month] * into for month, into in ends)
    pace = np.divide(
        whole * weight * averaged[kind], end - start, out=np.zeros(len(kind)), where=end - start > 1e-30
    )
    days, paced, sized, dated = (
        _days_by_month(kind, ends, edges, values, classes)
        for values in (rows.quantity, pace, size * weight, rows.quantity * rows.renewed)
    )
    expected = paced * rate
    if curves.repairs_matter:
        own_rate = _rate_with_repairs(curves, kind, edges, weight)
        expected = np.where(
            np.isnan(own_rate), expected, own_rate * _days_by_month(kind, ends, edges, weight, classes)
        )
    used = days > 1e-6
    renewed = np.divide(dated, days, out=np.zeros_like(days), where=used)
    age = (np.maximum(edges[:-1] - renewed, 0.0) + edges[1:] - renewed) / 2
    return ByMonth(
        expected.clip(0) * used, (sized * in_cover).clip(0) * used, days * used, np.maximum(age, 0.5)
    )


def _rate_with_repairs(curves: AgeCurves, kind: Ints, edges: Floats, weight: Floats) -> Floats:
    """(classes, months): the events for each day and unit of `weight`, or NaN where no row that was read says.

    Each repair takes age away, so a row's curve holds only within its own stretch, and cannot stand for another's.
    """
    rows, classes = curves.rows, int(kind.max()) + 1
    most = _SIMULATED_ROWS if edges[-1] > 0 else _FOLLOWED_ROWS
    picked = (
        np.arange(len(kind)) if len(kind) <= most else _evenly(kind, rows.renewed, max(most // classes, 2))
    )
    picked = picked[~curves.unknown[picked] & (weight[picked] > 0)]
    if not len(picked):
        return np.full((classes, len(edges) - 1), np.nan)
    times, quantity = np.clip(edges, rows.first[picked, None], rows.last[picked, None]), rows.quantity[picked]
    events = np.diff(curves.with_repairs(picked, times, weight[picked] / quantity)) * quantity[:, None]
    days = _rows_summed(kind[picked], np.diff(times) * weight[picked, None], classes)
    return np.asarray(_rows_summed(kind[picked], events, classes) / np.where(days > 0, days, np.nan))


def _evenly(kind: Ints, order_by: Floats, most: int) -> Ints:
    """Up to `most` rows of each class, evenly spread, with the first among them."""
    counts = np.bincount(kind)
    earliest = np.full(len(counts), np.inf)
    np.minimum.at(earliest, kind, order_by)
    order = np.argsort(kind * 1e6 + order_by - earliest[kind], kind="stable")
    places = (np.cumsum(counts) - counts)[:, None] + counts[:, None] * np.arange(most) // most
    return np.asarray(order[np.unique(places)])


def _rows_summed(kind: Ints, values: Floats, classes: int) -> Floats:
    total = np.zeros((classes, values.shape[1]))
    np.add.at(total, kind, values)
    return total


def _place(edges: Floats, times: Floats) -> tuple[Ints, Floats]:
    """The month of each time, and the days into it."""
    times = np.clip(times, edges[0], edges[-1])
    month = np.minimum(np.searchsorted(edges, times, side="right"), len(edges) - 1) - 1
    return month, times - edges[month]


def _days_by_month(
    kind: Ints, ends: list[tuple[Ints, Floats]], edges: Floats, weight: Floats, classes: int
) -> Floats:
    """(classes, months): the weighted days between the two `ends`."""
    shape = (classes, len(edges) - 1)
    opened, part = np.zeros((2, *shape))
    for sign, (month, into) in zip((1, -1), ends, strict=True):
        cell = kind * shape[1] + month
        opened += sign * sum_by(cell, weight, opened.size).reshape(shape)
        part += sign * sum_by(cell, weight * into, opened.size).reshape(shape)
    return np.asarray(np.cumsum(opened, axis=1) * np.diff(edges) - part)
