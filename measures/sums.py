"""Sums over jobs by mode and period, with the squares that show how far units differ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.measures.days import ReportingPeriods
from prefect_reliability.measures.intervals import between_units, ratio
from prefect_reliability.measures.logbook import Logbook
from prefect_reliability.schemas.outages import DAY


@dataclass(frozen=True, eq=False)
class Exposure:
    """The service of a logbook's units in some periods. Beside `days`, it takes each unit's service as unbroken."""

    periods: ReportingPeriods
    daily: Floats
    days: Floats
    units: Floats
    unbroken_days: Floats
    squared_days: Floats

    @classmethod
    def of(cls, book: Logbook, periods: ReportingPeriods) -> "Exposure":
        service, size = book.service, len(periods)
        daily = periods.daily(service.first, service.last, service.weight)
        first = np.maximum(book.first, periods.edges[0])
        seen = first <= book.last
        first, last = first[seen], book.last[seen]
        opens, closes = periods.of(first), periods.of(last)
        several = closes > opens
        head, tail = periods.overlap(opens, first, last), periods.overlap(closes, first, last) * several
        between = np.cumsum(
            np.bincount(opens + 1, several, size + 1)[:-1] - np.bincount(closes, several, size)
        )
        sums = [
            np.bincount(opens, head**power, size)
            + np.bincount(closes, tail**power * several, size)
            + between * np.diff(periods.edges) ** power
            for power in (0, 1, 2)
        ]
        return cls(periods, daily, periods.total(daily), *sums)


class MeasureCells:
    """Rows placed by slot and period. A slot is a mode, or all of them. Results are (slots, periods).

    `rows` are the jobs in order, so that those of one unit and cell are together.
    """

    def __init__(
        self, book: Logbook, exposure: Exposure, rows: Ints, period: Ints, by_mode: bool, level: float
    ) -> None:
        self.book, self.exposure, self.rows, self.level, self.by_mode = book, exposure, rows, level, by_mode
        self.shape = (len(book.modes.names) + 1 if by_mode else 1, len(exposure.periods))
        self.cell = book.modes.code[rows] * self.shape[1] + period if by_mode else period
        unit = book.jobs.unit[rows]
        opens = np.ones(len(rows), dtype=bool)
        opens[1:] = (unit[1:] != unit[:-1]) | (self.cell[1:] != self.cell[:-1])
        self._heads, self._later = np.flatnonzero(opens), np.flatnonzero(~opens)
        self._later_run = self._later - np.arange(1, len(self._later) + 1)
        self._run_cell = self.cell[self._heads]
        unit = unit[self._heads]
        self._run_days = exposure.periods.overlap(period[self._heads], book.first[unit], book.last[unit])

    @classmethod
    def of_jobs(cls, book: Logbook, exposure: Exposure, by_mode: bool, level: float) -> "MeasureCells":
        """Each job in the period of its date."""
        periods = exposure.periods
        rows = book.mode_order if by_mode else np.arange(len(book.jobs.day))
        day = book.jobs.day[rows]
        if not (inside := day >= periods.edges[0]).all():
            rows, day = rows[inside], day[inside]
        return cls(book, exposure, rows, periods.of(day), by_mode, level)

    def outages(self) -> tuple["MeasureCells", Floats]:
        """The outages, cut at the edges of the periods, and the hours of each piece."""
        jobs, periods = self.book.jobs, self.exposure.periods
        assert jobs.start is not None and jobs.end is not None
        start = np.maximum(jobs.start, periods.edges[0] * DAY)
        rows = np.flatnonzero(jobs.end > start)
        first = periods.of(start[rows] // DAY)
        count = periods.of((jobs.end[rows] - 1) // DAY) - first + 1
        rows = np.repeat(rows, count)
        period = np.repeat(first - np.cumsum(count) + count, count) + np.arange(len(rows))
        slot = self.book.modes.code[rows] * self.by_mode
        order = np.argsort((jobs.unit[rows] * self.shape[0] + slot) * len(periods) + period, kind="stable")
        rows, period, edges = rows[order], period[order], periods.edges * DAY
        seconds = np.minimum(jobs.end[rows], edges[period + 1]) - np.maximum(start[rows], edges[period])
        return MeasureCells(self.book, self.exposure, rows, period, self.by_mode, self.level), seconds / 3600

    @cached_property
    def failures(self) -> Floats:
        """Those of each row."""
        return self.book.jobs.failures[self.rows]

    def total(self, values: Floats) -> Floats:
        return self._by_cell(self.cell, values)

    def scatter(self, values: Floats) -> Floats:
        """The variance of `total`, from how far each unit's own is from its share by days in service."""
        if self.book.has_batches:
            return np.zeros(self.shape)
        own, exposure = self._by_unit(values), self.exposure
        rate = np.nan_to_num(ratio(self._sum(own), exposure.unbroken_days))
        squares = self._sum(own * own) - 2 * rate * self._sum(own * self._run_days)
        return between_units(squares + rate**2 * exposure.squared_days, exposure.units, self.level)

    def ratio_scatter(self, part: Floats, whole: Floats, fewest_units: int = 2) -> Floats:
        """The variance of the total of `part`, from how far each unit's own is from its share by `whole`."""
        if self.book.has_batches:
            return np.zeros(self.shape)
        above, below = self._by_unit(part), self._by_unit(whole)
        share = np.nan_to_num(ratio(self._sum(above), self._sum(below)))
        residual, units = above - share.ravel()[self._run_cell] * below, self._sum(below > 0)
        return between_units(self._sum(residual * residual), units, self.level) * (units >= fewest_units)

    def _by_unit(self, values: Floats) -> Floats:
        own = values[self._heads]
        np.add.at(own, self._later_run, values[self._later])
        return own

    def _sum(self, by_unit: np.ndarray) -> Floats:
        return self._by_cell(self._run_cell, by_unit)

    def _by_cell(self, cell: Ints, values: np.ndarray) -> Floats:
        return sum_by(cell, values, self.shape[0] * self.shape[1]).reshape(self.shape)
