"""What a competing-risks fit stores, and the fleet state that it gives for the units now in service."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.covariates import Encoding, Term
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable import CompetingRisksFit
from prefect_reliability.estimators.repairable.forms.draws import describe_draws, draw_values
from prefect_reliability.estimators.repairable.forms.search import Departure
from prefect_reliability.estimators.repairable.forms.segments import cut_windows, mean_gap
from prefect_reliability.estimators.repairable.forms.virtual_age import (
    NO_MARKS,
    PLAIN_EFFECTS,
    REPAIR,
    Interventions,
    Marks,
)
from prefect_reliability.models.common import (
    floats,
    integers,
    unit_columns,
    usage_draws,
    usage_rates,
    window_per_day,
)
from prefect_reliability.models.kinds.competing_risks_input import group_overhauls, origins
from prefect_reliability.models.state import AT_PRESENT_LEVEL, DRAWS, ESTIMATE, RepairableState
from prefect_reliability.models.stray_readings import unknown_usage_draws
from prefect_reliability.models.virtual_age import Anchors, VirtualAgeState
from prefect_reliability.schemas.model_input import GroupData

_LEVEL_NODES = 16


def stored_state(fit: CompetingRisksFit, data: GroupData, seed: int) -> dict[str, Any]:
    """As JSON. `rate`, `shape` and `coef` have an entry for each power law of the form in use."""
    draws, encoding, findings = fit.draws(DRAWS, seed), fit._model.encoding, fit._findings
    unknown_usage = fit._model.fleet.unknown_usage
    fitted = None if unknown_usage is None else unknown_usage.usage
    usage = None if draws.usage is None else unknown_usage_draws(fitted, data, draws.usage)
    state: dict[str, Any] = {
        "modes": list(fit.modes),
        "rate": draws.rate.tolist(),
        "shape": draws.shape.tolist(),
        "frailty_variance": draws.frailty_variance.tolist(),
        "coef": draws.coef.ravel().tolist(),
        "usage": usage,
        "terms": [list(term) for term in encoding.terms],
        "exposure": encoding.exposure,
        "usual_exposure": encoding.usual_exposure,
        "members": [list(row) for row in fit.members().rows()],
    }
    if findings is None:
        return state
    if (wear := findings.wear) is not None:
        state |= {
            "wear_survives": wear.survives.tolist(),
            "wear_doubt": wear.doubt,
            "wear_caveat": wear.caveat,
        }
    if (overhaul := Departure("overhaul")) in findings.choice.trials:
        state["overhaul_finding"] = findings.effect(overhaul).finding
    if fit._richer is None:
        return state
    solved = findings.choice.solved
    drawn = describe_draws(solved, draw_values(solved, DRAWS, np.random.default_rng(seed), data.model.level))
    # Forecasts follow the calendar themselves only under `adapt`. Without it they get the present level here.
    now = np.ones(DRAWS) if data.model.adapt else drawn.present_level
    return state | {
        "rate": (drawn.rate * now[:, None]).tolist(),
        "shape": drawn.shape.tolist(),
        "frailty_variance": drawn.frailty_variance.tolist(),
        "coef": drawn.coef.ravel().tolist(),
        "usage": usage and usage[:1] * DRAWS,
        "law_mode": solved.layout.mode.tolist(),
        "effects": drawn.effects.tolist(),
        "kijima": solved.form.kijima,
        "mean_gap": mean_gap(solved.record),
        "present_level": (drawn.present_level / now).tolist(),
        "levels": (drawn.levels[0] / now[0]).tolist(),
        "level_edges": [data.as_of.toordinal() - days for days in solved.form.periods.edges],
    }


def fleet_state(stored: dict[str, Any], data: GroupData) -> RepairableState:
    """A fit of an earlier release has only the plain model's keys."""
    scale, rate = data.model.scale, np.array(stored["rate"])
    encoding = Encoding(
        tuple(Term(*term) for term in stored["terms"]), stored["exposure"], stored["usual_exposure"]
    )
    columns = list(
        dict.fromkeys([*(term.column for term in encoding.terms), *filter(None, [encoding.exposure])])
    )
    unit = integers(data.running, "unit")
    units = unit_columns(data, columns)[unit]
    if (np.diff(unit) > 0).all() and np.array_equal(unit, integers(data.windows, "unit")):
        seen = data.windows.with_row_index("row")
    else:
        rows = data.running.select("unit").with_row_index("row")
        seen = data.windows.join(rows, on="unit", maintain_order="left_right")
    unknown = np.where(seen["usage_known"].to_numpy(), 0.0, np.nan)
    counts = sum_by(integers(data.events, "unit"), floats(data.events, "quantity"), data.units.height)
    optional: dict[str, Any] = {
        name: np.array(stored[name])
        for name in ("law_mode", "effects", "present_level", "wear_survives")
        if name in stored
    }
    own_ages = floats(data.windows, f"origin:{scale}") + floats(data.windows, f"end:{scale}")
    state = RepairableState(
        modes=tuple(stored["modes"]),
        rate=rate,
        shape=np.array(stored["shape"]),
        frailty_variance=np.array(stored["frailty_variance"]),
        coef=np.array(stored["coef"]).reshape(*rate.shape, len(encoding.terms)),
        design=encoding.design(units),
        exposure=encoding.exposures(units),
        age=floats(data.running, f"age:{scale}"),
        events_seen=counts[unit],
        seen_row=integers(seen, "row"),
        seen_start=floats(seen, f"start:{scale}") + unknown,
        seen_end=floats(seen, f"end:{scale}") + unknown,
        seen_slack_days=floats(seen, "slack_days"),
        usage_rates=usage_rates(data, usage_draws(stored)),
        members={code: mode for mode, code, _ in stored["members"]},
        member_events={code: float(events) for _, code, events in stored["members"]},
        kijima=stored.get("kijima", 2),
        oldest=float(np.nanmax(own_ages, initial=0.0)),
        wear_doubt=stored.get("wear_doubt", ""),
        assumptions=_assumptions(stored, data),
        **optional,
    )
    per_day = window_per_day(data, seen, scale)
    if (state.effects != PLAIN_EFFECTS).any():
        state, window = _with_virtual_ages(state, data, seen, stored["mean_gap"])
        per_day = per_day[window]
    if stored.get("level_edges"):
        days_ago = data.as_of.toordinal() - np.array(stored["level_edges"])
        state = replace(state, seen_level=_seen_levels(state, per_day, days_ago, np.array(stored["levels"])))
    return state


def _assumptions(stored: dict[str, Any], data: GroupData) -> tuple[str, ...]:
    overhaul = stored.get("overhaul_finding", "An overhaul is assumed to leave a unit as good as new.")
    if data.renewals.is_empty():
        overhaul = "No overhaul is on record, so one is assumed to leave a unit as good as new."
    level = AT_PRESENT_LEVEL if stored.get("level_edges") else ""
    return tuple(filter(None, [overhaul, level, stored.get("wear_caveat")]))


def _with_virtual_ages(
    state: RepairableState, data: GroupData, seen: pl.DataFrame, gap: float
) -> tuple[VirtualAgeState, Ints]:
    """The state with its windows cut at repairs, and the row of `seen` that each piece comes from."""
    scale, window = data.model.scale, data.running["window"].fill_null(-1).to_numpy()
    starts = Marks(
        integers(data.windows, "unit"),
        origins(data, data.windows),
        np.nan_to_num(floats(data.windows, f"start:{scale}")),
    )
    origin = np.where(window >= 0, np.r_[starts.origin, 0.0][window], origins(data, data.running))
    rows = Marks(integers(data.running, "unit"), origin, np.zeros(len(window)))
    overhauls, repaired = group_overhauls(data), bool(state.effects[:, REPAIR].any())
    failures = starts.take(integers(data.events, "window"))._replace(age=floats(data.events, f"age:{scale}"))
    cycles = starts.join(rows).join(Marks(*overhauls, np.zeros(len(overhauls.age))))
    work = Interventions.of(cycles, failures if repaired else NO_MARKS)
    work = work.with_unrecorded_repairs(starts, gap) if repaired else work
    ages, cycle = work.virtual_ages(state.effects[0], state.kijima), work.cycle_of(rows)
    start, end = np.nan_to_num(state.seen_start), np.nan_to_num(state.seen_end)
    piece, anchor, opens, closes = cut_windows(
        work, work.cycle_of(starts)[integers(seen, "window")], start, end, NO_MARKS.unit, NO_MARKS.age
    )
    per_day = window_per_day(data, seen, scale)[piece]
    with np.errstate(divide="ignore", invalid="ignore"):
        slack_days = state.seen_slack_days[piece] + np.nan_to_num((end[piece] - closes) / per_day)
    cut = {
        "seen_row": state.seen_row[piece],
        "seen_start": opens,
        "seen_end": closes,
        "seen_slack_days": slack_days,
    }
    kept: dict[str, Any] = {one.name: getattr(state, one.name) for one in fields(state)} | cut
    richer = VirtualAgeState(
        **kept,
        anchors=Anchors(work.age, ages.age, ages.slopes),
        first_anchor=work.last_before(cycle, rows.age),
        last_anchor=work.last_before(cycle, np.nan_to_num(state.age), inclusive=True),
        seen_anchor=anchor,
    )
    return richer, piece


def _seen_levels(state: RepairableState, per_day: Floats, edges: Floats, levels: Floats) -> Floats:
    """The calendar's level over each window, weighted by the failures expected along it."""
    start, end = np.nan_to_num(state.seen_start), np.nan_to_num(state.seen_end)
    windows = np.arange(len(end))
    step, pace = (end - start) / _LEVEL_NODES, np.where(per_day > 0, per_day, np.inf)
    first = before = state.seen_count(ESTIMATE, windows, start)[0].sum(axis=0)
    total = np.zeros(len(end))
    for node in range(1, _LEVEL_NODES + 1):
        after = state.seen_count(ESTIMATE, windows, start + node * step)[0].sum(axis=0)
        days_ago = state.seen_slack_days + (_LEVEL_NODES - node + 0.5) * step / pace
        total += (after - before) * levels[np.searchsorted(edges, days_ago, side="right")]
        before = after
    return np.divide(total, before - first, out=np.ones(len(end)), where=before > first)
