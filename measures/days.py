"""Days, counted from 1970, and the periods that they fall in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.schemas.dates import first_day, month_of


def days_of(dates: pl.Series) -> Ints:
    """A missing date is day 0."""
    return dates.to_physical().fill_null(0).cast(pl.Int64).to_numpy()


def as_dates(days: Ints) -> pl.Series:
    return pl.Series(days, dtype=pl.Int32).cast(pl.Date)


def anniversary(days: Ints, months: Ints | int) -> Ints:
    """The same day of the month, so many months on, or that month's last.

    Unlike `add_months`, it takes 28 February to 28 March: a month in service runs from the day of sale.
    """
    month = month_of(days)
    return np.minimum(first_day(month + months) + days - first_day(month), first_day(month + months + 1) - 1)


def reported_days(delay: ReportingDelay | None, as_of: int, first: Ints, last: Ints) -> Floats:
    """The days from `first` to `last`, each weighted by the chance that an event on it is reported by `as_of`."""
    if delay is None:
        return last - first + 1.0
    known_to = np.minimum(last[..., None], as_of - delay.days)
    return np.maximum(known_to - first[..., None] + 1, 0) @ delay.weights


@dataclass(frozen=True, eq=False)
class ReportingPeriods:
    """Periods end to end: each holds the days from one of `edges` up to, and not including, the next."""

    edges: Ints

    @classmethod
    def months(cls, first: int, last: int) -> "ReportingPeriods":
        """Calendar months, the last of which stops on `last`."""
        begin, end = month_of(np.array([first, last]))
        return cls(np.append(first_day(np.arange(begin, end + 1)), last + 1))

    @classmethod
    def year_to(cls, last: int) -> "ReportingPeriods":
        after = np.array([last + 1])
        return cls(np.append(anniversary(after, -12), after))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def _by_day(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.edges))

    def of(self, days: Ints) -> Ints:
        """The period of each day, all of which lie in one."""
        return self._by_day[days - self.edges[0]]

    def overlap(self, period: Ints | int, first: Ints, last: Ints) -> Ints:
        """How many of the days from `first` to `last` lie in `period`."""
        return np.maximum(
            np.minimum(last + 1, self.edges[1:][period]) - np.maximum(first, self.edges[period]), 0
        )

    def daily(self, first: Ints, last: Ints, weight: Floats) -> Floats:
        """For each day of the periods, the weight of the stretches that hold it."""
        size = len(self._by_day)
        opens, closes = (
            np.bincount(np.clip(days - self.edges[0], 0, size), weight, size + 1)
            for days in (first, last + 1)
        )
        return np.cumsum(opens - closes)[:-1].round(6)

    def total(self, daily: Floats) -> Floats:
        return sum_by(self._by_day, daily, len(self))
