"""What was looked for and what was found: the rows of `effects`, and a richer form's rows of `parameters`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.intervals import Quantity, delta_method, describe, normal_quantile
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.repairable.checks import age_words
from prefect_reliability.estimators.repairable.forms.calendar import Levels, Wear, judge_wear
from prefect_reliability.estimators.repairable.forms.draws import critical_value, log_rates
from prefect_reliability.estimators.repairable.forms.layout import LEVEL, MOST_EFFECT, SHAPE, RepairableForm
from prefect_reliability.estimators.repairable.forms.search import EFFECTS, Choice, Departure, DepartureTrial
from prefect_reliability.estimators.repairable.forms.segments import recording_gaps
from prefect_reliability.estimators.repairable.forms.solve import Solved
from prefect_reliability.estimators.repairable.options import Options
from prefect_reliability.estimators.repairable.system import Triple
from prefect_reliability.wording import brief

_CLEAR_OF_BOUNDS = 6
"""In standard errors."""
_PLAIN_WORDS = {"overhaul": "as good as new", "repair": "minimal (as bad as old)"}
_KEYS = {"overhaul": "overhaul", "repair": "repair", "bathtub": "intensity", "calendar": "calendar"}


class Effect(NamedTuple):
    """A row of the `effects` table."""

    mode: str | None
    effect: str
    at: float | None
    label: str | None
    estimate: float | None
    lower: float | None
    upper: float | None
    used: bool
    finding: str


def effect_frame(rows: list[Effect]) -> pl.DataFrame:
    types = (pl.String, pl.String, pl.Float64, pl.String, *[pl.Float64] * 3, pl.Boolean, pl.String)
    return pl.DataFrame(rows, schema=dict(zip(Effect._fields, types, strict=True)), orient="row")


def _recording_gap_warning(first: float, last: float) -> str:
    when = f"from {brief(last)} to" if np.isfinite(last) else "earlier than"
    return (
        f"No failure is recorded {when} {brief(first)} days before the as-of date, though units were in service. "
        "The form in use allows for that, but the plain model's parameters do not. If the records are incomplete "
        "before that day, set `observed_from`."
    )


@dataclass(frozen=True, eq=False)
class FormFindings:
    choice: Choice
    options: Options
    scale: str
    """The name of the measure of age, or blank."""

    @cached_property
    def effects(self) -> dict[Departure, Effect]:
        return {one: self.effect(one) for one in self.choice.trials}

    def effect(self, departure: Departure) -> Effect:
        """The row of one departure that was tried."""
        trial, chosen = self.choice.trials[departure], self.choice.solved
        used = departure.is_in(chosen.form)
        row = {"bathtub": self._bathtub, "calendar": self._calendar}.get(departure.kind, self._share)
        return row(departure, trial._replace(solved=chosen) if used else trial, used)

    @cached_property
    def wear(self) -> Wear | None:
        """None where the calendar was not examined."""
        calendar, modes = self.choice.calendar, len(self.choice.solved.layout.plain)
        return calendar and judge_wear(calendar, modes, self.options.level)

    def notes(self) -> list[str]:
        solved, wear = self.choice.solved, self.wear
        notes = [row.finding for row in self.effects.values() if row.used]
        if solved.form != RepairableForm() and solved.record.total < solved.record.model.fleet.total:
            notes.append(
                f"This form was fitted to a sample of the units, with {brief(solved.record.total)} failures."
            )
        if wear is not None and (rising := solved.wears(self.options.level)).any():
            notes += [f"Wear-out is in doubt, as {wear.doubt}."] if (rising & ~wear.survives).any() else []
            notes += [wear.caveat] if wear.caveat and (rising & wear.survives).any() else []
        return notes

    def warnings(self) -> list[str]:
        """Where what the user named does not suit the data."""
        found = [
            f"The data cannot determine the form that `{_KEYS[one.kind]}` asks for, so it is left out of the model. "
            + self.effects[one].finding
            for one in self.choice.undetermined
        ]
        found += self.choice.warnings
        if self.choice.solved.form.periods.edges:
            found += [_recording_gap_warning(*ends) for ends in recording_gaps(self.choice.solved.record)]
        return found + [
            f"The data calls for another form than `{_KEYS[one.kind]}` allows. {self.effects[one].finding}"
            for one, trial in self.choice.trials.items()
            if trial.margin > 0
            and not one.is_in(self.choice.solved.form)
            and getattr(self.options, _KEYS[one.kind]) is not None
        ]

    def parameters(self) -> list[Parameter]:
        """The rows of the form in use. Rates are at the present level."""
        solved, level = self.choice.solved, self.options.level
        if solved.form == RepairableForm():
            return []
        layout, model, z = solved.layout, solved.record.model, critical_value(solved, level)
        levels, terms = Levels(solved), model.encoding.terms
        spreads = np.array([term.spread for term in terms])

        def reported(theta: Floats) -> Floats:
            values = layout.split(theta)
            rates = log_rates(solved, values) + np.log(levels.relative_present(values.log_levels))
            return np.column_stack(
                [rates, np.log(values.coef[:, SHAPE]), values.coef[:, LEVEL + 1 :] / spreads]
            )

        rows, (estimates, errors) = [], delta_method(solved.optimum, reported)
        for law, mode in enumerate(layout.mode):
            part = "wear" if law != mode else "early" if mode in solved.form.bathtub else "form"
            names = [
                f"{part}_rate",
                f"{part}_shape",
                *(f"form_coef:{term.name}" for term in terms if law == mode),
            ]
            for name, centre, error in zip(names, estimates[law], errors[law], strict=False):
                ends = centre + np.array([0.0, -z, z]) * error
                if "coef:" not in name:
                    ends, error = np.exp(np.minimum(ends, 700)), error * np.exp(centre)
                spread = (
                    (error, ends[1], ends[2], level, "wald")
                    if error > 0
                    else (None, None, None, level, "assumed")
                )
                rows.append(Parameter(model.modes.names[mode], name, ends[0], *spread))
        if model.frailty:
            rows.append(self._describe(solved, Quantity("form_frailty_variance", layout.size - 1, np.expm1)))
        rows += [self._in_use[one] for one in self._in_use]
        if solved.form.periods.edges:
            present, low, high = self._present(solved)
            rows.append(
                Parameter(
                    None,
                    "present_level",
                    present,
                    present * np.log(high / present) / z,
                    low,
                    high,
                    level,
                    "wald",
                )
            )
        return rows

    @cached_property
    def _in_use(self) -> dict[Departure, Parameter]:
        solved = self.choice.solved
        return {one: self._effect(one, solved) for one in map(Departure, EFFECTS) if one.is_in(solved.form)}

    def _effect(self, departure: Departure, solved: Solved) -> Parameter:
        effect, name, level = EFFECTS[departure.kind], f"{departure.kind}_effect", self.options.level
        slot, z = int(solved.layout.effect_slots[effect]), normal_quantile(level)
        estimate, error = (
            float(solved.optimum.theta[slot]),
            float(np.sqrt(solved.optimum.covariance[slot, slot])),
        )
        if min(estimate, 1 - estimate) > _CLEAR_OF_BOUNDS * error > 0:
            return self._describe(solved, Quantity(name, slot))
        low, high = solved.effect_interval(effect, z)
        estimate, high = (1.0 if value >= MOST_EFFECT else value for value in (estimate, high))
        return Parameter(None, name, estimate, error or None, low, high, level, "likelihood_ratio")

    def _describe(self, solved: Solved, quantity: Quantity) -> Parameter:
        """By the likelihood ratio, unless the estimate is so sharp that Wald's interval is the same."""
        assert isinstance(quantity.function, int)
        slot, optimum = quantity.function, solved.optimum
        (lower, upper), error = solved.layout.bounds, np.sqrt(optimum.covariance[slot, slot])
        room = min(optimum.theta[slot] - lower[slot], upper[slot] - optimum.theta[slot])
        wald = room > 15 * error > 0
        return describe(optimum, quantity, "wald" if wald else "likelihood_ratio", self.options.level)

    def _share(self, departure: Departure, trial: DepartureTrial, used: bool) -> Effect:
        kind, solved = departure.kind, trial.solved
        taken = f"{kind.capitalize()}s are taken to be {_PLAIN_WORDS[kind]}."
        if solved is None:
            finding = f"The record cannot show how much age {kind}s take away. {taken}"
            return Effect(None, kind, None, None, None, 0.0, 1.0, False, finding)
        row = self._in_use[departure] if used else self._effect(departure, solved)
        gained = "the age gained since the last one" if solved.form.kijima == 1 else "a unit's virtual age"
        finding = (
            f"{'An' if kind == 'overhaul' else 'A'} {kind} takes away {row.estimate:.0%} of {gained} "
            f"({row.lower:.0%} to {row.upper:.0%})."
        )
        if kind == "repair" and not used and solved.last_shapes()[0].max() < 1 and (row.lower or 0.0) > 0:
            finding = "Failures are more likely soon after a repair, as with repeat visits for one fault."
        label = f"Kijima {'I' * solved.form.kijima}"
        return Effect(
            None,
            kind,
            None,
            label,
            row.estimate,
            row.lower,
            row.upper,
            used,
            finding + f" {taken}" * (not used),
        )

    def _bathtub(self, departure: Departure, trial: DepartureTrial, used: bool) -> Effect:
        """The estimate is the shape of the wear-out, and `at` the age of the lowest intensity."""
        solved, mode = trial.solved, self.choice.solved.record.model.modes.names[departure.mode]
        if solved is None or not (used or trial.margin > 0):
            finding = "There is no clear evidence of a bathtub curve, so a single power law is used."
            return Effect(mode, "age_curve", None, "bathtub", None, None, None, False, finding)
        laws, z = (
            [departure.mode, solved.last_law[departure.mode]],
            critical_value(solved, self.options.level),
        )
        (early, late), (early_level, late_level) = solved.values.coef[laws, : LEVEL + 1].T
        error, lowest = solved.last_shapes()[1][departure.mode], None
        if early < 1 < late:
            log_ratio = early_level - late_level + np.log((1 - early) / (late - 1))
            lowest = solved.record.model.reference * float(np.exp(min(log_ratio / (late - early), 100)))
        finding = (
            f"The failure rate follows a bathtub curve: it falls until an age of {age_words(lowest, self.scale)} "
            f"(infant mortality), and then rises with shape {brief(late)} (wear-out)."
            if lowest
            else f"The failure rate is constant at first, and then rises with shape {brief(late)} (wear-out)."
            if late > 1
            else "The failure rate falls at first (infant mortality), and then levels off."
        )
        finding = finding if mode is None else finding.replace("rate", f"rate of mode '{mode}'", 1)
        low, high = late * np.exp(np.array([-z, z]) * min(error / late, 50)) if error else (None, None)
        return Effect(mode, "age_curve", lowest, "bathtub", late, low, high, used, finding)

    def _calendar(self, _: Departure, trial: DepartureTrial, used: bool) -> Effect:
        calendar, solved = self.choice.calendar, trial.solved
        if not used and calendar is not None and calendar.one_age:
            finding = "Similar units are few, or all of nearly one age, so age and calendar time cannot be told apart."
            return Effect(None, "calendar", None, "present level", None, None, None, False, finding)
        if solved is None:
            finding = "There are too few failures to compare one period with another."
            return Effect(None, "calendar", None, "present level", None, None, None, False, finding)
        present, low, high = self._present(solved)
        finding = f"At the same age, units now fail at {brief(present)} times the average rate of the record."
        if not used and calendar is not None and calendar.cohorts is not None:
            finding += " The date of entry into service (a cohort effect) explains that better than calendar time does."
        return Effect(None, "calendar", None, "present level", present, low, high, used, finding)

    def _present(self, solved: Solved) -> Triple:
        levels, z = Levels(solved), normal_quantile(self.options.level)
        centre, error = delta_method(
            solved.optimum, lambda theta: np.log(levels.relative_present(theta[solved.layout.level_slots]))
        )
        return float(np.exp(centre)), float(np.exp(centre - z * error)), float(np.exp(centre + z * error))
