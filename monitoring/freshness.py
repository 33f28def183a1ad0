"""Whether a stream of events has stopped, judged by its own arrival pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.common import floats
from prefect_reliability.schemas.alerts import Alert, alert_table
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData

_HANDOVER_DAYS = 90

RECENT_DATES = 30
"""A stream's present pace is that of its last so many dates with a row."""

_PATTERN_DAYS = 730
_BY_CHANCE = 1e-4
_BUSY_GAP = 2
_MISSING_ROWS = 15
_LONGEST_LAG = 120


@dataclass(frozen=True)
class ArrivalPattern:
    """How many days a stream can be quiet before that means something."""

    stale_after: float = np.inf
    """At least 1.5 times the longest gap of the past two years, and outlasted by chance once in 10,000."""
    behind_after: float = np.inf
    """Finite only for a stream that has rows on most days."""

    def lags(self, quiet_days: float) -> bool:
        """Whether a busy stream's latest rows are surely still to come, as between two exports."""
        return self.behind_after < quiet_days <= _LONGEST_LAG


def arrival_pattern(days: Floats, rows: Floats) -> ArrivalPattern:
    """That of a stream with `rows` on each of the sorted, distinct `days`."""
    gaps = np.diff(days)
    if len(gaps) < 2:
        return ArrivalPattern()
    recent = gaps[-RECENT_DATES:]
    longest = max(recent.max(), gaps[days[1:] > days[-1] - _PATTERN_DAYS].max())
    # After n exponential gaps that span T, the next outlasts s with chance (1 + s/T)^−n.
    stale_after = float(max(1.5 * longest, recent.sum() * (_BY_CHANCE ** (-1 / len(recent)) - 1)))
    if len(recent) < RECENT_DATES or recent.mean() > _BUSY_GAP:
        return ArrivalPattern(stale_after)
    daily = rows[-len(recent) :].sum() / recent.sum()
    return ArrivalPattern(stale_after, float(max(recent.max(), _BUSY_GAP, _MISSING_ROWS / daily)))


def guard_stale(
    groups: list[GroupData], rebuild: Callable[[ModelConfig], list[GroupData]]
) -> tuple[list[GroupData], pl.DataFrame]:
    """One model's groups, observed only as far as all of its sources reach, and rows for `alerts`.

    `rebuild` reads the model again with other settings. A busy source that is only some days behind is cut
    without an alert.
    """
    first = groups[0]
    model, end = first.model, first.model.last_day(first.as_of)
    streams = {name: rows.sort("date") for name, rows in sorted(first.arrivals.items()) if rows.height}
    stops: dict[str, date] = {}
    alerts = []
    for name, rows in streams.items() if first.dated else ():
        last: date = rows["date"][-1]
        if last >= end or _was_succeeded(rows, streams):
            continue
        days = rows["date"].cast(pl.Int64).to_numpy().astype(float)
        pattern, quiet_days = arrival_pattern(days, floats(rows, "rows")), (end - last).days
        allowed = model.stale_after_days or pattern.stale_after
        stale = quiet_days > allowed and _watched_days(groups, rows, quiet_days) > allowed
        if stale or pattern.lags(quiet_days):
            stops[name] = last
        if stale:
            reason = (
                f"The source {name!r} has had no row for {quiet_days:,} days, since {last}; a gap of up to "
                f"{allowed:,.0f} days would be normal. The model is observed only up to that date. Check the "
                "feed. If the records have ended, set `observed_to`; if it is just quiet, raise `stale_after_days`."
            )
            alerts.append(Alert(first.name, "stale_stream", name, reason))
    if stops:
        source = min(stops, key=lambda name: stops[name])
        note = f"Observed to {stops[source]}, the date of the last row of {source!r}."
        cut = rebuild(model.cut_at(stops[source]))
        groups = [replace(data, notes=(*data.notes, note)) for data in cut]
    return groups, alert_table(alerts)


def _was_succeeded(rows: pl.DataFrame, streams: dict[str, pl.DataFrame]) -> bool:
    """Whether another source began about when this one ended, as when a system is replaced."""
    began, ended = rows["date"][0], rows["date"][-1]
    handover = ended - min(timedelta(_HANDOVER_DAYS), (ended - began) / 4)
    return any(other["date"][0] >= handover and other["date"][-1] > ended for other in streams.values())


def _watched_days(groups: list[GroupData], rows: pl.DataFrame, quiet_days: int) -> float:
    """The quiet days, shortened as far as the fleet has left observation: an empty fleet is rightly quiet."""
    as_of = groups[0].as_of
    quiet_from = (as_of - rows["date"][-1]).days
    pace_from = (as_of - rows["date"][max(rows.height - RECENT_DATES - 1, 0)]).days
    before = during = 0.0
    for data in groups:
        windows = data.windows.select("start_date", "end_date", "quantity").drop_nulls()
        opened, slack = (days_ago(windows[edge], as_of) for edge in ("start_date", "end_date"))
        quantity = floats(windows, "quantity")
        during += np.nansum(quantity * np.maximum(np.minimum(opened, quiet_from) - slack, 0))
        earlier = np.minimum(opened, pace_from) - np.maximum(slack, quiet_from)
        before += np.nansum(quantity * np.maximum(earlier, 0))
    if before == 0:
        return quiet_days if during else 0.0
    return min(quiet_days, during / before * (pace_from - quiet_from))
