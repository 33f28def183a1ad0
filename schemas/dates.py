"""Arithmetic on calendar months and days."""

import calendar
from datetime import date, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray


def day_number(day: date) -> int:
    """Days since 1970, as a column of dates holds them."""
    return (day - date(1970, 1, 1)).days


def month_of(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """From day numbers to months since January 1970. Millions of days hold few distinct ones, so they are looked up."""
    if not len(days):
        return days
    first = days.min()
    return np.arange(first, days.max() + 1).astype("M8[D]").astype("M8[M]").astype(np.int64)[days - first]


def first_day(months: NDArray[np.int64]) -> NDArray[np.int64]:
    """From months since January 1970 to the day number on which each begins."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def month_cuts(as_of: date, months: int) -> NDArray[np.float64]:
    """The days from the eve of this calendar month to `as_of`, then from the eve of each month before."""
    starts = (add_months(as_of.replace(day=1), -back) for back in range(months))
    return np.array([(as_of - start).days + 1 for start in starts], dtype=float)


def days_ago(dates: pl.Series, as_of: date) -> NDArray[np.float64]:
    """Infinite for an event with no date."""
    return day_number(as_of) - dates.cast(pl.Int64).cast(pl.Float64).fill_null(-np.inf).to_numpy()


def add_months(day: date, months: int) -> date:
    """The same day of another month. A month's last day stays the last."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    length = calendar.monthrange(year, month + 1)[1]
    return date(year, month + 1, length if (day + timedelta(1)).day == 1 else min(day.day, length))
