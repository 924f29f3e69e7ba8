"""The exact maximum of the score over one to three coefficients, and the set that attains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...arrays import TINY, Floats, Integers
from ...errors import ConvergenceError
from . import search
from .inequalities import TIE, Inequalities

# The search returns to Python after this much work, a fraction of a second, so Ctrl-C stops it.
SLICE = 50_000_000
FIRST_ROOM = 64  # corners of a polytope; a search that needs more starts again with twice as many
# Centres and volumes that agree to this many digits differ by rounding alone, which depends on the
# order of the rows. It is far above that rounding, and far below what is reported.
DIGITS = 9


@dataclass(frozen=True, eq=False)
class Maximisers:
    """The highest score on a region with volume, and simplices that tile all such regions."""

    inequalities: Inequalities
    score: float
    simplices: Floats  # (simplices, corners, coefficients)
    cells: Integers  # the convex cell to which each simplex belongs

    @property
    def bounds(self) -> Floats:
        corners = self.simplices.reshape(-1, self.simplices.shape[2])
        return np.array([corners.min(axis=0), corners.max(axis=0)]).T

    @cached_property
    def shares(self) -> Floats:
        """Each simplex's share of the set's volume."""
        sides = self.simplices[:, 1:] - self.simplices[:, :1]
        volumes = np.abs(np.linalg.det(sides)) + TINY  # flat simplices must not divide by zero
        return volumes / volumes.sum()

    @cached_property
    def point(self) -> Floats:
        """The set's centre if that attains the score, or else the centre of its largest cell."""
        rounding = _rounding(self.inequalities.weights)
        for point in self._candidates():
            if all(
                abs(self.inequalities.score(point, ties=ties) - self.score) <= rounding
                for ties in (True, False)
            ):
                return point
        raise ConvergenceError(
            "The set of coefficients that maximise the score is narrower than rounding error, so "
            "no estimate can be reported. Centre or rescale the traits."
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """A point drawn uniformly from the set."""
        simplex = np.searchsorted(self.shares.cumsum()[:-1], rng.random())
        corners = self.simplices[simplex]
        mix = rng.exponential(size=len(corners))  # scaled to sum to one, uniform on a simplex
        return mix @ corners / mix.sum()

    def _candidates(self) -> Iterator[Floats]:
        """Points to report, best first: the set's centre, then its cells', the largest first."""
        centres = self.simplices.mean(axis=1)
        centre = self.shares @ centres
        is_zero = np.abs(centre) < 10.0**-DIGITS * (self.shares @ np.abs(centres))
        yield np.where(is_zero, 0.0, centre)

        _, cell = np.unique(self.cells, return_inverse=True)
        volumes = np.bincount(cell, self.shares)
        cell_centres = np.array([np.bincount(cell, self.shares * x) / volumes for x in centres.T]).T
        # Equal cells are ranked by position, so that the order of the data does not matter.
        position = (cell_centres / np.abs(self.bounds).max(axis=1)).round(DIGITS)
        relative_volume = (volumes / volumes.max()).round(DIGITS)
        ranking = np.lexsort([*position.T, -relative_volume])
        yield from cell_centres[ranking]

        # A long cell may be wider than rounding error only near its end at the origin, so
        # weigh its corners by the inverse of their distance from zero, and then by its square.
        for chosen in ranking:
            corners = np.unique(np.concatenate(self.simplices[cell == chosen]), axis=0)
            for power in (1, 2):
                for size in np.abs(corners).T:
                    mix = (size + size[size > 0].min()) ** -power
                    yield mix @ corners / mix.sum()


def maximise_exact(inequalities: Inequalities, box: Floats, effort: float = np.inf) -> Maximisers:
    """Search the whole box. Give up once ``effort`` inequalities have been tested, if it is set."""
    room = FIRST_ROOM
    state = _start(inequalities, box, room)
    while True:
        until = min(state.counters[search.WORK] + SLICE, effort)
        status = search.advance(state, int(until))
        if status == search.FINISHED:
            break
        if status == search.OUT_OF_ROOM:
            room *= 2
            best_score = state.best[0]
            del state  # it holds a copy of the inequalities
            state = _start(inequalities, box, room)
            state.best[0] = best_score
        elif state.counters[search.WORK] >= effort:
            raise ConvergenceError("The exact search did not finish within the effort allowed.")
    found = state.counters[search.SIMPLICES]
    dimension = len(box)
    if found == 0:
        raise ConvergenceError(
            "The range in bounds= is too narrow to search, given rounding error. Widen the bounds."
        )
    simplices = state.simplices[:found, : dimension + 1, :dimension] + 0.0  # a copy, with no -0.0
    return Maximisers(inequalities, float(state.best[0]), simplices, state.cells[:found].copy())


def _rounding(weights: Floats) -> float:
    """How far two sums of the same weights can differ. Only the last, λ, can be fractional."""
    total = weights.sum()
    whole = weights[-1:].sum() % 1 == 0
    if whole and total < 2**53:  # floats add such whole numbers exactly
        return 0.0
    return TIE * total


def _start(inequalities: Inequalities, box: Floats, room: int) -> search.Search:
    """A search with the box as its only polytope, and ``room`` for corners, edges and depth."""
    weights = inequalities.weights
    count = len(weights)
    if weights[-1:].sum() == 0:  # with λ = 0, leave out individual rationality
        count -= inequalities.n_matches
    state = search.Search(
        table=np.concatenate([inequalities.rows[:, :count], weights[None, :count]]),
        sides=np.empty((2, count), dtype=np.uint8),
        misplaced=np.empty((2, count // 2 + 1), dtype=np.uint32),
        corners=np.empty((2 * room, room, 3)),
        edges=np.empty((2 * room, room, 4), dtype=np.int64),
        sizes=np.empty((2 * room, 4), dtype=np.int64),
        scores=np.zeros((2 * room, 3)),
        planes=np.zeros((2 * room, 4)),
        path=np.empty((4 * room, 4)),
        heights=np.empty(room),
        scratch=np.empty((2, room), dtype=np.int64),
        simplices=np.empty((room**2 // 4, 4, 3)),
        cells=np.empty(room**2 // 4, dtype=np.int64),
        counters=np.zeros(4, dtype=np.int64),
        best=np.array([-np.inf, _rounding(weights)]),
    )
    corners, edges = _unit_box(len(box))
    state.corners[0] = 0
    state.corners[0, : len(corners), : len(box)] = np.where(corners, box[:, 1], box[:, 0])
    state.edges[0, : len(edges)] = edges
    state.sizes[0] = len(corners), len(edges), count, 0
    state.scores[0, search.CROSSING] = np.inf
    return state


@cache
def _unit_box(dimension: int) -> tuple[Integers, Integers]:
    """The corners (0 for a lower bound, 1 for an upper) and the edges of a box.

    An edge is its two corners, and the labels of the two faces that meet in it. The box's faces are
    labelled -1 to -6, since the search labels its cuts by their depth, from 0.
    """
    corners = (np.arange(2**dimension)[:, None] >> np.arange(3)) & 1
    edges = [
        [i, i + 2**axis, *(-1 - 2 * k - corner[k] for k in range(3) if k != axis)]
        for i, corner in enumerate(corners)
        for axis in range(dimension)
        if corner[axis] == 0
    ]
    return corners[:, :dimension], np.array(edges)
