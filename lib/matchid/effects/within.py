"""The regression within pairs: the covariates' coefficients, and each pair's level."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..errors import InputError
from .collinearity import independent_columns
from .graph import renumber
from .sample import Sample

BLOCK_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Rows:
    """What is kept of each usable row. Nothing here shares the caller's memory."""

    pair: np.ndarray
    outcome: np.ndarray
    residual: np.ndarray
    weight: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Within:
    """A pair's level is ``offset + level``: held apart, a large mean costs no precision."""

    names: list[Hashable]
    coef: np.ndarray
    covariance: np.ndarray
    root: np.ndarray  # triangular; root.T @ root is the within cross-product of the covariates
    redundant: list[Hashable]  # the levels that were dropped
    slack: np.ndarray | None  # a change in the pairs' levels that those levels could make up for
    offset: float
    level: np.ndarray
    x_mean: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    rows: Rows
    noise: float  # the variance of an error of unit weight
    is_exact_fit: bool
    df_resid: int
    n_clusters: list[int]  # of each kind, counting those that hold a repeated pair
    overlap_kept: bool  # whether two-way errors fell back on the sum of the one-way ones
    effective: np.ndarray  # (kinds of cluster or 1, covariates): see _effective_counts

    @property
    def df_coef(self) -> int:
        return min(self.n_clusters) - 1 if self.n_clusters else self.df_resid


def fit_within(
    sample: Sample, pair: np.ndarray, robust: bool, clusters: list[np.ndarray]
) -> Within:
    """Regress the outcome on the covariates and an indicator for each pair."""
    from .loops import add_deviations, pair_sums

    n_rows, columns = len(pair), [*(x.values for x in sample.x), sample.y]
    count = np.bincount(pair)
    weight = count.astype(float) if sample.weight is None else np.bincount(pair, sample.weight)

    # A pair's mean is one of its own values plus a shift. Differences from that anchor are exact
    # where a column hardly varies, however large the column is.
    anchor, shift = np.zeros((2, len(columns), len(count)))
    for c, column in enumerate(columns):
        pair_sums(column, pair, sample.weight, anchor[c], shift[c])
    shift /= weight

    def blocks() -> Iterator[np.ndarray]:
        """The demeaned and weighted columns, as many rows at a time as stay in the cache."""
        for start in range(0, n_rows, BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            block = np.zeros((len(columns), len(pair[rows])))
            for c, column in enumerate(columns):
                add_deviations(column[rows], pair[rows], anchor[c], shift[c], 1.0, block[c])
            yield block if sample.weight is None else block * np.sqrt(sample.weight[rows])

    triangle = _triangular_factor(blocks, len(columns))
    size = np.sqrt(np.einsum("p,cp,cp->c", weight, anchor, anchor))
    offset = anchor.mean(axis=1)
    mean = anchor - offset[:, None]
    mean += shift
    kept, null = independent_columns(triangle[:-1, :-1], size[:-1], sample.x, n_rows > len(count))
    k, slack = len(kept), None
    if k < len(sample.x):
        slack = null @ mean[:-1]
        chosen = [*kept, len(sample.x)]
        triangle, offset, mean = triangle[:, chosen], offset[chosen], mean[chosen]
        triangle = linalg.qr(triangle, mode="economic")[1]
    root = triangle[:k, :k]
    inverse = linalg.solve_triangular(root, np.eye(k))
    coef = inverse @ triangle[:k, k]
    df_resid = n_rows - len(count) - k
    noise = triangle[k, k] ** 2 / df_resid if df_resid else np.nan
    residual = np.zeros(n_rows)
    for c, factor in zip([-1, *kept], [1.0, *-coef], strict=True):
        add_deviations(columns[c], pair, anchor[c], shift[c], factor, residual)

    covariance, n_clusters, overlap_kept = noise * inverse @ inverse.T, [], False
    effective = np.full((1, k), np.inf)
    if any(np.ptp(cluster) == 0 for cluster in clusters):
        raise InputError("The cluster column has one value. Clustering needs several clusters.")
    if robust and df_resid:
        # A pair seen once says nothing about a coefficient, so it counts in no factor.
        repeated = (count > 1)[pair]
        clusters = [renumber(cluster[repeated])[1] for cluster in clusters]
        n_clusters = [int(cluster.max()) + 1 for cluster in clusters]
    if robust and df_resid and k:
        scores = np.hstack([inverse.T @ block[kept] for block in blocks()])
        effective = _effective_counts(inverse, scores, repeated, clusters)
        scores *= residual if sample.weight is None else residual * np.sqrt(sample.weight)
        covariance, overlap_kept = _sandwich(inverse, scores[:, repeated], clusters)
        # Pair effects that lie inside either kind of cluster cost no degrees of freedom.
        nested = any(lies_within(pair[repeated], cluster) for cluster in clusters)
        n = int(repeated.sum())
        covariance *= n / (n - k if nested else df_resid)

    return Within(
        names=[sample.x[c].name for c in kept],
        coef=coef,
        covariance=covariance,
        root=root,
        redundant=[x.name for c, x in enumerate(sample.x) if c not in kept],
        slack=slack,
        offset=float(offset[k] - coef @ offset[:k]),
        level=mean[k] - np.einsum("k,kp", coef, mean[:k]),
        x_mean=mean[:k].T,
        count=count,
        weight=weight,
        rows=Rows(
            pair, sample.y.copy(), residual, None if sample.weight is None else sample.weight.copy()
        ),
        noise=float(noise),
        is_exact_fit=bool(abs(triangle[k, k]) <= np.finfo(float).eps * size[-1]),
        df_resid=df_resid,
        n_clusters=n_clusters,
        overlap_kept=overlap_kept,
        effective=effective,
    )


def lies_within(small: np.ndarray, large: np.ndarray) -> bool:
    """Whether the rows of each small group all belong to one large group."""
    holder = np.empty(small.max() + 1, dtype=np.int64)
    holder[small] = large
    return np.array_equal(holder[small], large)


def _triangular_factor(blocks: Callable[[], Iterator[np.ndarray]], width: int) -> np.ndarray:
    """R of a QR decomposition of the columns."""
    products = np.zeros((width, width))
    for block in blocks():
        # For a few columns, waking BLAS's threads costs more than the sums.
        products += np.einsum("kn,ln->kl", block, block, optimize=width > 6)
    # Cross-products are several times quicker than QR, but square the condition number.
    length = np.sqrt(products.diagonal())
    if length.all() and np.linalg.eigvalsh(products / np.outer(length, length))[0] > 1e-3:
        return linalg.cholesky(products)
    triangle = np.zeros((width, width))
    for block in blocks():
        stacked = np.hstack([triangle.T, block]).T
        triangle = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    return triangle


def _effective_counts(
    inverse: np.ndarray, whitened: np.ndarray, repeated: np.ndarray, clusters: list[np.ndarray]
) -> np.ndarray:
    """How many equally informative clusters, or else rows, each coefficient rests on.

    It is the inverse of the sum of their squared shares in its classical variance.
    """
    counts = np.empty((max(len(clusters), 1), len(inverse)))
    for k, influence in enumerate(inverse @ whitened):
        share = np.square(influence[repeated]) / (inverse[k] @ inverse[k])
        shares = [np.bincount(cluster, share) for cluster in clusters] or [share]
        counts[:, k] = [1 / (each @ each) for each in shares]
    return counts


def _sandwich(
    inverse: np.ndarray, scores: np.ndarray, clusters: list[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """The covariance before its small-sample factor, and whether it counts an overlap twice."""

    def by(cluster: np.ndarray | None) -> np.ndarray:
        sums = scores if cluster is None else np.array([np.bincount(cluster, s) for s in scores])
        moves = inverse @ sums
        return moves @ moves.T

    if any(cluster.max() == 0 for cluster in clusters):
        raise InputError(
            "All the repeated pairs are in one cluster, and only they bear on the covariates. "
            "Clustering needs several clusters, and so does time=, which clusters by series."
        )
    if len(clusters) < 2:
        return by(clusters[0] if clusters else None), False
    first, second = clusters
    total = by(first) + by(second)
    two_way = total - by(np.unique(first * (second.max() + 1) + second, return_inverse=True)[1])
    return (two_way, False) if two_way.diagonal().min() > 0 else (total, True)
