"""The `warranty_rates` table: cumulative claims and cost, by month of entry and months in service."""

import numpy as np
import polars as pl

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.measures import reasons
from prefect_reliability.measures.days import anniversary, as_dates, days_of, reported_days
from prefect_reliability.measures.intervals import between_units, ratio, total_interval
from prefect_reliability.measures.logbook import Logbook
from prefect_reliability.measures.service import NEVER
from prefect_reliability.schemas.dates import first_day, month_of

_MOST_MONTHS = 240
_LEAST_REPORTED = 0.2
"""A month in service counts once this share of its claims should have been reported."""


def warranty_rows(book: Logbook, delay: ReportingDelay | None, level: float, by_mode: bool) -> pl.DataFrame:
    """Each claim is weighted by 1 over the share of its month in service that has had time to be reported."""
    if book.span is None or not book.from_new.any():
        return pl.DataFrame({"reason": [reasons.NO_COHORT if book.dated else reasons.UNDATED]})
    entry = days_of(book.units["in_service_date"])
    entry = np.where(book.from_new, entry, entry[book.from_new].min())
    months = _ServiceMonths(entry, book, delay)
    reach = np.minimum(months.whole(_followed_to(book, entry)), months.reportable) * book.from_new
    if not reach.any():
        return pl.DataFrame({"reason": [reasons.NO_COHORT]})
    age = months.holding(book.jobs.unit, book.jobs.day + _later_breaks(book))
    counted = (age <= reach[book.jobs.unit]) & (book.jobs.failures > 0)
    frames = []
    for modes in (False, True)[: 1 + (by_mode and book.modes.recorded)]:
        rows = book.mode_order[counted[book.mode_order]] if modes else np.flatnonzero(counted)
        frames.append(_ClaimCurves(book, months, reach, rows, age[rows], modes).table(level))
    return pl.concat(frames, how="diagonal").with_columns(level=level)


class _ServiceMonths:
    """Each unit's months in service. Month m ends m calendar months after its entry."""

    def __init__(self, entry: Ints, book: Logbook, delay: ReportingDelay | None) -> None:
        self.month = month_of(entry)
        self.cohorts, self.cohort = _distinct(self.month)
        days, self.entry_day = _distinct(entry)
        cover = book.model.limit.get("days", np.inf) / MONTH_DAYS
        self.most = int(max(min(np.ceil(cover - 0.1), _MOST_MONTHS, (book.as_of - days[0]) // 28), 1))
        ends = [anniversary(days, month) for month in range(self.most + 2)]
        self.ends = np.column_stack(ends)
        """(days of entry, months): the last day of each month in service, from month 0."""
        self.weight: Floats | None = None
        self.reportable: Ints | int = self.most
        if delay is not None:
            known = [reported_days(delay, book.as_of, ends[at] + 1, ends[at + 1]) for at in range(self.most)]
            share = np.column_stack(known) / np.diff(self.ends[:, :-1])
            self.weight = 1 / np.clip(share, _LEAST_REPORTED, 1)
            self.reportable = (share >= _LEAST_REPORTED).sum(axis=1)[self.entry_day]

    def whole(self, last: Ints) -> Ints:
        """How many months each unit had completed by its day `last`."""
        month = np.clip(month_of(last) - self.month, 0, self.most + 1)
        return np.clip(month - (last < self.ends[self.entry_day, month]), 0, self.most)

    def holding(self, unit: Ints, day: Ints) -> Ints:
        """The month in service that holds each day."""
        month = np.clip(month_of(day) - self.month[unit], 0, self.most + 1)
        return np.maximum(month + (day > self.ends[self.entry_day[unit], month]), 1)


def _distinct(values: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with its inverse, for whole numbers in a narrow range."""
    low = values.min()
    seen = np.bincount(values - low) > 0
    return np.flatnonzero(seen) + low, (np.cumsum(seen) - 1)[values - low]


def _later_breaks(book: Logbook) -> Ints | int:
    """For each job, the days of its unit's later breaks in service, by which its entry is moved on."""
    if book.spells.is_empty():
        return 0
    jobs = pl.DataFrame({"unit": book.jobs.unit, "start": as_dates(book.jobs.day)})
    spell = jobs.join_asof(book.spells, on="start", by="unit", check_sortedness=False)
    return spell["later"].fill_null(0).to_numpy()


def _followed_to(book: Logbook, entry: Ints) -> Ints:
    """The day up to which each unit counts.

    One that left by failing, or by running out of cover, still counts while its cohort does: to drop the first
    would hide failures, and to drop the second would overstate what a unit sold goes on to cost.
    """
    jobs, limit, last = book.jobs, book.model.limit, book.last
    month = month_of(entry) - month_of(entry).min()
    of_cohort = np.full(month.max() + 1, -NEVER)
    np.maximum.at(of_cohort, month, last)
    stays = (book.units["retired"].to_numpy() > last) & bool(limit.keys() - {"days"})
    stays[jobs.unit[(jobs.day >= last[jobs.unit]) & (jobs.failures > 0)]] = True
    followed = np.where(stays, of_cohort[month], last)
    followed[followed - entry >= limit.get("days", np.inf)] = book.observed_to
    return np.maximum(followed, entry)


class _ClaimCurves:
    """Running totals by slot, cohort and month, over the units that have reached that month.

    The first cohort stands for all of them together.
    """

    def __init__(
        self, book: Logbook, months: _ServiceMonths, reach: Ints, rows: Ints, age: Ints, by_mode: bool
    ) -> None:
        self.book, self.months, self.rows = book, months, rows
        self.names = book.modes.names if by_mode else [None]
        self.shape = (len(self.names), len(months.cohorts), months.most + 2)
        unit = book.jobs.unit[rows]
        slot = book.modes.code[rows] if by_mode else 0
        curve = (slot * self.shape[1] + months.cohort[unit]) * self.shape[2]
        self.enters, self.leaves = curve + age, curve + reach[unit] + 1
        self.weight = None if months.weight is None else months.weight[months.entry_day[unit], age - 1]
        track = unit * self.shape[0] + slot
        self.opens = np.flatnonzero(np.diff(track, prepend=-1))
        left = np.bincount(
            months.cohort * self.shape[2] + reach, book.quantity, self.shape[1] * self.shape[2]
        ).astype(float)
        self.units = _with_all(np.cumsum(left.reshape(1, *self.shape[1:])[..., ::-1], axis=-1)[..., ::-1])

    def table(self, level: float) -> pl.DataFrame:
        jobs, rows = self.book.jobs, self.rows
        cohort, month = np.nonzero(self.units[0, :, 1:] > 0)
        cells = (slice(None), cohort, month + 1)
        units, claims = self.units[cells], jobs.failures[rows]
        reported = self._running(claims)[cells]
        amounts = {"claims_per_thousand": (claims, 1000.0)}
        reason = None if jobs.cost is not None else reasons.NO_COST
        if jobs.cost is not None:
            blank = np.isnan(cost := jobs.cost[rows])
            reason = (reasons.NO_COST if blank.all() else reasons.SOME_UNCOSTED) if blank.any() else None
            if reason != reasons.NO_COST:
                amounts["cost_per_unit"] = (np.where(blank, 0.0, cost), 1.0)
        figures = {"units": np.broadcast_to(units, reported.shape), "claims": reported}
        for name, (values, scale) in amounts.items():
            values = values if self.weight is None else values * self.weight
            total = reported if values is claims else self._running(values)[cells]
            squares = self._running(values * values / claims)[cells]
            variance = np.maximum(squares, self._scatter(values, total, units, cells, level))
            together = cohort == 0
            typical = ratio(squares[:, together].sum(axis=1), np.abs(total[:, together]).sum(axis=1))[:, None]
            bounds = total_interval(total, variance, np.fmax(typical, 1) if scale > 1 else typical, level)
            for end, amount in zip(("", "_lower", "_upper"), (total, *bounds), strict=True):
                figures[name + end] = scale * amount / units
            figures.setdefault("reported_share", ratio(reported, total))
        entered = pl.concat([pl.Series([None], dtype=pl.Date), as_dates(first_day(self.months.cohorts))])
        slots = len(self.names)
        return pl.DataFrame(
            {
                "mode": pl.Series(self.names, dtype=pl.String).gather(
                    np.repeat(np.arange(slots), len(month))
                ),
                "cohort": entered.gather(np.tile(cohort, slots)),
                "months_in_service": np.tile(month + 1, slots),
                **{name: values.ravel() for name, values in figures.items()},
            }
        ).with_columns(reason=pl.lit(reason, pl.String))

    def _scatter(
        self, values: Floats, total: Floats, units: Floats, cells: tuple, level: float
    ) -> Floats | float:
        """The variance of `total`, from the spread of the units' own running totals."""
        if self.book.has_batches or not len(values):
            return 0.0
        before = np.cumsum(values) - values
        before -= np.repeat(before[self.opens], np.diff(self.opens, append=len(values)))
        squares = self._running(values * (values + 2 * before))[cells]
        return between_units(squares - total**2 / units, units, level)

    def _running(self, values: Floats) -> Floats:
        size = int(np.prod(self.shape))
        steps = np.bincount(self.enters, values, size) - np.bincount(self.leaves, values, size)
        totals = np.cumsum(steps.reshape(self.shape), axis=-1, dtype=float)
        # What is left when units leave must be nothing, and not a rounding error.
        totals[np.abs(totals) < 1e-11 * np.abs(totals).max(axis=-1, keepdims=True)] = 0
        return _with_all(totals)


def _with_all(by_cohort: Floats) -> Floats:
    return np.concatenate([by_cohort.sum(axis=1, keepdims=True), by_cohort], axis=1)
