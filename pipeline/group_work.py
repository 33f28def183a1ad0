"""One group's piece of work: its fit, and all of its plans and forecasts that rests on no other group.

A piece touches neither the warehouse nor the project's folder, so it can run on any worker.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from prefect_reliability.estimators.core.bootstrap import in_threads
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.forecasting.tables import expectation_name, own_expectation
from prefect_reliability.models.effects.record import RECORD, record_of
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import Attempt, attempt, outcome
from prefect_reliability.models.pricing import PolicyCosts
from prefect_reliability.pipeline.plan import GroupPlan, plan_group, plan_name
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.model_input import GroupData

_LARGE = 500_000
"""Arrays of so many units gain from threads, and a fleet has few such groups to spread over its cores."""

Steps = dict[str, Callable[[FittedGroup], Any]]
"""What follows a fit, by the name under which later stages look for it in `FittedGroup.prepared`."""


class Done(NamedTuple):
    attempt: Attempt
    prepared: dict[str, Any]
    """None for a step that was left to its stage."""


@dataclass(frozen=True, eq=False)
class GroupWork:
    data: GroupData
    delay: ReportingDelay | None
    seed: int
    stored: bytes | None
    """The fit, where an earlier run has made it."""
    steps: Steps

    def do(self) -> Done:
        ended = (
            Attempt(self.stored)
            if self.stored
            else attempt(self.data, self.seed, self.delay, second_fit=True)
        )
        prepared: dict[str, Any] = dict.fromkeys(self.steps)
        if not self.steps or not (fitted := outcome(self.data, ended, self.delay)).fit:
            return Done(ended, prepared)
        group = fitted.with_prepared(prepared)

        def take(name: str) -> None:
            # The stage tries again with every group at hand, and reports a fault that remains.
            with suppress(Exception):
                prepared[name] = self.steps[name](group)

        in_threads(take, self.steps, None if self.data.running.height > _LARGE else 1)
        return Done(ended, prepared)


class Batch:
    """The pieces of work for one task, by their keys."""

    def __init__(self, pieces: dict[str, GroupWork]) -> None:
        self.pieces = pieces

    def do(self) -> dict[str, Done]:
        return {key: piece.do() for key, piece in self.pieces.items()}


def steps_of(config: Config, model: str, groups: int) -> Steps:
    """The same for each of a model's so many `groups`."""
    steps: Steps = {RECORD: partial(record_of, number=0)} if config.models[model].adapt else {}
    for name, policy in config.policies.items():
        if policy.model == model:
            steps[plan_name(name)] = partial(_plan_alone, policy, config.schedule, config.seed, groups > 1)
    for name, forecast in config.forecasts.items():
        if forecast.model == model:
            steps[expectation_name(name)] = partial(own_expectation, forecast, groups)
    return steps


def _plan_alone(
    settings: PolicyConfig, schedule: ScheduleConfig, seed: int, among_others: bool, group: FittedGroup
) -> GroupPlan | str:
    return plan_group(settings, schedule, seed, group, PolicyCosts(settings, [group], seed, among_others))
