"""The workshop's calendar and capacity."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Literal

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.planning.schedule.jobs import Jobs


@dataclass(frozen=True, kw_only=True, eq=False)
class Workshop:
    """Day 0 is `today`. Weeks start on Monday, and week 0 holds `today`."""

    today: date
    horizon_days: int
    capacity: Floats
    """The load that each depot can take in a full week, which may be infinite."""
    done: Floats | None = None
    """The load that each depot has already got through this week."""
    working: tuple[bool, ...] = (True,) * 7
    holidays: tuple[date, ...] = ()
    setup_cost: float = 0.0
    time_limit_seconds: float = 30.0

    @cached_property
    def _calendar(self) -> np.busdaycalendar:
        return np.busdaycalendar(list(self.working), np.array(self.holidays, dtype="datetime64[D]"))

    def _roll(self, day: Ints, way: Literal["forward", "backward"]) -> Ints:
        today = np.datetime64(self.today)
        return (np.busday_offset(today + day, 0, roll=way, busdaycal=self._calendar) - today).astype(np.int64)

    def best_working_day(self, jobs: Jobs) -> Ints:
        """The cheaper of the working days on either side of each job's own, and the earlier for a deadline."""
        before, after = self._roll(jobs.day, "backward"), self._roll(jobs.day, "forward")
        earlier = jobs.deadline | (jobs.penalty(before) <= jobs.penalty(after))
        return np.where((before >= 0) & earlier, before, after)

    def next_working_day(self, day: int) -> int:
        """`day`, or the first working day after it."""
        return int(self._roll(np.array([day]), "forward")[0])

    def week_of(self, day: Ints) -> Ints:
        return (day + self.today.weekday()) // 7

    @cached_property
    def days_by_week(self) -> list[Ints]:
        """The working days of each week within the horizon."""
        days = np.arange(self.horizon_days)
        weeks, working = self.week_of(days), self._roll(days, "forward") == days
        return [days[working & (weeks == week)] for week in range(weeks[-1] + 1)]

    def weekly_capacity(self, depot: int) -> Floats:
        """A week cut short by today, the horizon or a holiday has its share, rounded up."""
        share = np.array([len(days) for days in self.days_by_week]) / sum(self.working)
        full = self.capacity[depot]
        if np.isinf(full):
            return np.where(share > 0, np.inf, 0.0)
        capacity = np.minimum(np.ceil(full * share - 1e-9), full)
        if self.done is not None:
            capacity[0] = min(capacity[0], full - self.done[depot])
        return np.where(capacity > 0, capacity, 0.0)
