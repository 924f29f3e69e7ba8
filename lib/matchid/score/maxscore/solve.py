"""Build a problem's inequalities and maximise their score."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from ...arrays import Floats
from ...errors import ConvergenceError, InputError
from ...inputs import listed
from ..collinearity import collinear
from ..sample import Sample
from .evolution import maximise_evolution
from .exact import Maximisers, maximise_exact
from .inequalities import Inequalities, build_inequalities, merge_duplicates

# Inequalities tested, a minute or two of work, before method="auto" turns to evolution.
AUTO_EFFORT = 3e10
# Evolution's default budget: 100 trials per coefficient for each of its usual 50 members.
STEPS_PER_COEFFICIENT = 5000
MERGE_FROM = 100_000  # inequalities; merging repeated ones changes the speed, and no score
# To test whether a limit of the box matters, it is moved out by this many widths of the box. An
# estimate that moves with it then far exceeds the threshold, subsampling.BOX_GROWTH.
FARTHER = 10
CHECKED = 50_000  # the most inequalities on which another sign or λ is tried, to keep that quick
NUDGE = 1e-4  # of the set's width: a step off a tie, far above rounding and well within a cell
LP_TOLERANCE = 1e-9  # what is taken for zero in a linear programme whose rows have length one
ROUNDING = 1e-6  # relative; room for a saved fit's functions to round otherwise on another machine
LP_BATCH = 200  # inequalities added to a linear programme at a time, which sets only its speed


@dataclass(frozen=True, eq=False)
class Problem(Sample):
    """A sample, with the options that say how to maximise its score."""

    names: list[str]
    scale: float | None  # the first coefficient, or None if it is free
    ir_weight: float
    box: Floats  # (free coefficients, 2)
    method: str
    steps: int | None
    sample: int | None
    compares_with_alone: bool = True  # False leaves out the inequalities that a constant enters

    def __getstate__(self) -> dict[str, Any]:
        """Intervals call the terms' functions again, and pickle alone cannot save a lambda."""
        return vars(self) | {"functions": cloudpickle.dumps(self.functions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, functions=cloudpickle.loads(state["functions"]))

    @property
    def matched(self) -> NDArray[np.bool_]:
        return self.has_buyer & self.has_seller

    @property
    def n_markets(self) -> int:
        return int(self.markets.max()) + 1

    @property
    def free(self) -> list[str]:
        return self.names[-len(self.box) :]

    @property
    def n_comparisons(self) -> int:
        """The pairwise inequalities in the data: with transfers, each pair of rows gives two."""
        sizes = np.bincount(self.markets)
        ordered_pairs = int(sizes @ (sizes - 1))
        return ordered_pairs // 2 if self.prices is None else ordered_pairs


@dataclass(frozen=True, eq=False)
class Solution:
    """A problem's estimate, and the further searches that check it."""

    problem: Problem
    inequalities: Inequalities
    point: Floats
    maximisers: Maximisers | None  # None after evolution

    @cached_property
    def extent(self) -> Floats:
        """The bounds of the maximisers or, after evolution, of the region around the point."""
        if self.maximisers is not None:
            return self.maximisers.bounds
        return _region(self.inequalities, self.problem.box, self.point)

    @property
    def active_bounds(self) -> NDArray[np.bool_]:
        """For each coefficient, whether the maximisers reach its lower and its upper limit."""
        return self.extent == self.problem.box

    @property
    def at_edge(self) -> NDArray[np.bool_]:
        return np.asarray(self.active_bounds.any(axis=1))

    @cached_property
    def tied(self) -> NDArray[np.bool_]:
        """Mark the collinear terms, which can seem bounded when the box stops just one of them."""
        slopes = self.inequalities.rows[1:, : np.count_nonzero(self.inequalities.weights)]
        return collinear(slopes @ slopes.T)

    @cached_property
    def unbounded(self) -> NDArray[np.bool_]:
        """The coefficients that only the search box bounds."""
        return self.at_edge | self.tied

    def require_unchanged_terms(self, seed: int) -> None:
        """Refuse to search again if the terms' functions would give other inequalities."""
        problem = self.problem
        if not problem.functions:
            return
        fitted = self.inequalities.rows
        rebuilt = _inequalities(problem, seed).rows
        if rebuilt.shape != fitted.shape or not np.allclose(rebuilt, fitted, ROUNDING, 0):
            names = listed(problem.names[k] for k in problem.functions)
            raise InputError(
                f"A term's function gives other values than when the model was fitted (check "
                f"{names}), so the intervals and the summary, which call it again, would be wrong. "
                "Fit again with a function that reads nothing that changes later. In a loop, bind "
                "the loop's variable, as in lambda b, s, unit=unit: abs(b - s) / unit."
            )

    def match_surplus(self, point: Floats) -> Floats:
        """Each match's surplus at a point, less the price if there are transfers."""
        rationality = self.inequalities.rows[:, -self.inequalities.n_matches :]
        return rationality[0] + point @ rationality[1:]

    def point_beyond(self, active_bounds: NDArray[np.bool_]) -> Floats:
        """Return the estimate after these limits of the search box are moved far out."""
        box = self.problem.box
        wider = box + active_bounds * np.diff(box) * [-FARTHER, FARTHER]
        return _search(replace(self.problem, box=wider), self.inequalities, 0).point

    def box_binds(self) -> bool:
        """Whether the score is higher beyond the limits that the set of maximisers reaches."""
        box = self.problem.box
        score = self.inequalities.score
        point = self.point_beyond(self.active_bounds)
        beyond = (point < box[:, 0]) | (point > box[:, 1])
        return bool(beyond.any() and score(point) > score(self.point))

    def is_beaten_at(self, scale: float) -> bool:
        """Whether a coordinate search scores higher with the first coefficient at ``scale``."""
        problem = self._thinned()
        own = _inequalities(problem, 0)
        other = _inequalities(replace(problem, scale=scale), 0)
        # Start near zero but not on it, where discrete traits tie.
        start = np.random.default_rng(0).normal(0, NUDGE * np.ptp(self.extent, axis=1))
        rival = other.score(_polish(other, problem.box, start.clip(*problem.box.T)), ties=False)
        if rival <= own.score(self.point):
            return False
        # After a short evolution, or on other inequalities, the estimate can be improved too.
        return rival > own.score(_polish(own, problem.box, self.point))

    def without_unmatched_comparisons(self) -> "Solution":
        """The fit to the inequalities from which a constant would cancel."""
        return solve(replace(self._thinned(), compares_with_alone=False), 0)

    def point_at(self, ir_weight: float) -> Floats:
        """The estimate under another λ."""
        if ir_weight == self.problem.ir_weight:
            return self.point
        return solve(replace(self._thinned(), ir_weight=ir_weight), 0).point

    def _thinned(self) -> Problem:
        """The problem, on a sample of its inequalities if they are many."""
        return replace(self.problem, sample=min(self.problem.sample or CHECKED, CHECKED))


def solve(problem: Problem, seed: int | np.random.Generator) -> Solution:
    return _search(problem, _inequalities(problem, seed), seed)


def _search(
    problem: Problem, inequalities: Inequalities, seed: int | np.random.Generator
) -> Solution:
    """Maximise exactly if the method and the work limit allow it, and otherwise by evolution."""
    box = problem.box
    if problem.method != "evolution":
        try:
            effort = AUTO_EFFORT if problem.method == "auto" else np.inf
            maximisers = maximise_exact(inequalities, box, effort)
            return Solution(problem, inequalities, maximisers.point, maximisers)
        except ConvergenceError:
            if problem.method == "exact":
                raise
    steps = problem.steps or STEPS_PER_COEFFICIENT * len(box)
    point = maximise_evolution(inequalities, box, np.random.default_rng(seed), steps)
    if problem.steps is None:
        point = _polish(inequalities, box, point)
    return Solution(problem, inequalities, point, None)


def _region(inequalities: Inequalities, box: Floats, point: Floats) -> Floats:
    """Return the bounds of the region in which all inequalities that hold at a point still hold."""
    rows = inequalities.rows
    slack = rows[0] + point @ rows[1:]
    held = (slack >= 0) & (inequalities.weights > 0) & rows[1:].any(axis=0)
    slopes = rows[1:, held].T
    slack = slack[held]
    # Measure each coefficient in units that move the inequalities about equally.
    typical = np.abs(slopes).sum(axis=0)
    unit = np.divide(
        slack.sum(), typical, out=box[:, 1] - box[:, 0], where=typical * slack.sum() > 0
    )
    lengths = np.linalg.norm(slopes * unit, axis=1)
    slopes = slopes * unit / lengths[:, None]
    slack = slack / lengths
    limits = (box - point[:, None]) / unit[:, None]
    reach = np.array(
        [[_furthest(slopes, slack, limits, k, sign) for sign in (-1, 1)] for k in range(len(box))]
    )
    at_limit = np.isclose(reach, limits, rtol=LP_TOLERANCE, atol=0)
    return np.where(at_limit, box, point[:, None] + reach * unit[:, None])


def _inequalities(problem: Problem, seed: int | np.random.Generator) -> Inequalities:
    """All of a problem's inequalities, or the sample of them that it asks for."""
    if not problem.compares_with_alone:
        return _free_of_a_constant(problem, seed)
    total = problem.n_comparisons
    picks = None
    share = 1.0
    if problem.sample is not None and problem.sample < total:
        # Draw one comparison from each of equal blocks, so that they are distinct without being
        # listed.
        edges = np.linspace(0, total, problem.sample + 1).astype(np.int64)
        picks = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
        share = problem.sample / total
    inequalities = build_inequalities(
        problem.buyers,
        problem.sellers,
        problem.prices,
        markets=problem.markets,
        functions=problem.functions,
        scale=problem.scale,
        ir_weight=problem.ir_weight * share,
        picks=picks,
    )
    if inequalities.n_pairwise >= MERGE_FROM:
        return merge_duplicates(inequalities)
    return inequalities


def _free_of_a_constant(problem: Problem, seed: int | np.random.Generator) -> Inequalities:
    """Add a constant as the last term, and keep the inequalities from which it cancels."""
    with_constant = replace(
        problem,
        buyers=np.c_[problem.buyers, np.where(problem.has_buyer, 1, np.nan)],
        sellers=np.c_[problem.sellers, np.where(problem.has_seller, 1, np.nan)],
        compares_with_alone=True,
    )
    inequalities = _inequalities(with_constant, seed)
    cancels = inequalities.rows[-1] == 0
    weights = inequalities.weights[cancels]
    rows = np.ascontiguousarray(inequalities.rows[:-1, cancels])
    return Inequalities(rows, weights, n_pairwise=int(weights.sum()), n_matches=0)


def _polish(inequalities: Inequalities, box: Floats, point: Floats) -> Floats:
    """Improve a point by exact searches along one coefficient at a time, until none gains."""
    rows = inequalities.rows
    score = inequalities.score(point)
    axis = 0
    idle = 0  # searches in a row that gained nothing
    while idle < len(box):
        moved = point.copy()
        others = np.where(np.arange(len(box)) == axis, 0, point)
        known = rows[0] + others @ rows[1:]
        line = replace(inequalities, rows=np.array([known, rows[axis + 1]]))
        with suppress(ConvergenceError):  # the line may lie on a tie
            moved[axis] = maximise_exact(line, box[axis : axis + 1]).point[0]
        reached = inequalities.score(moved)
        idle = 0 if reached > score else idle + 1
        if reached >= score:
            point = moved
            score = reached
        axis = (axis + 1) % len(box)
    return point


def _furthest(slopes: Floats, slack: Floats, limits: Floats, axis: int, sign: int) -> float:
    """How far one coefficient can go while ``slack + slopes @ step`` stays non-negative."""
    cost = -sign * np.eye(len(limits))[axis]
    # Few inequalities bind, so start with the nearest and add those that the answer breaks.
    used = np.argsort(slack)[:LP_BATCH]
    while True:
        result = linprog(cost, A_ub=-slopes[used], b_ub=slack[used], bounds=limits)
        if not result.success:
            return 0.0
        left = slack + slopes @ result.x
        broken = np.setdiff1d(np.flatnonzero(left < -LP_TOLERANCE), used)
        if len(broken) == 0:
            return result.x[axis]
        used = np.concatenate([used, broken[np.argsort(left[broken])[:LP_BATCH]]])
