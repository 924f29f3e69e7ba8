"""Compiled loops over graphs. Import this module lazily: it loads numba."""

import numpy as np
from numba import njit


@njit(cache=True)
def link_edges(tail: np.ndarray, head: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Chain each node's edges in a linked list.

    Edge ``e`` has the arcs ``2e`` (from its tail) and ``2e + 1`` (from its head). Returns each
    node's first arc and each arc's successor, with -1 at the end of a list.
    """
    first = np.full(n_nodes, -1)
    following = np.empty(2 * len(tail), np.int64)
    for edge in range(len(tail)):
        following[2 * edge], first[tail[edge]] = first[tail[edge]], 2 * edge
        following[2 * edge + 1], first[head[edge]] = first[head[edge]], 2 * edge + 1
    return first, following


@njit(cache=True)
def components_and_bridges(
    tail: np.ndarray, head: np.ndarray, n_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component and whether each edge is a bridge, by one depth-first search."""
    unexplored, following = link_edges(tail, head, n_nodes)
    component = np.empty(n_nodes, np.int64)
    bridge = np.zeros(len(tail), np.bool_)
    depth = np.full(n_nodes, -1)
    # By depth: the node, the edge that led to it, and the least depth its subtree links back to.
    path = np.empty(n_nodes, np.int64)
    entry = np.empty(n_nodes, np.int64)
    reach = np.empty(n_nodes, np.int64)
    n_components = 0
    for root in range(n_nodes):
        if depth[root] >= 0:
            continue
        top = 0
        path[0], entry[0], reach[0], depth[root] = root, -1, 0, 0
        while top >= 0:
            node = path[top]
            arc = unexplored[node]
            if arc < 0:
                component[node] = n_components
                if top > 0:
                    bridge[entry[top]] = reach[top] == top
                    reach[top - 1] = min(reach[top - 1], reach[top])
                top -= 1
                continue
            unexplored[node] = following[arc]
            edge = arc // 2
            if edge == entry[top]:
                continue
            other = tail[edge] + head[edge] - node
            if depth[other] >= 0:
                reach[top] = min(reach[top], depth[other])
            else:
                top += 1
                path[top], entry[top], reach[top], depth[other] = other, edge, top, top
        n_components += 1
    return component, bridge


@njit(cache=True)
def approximate_cholesky(
    tail: np.ndarray, head: np.ndarray, weight: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Factor a graph Laplacian approximately, eliminating the nodes in the given order.

    Exact elimination joins all of a node's neighbours to each other. This joins them by a tree
    with the same expected weights, so the graph never grows. Chains and trees come out exact.
    Returns, by step, the pivot and a slice (``start``) of ``neighbour`` and ``share``.
    """
    n_nodes = len(order)
    step_of = np.empty(n_nodes, np.int64)
    step_of[order] = np.arange(n_nodes)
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
        lightest_first = edges[:count][np.argsort(weight[edges[:count]])]
        running = np.cumsum(weight[lightest_first])
        pivot[step] = running[-1]
        for k, edge in enumerate(lightest_first):
            neighbour[begin + k], share[begin + k] = order[far[edge]], weight[edge] / pivot[step]
            slot[far[edge]] = -1
        for k, edge in enumerate(lightest_first[:-1]):
            # Multiples of the golden ratio are spread evenly, and need no seed.
            draw = (draw + 0.6180339887498949) % 1.0
            rest = pivot[step] - running[k]
            partner = min(max(np.searchsorted(running, running[k] + draw * rest), k + 1), count - 1)
            a, b = far[edge], far[lightest_first[partner]]
            near, far[edge] = min(a, b), max(a, b)
            weight[edge] *= rest / pivot[step]
            following[edge], first[near] = first[near], edge
    return pivot, start, neighbour[: start[-1]], share[: start[-1]]


@njit(cache=True)
def substitute(
    order: np.ndarray,
    pivot: np.ndarray,
    start: np.ndarray,
    neighbour: np.ndarray,
    share: np.ndarray,
    values: np.ndarray,
) -> None:
    """Solve with the factor from ``approximate_cholesky``, in place, for each row of values."""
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
