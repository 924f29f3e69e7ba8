"""Branch and bound over the cells that the inequalities cut from a box, in compiled code.

On a polytope an inequality holds throughout, fails throughout or crosses. The first kind and the
third bound the score from above. A polytope that could still win is cut in two along one of the
inequalities that cross it, so each step leaves fewer of them, and the search ends on whole cells
with no cap on its depth. Rescaling a trait changes none of these decisions.

A polytope is a slot in three arrays. ``corners[slot]`` has three coordinates per corner, the unused
ones zero. ``edges[slot]`` has, for each edge, its two corners and the labels of the two faces that
meet in it. ``sizes[slot]`` counts the corners and the edges. A polygon is treated as one face of a
solid, so that the same code serves every dimension.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Integers
from ...compiled import VECTORISE, in_place
from .inequalities import TIE

# A corner this close to a plane, relative to the terms of its equation, lies on it. The margin
# is wider than a tie, so that a cell that has volume holds a point that ties on none of its faces.
THIN = 10 * TIE
FINISHED, PAUSED, OUT_OF_ROOM = range(3)
# Columns of Search.sizes, after the counts of corners and edges, and of Search.scores.
ACTIVE, DEPTH = 2, 3
SETTLED, HOLDING, CROSSING = range(3)
# Entries of Search.counters.
TOP, SIMPLICES, CELLS, WORK = range(4)
ABOVE, BELOW = 1, 2
CANDIDATES = 6  # planes compared before a cut; any number gives the same set, at another speed
# Cutting a polytope takes about as long as testing this many inequalities.
CUT_COST = 300


class Search(NamedTuple):
    """The state of a search. The polytopes that wait form a stack, with two spare slots on top."""

    table: Floats  # the inequalities, weights last; those that cross a polytope come first
    sides: NDArray[np.uint8]  # two rows: where each inequality stands on the two latest polytopes
    misplaced: NDArray[np.uint32]
    corners: Floats
    edges: Integers
    sizes: Integers
    scores: Floats
    planes: Floats  # the cut that made each waiting polytope
    path: Floats  # the cuts that lead to the current one
    heights: Floats
    scratch: Integers
    simplices: Floats  # the best cells so far, tiled
    cells: Integers  # the cell of each simplex
    counters: Integers
    best: Floats  # the best score so far, and the rounding error allowed in a score


@in_place()
def _with_margins(corner: Floats) -> tuple[float, ...]:
    """A corner's coordinates, and the rounding error allowed in each."""
    x, y, z = corner[0], corner[1], corner[2]
    return x, y, z, THIN * abs(x), THIN * abs(y), THIN * abs(z)


@in_place(fastmath=VECTORISE)
def _classify(
    table: Floats, count: int, corners: Floats, sides: NDArray[np.uint8]
) -> tuple[float, float]:
    """Return the weights of the inequalities that hold throughout a polytope and that cross it.

    Only the first ``count`` are tested. ``sides`` records on which sides of each the corners lie.
    """
    dimension = len(table) - 2
    last = len(corners) - 1
    known = table[0]
    weights = table[dimension + 1]
    # An unused coordinate is zero, so any row can stand in for its slope.
    first, second, third = table[1], table[min(2, dimension)], table[dimension]
    for i in range(count):
        sides[i] = 0
    # Four corners per pass, so that the table is read less often. The last corner fills any gap.
    for at in range(0, len(corners), 4):
        four = (
            _with_margins(corners[at]),
            _with_margins(corners[min(at + 1, last)]),
            _with_margins(corners[min(at + 2, last)]),
            _with_margins(corners[min(at + 3, last)]),
        )
        for i in range(count):
            a, b, c, d = known[i], first[i], second[i], third[i]
            above = below = False
            for x, y, z, dx, dy, dz in four:
                value = a + b * x + c * y + d * z
                margin = abs(a) * THIN + abs(b) * dx + abs(c) * dy + abs(d) * dz
                above |= value > margin
                below |= value < -margin
            sides[i] |= np.uint8(above * ABOVE + below * BELOW)
    holding = crossing = 0.0
    for i in range(count):
        holding += weights[i] * (sides[i] == ABOVE)
        crossing += weights[i] * (sides[i] == ABOVE + BELOW)
    return holding, crossing


@in_place()
def _gather_crossing(
    table: Floats, count: int, sides: NDArray[np.uint8], misplaced: NDArray[np.uint32]
) -> int:
    """Swap the inequalities that cross to the front, and count them. No copy is ever made."""
    crossing = 0
    for i in range(count):
        crossing += sides[i] == ABOVE + BELOW
    # List the misplaced on each side. Every place is written, and kept only if the count moves on.
    early = misplaced[0]
    late = misplaced[1]
    tail = sides[crossing:]
    swaps = np.uint64(0)
    for i in range(crossing):
        early[swaps] = i
        swaps += np.uint64(sides[i] != ABOVE + BELOW)
    swaps = np.uint64(0)
    for i in range(count - crossing):
        late[swaps] = crossing + i
        swaps += np.uint64(tail[i] == ABOVE + BELOW)
    for k in range(len(table)):
        row = table[k]
        for i in range(swaps):
            row[early[i]], row[late[i]] = row[late[i]], row[early[i]]
    return crossing


@in_place()
def _choose_plane(table: Floats, count: int, corners: Floats, depth: int, plane: Floats) -> None:
    """Cut along the axes first; later, along the heaviest and most central of a few candidates."""
    dimension = len(table) - 2
    plane[:] = 0.0
    for k in range(depth, dimension):
        lowest = highest = 0.0
        for i in range(len(corners)):
            lowest, highest = min(lowest, corners[i, k]), max(highest, corners[i, k])
        if lowest < 0 < highest:
            plane[k + 1] = 1.0
            return
    chosen = 0
    merit = -1.0
    tries = min(count, CANDIDATES)
    for attempt in range(tries):
        candidate = (2 * attempt + 1) * count // (2 * tries)
        a, b = table[0, candidate], table[1, candidate]
        c, d = table[min(2, dimension), candidate], table[dimension, candidate]
        lowest = highest = 0.0
        for i in range(len(corners)):
            value = a + b * corners[i, 0] + c * corners[i, 1] + d * corners[i, 2]
            lowest, highest = min(lowest, value), max(highest, value)
        # The weight, times the share of the polytope's height that lies on the smaller side.
        balance = table[dimension + 1, candidate] * min(highest, -lowest) / (highest - lowest)
        if balance > merit:
            chosen = candidate
            merit = balance
    _copy(table[: dimension + 1, chosen], plane)


@in_place()
def _has_volume(corners: Floats, faces: Floats) -> bool:
    """Whether a cell stands clear of each face: rounding opens slivers where planes coincide."""
    for face in range(len(faces)):
        for i in range(len(corners)):
            if _height(faces[face], corners[i]) != 0:
                break
        else:
            return False
    return True


@in_place()
def advance(state: Search, until: int) -> int:
    """Search, most promising half first, until the work done reaches ``until``."""
    table = state.table
    corners = state.corners
    edges = state.edges
    sizes = state.sizes
    scores = state.scores
    counters = state.counters
    best = state.best
    heights = state.heights
    fresh = -1  # the row of `sides` that describes the top of the stack, if any does
    while counters[TOP] >= 0:
        if counters[WORK] >= until:
            return PAUSED
        top = counters[TOP]
        marks = fresh
        fresh = -1
        score = scores[top, SETTLED] + scores[top, HOLDING]
        # Drop a polytope that would lose even if every inequality that crosses it held.
        if score + scores[top, CROSSING] < best[0] - best[1]:
            counters[TOP] -= 1
            continue
        points = corners[top, : sizes[top, 0]]
        count = sizes[top, ACTIVE]
        depth = sizes[top, DEPTH]
        if top + 3 > len(corners) or depth >= len(state.path):
            return OUT_OF_ROOM
        _copy(state.planes[top], state.path[depth])
        if marks < 0:
            marks = 0
            holding, _ = _classify(table, count, points, state.sides[0])
            score = scores[top, SETTLED] + holding
        count = _gather_crossing(table, count, state.sides[marks], state.misplaced)
        counters[WORK] += count + CUT_COST

        if count == 0:  # a whole cell, on which the score is constant
            counters[TOP] -= 1
            if score < best[0] - best[1] or not _has_volume(points, state.path[1 : depth + 1]):
                continue
            if score > best[0] + best[1]:
                best[0] = score
                counters[SIMPLICES] = 0
            at = counters[SIMPLICES]
            if at + 2 * sizes[top, 1] > len(state.cells):
                return OUT_OF_ROOM
            outline = edges[top, : sizes[top, 1]]
            counters[SIMPLICES] += _tile(points, outline, len(table) - 2, state.simplices[at:])
            state.cells[at : counters[SIMPLICES]] = counters[CELLS]
            counters[CELLS] += 1
            continue

        # Cut the polytope in two, into the spare slots.
        plane = state.planes[top + 2]
        _choose_plane(table, count, points, depth, plane)
        for i in range(len(points)):
            heights[i] = _height(plane, points[i])
        for half in range(2):
            slot = top + 1 + half
            if not _clip(state, top, slot, depth):
                return OUT_OF_ROOM
            for i in range(len(points)):
                heights[i] = -heights[i]
            part = corners[slot, : sizes[slot, 0]]
            holding, crossing = _classify(table, count, part, state.sides[half])
            scores[slot, SETTLED] = score
            scores[slot, HOLDING] = holding
            scores[slot, CROSSING] = crossing
            sizes[slot, ACTIVE] = count
            sizes[slot, DEPTH] = depth + 1
        _copy(plane, state.planes[top])
        _copy(plane, state.planes[top + 1])

        # The half with the higher upper bound goes on top, to be searched first.
        fresh = int(
            scores[top + 2, HOLDING] + scores[top + 2, CROSSING]
            > scores[top + 1, HOLDING] + scores[top + 1, CROSSING]
        )
        _move(state, top + 2 - fresh, top)
        if fresh:
            _move(state, top + 2, top + 1)
        counters[TOP] += 1
    return FINISHED


@in_place()
def _move(state: Search, source: int, target: int) -> None:
    """Copy a polytope and its scores to another slot."""
    corners, edges, sizes = state.corners, state.edges, state.sizes
    _copy(corners[source].reshape(-1)[: 3 * sizes[source, 0]], corners[target].reshape(-1))
    _copy(edges[source].reshape(-1)[: 4 * sizes[source, 1]], edges[target].reshape(-1))
    _copy(sizes[source], sizes[target])
    _copy(state.scores[source], state.scores[target])


@in_place(inline="always")
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Assigning to a slice would allocate, in case the two overlap."""
    for k in range(len(source)):
        target[k] = source[k]


@in_place(inline="always")
def _height(plane: Floats, corner: Floats) -> float:
    """The plane's equation at a corner, or zero if the corner lies on it.

    The tolerance is half the search's, so a plane that the search sees crossing does cut.
    """
    x, y, z = plane[1] * corner[0], plane[2] * corner[1], plane[3] * corner[2]
    value = plane[0] + x + y + z
    return value if abs(value) > THIN / 2 * (abs(plane[0]) + abs(x) + abs(y) + abs(z)) else 0.0


@in_place()
def _clip(state: Search, source: int, target: int, label: int) -> bool:
    """Keep the part of a polytope where ``heights`` is positive; False if it does not fit."""
    corners = state.corners
    edges = state.edges
    sizes = state.sizes
    heights = state.heights
    if sizes[source, 0] + sizes[source, 1] > corners.shape[1]:
        return False
    renumbered = state.scratch[0]
    severed = state.scratch[1]
    n_corners = n_edges = n_severed = 0
    for i in range(sizes[source, 0]):
        if heights[i] >= 0:
            renumbered[i] = n_corners
            for k in range(3):
                corners[target, n_corners, k] = corners[source, i, k]
            n_corners += 1

    # Keep each edge with an end above the plane, and shorten it if the other end is below.
    for edge in range(sizes[source, 1]):
        inner, outer = edges[source, edge, 0], edges[source, edge, 1]
        if heights[inner] < heights[outer]:
            inner, outer = outer, inner
        above, below = heights[inner], -heights[outer]
        if above <= 0:
            continue
        end = renumbered[outer]
        if below > 0:
            # Within an orthant nothing cancels here, so tiny coordinates keep all their digits.
            for k in range(3):
                a, b = corners[source, inner, k], corners[source, outer, k]
                between = (below * a + above * b) / (above + below)
                corners[target, n_corners, k] = a if a == b else between
            end = n_corners
            n_corners += 1
        if below >= 0:
            severed[n_severed] = n_edges
            n_severed += 1
        edges[target, n_edges, 0], edges[target, n_edges, 1] = renumbered[inner], end
        edges[target, n_edges, 2] = edges[source, edge, 2]
        edges[target, n_edges, 3] = edges[source, edge, 3]
        n_edges += 1

    # Close each face that the plane went through, by joining the ends of its severed edges.
    for i in range(n_severed):
        for j in range(i):
            one, other = edges[target, severed[i]], edges[target, severed[j]]
            for face in (one[2], one[3]):
                if one[1] != other[1] and (face == other[2] or face == other[3]):
                    if n_edges == edges.shape[1]:
                        return False
                    edges[target, n_edges, 0], edges[target, n_edges, 1] = one[1], other[1]
                    edges[target, n_edges, 2], edges[target, n_edges, 3] = face, label
                    n_edges += 1
    sizes[target, 0], sizes[target, 1] = n_corners, n_edges
    return True


@in_place()
def _tile(corners: Floats, edges: Integers, dimension: int, out: Floats) -> int:
    """Tile a polytope with simplices that meet at its first corner, and count them.

    ``out`` needs room for two simplices per edge. Some of them may be flat.
    """
    count = 0
    for edge in range(len(edges)):
        if dimension > 1 and (edges[edge, 0] == 0 or edges[edge, 1] == 0):
            continue
        for side in range(2, 4 if dimension == 3 else 3):
            face = edges[edge, side]
            anchor = 0
            while edges[anchor, 2] != face and edges[anchor, 3] != face:
                anchor += 1
            for k in range(3):
                out[count, 0, k] = corners[edges[edge, 0], k]
                out[count, 1, k] = corners[edges[edge, 1], k]
                out[count, 2, k] = corners[0, k]
                out[count, 3, k] = corners[edges[anchor, 0], k]
            count += 1
    return count
