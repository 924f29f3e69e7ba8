"""We time the leave-out variance decomposition on panels simulated as for the match effects, with
ten workers for each firm, and fit no covariates. Each time runs from a table in memory to the
corrected variances, so it includes finding the leave-out set and fitting the model.

The peer is ``leave_out_kss`` of hdfe-stream, which leaves out a whole match at a time, as we do. It
keeps its default of 250 random draws, and we set ``centering="weighted"``, which centres the
outcome at its weighted mean and is the closer of its two options to ours. Our time also includes
separating match quality from noise, which the peer does not do.

The error in the last column is the root mean squared error, over several seeds, of the firms'
variance and the sorting term. It is measured against exact values from dense matrices, which share
no code with either program. Our calculation is exact on the small panels and uses random draws on
the large ones, which is why its error grows. The two programs must also agree on the workers'
variance, when workers who never move are treated as the peer treats them. Each time is the best
over those seeds.

In the row with intervals, workers move to any firm and the model has two covariates. It compares
the time with and without standard errors. The last row times a larger panel in a new process, and
its peak memory includes the data.
"""

from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from matchid.effects import leave_out_set, match_effects

from .effects import PERIODS, describe_moves, simulate_panel
from .harness import Measurement, in_fresh_process, timed

AGREES = 0.02  # the variances are about 1


def ours(data: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """The firms' variance, sorting, and the workers' variance."""
    kept = leave_out_set(data, "worker", "firm")
    fit = match_effects(kept, "y", "worker", "firm", normalization="observations", seed=seed)
    table = fit.decomposition()
    return np.r_[table["corrected"][["right", "sorting"]], table.attrs["left_upper_bound"]]


def peer(data: Any, seed: int = 0) -> np.ndarray:
    from hdfe_stream import leave_out_kss

    with TemporaryDirectory() as folder:
        options: dict[str, Any] = {"seed": seed, "centering": "weighted", "verbose": False}
        parts = leave_out_kss("y ~ 1 | worker + firm", data, folder, **options).leave_out
    return np.array([parts["var(psi)"], 2 * parts["cov(psi, alpha)"], parts["var(alpha)"]])


def exact(data: pd.DataFrame) -> np.ndarray:
    """The firms' variance and sorting, from the inverse of the firms' normal equations."""
    pairs = leave_out_set(data, "worker", "firm").groupby(["worker", "firm"])["y"]
    level, weight = pairs.mean(), pairs.size().to_numpy()
    worker, firm = (pd.factorize(level.index.get_level_values(side))[0] for side in (0, 1))
    level, share = level.to_numpy(), weight / weight.sum()
    own = weight / np.bincount(worker, weight)[worker]
    at_firm = sparse.csr_array((np.ones(len(firm)), (np.arange(len(firm)), firm)))
    career = sparse.csr_array((own, (worker, firm)))[worker]
    moves, size = at_firm - career, np.bincount(firm, share)
    normal = (moves.T @ sparse.diags_array(1.0 * weight) @ moves).toarray()
    # The penalty makes the firms' effects average zero.
    inverse = linalg.inv(normal + weight.sum() * np.outer(size, size), True, assume_a="pos")

    beta = inverse @ (moves.T @ (weight * level))
    alpha = np.bincount(worker, own * level)[worker] - career @ beta
    # A pair's error moves the firms' effects by its weight times its row of moves @ inverse.
    squared = (inverse * size) @ inverse
    leverage = own + weight * _diagonal(moves, inverse, moves)
    to_variance = weight**2 * _diagonal(moves, squared, moves)
    to_covariance = share * (leverage - own + weight * _diagonal(moves, inverse, career))
    mover = own < 1
    centred = level - np.average(level[mover], weights=weight[mover])
    error = (centred * (level - alpha - beta[firm]))[mover] / (1 - leverage[mover])
    variance = size @ beta**2 - to_variance[mover] @ error
    covariance = share @ (alpha * beta[firm]) - (to_covariance - to_variance)[mover] @ error
    return np.array([variance, 2 * covariance])


def _diagonal(a: sparse.csr_array, middle: np.ndarray, b: sparse.csr_array) -> np.ndarray:
    blocks = (slice(start, start + 1000) for start in range(0, a.shape[0], 1000))
    return np.concatenate([b[rows].multiply(a[rows] @ middle).sum(axis=1) for rows in blocks])


def compare(workers: int, local: bool, seeds: int) -> Measurement:
    import polars

    data = simulate_panel(workers, local)
    truth, frame = exact(data), polars.from_pandas(data)
    turns = [
        [timed(partial(call, table, seed), 1) for call, table in ((ours, data), (peer, frame))]
        for seed in range(seeds)
    ]
    seconds = np.min([[time for time, _ in turn] for turn in turns], axis=0)
    values = np.array([[value for _, value in turn] for turn in turns])  # seed, side, figure
    errors = np.sqrt(np.mean((values[:, :, :2] - truth) ** 2, axis=(0, 2)))
    if np.abs(values[:, 0] - values[:, 1]).max() > AGREES or errors[0] > errors[1]:
        raise AssertionError(f"Exact {truth}, but we and the peer have {values}")
    return Measurement(
        f"Decomposition, {workers * PERIODS:,} rows, {describe_moves(local)}",
        seconds[0],
        "hdfe-stream",
        seconds[1],
        remark=f"Over {seeds} seeds our error is {errors[0]:.0e}, and the peer's {errors[1]:.0e}.",
    )


def with_intervals(workers: int) -> Measurement:
    data = simulate_panel(workers, local=False)

    def decompose(level: float | None) -> pd.DataFrame:
        kept = leave_out_set(data, "worker", "firm")
        return match_effects(kept, "y", "worker", "firm", ["x1", "x2"]).decomposition(level)

    alone, _ = timed(partial(decompose, None), repeats=2)
    seconds, table = timed(partial(decompose, 0.95), repeats=2)
    # The panel's match quality has this variance, and its two sides are independent.
    miss = (table["corrected"] - pd.Series({"match": 0.25, "sorting": 0.0})) / table["std_error"]
    if not miss.dropna().abs().max() < 5:
        raise AssertionError(f"The intervals are far from the truth: {table}")
    return Measurement(
        f"Decomposition with intervals, {workers * PERIODS:,} rows",
        seconds,
        remark=f"The estimates alone take {alone:.1f} s.",
    )


def time_alone(workers: int) -> float:
    ours(simulate_panel(30_000, local=False))
    return timed(partial(ours, simulate_panel(workers, local=False)), repeats=1)[0]


def run() -> list[Measurement]:
    import polars

    ours(simulate_panel(30_000, local=True))
    peer(polars.from_pandas(simulate_panel(1_000, local=True)))
    rows = [compare(6_000, False, 5), compare(6_000, True, 5), compare(100_000, False, 4)]
    rows.append(with_intervals(100_000))
    seconds, peak = in_fresh_process(time_alone, 1_000_000)
    task = "Decomposition, 10 million rows, moves to any firm"
    return [*rows, Measurement(task, seconds, peak_gb=peak)]
