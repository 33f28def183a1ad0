"""Spends a budget on the jobs that save most: a knapsack, with a further limit for each depot's capacity."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csr_array, vstack

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.planning.schedule.booking import NO_DAY, Booking, book
from prefect_reliability.planning.schedule.jobs import Jobs
from prefect_reliability.planning.schedule.workshop import Workshop

# Sizes and nodes bound the search, since they give the same answer on any machine and a clock does not.
_MOST_UNDECIDED = 300
_MOST_NODES = 300
_SLACK = 1e-9


def book_within(
    budget: float, cost: Floats, saving: Floats, jobs: Jobs, workshop: Workshop, frozen: Ints
) -> tuple[Booking, Bools]:
    """A booking that spends at most `budget` within the horizon, and which jobs a lack of money left out of it.

    Frozen work comes first. Next is work that a reliability target sets, by what its failures cost.
    """
    due = (jobs.day < workshop.horizon_days) | (frozen != NO_DAY)
    rank = np.where(frozen != NO_DAY, 0, np.where(jobs.deadline, 1, 2))
    value = np.where(jobs.deadline, np.maximum(jobs.late, 1e-12), saving) * due
    room = np.array(
        [
            _room(workshop, depot, jobs.load[due & (jobs.depot == depot)])
            for depot in range(len(workshop.capacity))
        ]
    )
    value[jobs.load > workshop.capacity[jobs.depot]] = 0.0
    kept = fund(value, cost, jobs.load, jobs.depot, rank, budget, room) | ~due
    # Later work has no money yet, so neither a shared visit nor a weekend may bring it into the horizon.
    after = workshop.next_working_day(workshop.horizon_days)
    apart = replace(jobs, day=np.where(due, jobs.day, np.maximum(jobs.day, after)), unit=2 * jobs.unit + ~due)
    part = book(apart.take(kept), workshop, frozen[kept])
    whole = Booking(np.full(len(jobs), NO_DAY), np.zeros_like(jobs.day), np.zeros_like(kept), part.loads)
    whole.day[kept], whole.shared[kept], whole.displaced[kept] = part.day, part.shared, part.displaced
    affordable = (cost <= budget - cost @ (kept & due)) & np.isfinite(room[jobs.depot])
    return whole, ~kept & ~affordable & (jobs.load <= workshop.capacity[jobs.depot])


def _room(workshop: Workshop, depot: int, loads: Floats) -> float:
    """The load that a depot can take over the horizon. Jobs of one size fill a week only in whole numbers."""
    weeks = workshop.weekly_capacity(depot)
    alike = len(loads) and (loads == loads[0]).all()
    return float((np.floor(weeks / loads[0] + _SLACK) * loads[0] if alike else weeks).sum())


def fund(
    value: Floats, cost: Floats, load: Floats, depot: Ints, rank: Ints, budget: float, room: Floats
) -> Bools:
    """The jobs of greatest total `value` whose `cost` fits the `budget`, and whose `load` fits each depot's `room`.

    Jobs of a lower `rank` are served first, and those of rank 0 whatever they cost.
    """
    limited = np.isfinite(room)
    loads = csr_array((load, (depot, np.arange(len(load)))), shape=(len(room), len(load)))
    use = csr_array(vstack([csr_array(cost[None]), loads[np.flatnonzero(limited)]]))
    limits, chosen = np.append(budget, room[limited]), rank == 0
    for tier in np.unique(rank[rank > 0]):
        left = np.maximum(limits - use @ chosen, 0.0) * (1 + _SLACK)
        rows = np.flatnonzero((rank == tier) & (value > 0) & (cost <= left[0]))
        if len(rows):
            chosen[rows] = _knapsack(value[rows] / value[rows].max(), csr_array(use[:, rows]), left)
    return chosen


def _knapsack(value: Floats, use: csr_array, limits: Floats) -> Bools:
    """Prices each limit, settles the jobs that are clearly worth their price or not, and searches among the rest."""
    scale = 1 / np.maximum(use.max(axis=1).toarray().ravel(), 1e-300)
    use, limits = csr_array(use * scale[:, None]), limits * scale
    relaxed = linprog(-value, A_ub=use, b_ub=limits, bounds=(0, 1), method="highs-ipm")
    chosen = relaxed.x > 1 - _SLACK
    margin = np.abs(value + relaxed.ineqlin.marginals @ use)
    # Like jobs tie, so take as many undecided ones from those in as from those out.
    sides = (np.flatnonzero(side) for side in (chosen, ~chosen))
    undecided = np.concatenate(
        [side[np.argsort(margin[side], kind="stable")[: _MOST_UNDECIDED // 2]] for side in sides]
    )
    settled = chosen.copy()
    settled[undecided] = False
    found = milp(
        -1e6 * value[undecided],
        constraints=LinearConstraint(use[:, undecided], ub=np.maximum(limits - use @ settled, 0.0)),
        integrality=np.ones(len(undecided)),
        bounds=Bounds(0, 1),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 1e-9},
    )
    if found.x is not None:
        settled[undecided] = found.x > 0.5
    # The solver's own tolerance could let it overspend by a hair.
    better = value @ settled >= value @ chosen and (use @ settled <= limits).all()
    return settled if better else chosen
