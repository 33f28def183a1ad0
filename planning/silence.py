"""Whether a stream of events has stopped, judged by its own rhythm."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats

RECENT_DATES = 30
"""A stream's present pace is that of its last so many dates with a row."""

_RHYTHM_DAYS = 730
_BY_CHANCE = 1e-4
_DENSE_DATES = 60
_LONGEST_LAG = 45


@dataclass(frozen=True)
class Rhythm:
    """How long a stream can be quiet before that means something."""

    longest_gap: float
    stale_after: float
    """A longer silence is half again the longest gap of two years, and has one chance in 10,000."""
    busy: bool

    def lags(self, silence: float) -> bool:
        """Whether a busy stream's latest rows are surely still to come, as between two exports."""
        return self.busy and max(self.longest_gap, 2) < silence <= _LONGEST_LAG


def rhythm(days: Floats, rows: Floats) -> Rhythm:
    """The rhythm of a stream with `rows` on each of the sorted, distinct `days`."""
    gaps = np.diff(days)
    if len(gaps) < 2:
        return Rhythm(np.inf, np.inf, False)
    recent = gaps[-RECENT_DATES:]
    longest = float(max(recent.max(), gaps[days[1:] > days[-1] - _RHYTHM_DAYS].max()))
    # After n exponential gaps that span T, the next outlasts s with chance (1 + s/T)^−n.
    unlikely = float(recent.sum() * (_BY_CHANCE ** (-1 / len(recent)) - 1))
    daily = rows[-len(recent) :].sum() / recent.sum()
    return Rhythm(longest, max(1.5 * longest, unlikely), bool(len(gaps) >= _DENSE_DATES and daily >= 5))
