"""A part's life as a policy must see it: net of the calendar, and at the present level of the rate.

A life is fitted to ages alone. If recording improves, or a fix goes in, the parts that were old by then seem to
wear out, or to last. A repairable model allows for that in its own fit.
"""

from dataclasses import replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.effects.cells import ONE_AGE, Cells
from prefect_reliability.estimators.effects.same_months import (
    LEVEL_MOVED,
    SHAPE_MOVED,
    Cause,
    NetFactors,
    log_ages,
    net_of,
    what_moved,
)
from prefect_reliability.models.common import daily_use, integers
from prefect_reliability.models.effects.record import record_of
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.life import NODES, WEIGHTS, Life, LogLocationScale
from prefect_reliability.models.scaled_life import ScaledLife
from prefect_reliability.models.state import AT_PRESENT_LEVEL, FleetState, RenewalState
from prefect_reliability.wording import brief

_DOUBTS: dict[Cause, str] = {
    "calendar": "old parts are not shown to fail more than young ones in the same months, so the rise may come from "
    "the calendar, such as a change in recording",
    "cohort": "older parts fail more because of when they were built, and not as each one ages",
}


def state_for_policy(group: FittedGroup, seed: int) -> FleetState:
    """The group's fleet state, which it must have, corrected where the calendar clearly matters."""
    state = group.fleet_state
    assert state is not None
    if not (isinstance(state, RenewalState) and group.data.model.adapt) or not (
        record := record_of(group, 0)
    ):
        return state
    cells = record.cells[record.cells.exposure > 0]
    try:
        cause, rng = what_moved(cells), np.random.default_rng(seed)
        if cells.age_spread() < ONE_AGE:
            return _of_one_age(state, cause == "calendar")
        if cause and not _rise_is_real(cause, cells, state.draws, group.data.model.level, rng):
            state = replace(state, wear_doubt=_DOUBTS[cause])
        return _at_present_level(state, group, cells, rng) if cause == "calendar" else state
    except EstimationError:
        return _with_assumption(
            state, "The record could not show whether the rise with age comes from the calendar."
        )


def _of_one_age(state: RenewalState, moved: bool) -> RenewalState:
    alike = "the parts are all of nearly one age, so age and calendar time cannot be told apart"
    if moved:
        doubt = f"{alike}, and the rate has moved from year to year in a way that age does not explain"
        return replace(state, wear_doubt=doubt)
    return _with_assumption(
        state, f"{alike.capitalize()}: the rise in the failure rate is taken to be wear-out."
    )


def _at_present_level(
    state: RenewalState, group: FittedGroup, cells: Cells, rng: np.random.Generator
) -> RenewalState:
    net = net_of("calendar", cells, log_ages(cells), state.draws, rng)
    base = state.life.base if isinstance(state.life, ScaledLife) else state.life
    # The failures of a system of several slots are not those of one part of the system's age.
    if isinstance(base, LogLocationScale) and state.action == "replace":
        if abs(net.present[0]) < LEVEL_MOVED and abs(net.slope[0]) * base.sigma[0] < SHAPE_MOVED:
            return state
        life: Life = _tilted(base, net, _usual_age(state, group, cells))
        life = replace(state.life, base=life) if isinstance(state.life, ScaledLife) else life
        return _with_assumption(replace(state, life=life), AT_PRESENT_LEVEL)
    if abs(net.present[0]) < LEVEL_MOVED:
        return state
    return _with_assumption(
        state,
        f"At the same age, the failure rate is now {brief(float(np.exp(net.present[0])))} times the record's average, "
        "which this interval does not allow for. Set `observed_from` to the date of the change.",
    )


def _rise_is_real(cause: Cause, cells: Cells, draws: int, level: float, rng: np.random.Generator) -> bool:
    """False where the same months or builds bear out clearly less of the model's rise with age, and perhaps none."""
    rate = np.log(cells.expected / cells.exposure)
    order = np.argsort(cells.age, kind="stable")
    bands = np.array_split(order, min(20, len(order)))
    rates = [cells.expected[band].sum() / cells.exposure[band].sum() for band in bands]
    # Early failures are no part of the question, so ages count from the lowest rate before the highest.
    lowest = int(np.argmin(rates[: max(len(rates) - 2, 1)]))
    rising = cells.age >= cells.age[bands[lowest][0]]
    if not cells.events[rising].any():
        return False
    trend = rate[rising] - np.average(rate[rising], weights=cells.events[rising])
    borne_out = 1 + net_of(cause, cells[rising], trend, draws, rng).slope
    lower, upper = np.quantile(borne_out, [(1 - level) / 2, (1 + level) / 2])
    return bool(lower > 0 or upper > 1)


def _usual_age(state: RenewalState, group: FittedGroup, cells: Cells) -> float:
    """The age on the model's scale at which `log_ages` is 0."""
    usage, data = state.usage_rates, group.data
    pace = usage.per_day(0, daily_use(data.units, usage.meters)[integers(data.events, "unit")])
    return float(np.exp(np.average(np.log(cells.age), weights=cells.events) + np.log(pace[pace > 0]).mean()))


def _tilted(life: LogLocationScale, net: NetFactors, usual_age: float) -> LogLocationScale:
    """The life whose hazard is the estimate's times exp(present)·(age/usual_age)^slope.

    A Weibull stays one. Any other is matched at two ages, in the range where intervals fall.
    """
    fitted, ages = life.take(slice(1)), usual_age * np.array([1 / np.e, 1.0])
    hazards = -fitted.log_survival(ages)
    passed = fitted.age_at(-hazards[:, None] * NODES) / usual_age
    slope = np.maximum(net.slope, -0.8 / fitted.sigma[0])
    tilted: Floats = np.exp(net.present)[:, None] * hazards * (passed ** slope[:, None, None] @ WEIGHTS)
    young, old = life.distribution.z_at_log_sf(-tilted).T
    sigma = 1 / (old - young)
    return replace(life, mu=np.log(usual_age) - sigma * old, sigma=sigma)


def _with_assumption(state: RenewalState, sentence: str) -> RenewalState:
    return replace(state, assumptions=(*state.assumptions, sentence))
