"""Downtime, counted once where a unit's outages overlap."""

import numpy as np
import polars as pl

DAY = 86_400
_FOREVER = 2**35
"""Seconds: over a thousand years."""


def net_outages(rows: pl.DataFrame, alone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of what each row adds to its unit's downtime, in seconds since 1970.

    `rows` has unit, date, start_hour and downtime_hours. Time that outages share goes to the one that began first.
    Those of one day with no time of day are laid end to end, as far as the day has room. `alone` marks the rows
    that share with none, as of a batch's members. An open outage ends centuries ahead, and an unknown one at once.
    """
    unit = rows["unit"].to_numpy().astype(np.int64)
    midnight = rows["date"].to_physical().fill_null(0).to_numpy().astype(np.int64) * DAY
    length, since = (
        np.rint(np.minimum(rows[name].fill_null(0).to_numpy() * 3600, _FOREVER)).astype(np.int64)
        for name in ("downtime_hours", "start_hour")
    )
    shared = np.flatnonzero((length > 0) & ~alone & rows["date"].is_not_null().to_numpy())
    if not len(shared):
        return midnight + since, midnight + since + length
    lane = unit * 4 * _FOREVER
    untimed = shared[rows["start_hour"].is_null().to_numpy()[shared]]
    untimed = untimed[np.argsort((lane + midnight)[untimed], kind="stable")]
    before = np.cumsum(np.minimum(length[untimed], DAY)) - np.minimum(length[untimed], DAY)
    same_day = np.diff((lane + midnight)[untimed], prepend=-_FOREVER) == 0
    before -= np.maximum.accumulate(np.where(same_day, 0, before))
    since[untimed] = np.clip(DAY - length[untimed], 0, before)
    start = midnight + since
    end = start + length
    shared = shared[np.argsort((lane + start)[shared], kind="stable")]
    covered = np.maximum.accumulate((lane + end)[shared])[:-1] - lane[shared[1:]]
    start[shared[1:]] = np.clip(covered, start[shared[1:]], end[shared[1:]])
    return start, end


def net_hours(rows: pl.DataFrame, alone: np.ndarray) -> pl.Series:
    """The hours that each row adds, by `net_outages`. Unknown and open outages stay as they are, and hide none."""
    hours = pl.col("downtime_hours")
    start, end = net_outages(rows.with_columns(pl.when(hours.is_finite()).then(hours)), alone)
    net = pl.when(hours.is_finite()).then(pl.Series((end - start) / 3600)).otherwise(hours)
    return rows.select(downtime_hours=net).to_series()
