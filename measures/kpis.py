"""The `kpis` table: each measure by calendar month, and over the last twelve months."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.measures import reasons
from prefect_reliability.measures.days import ReportingPeriods, as_dates, reported_days
from prefect_reliability.measures.intervals import (
    between_units,
    mean_interval,
    ratio,
    share_interval,
    total_interval,
)
from prefect_reliability.measures.logbook import Logbook
from prefect_reliability.measures.sums import Exposure, MeasureCells
from prefect_reliability.schemas.dates import first_day, month_of

KPIS = (
    "failures",
    "failure_rate",
    "mtbf",
    "mttr",
    "availability",
    "downtime_hours",
    "cost",
    "planned_share",
    "repeat_share",
)
_ALL_REPORTED = 0.98
_FEWEST_UNITS_FOR_A_MEAN = 4
Cases = tuple[tuple[np.ndarray | bool, str], ...]


@dataclass(frozen=True, eq=False)
class Measure:
    """One measure by slot and period. A cell's reason is that of the first of `cases` that holds there."""

    estimate: Floats
    lower: Floats
    upper: Floats
    cases: Cases = ()
    planned: Floats | float = np.nan

    def null_where(self, lacking: np.ndarray, reason: str) -> "Measure":
        estimate, lower, upper = (
            np.where(lacking, np.nan, one) for one in (self.estimate, self.lower, self.upper)
        )
        return Measure(estimate, lower, upper, ((lacking, reason), *self.cases), self.planned)


def kpi_rows(
    book: Logbook, delay: ReportingDelay | None, level: float, repeat_days: int, by_mode: bool
) -> pl.DataFrame:
    """A measure that the data can never give has one row, for the last twelve months, with its reason."""
    if book.span is None:
        return pl.DataFrame({"kpi": KPIS, "reason": reasons.NO_SERVICE if book.dated else reasons.UNDATED})
    lacking = _lacking(book)
    repeats = None if "repeat_share" in lacking else book.repeats(repeat_days)
    year, months = (
        Exposure.of(book, one)
        for one in (ReportingPeriods.year_to(book.span[1]), ReportingPeriods.months(*book.span))
    )
    frames = [
        pl.DataFrame(
            {"kpi": lacking.keys(), "reason": lacking.values()}, dict.fromkeys(("kpi", "reason"), pl.String)
        )
    ]
    for modes in (False, True)[: 1 + (by_mode and book.modes.recorded)]:
        sizes = _Sizes(book, modes)
        tallies = [
            _KpiTally(MeasureCells.of_jobs(book, one, modes, level), sizes, repeats) for one in (year, months)
        ]
        recent = dict(tallies[0].measures())
        for tally, measures in zip(tallies, (recent, dict(tallies[1].measures())), strict=True):
            frames.append(_rows(tally, measures, tallies[0], recent, delay))
    rows = pl.concat(frames, how="diagonal").with_columns(level=level)
    return rows.sort("mode", pl.col("kpi").cast(pl.Enum(KPIS)), "period_start")


def _lacking(book: Logbook) -> dict[str, str]:
    lacking: dict[str, str] = {}
    if book.jobs.hours is None:
        lacking |= dict.fromkeys(("mttr", "availability", "downtime_hours"), reasons.NO_DOWNTIME)
    if book.jobs.cost is None:
        lacking["cost"] = reasons.NO_COST
    if book.jobs.planned is None:
        lacking["planned_share"] = reasons.NO_PLANNED_WORK
    if book.has_batches:
        lacking["repeat_share"] = reasons.BATCHES
    return lacking


class _Sizes:
    """How large each slot's amounts run over the whole record, since one period's few may miss the large ones."""

    def __init__(self, book: Logbook, by_mode: bool) -> None:
        self.book, self.slots = book, len(book.modes.names) + 1 if by_mode else 1
        self.members: Floats | float = 1.0
        """How many separate events each job is."""
        if book.has_batches:
            self.members = np.where(book.quantity[book.jobs.unit] > 1, np.maximum(book.jobs.failures, 1), 1)

    def _sum(self, values: np.ndarray) -> Floats:
        sums = np.bincount(self.book.modes.code, values, self.slots) if self.slots > 1 else values.sum()
        return np.reshape(sums, (-1, 1)).astype(float)

    def _typical(self, values: Floats) -> Floats:
        return ratio(self._sum(values * values / self.members), self._sum(np.abs(values)))

    @cached_property
    def costs(self) -> Floats:
        assert self.book.jobs.cost is not None
        return np.where(np.isnan(self.book.jobs.cost), 0.0, self.book.jobs.cost)

    @cached_property
    def cost(self) -> Floats:
        """The size of the job in which a typical unit of money was spent."""
        return self._typical(self.costs)

    @cached_property
    def downtime(self) -> Floats:
        """Likewise for an hour down. The long outages that are still open say nothing of the next."""
        jobs = self.book.jobs
        assert jobs.hours is not None and jobs.net_hours is not None
        return self._typical(np.where(np.isfinite(jobs.hours), jobs.net_hours, 0.0))

    @cached_property
    def repairs(self) -> tuple[Floats, Floats]:
        """Each job's hours to restore and its number of repairs, both zero unless it is a failure that has ended."""
        jobs = self.book.jobs
        assert jobs.hours is not None
        ended = np.isfinite(jobs.hours) & (jobs.failures > 0)
        return np.where(ended, jobs.hours, 0.0), np.where(ended, self.members, 0.0)

    def repair_spread(self, level: float) -> Floats:
        """The squared coefficient of variation of the hours to restore."""
        hours, repairs = self.repairs
        count, total = self._sum(repairs), self._sum(hours)
        squares = self._sum(hours * hours / self.members) - ratio(total**2, count)
        return np.where(count > 1, ratio(between_units(squares, count, level) * count, total**2), np.nan)


class _KpiTally:
    """The measures of one set of periods, for all modes together or for each."""

    def __init__(self, cells: MeasureCells, sizes: _Sizes, repeats: Floats | None) -> None:
        self.cells, self.sizes, self.repeats = cells, sizes, repeats
        self.jobs, self.level, self.hours = cells.book.jobs, cells.level, 24 * cells.exposure.days
        self.failures = cells.total(cells.failures)

    def measures(self) -> Iterator[tuple[str, Measure]]:
        cells, jobs, none = self.cells, self.jobs, self.failures == 0
        bounds = total_interval(
            self.failures, np.maximum(self.failures, cells.scatter(cells.failures)), 1.0, self.level
        )
        yield "failures", Measure(self.failures, *bounds)
        years = self.hours / 24 / YEAR_DAYS
        idle = np.broadcast_to(years == 0, cells.shape)
        rate = Measure(ratio(self.failures, years), ratio(bounds[0], years), ratio(bounds[1], years))
        yield "failure_rate", rate.null_where(idle, reasons.NO_SERVICE)
        up, cases = self.hours, Cases(((True, reasons.ALL_HOURS_UP),))
        if jobs.hours is not None:
            down = self._downtime()
            yield "downtime_hours", down
            yield "mttr", self._mttr()
            up = np.maximum(self.hours - np.nansum(self._down_hours, axis=0), 0)
            cases = (
                () if cells.by_mode else tuple(case for case in down.cases if case[1] != reasons.NONE_TIMED)
            )
            if not cells.by_mode:
                share, lower, upper = (
                    np.clip(1 - ratio(one, self.hours), 0, 1)
                    for one in (down.estimate, down.upper, down.lower)
                )
                yield (
                    "availability",
                    Measure(share, lower, upper, down.cases).null_where(idle, reasons.NO_SERVICE),
                )
        mtbf = ratio(up, self.failures), ratio(up, bounds[1]), ratio(up, bounds[0])
        yield (
            "mtbf",
            Measure(*mtbf, ((none, reasons.NO_FAILURE_MTBF), *cases)).null_where(idle, reasons.NO_SERVICE),
        )
        if jobs.cost is not None:
            cost = self._amount(cells, self.sizes.costs[cells.rows], self.sizes.cost)
            yield "cost", self._with_blanks(cost, jobs.cost, reasons.NONE_COSTED, reasons.SOME_UNCOSTED)
        if jobs.planned is not None and not cells.by_mode:
            planned = jobs.planned[cells.rows]
            yield "planned_share", self._share(planned, planned + cells.failures, reasons.NO_WORK)
        if self.repeats is not None:
            yield "repeat_share", self._share(self.repeats[cells.rows], cells.failures, reasons.NO_FAILURE)

    def _amount(self, cells: MeasureCells, values: Floats, typical: Floats) -> Measure:
        members = self.sizes.members
        squares = values * values / (members if isinstance(members, float) else members[cells.rows])
        total, variance = cells.total(values), np.maximum(cells.total(squares), cells.scatter(values))
        planned = (
            np.nan
            if self.jobs.planned is None or cells.by_mode
            else cells.total(values * (cells.failures == 0))
        )
        return Measure(total, *total_interval(total, variance, typical, self.level), planned=planned)

    def _with_blanks(self, measure: Measure, recorded: Floats, if_all: str, if_some: str) -> Measure:
        """Failures on which the amount is blank add nothing to it, and so must be owned up to."""
        if not (blank := np.isnan(recorded)).any():
            return measure
        blanks = self.cells.total(self.cells.failures * blank[self.cells.rows])
        measure = replace(measure, cases=(*measure.cases, (blanks > 0, if_some)))
        return measure.null_where((blanks > 0) & (blanks == self.failures) & (measure.estimate == 0), if_all)

    def _downtime(self) -> Measure:
        assert self.jobs.hours is not None
        pieces, hours = self.cells.outages()
        measure = self._amount(pieces, hours, self.sizes.downtime)
        self._down_hours = measure.estimate
        is_open = pieces.total(np.isinf(self.jobs.hours[pieces.rows]) * 1.0) > 0
        measure = replace(measure, cases=((is_open, reasons.OPEN_OUTAGE),))
        return self._with_blanks(measure, self.jobs.hours, reasons.NONE_TIMED, reasons.SOME_UNTIMED)

    def _mttr(self) -> Measure:
        assert self.jobs.hours is not None
        cells = self.cells
        hours, repairs = (values[cells.rows] for values in self.sizes.repairs)
        total, count = cells.total(hours), cells.total(repairs)
        scatter = ratio(cells.ratio_scatter(hours, repairs, _FEWEST_UNITS_FOR_A_MEAN), total**2)
        spread = np.maximum(scatter, ratio(self.sizes.repair_spread(self.level), count))
        is_open = cells.total(np.isinf(self.jobs.hours[cells.rows]) * cells.failures) > 0
        bounds = mean_interval(total, count, spread, self.level)
        measure = Measure(ratio(total, count), *bounds, ((is_open, reasons.OPEN_REPAIR),))
        return measure.null_where(count == 0, reasons.NO_REPAIR)

    def _share(self, part: Floats, whole: Floats, if_none: str) -> Measure:
        above, below = self.cells.total(part), self.cells.total(whole)
        bounds = share_interval(above, below, self.cells.ratio_scatter(part, whole), self.level)
        return Measure(ratio(above, below), *bounds).null_where(below == 0, if_none)

    def reported_days(self, delay: ReportingDelay | None) -> Floats:
        """The days in service of each period, each weighted by the chance that a failure on it is known."""
        exposure = self.cells.exposure
        days = np.arange(exposure.periods.edges[0], exposure.periods.edges[-1])
        return exposure.periods.total(
            exposure.daily * reported_days(delay, self.cells.book.as_of, days, days)
        )


def _rows(
    tally: _KpiTally,
    measures: dict[str, Measure],
    year: _KpiTally,
    recent: dict[str, Measure],
    delay: ReportingDelay | None,
) -> pl.DataFrame:
    """What is still to be reported is expected at the rate of the last twelve months, `recent`."""
    cells, book, is_year = tally.cells, tally.cells.book, tally is year
    days, edges = cells.exposure.days, cells.exposure.periods.edges
    hidden = np.maximum(days - tally.reported_days(delay), 0)
    late = hidden > (1 - _ALL_REPORTED) * days
    over = is_year | (edges[1:] == first_day(month_of(edges[:-1]) + 1))
    names = book.modes.names if cells.by_mode else [None]
    shown = np.flatnonzero((days > 0) | tally.failures.any(axis=0) | is_year)
    slot, period = np.repeat(np.arange(len(names)), len(shown)), np.tile(shown, len(names))

    def column(values: np.ndarray | float | bool) -> np.ndarray:
        return np.broadcast_to(values, cells.shape)[slot, period]

    pieces, texts = [], {reasons.LATE_REPORTS: 1}
    for name, one in measures.items():
        unreported: Floats | float = np.nan
        if delay is not None and name in ("failures", "cost"):
            of_failures = recent[name].estimate - np.nan_to_num(recent[name].planned)
            unreported = ratio(of_failures, year.reported_days(delay)) * hidden
        reason = column(late).astype(np.int64)
        for holds, text in reversed(one.cases):
            reason[column(holds)] = texts.setdefault(text, len(texts) + 1)
        pieces.append([*map(column, (one.estimate, one.lower, one.upper, one.planned, unreported)), reason])
    *figures, reason = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    slots, periods = np.tile(slot, len(measures)), np.tile(period, len(measures))
    dates = {"period_start": as_dates(edges[periods]), "period_end": as_dates(edges[periods + 1] - 1)}
    return pl.DataFrame(
        {
            "mode": pl.Series(names, dtype=pl.String).gather(slots),
            **{name: dates.clear(len(dates)) if is_year else dates for name, dates in dates.items()},
            "kpi": pl.Series(list(measures)).gather(np.repeat(np.arange(len(measures)), len(slot))),
            **dict(zip(("estimate", "lower", "upper", "planned", "unreported"), figures, strict=True)),
            "complete": (over & ~late)[periods],
            "reason": pl.Series([None, *texts], dtype=pl.String).gather(reason),
        }
    )
