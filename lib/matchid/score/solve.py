"""Build a problem's inequalities and maximise their score, in the sample and in subsamples."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from ..arrays import Floats, Integers
from ..errors import ConvergenceError, InputError
from .evolution import maximise_evolution
from .exact import Maximisers, maximise_exact
from .inequalities import Inequalities, build_inequalities, merge_duplicates
from .sample import Sample

# Inequalities tested, a minute or two of work, before method="auto" turns to evolution.
AUTO_EFFORT = 3e10
STEPS_PER_COEFFICIENT = 5000
MERGE_FROM = 100_000
FARTHER = 10  # widths of the box
CHECKED = 50_000  # the most inequalities on which another sign or λ is tried, to keep that quick
# With fewer markets than this, over="auto" draws matches within each market.
MANY_MARKETS = 10
RATES = {"matches": 1 / 2, "markets": 1 / 3}  # of convergence, which is all that subsampling needs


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

    @property
    def free(self) -> list[str]:
        return self.names[-len(self.box) :]

    @property
    def n_comparisons(self) -> int:
        """The pairwise inequalities in the data: with transfers, each pair of rows gives two."""
        sizes = np.bincount(self.markets)
        return int(sizes @ (sizes - 1)) // (2 if self.prices is None else 1)


@dataclass(frozen=True, eq=False)
class Solution:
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

    def box_binds(self) -> bool:
        """Whether the score is higher beyond the walls that the set of maximisers touches."""
        box, score = self.problem.box, self.inequalities.score
        wider = box + (self.extent == box) * np.diff(box) * [-FARTHER, FARTHER]
        point = _search(replace(self.problem, box=wider), self.inequalities, 0).point
        beyond = (point < box[:, 0]) | (point > box[:, 1])
        return bool(beyond.any() and score(point) > score(self.point))

    def is_beaten_at(self, scale: float) -> bool:
        """Whether a quick climb finds a higher score with another first coefficient."""
        problem = self._thinned()
        other = _inequalities(replace(problem, scale=scale), 0)
        # Start near zero but not on it, where discrete traits tie.
        start = np.random.default_rng(0).normal(0, 1e-4 * np.ptp(self.extent, axis=1))
        best = _polish(other, problem.box, start.clip(*problem.box.T))
        return other.score(best, ties=False) > _inequalities(problem, 0).score(self.point)

    def point_at(self, ir_weight: float) -> Floats:
        """The estimate under another λ."""
        if ir_weight == self.problem.ir_weight:
            return self.point
        return solve(replace(self._thinned(), ir_weight=ir_weight), 0).point

    def _thinned(self) -> Problem:
        return replace(self.problem, sample=min(self.problem.sample or CHECKED, CHECKED))


def solve(problem: Problem, seed: int | np.random.Generator) -> Solution:
    return _search(problem, _inequalities(problem, seed), seed)


def _search(
    problem: Problem, inequalities: Inequalities, seed: int | np.random.Generator
) -> Solution:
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
    """The bounds of the region around a point in which no inequality is lost."""
    rows = inequalities.rows
    slack = rows[0] + point @ rows[1:]
    held = (slack >= 0) & (inequalities.weights > 0) & rows[1:].any(axis=0)
    slopes, slack = rows[1:, held].T, slack[held]
    # Measure each coefficient in units that move the inequalities about equally.
    typical = np.abs(slopes).sum(axis=0)
    unit = np.divide(
        slack.sum(), typical, out=box[:, 1] - box[:, 0], where=typical * slack.sum() > 0
    )
    lengths = np.linalg.norm(slopes * unit, axis=1)
    slopes, slack = slopes * unit / lengths[:, None], slack / lengths
    walls = (box - point[:, None]) / unit[:, None]
    reach = np.array(
        [[_furthest(slopes, slack, walls, k, sign) for sign in (-1, 1)] for k in range(len(box))]
    )
    at_wall = np.isclose(reach, walls, rtol=1e-9, atol=0)
    return np.where(at_wall, box, point[:, None] + reach * unit[:, None])


def _inequalities(problem: Problem, seed: int | np.random.Generator) -> Inequalities:
    total, picks, share = problem.n_comparisons, None, 1.0
    if problem.sample is not None and problem.sample < total:
        # One comparison from each of equal stretches: all distinct, with no list of them all.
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
    return merge_duplicates(inequalities) if inequalities.n_pairwise >= MERGE_FROM else inequalities


def _polish(inequalities: Inequalities, box: Floats, point: Floats) -> Floats:
    """Maximise exactly along one coefficient at a time, until none gains."""
    rows, score = inequalities.rows, inequalities.score(point)
    axis = idle = 0
    while idle < len(box):
        moved = point.copy()
        known = rows[0] + np.where(np.arange(len(box)) == axis, 0, point) @ rows[1:]
        line = replace(inequalities, rows=np.array([known, rows[axis + 1]]))
        with suppress(ConvergenceError):  # the line may lie on a tie
            moved[axis] = maximise_exact(line, box[axis : axis + 1]).point[0]
        reached = inequalities.score(moved)
        idle = 0 if reached > score else idle + 1
        if reached >= score:
            point, score = moved, reached
        axis = (axis + 1) % len(box)
    return point


def _furthest(slopes: Floats, slack: Floats, walls: Floats, axis: int, sign: int) -> float:
    """How far one coefficient can go while ``slack + slopes @ step`` stays non-negative."""
    cost = -sign * np.eye(len(walls))[axis]
    # Few inequalities bind, so start with the nearest and add those that the answer breaks.
    used = np.argsort(slack)[:200]
    while True:
        result = linprog(cost, A_ub=-slopes[used], b_ub=slack[used], bounds=walls)
        if not result.success:
            return 0.0
        left = slack + slopes @ result.x
        broken = np.setdiff1d(np.flatnonzero(left < -1e-9), used)
        if len(broken) == 0:
            return result.x[axis]
        used = np.concatenate([used, broken[np.argsort(left[broken])[:200]]])


def half_widths(
    solution: Solution, level: float, subsamples: int, size: int | None, over: str, seed: int
) -> Floats:
    """A quantile of the subsample estimates' distance from the estimate, at the full size."""
    problem, point, rng = solution.problem, solution.point, np.random.default_rng(seed)
    n_markets = int(problem.markets.max()) + 1
    if over == "auto":
        over = "markets" if n_markets >= MANY_MARKETS else "matches"
    matched = problem.has_buyer & problem.has_seller
    units = n_markets if over == "markets" else int(matched.sum())
    if units < 4:
        raise InputError(f"Subsampling needs at least 4 {over}, and the data has {units}.")
    if size is None:
        # A subsample of matches must leave several in each market.
        groups = 1 if over == "markets" else n_markets
        size = min(int(np.ceil(groups * (units / groups) ** (2 / 3))), units - 1)
    if size >= units:
        raise InputError(f"size={size} must be below the number of {over}, which is {units}.")

    share = size / units
    shrunk = replace(
        problem,
        # Within a market, pairs of rows shrink faster than matches do. Keep the two in balance.
        ir_weight=problem.ir_weight * (share if over == "matches" else 1),
        sample=None if problem.sample is None else int(np.ceil(problem.sample * share)),
    )
    kinds = 3 * problem.markets + problem.has_buyer + matched
    distances = np.empty((subsamples, len(point)))
    for draw in range(subsamples):
        if over == "markets":
            rows = np.flatnonzero(rng.permutation(n_markets)[problem.markets] < size)
        else:
            rows = _draw_rows(kinds, share, rng)
        distances[draw] = np.abs(solve(shrunk.take(rows), rng).point - point)
    # Subsamples overlap the full sample, which narrows their spread by sqrt(1 - share).
    return np.quantile(distances, level, axis=0) * share ** RATES[over] / np.sqrt(1 - share)


def _draw_rows(kinds: Integers, share: float, rng: np.random.Generator) -> Integers:
    """The same share of the matches, the lone buyers and the lone sellers of every market."""
    shuffled = np.lexsort([rng.random(len(kinds)), kinds])
    return shuffled[np.arange(rng.random() / share, len(kinds), 1 / share).astype(np.int64)]
