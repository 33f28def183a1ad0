"""Lives measured on several scales at once, checked and made ready for every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints, as_floats, as_frame, refuse
from prefect_reliability.estimators.core.covariates import Encoding, encode
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier, kaplan_meier

SLOWEST = 1e-3
"""A meter that stood still counts as moving at this part of its mean rate, so no one failure vetoes a scale."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Lives along the last axis. Points are (measures, lives)."""

    start: Floats
    end: Floats
    after: Floats
    """A failure that was only bracketed lies between here and `end`. NaN for the other lives."""
    failed: Bools
    count: Floats
    original: Bools
    """Whether the part came with the unit. These lives stand for the fleet, each unit once."""
    visible: Floats
    """(2, lives): two parts of the way from `start` to `end` up to which a failure may have been reported."""
    chance: Floats
    """The chance of the first of those two."""
    number: Ints
    """The row in the caller's frame."""
    design: Floats
    """(terms, lives): the covariates, each zero for the reference unit."""

    def __len__(self) -> int:
        return len(self.count)

    def take(self, keep: Any) -> "Rows":
        return Rows(*(getattr(self, one.name)[..., keep] for one in fields(self)))

    @property
    def bracketed(self) -> Bools:
        return np.asarray(~np.isnan(self.after).all(axis=0))

    def along(self, part: Floats) -> Floats:
        """The point that part of the way from `start` to `end`."""
        return self.end - (1 - part) * (self.end - self.start)

    def at_reference(self, coef: Floats) -> "Rows":
        """Each life stretched to that of a reference unit that is as worn."""
        if not len(coef):
            return self
        pace = np.exp(-coef @ self.design)
        return replace(
            self,
            start=self.start * pace,
            end=self.end * pace,
            after=self.after * pace,
            design=0 * self.design,
        )

    def kaplan_meier(self, start: Floats, end: Floats) -> KaplanMeier:
        """Given each life's ages on some scale, which need not have moved between the two."""
        entry = np.minimum(start, end * (1 - 1e-12)) if start.any() else None
        return kaplan_meier(end, self.failed, quantity=self.count, start=entry)

    def reported_end(self) -> Floats:
        """The mean point up to which a failure would have been reported."""
        return self.along(self.chance * self.visible[0] + (1 - self.chance) * self.visible[1])


@dataclass(frozen=True, eq=False)
class UnknownUsageRows:
    """Lives never read on one meter, and the distribution of its rate."""

    rows: Rows
    meter: int
    usage: UnknownUsage
    """Its windows are those of `rows`, in order."""
    truncated: bool = True
    """Whether units that failed before their records began are absent, so late entrants are the lighter users."""
    apart: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The `number` of each read life that is no part of the sample of rates."""


@dataclass(frozen=True, eq=False)
class UsageLives:
    """`rows` are known on every measure. Their paths run straight from point to point."""

    names: tuple[str, ...]
    rows: Rows
    reading_number: Ints
    readings: Floats
    """(measures, readings): known points of the lives whose `number` is `reading_number`."""
    unknown_usage: UnknownUsageRows | None = None
    encoding: Encoding = field(default_factory=Encoding)

    @property
    def clock(self) -> int:
        """The measure against which usage rates are taken."""
        return clock_of(self.names)

    @property
    def parts(self) -> list[Rows]:
        return [self.rows, self.unknown_usage.rows] if self.unknown_usage else [self.rows]

    @property
    def units(self) -> int:
        return round(sum(float(part.count.sum()) for part in self.parts))

    @property
    def events(self) -> int:
        return round(sum(float(part.count @ part.failed) for part in self.parts))

    @cached_property
    def without_failures(self) -> Bools:
        """The terms that are zero for every failure, such as a category with none."""
        return np.count_nonzero(np.hstack([part.design[:, part.failed] for part in self.parts]), axis=1) == 0

    def referred_to(self, unit: Floats) -> "UsageLives":
        """With the unit of this design row as the reference."""
        known, *unread = (replace(part, design=part.design - unit[:, None]) for part in self.parts)
        lives = replace(
            self, rows=known, unknown_usage=self.unknown_usage and replace(self.unknown_usage, rows=unread[0])
        )
        vars(lives)["without_failures"] = self.without_failures
        return lives

    def used_on_all(self) -> "UsageLives":
        """Without the lives that stayed at zero on some measure, which a multiplicative scale never ages."""
        used = (self.rows.end > 0).all(axis=0)
        return self if used.all() else replace(self, rows=self.rows.take(used))


def clock_of(names: Sequence[str]) -> int:
    return names.index("days") if "days" in names else 0


def read_rows(
    table: Any, scales: Sequence[str], delay: ReportingDelay | None = None, design: Floats | None = None
) -> Rows:
    """Check a frame of lives. With `delay` it needs slack_days, days and any start:days."""
    if isinstance(scales, str) or len(set(scales)) < max(len(scales), 2):
        raise InvalidDataError('`scales` must name two or more different columns, such as ["days", "miles"].')
    frame = as_frame(table, "lives", scales)
    end = np.array([_numbers(frame, name, np.nan) for name in scales])
    start = np.array([np.nan_to_num(_numbers(frame, f"start:{name}", 0.0)) for name in scales])
    after = np.array([_numbers(frame, f"after:{name}", np.nan) for name in scales])
    failed, count = _numbers(frame, "failed", 1.0), _numbers(frame, "quantity", 1.0)
    refuse(~np.isin(failed, (0, 1)), "`failed` must be true or false")
    refuse(np.isnan(count), "`quantity` is missing")
    refuse((start > end).any(axis=0), "A life starts after its end")
    refuse((failed == 1) & (end == 0).all(axis=0), "A failure is at zero on every scale")
    after[:, (failed == 0) | ~(after < end).any(axis=0) & ~(after > end).any(axis=0)] = np.nan
    bracketed = ~np.isnan(after).all(axis=0)
    refuse((after > end).any(axis=0), "`after` lies beyond the life's end")
    with np.errstate(all="ignore"):
        # A bracket known on one measure is carried to the others along the straight path.
        part = np.fmax.reduce((after - start) / (end - start), axis=0)
    after = np.where(
        bracketed, np.maximum(np.where(np.isnan(after), start + part * (end - start), after), start), np.nan
    )
    with np.errstate(all="ignore"):
        after = np.minimum(after, end * (1 - SLOWEST * np.fmax.reduce(1 - after / end, axis=0)))
    visible, chance = np.ones((2, frame.height)), np.ones(frame.height)
    if delay is not None:
        days = _numbers(frame, "days", np.nan) - np.nan_to_num(_numbers(frame, "start:days", 0.0))
        slack = _numbers(frame, "slack_days", np.nan)
        waiting = (failed == 0) & (slack < delay.days.max()) & (days > 0)
        visible[:, waiting], chance[waiting] = _two_points(delay, days[waiting], slack[waiting])
    original = ~(_numbers(frame, f"origin:{scales[clock_of(scales)]}", 0.0) > 0)
    terms = np.zeros((0, frame.height)) if design is None else design.T
    rows = Rows(
        start, end, after, failed == 1, count, original, visible, chance, np.arange(frame.height), terms
    )
    return rows.take((count > 0) & (rows.failed | ~(end <= start).all(axis=0)))


def read_covariates(
    frame: pl.DataFrame, covariates: Sequence[str], categorical: Sequence[str]
) -> tuple[Encoding, Floats]:
    """The terms, and each life's design row."""
    names = list(dict.fromkeys([*covariates, *categorical]))
    frame, count = as_frame(frame, "lives", names), np.nan_to_num(_numbers(frame, "quantity", 1.0))
    failures = count * np.nan_to_num(_numbers(frame, "failed", 1.0))
    encoding = encode(frame, count, failures, names, categorical) if count.any() else Encoding()
    return encoding, encoding.design(frame)


def read_points(table: Any, scales: Sequence[str], name: str) -> Floats:
    """(measures, points) from a frame or dict with a column for each scale. Missing values are NaN."""
    if isinstance(table, dict):
        table = dict(zip(table, np.broadcast_arrays(*map(np.atleast_1d, table.values())), strict=True))
    frame = as_frame(table, name, scales)
    return np.array([_numbers(frame, scale, np.nan) for scale in scales])


def split_unknown_usage(rows: Rows, scales: Sequence[str]) -> tuple[Rows, Rows, int | None]:
    """The lives known on every measure, the rest, and the one meter that those lack."""
    missing = np.isnan(rows.end)
    meters = np.flatnonzero(missing.any(axis=1))
    if len(meters) > 1 or clock_of(scales) in meters:
        raise NotIdentifiableError(
            f"Some lives lack {' or '.join(scales[int(meter)] for meter in meters)}. Only one meter's usage can be "
            f"estimated, and every life needs its {scales[clock_of(scales)]}."
        )
    unknown_usage = missing.any(axis=0)
    return rows.take(~unknown_usage), rows.take(unknown_usage), int(meters[0]) if len(meters) else None


def _two_points(delay: ReportingDelay, days: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """Two visible parts of each window and the first's chance, with the delay's mean, spread and skew."""
    pairs, index = np.unique(days + 1j * slack, return_inverse=True)
    ones = np.ones(len(pairs))
    parts = delay.visible_ends(0 * ones, ones, pairs.imag, 1 / pairs.real)
    mean = parts @ delay.weights
    variance, third = (((parts - mean[:, None]) ** power) @ delay.weights for power in (2, 3))
    lean = np.where(variance > 1e-18, third / np.maximum(2 * variance, 1e-18), 0.0)
    half = np.sqrt(lean**2 + np.maximum(variance, 1e-18))
    points = np.clip([mean + lean - half, mean + lean + half], 0.0, 1.0)
    return points[:, index], np.clip((half + lean) / (2 * half), 0.0, 1.0)[index]


def _numbers(frame: pl.DataFrame, column: str, absent: float) -> Floats:
    if column not in frame.columns:
        return np.full(frame.height, absent)
    values = np.array(as_floats(frame[column], column, blanks=True))
    refuse(values < 0, f"`{column}` is negative")
    return values
