"""Fits the power-law process by mode, with a gamma frailty that a unit's modes share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools
from prefect_reliability.estimators.core.covariates import Encoding, encode
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.optimise import Optimum
from prefect_reliability.estimators.core.result import parameter_frame
from prefect_reliability.estimators.repairable.checks import misfit_warnings
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.fleet import Fleet, read_fleet
from prefect_reliability.estimators.repairable.forms.effects import FormFindings
from prefect_reliability.estimators.repairable.forms.layout import RepairableForm
from prefect_reliability.estimators.repairable.forms.search import choose_form
from prefect_reliability.estimators.repairable.model import LEAST_SHAPE, Model, build_model
from prefect_reliability.estimators.repairable.modes import (
    Modes,
    assign_modes,
    group_by_shape,
    one_mode,
    read_labels,
)
from prefect_reliability.estimators.repairable.options import (
    FEW_EVENTS,
    Intensity,
    Interval,
    Options,
    Overhaul,
    Repair,
    Shapes,
)
from prefect_reliability.estimators.repairable.resample import resample
from prefect_reliability.estimators.repairable.result import CompetingRisksFit
from prefect_reliability.estimators.repairable.system import exact_system, why_not_exact
from prefect_reliability.estimators.repairable.timeline import with_timeline
from prefect_reliability.estimators.repairable.uncertainty import Uncertainty
from prefect_reliability.wording import listed

_SMALL_FLEET = 30
_MOST_RESAMPLED = 6_000
"""The work of one replicate above which the bootstrap is too slow to be a default."""
_MOST_PROFILED = 400_000
_MANY_EVENTS = 300
"""From this many events on, a mode's Wald intervals are as good as its likelihood-ratio ones."""
_FEW_UNITS = 5


def fit_competing_risks(
    events: Any,
    units: Any,
    *,
    frailty: bool = True,
    interval: Interval | None = None,
    level: float = 0.95,
    shapes: Shapes = "separate",
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    exposure: str | None = None,
    modes: Mapping[str, Sequence[str]] | None = None,
    min_mode_events: int = FEW_EVENTS,
    shape_groups: int | None = None,
    replicates: int = 1000,
    seed: int = 0,
    overhauls: Any = None,
    dates: str | None = None,
    adapt: bool = False,
    overhaul: Overhaul | None = None,
    repair: Repair | None = None,
    kijima: int | None = None,
    intensity: Intensity | None = None,
    calendar: bool | None = None,
) -> CompetingRisksFit:
    """Fit repairable units whose mode k has mean count Z·exposure·exp(x·coef_k)·rate_k·age^shape_k.

    This is the power-law NHPP, times the unit's gamma frailty Z, of mean 1. In the plain form a repair is
    minimal and an overhaul makes a unit as good as new. `parameters` always has that form's rows. The other
    figures follow the form in use, which `form` names.

    Args:
        events: unit_id and age, and optionally mode, cost and quantity. A blank mode, or candidates such as
            "pump|valve", is a masked cause.
        units: unit_id and end, and optionally start (late entry) and quantity.
        frailty: Whether units may differ in how often they fail.
        interval: How the plain form's intervals are made. By default that depends on the size of the data.
        level: The confidence level.
        shapes: "common" gives all modes one shape.
        covariates: Columns of `units`. Each mode has its own coefficients.
        categorical: Covariates whose numbers are codes.
        exposure: A column of `units` that multiplies every rate.
        modes: The recorded codes that make up each mode.
        min_mode_events: Modes with fewer failures are pooled.
        shape_groups: Merge modes of like shape into this many groups.
        replicates: Bootstrap samples.
        seed: For the bootstrap and other simulations.
        overhauls: unit_id and age. All ages then count from new, through the overhauls.
        dates: The column of `units` with the date, or day number, of entry into service. Ages are then in days,
            unless `units` has `per_day`, the age that a unit gains in a day.
        adapt: Take any richer form that the data clearly calls for, among the four below that are not given.
        overhaul: "imperfect" estimates the share of a unit's virtual age that an overhaul takes away.
        repair: "imperfect" does the same for the repair after each failure.
        kijima: 2 takes those shares of the whole virtual age, and 1 of the age gained since the last such work.
            By default it is 2, unless 1 fits clearly better.
        intensity: "bathtub" gives each mode a falling and a rising power law.
        calendar: Whether the rate has a level for each period of the calendar. It needs `dates`.

    Returns:
        The fit, with its `parameters`, `metrics` and `frailties`.

    Raises:
        InvalidDataError: The data is impossible.
        NotIdentifiableError: The data is too thin.

    Example:
        >>> from prefect_reliability.estimators import fit_competing_risks, simulate_fleet
        >>> events, units = simulate_fleet(end=[1000] * 2000, rate=3e-6, shape=2)
        >>> round(float(fit_competing_risks(events, units).shape[0]))
        2
    """
    covariates, categorical = (
        [names] if isinstance(names, str) else names for names in (covariates, categorical)
    )
    options = Options(
        frailty=frailty,
        interval=interval,
        level=level,
        shapes=shapes,
        covariates=covariates,
        categorical=categorical,
        exposure=exposure,
        modes=modes or {},
        min_mode_events=min_mode_events,
        shape_groups=shape_groups,
        replicates=replicates,
        seed=seed,
        adapt=adapt,
        overhaul=overhaul,
        repair=repair,
        kijima=kijima,
        intensity=intensity,
        calendar=calendar,
    )
    columns = [*covariates, *categorical, *([exposure] if exposure else [])]
    return fit_fleet(with_timeline(read_fleet(events, units, columns), units, overhauls, dates), options)


def fit_fleet(fleet: Fleet, options: Options, scale: str = "", *, bare: bool = False) -> CompetingRisksFit:
    """`fit_competing_risks` on a fleet that may also have a reporting delay and unread units.

    A `bare` fit has the same form and draws, but no `parameters`, notes or warnings, which take most of the time.
    """
    if fleet.total < 2:
        raise NotIdentifiableError(
            f"A power law needs at least two failures, and there {'is one' if fleet.total else 'are none'}."
        )
    encoding = encode(
        fleet.units.filter(fleet.observed),
        fleet.quantity[fleet.observed],
        fleet.counts[fleet.observed],
        list(dict.fromkeys([*options.covariates, *options.categorical])),
        options.categorical,
        options.exposure,
    )
    least = options.min_mode_events * (1 + len(encoding.terms))
    modes = assign_modes(read_labels(fleet.events), options.modes, least)
    if options.shape_groups is not None and options.shape_groups < len(modes.names):
        each, top = _solve(fleet, modes, encoding, replace(options, shapes="separate"), least)
        modes = group_by_shape(modes, top.theta[each.slots[:, 0]], options.shape_groups)
    model, optimum = _solve(fleet, modes, encoding, options, least)
    expected = Expected(model, optimum.theta)
    choice = choose_form(expected, options)
    findings = None if choice is None else FormFindings(choice, options, scale)
    widened = options.interval in (None, "bootstrap")
    fit = CompetingRisksFit(
        parameters=parameter_frame([]),
        log_likelihood=model.log_likelihood(optimum) + (choice.gain if choice else 0.0),
        units=fleet.size,
        events=fleet.total,
        _uncertainty=Uncertainty(model, optimum, options.level, widened=widened),
        _expected=expected,
        _findings=findings,
        _seed=options.seed,
        _scale=scale,
    )
    return fit if bare else _described(fit, options, least)


def _described(fit: CompetingRisksFit, options: Options, least: int) -> CompetingRisksFit:
    """With its parameters' intervals, its notes and its warnings."""
    model, optimum, findings = fit._uncertainty.model, fit._uncertainty.optimum, fit._findings
    fleet, modes, encoding = model.fleet, model.modes, model.encoding
    uncertainty, method, notes = _choose_intervals(fit._uncertainty, options)
    profiled = [method == "likelihood_ratio"] * len(modes.names)
    if options.interval is None:
        profiled = [
            wanted and events < _MANY_EVENTS
            for wanted, events in zip(profiled, modes.known_events, strict=True)
        ]
    rows = uncertainty.parameters(profiled, exact_system(model, options.level) if method == "exact" else None)
    if model.frailty:
        rows.append(uncertainty.frailty_parameter(_frailty_interval(model, optimum, options.interval)))
    elif options.frailty:
        notes.append("One unit cannot show how units differ, so no frailty is fitted.")
    rows += uncertainty.usage_parameters()
    if options.overhaul == "imperfect" and not len(fleet.overhauls.age):
        notes.append("No overhaul is on record, so what one does cannot be measured.")
    fit = replace(
        fit,
        parameters=parameter_frame(rows + (findings.parameters() if findings else [])),
        notes=(
            *modes.notes,
            *encoding.notes,
            *_assumptions(model, least),
            *notes,
            *(findings.notes() if findings else ()),
        ),
        _uncertainty=uncertainty,
    )
    warnings = [*fleet.warnings, *encoding.warnings, *_warnings(uncertainty, least, fit.form)]
    warnings += [*(findings.warnings() if findings else ()), *misfit_warnings(fit._decisive_checks)]
    # The checks need the fit, and are kept on it.
    object.__setattr__(fit, "warnings", tuple(warnings))
    return fit


def _solve(
    fleet: Fleet, modes: Modes, encoding: Encoding, options: Options, least: int
) -> tuple[Model, Optimum]:
    """One mode never stops the rest: if it is too thin, or has no shape, it borrows all but its rate."""
    frailty = options.frailty and fleet.clusters > 1
    model = replace(
        build_model(fleet, modes, encoding), common_shape=options.shapes == "common", frailty=frailty
    )
    borrowing = (modes.known_events < least) & (len(modes.names) > 1)
    while True:
        if borrowing.any():
            whole = replace(build_model(fleet, one_mode(modes.labels), encoding), frailty=frailty)
            fixed = np.where(borrowing[:, None], whole.solve().theta[whole.slots], np.nan)
            fixed[:, 1] = np.nan
            model = replace(model, fixed=fixed, empty=model.empty & ~borrowing[:, None])
        optimum = model.solve()
        if not model.steep(optimum).any():
            return model, optimum
        borrowing |= model.steep(optimum)


def _choose_intervals(uncertainty: Uncertainty, options: Options) -> tuple[Uncertainty, str, list[str]]:
    """Exact for one system; the bootstrap for a small fleet or a strong frailty; else likelihood ratio or Wald."""
    model, optimum = uncertainty.model, uncertainty.optimum
    asked, fleet = options.interval, model.fleet
    if asked in (None, "exact"):
        if (reason := why_not_exact(model)) is None:
            return uncertainty, "exact", []
        if asked == "exact":
            raise NotIdentifiableError(f"Exact intervals are for one system, but {reason}.")
    advised = fleet.clusters <= _SMALL_FLEET or uncertainty.variance > 1
    cheap = model.work + fleet.total + fleet.clusters + model.size**2 <= _MOST_RESAMPLED
    notes = []
    if asked == "bootstrap" and model.unknown_usage is not None:
        notes.append("The bootstrap cannot simulate units of unknown usage, so other intervals are given.")
    elif asked == "bootstrap" or (asked is None and advised and cheap and model.unknown_usage is None):
        try:
            replicates = resample(model, optimum.theta, options.replicates, options.seed)
            return replace(uncertainty, replicates=replicates), "bootstrap", []
        except NotIdentifiableError:
            if asked:
                raise
    if asked in ("wald", "likelihood_ratio"):
        return uncertainty, asked, notes
    affordable = (model.work + 20 * model.size**2) * model.size <= _MOST_PROFILED
    return uncertainty, "likelihood_ratio" if affordable else "wald", notes


def _frailty_interval(model: Model, optimum: Optimum, asked: str | None) -> str:
    """η is profiled unless it is far from its bound: near there, neither Wald nor the bootstrap holds its level."""
    if asked in ("wald", "likelihood_ratio"):
        return asked
    slot = model.frailty_slot
    return (
        "wald"
        if optimum.theta[slot] > 15 * np.sqrt(optimum.covariance[slot, slot]) > 0
        else "likelihood_ratio"
    )


def _borrowers(model: Model, among: Bools) -> list[str | None]:
    borrowing = np.zeros_like(among) if model.fixed is None else np.isfinite(model.fixed[:, 0])
    return [model.modes.names[k] for k in np.flatnonzero(borrowing & among)]


def _assumptions(model: Model, least: int) -> list[str]:
    notes, names = [], model.modes.names
    if thin := _borrowers(model, model.modes.known_events < least):
        notes.append(
            f"The mode {listed(thin)} has too few events for a shape of its own, and takes that of all failures."
        )
    if model.empty.any():
        empty = [
            term.name
            for term, column in zip(model.encoding.terms, model.empty.T, strict=True)
            if column.any()
        ]
        notes.append(
            f"No failure{' of some mode' * (len(names) > 1)} has {listed(empty)}. The relative risk of such a "
            "category is set to about 1/(1 + E), where E is the number of failures "
            "that it would have had at the fleet's average rate."
        )
    return notes


def _warnings(uncertainty: Uncertainty, least: int, form: str) -> list[str]:
    model, warnings = uncertainty.model, []
    if model.fleet.total < FEW_EVENTS:
        warnings.append(
            f"There are only {model.fleet.total} failures, so the shape is little more than a guess."
        )
    if bunched := _borrowers(model, model.modes.known_events >= least):
        warnings.append(
            f"The failures of mode {listed(bunched)} all lie at the very end of observation, which no power law "
            "describes. They take the shape of all failures, and may be forecast badly."
        )
    units = model.fleet.clusters
    if model.frailty and (units < _FEW_UNITS or units < min(4 * uncertainty.variance, _SMALL_FLEET + 1)):
        warnings.append(
            f"{units} {'units' if units == model.fleet.size else 'batches'} are too few to show how much they "
            "differ, so the intervals of rates and counts may be too narrow."
        )
    for name, shape in zip(model.modes.names, uncertainty.coef[:, 0], strict=True):
        if shape <= LEAST_SHAPE and form == RepairableForm().name:
            warnings.append(
                f"Failures{'' if name is None else f' of mode {name!r}'} slow down with age faster than any power "
                f"law, so the shape is held at {LEAST_SHAPE}. Do not use the fit for ages before observation began."
            )
    return warnings
