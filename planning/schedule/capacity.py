"""Gives each visit a week, at the least total cost that the weeks' capacities allow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csr_array

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints

CostOf = Callable[[Ints, Ints], Floats]
"""From visits and weeks, which broadcast, their cost. The week after the last means "left out"."""

# Sizes and nodes bound the search, since they give the same answer on any machine and a clock does not.
_MOST_CHOICES_EQUAL_LOADS = 40_000
_MOST_CHOICES_MIXED_LOADS = 2_000
_MOST_NODES = 20
_SAMPLED_CHOICES = 20_000
_CHUNK_CELLS = 500_000
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Assignment:
    week: Ints
    """The number of weeks, for a visit that is left out."""
    method: str
    gap: float
    """At most this share of the assignment's cost could be saved by a better one."""


@dataclass(frozen=True, eq=False)
class _Problem:
    cost: CostOf
    load: Floats
    capacity: Floats

    @property
    def out(self) -> int:
        return len(self.capacity)

    def table(self, rows: Ints, first_week: int = 0) -> Floats:
        """The cost of each week from `first_week` on, then of leaving out; infinite where it cannot fit."""
        weeks = np.arange(first_week, self.out + 1)
        fits = self.load[rows, None] <= np.append(self.capacity, np.inf)[weeks] + _SLACK
        return np.where(fits, self.cost(rows[:, None], weeks), np.inf)

    def gain(self, rows: Ints, week: int) -> Floats:
        return self.cost(rows, np.array(self.out)) - self.cost(rows, np.array(week))

    def cheapest(self, rows: Ints, prices: Floats, first_week: int = 0) -> tuple[Ints, Floats]:
        """Each visit's best week and its cost, where a week's capacity has a price."""
        week, value = np.empty(len(rows), dtype=np.int64), np.empty(len(rows))
        size = max(_CHUNK_CELLS // (self.out + 1), 1)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            priced = self.table(rows[part], first_week)
            priced += self.load[rows[part], None] * np.append(prices, 0.0)[first_week:]
            week[part], value[part] = first_week + priced.argmin(axis=1), priced.min(axis=1)
        return week, value


def assign(cost: CostOf, load: Floats, capacity: Floats, wanted: Ints, time_limit: float) -> Assignment:
    """`wanted` is each visit's cheapest week.

    HiGHS solves the problem where it is small enough. Otherwise, or where HiGHS runs out of time, capacity is
    priced and the weeks are filled in turn. What HiGHS held when the clock stopped it is never used.
    """
    if (np.bincount(wanted, load, len(capacity) + 1)[:-1] <= capacity + _SLACK).all():
        return Assignment(wanted, "all fit", 0.0)
    equal = bool((load == load[0]).all())
    problem = _Problem(cost, load, np.floor(capacity / load[0] + _SLACK) * load[0] if equal else capacity)
    everyone = np.arange(len(load))
    week = np.full(len(load), problem.out)
    rows = _contenders(problem)
    if not len(rows):
        return Assignment(week, "none fit", 0.0)

    def total(chosen: Ints) -> float:
        return float(cost(rows, chosen).sum())

    solved, method = None, "fallback"
    if len(rows) * problem.out <= (_MOST_CHOICES_EQUAL_LOADS if equal else _MOST_CHOICES_MIXED_LOADS):
        solved = _solve(problem, rows, time_limit) if time_limit else None
        method = "highs" if solved else "fallback after time limit"
    chosen, bound = solved or (week[rows], -np.inf)
    if solved is None or total(chosen) - bound > 1e-6 * total(chosen):
        prices = _prices(problem, rows, wanted[rows])
        bound = max(bound, float(problem.cheapest(rows, prices)[1].sum() - prices @ problem.capacity))
        filled = _fill(problem, rows, prices)
        if total(filled) < total(chosen):
            chosen, method = filled, "fallback" if solved else method
    week[rows] = chosen
    gap = max(total(chosen) - max(bound, 0.0), 0.0) / max(float(cost(everyone, week).sum()), 1e-300)
    return Assignment(week, method, gap if gap > 1e-9 else 0.0)


def _contenders(problem: _Problem) -> Ints:
    """The visits that a best answer needs.

    If only k visits of one load can be placed at all, a week need only consider its k best of that load.
    """
    keep = problem.load <= problem.capacity.max(initial=0.0) + _SLACK
    loads, counts = np.unique(problem.load[keep], return_counts=True)
    places = (problem.capacity.sum() / loads + _SLACK).astype(np.int64)
    for load, most in zip(loads[counts > 2 * places], places[counts > 2 * places], strict=True):
        rows = np.flatnonzero(problem.load == load)
        keep[rows] = False
        left_out = problem.cost(rows, np.array(problem.out))
        for week in np.flatnonzero(problem.capacity + _SLACK >= load):
            loss = problem.cost(rows, np.array(week)) - left_out
            cut = np.partition(loss, most - 1)[most - 1]
            keep[rows[loss < cut]] = True
            keep[rows[loss == cut][:most]] = True
    return np.flatnonzero(keep)


def _programme(problem: _Problem, rows: Ints) -> tuple[Floats, csr_array, Ints, Ints, float]:
    """One variable for each visit and week worth taking: their scaled costs against leaving the visit out,
    the constraints (visits, then weeks), each one's visit and week, and the scale."""
    table = problem.table(rows)
    change = table[:, :-1] - table[:, -1:]
    visit, week = np.nonzero(change < 0)
    scale = float(-change.min(initial=-1e-300)) / 1e6
    each = np.arange(len(visit))
    matrix = csr_array(
        (
            np.append(np.ones(len(visit)), problem.load[rows[visit]]),
            (np.append(visit, len(rows) + week), np.tile(each, 2)),
        ),
        shape=(len(rows) + problem.out, len(visit)),
    )
    return change[visit, week] / scale, matrix, visit, week, scale


def _solve(problem: _Problem, rows: Ints, time_limit: float) -> tuple[Ints, float] | None:
    """The weeks and a lower bound on their cost, or None where time ran out."""
    costs, matrix, visit, week, scale = _programme(problem, rows)
    chosen = np.full(len(rows), problem.out)
    all_out = float(problem.cost(rows, chosen).sum())
    if not len(costs):
        return chosen, all_out
    limits = np.append(np.ones(len(rows)), problem.capacity)
    options = {"time_limit": time_limit, "presolve": False}  # Presolve is slow here, and writes to stdout.
    if (problem.load == problem.load[0]).all():
        # With equal loads this is a transportation problem, whose vertices are whole.
        result = linprog(costs, matrix, limits, bounds=(0, 1), method="highs-ds", options=options)
        bound, timed_out = result.fun, result.status != 0
    else:
        result = milp(
            costs,
            integrality=1,
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(matrix, ub=limits),
            options=options | {"node_limit": _MOST_NODES, "mip_rel_gap": 1e-9},
        )
        bound, timed_out = result.mip_dual_bound, result.x is None or "time limit" in result.message.lower()
    if timed_out:
        return None
    taken = result.x > 0.5
    chosen[visit[taken]] = week[taken]
    return _top_up(problem, rows, chosen), all_out + bound * scale


def _prices(problem: _Problem, rows: Ints, wanted: Ints) -> Floats:
    """What a unit of each week's capacity is worth, from the linear programme of an even sample of visits."""
    count = min(len(rows), max(_SAMPLED_CHOICES // problem.out, 200))
    worth = problem.cost(rows, np.array(problem.out)) / problem.load[rows]
    sample = rows[np.lexsort((worth, wanted))[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]]
    costs, matrix, _, _, scale = _programme(problem, sample)
    share = problem.load[sample].sum() / problem.load[rows].sum()
    if len(costs):
        result = linprog(
            costs,
            matrix,
            np.append(np.ones(count), problem.capacity * share),
            method="highs-ipm",
            options={"presolve": False},
        )
        if result.status == 0:
            return np.maximum(-result.ineqlin.marginals[count:], 0.0) * scale
    return np.zeros(problem.out)


def _fill(problem: _Problem, rows: Ints, prices: Floats) -> Ints:
    """Fills each week with the visits that would lose most by waiting for their next best."""
    chosen = np.full(len(rows), problem.out)
    later, later_cost = np.zeros(len(rows), dtype=np.int64), np.empty(len(rows))
    for week in range(problem.out):
        waiting = np.flatnonzero(chosen == problem.out)
        passed = waiting[later[waiting] <= week]
        later[passed], later_cost[passed] = problem.cheapest(rows[passed], prices, week + 1)
        worth = later_cost[waiting] - problem.cost(rows[waiting], np.array(week))
        chosen[waiting[_pack(worth, problem.load[rows[waiting]], problem.capacity[week])]] = week
    return _top_up(problem, rows, chosen)


def _top_up(problem: _Problem, rows: Ints, chosen: Ints) -> Ints:
    """Gives spare room to visits left out, whether by a rough price or for being too cheap to register."""
    room = problem.capacity - np.bincount(chosen, problem.load[rows], problem.out + 1)[:-1]
    for week in np.flatnonzero(room + _SLACK >= problem.load[rows].min())[::-1]:
        waiting = np.flatnonzero(chosen == problem.out)
        chosen[waiting[_pack(problem.gain(rows[waiting], week), problem.load[rows[waiting]], room[week])]] = (
            week
        )
    return chosen


def _pack(worth: Floats, load: Floats, room: float) -> Bools:
    """Takes whatever is worth most for its load, until nothing more fits."""
    taken = np.zeros(len(load), dtype=bool)
    queue = np.flatnonzero(worth > 0)
    queue = queue[np.argsort(-worth[queue] / load[queue], kind="stable")]
    while len(queue := queue[load[queue] <= room + _SLACK]):
        fitting = int(np.searchsorted(np.cumsum(load[queue]), room + _SLACK, side="right"))
        taken[queue[:fitting]] = True
        room, queue = room - load[queue[:fitting]].sum(), queue[fitting:]
    return taken
