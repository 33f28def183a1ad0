"""The units, service, failures and planned work of one group or of several, as arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.measures.days import days_of
from prefect_reliability.measures.service import NEVER, Service, service_of
from prefect_reliability.models.common import stable_order
from prefect_reliability.models.costs import label_codes
from prefect_reliability.schemas.dates import day_number
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.outages import DAY, net_outages
from prefect_reliability.schemas.rows import OUTAGE

BLANK, OTHER = "(blank)", "(other)"
_MOST_MODES = 50
_LABELS = ("mode", "component", "position")


@dataclass(frozen=True, eq=False)
class JobLabels:
    """A column of text, as a number for each row and the name of each number."""

    code: Ints
    names: list[str]
    recorded: bool

    @classmethod
    def of(cls, text: pl.Series) -> "JobLabels":
        if not text.count():
            return cls(np.zeros(len(text), dtype=np.int64), [BLANK], False)
        names, code = label_codes(text.fill_null(BLANK))
        return cls(code, names, True)


@dataclass(frozen=True, eq=False)
class LoggedJobs:
    """Failures and planned work, by unit and day. Amounts that were not recorded are None, or NaN on a row."""

    unit: Ints
    day: Ints
    failures: Floats
    planned: Floats | None
    cost: Floats | None
    hours: Floats | None
    """The length of the row's own outage: infinite where it had not ended by the as-of date."""
    start: Ints | None
    end: Ints | None
    """With `start`, the seconds since 1970 that the row adds to its unit's downtime in service."""
    never_closed: np.ndarray | bool = False
    """Whether the row records no end at all."""

    @cached_property
    def net_hours(self) -> Floats | None:
        return None if self.start is None or self.end is None else (self.end - self.start) / 3600


class Logbook:
    """Groups of events share their units and their planned work, which count once here.

    With `own_costs`, planned work outside the sources of the model's failures costs nothing.
    """

    def __init__(self, groups: list[GroupData], *, own_costs: bool = False) -> None:
        data = groups[0]
        self.model, self.dated = data.model, data.dated
        self.as_of, self.observed_to = day_number(data.as_of), day_number(data.observed_to or data.as_of)
        self.units, numbers = _units(groups)
        self.quantity: Floats = self.units["quantity"].to_numpy()
        self.has_batches = bool((self.quantity > 1).any())
        self.service, self.from_new = _service(groups, numbers, self.units.height)
        self.first, self.last = self.service.bounds(self.units.height)
        spells = _joined([one.spells for one in groups], numbers)
        self.spells = spells.unique().sort("unit", "start")
        rows = _joined([_failures(one) for one in groups], numbers)
        work = self._observed(_joined([one.work for one in groups], numbers))
        if work.height:
            cost = pl.when(pl.col("own_source") | (not own_costs)).then("cost")
            work = work.select("unit", "date", OUTAGE, cost=cost, quantity=0.0, planned="quantity")
            rows = pl.concat([rows, work], how="diagonal")
        rows = _by_unit_and_day(rows)
        self.labels = {name: JobLabels.of(rows[name]) for name in _LABELS}
        self.jobs = self._jobs(rows)

    @cached_property
    def span(self) -> tuple[int, int] | None:
        """The first and last days of observation, if there are any."""
        if not len(self.service.unit):
            return None
        first, last = int(self.first.min()), int(self.last.max())
        return int(self.jobs.day.min(initial=first)), int(self.jobs.day.max(initial=last))

    @cached_property
    def modes(self) -> JobLabels:
        """The commonest modes, with the rest as one. Planned work has the number after the last."""
        labels, failures = self.labels["mode"], self.jobs.failures
        counts = np.bincount(labels.code, failures, len(labels.names))
        kept = np.sort(np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_MODES)])
        names = [labels.names[at] for at in kept] + [OTHER] * int(np.count_nonzero(counts) > len(kept))
        place = np.full(len(counts), len(kept))
        place[kept] = np.arange(len(kept))
        code = place[labels.code]
        code[failures == 0] = len(names)
        return JobLabels(code, names, labels.recorded)

    @cached_property
    def mode_order(self) -> Ints:
        """The jobs in order of unit, mode and day."""
        return stable_order(self.jobs.unit * (len(self.modes.names) + 1) + self.modes.code)

    def repeats(self, within_days: int) -> Floats:
        """For each job, its failures that follow one of the same unit, mode and part within so many days."""
        jobs, labels = self.jobs, [one for one in self.labels.values() if one.recorded]
        kind, kinds = self.modes.code, len(self.modes.names) + 1
        if OTHER in self.modes.names or any(self.labels[name].recorded for name in _LABELS[1:]):
            rows = pl.DataFrame([jobs.failures > 0, *(one.code for one in labels)])
            kind = rows.select(pl.struct(pl.all()).rank("dense").cast(pl.Int64)).to_series().to_numpy()
            kinds = int(kind.max(initial=0)) + 1
        track = jobs.unit * kinds + kind
        order = self.mode_order if kind is self.modes.code else stable_order(track)
        gap = np.diff((track * 4 * NEVER + jobs.day)[order])
        repeats, close = np.zeros(len(order)), order[1:][gap <= within_days]
        repeats[close] = jobs.failures[close]
        return repeats

    def _observed(self, work: pl.DataFrame) -> pl.DataFrame:
        if not self.dated or work.is_empty():
            return work.clear()
        unit, day = work["unit"].to_numpy(), days_of(work["date"])
        inside = work.filter((day >= self.first[unit]) & (day <= self.last[unit])).drop_nulls("date")
        return inside.unique(["unit", "record"], keep="first", maintain_order=True)

    def _jobs(self, rows: pl.DataFrame) -> LoggedJobs:
        def recorded(name: str) -> Floats | None:
            return rows[name].to_numpy() if name in rows.columns and rows[name].count() else None

        unit, day, hours = rows["unit"].to_numpy(), days_of(rows["date"]), recorded("downtime_hours")
        start = end = None
        never_closed = hours is not None and np.isinf(hours)
        if hours is not None and not self.dated:
            start, end = day * 0, np.rint(3600 * np.nan_to_num(hours, posinf=0)).astype(np.int64)
        elif hours is not None:
            start, end = net_outages(rows, self.quantity[unit] > 1)
            end = np.minimum(end, (self._last_in_service(rows) + 1) * DAY)
            start = np.minimum(start, end)
            ended = 24.0 * day + rows["start_hour"].fill_null(0).to_numpy() + hours
            hours = np.where(ended > 24 * (self.as_of + 1), np.inf, hours)
        planned = rows["planned"].fill_null(0).to_numpy() if "planned" in rows.columns else None
        return LoggedJobs(
            unit, day, rows["quantity"].to_numpy(), planned, recorded("cost"), hours, start, end, never_closed
        )

    def _last_in_service(self, rows: pl.DataFrame) -> Ints:
        """For each row, the last day of its unit's observation, or of the spell of service that it falls in."""
        last = self.last[rows["unit"].to_numpy()]
        if self.spells.is_empty():
            return last
        spell = rows.select("unit", "date").join_asof(
            self.spells, left_on="date", right_on="start", by="unit", check_sortedness=False
        )
        return np.minimum(last, spell["end"].cast(pl.Int64).fill_null(NEVER).to_numpy())


def _units(groups: list[GroupData]) -> tuple[pl.DataFrame, list[Ints]]:
    """The distinct units, and where each group's own are among them."""
    frames = []
    for data in groups:
        retired = np.full(data.units.height, NEVER)
        retired[data.retirements["unit"].to_numpy()] = days_of(data.retirements["retired_date"])
        frames.append(
            data.units.select("unit_id", "quantity", "in_service_date", "usage_known", retired=retired)
        )
    units = pl.concat(frames)
    number = np.arange(units.height)
    if len(groups) > 1 and units["unit_id"].n_unique() < units.height:
        number = (units["unit_id"].rank("dense").cast(pl.Int64) - 1).to_numpy()
        units = units[np.unique(number, return_index=True)[1]]
    return units, np.split(number, np.cumsum([frame.height for frame in frames])[:-1])


def _service(groups: list[GroupData], numbers: list[Ints], units: int) -> tuple[Service, np.ndarray]:
    from_new, none = np.zeros(units, dtype=bool), np.zeros(0, dtype=np.int64)
    parts, copies = (
        [Service(none, none, none, np.zeros(0))],
        np.bincount(np.concatenate(numbers), None, units),
    )
    for data, number in zip(groups, numbers, strict=True):
        if data.dated:
            own, from_new[number] = service_of(data)
            unit = number[own.unit]
            parts.append(replace(own, unit=unit, weight=own.weight / copies[unit]))
    columns = (np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Service))
    return Service(*columns), from_new


def _failures(data: GroupData) -> pl.DataFrame:
    events = data.events
    if data.model.windows() == "slots":
        events = events.filter(action="failure")
    if data.dated and events["date"].has_nulls():
        window = data.windows.select("start_date", "start:days")[events["window"]]
        since = pl.duration(days=pl.lit(events["age:days"] - window["start:days"]).round().cast(pl.Int64))
        events = events.with_columns(pl.col("date").fill_null(pl.lit(window["start_date"]) + since))
    return events.select("unit", "date", *_LABELS, "cost", "quantity", OUTAGE)


def _joined(frames: list[pl.DataFrame], numbers: list[Ints]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    return pl.concat(
        frame.with_columns(unit=number[frame["unit"].to_numpy()])
        for frame, number in zip(frames, numbers, strict=True)
    )


def _by_unit_and_day(rows: pl.DataFrame) -> pl.DataFrame:
    day = days_of(rows["date"])
    low = day.min(initial=0)
    keys = rows["unit"].to_numpy() * (day.max(initial=0) - low + 1) + (day - low)
    return rows if (keys[1:] >= keys[:-1]).all() else rows[stable_order(keys)]
