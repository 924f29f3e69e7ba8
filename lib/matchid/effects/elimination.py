"""An approximate Cholesky factor of a graph Laplacian, to precondition hard designs.

Eliminating a node exactly joins all of its neighbours to each other. Here they are joined by a
tree with the same expected weights, so the graph never grows. Import this lazily: it loads numba.
"""

import numpy as np

from ..compiled import VECTORISE, compiled

GOLDEN = (5**0.5 - 1) / 2


@compiled()
def approximate_cholesky(
    tail: np.ndarray, head: np.ndarray, weight: np.ndarray, n_nodes: int, n_kept: int
) -> tuple[np.ndarray, ...]:
    """Factor the Laplacian that is left on the first ``n_kept`` nodes once the others are gone.

    The kept nodes go in order of fewest edges, so that chains and trees come out exact. Returns,
    by step, the node, its pivot, and a slice (``start``) of ``neighbour`` and ``share``.
    """
    # Edge e is the arcs 2e and 2e + 1, each in its own node's linked list. Dead edges weigh zero.
    weight = weight.copy()
    first, degree = np.full(n_nodes, -1), np.zeros(n_nodes, np.int64)
    arcs = np.empty((2 * len(tail), 2), np.int32)  # the arc's target, and the next arc
    for edge in range(len(tail)):
        _attach(2 * edge, tail[edge], head[edge], arcs, first, degree)
        _attach(2 * edge + 1, head[edge], tail[edge], arcs, first, degree)

    # A ring of waiting nodes for each degree: row n_kept + d heads the ring of degree d.
    queue = np.empty((2 * n_kept + 1, 2), np.int64)
    for row in range(len(queue)):
        queue[row, 0] = queue[row, 1] = row

    order, pivot = np.empty(n_kept, np.int64), np.zeros(n_kept)
    start = np.zeros(n_kept + 1, np.int64)
    neighbour, share = np.empty(len(tail), np.int32), np.empty(len(tail))
    slot, star, running = np.full(n_nodes, -1), np.empty(n_nodes, np.int64), np.empty(n_nodes)
    draw, least = 0.0, 0
    for step in range(n_kept - n_nodes, n_kept):
        if step == 0:
            for node in range(n_kept):
                _file(node, min(degree[node], n_kept), queue)
        if step < 0:
            node = n_nodes + step
        else:
            while queue[n_kept + least, 1] == n_kept + least:
                least += 1
            node = queue[n_kept + least, 1]
            _unfile(node, queue)

        count, arc = 0, first[node]
        while arc >= 0:
            other = arcs[arc, 0]
            if weight[arc // 2] > 0 and slot[other] < 0:
                slot[other], star[count] = arc, arc
                count += 1
            elif weight[arc // 2] > 0:
                weight[slot[other] // 2] += weight[arc // 2]
                weight[arc // 2] = 0.0
                degree[other] -= 1
            arc = arcs[arc, 1]
        for k in range(count):
            running[k] = weight[star[k] // 2]
        lightest_first = np.argsort(running[:count])
        total = 0.0
        for k in range(count):
            total += weight[star[lightest_first[k]] // 2]
            running[k] = total

        if step >= 0:
            order[step], pivot[step], start[step + 1] = node, total, start[step] + count
            if start[step + 1] > len(share):
                neighbour = np.concatenate((neighbour, neighbour))
                share = np.concatenate((share, share))
        for k in range(count):
            arc = star[lightest_first[k]]
            other = arcs[arc, 0]
            slot[other] = -1
            if step >= 0:
                neighbour[start[step] + k], share[start[step] + k] = other, weight[arc // 2] / total
            weight[arc // 2] *= (total - running[k]) / total
            if k == count - 1:
                degree[other] -= 1
            else:
                # Multiples of the golden ratio are spread evenly, and need no seed.
                draw = (draw + GOLDEN) % 1.0
                drawn = running[k] + draw * (total - running[k])
                chosen = k + 1 + np.searchsorted(running[k + 1 : count - 1], drawn)
                partner = arcs[star[lightest_first[chosen]], 0]
                arcs[arc ^ 1, 0] = partner
                _attach(arc, partner, other, arcs, first, degree)
            if step >= 0:
                _file(other, min(degree[other], n_kept), queue)
                least = min(least, degree[other])
    return order, pivot, start, neighbour[: start[-1]], share[: start[-1]]


@compiled(fastmath=VECTORISE)
def substitute(factor: tuple[np.ndarray, ...], x: np.ndarray) -> None:
    """Solve with the factor, in place, for each column of x."""
    order, pivot, start, neighbour, share = factor
    level = np.empty(x.shape[1])
    for step in range(len(order)):
        for c in range(len(level)):
            level[c] = x[order[step], c]
        for k in range(start[step], start[step + 1]):
            other, part = neighbour[k], share[k]
            for c in range(len(level)):
                x[other, c] += part * level[c]
    for step in range(len(order) - 1, -1, -1):
        node, inverse = order[step], 1 / pivot[step] if pivot[step] > 0 else 0.0
        for c in range(len(level)):
            level[c] = x[node, c] * inverse
        for k in range(start[step], start[step + 1]):
            other, part = neighbour[k], share[k]
            for c in range(len(level)):
                level[c] += part * x[other, c]
        for c in range(len(level)):
            x[node, c] = level[c]


@compiled()
def _attach(
    arc: int, node: int, target: int, arcs: np.ndarray, first: np.ndarray, degree: np.ndarray
) -> None:
    arcs[arc, 0], arcs[arc, 1], first[node] = target, first[node], arc
    degree[node] += 1


@compiled()
def _unfile(node: int, queue: np.ndarray) -> None:
    before, after = queue[node, 0], queue[node, 1]
    queue[before, 1], queue[after, 0] = after, before


@compiled()
def _file(node: int, degree: int, queue: np.ndarray) -> None:
    """Move a node to the front of its degree's ring."""
    _unfile(node, queue)
    ring = len(queue) // 2 + degree
    after = queue[ring, 1]
    queue[node, 0], queue[node, 1], queue[ring, 1], queue[after, 0] = ring, after, node, node
