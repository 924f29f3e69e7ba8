"""Confidence intervals by subsampling, which needs only the estimator's rate of convergence."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError
from .solve import Problem, solve

# With fewer markets than this, over="auto" draws matches within each market.
MANY_MARKETS = 10
RATES = {"matches": 1 / 2, "markets": 1 / 3}


def half_widths(
    problem: Problem,
    point: Floats,
    level: float,
    subsamples: int,
    size: int | None,
    over: str,
    rng: np.random.Generator,
) -> Floats:
    """A quantile of the subsample estimates' distance from ``point``, at the full size."""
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
