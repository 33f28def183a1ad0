"""The plan stage: each group's policy, and one schedule of all their jobs."""

from collections.abc import Iterator
from datetime import date
from itertools import chain, starmap
from typing import NamedTuple

import numpy as np
import polars as pl

from prefect_reliability.models.common import floats
from prefect_reliability.models.effects.present_life import state_for_policy
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import explain
from prefect_reliability.models.pricing import PolicyCosts, unmatched_modes
from prefect_reliability.models.state import FleetState
from prefect_reliability.outputs.ics import calendar
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.planning.policies.decide import Policy, cost_curve, decide
from prefect_reliability.planning.policies.discount import Discount
from prefect_reliability.planning.policies.jobs import job_rows
from prefect_reliability.planning.policies.rule import Terms
from prefect_reliability.planning.schedule.tables import schedule_tables
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.tables import TABLES, stack

Row = dict[str, object]


class GroupPlan(NamedTuple):
    """One group's policy, as far as it rests on the fit."""

    row: Row
    notes: list[str]
    curve: pl.DataFrame
    jobs: pl.DataFrame | None


def plan(
    config: Config, fitted: list[FittedGroup], as_of: date, previous_schedule: pl.DataFrame | None
) -> StageOutput:
    """The `policies`, `cost_curves`, `schedule` and `workload` tables, alerts on work that does not fit, and a calendar.

    A group that cannot be planned gets a row with the reason, and stops no other.
    """
    rows: list[Row] = []
    curves: list[pl.DataFrame] = []
    failures: list[str] = []

    def jobs(name: str, settings: PolicyConfig) -> Iterator[pl.DataFrame]:
        """Each group's, one at a time. Its row and its curve are noted on the way."""
        groups = [group for group in fitted if group.data.name == settings.model]
        if not groups:
            rows.append({"policy": name, "reason": f"The model {settings.model} was not fitted."})
        costs, misspelt = PolicyCosts(settings, groups, config.seed), unmatched_modes(settings, groups)
        for group in groups:
            row: Row = {"policy": name, "group": group.data.group}
            try:
                found = group.prepared.get(plan_name(name)) or plan_group(
                    settings, config.schedule, config.seed, group, costs
                )
            except Exception as error:  # A user's own model kind can raise anything.
                cause = explain(error)
                found = f"Not planned. {cause}"
                where = "" if group.data.group is None else f", group {group.data.group},"
                failures.append(f"The policy {name}{where} was not planned. {cause}")
            if isinstance(found, str):
                rows.append(row | {"reason": found})
                continue
            rows.append(row | found.row | {"reason": " ".join([*found.notes, *misspelt, *_fit_notes(group)])})
            curves.append(
                found.curve.with_columns(policy=pl.lit(name), group=pl.lit(group.data.group, pl.String))
            )
            if found.jobs is not None:
                yield found.jobs.with_columns(policy=pl.lit(name))

    every_job = chain.from_iterable(starmap(jobs, config.policies.items()))
    tables = schedule_tables(every_job, config.schedule, as_of, previous_schedule)
    tables["policies"] = stack("policies", [pl.DataFrame(rows, schema=TABLES["policies"])])
    tables["cost_curves"] = stack("cost_curves", curves)
    files = {"schedule.ics": calendar(tables["schedule"], as_of)} if config.policies else {}
    return StageOutput(tables=tables, files=files, failures=tuple(failures))


def plan_name(policy: str) -> str:
    """That of a group's plan among its `prepared`."""
    return f"policies.{policy}"


def plan_group(
    settings: PolicyConfig, schedule: ScheduleConfig, seed: int, group: FittedGroup, costs: PolicyCosts
) -> GroupPlan | str:
    """The plan, or the reason for none."""
    if group.fit is None:
        outcome = "was skipped" if group.status == "skipped" else "failed"
        return f"Not planned, as the fit {outcome}. {group.reason or ''}".strip()
    if group.fleet_state is None:
        return f"Not planned, as this {group.data.model.kind} fit supports no policy."
    fleet_state = state_for_policy(group, seed)
    policy, cost_notes = policy_of(settings, group, fleet_state, costs)
    jobs, notes = None, [policy.reason, *cost_notes]
    if policy.interval is not None and group.data.running.is_empty():
        notes.append("No unit is in service, so nothing is scheduled.")
    elif policy.interval is not None:
        jobs = job_rows(group, fleet_state, policy, settings, schedule)
        if spared := group.data.running.height - jobs.height:
            among = f"{spared:,} of the {group.data.running.height:,} in service"
            until = " within their `service_life`" if settings.service_life else ""
            notes.append(f"{among} would gain nothing{until}, and get no job.")
    curve = pl.DataFrame(dict(zip(("interval", "cost_rate"), cost_curve(policy), strict=True)))
    return GroupPlan(_policy_row(policy, fleet_state.usage_rates.scale), notes, curve, jobs)


def policy_of(
    settings: PolicyConfig, group: FittedGroup, fleet_state: FleetState, costs: PolicyCosts
) -> tuple[Policy, list[str]]:
    """The policy of a group in its `state_for_policy`, and a sentence on each cost that was not given."""
    planned, failure, cost_notes = costs.of(group.data, fleet_state)
    policy = decide(
        fleet_state,
        Terms(
            planned_cost=planned,
            failure_cost=failure,
            reliability=settings.reliability,
            current_interval=settings.current_interval,
            service_life=settings.service_life,
            oldest_seen=_oldest_seen(group, fleet_state),
            quantity=floats(group.data.running, "quantity"),
            level=group.data.model.level,
            discount=Discount.of(settings.discount_rate, fleet_state.usage_rates),
            per_exposure=settings.per_exposure,
            replacement_cost=settings.replacement_cost,
        ),
    )
    return policy, cost_notes


def _oldest_seen(group: FittedGroup, fleet_state: FleetState) -> float | None:
    ends = group.data.windows.get_column(f"end:{fleet_state.usage_rates.scale}", default=None)
    return None if ends is None else float(np.nanmax(ends.to_numpy(), initial=0.0)) or None


def _fit_notes(group: FittedGroup) -> Iterator[str]:
    if group.status == "held":
        yield f"It rests on the fit held from {group.fitted_as_of or 'an earlier run'}."
    elif group.status == "warning":
        yield "The fit has a warning: see `fits`."
    if (last := group.data.observed_to) and last < group.data.as_of:
        yield f"The records end on {last}, so work done since then may still be listed as due."


def _policy_row(policy: Policy, scale: str) -> Row:
    rule = policy.rule
    row: Row = {
        "kind": rule.kind,
        "interval": policy.interval,
        "scale": scale,
        "run_to_failure_cost_rate": policy.run_to_failure_cost_rate,
        "current_interval": rule.terms.current_interval,
        "current_cost_rate": policy.current_cost_rate,
    }
    if rule.planned:
        step = {"days": "day", "hours": "hour", "miles": "mile", "km": "km", "cycles": "cycle"}.get(scale)
        basis = f"per {rule.subject}, per {step or f'unit of ({scale})'}"
        row["cost_basis"] = f"{basis}, discounted" if rule.discount.force else basis
    if (replacing := policy.replacement) and replacing.interval is not None:
        row |= {"replacement_age": replacing.interval, "replacement_cost_rate": replacing.cost_rate.estimate}
    for name in ("cost_rate", "saving", "saving_on_current"):
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), getattr(policy, name), strict=True))
    return row
