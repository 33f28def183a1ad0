"""The events to come of repairable units, each with the frailty that its own record suggests."""

from functools import partial

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.forecasting.fleet import (
    HORIZON,
    NOW,
    Cover,
    Detail,
    Gains,
    UsagePaths,
)
from prefect_reliability.models.frailty import log_none, posterior
from prefect_reliability.models.state import RepairableState


class RepairableProcess:
    """With n events where Λ were expected, frailty is gamma with mean (1 + ηn)/(1 + ηΛ).

    Λ counts only what would have been reported by now. In a batch, n is the average of its units.
    """

    fixed_rates = True
    excess_power = 2

    def __init__(self, state: RepairableState, fleet: Cover, unknown: Bools) -> None:
        self.state, self.delay = state, fleet.delay
        self.modes, self.draws, self.age = state.modes, state.draws, state.age
        self.row, self.count = np.arange(len(state.age)), fleet.quantity
        self.per_unit = np.ones(len(self.row))
        self.seen = state.events_seen / np.maximum(fleet.quantity, 1e-300)
        self.order = np.argsort(state.seen_row, kind="stable")
        self.windows = np.bincount(state.seen_row, minlength=len(self.row))
        self.first = np.cumsum(self.windows) - self.windows

    def features(self) -> list[Floats]:
        state = self.state
        flags = [_two_valued(column) for column in state.design.T]
        categories = [column for column, flag in zip(state.design.T, flags, strict=True) if flag]
        amounts = [column for column, flag in zip(state.design.T, flags, strict=True) if not flag]
        record = [
            sum_by(state.seen_row, np.nan_to_num(column), len(self.row))
            for column in (state.seen_start, state.seen_end, state.seen_slack_days)
        ]
        age = np.where(np.isnan(self.age), -state.usage_rates.age_days, self.age)
        alone = np.where(self.windows > 1, self.row, -1.0)
        return [
            *categories,
            self.seen,
            state.virtual_age(np.nan_to_num(self.age)),
            age,
            *amounts,
            state.exposure,
            *record,
            alone,
        ]

    def gains(self, items: Ints, draws: Ints, paths: UsagePaths, days: Floats, detail: bool) -> Gains:
        state, count = self.state, partial(self.state.mean_count, draws, items)
        recorded = paths.behind(np.zeros(1))[0, ..., 0]
        if paths.log_prior.size > 1:
            reported = count(paths.behind(self.delay.days)[0]) @ self.delay.weights
            seen, pending = (
                reported - count(paths.behind(np.array([np.inf]))[0, ..., 0]),
                count(recorded) - reported,
            )
        else:
            seen, pending = self._record(items, draws, paths)
        variance = np.maximum(state.frailty_variance[draws], 1e-12)[:, None, None]
        expected = seen.sum(axis=1)
        frailty, spread = posterior(variance, self.seen[items, None], expected)
        events = state.count_ahead(draws, items, recorded, paths.ahead(days)[0], frailty, spread)
        events += (pending * frailty[:, None])[..., None]
        if not detail:
            return Gains(events, log_none(expected, variance), None)
        horizon = (events[0, ..., HORIZON] - events[0, ..., NOW]).sum(axis=0)
        spread = np.broadcast_to(spread[0], horizon.shape)
        return Gains(events, log_none(expected, variance), Detail(spread, log_none(horizon, spread)))

    def _record(self, items: Ints, draws: Ints, paths: UsagePaths) -> tuple[Floats, Floats]:
        """The mean count over each item's windows: the part reported by now, and the rest."""
        state, counts = self.state, self.windows[items]
        totals = np.zeros((2, len(draws), len(self.modes), len(items), 1))
        if not counts.any():
            return totals[0], totals[1]
        owner, offsets = np.repeat(np.arange(len(items)), counts), np.cumsum(counts) - counts
        windows = self.order[self.first[items][owner] + np.arange(len(owner)) - offsets[owner]]
        start, end, slack = (
            np.nan_to_num(column[windows])
            for column in (state.seen_start, state.seen_end, state.seen_slack_days)
        )
        whole = state.seen_count(draws, windows, end)
        visible, recent = whole.copy(), slack < self.delay.days.max()
        ends = self.delay.visible_ends(
            start[recent], end[recent], slack[recent], paths.speed[0, owner[recent], 0]
        )
        visible[..., recent] = state.seen_count(draws, windows[recent], ends) @ self.delay.weights
        reported = visible - state.seen_count(draws, windows, start)
        if state.seen_level is not None:
            reported *= state.seen_level[windows]
        for total, gain in zip(totals, (reported, whole - visible), strict=True):
            total[:, :, counts > 0, 0] = np.add.reduceat(gain, offsets[counts > 0], axis=-1)
        return totals[0], totals[1]


def _two_valued(column: Floats) -> bool:
    return bool(((column == column.min()) | (column == column.max())).all())
