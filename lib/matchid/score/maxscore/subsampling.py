"""The width of maximum score's confidence intervals, from its estimates in subsamples."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Integers
from ...errors import InputError
from .solve import Problem, Solution, solve

# The estimator's rate of convergence, as a power of the number of units drawn. The appendix on
# matching costs measures the coverage that these rates give.
RATES = {"matches": 1 / 2, "markets": 1 / 3}
# With fewer markets than this, over="auto" draws matches within each market. Ten are the fewest
# that give as many distinct subsamples as the default 200: 252, where nine give 126.
MANY_MARKETS = 10
FEWEST_UNITS = 4  # the default subsample, n^(2/3) rounded up, is all of any fewer
# An interval is set by the search box if a much wider box would more than double it. The default
# subsample then grows, up to this share of the data, beyond which subsamples hardly differ. The
# stored study costs_warnings measures the coverage that results, and how often that is not enough.
BOX_GROWTH = 2
LARGEST_SHARE = 3 / 4


@dataclass(frozen=True, eq=False)
class Subsampling:
    """The intervals' half-widths, whether the search box set them, and the subsamples' size."""

    half_widths: Floats
    margins: Floats  # (coefficients, 2): the same figure for each end of the set of maximisers
    set_by_box: NDArray[np.bool_]
    size: int
    over: str


def subsample(
    solution: Solution, level: float, subsamples: int, size: int | None, over: str, seed: int
) -> Subsampling:
    """Choose the unit and the size of the subsamples, and return the intervals' half-widths."""
    n_markets = solution.problem.n_markets
    if over == "auto":
        over = "markets" if n_markets >= MANY_MARKETS else "matches"
    n = n_markets if over == "markets" else int(solution.problem.matched.sum())
    if n < FEWEST_UNITS:
        raise InputError(
            f"Subsampling needs at least {FEWEST_UNITS} {over}, and the data have {n}."
        )
    largest = size or int(LARGEST_SHARE * n)
    if size is None:
        # A subsample of matches must leave several in each market.
        groups = 1 if over == "markets" else n_markets
        size = min(int(np.ceil(groups * (n / groups) ** (2 / 3))), n - 1)
    if size >= n:
        raise InputError(f"size={size} must be below the number of {over}, which is {n}.")

    while True:
        half_widths, in_wider_box, *margins = _half_widths(
            solution, level, subsamples, size, n, over, seed
        )
        set_by_box = (in_wider_box > BOX_GROWTH * half_widths) & ~solution.unbounded
        if size >= largest or not set_by_box.any():
            return Subsampling(half_widths, np.transpose(margins), set_by_box, size, over)
        size = min(2 * size, largest)


def _half_widths(
    solution: Solution, level: float, subsamples: int, b: int, n: int, over: str, seed: int
) -> Floats:
    """Return one row of half-widths for each statistic that :func:`_statistics` returns.

    Estimate again on b units out of n, drawn without replacement. With q the ``level`` quantile of
    |subsample's estimate - estimate|, and r the rate of convergence,

        half-width = q (b / n)^r / sqrt(1 - b / n).

    Subsamples overlap the full sample, which narrows their spread. The square root corrects that.
    """
    problem = solution.problem
    share = b / n
    shrunk = _shrink(problem, share, over)
    # Three kinds of row in each market: unmatched sellers, unmatched buyers and matches.
    kinds = 3 * problem.markets + problem.has_buyer + problem.matched
    rng = np.random.default_rng(seed)
    estimates = []
    for _ in range(subsamples):
        if over == "markets":
            rows = np.flatnonzero(rng.permutation(problem.n_markets)[problem.markets] < b)
        else:
            rows = _draw_rows(kinds, share, rng)
        estimates.append(_statistics(solve(shrunk.take(rows), rng), solution))
    q = np.quantile(np.abs(np.array(estimates) - _statistics(solution, solution)), level, axis=0)
    return q * share ** RATES[over] / np.sqrt(1 - share)


def _shrink(problem: Problem, share: float, over: str) -> Problem:
    """Return the problem with λ and the number of sampled inequalities scaled to a subsample."""
    if over == "matches":
        # Pairwise inequalities fall with the square of the share, and matches with the share
        # itself. Scaling λ keeps the relative weight of the two.
        problem = replace(problem, ir_weight=problem.ir_weight * share)
    if problem.sample is not None:
        problem = replace(problem, sample=int(np.ceil(problem.sample * share)))
    return problem


def _draw_rows(kinds: Integers, share: float, rng: np.random.Generator) -> Integers:
    """Draw the same share of each market's matches, unmatched buyers and unmatched sellers."""
    shuffled = np.lexsort([rng.random(len(kinds)), kinds])
    # Systematic sampling: every (1 / share)-th row, from a random start.
    positions = np.arange(rng.random() / share, len(kinds), 1 / share)
    return shuffled[positions.astype(np.int64)]


def _statistics(part: Solution, whole: Solution) -> Floats:
    """Return a subsample's estimate, its estimate in a wider box, and its maximisers' bounds.

    Each is a row, with one column per coefficient, and the lower bound precedes the upper. The
    wider box moves out the limits that the subsample reaches, for the coefficients that the full
    sample bounds.
    """
    active_bounds = part.active_bounds & ~whole.unbounded[:, None]
    beyond = part.point_beyond(active_bounds) if active_bounds.any() else part.point
    return np.array([part.point, beyond, *part.extent.T])
