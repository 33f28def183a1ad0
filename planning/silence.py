"""Whether a stream of events has stopped, judged by its own rhythm."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats

RECENT_DATES = 30
"""A stream's present pace is that of its last so many dates with a row."""

_RHYTHM_DAYS = 730
_BY_CHANCE = 1e-4
_BUSY_GAP = 2
_MISSING_ROWS = 15
_LONGEST_LAG = 120


@dataclass(frozen=True)
class Rhythm:
    """How many days a stream can be quiet before that means something."""

    stale_after: float = np.inf
    """A longer silence is half again the longest gap of two years, and has one chance in 10,000."""
    behind_after: float = np.inf
    """Finite only for a stream that has rows on most days."""

    def lags(self, silence: float) -> bool:
        """Whether a busy stream's latest rows are surely still to come, as between two exports."""
        return self.behind_after < silence <= _LONGEST_LAG


def rhythm(days: Floats, rows: Floats) -> Rhythm:
    """The rhythm of a stream with `rows` on each of the sorted, distinct `days`."""
    gaps = np.diff(days)
    if len(gaps) < 2:
        return Rhythm()
    recent = gaps[-RECENT_DATES:]
    longest = max(recent.max(), gaps[days[1:] > days[-1] - _RHYTHM_DAYS].max())
    # After n exponential gaps that span T, the next outlasts s with chance (1 + s/T)^−n.
    stale_after = float(max(1.5 * longest, recent.sum() * (_BY_CHANCE ** (-1 / len(recent)) - 1)))
    if len(recent) < RECENT_DATES or recent.mean() > _BUSY_GAP:
        return Rhythm(stale_after)
    daily = rows[-len(recent) :].sum() / recent.sum()
    return Rhythm(stale_after, float(max(recent.max(), _BUSY_GAP, _MISSING_ROWS / daily)))
