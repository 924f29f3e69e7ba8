"""The Monte Carlo experiments of Otani (2024), and those that the book adds."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...montecarlo import replicate
from ...score.maxscore.evolution import maximise_evolution
from ...score.maxscore.exact import maximise_exact
from ...score.maxscore.inequalities import Inequalities, build_inequalities
from .market import MODELS, Market, simulate_market

# The designs of the note's Appendices B.2 and C.
SIZES = (10, 20, 30, 50, 100)
BETA2 = (1.0, 0.0, -1.0, -2.0, -3.0)
FINE_BETA2 = tuple(-tenths / 10 for tenths in range(10, 31))  # Table 6
# Each table's case and λ, where 0 stands for no IR term.
TABLES = {
    2: (1, 0),
    3: (1, 100),
    4: (2, 0),
    5: (2, 100),
    6: (2, 100),
    7: (2, 1),
    8: (2, 2),
    9: (2, 5),
    10: (2, 10),
    11: (2, 20),
}
REPLICATIONS = 100
SEARCHES = ("evolution", "exact")
# The author's code searches this box, with one row for each of β₁ and β₂, for this many steps.
BOX = np.array([[-10.0, 10.0], [-10.0, 10.0]])
STEPS = 400
# A bound this near an edge of the box is on it: the allowance is for rounding alone.
ON_EDGE = 1e-9
ESTIMATOR = ["model", "ir_weight"]
# In some small markets nobody matches. The score is then flat, like that of "1 >= 0".
NO_DATA = Inequalities(np.array([[1.0], [0.0], [0.0]]), np.ones(1), n_pairwise=1, n_matches=0)


def note_cells() -> pd.DataFrame:
    """Return one row per design of Tables 2 to 11: table, case, beta2, n, model and ir_weight.

    Examples
    --------
    >>> from matchid.replication.costs import note_cells
    >>> len(note_cells().query("table == 5"))
    100
    """
    rows = []
    for table, (case, ir_weight) in TABLES.items():
        if table == 6:
            designs = product(FINE_BETA2, SIZES, ("U",))
        else:
            designs = product(BETA2, SIZES, MODELS)
        rows += [(table, case, *design, ir_weight) for design in designs]
    return pd.DataFrame(rows, columns=["table", "case", "beta2", "n", *ESTIMATOR])


def run_cells(
    cells: pd.DataFrame,
    searches: Sequence[str] = SEARCHES,
    replications: int = REPLICATIONS,
    workers: int | None = None,
) -> pd.DataFrame:
    """Estimate every design on simulated markets, which all models, weights and searches share.

    A design gives the same numbers whatever else is run with it.

    Parameters
    ----------
    cells : DataFrame
        One row per design, as from :func:`note_cells`. Any column other than table, model and
        ir_weight is an argument of :func:`simulate_market`.
    searches : sequence of {"evolution", "exact"}
        The note's 400 steps of differential evolution, or a uniform draw from the exact set of
        maximisers.
    replications : int
        The number of markets for each design.
    workers : int, optional
        The number of parallel workers.

    Returns
    -------
    DataFrame
        One row per design, replication and search. ``beta1_error`` and ``beta2_error`` are
        estimate minus truth, ``score`` is the score reached, ``unmatched`` counts one side, and
        ``shock`` is the mean ε of the matches. After an exact search, ``open_below`` and
        ``open_above`` are 1 if the maximisers' β₂ reaches that edge of the box, and otherwise 0.

    Examples
    --------
    >>> from matchid.replication.costs import note_cells, run_cells
    >>> cells = note_cells().query("table == 5 and n == 10 and beta2 == -2")
    >>> len(run_cells(cells, replications=3, workers=1))
    24
    """
    if cells.empty:
        raise InputError(
            "cells holds no design, so a query of note_cells() may have asked for one that the "
            f"note lacks. Its Tables 2 to 11 have n in {SIZES} and beta2 in {BETA2}, except "
            "Table 6, whose beta2 runs from -1 to -3 in steps of 0.1. To simulate another size, "
            "change a design of the note, as in cells.assign(n=200)."
        )
    market_keys = [key for key in cells.columns if key not in ("table", *ESTIMATOR)]
    designs = []
    for values, group in cells.groupby(market_keys, sort=False):
        design = dict(zip(market_keys, values, strict=True))
        weights_by_model = group.groupby("model", sort=False)["ir_weight"].unique()
        design["plan"] = weights_by_model.map(tuple).to_dict()
        design["searches"] = tuple(searches)
        designs.append(design)
    runs = replicate(_trial, replications, designs, workers=workers)
    return cells.merge(runs.drop(columns=["plan", "searches"]), on=[*market_keys, *ESTIMATOR])


def _trial(
    rng: np.random.Generator,
    plan: dict[str, Sequence[float]],
    searches: Sequence[str],
    **design: Any,
) -> list[dict[str, Any]]:
    """Simulate one market, and return one row per search, model and weight λ in ``plan``."""
    market = simulate_market(**design, seed=rng)
    facts = {
        "unmatched": market.n_unmatched,
        "shock": market.shocks.mean() if len(market.shocks) else np.nan,
    }
    start = rng.bit_generator.state
    rows = []
    solved = {}
    for model, ir_weights in plan.items():
        buyers, sellers, prices = market.arrays(model)
        inequalities = build_inequalities(buyers, sellers, prices) if len(buyers) else NO_DATA
        by_search = {
            search: inequalities if search == "exact" else _condensed(inequalities)
            for search in searches
        }
        for ir_weight, search in product(ir_weights, searches):
            # With nobody unmatched, U sees the same rows as None, and UT the same as T.
            problem = len(buyers), "T" in model, ir_weight, search
            if problem not in solved:
                rng.bit_generator.state = start  # so that no estimate depends on the others
                weighted = by_search[search].with_ir_weight(ir_weight)
                solved[problem] = _estimate(weighted, search, market, rng)
            labels = {"model": model, "ir_weight": ir_weight, "search": search}
            rows.append(labels | facts | solved[problem])
    return rows


def _condensed(inequalities: Inequalities) -> Inequalities:
    """Return fewer inequalities that give the same score in the box, to speed up the search.

    A row (a, d) says a + d'β ≥ 0. The box is |β| ≤ w, so the row holds throughout it if a > w'|d|.
    One leading "1 ≥ 0" stands for all those. With prices, a match's individual rationality recurs
    for each unmatched buyer, so a run of equal rows also becomes one, weighted by its length.
    """
    n_pairwise = inequalities.n_pairwise
    pairwise = inequalities.rows[:, :n_pairwise]
    always_holds = pairwise[0] > BOX[:, 1] @ np.abs(pairwise[1:])
    pairwise = np.hstack([NO_DATA.rows, pairwise.compress(~always_holds, axis=1)])

    run_starts = np.flatnonzero(np.append(True, np.diff(pairwise).any(axis=0)))
    run_lengths = np.diff(run_starts, append=pairwise.shape[1])
    run_lengths[0] += always_holds.sum() - 1  # the leading row itself is not data
    return replace(
        inequalities,
        rows=np.hstack([pairwise.take(run_starts, axis=1), inequalities.rows[:, n_pairwise:]]),
        weights=np.append(run_lengths, inequalities.weights[n_pairwise:]),
    )


def _estimate(
    inequalities: Inequalities, search: str, market: Market, rng: np.random.Generator
) -> dict[str, float]:
    """Return one search's errors and score, and which edges of the box an exact set reaches."""
    if search == "exact":
        best = maximise_exact(inequalities, BOX)
        point = best.draw(rng)
        below, above = np.abs(best.bounds[1] - BOX[1]) < ON_EDGE
        found = {"score": best.score, "open_below": float(below), "open_above": float(above)}
    else:
        point = maximise_evolution(inequalities, BOX, rng, STEPS)
        found = {"score": inequalities.score(point)}
    beta1_error, beta2_error = (point - market.truth).tolist()
    return {"beta1_error": beta1_error, "beta2_error": beta2_error} | found
