"""Chooses the form: what the user names, and with `adapt` whatever else the data clearly calls for.

Departures are added one at a time, the clearest first, since one that is left out can pass for another. Each
is then tested again with all the others in place.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.forms.calendar import (
    CalendarTest,
    could_be_the_calendar,
    examine_calendar,
)
from prefect_reliability.estimators.repairable.forms.late_entry import (
    MOST_ROWS,
    average_over_pasts,
    few_from_new,
    rows_needed,
)
from prefect_reliability.estimators.repairable.forms.layout import MOST_WEAR_SHAPE, RepairableForm
from prefect_reliability.estimators.repairable.forms.record import Record, read_record
from prefect_reliability.estimators.repairable.forms.screens import coarsely_dated, hints_at_bathtub
from prefect_reliability.estimators.repairable.forms.segments import ONE_PERIOD, choose_periods
from prefect_reliability.estimators.repairable.forms.solve import Solved, Solver
from prefect_reliability.estimators.repairable.forms.virtual_age import OVERHAUL, PLAIN_EFFECTS, REPAIR
from prefect_reliability.estimators.repairable.options import Options

MOST_SEARCHED = 8_000
"""Failures. A departure that so many cannot show is too small to matter."""
MOST_FITTED = 200_000
MOST_PARAMETERS = 120
_LEAST_EVENTS = 10
_LEAST_BATHTUB = 30
_MOST_BATHTUBS = 4
_CLEAR_EFFECT = {"overhaul": 6.5, "repair": 8.5}
"""Likelihood-ratio statistics. The plain value is on a bound, so these are p-values of 0.005 and 0.002."""
_CLEAR_BATHTUB = 13.0
_CLEAR_TYPE = 4.0
_LEAST_CHANGE = 0.02
_LEAST_WEAR = 1.2

Kind = Literal["overhaul", "repair", "bathtub", "calendar"]
EFFECTS: dict[Kind, int] = {"overhaul": OVERHAUL, "repair": REPAIR}


class Departure(NamedTuple):
    kind: Kind
    mode: int = 0

    def is_in(self, form: RepairableForm) -> bool:
        present = {"bathtub": self.mode in form.bathtub, "calendar": bool(form.periods.edges)}
        return present[self.kind] if self.kind in present else bool(getattr(form, self.kind))

    def put(self, form: RepairableForm, record: Record, present: bool) -> RepairableForm:
        if self.kind == "calendar":
            return form._replace(periods=choose_periods(record, "calendar") if present else ONE_PERIOD)
        if self.kind == "bathtub":
            modes = set(form.bathtub) - {self.mode} | ({self.mode} if present else set())
            return form._replace(bathtub=tuple(sorted(modes)))
        form = form._replace(overhaul=present) if self.kind == "overhaul" else form._replace(repair=present)
        return form if form.overhaul or form.repair else form._replace(kijima=2)


class DepartureTrial(NamedTuple):
    """A departure against the form without it. `solved` has it, and is None where it cannot be determined."""

    solved: Solved | None
    statistic: float = 0.0
    margin: float = -np.inf
    """Above zero where the data clearly calls for it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Choice:
    """`solved` is the form to use. `gain` is its log-likelihood over the plain model's, for the whole fleet."""

    solved: Solved
    gain: float
    trials: dict[Departure, DepartureTrial]
    calendar: CalendarTest | None
    undetermined: tuple[Departure, ...]
    """What the user named, and the data cannot tell from the plain model."""
    warnings: tuple[str, ...]


def choose_form(plain: Expected, options: Options) -> Choice | None:
    """None where there is nothing to look for, or too little to look in."""
    model, fleet = plain.model, plain.model.fleet
    named = _named(plain, options)
    if not (named or options.adapt):
        return None
    if not named and (fleet.total < _LEAST_EVENTS or model.frailty_slot > MOST_PARAMETERS):
        return None
    solver = Solver(read_record(plain, MOST_SEARCHED if options.adapt else MOST_FITTED), plain)
    search, base = _DepartureSearch(solver, options), solver.solve(RepairableForm())
    if base is None:
        if named:
            raise NotIdentifiableError("The data does not determine the form that was asked for.")
        return None
    current, undetermined = base, []
    for departure in named:
        found = search.add(departure, current, thorough=True)
        undetermined += [departure] * (found is None)
        current = found or current
    # One that the user has ruled out is still tested, so that the fit can warn of it.
    tested = [one for one in _possible(plain, solver.record) if options.adapt and one not in named]
    current = search.improve(current, [one for one in tested if _asked(one, options) is None])
    trials = {one: search.trial(one, current) for one in (*named, *tested)}
    wanted = fleet.dated and (options.calendar or (options.adapt and options.calendar is None))
    calendar = examine_calendar(solver, current) if wanted else None
    if current.form != RepairableForm() and solver.record.total < min(fleet.total, MOST_FITTED / 2):
        whole = Solver(read_record(plain, MOST_FITTED), plain)
        refitted, plain_again = whole.solve(current.form, current), whole.solve(RepairableForm())
        if refitted and plain_again:
            current, base = refitted, plain_again
    gain, cautions = current.gain_over(base) / 2 * fleet.total / current.record.total, []
    if current.form.repair:
        averaged = _with_unknown_pasts(current, plain, options.seed)
        cautions, current = _repair_warnings(current, averaged is not None), averaged or current
    return Choice(
        solved=current,
        gain=gain,
        trials=trials,
        calendar=calendar,
        undetermined=tuple(undetermined),
        warnings=tuple(cautions),
    )


def _with_unknown_pasts(solved: Solved, plain: Expected, seed: int) -> Solved | None:
    """On as many of the units as there is room to simulate."""
    needed = rows_needed(solved.record)
    if needed == 0:
        return solved
    if needed > MOST_ROWS:
        fewer = read_record(plain, solved.record.total * MOST_ROWS / needed)
        refitted = (
            Solver(fewer, plain).solve(solved.form, solved) if rows_needed(fewer) < 2 * MOST_ROWS else None
        )
        return refitted and average_over_pasts(refitted, seed)
    return average_over_pasts(solved, seed)


def _repair_warnings(solved: Solved, averaged: bool) -> list[str]:
    warnings = []
    if coarsely_dated(solved.record):
        warnings.append(
            "Many failures lie as close together as their ages can show, so rounding may pass for an effect of repairs."
        )
    if not averaged:
        warnings.append(
            "The repairs before observation began could not be allowed for, so the effect of a repair may be too "
            "high, and the shape too low."
        )
    elif solved.form.kijima == 2 and few_from_new(solved.record):
        warnings.append(
            "Few units were watched from new, so the shape and the effect of a repair are hard to tell apart, and "
            "their intervals may be too narrow."
        )
    return warnings


def _asked(departure: Departure, options: Options) -> bool | None:
    """Whether the user wants it. None leaves it to `adapt`."""
    if departure.kind == "calendar":
        return options.calendar
    value = options.intensity if departure.kind == "bathtub" else getattr(options, departure.kind)
    return None if value is None else value in ("imperfect", "bathtub")


def _named(plain: Expected, options: Options) -> list[Departure]:
    model, fleet = plain.model, plain.model.fleet
    if options.repair == "imperfect" and (fleet.quantity[fleet.counts > 0] > 1).any():
        raise NotIdentifiableError(
            "Imperfect repair needs each unit's own failures, and some rows are batches."
        )
    if options.calendar and not fleet.dated:
        raise NotIdentifiableError("Calendar levels need dates, and these units have none.")
    shaped = np.not_equal(*model.bounds)[model.slots[:, 0]]
    departures = [Departure("overhaul")] * bool(len(fleet.overhauls.age)) + [Departure("repair")]
    departures += [Departure("calendar"), *(Departure("bathtub", int(k)) for k in np.flatnonzero(shaped))]
    return [one for one in departures if _asked(one, options)]


def _possible(plain: Expected, record: Record) -> list[Departure]:
    """The departures that this record could show."""
    model, fleet = plain.model, plain.model.fleet
    found = [Departure("overhaul")] * bool(record.starts.origin.any() and len(fleet.overhauls.age))
    single = not (record.size[record.counts > 0] > 1).any()
    found += [Departure("repair")] * bool(single and np.maximum(record.counts - 1, 0).sum() >= _LEAST_EVENTS)
    found = [one for one in found if one.kind != "repair" or not coarsely_dated(record)]
    found += [Departure("calendar")] * fleet.dated
    events = model.modes.known_events * record.total / fleet.total
    events *= np.not_equal(*model.bounds)[model.slots[:, 0]]
    largest = np.argsort(-events, kind="stable")[:_MOST_BATHTUBS]
    return found + [Departure("bathtub", int(k)) for k in largest if events[k] >= _LEAST_BATHTUB]


@dataclass(frozen=True, eq=False)
class _DepartureSearch:
    solver: Solver
    options: Options

    def improve(self, current: Solved, departures: list[Departure]) -> Solved:
        for _ in departures:
            trials = [self.trial(one, current) for one in departures if not one.is_in(current.form)]
            best = max(trials, key=lambda trial: trial.margin, default=DepartureTrial(None))
            if best.solved is None or best.margin <= 0:
                break
            current = best.solved
        for one in departures:
            if one.is_in(current.form) and self.trial(one, current).margin <= 0:
                current = self._without(one, current) or current
        return current

    def add(self, departure: Departure, current: Solved, *, thorough: bool = False) -> Solved | None:
        form, kijima = departure.put(current.form, self.solver.record, True), self.options.kijima
        if departure.kind not in EFFECTS:
            return None if form == current.form else self.solver.solve(form, current, thorough=thorough)
        second = self.solver.solve(form._replace(kijima=kijima or 2), current, thorough=thorough)
        if kijima or not (
            thorough or second is None or second.gain_over(current) > 1 or current.form.kijima == 1
        ):
            return second
        first = self.solver.solve(form._replace(kijima=1), current, thorough=thorough)
        return first if second is None or (first and first.gain_over(second) > _CLEAR_TYPE) else second

    def _without(self, departure: Departure, current: Solved) -> Solved | None:
        return self.solver.solve(departure.put(current.form, self.solver.record, False), current)

    def trial(self, departure: Departure, current: Solved) -> DepartureTrial:
        if departure.kind == "calendar":
            calendar = examine_calendar(self.solver, current)
            margin = calendar.statistic - calendar.threshold if calendar.clear else -np.inf
            return DepartureTrial(calendar.solved, calendar.statistic, margin)
        if departure.is_in(current.form):
            rich, poor = current, self._without(departure, current)
        else:
            hopeless = departure.kind == "bathtub" and not hints_at_bathtub(current, departure.mode)
            added = None if hopeless else self.add(departure, current)
            if added is None:
                return DepartureTrial(None)
            rich, poor = added, current
        statistic, shapes = rich.gain_over(poor) if poor else np.inf, rich.last_shapes()[0]
        if departure.kind == "bathtub":
            # A shape that runs to its bound describes a burst at the oldest ages, and not how units age.
            laws = [departure.mode, rich.last_law[departure.mode]]
            sound = shapes[departure.mode] < MOST_WEAR_SHAPE and rich.events[laws].min() >= _LEAST_EVENTS / 2
            threshold = _CLEAR_BATHTUB + 2 * np.log(min(len(shapes), _MOST_BATHTUBS))
            if sound and statistic > threshold and self.solver.plain.model.fleet.dated:
                sound = not could_be_the_calendar(self.solver, rich)
            return DepartureTrial(rich, statistic, statistic - threshold if sound else -np.inf)
        effect = EFFECTS[departure.kind]
        sound = abs(rich.values.effects[effect] - PLAIN_EFFECTS[effect]) > _LEAST_CHANGE
        if departure.kind == "repair":
            # With a falling intensity the same form mimics repeat visits for one fault, and no age is taken away.
            rising = rich.events[rich.last_law][rich.wears(self.options.level) & (shapes > _LEAST_WEAR)].sum()
            sound = sound and rising > rich.record.total / 2
        return DepartureTrial(
            rich, statistic, statistic - _CLEAR_EFFECT[departure.kind] if sound else -np.inf
        )
