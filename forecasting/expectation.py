"""The mean and variance of a fleet's events to come, under each draw of the parameters.

Every row is worked out at the estimate. The other draws only rescale those totals, and a sample of the
rows is enough to say by how much, so the work grows with the rows or with the draws, not with their product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import softmax

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.forecasting.fleet import (
    COVER_END,
    HORIZON,
    NOW,
    Cover,
    FailureProcess,
    Usage,
    by_span,
)
from prefect_reliability.forecasting.presence import Presence, thinned, thinned_log_none, thinned_products
from prefect_reliability.forecasting.renewal import RenewalProcess
from prefect_reliability.forecasting.repairable import RepairableProcess
from prefect_reliability.models.state import ESTIMATE, FleetState

LONGEST_COVER_DAYS = 50 * YEAR_DAYS
SAMPLED_ROWS = 128

_BLOCK = 60_000
"""Numbers worked on at once: few enough to stay in the processor's cache."""
_SAMPLED_NODES = 17
_TAIL_STEPS = 13
_MOST_EVENTS = 1e12
_PROCESSES: dict[str, Callable[..., FailureProcess]] = {
    "overhaul": RepairableProcess,
    "replace": RenewalProcess,
    "replace_all": RenewalProcess,
}


@dataclass(frozen=True, eq=False)
class ExpectedEvents:
    """Spans are as `by_span` gives them. The last of the modes' axis is the total of all modes."""

    modes: tuple[str | None, ...]
    mean: Floats
    """(draws, modes + 1, spans)"""
    excess: Floats
    """The variance less the mean, shaped like `mean`."""
    row_events: Floats
    """What each row expects over all the periods, at the estimate."""
    row_log_none: Floats
    """The log chance that one unit of each row has no event in them."""


def expect(
    state: FleetState,
    fleet: Cover,
    period_ends: Floats,
    *,
    to_cover_end: bool = False,
    sampled_rows: int = SAMPLED_ROWS,
) -> ExpectedEvents:
    """What `fleet` expects in periods that end `period_ends` days from now, and to the end of its cover.

    Raises `NotIdentifiableError` where some rows' age or usage cannot be known.
    """
    usage = Usage(state.usage_rates, fleet)
    process = _PROCESSES[state.action](state, fleet, usage.unknown)
    last = max(period_ends[-1], LONGEST_COVER_DAYS if to_cover_end else 0.0)
    presence = None
    if fleet.retirement is not None:
        presence = Presence(fleet.retirement, fleet.service_days, fleet.retirement.factors(process.draws))
    work = _Work(process, usage, np.concatenate([[0.0], period_ends, [last]]), presence)
    pending = np.maximum(fleet.blind_days, fleet.delay.days.max())
    live = (process.count > 0) & ((fleet.days_left > -pending) | fleet.beyond_cover)[process.row]
    steps = np.zeros((process.draws, len(process.modes), len(work.days)))
    excess = np.zeros((len(process.modes) + 1, 2 * len(period_ends) + 2))
    events, log_none = np.zeros((2, len(process.row)))
    features = [*process.features(), *usage.features(process.row)] if live.any() else []
    for unknown in (False, True):
        chosen = np.flatnonzero(live & (usage.unknown[process.row] == unknown))
        if len(chosen) == 0:
            continue
        kept, kind = _fold([feature[chosen] for feature in features])
        items, count = chosen[kept], np.bincount(kind, process.count[chosen]).astype(float)
        wanted = sampled_rows * int(np.clip(count.sum() / 20_000, 1, 8))
        nodes = int(np.clip(wanted * 80 // len(items), 21, 161)) if unknown else 1
        exact = work.at_estimate(items, count, nodes)
        if not (np.isfinite(exact.totals).all() and np.isfinite(exact.excess).all()):
            raise NotIdentifiableError("The fit gives no finite forecast for some of the units in service.")
        picked, weight = _sample(exact.sizes * count[:, None], max(wanted // 12, 4) if unknown else wanted)
        drawn = work.at_draws(items[picked], count[picked] * weight, _SAMPLED_NODES if unknown else 1)
        steps += _rescale(exact.totals, drawn)
        excess += exact.excess
        events[chosen], log_none[chosen] = exact.sizes[kind, 0], exact.log_none[kind]
    mean = np.maximum(by_span(np.cumsum(_with_total(steps, axis=1), axis=-1)), 0.0)
    growth = np.divide(mean, mean[0], out=np.zeros_like(mean), where=mean[0] > 0)
    rows = len(fleet.quantity)
    return ExpectedEvents(
        process.modes,
        mean,
        excess * growth**process.excess_power,
        sum_by(process.row, events * process.count, rows),
        sum_by(process.row, np.maximum(log_none, -1e6) * process.per_unit, rows),
    )


@dataclass(frozen=True, eq=False)
class _AtEstimate:
    totals: Floats
    """(modes, days), running."""
    excess: Floats
    sizes: Floats
    """Each item's events in all periods, in the last, unreported, and after the last."""
    log_none: Floats


@dataclass(frozen=True, eq=False)
class _Work:
    process: FailureProcess
    usage: Usage
    days: Floats
    presence: Presence | None

    def at_estimate(self, items: Ints, count: Floats, nodes: int) -> _AtEstimate:
        process, size = self.process, len(self.days)
        totals, products = (
            np.zeros((len(process.modes), size)),
            np.zeros((len(process.modes) + 1, size, size)),
        )
        pairs, sizes, log_none = np.zeros(2 * size - 2), np.empty((len(items), 4)), np.empty(len(items))
        for block in _blocks(len(items), nodes * size * len(process.modes)):
            some = items[block]
            paths = self.usage.paths(
                process.row[some], process.age[some], ESTIMATE, nodes, process.fixed_rates
            )
            events, log_quiet, detail = process.gains(some, ESTIMATE, paths, self.days, detail=True)
            assert detail is not None
            chance = softmax(log_quiet + paths.log_prior, axis=-1)[0]
            weight, given = chance * count[block, None], _with_total(events[0], axis=0)
            item_pairs, item_none = detail.pairs, detail.log_none
            if self.presence is not None:
                present = self._presence_of(some, nodes)(ESTIMATE)[0]
                products += thinned_products(given, present, weight * (1 + detail.relative_excess))
                item_none = thinned_log_none(item_none, given[-1], present)
                whole, given = given[-1], thinned(given, present)
                if item_pairs is not None:
                    item_pairs = item_pairs * by_span(given[-1]) / np.maximum(by_span(whole), 1e-300)
                mean = np.einsum("kiqt,iq->kit", given, chance)
                products -= _products(mean, count[block])
            elif nodes > 1:
                mean = np.einsum("kiqt,iq->kit", given, chance)
                products += _products(given, weight * (1 + detail.relative_excess))
                products -= _products(mean, count[block])
            else:
                mean = given[:, :, 0]
                products += _products(mean, weight * detail.relative_excess)
            totals += count[block] @ mean[:-1]
            if item_pairs is not None:
                pairs += np.tensordot(weight, item_pairs, 2)
            now, before, horizon, end = mean[-1][:, [NOW, HORIZON - 1, HORIZON, COVER_END]].T
            sizes[block] = np.maximum(
                np.column_stack([horizon - now, horizon - before, now, end - horizon]), 0
            )
            with np.errstate(divide="ignore"):
                log_none[block] = np.log1p(np.maximum((chance * np.expm1(item_none)).sum(axis=1), -1))
        spans = by_span(_with_total(totals, axis=0))
        share = np.divide(spans, spans[-1], out=np.zeros_like(spans), where=spans[-1] > 0)
        squares = np.einsum("kss->ks", by_span(by_span(products).swapaxes(1, 2)))
        return _AtEstimate(totals, squares + pairs * share**2, sizes, log_none)

    def at_draws(self, items: Ints, weight: Floats, nodes: int) -> Floats:
        """(draws, modes, days): the weighted running totals of `items`."""
        process = self.process
        totals = np.zeros((process.draws, len(process.modes), len(self.days)))
        present = self._presence_of(items, nodes) if self.presence is not None and len(items) else None
        for block in _blocks(process.draws, len(items) * nodes * totals[0].size) if len(items) else ():
            draws = np.arange(process.draws)[block]
            paths = self.usage.paths(
                process.row[items], process.age[items], draws, nodes, process.fixed_rates
            )
            with np.errstate(all="ignore"):
                events, log_quiet, _ = process.gains(items, draws, paths, self.days, detail=False)
                if present is not None:
                    events = thinned(events, present(draws)[:, None])
                chance = softmax(log_quiet + paths.log_prior, axis=-1) * weight[:, None]
                flat = events.reshape(len(draws), len(process.modes), -1, len(self.days))
                totals[block] = (chance.reshape(len(draws), 1, 1, -1) @ flat)[:, :, 0]
        return totals

    def _presence_of(self, items: Ints, nodes: int) -> Callable[[Ints], Floats]:
        """From draws, the share of each step's events that come before retirement: (draws, items, nodes, days)."""
        process, presence, days = self.process, self.presence, self.days
        assert presence is not None
        rows = process.row[items]
        paths = self.usage.paths(rows, process.age[items], ESTIMATE, nodes, process.fixed_rates)
        last_day = np.broadcast_to(paths.last_day[0], paths.now.shape[1:])
        hazard = presence.hazard_to_steps(rows, days, last_day)
        beyond = min(days[COVER_END], last_day.max()) - days[HORIZON]
        if beyond <= 0:
            return partial(presence.chance, hazard)
        # The last step may be years long, so it is cut into shorter ones, weighted by their events.
        finer = np.append(0.0, days[HORIZON] + beyond * np.linspace(0, 1, _TAIL_STEPS) ** 2)
        events = process.gains(items, ESTIMATE, paths, finer, detail=False).events[0].sum(axis=0)
        shares = np.maximum(np.diff(events[..., 1:]), 1e-200)
        shares /= shares.sum(axis=-1, keepdims=True)
        later = presence.hazard_to_steps(rows, finer, last_day)[..., 2:]

        def present(draws: Ints) -> Floats:
            chance = presence.chance(hazard, draws)
            chance[..., COVER_END] = (shares * presence.chance(later, draws)).sum(axis=-1)
            return chance

        return present


def _blocks(count: int, numbers_each: int) -> Iterator[slice]:
    size = max(_BLOCK // numbers_each, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _with_total(by_mode: Floats, axis: int) -> Floats:
    return np.concatenate([by_mode, by_mode.sum(axis=axis, keepdims=True)], axis=axis)


def _products(events: Floats, weight: Floats) -> Floats:
    """For each mode, the weighted sum over items of each day's total times each other's."""
    flat = events.reshape(len(events), -1, events.shape[-1])
    return (flat * weight.reshape(-1, 1)).swapaxes(1, 2) @ flat


def _fold(features: list[Floats]) -> tuple[Ints, Ints]:
    """One item of each kind, in the order of `features`, and the kind of every item."""
    varied = [feature for feature in features if not (feature == feature[0]).all()] or features[:1]
    columns = [np.nan_to_num(column, nan=-1.0) if np.isnan(column).any() else column for column in varied]
    # Equal items are found by their hashes, so that only one of each kind is sorted by every feature.
    hashes = pl.DataFrame({str(at): column for at, column in enumerate(columns)}).hash_rows().to_numpy()
    by_hash = np.argsort(hashes)
    new = np.r_[True, np.diff(hashes[by_hash]) != 0]
    first = np.minimum.reduceat(by_hash, np.flatnonzero(new))
    order = np.lexsort([column[first] for column in columns[::-1]])
    place, kind = np.empty(len(order), dtype=np.int64), np.empty(len(hashes), dtype=np.int64)
    place[order] = np.arange(len(order))
    kind[by_hash] = place[np.cumsum(new) - 1]
    return first[order], kind


def _sample(sizes: Floats, wanted: int) -> tuple[Ints, Floats]:
    """A systematic sample, with chances in proportion to each item's share of each column; and its weights."""
    totals = sizes.sum(axis=0)
    share = sizes @ np.divide([3.0, 1.0, 1.0, 1.0], totals, out=np.zeros(4), where=totals > 0)
    if np.count_nonzero(share) <= wanted:
        return np.flatnonzero(share), np.ones(np.count_nonzero(share))
    chance = np.minimum(share * (wanted / share.sum()), 1.0)
    picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0))
    return picked, 1 / chance[picked]


def _rescale(exact: Floats, drawn: Floats) -> Floats:
    """The exact steps from day to day, each changed as the sample's step changes from draw 0."""
    with np.errstate(all="ignore"):
        steps = np.diff(drawn, prepend=0.0)
        whole = np.where(drawn[0, :, -1:] > 0, drawn[..., -1:] / drawn[0, :, -1:], 1.0)
        ratio = np.where(steps[0] > 1e-9 * drawn[0, :, -1:], steps / steps[0], whole)
    # A draw so wild that it overflows stands for a great many events, not for none.
    ratio = np.clip(np.nan_to_num(ratio, nan=_MOST_EVENTS), 0.0, _MOST_EVENTS)
    return np.minimum(np.maximum(np.diff(exact, prepend=0.0), 0.0) * ratio, _MOST_EVENTS)
