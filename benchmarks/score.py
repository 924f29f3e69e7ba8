"""We compare the exact solver with scipy's differential evolution on 20 simulated markets from Case
2 of Otani (2024). Each has n = 100 agents on each side and β₂ = −2. We use the note's model U,
which sees the unmatched agents but no transfers, with λ = 100. Each program is timed from the
DataFrame to the estimate. We take the best of three runs, and show the mean over the markets.

The peer builds the inequalities with numpy, counts those that hold at a trial point with one matrix
product, and maximises that count with
``differential_evolution(tol=0, popsize=25, maxiter=200, polish=False)``. In the second row it
scores all the trial points of a generation in one call (``vectorized=True``). The benchmark fails
if the peer ever finds a higher score than ours, or if the two programs count differently at our
estimate.

The last two rows fit two free coefficients to all 5,634 couples of ``cps91``. They run in a new
process, and include the time to load the compiled code. Ages and years of schooling are whole
numbers, so most of the 16 million inequalities are duplicates, which saves time. The last row adds
noise to the traits so that every inequality is different.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

from matchid import load_dataset, max_score
from matchid.replication.costs import simulate_market

from .harness import Measurement, in_fresh_process, timed

MARKETS, IR_WEIGHT = 20, 100


def numpy_score(data: pd.DataFrame, terms: list[tuple[str, str]]) -> Callable[[Any], Any]:
    """The score of one point, or of a column of coefficients for each of many."""
    x, y = (data[list(side)].to_numpy() for side in zip(*terms, strict=True))
    surplus = (x * y)[~np.isnan(x[:, 0] + y[:, 0])]
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    i, j = np.triu_indices(len(data), 1)
    rows = np.vstack([(x[i] - x[j]) * (y[i] - y[j]), surplus])
    needed, slopes = -rows[:, 0], np.ascontiguousarray(rows[:, 1:].T)

    def score(beta: Any) -> Any:
        holds = beta.T @ slopes >= needed
        axis = None if beta.ndim == 1 else 1
        pairwise = np.count_nonzero(holds[..., : len(i)], axis=axis)
        return pairwise + IR_WEIGHT * np.count_nonzero(holds[..., len(i) :], axis=axis)

    return score


def with_scipy(data: pd.DataFrame, terms: list[tuple[str, str]], vectorized: bool) -> float:
    score = numpy_score(data, terms)
    found = differential_evolution(
        lambda beta: -score(beta),
        [(-10, 10)] * 2,
        tol=0,
        popsize=25,
        maxiter=200,
        polish=False,
        rng=0,
        vectorized=vectorized,
        updating="deferred" if vectorized else "immediate",
    )
    return -found.fun


def with_matchid(data: pd.DataFrame, terms: list[tuple[str, str]]) -> tuple[float, pd.Series]:
    fit = max_score(data, terms, ir_weight=IR_WEIGHT)
    return fit.score, fit.coef


def case_2(vectorized: bool) -> Measurement:
    times, higher = [], 0
    for seed in range(MARKETS):
        arguments = simulate_market(100, 2, -2, seed=seed).arguments("U")
        data, terms = arguments["data"], arguments["terms"]
        seconds, (score, coef) = timed(partial(with_matchid, data, terms))
        peer_seconds, peer_score = timed(partial(with_scipy, data, terms, vectorized))
        if peer_score > score or numpy_score(data, terms)(coef.to_numpy()) != score:
            raise AssertionError(f"Market {seed}: the exact score {score} is not the maximum.")
        times.append((seconds, peer_seconds))
        higher += score > peer_score
    seconds, peer_seconds = np.mean(times, axis=0)
    return Measurement(
        "Maximum score, Case 2, n = 100, model U, λ = 100",
        seconds,
        "scipy differential_evolution" + (", vectorised" if vectorized else ""),
        peer_seconds,
        remark=f"Our score is higher in {higher} of {MARKETS} markets, and equal in the rest.",
    )


def fit_couples(noise: float) -> tuple[float, int]:
    couples = load_dataset("cps91")[["husage", "huseduc", "age", "educ"]]
    couples = couples + np.random.default_rng(0).uniform(-noise, noise, couples.shape)
    start = time.perf_counter()
    fit = max_score(couples, [("husage", "age"), ("huseduc", "educ"), ("husage", "educ")])
    seconds = time.perf_counter() - start
    if not fit.exact or fit.score < np.max(fit.score_at(fit.coef.to_numpy() * [[0.99], [1.01]])):
        raise AssertionError("The fit to cps91 is not an exact maximum.")
    return seconds, fit.n_inequalities


def couples(noise: float) -> Measurement:
    (seconds, inequalities), peak = in_fresh_process(fit_couples, noise)
    return Measurement(
        "Maximum score, 5,634 couples of cps91" + (", with noise added" if noise else ""),
        seconds,
        peak_gb=peak,
        remark=f"The maximum over {inequalities:,} inequalities is exact.",
    )


def run() -> list[Measurement]:
    return [case_2(vectorized=False), case_2(vectorized=True), couples(0), couples(0.5)]
