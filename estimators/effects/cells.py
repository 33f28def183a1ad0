"""Events beside what a model expects, in cells of group, cohort, age and calendar month."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by

MONTHS_AHEAD = 60
"""Effects are projected this far. The last twelve of these months stand for all later ones."""
MONTHS_BEHIND = 12
"""Failures not yet reported are placed within this many months."""
ONE_AGE = 0.05
"""Units whose `age_spread` is under this are of one age."""

_PAST_WIDTHS = ((96, 1), (360, 12), (np.inf, 1200))
_COHORT_WIDTHS = ((36, 1), (120, 6), (360, 24), (np.inf, 120))
"""Up to so many months ago, bins are so many months wide."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A month is numbered 12·year + month − 1. A bin of several months goes by its first."""

    group: Ints
    cohort: Ints
    """The month of entry into service."""
    month: Ints
    age: Floats
    """The mean days since the last renewal."""
    expected: Floats
    exposure: Floats
    """Days in service, each unit's weighted by its rate at a common age."""
    events: Floats

    def __getitem__(self, kept: Bools) -> "Cells":
        return Cells(*(getattr(self, field.name)[kept] for field in fields(self)))

    def dispersion(self, fitted: Floats) -> float:
        """How many times the Poisson's their variance is: squared residuals over means, less one standard error."""
        error = np.sqrt(2 * (fitted**2).sum() + fitted.sum())
        return max(float((((self.events - fitted) ** 2).sum() - error) / fitted.sum()), 1.0)

    def age_spread(self) -> float:
        """The standard deviation of log age within a month."""
        month, log_age = np.unique(self.month, return_inverse=True)[1], np.log(self.age)
        usual = sum_by(month, self.expected * log_age, 0) / sum_by(month, self.expected, 0)
        return float(np.sqrt(np.average((log_age - usual[month]) ** 2, weights=self.expected)))

    @classmethod
    def join(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def month_bins(months: Ints, now: int) -> Ints:
    """Each month of the last eight years is a bin of its own, and earlier ones go by year."""
    return _binned(months, now, _PAST_WIDTHS)


def cohort_bins(months: Ints, now: int) -> Ints:
    """Each month of the last three years is a cohort, earlier ones are wider, and all to come are one."""
    return np.where(months > now, now + 1, _binned(months, now, _COHORT_WIDTHS))


def _binned(months: Ints, now: int, widths: tuple[tuple[float, int], ...]) -> Ints:
    """Bins are fixed to the calendar, so that most stay the same from one month to the next."""
    bins = months.copy()
    for (reach, _), (_, width) in pairwise(widths):
        older = months < (now - reach) // width * width
        bins[older] = months[older] // width * width
    return bins
