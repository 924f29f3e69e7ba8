"""Compiled loops over rows and graphs. Import this module lazily: it loads numba."""

import numpy as np
from numba import njit


@njit(cache=True)
def sort_by(code: np.ndarray, rows: np.ndarray, n_codes: int) -> np.ndarray:
    """The rows in the order of their codes, by a stable counting sort."""
    position = np.zeros(n_codes + 1, np.int64)
    for row in rows:
        position[code[row] + 1] += 1
    position = np.cumsum(position)
    ordered = np.empty(len(rows), np.int64)
    for row in rows:
        ordered[position[code[row]]] = row
        position[code[row]] += 1
    return ordered


@njit(cache=True)
def number_pairs(
    left: np.ndarray, right: np.ndarray, n_left: int, n_right: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's pair, and each pair's left and right code, the pairs being in sorted order."""
    # Panels come in spells, so only one row of each spell needs sorting.
    pair = np.zeros(len(left), np.int64)
    for row in range(1, len(left)):
        pair[row] = pair[row - 1] + ((left[row] != left[row - 1]) | (right[row] != right[row - 1]))
    n_spells = pair[-1] + 1
    spell_left, spell_right = np.empty(n_spells, np.int64), np.empty(n_spells, np.int64)
    for row in range(len(left)):
        spell_left[pair[row]], spell_right[pair[row]] = left[row], right[row]

    pair_left, pair_right = np.empty(n_spells, np.int64), np.empty(n_spells, np.int64)
    spell_pair, last = np.arange(n_spells), -1
    for spell in sort_by(spell_left, sort_by(spell_right, spell_pair, n_right), n_left):
        i, j = spell_left[spell], spell_right[spell]
        if last < 0 or i != pair_left[last] or j != pair_right[last]:
            last += 1
            pair_left[last], pair_right[last] = i, j
        spell_pair[spell] = last
    for row in range(len(left)):
        pair[row] = spell_pair[pair[row]]
    return pair, pair_left[: last + 1].copy(), pair_right[: last + 1].copy()


@njit(cache=True)
def pair_sums(
    column: np.ndarray,
    pair: np.ndarray,
    weight: np.ndarray | None,
    anchor: np.ndarray,
    total: np.ndarray,
) -> None:
    """Store one of each pair's values in anchor, and add the differences from it to total."""
    for row in range(len(pair)):
        anchor[pair[row]] = column[row]
    for row in range(len(pair)):
        difference = column[row] - anchor[pair[row]]
        total[pair[row]] += difference if weight is None else weight[row] * difference


@njit(cache=True)
def deviations(
    column: np.ndarray, pair: np.ndarray, anchor: np.ndarray, shift: np.ndarray, out: np.ndarray
) -> None:
    """Each row less its pair's anchor, and then less its pair's shift."""
    for row in range(len(pair)):
        out[row] = column[row] - anchor[pair[row]] - shift[pair[row]]


@njit(cache=True)
def adjacency(tail: np.ndarray, head: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's neighbours, as the slice ``neighbour[start[node]:start[node + 1]]``."""
    start = np.zeros(n_nodes + 1, np.int64)
    for edge in range(len(tail)):
        start[tail[edge]] += 1
        start[head[edge]] += 1
    start = np.cumsum(start)
    neighbour = np.empty(2 * len(tail), np.int32)
    for edge in range(len(tail)):
        start[tail[edge]] -= 1
        start[head[edge]] -= 1
        neighbour[start[tail[edge]]], neighbour[start[head[edge]]] = head[edge], tail[edge]
    return start, neighbour


@njit(cache=True)
def components_and_bridges(
    tail: np.ndarray, head: np.ndarray, n_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component and whether each edge is a bridge, by one depth-first search."""
    start, neighbour = adjacency(tail, head, n_nodes)
    component = np.empty(n_nodes, np.int64)
    depth = np.full(n_nodes, -1, np.int32)
    hangs_from = np.full(n_nodes, -1, np.int32)  # the parent, if only a bridge leads to it
    # By depth: the node, its next neighbour, and the least depth that its subtree links back to.
    path = np.empty(n_nodes, np.int64)
    cursor = np.empty(n_nodes, np.int64)
    reach = np.empty(n_nodes, np.int64)
    n_components = 0
    for root in range(n_nodes):
        if depth[root] >= 0:
            continue
        top = 0
        path[0], cursor[0], reach[0], depth[root] = root, start[root], 0, 0
        while top >= 0:
            node = path[top]
            if cursor[top] == start[node + 1]:
                component[node] = n_components
                if top > 0:
                    reach[top - 1] = min(reach[top - 1], reach[top])
                    if reach[top] == top:
                        hangs_from[node] = path[top - 1]
                top -= 1
                continue
            other = neighbour[cursor[top]]
            cursor[top] += 1
            if depth[other] < 0:
                top += 1
                path[top], cursor[top], reach[top], depth[other] = other, start[other], top, top
            elif depth[other] < top - 1:
                reach[top] = min(reach[top], depth[other])
        n_components += 1
    return component, (hangs_from[tail] == head) | (hangs_from[head] == tail)


@njit(cache=True)
def laplacian_times(
    outer: np.ndarray,
    inner: np.ndarray,
    weight: np.ndarray,
    share: np.ndarray,
    n_outer: int,
    values: np.ndarray,
) -> np.ndarray:
    """For each row of inner effects: demean by outer agent, then sum by inner agent."""
    mean, image = np.empty(n_outer), np.zeros(values.shape)
    for row in range(len(values)):
        x, total = values[row], image[row]
        mean[:] = 0.0
        for pair in range(len(outer)):
            mean[outer[pair]] += share[pair] * x[inner[pair]]
        for pair in range(len(outer)):
            total[inner[pair]] += weight[pair] * (x[inner[pair]] - mean[outer[pair]])
    return image
