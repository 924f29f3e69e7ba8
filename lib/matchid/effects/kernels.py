"""Compiled loops over rows and graphs. Import this module lazily: it loads numba."""

import numpy as np
from numba import njit

GOLDEN = (5**0.5 - 1) / 2


@njit(cache=True)
def demean_by_pair(
    column: np.ndarray, pair: np.ndarray, weight: np.ndarray, pair_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Demean a column in place. A pair's mean is returned in two parts, to be added.

    The first is one of the pair's own values: differences from it are exact where the column
    hardly varies, however large the column is.
    """
    anchor, shift = np.empty(len(pair_weight)), np.zeros(len(pair_weight))
    for row in range(len(pair)):
        anchor[pair[row]] = column[row]
    for row in range(len(pair)):
        column[row] -= anchor[pair[row]]
        shift[pair[row]] += weight[row] * column[row]
    shift /= pair_weight
    for row in range(len(pair)):
        column[row] -= shift[pair[row]]
    return anchor, shift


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
def approximate_cholesky(
    tail: np.ndarray, head: np.ndarray, weight: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Factor a graph Laplacian approximately, eliminating the nodes in the given order.

    Exact elimination joins all of a node's neighbours to each other. This joins them by a tree
    with the same expected weights, so the graph never grows. Chains and trees come out exact.
    Returns the order and, by step, a pivot and a slice (``start``) of ``neighbour`` and ``share``.
    """
    n_nodes = len(order)
    step_of = np.empty(n_nodes, np.int64)
    for step in range(n_nodes):
        step_of[order[step]] = step
    # An edge waits in the list of whichever of its ends goes first.
    first = np.full(n_nodes, -1)
    following = np.empty(len(tail), np.int64)
    far = np.empty(len(tail), np.int64)
    weight = weight.copy()
    for edge in range(len(tail)):
        a, b = step_of[tail[edge]], step_of[head[edge]]
        near, far[edge] = min(a, b), max(a, b)
        following[edge], first[near] = first[near], edge

    pivot = np.zeros(n_nodes)
    start = np.zeros(n_nodes + 1, np.int64)
    neighbour = np.empty(2 * len(tail), np.int64)
    share = np.empty(2 * len(tail))
    slot = np.full(n_nodes, -1)
    edges = np.empty(n_nodes, np.int64)
    running = np.empty(n_nodes)
    draw = 0.0
    for step in range(n_nodes):
        count, edge = 0, first[step]
        while edge >= 0:
            if slot[far[edge]] < 0:
                slot[far[edge]], edges[count] = edge, edge
                count += 1
            else:
                weight[slot[far[edge]]] += weight[edge]
            edge = following[edge]
        begin = start[step]
        start[step + 1] = begin + count
        if count == 0:
            continue
        if begin + count > len(share):
            neighbour = np.concatenate((neighbour, neighbour))
            share = np.concatenate((share, share))
        for k in range(count):
            running[k] = weight[edges[k]]
        lightest_first = np.argsort(running[:count])
        for k in range(count):
            pivot[step] += weight[edges[lightest_first[k]]]
            running[k] = pivot[step]
        for k in range(count):
            edge = edges[lightest_first[k]]
            neighbour[begin + k], share[begin + k] = order[far[edge]], weight[edge] / pivot[step]
            slot[far[edge]] = -1
            if k == count - 1:
                break
            # Multiples of the golden ratio are spread evenly, and need no seed.
            draw = (draw + GOLDEN) % 1.0
            rest = pivot[step] - running[k]
            partner, last = k + 1, count - 1
            while partner < last:
                middle = (partner + last) // 2
                if running[middle] < running[k] + draw * rest:
                    partner = middle + 1
                else:
                    last = middle
            a, b = far[edge], far[edges[lightest_first[partner]]]
            near, far[edge] = min(a, b), max(a, b)
            weight[edge] *= rest / pivot[step]
            following[edge], first[near] = first[near], edge
    return order, pivot, start, neighbour[: start[-1]], share[: start[-1]]


@njit(cache=True)
def substitute(factor: tuple[np.ndarray, ...], values: np.ndarray) -> None:
    """Solve with the factor from ``approximate_cholesky``, in place, for each row of values."""
    order, pivot, start, neighbour, share = factor
    for x in values:
        for step in range(len(order)):
            flow = x[order[step]]
            for k in range(start[step], start[step + 1]):
                x[neighbour[k]] += share[k] * flow
        for step in range(len(order) - 1, -1, -1):
            level = x[order[step]] / pivot[step] if pivot[step] > 0 else 0.0
            for k in range(start[step], start[step + 1]):
                level += share[k] * x[neighbour[k]]
            x[order[step]] = level
