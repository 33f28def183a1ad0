"""The states of a system between events, and the moves among them, as arrays for the exact sum.

A state is the set of installed parts that still run; the other slots hold originals. Slots are alike until an
event names one, so a part is tagged only while its slot's name still matters.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np

from prefect_reliability.estimators.core.arrays import Ints
from prefect_reliability.estimators.core.folding import hash_integers

_TAG = 20
"""A part is held as its number, plus its tag shifted up by this many bits."""
_SPENT = 1
"""The tag of a slot that has a name which no later event uses. A name p still in use is tagged p + 1."""


@dataclass(frozen=True, eq=False)
class Graph:
    """One layer of states before each event, and one after the last.

    A state has an edge for the originals, then one for each installed part. An edge's `target` is the state in
    the next layer that follows if that part is the one replaced, or −1 where it cannot be.
    """

    layer_sizes: Ints
    state_sizes: np.ndarray
    part: np.ndarray
    target: np.ndarray


def edges_without_positions(events: int, slots: int, most: float) -> float:
    """The size of the graph where no position is known, or infinity once it passes `most`."""
    edges = 0
    for installed in range(min(events, slots) + 1):
        edges += comb(events, installed) * (installed + 1)
        if edges > most:
            return np.inf
    return edges


@lru_cache(maxsize=512)
def small_graph(positions: tuple[int, ...], slots: int, most_edges: float) -> Graph | None:
    """`graph`, remembered, since groups and runs meet the same short histories again and again."""
    return graph(positions, slots, most_edges)


def graph(positions: tuple[int, ...], slots: int, most_edges: float) -> Graph | None:
    """The graph for events at `positions` (0 where unknown), or None where it would pass `most_edges`."""
    last_use = {position: step for step, position in enumerate(positions)}
    named: set[int] = set()
    held = np.zeros((1, min(slots, len(positions)) + 1), dtype=np.int64)  # Column 0 stands for the originals.
    keys = np.zeros(1, dtype=np.uint64)
    layers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    edges = 0
    for step, position in enumerate((*positions, -1)):
        present = held > 0
        present[:, 0] = True
        sizes = present.sum(axis=1)
        state, column = np.nonzero(present)
        if (edges := edges + len(state)) > most_edges:
            return None
        old = held[state, column]
        target = np.full(len(old), -1, dtype=np.int32)
        layers.append((sizes.astype(np.int16), (old & ((1 << _TAG) - 1)).astype(np.uint16), target))
        if position < 0:
            break

        tag = old >> _TAG
        allowed = (column > 0) | (sizes[state] <= slots)
        if position:
            allowed &= tag == (position + 1 if position in named else 0)
            named.add(position)
            tag = np.full_like(tag, position + 1 if last_use[position] > step else _SPENT)
        moves = np.flatnonzero(allowed)
        new = (tag[moves] << _TAG) + step + 1
        # A set's key is the exclusive or of its members' keys, so a move changes it in two terms.
        keys, example, target[moves] = np.unique(
            keys[state[moves]] ^ hash_integers(old[moves]) ^ hash_integers(new),
            return_index=True,
            return_inverse=True,
        )
        source, place = state[moves[example]], column[moves[example]]
        held = held[source]
        held[np.arange(len(held)), np.where(place > 0, place, sizes[source])] = new[example]
    state_sizes, part, targets = (np.concatenate(pieces) for pieces in zip(*layers, strict=True))
    return Graph(np.array([len(layer[0]) for layer in layers]), state_sizes, part, targets)


def joined(graphs: list[Graph]) -> tuple[tuple[Ints, Ints, np.ndarray, np.ndarray], Ints]:
    """All the graphs as the kernel takes them, and the first layer of each."""

    def starts(sizes: list[np.ndarray]) -> Ints:
        return np.concatenate([[0], np.cumsum(np.concatenate(sizes), dtype=np.int64)])

    arrays = (
        starts([one.layer_sizes for one in graphs]),
        starts([one.state_sizes for one in graphs]),
        np.concatenate([one.part for one in graphs]),
        np.concatenate([one.target for one in graphs]),
    )
    return arrays, np.cumsum([0] + [len(one.layer_sizes) for one in graphs[:-1]])
