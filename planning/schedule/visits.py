"""Merges jobs on one unit into a visit, where the set-up saved is worth more than moving them costs."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.planning.schedule.jobs import Jobs

_MOST_JOBS_A_VISIT = 64


def merge(jobs: Jobs, setup_cost: float, most_load: Floats) -> tuple[Jobs, Ints]:
    """The visits, and the visit of each job. No merged visit exceeds its depot's `most_load`.

    Each job joins the visit nearest to it, so a visit is a run of jobs in order of their days. Dynamic
    programming finds the best runs, for all units at once.
    """
    if not setup_cost or not len(jobs):
        return jobs, np.arange(len(jobs))
    order = np.lexsort((jobs.day, jobs.unit, jobs.depot))
    jobs = jobs.take(order)
    index = np.arange(len(jobs))
    opens = np.append(True, (np.diff(jobs.unit) != 0) | (np.diff(jobs.depot) != 0))
    rank = index - np.maximum.accumulate(np.where(opens, index, 0))
    # A deadline is never passed, so only its early side matters; any other job has a slope only when overdue.
    slope = np.where(jobs.deadline & (jobs.day > 0), -jobs.early, jobs.late)

    least, first, day = np.full(len(jobs), np.inf), index.copy(), jobs.day.copy()
    by_rank = np.argsort(rank, kind="stable")
    for position, last in enumerate(np.split(by_rank, np.cumsum(np.bincount(rank))[:-1])):
        # The run's cost is level + tilt·x + bend·x²/2, at x days from its last job's day.
        level, tilt, bend, load = np.zeros((4, len(last)))
        latest = np.zeros(len(last))
        for back in range(min(position + 1, _MOST_JOBS_A_VISIT)):
            job = last - back
            gap = jobs.day[last] - jobs.day[job]
            level += gap * (slope[job] + jobs.bend[job] * gap / 2)
            tilt += slope[job] + jobs.bend[job] * gap
            bend += jobs.bend[job]
            load += jobs.load[job]
            latest = np.where(jobs.deadline[job], -gap, latest)
            x = np.clip(np.rint(-tilt / np.maximum(bend, 1e-300)), -gap, latest)
            cost = setup_cost + level + x * (tilt + bend * x / 2) + (least[job - 1] if back < position else 0)
            better = (cost < least[last]) & ((load <= most_load[jobs.depot[last]]) | (back == 0))
            chosen = last[better]
            least[chosen], first[chosen], day[chosen] = (
                cost[better],
                job[better],
                jobs.day[chosen] + x[better],
            )

    ends = np.zeros(len(jobs), dtype=bool)
    last = np.flatnonzero(np.append(opens[1:], True))
    while len(last):
        ends[last] = True
        last = first[last][rank[first[last]] > 0] - 1
    visit = np.cumsum(ends) - ends
    visit_of = np.empty_like(visit)
    visit_of[order] = visit
    return _visits(jobs, visit, day[ends], slope), visit_of


def _visits(jobs: Jobs, visit: Ints, day: Ints, slope: Floats) -> Jobs:
    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(visit, values), dtype=float)

    tilt = total(slope + jobs.bend * (day[visit] - jobs.day))
    pending = jobs.deadline & (jobs.day > 0)
    leader = np.flatnonzero(np.diff(visit, prepend=-1))
    return Jobs(
        day=day,
        late=np.maximum(tilt, 0) + total(jobs.late * pending),
        early=np.maximum(-tilt, 0),
        bend=total(jobs.bend),
        deadline=total(jobs.deadline.astype(float)) > 0,
        load=total(jobs.load),
        unit=jobs.unit[leader],
        depot=jobs.depot[leader],
    )
