"""A sample of lives, checked."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, as_floats, refuse
from prefect_reliability.estimators.core.errors import InvalidDataError


@dataclass(frozen=True, eq=False)
class Lives:
    """Lives above zero. A column that no life needs is None."""

    time: Floats
    failed: Bools
    count: Floats | None = None
    entry: Floats | None = None
    after: Floats | None = None
    """A failure lies in (after, time]. NaN where its age is exact, and for survivors."""
    design: Floats | None = None
    """The covariates of each life: (lives, terms)."""

    @property
    def weights(self) -> Floats:
        return np.ones_like(self.time) if self.count is None else self.count

    @property
    def units(self) -> float:
        return len(self.time) if self.count is None else float(self.count.sum())

    @property
    def failures(self) -> float:
        return float(np.count_nonzero(self.failed) if self.count is None else self.count @ self.failed)

    def only(self, rows: Bools) -> "Lives":
        columns = (None if c is None else c[rows] for c in (self.count, self.entry, self.after, self.design))
        return Lives(self.time[rows], self.failed[rows], *columns)

    def of_reference_unit(self, coef: Floats) -> "Lives":
        """Each life on the reference unit's scale of age, given the coefficients on the log life."""
        if self.design is None:
            return self
        pace = np.exp(-self.design @ coef)
        entry, after = (None if ages is None else ages * pace for ages in (self.entry, self.after))
        return Lives(self.time * pace, self.failed, self.count, entry, after)

    def joined(self, other: "Lives") -> "Lives":
        def both(name: str, blank: float) -> Floats | None:
            pairs = [(getattr(lives, name), len(lives.time)) for lives in (self, other)]
            if all(column is None for column, _ in pairs):
                return None
            return np.concatenate([np.full(size, blank) if c is None else c for c, size in pairs])

        return Lives(
            np.concatenate([self.time, other.time]),
            np.concatenate([self.failed, other.failed]),
            both("count", 1.0),
            both("entry", 0.0),
            both("after", np.nan),
            both("design", 0.0),
        )


def joined(lives: Lives, others: list[Lives]) -> Lives:
    return reduce(Lives.joined, others, lives)


def as_lives(time: Any, failed: Any = None, count: Any = None, entry: Any = None, after: Any = None) -> Lives:
    """Check a caller's columns. Rows that say nothing, such as a survivor at age zero, are dropped."""
    return checked_lives(time, failed, count, entry, after)[0]


def checked_lives(time: Any, failed: Any, count: Any, entry: Any, after: Any) -> tuple[Lives, Bools]:
    """`as_lives`, and which rows it kept."""
    time = as_floats(time, "time")
    failed = np.ones(len(time), dtype=bool) if failed is None else _flags(failed)
    count = None if count is None else as_floats(count, "quantity")
    entry = None if entry is None else as_floats(entry, "start")
    after = None if after is None else as_floats(after, "after", blanks=True)
    for name, column in (("failed", failed), ("quantity", count), ("start", entry), ("after", after)):
        if column is not None and column.shape != time.shape:
            raise InvalidDataError(f"`{name}` has {column.size} values, but `time` has {len(time)}.")

    empty = time <= 0
    if empty.any():
        refuse(time < 0, "`time` is negative")
        refuse(empty & failed, "A failure has age zero", "Leave out parts that were dead on arrival.")
    if count is not None:
        refuse(count < 0, "`quantity` is negative")
        empty |= count == 0
    if entry is not None:
        refuse(entry < 0, "`start` is negative")
        refuse((entry > time) | ((entry == time) & failed), "`start` is not before `time`")
        empty |= entry == time
        entry = entry if entry.any() else None
    if after is not None:
        after = np.where(failed & (after != time), after, np.nan)
        refuse((after < 0) | (after > time), "`after` does not lie between zero and `time`")
        after = None if np.isnan(after).all() else np.maximum(after, 0.0 if entry is None else entry)
    lives = Lives(time, failed, count, entry, after)
    return lives.only(~empty) if empty.any() else lives, ~empty


def _flags(values: Any) -> Bools:
    flags = np.atleast_1d(np.asarray(values))
    if flags.dtype != bool:
        numbers = as_floats(flags, "failed")
        flags = numbers == 1
        refuse(~flags & (numbers != 0), "`failed` is neither true nor false")
    return flags
