"""Chooses a group's policy, says why, and finds each unit's next job."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.state import FleetState, RepairableState
from prefect_reliability.planning.policies.age import AgeReplacement
from prefect_reliability.planning.policies.block import BlockReplacement
from prefect_reliability.planning.policies.overhaul import Overhaul
from prefect_reliability.planning.policies.overhaul_simulated import overhaul_rule
from prefect_reliability.planning.policies.replacement import UnitReplacement
from prefect_reliability.planning.policies.rule import Needs, Rule, Standing, Terms, scale_words
from prefect_reliability.planning.policies.usage import Watch, standing_of
from prefect_reliability.wording import brief

LEAST_SAVING = 0.001
"""An interval that saves under this share of the cost of running to failure is not worth ordering."""
_UNDATED_WINDOW = 0.1
_CURVE_POINTS = 25
_RULES: dict[str, Callable[..., Rule]] = {
    "overhaul": overhaul_rule,
    **{rule.action: rule for rule in (AgeReplacement, BlockReplacement)},
}


class Amount(NamedTuple):
    estimate: float
    lower: float
    upper: float


UNKNOWN = Amount(np.nan, np.nan, np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy:
    """One group's policy. Amounts are costs of one `rule.subject` for one unit of the scale."""

    rule: Rule
    interval: float | None
    reason: str
    cheapest: float = np.inf
    target: float = np.inf
    cost_rate: Amount = UNKNOWN
    """With no interval, that of running to failure."""
    run_to_failure_cost_rate: float = np.nan
    saving: Amount = UNKNOWN
    current_cost_rate: float = np.nan
    saving_on_current: Amount = UNKNOWN
    replacement: "Policy | None" = None
    """That of replacing whole units, where it was asked for, whether or not it was chosen."""


def decide(state: FleetState, terms: Terms) -> Policy:
    """The cheapest interval that meets the target, or none where wear-out is not shown or nothing is saved."""
    scale, policies = scale_words(state.usage_rates.scale), []
    rules = (
        [] if terms.replacement_cost and terms.planned_cost is None else [_RULES[state.action](state, terms)]
    )
    if terms.replacement_cost and isinstance(state, RepairableState):
        rules.append(UnitReplacement(state, terms))
    for rule in rules:
        policy = _choose(rule, scale)
        policies.append(_priced(policy, scale) if rule.planned else policy)
    policy, *others = sorted(
        policies, key=lambda one: np.inf if one.interval is None else one.cost_rate.estimate
    )
    notes = [_beside(other, scale) for other in others if policy.interval is not None]
    if policy.interval is not None and not isinstance(policy.rule, UnitReplacement):
        notes += state.assumptions
    replacing = policies[-1] if terms.replacement_cost else None
    return replace(policy, reason=" ".join([policy.reason, *notes]), replacement=replacing)


def _beside(other: Policy, scale: str) -> str:
    """What the kind of work that was not chosen would do."""
    work = "Replacing units" if isinstance(other.rule, UnitReplacement) else "Overhauling"
    if other.interval is None:
        return f"{work} instead: {other.reason}"
    rate = brief(other.cost_rate.estimate)
    return f"{work} instead, at {brief(other.interval)} {scale}, has the higher cost rate {rate}."


def cost_curve(policy: Policy) -> tuple[Floats, Floats]:
    """Intervals around the policy's own and the present one, and the cost rate of each at the estimate.

    Both are empty with no costs, and where the estimate shows a saving that the policy declined to believe.
    """
    rule, terms, nothing = policy.rule, policy.rule.terms, (np.empty(0), np.empty(0))
    centre = policy.interval or terms.service_life or terms.oldest_seen
    if not (rule.planned and centre):
        return nothing
    marked = [one for one in (policy.interval, terms.current_interval) if one]
    ends = (centre / 3, 3 * centre) if policy.interval else (centre / 8, centre)
    grid = np.geomspace(min(ends[0], *marked, centre), max(ends[1], *marked, centre), _CURVE_POINTS)
    apart = np.abs(np.log(grid[:, None] / np.array(marked))).min(axis=1, initial=1.0) > 0.02
    intervals = np.unique(np.append(grid[apart], marked))
    with np.errstate(all="ignore"):
        rates = rule.estimated_cost_rates(intervals)
    # Where rates are simulated, those already published come from more paths.
    rates[intervals == terms.current_interval] = policy.current_cost_rate
    rates[intervals == policy.interval] = policy.cost_rate.estimate
    if policy.interval is None and not (rates >= (1 - LEAST_SAVING) * policy.run_to_failure_cost_rate).all():
        return nothing
    return intervals[np.isfinite(rates)], rates[np.isfinite(rates)]


def next_jobs(
    state: FleetState,
    policy: Policy,
    risk_days: float,
    watch: Watch | None = None,
    delay_days: float = 0.0,
    origins: tuple[Floats, Floats] | None = None,
) -> tuple[Standing, Needs, Floats]:
    """Where each row stands, its next job, and the further age that its chance of failure covers.

    That is `risk_days` of the row's own use, or a tenth of the group's interval where there are no dates.
    `origins` holds each unit's age at the row's last renewal: on the scale (NaN where unknown), and in days.
    The policy must have an interval, and the fleet state a row.
    """
    assert policy.interval is not None
    standing = standing_of(state, policy.rule.log_no_event, watch, delay_days)
    if origins is not None:
        origin = np.where(np.isnan(origins[0]), standing.per_day * origins[1], origins[0])
        standing = replace(standing, origin=np.nan_to_num(origin))
    window = np.where(
        np.isnan(standing.per_day), _UNDATED_WINDOW * policy.interval, risk_days * standing.per_day
    )
    return standing, policy.rule.needs(standing, policy.cheapest, policy.target, window), window


def _choose(rule: Rule, scale: str) -> Policy:
    terms = rule.terms

    def declined(why: str) -> Policy:
        unmet = " Planned work would not help to meet the reliability target." if terms.reliability else ""
        return Policy(rule=rule, interval=None, reason=f"no interval pays, as {why}.{unmet}")

    if blocked_reason := rule.blocked_reason():
        return declined(blocked_reason)
    cheapest, why_not = _paying_interval(rule) if rule.planned else (np.inf, "")
    target = rule.at_reliability(terms.reliability) if terms.reliability else np.inf
    interval = min(cheapest, target)
    if np.isinf(interval):
        return declined(why_not or "the reliability target is met without planned work")
    if blocked_reason := rule.blocked_reason_at(interval):
        return declined(blocked_reason)
    if terms.service_life is not None and rule.earliest(interval) >= terms.service_life:
        why = f"work would fall due at {brief(interval)} {scale}, which is past the service life"
        return Policy(rule=rule, interval=None, reason=f"no interval pays, as {why}.")
    work = {
        "overhaul": "Overhaul every {}",
        "replace_unit": "Replace a unit at age {}",
        "replace": "Replace a part at age {}",
        "replace_all": "Replace all of a unit's parts every {}",
    }[rule.action].format(f"{brief(interval)} {scale}")
    if target < cheapest:
        reason = (
            f"{work}, to keep the chance of no failure before then at {100 * (terms.reliability or 0):g}%."
        )
    else:
        reason = f"{work}, for the least cost."
    if terms.oldest_seen and interval > terms.oldest_seen:
        reason += (
            f" That is past the greatest age observed, {brief(terms.oldest_seen)}, so it is an extrapolation."
        )
    return Policy(rule=rule, interval=interval, reason=reason, cheapest=cheapest, target=target)


def _paying_interval(rule: Rule) -> tuple[float, str]:
    """The cheapest interval, or infinity and the reason that none pays."""
    interval = rule.cheapest()
    if isinstance(rule, Overhaul):
        return interval, rule.too_slow
    if np.isfinite(interval):
        rates, unplanned = rule.cost_rate(interval), rule.run_to_failure(interval)[0]
        if rates[0] < (1 - LEAST_SAVING) * unplanned[0]:
            return interval, ""
    return np.inf, "planned work costs too much beside a failure to be cheaper than running to failure"


def _priced(policy: Policy, scale: str) -> Policy:
    rule, interval, terms = policy.rule, policy.interval, policy.rule.terms

    def amount(draws: Floats) -> Amount:
        spread = draws[np.isfinite(draws)]
        if not len(spread):
            return UNKNOWN
        lower, upper = np.quantile(spread, [(1 - terms.level) / 2, (1 + terms.level) / 2])
        return Amount(float(draws[0]), float(lower), float(upper))

    with np.errstate(over="ignore", invalid="ignore"):
        unplanned, life = rule.run_to_failure(interval)
        rates = unplanned if interval is None else rule.cost_rate(interval)
        current = rule.cost_rate(terms.current_interval) if terms.current_interval else rates * np.nan
        saving, on_current = (
            UNKNOWN if interval is None else amount(unplanned - rates),
            amount(current - rates),
        )
    reason = policy.reason
    if interval is not None and unplanned[0] > 0:
        share = saving.estimate / unplanned[0]
        reason += f" It costs {abs(share):.0%} {'less' if share >= 0 else 'more'} than running to failure"
        reason += f" over a life of {brief(life)} {scale}" if life else ""
        reason += ", though the data cannot rule out a loss." if share > 0 > saving.lower else "."
    elif life:
        reason += f" The cost rate is the average over a life of {brief(life)} {scale}."
    return replace(
        policy,
        reason=reason,
        cost_rate=amount(rates),
        run_to_failure_cost_rate=float(unplanned[0]),
        saving=saving,
        current_cost_rate=float(current[0]),
        saving_on_current=on_current,
    )
