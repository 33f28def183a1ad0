"""Second tickets for one breakdown: merged under `merge_within_days`, and otherwise noticed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from scipy.special import pdtrc

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.outages import net_hours
from prefect_reliability.warehouse.exposure.clock import Clock
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.paths import Floats, Ints
from prefect_reliability.warehouse.exposure.selection import FAILURE
from prefect_reliability.warehouse.exposure.spans import numbers
from prefect_reliability.wording import brief

_SPANS = (0, 1, 3, 7)
"""The days apart within which an excess of failures is looked for."""
_NEAR, _FAR = 14, 90
"""Pairs of failures up to so many days further apart show how many close pairs chance would give."""
_NEIGHBOURS = 6
_FALSE_ALARM = 0.001
_LEAST_EXCESS = 2.0
_INFANT_MORTALITY = {"process": 1.3, "slots": 1.3, "lives": 3.0}
"""How much commoner a falling failure rate makes the closest pairs than the next, at a shape of about 0.5."""
_FIRST_DAYS = 14
"""Under a falling failure rate, a new unit's failures crowd into these days."""


def one_ticket_each(
    events: pl.DataFrame, units: pl.DataFrame, clock: Clock, model: ModelConfig, name: str, notes: Notes
) -> pl.DataFrame:
    """`events` with the failures that the model merges made one. Where it merges none, a note on any it should."""
    in_days = "days" in clock.scales and "days" not in clock.paths
    if not in_days:
        if model.merge_within_days is not None:
            raise ConfigError(f"models.{name}.merge_within_days needs dates, or a meter called `days`.")
        return events
    row, track, time = _failures(events, units)
    gap = np.where(np.diff(track, prepend=-1) == 0, np.diff(time, prepend=0.0), np.inf)
    if model.merge_within_days is None:
        _notice(events, units, row, track, time, gap, model, notes)
        return events
    repeat = gap <= model.merge_within_days
    notes.count(
        "failures_merged",
        f"Failures merged into an earlier one of their unit and part, by `merge_within_days = {model.merge_within_days}`",
        notes.tally(events["unit"].to_numpy()[row[repeat]]),
    )
    return _merged(events, row, repeat) if repeat.any() else events


def _failures(events: pl.DataFrame, units: pl.DataFrame) -> tuple[Ints, Ints, Floats]:
    """The rows of the counted failures, by part and then time, with each one's part and whole day.

    Those of a batch are left out, since they may be of different members.
    """
    unit = events["unit"].to_numpy()
    counted = events.select(FAILURE & pl.col("chosen")).to_series().to_numpy()
    row = np.flatnonzero(counted & (numbers(units, "quantity") <= 1)[unit])
    track = unit[row].astype(np.int64)
    for column in ("component", "position"):
        if events[column].null_count() < events.height:
            code = (events[column].to_physical().cast(pl.Int64) + 1).fill_null(0).to_numpy()[row]
            track = track * (code.max(initial=0) + 1) + code
    order = np.argsort(track, kind="stable")
    return row[order], track[order], np.floor(numbers(events, "time")[row[order]])


def _merged(events: pl.DataFrame, row: Ints, repeat: np.ndarray) -> pl.DataFrame:
    """The first ticket stands for the breakdown. It takes the others' costs and downtime, and a mode if it has none."""
    shared = repeat | np.r_[repeat[1:], False]
    first = row[~repeat][np.cumsum(~repeat) - 1]
    tickets, outage = events[row[shared]], []
    if "downtime_hours" in events.columns:
        hours = pl.col("downtime_hours")
        tickets = tickets.with_columns(net_hours(tickets, np.zeros(tickets.height, dtype=bool)))
        outage = [
            pl.coalesce(
                pl.when(hours.is_finite().any()).then(hours.filter(hours.is_finite()).sum()), hours.max()
            )
        ]
    merged = tickets.group_by(first=pl.Series(first[shared]), maintain_order=True).agg(
        pl.when(pl.col("cost").count() > 0).then(pl.col("cost").sum()),
        pl.col("quantity").max(),
        pl.col("reported_date").min(),
        pl.col("mode").drop_nulls().first(),
        *outage,
    )
    source = np.arange(events.height)
    source[merged["first"].to_numpy()] = events.height + np.arange(merged.height)
    kept = np.ones(events.height, dtype=bool)
    kept[row[repeat]] = False
    return events.with_columns(
        pl.concat([events[name], merged[name]]).gather(source) for name in merged.columns[1:]
    ).filter(kept)


def _notice(
    events: pl.DataFrame,
    units: pl.DataFrame,
    row: Ints,
    track: Ints,
    time: Floats,
    gap: Floats,
    model: ModelConfig,
    notes: Notes,
) -> None:
    """Compare the pairs of one part's failures that are very close with those a little further apart.

    Whatever the part's own failure rate, chance spreads its pairs evenly over short lags.
    """
    if not (gap <= _SPANS[-1]).any() or _dated_by_period(events["date"].gather(row)):
        return
    timeline, unit = model.windows(), events["unit"].to_numpy()[row]
    # A second life on one day is left out anyway, and several slots are often renewed at one visit.
    shortest = 0 if timeline == "process" else 1
    counted = (gap >= shortest) & ((time > _FIRST_DAYS) | (timeline == "lives"))
    keys = np.cumsum(np.isinf(gap)) * (np.ptp(time) + _SPANS[-1] + _FAR + 1) + time
    pairs_within = _pair_counter(keys, notes.group[unit], notes.groups)
    failures, within, excess = notes.tally(unit), np.full(notes.groups, -1), np.zeros(notes.groups)
    explained, soon = np.zeros(notes.groups), np.flatnonzero(counted & (gap <= _SPANS[-1]))
    for days in _SPANS[shortest:]:
        closer = pairs_within(days)
        daily = np.maximum(
            (pairs_within(days + _NEAR) - closer) / _NEAR, (pairs_within(days + _FAR) - closer + 1) / _FAR
        )
        # Each span is judged on the days that it adds to the widest one already found.
        since = np.maximum(within + 1, shortest)
        expected = daily * (days - since + np.where(since == 0, 0.5, 1))
        seen = notes.tally(unit[soon[gap[soon] <= days]]) - explained
        by_chance = pdtrc(seen - 1, _INFANT_MORTALITY[timeline] * expected)
        found = (seen >= _LEAST_EXCESS * expected) & (by_chance < _FALSE_ALARM)
        within = np.where(found, days, within)
        excess, explained = excess + found * (seen - expected), explained + found * seen

    def detail(one: dict[str, Any]) -> str:
        apart = (
            f"{brief(one['value'])} day{'s' * (one['value'] != 1)} later" if one["value"] else "the same day"
        )
        return f"unit {one['unit_id']}, {apart}"

    # One life of a day bends a life distribution, whereas a repair rate only moves with the count.
    matters = (excess > np.sqrt(failures) / 2) | (timeline != "process")
    for days in np.unique(within[within >= 0]):
        close = np.flatnonzero((within[notes.group[unit]] == days) & (gap >= shortest) & (gap <= days))
        rows = events[row[close]].select(
            "unit",
            "record",
            unit_id=units["unit_id"].gather(unit[close]),
            finding=pl.lit("second_ticket"),
            measure=pl.lit("days"),
            value=gap[close],
            expected=None,
        )
        text = (
            "Far more failures come just after another of their unit and part than chance would give. If they are "
            f"second tickets for one breakdown, set `merge_within_days = {days}` on the model. Failures affected"
        )
        notes.doubt("second_tickets", text, rows, detail, matters)


def _pair_counter(keys: Floats, group: Ints, groups: int) -> Callable[[int], Floats]:
    """From a number of days, each group's pairs of the sorted, whole `keys` that are no further apart.

    Each key is compared with its next few. Only those with still more in reach are searched for the rest.
    """
    reach = _SPANS[-1] + _FAR
    by_lag, first = np.zeros(groups * (reach + 1)), np.flatnonzero(np.diff(keys) <= reach)
    for step in range(1, _NEIGHBOURS + 1):
        lag = (keys[first + step] - keys[first]).astype(np.int64)
        by_lag += np.bincount(group[first].astype(np.int64) * (reach + 1) + lag, minlength=len(by_lag))
        first = first[first + step + 1 < len(keys)]
        first = first[keys[first + step + 1] - keys[first] <= reach]
    near = np.cumsum(by_lag.reshape(groups, -1), axis=1)

    def pairs_within(days: int) -> Floats:
        further = np.searchsorted(keys, keys[first] + days, side="right") - first - 1 - _NEIGHBOURS
        return np.asarray(near[:, days] + np.bincount(group[first], further.clip(0), groups))

    return pairs_within


def _dated_by_period(dates: pl.Series) -> bool:
    """Whether failures are dated by their month or week, so that those of one period only seem to coincide."""
    days = dates.drop_nulls().unique()
    labels = (days.dt.day(), (days.dt.month_end() - days).dt.total_days(), days.dt.weekday())
    return days.len() >= 10 and any((one == one.mode().min()).sum() > 0.9 * days.len() for one in labels)
