"""What a failure costs under a policy: from the config, by mode, or as recorded."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.planning.costs import Cost, CostBook, given_costs, modes_of
from prefect_reliability.planning.outlook import Outlook, RepairableOutlook
from prefect_reliability.planning.policies.rule import figure
from prefect_reliability.schemas.config.load import suggest
from prefect_reliability.schemas.config.policies import PolicyConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.tasks.stages.results import FittedGroup

_MOST_NAMED = 4


def failure_costs(
    settings: PolicyConfig, data: GroupData, outlook: Outlook, book: CostBook, seed: int
) -> tuple[Floats, list[str]]:
    """(draws, modes), with a sentence on any cost that the config did not give.

    Raises `InputError` where a mode has no cost in the config and none is recorded.
    """
    if settings.planned_cost is None:
        return np.ones((1, 1)), []
    amounts, modes = settings.failure_cost, modes_of(outlook)
    given: tuple[Cost | None, ...] = (None,) * len(modes)
    if isinstance(amounts, Mapping) and modes == (None,):
        given = (_blended(amounts, data.events),)
    elif amounts is not None:
        given = given_costs(amounts, outlook)
    lacking = [mode for mode, cost in zip(modes, given, strict=True) if cost is None]
    recorded = book.failure(data.group, outlook) if lacking else ()
    if recorded is None:
        named = [mode for mode in lacking if mode is not None]
        if isinstance(amounts, Mapping) and not named:
            named = [mode for mode in _modes_seen(data.events) if mode not in amounts]
        fix = "Give `failure_cost` as one number"
        if isinstance(amounts, Mapping) and named:
            fix = f"Add {', '.join(map(repr, named))} to `failure_cost`"
        raise InputError(
            f"The cost of a failure is neither given nor recorded. {fix}, or map a `cost` column."
        )

    costs = [cost or recorded[index] for index, cost in enumerate(given)]
    notes = [
        f"A failure{'' if mode is None else f' by {mode}'} is taken to cost {figure(cost.mean)}, {cost.basis}."
        for mode, cost in zip(modes, costs, strict=True)
        if mode in lacking
    ]
    if len(notes) > _MOST_NAMED:
        notes = [f"The failure costs of {len(notes)} modes are the means of those recorded."]
    draws = len(outlook.rate if isinstance(outlook, RepairableOutlook) else outlook.mu)
    rng = np.random.default_rng(seed)
    return np.maximum(np.column_stack([cost.mean_draws(draws, rng) for cost in costs]), 0.0), notes


def unmatched_modes(settings: PolicyConfig, groups: list[FittedGroup]) -> list[str]:
    """A sentence for each mode in the table of costs that no event has: it may be misspelt."""
    if not isinstance(settings.failure_cost, Mapping):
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


def _blended(amounts: Mapping[str, float], events: pl.DataFrame) -> Cost | None:
    """For a model that does not tell modes apart: their costs, weighted by their failures."""
    failures = events.filter(pl.col("action") == "failure", pl.col("mode").is_not_null())
    counts = dict(failures.group_by("mode").agg(pl.col("quantity").sum()).sort("mode").iter_rows())
    if not counts or any(mode not in amounts for mode in counts):
        return None
    values = np.array([amounts[mode] for mode in counts], dtype=float)
    return Cost(values, np.array(list(counts.values()), dtype=float), 0.0, "given in the config")
