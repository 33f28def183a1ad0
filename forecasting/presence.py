"""The chance that a unit is still in service at each time to come, where units are retired at the rate seen so far."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.retirement import Retirement, estimate_retirement
from prefect_reliability.forecasting.fleet import COVER_END, HORIZON, NOW
from prefect_reliability.models.common import days_on_record, floats
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData


def retirement_of(data: GroupData) -> Retirement | None:
    """The group's hazard of retirement. None without `adapt`, or where no unit has lately been retired."""
    if not data.model.adapt or data.retirements.is_empty():
        return None
    entered, quantity = days_ago(data.units["in_service_date"], data.as_of), floats(data.units, "quantity")
    left = np.full(len(entered), -1.0)
    left[data.retirements["unit"].to_numpy()] = days_ago(data.retirements["retired_date"], data.as_of)
    retired, left = left >= 0, np.maximum(left, 0.0)
    if _failures_remove_units(data):
        # The model already takes these out, so they are neither retirements nor still at risk of one.
        failed = data.events.filter(pl.col("action") == "failure").drop_nulls("date")
        unit, count = failed["unit"].to_numpy(), floats(failed, "quantity")
        quantity = np.append(np.maximum(quantity - np.bincount(unit, count, len(quantity)), 0.0), count)
        entered, left = (
            np.append(entered, entered[unit]),
            np.append(left, days_ago(failed["date"], data.as_of)),
        )
        retired = np.append(retired, np.zeros(len(unit), dtype=bool))
    known = np.isfinite(entered) & (entered > 0)
    return estimate_retirement(
        entered[known], left[known], (retired * quantity)[known], quantity[known], days_on_record(data)
    )


def _failures_remove_units(data: GroupData) -> bool:
    if data.model.windows() != "lives" or data.windows.select("component", "position").n_unique() > 1:
        return False
    return data.model.first_failure_only or bool((data.units["quantity"] > 1).any())


@dataclass(frozen=True, eq=False)
class Presence:
    """Retirement is independent of a unit's failures, and depends on its days in service."""

    retirement: Retirement
    service_days: Floats
    """Of each row, today. Negative for one that has yet to enter."""
    factors: Floats
    """On the hazard, for each draw."""

    def hazard_to_steps(self, rows: Ints, days: Floats, days_left: Floats) -> Floats:
        """(rows, nodes, days): the cumulative hazard from now to the middle of the step that ends on each day.

        `days_left` is (rows, nodes): a row's steps end there. The first step is the past, where it is 0.
        """
        service = self.service_days[rows, None, None]
        ends = np.maximum(np.minimum(days, days_left[..., None]), np.maximum(-service, 0.0))
        middles = np.concatenate([ends[..., :1], (ends[..., 1:] + ends[..., :-1]) / 2], axis=-1)
        hazard = self.retirement.cumulative(service + middles)
        return np.asarray(hazard - hazard[..., :1])

    def chance(self, hazard: Floats, draws: Ints) -> Floats:
        """The chance of outlasting `hazard`, with `draws` as a new first axis."""
        return np.exp(np.multiply.outer(-self.factors[draws], hazard))


def thinned(events: Floats, present: Floats) -> Floats:
    """Running totals (last axis) of the events that come before retirement."""
    return np.asarray(np.cumsum(np.diff(events, prepend=0.0) * present, axis=-1))


def thinned_products(events: Floats, present: Floats, weight: Floats) -> Floats:
    """For each mode, the weighted sum over items of the mean of each day's running total times each other's.

    Two steps both count only if the unit is still in service in the later of them.
    """
    steps = np.diff(events, prepend=0.0).reshape(len(events), -1, events.shape[-1])
    later = (steps * weight.reshape(-1, 1)).swapaxes(1, 2) @ (steps * present.reshape(steps.shape[1:]))
    return np.asarray((np.triu(later) + np.triu(later, 1).swapaxes(1, 2)).cumsum(axis=1).cumsum(axis=2))


def thinned_log_none(log_none: Floats, events: Floats, present: Floats) -> Floats:
    """The log chance of no event before retirement, taking the first event's hazard to rise as `events` do."""
    so_far = events[..., :COVER_END] - events[..., [NOW]]
    share = so_far / np.maximum((events[..., HORIZON] - events[..., NOW])[..., None], 1e-300)
    first = -np.expm1(np.maximum(log_none, -700.0)[..., None] * np.clip(share, 0.0, 1.0))
    with np.errstate(divide="ignore"):
        return np.asarray(np.log1p(-np.minimum(thinned(first, present[..., :COVER_END])[..., -1], 1.0)))
