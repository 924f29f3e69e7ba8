"""The regression within pairs: the covariates' coefficients, and each pair's level."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import InputError
from .graph import renumber
from .sample import Regressor, Sample

BLOCK_ROWS = 16_384
# Variation this small beside a column's size is rounding error, in double and single precision.
DOUBLE, SINGLE = 1e-14, 2.4e-7
COLLINEAR = 1e-7  # the same for what other columns leave unexplained, beside its own variation


class Rows(NamedTuple):
    """What is kept of each usable row. Nothing here shares the caller's memory."""

    pair: np.ndarray
    outcome: np.ndarray
    residual: np.ndarray
    weight: np.ndarray | None


class Within:
    """The regression of the outcome on the covariates and an indicator for each pair.

    A pair's level is ``offset + level``: held apart, a large mean costs no precision. ``root`` is
    triangular, and ``root.T @ root`` the covariates' within cross-product. ``noise`` is the
    variance of an error of unit weight. ``redundant`` names the levels that were dropped, and
    ``slack`` is a change in the pairs' levels that they could make up for.
    """

    def __init__(self, sample: Sample, pair: np.ndarray, robust: bool, clusters: list) -> None:
        from .loops import add_deviations, pair_sums

        n_rows, columns = len(pair), [*(x.values for x in sample.x), sample.y]
        weight = None if sample.weight is None else sample.weight.copy()
        self.count = count = np.bincount(pair)
        self.weight = count.astype(float) if weight is None else np.bincount(pair, weight)

        # A pair's mean is one of its own values plus a shift. Differences from that anchor are
        # exact where a column hardly varies, however large the column is.
        anchor, shift = np.zeros((2, len(columns), len(count)))
        for c, column in enumerate(columns):
            pair_sums(column, pair, weight, anchor[c], shift[c])
        shift /= self.weight

        def blocks() -> Iterator[np.ndarray]:
            """The demeaned and weighted columns, as many rows at a time as stay in the cache."""
            for start in range(0, n_rows, BLOCK_ROWS):
                rows = slice(start, start + BLOCK_ROWS)
                block = np.zeros((len(columns), len(pair[rows])))
                for c, column in enumerate(columns):
                    add_deviations(column[rows], pair[rows], anchor[c], shift[c], 1.0, block[c])
                yield block if weight is None else block * np.sqrt(weight[rows])

        triangle = _triangular_factor(blocks, len(columns))
        size = np.sqrt(np.einsum("p,cp,cp->c", self.weight, anchor, anchor))
        offset = anchor.mean(axis=1)
        mean = anchor - offset[:, None]
        mean += shift
        kept, null = _independent_columns(triangle[:-1, :-1], size[:-1], sample.x, count.max() > 1)
        k, self.names = len(kept), [sample.x[c].name for c in kept]
        self.redundant = [x.name for c, x in enumerate(sample.x) if c not in kept]
        self.slack = null @ mean[:-1] if self.redundant else None
        if self.redundant:
            chosen = [*kept, len(sample.x)]
            triangle, offset, mean = triangle[:, chosen], offset[chosen], mean[chosen]
            triangle = linalg.qr(triangle, mode="economic")[1]
        self.root, self.x_mean = triangle[:k, :k], mean[:k].T
        inverse = linalg.solve_triangular(self.root, np.eye(k))
        self.coef = coef = inverse @ triangle[:k, k]
        self.offset = float(offset[k] - coef @ offset[:k])
        self.level = mean[k] - np.einsum("k,kp", coef, mean[:k])
        self.df_resid = n_rows - len(count) - k
        self.noise = float(triangle[k, k] ** 2 / self.df_resid) if self.df_resid else np.nan
        self.is_exact_fit = bool(abs(triangle[k, k]) <= np.finfo(float).eps * size[-1])
        residual = np.zeros(n_rows)
        for c, factor in zip([-1, *kept], [1.0, *-coef], strict=True):
            add_deviations(columns[c], pair, anchor[c], shift[c], factor, residual)
        self.rows = Rows(pair, sample.y.copy(), residual, weight)

        self.covariance, self.overlap_kept = self.noise * inverse @ inverse.T, False
        self.effective, self.n_clusters = np.full((1, k), np.inf), list[int]()
        if any(np.ptp(cluster) == 0 for cluster in clusters):
            raise InputError("The cluster column has one value. Clustering needs several clusters.")
        if robust and self.df_resid:
            # A pair seen once says nothing about a coefficient, so it counts in no factor.
            repeated = (count > 1)[pair]
            clusters = [renumber(cluster[repeated])[1] for cluster in clusters]
            self.n_clusters = [int(cluster.max()) + 1 for cluster in clusters]
        if robust and self.df_resid and k:
            scores = np.hstack([inverse.T @ block[kept] for block in blocks()])
            self.effective = _effective_counts(inverse, scores, repeated, clusters)
            scores *= residual if weight is None else residual * np.sqrt(weight)
            self.covariance, self.overlap_kept = _sandwich(inverse, scores[:, repeated], clusters)
            # Pair effects that lie inside either kind of cluster cost no degrees of freedom.
            nested = any(lies_within(pair[repeated], cluster) for cluster in clusters)
            n = int(repeated.sum())
            self.covariance *= n / (n - k if nested else self.df_resid)
        self.df_coef = min(self.n_clusters) - 1 if self.n_clusters else self.df_resid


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


def _independent_columns(
    root: np.ndarray, size: np.ndarray, x: Sequence[Regressor], repeated: bool
) -> tuple[list[int], np.ndarray]:
    """The columns to keep, and a change of all the coefficients that no pair could detect.

    A redundant level is dropped, since which one goes is a normalisation. A redundant quantity is
    refused. ``root.T @ root`` is the within cross-product, and ``size`` each column's norm.
    """
    spread = np.linalg.norm(root, axis=0)
    rounding = size * [_precision(column) for column in x]
    varying = {column.covariate for c, column in enumerate(x) if spread[c] > rounding[c]}
    if absorbed := [column.name for column in x if column.covariate not in varying]:
        cause = "no pair has two values of it" if repeated else "no pair is observed twice"
        raise InputError(
            f"Covariate {absorbed[0]!r} is absorbed by the pairs: {cause}, so its effect "
            "cannot be told from theirs. Drop it from x."
            + (f" The same goes for {listed(absorbed[1:])}." if absorbed[1:] else "")
        )

    kept: list[int] = []
    null = np.zeros(len(x))
    basis, inverse = np.zeros((2, len(x), len(x)))
    # Gram-Schmidt. The indicators go first, so that no level is dropped to save a quantity.
    for c in sorted(range(len(x)), key=lambda c: not x[c].is_indicator):
        n, rest, along = len(kept), root[:, c], np.zeros(len(kept))
        for _ in range(2):
            step = basis[:n] @ rest
            rest, along = rest - step @ basis[:n], along + step
        slope, length = inverse[:n, :n] @ along, linalg.norm(rest)
        if length > max(COLLINEAR * spread[c], rounding[c] + np.abs(slope) @ rounding[kept]):
            basis[n], inverse[:n, n], inverse[n, n] = rest / length, -slope / length, 1 / length
            kept.append(c)
        elif x[c].is_indicator:
            # Unrelated multiples, so that the changes of several levels do not cancel.
            null[[*kept, c]] += (2 + np.sin(c)) * np.r_[slope, -1]
        else:
            part = np.abs(slope) * spread[kept]
            partners = [x[kept[k]].name for k in np.flatnonzero(part > 1e-3 * part.max())]
            raise InputError(
                f"Covariate {x[c].name!r} is collinear within pairs with {listed(partners)}. "
                "Drop one of them from x, or merge categories."
            )
    return sorted(kept), null


def listed(names: Sequence[Hashable]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more


def _precision(column: Regressor) -> float:
    """Told from the values, since readers of files widen single precision without a trace."""
    if column.is_indicator:
        return DOUBLE
    with np.errstate(over="ignore"):
        for values in column.values[:100], column.values:
            if not np.array_equal(values.astype(np.float32), values):
                return DOUBLE
    exact = np.abs(values).max() < 2**23 and np.array_equal(values.round(), values)
    return DOUBLE if exact else SINGLE
