"""What a forecast takes one failure of each mode to cost."""

from collections.abc import Mapping

from prefect_reliability.planning.costs import FEWEST_COSTS, Cost, CostBook, given_costs, members_of
from prefect_reliability.planning.outlook import Outlook
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.tasks.stages.results import FittedGroup

Costs = tuple[Cost, ...] | None

_AMPLE_COSTS = 60
"""Thirty recorded costs often miss the dear tail: in simulation their 95% intervals held 92% of the time."""


def mode_costs(
    given: float | Mapping[str, float] | None,
    book: CostBook,
    data: GroupData,
    outlook: Outlook,
    modes: tuple[str | None, ...],
) -> Costs:
    """Each mode's cost as given, or else as recorded. None unless every mode has one."""
    stated = given_costs(given, modes, outlook, data.events)
    if None in stated:
        recorded = book.by_mode(data.group, modes, members_of(outlook))
        if recorded is None:
            return None
        stated = tuple(first or second for first, second in zip(stated, recorded, strict=True))
    return tuple(cost for cost in stated if cost is not None)


def cost_bases(costs: Costs, rows: int) -> list[str | None]:
    """Where the cost of each mode's row, and then of the total's, came from."""
    bases: list[str | None] = [cost.basis for cost in costs or ()] or [None] * (rows - 1)
    return [*bases, bases[0] if len(set(bases)) == 1 else "as for each mode" if costs else None][-rows:]


def cost_doubts(
    given: float | Mapping[str, float] | None,
    groups: list[FittedGroup],
    priced: list[Costs],
) -> list[str]:
    """Each reason to distrust a forecast's costs, as the end of a sentence."""
    doubts = []
    if isinstance(given, Mapping):
        known = {mode for group in groups for mode in group.data.events["mode"].unique()}
        known |= {mode for group in groups if group.fit for mode in members_of(group.outlook).values()}
        if unknown := [mode for mode in given if mode not in known]:
            doubts.append(
                f"gives a `cost` for {', '.join(map(repr, unknown))}, which is the mode of no event."
            )
        if not all(priced):
            doubts.append("has no cost figures, since `cost` leaves out a mode and no cost is recorded.")
    counts = [cost.count for costs in priced for cost in costs or () if cost.count]
    if counts and min(counts) < FEWEST_COSTS:
        doubts.append(
            f"rests on only {min(counts):.0f} recorded costs, so its cost intervals are too narrow. Set `cost`."
        )
    elif counts and sum(counts) < _AMPLE_COSTS:
        doubts.append(
            f"rests on under {_AMPLE_COSTS} recorded costs, so its cost intervals are a little narrow."
        )
    return doubts
