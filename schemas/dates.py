"""Arithmetic on calendar months and days."""

import calendar
from datetime import date, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray


def month_cuts(as_of: date, months: int) -> NDArray[np.float64]:
    """The days from the eve of this calendar month to `as_of`, then from the eve of each month before."""
    starts = (add_months(as_of.replace(day=1), -back) for back in range(months))
    return np.array([(as_of - start).days + 1 for start in starts], dtype=float)


def days_ago(dates: pl.Series, as_of: date) -> NDArray[np.float64]:
    """Infinite for an event with no date."""
    return (as_of - date(1970, 1, 1)).days - dates.cast(pl.Int64).cast(pl.Float64).fill_null(
        -np.inf
    ).to_numpy()


def add_months(day: date, months: int) -> date:
    """The same day of another month. A month's last day stays the last."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    length = calendar.monthrange(year, month + 1)[1]
    return date(year, month + 1, length if (day + timedelta(1)).day == 1 else min(day.day, length))
