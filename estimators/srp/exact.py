"""The exact likelihood of the systems for which it is affordable."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.bootstrap import in_threads
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.srp import kernels, states
from prefect_reliability.estimators.srp.systems import Systems

# Costs are counted in edges of the state graph, each some ten nanoseconds a pass.
_ALWAYS = 7_000
"""A system this cheap (up to ten events) costs less than sampling it would."""
_BUDGET = 5_000_000
_DEAREST = 600_000
_DEAREST_FORCED = 30_000_000
_MOST_PATTERNS = 1_000
"""Each pattern of known positions needs a graph of its own."""
_SMALLEST_PIECE = 200_000


def kernel_life(distribution: LifeDistribution, centre: float, theta: Floats) -> kernels.Life:
    return kernels.CODES[distribution.name], float(theta[0]), float(np.exp(theta[1])), float(centre)


def pieces(cost: Floats) -> list[slice]:
    """Runs of about equal cost, to share among threads. They do not depend on the cores, so neither do the sums."""
    total = np.cumsum(cost)
    count = int(np.clip(total[-1] / _SMALLEST_PIECE, 1, 64))
    edges = np.unique([0, *np.searchsorted(total, total[-1] * np.arange(1, count) / count), len(cost)])
    return [slice(low, high) for low, high in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007


@dataclass(frozen=True, eq=False)
class ExactSum:
    """The sum over every assignment of events to slots, for the systems `chosen`."""

    systems: Systems
    chosen: Ints
    cost: Floats
    graph: tuple[Ints, Ints, np.ndarray, np.ndarray]
    first_layer: Ints

    @classmethod
    def of(cls, systems: Systems, forced: bool = False) -> "ExactSum | None":
        """The cheapest of the systems that need a sum, within a budget; if `forced`, all that fit in memory."""
        dearest = _DEAREST_FORCED if forced else _DEAREST
        cost, graph_of = np.full(len(systems.end), np.inf), np.full(len(systems.end), -1)
        events, width = systems.counts, np.minimum(systems.slots, systems.counts)

        nameless = np.flatnonzero(~systems.plain & (systems.unplaced == events))
        sizes, index = np.unique(events[nameless] << 32 | width[nameless], return_inverse=True)
        edges = [
            states.edges_without_positions(int(size >> 32), int(size & 0xFFFFFFFF), dearest) for size in sizes
        ]
        cost[nameless] = np.array(edges)[index]

        graphs: list[states.Graph] = []
        for positions, slots, members in _patterns(systems, None if forced else _MOST_PATTERNS):
            if graph := states.small_graph(positions, slots, 5 * _ALWAYS) or (
                states.graph(positions, slots, dearest) if forced else None
            ):
                cost[members], graph_of[members] = len(graph.part), len(graphs)
                graphs.append(graph)

        cost += events**2.0
        order = np.argsort(cost, kind="stable")
        within = (
            np.isfinite(cost[order])
            if forced
            else (cost[order] <= _ALWAYS) | (np.cumsum(cost[order]) <= _BUDGET)
        )
        chosen = np.sort(order[within])
        if not len(chosen):
            return None

        # With no position known, a history's graph is the start of any longer one's with as many slots.
        nameless = chosen[graph_of[chosen] < 0]
        limit = np.where(width[nameless] < events[nameless], width[nameless], 0)
        for slots in np.unique(limit):
            members = nameless[limit == slots]
            longest = int(events[members].max())
            build = states.small_graph if cost[members].max() < 5 * _ALWAYS else states.graph
            graph = build((0,) * longest, int(slots) or longest, np.inf)
            assert graph is not None
            graph_of[members] = len(graphs)
            graphs.append(graph)
        arrays, first_layer = states.joined(graphs)
        return cls(systems, chosen, cost[chosen], arrays, first_layer[graph_of[chosen]])

    def likelihood(self, distribution: LifeDistribution, centre: float) -> Likelihood:
        # The graph lets a newly named slot be any of those still unnamed, where the data says which.
        systems = self.systems
        summed = np.zeros(len(systems.end), dtype=bool)
        summed[self.chosen] = True
        events = np.flatnonzero(summed[systems.system] & (systems.position > 0))
        system, position = np.divmod(
            np.unique(systems.system[events] << 24 | systems.position[events]), 1 << 24
        )
        constant = -float(np.log(systems.slots[system] - position + 1).sum())

        @lru_cache(maxsize=2)  # A step that the search accepts is then expanded.
        def derivatives(*theta: float) -> Derivatives:
            total = self.sums(distribution, centre, np.array(theta), np.zeros(0))
            return float(total[0]) + constant, total[1:3], total[[[3, 4], [4, 5]]]

        return Likelihood(lambda theta: derivatives(*theta)[0], derivatives=lambda theta: derivatives(*theta))

    def sums(
        self,
        distribution: LifeDistribution,
        centre: float,
        theta: Floats,
        running: Floats,
        threads: int | None = None,
    ) -> Floats:
        """The kernel's six totals. Fills `running`, unless it is empty."""
        life, histories = kernel_life(distribution, centre, theta), self.systems.arrays
        widest, counts = np.diff(self.graph[0]).max(), self.systems.counts

        def work(piece: slice) -> Floats:
            chosen, total = self.chosen[piece], np.zeros(6)
            scratch, parts = np.empty((2, widest, 7)), np.empty((counts[chosen].max() + 1, 18))
            kernels.exact_sums(
                life, histories, self.graph, chosen, self.first_layer[piece], scratch, parts, total, running
            )
            return total

        return np.sum(in_threads(work, pieces(self.cost), threads), axis=0)


def _patterns(systems: Systems, most: int | None) -> list[tuple[tuple[int, ...], int, list[int]]]:
    """The commonest patterns among systems with some positions known: positions, slots, and the systems."""
    mixed = ~systems.plain & (systems.unplaced < systems.counts)
    if most:
        mixed &= (systems.unplaced <= 10) & (systems.counts <= 80)
    if not mixed.any():
        return []
    width = np.minimum(systems.slots, systems.counts)
    return (
        pl.DataFrame({"system": systems.system, "position": systems.position, "width": width[systems.system]})
        .filter(mixed[systems.system])
        .group_by("system", "width", maintain_order=True)
        .agg("position")
        .group_by("position", "width", maintain_order=True)
        .agg("system")
        .sort(pl.col("system").list.len(), descending=True, maintain_order=True)
        .slice(0, most)
        .pipe(
            lambda found: [
                (tuple(positions), slots, members) for positions, slots, members in found.iter_rows()
            ]
        )
    )
