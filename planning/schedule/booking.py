"""Books jobs into the workshop: merge, snap to working days, fit into weeks, spread over each week's days."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.planning.schedule.capacity import Assignment, assign
from prefect_reliability.planning.schedule.jobs import Jobs
from prefect_reliability.planning.schedule.visits import merge
from prefect_reliability.planning.schedule.workshop import Workshop

NO_DAY = -1


class DepotLoad(NamedTuple):
    """One depot's weeks within the horizon."""

    depot: int
    capacity: Floats
    booked: Floats
    jobs: Ints
    method: str
    gap: float


@dataclass(frozen=True, eq=False)
class Booking:
    day: Ints
    """`NO_DAY` for a job that does not fit."""
    shared: Ints
    """How many other jobs are done on the same visit."""
    displaced: Bools
    """Whether a lack of capacity moved the job."""
    loads: list[DepotLoad]


def book(jobs: Jobs, workshop: Workshop, frozen: Ints | None = None) -> Booking:
    """Give each job a day. `frozen` holds a day within the horizon that a job must keep, or `NO_DAY`."""
    day = np.full(len(jobs), NO_DAY) if frozen is None else frozen.copy()
    shared, displaced = np.zeros(len(jobs), dtype=np.int64), np.zeros(len(jobs), dtype=bool)
    weeks, loads = len(workshop.days_by_week), []
    by_depot = np.argsort(jobs.depot, kind="stable")
    sizes = np.bincount(jobs.depot, minlength=len(workshop.capacity))
    for depot, rows in enumerate(np.split(by_depot, np.cumsum(sizes)[:-1])[: len(sizes)]):
        capacity, method, gap = workshop.weekly_capacity(depot), "all fit", 0.0
        waiting = rows[day[rows] == NO_DAY]
        # A merged visit that finds no room is broken up, and its jobs try for what room is left.
        for setup_cost in (workshop.setup_cost, 0.0):
            visits, visit = merge(jobs.take(waiting), setup_cost, workshop.capacity)
            wanted = placed = workshop.best_working_day(visits)
            if np.isfinite(workshop.capacity[depot]):
                held = rows[(day[rows] >= 0) & (day[rows] < workshop.horizon_days)]
                taken = np.bincount(day[held], jobs.load[held], workshop.horizon_days).astype(float)
                placed, assignment = _fit(visits, wanted, capacity, taken, workshop)
                if setup_cost == workshop.setup_cost:
                    method, gap = assignment.method, assignment.gap
            day[waiting], displaced[waiting] = placed[visit], (placed != wanted)[visit]
            shared[waiting] = np.bincount(visit)[visit] - 1
            waiting = waiting[(day[waiting] == NO_DAY) & (shared[waiting] > 0)]
            if not len(waiting):
                break
        booked = rows[(day[rows] >= 0) & (day[rows] < workshop.horizon_days)]
        week = workshop.week_of(day[booked])
        load, count = np.bincount(week, jobs.load[booked], weeks), np.bincount(week, minlength=weeks)
        loads.append(DepotLoad(depot, capacity, load.astype(float), count, method, gap))
    return Booking(day, shared, displaced, loads)


def _fit(
    visits: Jobs, wanted: Ints, capacity: Floats, taken: Floats, workshop: Workshop
) -> tuple[Ints, Assignment]:
    """The day of each visit, where `taken` is the load already on each day."""
    days, horizon = workshop.days_by_week, workshop.horizon_days
    inside = np.flatnonzero(np.minimum(visits.day, wanted) < horizon)
    near, best = visits.take(inside), wanted[inside]
    room = np.maximum(capacity - np.bincount(workshop.week_of(np.arange(horizon)), taken), 0.0)
    open_weeks = np.flatnonzero(room > 0)
    # Work that is left out is taken to wait a further horizon, so it is always cheaper to find it a place.
    first = np.array([*(days[week][0] for week in open_weeks), 2 * horizon + 7])
    last = np.array([*(days[week][-1] for week in open_weeks), 2 * horizon + 7])

    def cost(rows: Ints, week: Ints) -> Floats:
        return near.penalty(np.clip(best[rows], first[week], last[week]), rows)

    everyone = np.arange(len(near))
    after = np.searchsorted(last[:-1], best)
    before = np.maximum(after - 1, 0)
    choice = np.where(cost(everyone, before) < cost(everyone, after), before, after)
    assignment = assign(cost, near.load, room[open_weeks], choice, workshop.time_limit_seconds)

    placed = wanted.copy()
    placed[inside] = NO_DAY
    for column, week in enumerate(open_weeks):
        rows = np.flatnonzero(assignment.week == column)
        if len(rows):
            ideal = np.clip(best[rows], first[column], last[column])
            placed[inside[rows]] = _spread(near.take(rows), ideal, days[week], capacity[week], taken)
    return placed, assignment


def _spread(visits: Jobs, ideal: Ints, days: Ints, capacity: float, taken: Floats) -> Ints:
    """Evens one week's visits over its days. A visit moves only from a full day, and earlier if it can."""
    usual = float(np.median(visits.load))
    edges = np.cumsum(np.maximum(np.ceil(capacity / len(days) / usual - 1e-9) * usual - taken[days], 0.0))
    urgency = (visits.penalty(ideal + 1) - visits.penalty(ideal)) / visits.load
    order = np.lexsort((-urgency, ideal))
    load, own = visits.load[order], np.searchsorted(days, ideal[order])
    queued = np.cumsum(load)
    end = queued + np.maximum(np.minimum.accumulate((edges[own] - queued)[::-1])[::-1], 0.0)
    by_end, by_start = np.searchsorted(edges, end - 1e-9), np.searchsorted(edges, end - load + 1e-9)
    day = np.empty_like(ideal)
    day[order] = days[np.minimum(np.minimum(by_end, np.maximum(own, by_start)), len(days) - 1)]
    return day
