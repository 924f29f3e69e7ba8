"""The design as a bipartite graph: agents are nodes and observed pairs are edges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order


@dataclass(frozen=True, eq=False)
class PairGraph:
    """The observed pairs, sorted by left and then right code, and how they are connected.

    Components, or connected sets, are numbered from the one with the most pairs.
    """

    left: np.ndarray
    right: np.ndarray
    left_component: np.ndarray
    right_component: np.ndarray
    bridge: np.ndarray  # whether a pair is on no cycle, and so a block of its own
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
    n_right = int(right.max()) + 1
    keys = left * n_right + right
    # Panels come in spells, so only one row of each spell needs sorting. Asking for the index
    # selects the stable sort, which is three times quicker on rows that are nearly in order.
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    distinct, _, spell_pair = np.unique(keys[starts], return_index=True, return_inverse=True)
    pair = spell_pair.repeat(np.diff(starts, append=len(keys)))
    return _connect(*np.divmod(distinct, n_right)), pair


def _connect(left: np.ndarray, right: np.ndarray) -> PairGraph:
    """The graph of distinct, sorted pairs. Its nodes are the left agents, and then the right."""
    from .loops import search_depth_first

    by_left = sparse.csr_array((np.ones(len(left), bool), (left, right)))
    by_right = by_left.tocsc()
    n_left = by_left.shape[0]
    start = np.r_[by_left.indptr, by_right.indptr[1:] + len(left)].astype(np.int64)
    neighbour = np.r_[by_left.indices + n_left, by_right.indices].astype(np.int32)
    component, depth, node_block = search_depth_first(start, neighbour)

    # An edge is in the block of the edge by which the search reached its deeper end.
    right_node = n_left + right
    block = node_block[np.where(depth[left] > depth[right_node], left, right_node)]
    bridge = np.bincount(block)[block] == 1
    largest_first = np.argsort(-np.bincount(component[left]), kind="stable")
    component = np.argsort(largest_first)[component]
    return PairGraph(left, right, component[:n_left], component[n_left:], bridge, block)


def spanning_effects(
    graph: PairGraph, level: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left and right effects that fit ``level`` exactly on a spanning forest.

    The forest grows outwards from one reference pair in each component, whose two agents have
    effect zero. Returns the two sets of effects and whether each pair is in the forest.
    """
    left = graph.left
    right = graph.n_left + graph.right
    # One extra node, joined to the references' agents, lets one search cover every component.
    root = graph.n_left + graph.n_right
    seeds = np.r_[left[references], right[references]]
    tail = np.r_[left, np.full(len(seeds), root)]
    head = np.r_[right, seeds]
    links = sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(root + 1, root + 1))
    order, parent = breadth_first_order(links, root, directed=False)

    # An agent's effect is the level of the pair by which it was reached, less its parent's effect.
    reaches_left = parent[left] == right
    reaches_right = parent[right] == left
    effect = np.zeros(root + 1)
    effect[left[reaches_left]] = level[reaches_left]
    effect[right[reaches_right]] = level[reaches_right]
    for node in order[1:]:
        effect[node] -= effect[parent[node]]
    in_forest = reaches_left | reaches_right
    in_forest[references] = True
    return effect[: graph.n_left], effect[graph.n_left : root], in_forest
