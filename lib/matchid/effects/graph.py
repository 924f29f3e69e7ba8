"""The design as a bipartite graph: agents are nodes and observed pairs are edges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order


@dataclass(frozen=True, eq=False)
class PairGraph:
    """The observed pairs, sorted by left and then right code, and how they hang together."""

    left: np.ndarray
    right: np.ndarray
    left_component: np.ndarray
    right_component: np.ndarray
    bridge: np.ndarray
    block: np.ndarray  # two pairs are in one block if some cycle holds them both

    @property
    def n_pairs(self) -> int:
        return len(self.left)

    @property
    def n_left(self) -> int:
        return len(self.left_component)

    @property
    def n_right(self) -> int:
        return len(self.right_component)

    @property
    def n_components(self) -> int:
        return int(self.left_component.max()) + 1

    @property
    def n_cycles(self) -> int:
        """Independent cycles, which are the degrees of freedom of the match effects."""
        return self.n_pairs - self.n_left - self.n_right + self.n_components

    @property
    def component(self) -> np.ndarray:
        return self.left_component[self.left]

    def part(self, chosen: np.ndarray) -> "PairGraph":
        """The graph of some of the pairs, which keep their order. Its agents are numbered anew."""
        return pair_graph(renumber(self.left[chosen])[1], renumber(self.right[chosen])[1])[0]


def renumber(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes in use, and the same sequence counted from zero without gaps."""
    used = np.zeros(codes.max(initial=-1) + 1, dtype=bool)
    used[codes] = True
    return np.flatnonzero(used), codes if used.all() else (np.cumsum(used) - 1)[codes]


def pair_graph(left: np.ndarray, right: np.ndarray) -> tuple[PairGraph, np.ndarray]:
    """Return the graph and each row's pair, from codes that run from zero without gaps."""
    from .loops import search_depth_first

    n_left, n_right = int(left.max()) + 1, int(right.max()) + 1
    keys = left * n_right + right
    # Panels come in spells, so only one row of each spell needs sorting. Asking for the index
    # selects the stable sort, which is three times quicker on rows that are nearly in order.
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    distinct, _, spell_pair = np.unique(keys[starts], return_index=True, return_inverse=True)
    pair = spell_pair.repeat(np.diff(starts, append=len(keys)))
    pair_left, pair_right = np.divmod(distinct, n_right)
    by_left = sparse.csr_array((np.ones(len(distinct), bool), (pair_left, pair_right)))
    by_right = by_left.tocsc()
    component, depth, block = search_depth_first(
        np.r_[by_left.indptr, by_right.indptr[1:] + len(distinct)].astype(np.int64),
        np.r_[by_left.indices + n_left, by_right.indices].astype(np.int32),
    )
    tail, head = pair_left, n_left + pair_right
    block = block[np.where(depth[tail] > depth[head], tail, head)]
    largest_first = np.argsort(-np.bincount(component[pair_left]), kind="stable")
    component = np.argsort(largest_first)[component]
    sides = component[:n_left], component[n_left:]
    return PairGraph(pair_left, pair_right, *sides, np.bincount(block)[block] == 1, block), pair


def spanning_effects(
    graph: PairGraph, level: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left and right effects that fit ``level`` exactly on a spanning forest.

    The forest grows outwards from one reference pair in each component, whose two agents have
    effect zero. Returns the two sets of effects and whether each pair is in the forest.
    """
    tail, head = graph.left, graph.n_left + graph.right
    root = graph.n_left + graph.n_right
    seeds = np.r_[tail[references], head[references]]
    ends = np.r_[tail, np.full(len(seeds), root)], np.r_[head, seeds]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
    order, parent = breadth_first_order(links, root, directed=False)

    to_left, to_right = parent[tail] == head, parent[head] == tail
    step = np.zeros(root + 1)
    step[tail[to_left]], step[head[to_right]] = level[to_left], level[to_right]
    effect = np.zeros(root + 1)
    for node in order[1:]:
        effect[node] = step[node] - effect[parent[node]]
    in_forest = to_left | to_right
    in_forest[references] = True
    return effect[: graph.n_left], effect[graph.n_left : root], in_forest
