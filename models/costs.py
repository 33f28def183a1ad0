"""What one event costs: as recorded, with its spread and the uncertainty of its mean, or as given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.tail import redraw_tail
from prefect_reliability.models.common import stable_order
from prefect_reliability.models.state import FleetState

FEWEST_COSTS = 10
"""With fewer costed events than this, a mean is borrowed from a wider set."""

_MOST_VALUES = 48
_RECENT_DAYS = 730
_ENOUGH_COSTS = 200
"""A mode's costs are those of the last two years, or its latest so many where that is more."""


@dataclass(frozen=True, eq=False)
class Cost:
    """The cost of one event, as a few values with the number of events behind each."""

    values: Floats
    weights: Floats
    count: float
    """The recorded events behind it, or 0 for a cost that is given and so is certain."""
    basis: str
    heavy_tail: bool = False
    """Whether costs to come may be dearer than any on record."""

    @classmethod
    def given(cls, amount: float) -> "Cost":
        return cls(np.array([float(amount)]), np.ones(1), 0.0, "given in the config")

    @cached_property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    @cached_property
    def std(self) -> float:
        return float(np.sqrt(np.average((self.values - self.mean) ** 2, weights=self.weights)))

    def share_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, values): the chance of each value, by the Bayesian bootstrap. Draw 0 is as recorded."""
        shares = np.tile(self.weights / self.weights.sum(), (count, 1))
        if self.count and len(self.values) > 1:
            drawn = rng.standard_gamma(shares[1:] * self.count) + 1e-12 * shares[1:]
            shares[1:] = drawn / drawn.sum(axis=1, keepdims=True)
        return shares

    def moment_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """(2, count): the mean and the mean square, as recorded and then spread as their uncertainty is."""
        shares, values = self.share_draws(count, rng), self.values
        if self.heavy_tail:
            values = redraw_tail(values, shares[0] * self.count, count, rng)
        return np.array([(shares * values**power).sum(axis=1) for power in (1, 2)])

    def mean_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The mean, then `count − 1` values spread as its uncertainty is."""
        return self.share_draws(count, rng) @ self.values


def given_costs(
    amounts: float | Mapping[str, float] | None,
    modes: tuple[str | None, ...],
    state: FleetState,
    events: pl.DataFrame,
) -> tuple[Cost | None, ...]:
    """A config's costs, one for each of `modes`, and None where it gives none.

    A mode that stands for several recorded ones, being pooled or the only one, costs their mean, weighted
    by their failures, where all of them have a cost.
    """
    if not isinstance(amounts, Mapping):
        return (None if amounts is None else Cost.given(amounts),) * len(modes)

    def one(mode: str | None) -> Cost | None:
        if mode is not None and mode in amounts:
            return Cost.given(amounts[mode])
        mix = _recorded_mix(events) if mode is None else _pooled_mix(state, mode)
        if not mix or any(label not in amounts for label in mix):
            return None
        values, weights = np.array([(amounts[label], mix[label] + 1e-9) for label in mix], dtype=float).T
        return Cost(values, weights, 0.0, "given in the config, in the recorded mix of modes")

    return tuple(one(mode) for mode in modes)


def _recorded_mix(events: pl.DataFrame) -> dict[str, float]:
    named = events.select("mode", "quantity").filter(events["action"] == "failure").drop_nulls("mode")
    return dict(named.group_by("mode").agg(pl.sum("quantity")).sort("mode").iter_rows())


def _pooled_mix(state: FleetState, mode: str) -> dict[str, float]:
    labels = [label for label, home in state.members.items() if home == mode]
    return {label: state.member_events.get(label, 1.0) for label in labels}


class LendersAbsentError(Exception):
    """A group has too few recorded costs, and the book lacks the other groups that it would borrow from."""


@dataclass(frozen=True, eq=False)
class CostBook:
    """The recorded costs of one model's groups.

    Each frame has `action`, `mode`, `cost` (of the whole row) and `quantity`. An event with no cost is
    taken to cost what the others do, not nothing.
    """

    events: Mapping[str | None, pl.DataFrame]
    heavy_tails: bool = False
    """Whether to allow for them, by a longer record where costs vary much, and by a tail beyond it."""
    partial: bool = False
    """Whether the model has further groups, which are not here."""
    _tallies: dict[tuple[object, ...], pl.DataFrame] = field(default_factory=dict, init=False, repr=False)

    def by_mode(
        self, group: str | None, modes: tuple[str | None, ...], members: Mapping[str, str]
    ) -> tuple[Cost, ...] | None:
        """A failure's cost in each mode, or None where none has one. `members` maps other labels to modes."""
        overall = self._overall(group, "failure")
        if overall is None:
            return None
        overall = replace(overall, heavy_tail=self.heavy_tails)
        if len(modes) == 1:
            return (overall,)
        own = _by_mode(self._tally(group, "failure"), modes, members)
        if any(cost is None for cost in own) and self._has_lenders:
            wider = _by_mode(self._every_group("failure"), modes, members, " in all groups")
            own = [near or far for near, far in zip(own, wider, strict=True)]
        borrowed = replace(overall, basis=f"{overall.basis}, of any mode")
        return tuple(replace(cost, heavy_tail=self.heavy_tails) if cost else borrowed for cost in own)

    def planned(self, group: str | None) -> Cost | None:
        """The cost of a preventive renewal, or None where none has a cost."""
        return self._overall(group, "preventive")

    @property
    def _has_lenders(self) -> bool:
        return self.partial or len(self.events) > 1

    def _overall(self, group: str | None, action: str) -> Cost | None:
        tally, where = self._tally(group, action), ""
        if tally["events"].sum() < FEWEST_COSTS and self._has_lenders:
            tally, where = self._every_group(action), " in all groups"
        return _summarise(tally, np.ones(tally.height), where) if tally.height else None

    def _tally(self, group: str | None, action: str) -> pl.DataFrame:
        """mode, each (the cost of one event), events (its weight) and costed, sorted by cost."""
        if (action, group) not in self._tallies:
            costed = (
                self.events[group]
                .lazy()
                .filter(pl.col("action") == action, pl.col("cost").is_finite(), pl.col("quantity") > 0)
                .select(
                    pl.col("mode").cast(pl.String).cast(pl.Categorical),
                    pl.col("^date$"),
                    each=pl.col("cost") / pl.col("quantity"),
                    events=pl.col("quantity").cast(pl.Float64),
                )
                .with_columns(costed="events")
                .collect()
            )
            self._tallies[action, group] = _fold(_latest(costed, self.heavy_tails))
        return self._tallies[action, group]

    def _every_group(self, action: str) -> pl.DataFrame:
        if self.partial:
            raise LendersAbsentError
        if (action,) not in self._tallies:
            self._tallies[action,] = _fold(pl.concat(self._tally(group, action) for group in self.events))
        return self._tallies[action,]


def _latest(rows: pl.DataFrame, heavy_tails: bool) -> pl.DataFrame:
    """Each mode's recent rows, since prices drift, weighted up to stand for all of that mode's events."""
    if "date" not in rows.columns or rows["date"].null_count() or rows.height <= _ENOUGH_COSTS:
        return rows
    recent = pl.col("date") > pl.col("date").max() - timedelta(_RECENT_DAYS)
    if rows.select(recent.all()).item():
        return rows
    names, mode = label_codes(rows["mode"])
    each, events, day = (
        rows["each"].to_numpy(),
        rows["events"].to_numpy(),
        rows["date"].to_physical().to_numpy(),
    )
    kept, count = rows.select(recent).to_series().to_numpy(writable=True), np.bincount(mode)
    wanted = np.full(len(names), float(_ENOUGH_COSTS))
    if heavy_tails:
        # The mean of more varied costs needs more of them to be as precise.
        mean = np.bincount(mode, each) / count
        with np.errstate(all="ignore"):
            wanted *= np.fmax(np.bincount(mode, (each - mean[mode]) ** 2) / (count - 1) / mean**2, 1.0)
    short = np.flatnonzero((np.bincount(mode[kept], minlength=len(names)) < wanted)[mode])
    rank = pl.DataFrame({"mode": mode[short], "day": day[short]}).select(
        pl.col("day").rank("min", descending=True).over("mode")
    )
    kept[short[rank.to_series().to_numpy() <= wanted[mode[short]]]] = True
    stands_for = np.bincount(mode, events) / np.bincount(mode, events * kept)
    return rows.drop("date").with_columns(events=events * stands_for[mode]).filter(kept)


def _fold(rows: pl.DataFrame) -> pl.DataFrame:
    """One row for each mode and cost, by cost and then by mode."""
    if rows.is_empty():
        return rows.select("mode", "each", "events", "costed")
    names, mode = label_codes(rows["mode"])
    order = np.argsort(rows["each"].to_numpy())
    each = rows["each"].to_numpy()[order]
    key = np.empty(len(order), dtype=np.int64)
    key[order] = np.cumsum(np.r_[False, each[1:] != each[:-1]]) * len(names) + mode[order]
    # A stable order makes the sums repeatable.
    order = stable_order(key)
    first = np.flatnonzero(np.diff(key[order], prepend=-1))
    sums = {name: np.add.reduceat(rows[name].to_numpy()[order], first) for name in ("events", "costed")}
    return pl.DataFrame({"mode": rows["mode"].gather(order[first]), "each": each[first], **sums})


def label_codes(labels: pl.Series) -> tuple[list[str], Ints]:
    """The distinct labels in order, with "" for null, and each row's place among them."""
    coded = labels if labels.dtype == pl.Categorical else labels.cast(pl.String).cast(pl.Categorical)
    distinct = coded.unique()
    names, places = np.unique(distinct.cast(pl.String).fill_null("").to_numpy(), return_inverse=True)
    known, code = ((one.to_physical() + 1).fill_null(0).to_numpy() for one in (distinct, coded))
    lookup = np.zeros(known.max(initial=0) + 1, dtype=np.int64)
    lookup[known] = places
    return names.tolist(), lookup[code]


def mode_shares(
    labels: pl.Series, events: Floats, modes: tuple[str | None, ...], members: Mapping[str, str]
) -> tuple[Ints, Floats]:
    """A number for each row's label, and how each label divides among the modes.

    A masked event (null, or "a|b") is shared among the modes that it could be, as their events are.
    """
    names, index = label_codes(labels)
    could_be = np.zeros((len(names), len(modes)))
    for row, label in enumerate(names):
        parts = [label] if label in modes or label in members else [part.strip() for part in label.split("|")]
        homes = {members.get(part, part) for part in parts}
        could_be[row] = [not label or len(modes) == 1 or mode in homes for mode in modes]
    certain = (np.bincount(index, events, len(names)) * (could_be.sum(axis=1) == 1)) @ could_be
    shares = could_be * (certain + 1e-9)
    return index, shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def _by_mode(
    tally: pl.DataFrame, modes: tuple[str | None, ...], members: Mapping[str, str], where: str = ""
) -> list[Cost | None]:
    events = tally["events"].to_numpy()
    index, shares = mode_shares(tally["mode"], events, modes, members)
    by_label = np.bincount(index, events, len(shares))
    return [
        _summarise(tally, share[index], where) if by_label @ share >= FEWEST_COSTS else None
        for share in shares.T
    ]


def _summarise(tally: pl.DataFrame, share: Floats, where: str) -> Cost:
    """Bins sorted costs, keeping their mean exactly. Bins narrow towards the top, where the risk lies."""
    kept = np.flatnonzero(share > 1e-6)
    each, events = tally["each"].to_numpy()[kept], tally["events"].to_numpy()[kept] * share[kept]
    count = float(tally["costed"].to_numpy() @ share)
    if len(each) > _MOST_VALUES:
        above = np.cumsum(events[::-1])[::-1]
        above /= above[0]
        depth = np.log(above) / np.log(min(above[-1], 0.5))
        bins = np.floor(((1 - above) + 2 * depth) / 3 * _MOST_VALUES).astype(np.int64)
        totals, events = np.bincount(bins, each * events), np.bincount(bins, events)
        each, events = totals[events > 0] / events[events > 0], events[events > 0]
    return Cost(each, events, count, f"the mean of {count:,.0f} recorded costs{where}")
