"""Age against the calendar: the present level of the rate, and whether wear-out is more than a trend in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.effects.same_months import FALSE_ALARM, LEVEL_MOVED, SHAPE_MOVED
from prefect_reliability.estimators.repairable.forms.layout import SHAPE
from prefect_reliability.estimators.repairable.forms.segments import ONE_PERIOD, QUARTER_DAYS, choose_periods
from prefect_reliability.estimators.repairable.forms.solve import Solved, Solver
from prefect_reliability.estimators.repairable.model import LEAST_SHAPE

_LEAST_CONTRAST = 0.1
_DATES = 12
_FEWEST_UNITS = 20
"""Among fewer, the frailty can explain away the units' ages, and a steep shape trades off against falling levels."""
_LEAST_STEP = 0.2
_BEYOND_SEASON = 3.0
"""With this shape the rate rises sixteen-fold over the last three quarters of a record, which a season does not."""


@dataclass(frozen=True, eq=False)
class Levels:
    """Reads a fit's levels by period. Each method takes `log_levels` with any number of leading axes."""

    solved: Solved

    @cached_property
    def _shares(self) -> Floats:
        """Of the failures that would be expected at one level throughout."""
        if self.solved.layout.segments.levels == 1:
            return np.ones(1)
        segments, exposure = self.solved.layout.segments, self.solved.exposure
        counts = (1 / exposure.values.coef[:, SHAPE]) @ (exposure.power[:, 1] - exposure.power[:, 0])
        counts *= self.solved.engine.sizes(exposure)[segments.owner]
        totals = sum_by(segments.period, counts, segments.levels) / np.exp(exposure.values.log_levels)
        return np.asarray(totals / totals.sum())

    def log_average(self, log_levels: Floats) -> Floats:
        return np.asarray(np.log(np.exp(log_levels) @ self._shares))

    def log_present(self, log_levels: Floats) -> Floats:
        """The mean of the last four quarters, so that a season cancels out."""
        return np.asarray(np.log(np.exp(log_levels @ self._last_year.T).mean(axis=-1)))

    def relative_present(self, log_levels: Floats) -> Floats:
        return np.exp(self.log_present(log_levels) - self.log_average(log_levels))

    @cached_property
    def _last_year(self) -> Floats:
        """(quarters, periods): each quarter's log level, carried over any step that the last year has seen.

        A step shows where the latest two or three quarters are all well off those of a year before, and the
        others are not.
        """
        solved, record = self.solved, self.solved.record
        last, span = record.slack_days.min(), record.span_days
        middles = (np.arange(8) + 0.5) * QUARTER_DAYS
        middles = middles[: max(int((middles < span).sum()), 1)]
        quarters = np.eye(solved.layout.segments.levels)[solved.form.periods.of(last + middles)]
        if len(quarters) < 8:
            return quarters[:4]
        yearly, slots = quarters[:4] - quarters[4:], solved.layout.level_slots
        covariance, changes = (
            solved.optimum.covariance[np.ix_(slots, slots)],
            yearly @ solved.values.log_levels,
        )
        best, found = _LEAST_STEP, quarters[:4]
        for recent in (2, 3):
            step = yearly[:recent].mean(axis=0) - yearly[recent:].mean(axis=0)
            size, error = float(step @ solved.values.log_levels), np.sqrt(step @ covariance @ step)
            shared = (np.sign(size) * changes[:recent]).min() > 0.7 * abs(size)
            if shared and abs(size) > max(best, 3 * error):
                best, found = abs(size), quarters[:4] + np.outer(np.arange(4) >= recent, step)
        return found


class CalendarTest(NamedTuple):
    """What the calendar says of a form that has no levels."""

    solved: Solved | None
    """The same form with calendar levels. None where the record cannot be split into periods."""
    statistic: float = 0.0
    threshold: float = np.inf
    one_age: bool = False
    """Whether the units in service at any one time are nearly of one age, or too few to compare their ages."""
    cohorts: Solved | None = None
    """The form with a level for each cohort instead, where that explains the record better."""
    matters: bool = False
    """Whether the levels move the shape, or the present rate, by enough to change a decision."""
    seasonal: Bools | bool = False
    """The modes whose rise a season could give, in a record of under a year."""

    @property
    def clear(self) -> bool:
        return self.statistic > self.threshold and self.matters and not self.one_age and self.cohorts is None


def examine_calendar(solver: Solver, given: Solved) -> CalendarTest:
    """`given` may have calendar levels or not."""
    base = solver.solve(given.form._replace(periods=ONE_PERIOD), given) or given
    # Among units of one age a season would pass for a misfit, so there whole years are compared.
    one_age = _is_of_one_age(base)
    seasonal = (base.last_shapes()[0] < _BEYOND_SEASON) & (solver.record.span_days < YEAR_DAYS)
    periods = choose_periods(solver.record, "calendar", 4 if one_age else 1)
    solved = solver.solve(base.form._replace(periods=periods), given) if periods.edges else None
    if solved is None:
        return CalendarTest(None, one_age=one_age, seasonal=seasonal)
    statistic, degrees = solved.gain_over(base), len(periods.edges)
    threshold, cohorts = float(chdtri(degrees, FALSE_ALARM)), None
    if statistic > threshold and not one_age:
        by_cohort = choose_periods(solver.record, "cohort")
        rival = solver.solve(base.form._replace(periods=by_cohort), base)
        if rival and rival.gain_over(base) - 2 * len(by_cohort.edges) > statistic - 2 * degrees:
            cohorts = rival
    present = Levels(solved).relative_present(solved.values.log_levels)
    shifts = np.abs(np.log(solved.last_shapes()[0] / base.last_shapes()[0]))
    weights = solved.events[solved.last_law]
    matters = abs(np.log(present)) > LEVEL_MOVED or shifts @ weights > SHAPE_MOVED * weights.sum()
    # A shape that the levels push to its bound is no estimate to act on.
    matters = matters and (
        one_age or solved.last_shapes()[0].min() > LEAST_SHAPE or base.last_shapes()[0].min() <= LEAST_SHAPE
    )
    return CalendarTest(solved, statistic, threshold, one_age, cohorts, bool(matters), seasonal)


def could_be_the_calendar(solver: Solver, solved: Solved) -> bool:
    """Whether a turn in the age curve may be a passing change: ages cannot be compared, and the record is short or
    its quarters misfit.
    """
    if solved.form.periods.edges or not _is_of_one_age(solved):
        return False
    if solver.record.span_days < YEAR_DAYS:
        return True
    periods = choose_periods(solver.record, "calendar")
    levelled = solver.solve(solved.form._replace(periods=periods), solved) if periods.edges else solved
    return levelled is None or levelled.gain_over(solved) > chdtri(len(periods.edges), FALSE_ALARM)


def _is_of_one_age(solved: Solved) -> bool:
    counts, size = solved.record.counts, solved.record.size
    few = counts.sum() ** 2 < _FEWEST_UNITS * (counts**2 / size).sum()
    return bool(few) or age_contrast(solved) < _LEAST_CONTRAST


def age_contrast(solved: Solved) -> float:
    """The share of the variance of log virtual age that lies between like units in service on the same day."""
    segments, record, exposure = solved.layout.segments, solved.record, solved.exposure
    dates = np.quantile(
        record.days_ago(record.event_window, record.failures.age), (np.arange(_DATES) + 0.5) / _DATES
    )
    offset, pace = segments.interventions.age[segments.anchor], record.per_day[segments.window]
    latest, earliest = (
        record.days_ago(segments.window, offset + age) for age in (segments.end, segments.start)
    )
    weight, means, variances = solved.engine.sizes(exposure)[segments.owner], [], []
    for date in dates:
        if (on := (latest <= date) & (date < earliest) & (weight > 0)).any():
            logs = np.log(exposure.age[0, on] + (earliest[on] - date) * pace[on])
            means.append(np.average(logs, weights=weight[on]))
            # A covariate that marks the cohort, such as a model of machine, absorbs the ages' differences.
            basis = record.basis[segments.owner[on]]
            weighted = basis.T * weight[on]
            fitted = basis @ np.linalg.lstsq(weighted @ basis, weighted @ logs, rcond=None)[0]
            variances.append(np.average((logs - fitted) ** 2, weights=weight[on]))
    return float(np.mean(variances) / (np.mean(variances) + np.var(means) + 1e-12)) if means else 0.0


class Wear(NamedTuple):
    """Whether each mode's wear-out survives the calendar. `doubt` says why some does not, as a clause."""

    survives: Bools
    doubt: str = ""
    caveat: str = ""


def judge_wear(calendar: CalendarTest, modes: int, level: float) -> Wear:
    every = np.ones(modes, dtype=bool)
    alike = "similar units are few, or all of nearly one age, so age and calendar time cannot be told apart"
    if calendar.one_age:
        if calendar.statistic > calendar.threshold and calendar.matters:
            return Wear(
                ~every,
                f"{alike}, and the rate has moved from year to year in a way that age does not explain",
            )
        return Wear(
            every & np.logical_not(calendar.seasonal),
            f"{alike}, and with under a year of records the rise may be a season"
            if np.any(calendar.seasonal)
            else "",
            f"{alike.capitalize()}: the rise in the failure rate is taken to be wear-out.",
        )
    if calendar.solved is None:
        return Wear(every)
    survives = calendar.solved.wears(level)
    if calendar.cohorts is not None and (survives & ~calendar.cohorts.wears(level)).any():
        doubt = "older units fail more because of when they were built, and not as each one ages"
        return Wear(survives & calendar.cohorts.wears(level), doubt)
    doubt = (
        "old units are not shown to fail more than young ones in the same months, so the rise may come from the "
        "calendar, such as a change in recording"
    )
    return Wear(survives, "" if survives.all() else doubt)
