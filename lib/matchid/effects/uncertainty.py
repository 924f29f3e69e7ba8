"""How much noise the match effects carry.

The estimates are ``M m``, where ``m`` holds the pair levels and ``M`` makes the residuals of the
two-way projection. So independent errors of variance ``v`` in ``m`` give ``diag(M diag(v) M')``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .twoway import TwoWay
from .within import Within

EXACT_CELLS = 2e8  # movers' pairs times solves: a few seconds
BLOCK_CELLS = 1_000_000
PROJECTION_TOLERANCE = 1e-3  # far below the sampling error of the projections


@dataclass(frozen=True, eq=False)
class Variances:
    """For each pair, the variance of its estimate that comes from each source."""

    noise: np.ndarray
    unit_signal: np.ndarray  # from independent pair qualities of variance one


def exact_is_cheap(two_way: TwoWay, projections: int) -> bool:
    solves = np.bincount(two_way.component, minlength=1).max()
    affordable = two_way.dense and solves * len(two_way.movers) <= EXACT_CELLS
    return bool(affordable or 2 * solves <= projections)


def match_variances(two_way: TwoWay, within: Within, projections: int, seed: int) -> Variances:
    """Exact if ``projections`` is zero, and otherwise from that many random projections."""
    movers = two_way.movers
    sources = [1 / within.weight[movers], np.ones(len(movers))]
    if projections:
        diagonals = [_projected_diagonal(two_way, v, projections, seed) for v in sources]
    else:
        diagonals = _exact_diagonals(two_way, sources)
    noise, signal = np.zeros((2, two_way.graph.n_pairs))
    noise[movers], signal[movers] = within.noise * diagonals[0], diagonals[1]
    if len(within.coef):
        exposure = two_way.residuals(within.x_mean[movers])
        noise[movers] += np.einsum("pk,pk->p", exposure @ within.covariance, exposure)
    noise, signal = np.where(two_way.graph.bridge, 0.0, np.maximum([noise, signal], 0.0))
    return Variances(noise, signal)


def mean_squares(
    estimate: np.ndarray, variances: Variances, weight: np.ndarray
) -> tuple[float, float]:
    """The mean square of the estimates, before and after taking out the noise."""
    raw = np.average(estimate**2, weights=weight)
    return float(raw), float(raw - np.average(variances.noise, weights=weight))


def shrink(estimate: np.ndarray, variances: Variances, weight: np.ndarray) -> np.ndarray:
    """Scale each estimate by the share of its variance that is signal."""
    corrected = max(mean_squares(estimate, variances, weight)[1], 0.0)
    signal = variances.unit_signal * corrected / np.average(variances.unit_signal, weights=weight)
    total = signal + variances.noise
    return estimate * np.divide(signal, total, out=np.zeros_like(total), where=total > 0)


def additive_excess(two_way: TwoWay, within: Within) -> float:
    """How far the residual sum of squares rises when the match effects are set to zero.

    ``two_way`` must weight the pairs as the observations do. The covariates' coefficients are
    free to move, at a cost within pairs that ``within.root`` measures.
    """
    movers, k = two_way.movers, len(within.coef)
    values = np.column_stack([within.x_mean[movers], within.level[movers]])
    between = np.sqrt(two_way.weight)[:, None] * two_way.residuals(values)
    stacked = np.vstack([between, np.column_stack([within.root, np.zeros(k)])])
    return float(linalg.qr(stacked, mode="r")[0][k, k] ** 2)


def _demeaned_diagonal(two_way: TwoWay, variance: np.ndarray) -> np.ndarray:
    """``diag(Q V Q')``, where Q only takes out the outer agents' means."""
    of_mean = np.bincount(two_way.outer, two_way.share**2 * variance)
    return np.maximum(variance * (1 - 2 * two_way.share) + of_mean[two_way.outer], 0.0)


def _exact_diagonals(two_way: TwoWay, variances: list[np.ndarray]) -> list[np.ndarray]:
    """``diag(M V M')`` for each V, by a few solves for each inner agent.

    With G the demeaned inner indicators, W the weights and L = G'WG, M is Q - G L⁺ G'W, and
    ``diag(M V M')`` is ``diag(Q V Q')`` less the row sums of ``G L⁺`` times ``(Q + M) V W G``.
    Components do not interact, so one column serves the k-th agent of them all.
    """
    order = np.argsort(two_way.component, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(
        two_way.component[order], two_way.component[order]
    )
    diagonals = [_demeaned_diagonal(two_way, variance) for variance in variances]
    for block in _blocks(rank.max() + 1, len(two_way.movers)):
        units = (rank[:, None] == block).astype(float)
        indicators, inverse = two_way.spread(units), two_way.spread(two_way.solve(units))
        for variance, diagonal in zip(variances, diagonals, strict=True):
            demeaned = two_way.demean((variance * two_way.weight)[:, None] * indicators)
            diagonal -= np.einsum("pk,pk->p", inverse, 2 * demeaned - two_way.fitted(demeaned))
    return diagonals


def _projected_diagonal(
    two_way: TwoWay, variance: np.ndarray, projections: int, seed: int
) -> np.ndarray:
    """Estimate ``diag(M V M')`` by the mean square of M applied to simulated errors."""
    rng = np.random.default_rng(seed)
    full, demeaned = np.zeros((2, len(variance)))
    for block in _blocks(projections, len(variance)):
        errors = np.sqrt(variance)[:, None] * rng.standard_normal((len(block), len(variance))).T
        for total, part in (
            (full, two_way.residuals(errors, PROJECTION_TOLERANCE)),
            (demeaned, two_way.demean(errors)),
        ):
            total += np.einsum("pk,pk->p", part, part) / projections
    # The same draws misjudge the known diag(Q V Q') in the same direction: a control variate,
    # trusted as far as demeaning accounts for the whole projection.
    known = demeaned > 0
    miss = _demeaned_diagonal(two_way, variance)[known] / demeaned[known]
    full[known] *= miss ** np.minimum(full[known] / demeaned[known], 1.0)
    return full


def _blocks(n_columns: int, n_rows: int) -> Iterator[np.ndarray]:
    width = max(BLOCK_CELLS // n_rows, 1)
    for start in range(0, n_columns, width):
        yield np.arange(start, min(start + width, n_columns))
