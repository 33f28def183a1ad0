"""What work costs under a policy: from the config, by mode, or as recorded."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.costs import FEWEST_COSTS, Cost, CostBook, given_costs
from prefect_reliability.models.downtime import hours_book
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.state import FleetState
from prefect_reliability.schemas.config.load import suggest
from prefect_reliability.schemas.config.policies import PolicyConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief

_AMPLE_COSTS = 60
"""Thirty recorded costs often miss the dear tail: in simulation their 95% intervals held 92% of the time."""

_MOST_NAMED = 4


class PolicyCosts:
    """One policy's costs for each of its model's groups. A group with few recorded costs borrows the others'.

    Where `groups` is only a `partial` list, such a group raises `LendersAbsentError`.
    """

    def __init__(
        self, settings: PolicyConfig, groups: list[FittedGroup], seed: int, partial: bool = False
    ) -> None:
        self.settings, self.seed = settings, seed
        self.failures = CostBook({group.data.group: group.data.events for group in groups}, partial=partial)
        recorded = groups if settings.planned_cost == "recorded" else []
        self.planned = CostBook(
            {group.data.group: _planned_work(group.data) for group in recorded}, partial=partial
        )
        timed = [group.data for group in groups if settings.downtime_cost]
        self.failure_hours = hours_book({data.group: (data, data.events) for data in timed}, partial)
        self.planned_hours = hours_book({data.group: (data, _planned_work(data)) for data in timed}, partial)

    def of(self, data: GroupData, state: FleetState) -> tuple[float | Floats | None, Floats, list[str]]:
        """The planned and failure costs as `Terms` takes them, and a sentence on each that was not given.

        Raises `InputError` where a cost is neither in the config nor recorded.
        """
        planned = self.settings.planned_cost
        if planned is None and self.settings.replacement_cost is None:
            return None, np.ones((1, 1)), []
        draws = state.draws
        rng = np.random.default_rng(self.seed)
        costs, notes = _failure_costs(self.settings, data, state, self.failures)
        failure = np.maximum(np.column_stack([cost.mean_draws(draws, rng) for cost in costs]), 0.0)
        outlay: float | Floats | None
        if planned == "recorded":
            cost = self.planned.planned(data.group)
            if cost is None or cost.mean <= 0:
                raise InputError(
                    "No planned job of this kind has a recorded cost. Give `planned_cost` as a number."
                )
            notes.append(f"Planned work is taken to cost {brief(cost.mean)}, {cost.basis}.")
            outlay = cost.mean_draws(draws, rng)
        else:
            outlay = planned
        if price := self.settings.downtime_cost:
            hours = self._failure_hours(data, state)
            failure = failure + price * np.column_stack([one.mean_draws(draws, rng) for one in hours])
            span = " to ".join(dict.fromkeys(brief(pick(one.mean for one in hours)) for pick in (min, max)))
            notes.append(
                f"Downtime is priced at {brief(price)} an hour. A failure causes {span} hours of downtime."
            )
            if outlay is not None:
                down = self._planned_hours(data)
                outlay = outlay + price * down.mean
                notes.append(f"Planned work causes {brief(down.mean)} hours of downtime.")
        return outlay, failure, notes

    def _failure_hours(self, data: GroupData, state: FleetState) -> tuple[Cost, ...]:
        if hours := self.failure_hours and self.failure_hours.by_mode(data.group, state.modes, state.members):
            return hours
        raise InputError(
            "`downtime_cost` is set, but no failure has a recorded downtime. Map `columns.downtime_hours` or "
            "`columns.restored_date`, or include the downtime in `failure_cost`."
        )

    def _planned_hours(self, data: GroupData) -> Cost:
        """To take them as none would make planned work look cheaper than it is."""
        if self.settings.planned_downtime_hours is not None:
            return Cost.given(self.settings.planned_downtime_hours)
        recorded = self.planned_hours and self.planned_hours.planned(data.group)
        if recorded and not self.settings.per_exposure:
            return recorded
        raise InputError(
            "`downtime_cost` is set, but the downtime of one planned job is not on record. Give "
            "`planned_downtime_hours`, which is 0 if the work is done while the unit is not needed."
        )


def _planned_work(data: GroupData) -> pl.DataFrame:
    """The preventive rows whose cost is that of one job, and not of an overhaul or a whole set of slots."""
    if data.model.windows() == "slots" or data.renewals.is_empty():
        return data.events
    work = data.renewals.with_columns(mode=pl.lit(None, pl.String))
    named = data.model.windows() == "lives" and data.windows["component"].is_not_null().any()
    return work.drop_nulls("component") if named else work


def _failure_costs(
    settings: PolicyConfig, data: GroupData, state: FleetState, book: CostBook
) -> tuple[tuple[Cost, ...], list[str]]:
    amounts, modes = None if settings.failure_cost == "recorded" else settings.failure_cost, state.modes
    costs = mode_costs(amounts, book, data, state, modes)
    given = given_costs(amounts, modes, state, data.events)
    lacking = [mode for mode, cost in zip(modes, given, strict=True) if cost is None]
    if costs is None:
        named = [mode for mode in lacking if mode is not None]
        if isinstance(amounts, Mapping) and not named:
            named = [mode for mode in _modes_seen(data.events) if mode not in amounts]
        fix = "Give `failure_cost` as one number"
        if isinstance(amounts, Mapping) and named:
            fix = f"Add {', '.join(map(repr, named))} to `failure_cost`"
        raise InputError(
            f"The cost of a failure is neither given nor recorded. {fix}, or map a `cost` column."
        )

    notes = [
        f"A failure{'' if mode is None else f' by {mode}'} is taken to cost {brief(cost.mean)}, {cost.basis}."
        for mode, cost in zip(modes, costs, strict=True)
        if mode in lacking
    ]
    if isinstance(amounts, Mapping) and modes == (None,) and not lacking:
        notes = [f"A failure is taken to cost {brief(costs[0].mean)}, the mean over the modes seen."]
    if len(notes) > _MOST_NAMED:
        notes = [f"The failure costs of {len(notes)} modes are the means of those recorded."]
    return costs, notes


def unmatched_modes(settings: PolicyConfig, groups: list[FittedGroup]) -> list[str]:
    """A sentence for each mode in the table of costs that no event has: it may be misspelt."""
    unpriced = settings.planned_cost is None and settings.replacement_cost is None
    if unpriced or not isinstance(settings.failure_cost, Mapping):
        return []
    seen = {mode for group in groups for mode in _modes_seen(group.data.events)}
    for group in groups:
        if group.fit is not None and "mode" in (
            parameters := group.fit.tables.get("parameters", pl.DataFrame())
        ):
            seen.update(parameters["mode"].drop_nulls())
    return [
        f"`failure_cost` names the mode {mode!r}, which no failure has. {suggest(mode, sorted(seen)[:50])}"
        for mode in settings.failure_cost
        if seen and mode not in seen
    ][:_MOST_NAMED]


def _modes_seen(events: pl.DataFrame) -> list[str]:
    return events["mode"].drop_nulls().unique().sort().to_list()


Costs = tuple[Cost, ...] | None


def mode_costs(
    given: float | Mapping[str, float] | None,
    book: CostBook,
    data: GroupData,
    state: FleetState,
    modes: tuple[str | None, ...],
) -> Costs:
    """Each mode's cost as given, or else as recorded. None unless every mode has one."""
    stated = given_costs(given, modes, state, data.events)
    if None in stated:
        recorded = book.by_mode(data.group, modes, state.members)
        if recorded is None:
            return None
        stated = tuple(first or second for first, second in zip(stated, recorded, strict=True))
    return tuple(cost for cost in stated if cost is not None)


def cost_bases(costs: Costs, rows: int) -> list[str | None]:
    """Where the cost of each mode's row, and then of the total's, came from."""
    bases: list[str | None] = [cost.basis for cost in costs or ()] or [None] * (rows - 1)
    return [*bases, bases[0] if len(set(bases)) == 1 else "as for each mode" if costs else None][-rows:]


def cost_warnings(
    given: float | Mapping[str, float] | None,
    groups: list[FittedGroup],
    priced: list[Costs],
) -> list[str]:
    """Each reason to distrust a forecast's costs, as the end of a sentence."""
    warnings = []
    if isinstance(given, Mapping):
        known = {mode for group in groups for mode in group.data.events["mode"].unique()}
        known |= {
            mode for group in groups if group.fleet_state for mode in group.fleet_state.members.values()
        }
        if unknown := [mode for mode in given if mode not in known]:
            warnings.append(
                f"gives a `cost` for {', '.join(map(repr, unknown))}, but no event has that failure mode."
            )
        if not all(priced):
            warnings.append("has no cost figures, since `cost` leaves out a mode and no cost is recorded.")
    counts = [cost.count for costs in priced for cost in costs or () if cost.count]
    if counts and min(counts) < FEWEST_COSTS:
        warnings.append(
            f"rests on only {min(counts):.0f} recorded costs, so its cost intervals are too narrow. Set `cost`."
        )
    elif counts and sum(counts) < _AMPLE_COSTS:
        warnings.append(
            f"rests on under {_AMPLE_COSTS} recorded costs, so its cost intervals are a little narrow."
        )
    return warnings
