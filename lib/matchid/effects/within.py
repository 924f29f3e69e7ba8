"""The regression within pairs: the covariates' coefficients, and each pair's level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import InputError
from .collinear import independent_columns
from .graph import renumber
from .sample import Sample
from .sandwich import effective_counts, lies_within, sandwich
from .twoway import ratio

BLOCK_ROWS = 16_384  # 128 kB per column, so that a block stays in the processor's cache
FEW_COLUMNS = 6  # up to this many, waking BLAS's threads costs more than the sums
# Cross-products lose as many digits as their scaled least eigenvalue is small: here at most three.
WELL_CONDITIONED = 1e-3


class Rows(NamedTuple):
    """What is kept of each usable row. Nothing here shares the caller's memory."""

    pair: np.ndarray
    outcome: np.ndarray
    residual: np.ndarray
    weight: np.ndarray | None


class ByPair(NamedTuple):
    """By coefficient: its variance if clustered by pair, and the effective number of pairs."""

    variance: np.ndarray
    effective: np.ndarray


class Demeaned:
    """The covariates and then the outcome, each less its weighted mean in the row's pair.

    That mean is ``anchor + shift``, and the anchor is one of the pair's own values. Differences
    from it are exact where a column hardly varies, however large the column is.
    """

    def __init__(self, sample: Sample, pair: np.ndarray, pair_weight: np.ndarray) -> None:
        from .loops import pair_sums

        self.columns = [*(x.values for x in sample.x), sample.y]
        self.pair = pair
        self.weight = None if sample.weight is None else sample.weight.copy()
        self.anchor, self.shift = np.zeros((2, len(self.columns), len(pair_weight)))
        for c, column in enumerate(self.columns):
            pair_sums(column, pair, self.weight, self.anchor[c], self.shift[c])
        self.shift /= pair_weight

    def blocks(self, chosen: list[int]) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, and the chosen columns there, times the root of the weight."""
        for start in range(0, len(self.pair), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            block = np.zeros((len(chosen), len(self.pair[rows])))
            for c, out in zip(chosen, block, strict=True):
                self._add(c, 1.0, rows, out)
            if self.weight is not None:
                block *= np.sqrt(self.weight[rows])
            yield rows, block

    def residual(self, kept: list[int], coef: np.ndarray) -> np.ndarray:
        """The outcome, less the kept columns times their coefficients."""
        residual = np.zeros(len(self.pair))
        for c, factor in zip([-1, *kept], [1.0, *-coef], strict=True):
            self._add(c, factor, slice(None), residual)
        return residual

    def products(self, kept: list[int], residual: np.ndarray) -> np.ndarray:
        """By column and pair, Σ weight × column × residual.

        The weighted residuals sum to zero in each pair, so the anchor serves as well as the mean.
        """
        from .loops import pair_sums

        weighted = residual if self.weight is None else self.weight * residual
        sums = np.zeros((len(kept), self.anchor.shape[1]))
        for c, total in zip(kept, sums, strict=True):
            pair_sums(self.columns[c], self.pair, weighted, self.anchor[c], total)
        return sums

    def triangular_factor(self) -> np.ndarray:
        """R of a QR decomposition of all the weighted columns."""
        width = len(self.columns)
        every = list(range(width))
        products = np.zeros((width, width))
        for _, block in self.blocks(every):
            products += np.einsum("kn,ln->kl", block, block, optimize=width > FEW_COLUMNS)

        # Cross-products are several times quicker than QR, but square the condition number.
        length = np.sqrt(products.diagonal())
        if length.all():
            correlations = products / np.outer(length, length)
            if np.linalg.eigvalsh(correlations)[0] > WELL_CONDITIONED:
                return linalg.cholesky(products)
        triangle = np.zeros((width, width))
        for _, block in self.blocks(every):
            stacked = np.hstack([triangle.T, block]).T
            triangle = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
        return triangle

    def _add(self, c: int, factor: float, rows: slice, out: np.ndarray) -> None:
        from .loops import add_deviations

        column = self.columns[c][rows]
        add_deviations(column, self.pair[rows], self.anchor[c], self.shift[c], factor, out)


class Within:
    """The regression of the outcome on the covariates and an indicator for each pair.

    Let X and y be demeaned within pairs, times the root of the weight, with n rows in P pairs and
    k covariates. The QR decomposition of [X y] has the triangle [[R, r], [0, s]], so that

        coef = R⁻¹ r,    noise = s² / (n - P - k),    covariance = noise R⁻¹ R⁻ᵀ if classical.

    ``root`` is R, and ``noise`` the variance of an error of unit weight. A pair's level, its mean
    of y - x'coef, is ``offset + level``, in two parts so that a large mean loses no digits.
    ``redundant`` names the categories that were dropped, and ``slack`` has a column for each: a
    change in the pairs' levels that the coefficients could offset exactly, were it kept.
    """

    def __init__(self, sample: Sample, pair: np.ndarray, robust: bool, clusters: list) -> None:
        self.count = np.bincount(pair)
        if sample.weight is None:
            self.weight = self.count.astype(float)
        else:
            self.weight = np.bincount(pair, sample.weight)
        self.mean_weight = self.weight.sum() / len(pair)

        demeaned = Demeaned(sample, pair, self.weight)
        kept = self._regress(sample, demeaned)
        self.rows = Rows(pair, sample.y.copy(), demeaned.residual(kept, self.coef), demeaned.weight)
        self.n_clusters: list[int] = []
        self.overlap_kept = False
        self.effective = np.full((1, len(kept)), np.inf)
        self.covariance = self.noise * self.inverse @ self.inverse.T

        if any(np.ptp(cluster) == 0 for cluster in clusters):
            raise InputError(
                "The cluster column has only one value, but clustered standard errors need "
                "several clusters. Cluster by another column, or leave out cluster."
            )
        if robust and self.df_resid:
            self._use_sandwich(demeaned, kept, clusters)
        self.df_coef = min(self.n_clusters) - 1 if self.n_clusters else self.df_resid
        # Made now, since the covariates are the caller's and are not kept.
        self.by_pair = None
        if kept and self.df_resid and not clusters:
            self.by_pair = self._cluster_by_pair(demeaned, kept)

    def _regress(self, sample: Sample, demeaned: Demeaned) -> list[int]:
        """Set the coefficients, the levels and the noise. Return the columns that were kept."""
        triangle = demeaned.triangular_factor()
        anchor = demeaned.anchor
        size = np.sqrt(np.einsum("p,cp,cp->c", self.weight, anchor, anchor))
        offset = anchor.mean(axis=1)
        mean = anchor - offset[:, None]
        mean += demeaned.shift

        repeated = self.count.max() > 1
        kept, null = independent_columns(triangle[:-1, :-1], size[:-1], sample.x, repeated)
        self.names = [sample.x[c].name for c in kept]
        self.terms = [sample.x[c].term for c in kept]
        self.redundant = [x.name for c, x in enumerate(sample.x) if c not in kept]
        self.slack = None
        if self.redundant:
            self.slack = (null @ mean[:-1]).T
            chosen = [*kept, len(sample.x)]
            offset = offset[chosen]
            mean = mean[chosen]
            triangle = linalg.qr(triangle[:, chosen], mode="economic")[1]

        k = len(kept)
        self.root = triangle[:k, :k]
        self.inverse = linalg.solve_triangular(self.root, np.eye(k))
        self.coef = self.inverse @ triangle[:k, k]
        self.x_mean = mean[:k].T
        self.offset = float(offset[k] - self.coef @ offset[:k])
        self.level = mean[k] - np.einsum("k,kp", self.coef, mean[:k])

        s = triangle[k, k]
        self.df_resid = len(sample.y) - len(self.count) - k
        self.noise = float(s**2 / self.df_resid) if self.df_resid else np.nan
        self.is_exact_fit = bool(abs(s) <= np.finfo(float).eps * size[-1])
        return kept

    def _use_sandwich(self, demeaned: Demeaned, kept: list[int], clusters: list) -> None:
        """Replace the classical covariance by the robust or clustered one.

        A singleton says nothing about a coefficient, so it counts in no small-sample factor.
        """
        pair, _, residual, weight = self.rows
        repeated = (self.count > 1)[pair]
        clusters = [renumber(cluster[repeated])[1] for cluster in clusters]
        self.n_clusters = [int(cluster.max()) + 1 for cluster in clusters]
        if not kept:
            return
        scores = np.hstack([self.inverse.T @ block for _, block in demeaned.blocks(kept)])
        self.effective = effective_counts(self.inverse, scores, repeated, clusters)
        scores *= residual if weight is None else residual * np.sqrt(weight)
        self.covariance, self.overlap_kept = sandwich(self.inverse, scores[:, repeated], clusters)

        # Pair effects that lie inside either kind of cluster cost no degrees of freedom.
        nested = any(lies_within(pair[repeated], cluster) for cluster in clusters)
        n = int(repeated.sum())
        self.covariance *= n / (n - len(kept) if nested else self.df_resid)

    def _cluster_by_pair(self, demeaned: Demeaned, kept: list[int]) -> ByPair:
        """Return each coefficient's variance clustered by pair, and its effective number of pairs.

        A pair's influence on the coefficients is g = (X'X)⁻¹ Σ x e, summed over its rows.
        The variance clustered by pair is n / (n - k) Σ g². For normal g of variances v, E g⁴ is
        3 v², so 3 (Σ g²)² / Σ g⁴ estimates the effective number of pairs, (Σ v)² / Σ v².
        """
        sums = demeaned.products(kept, self.rows.residual)
        g = self.inverse @ self.inverse.T @ sums
        squares = np.square(g, out=g)
        total = squares.sum(axis=1)
        n = self.count[self.count > 1].sum()
        return ByPair(
            variance=n / (n - len(kept)) * total,
            effective=3 * ratio(total**2, np.einsum("kp,kp->k", squares, squares)),
        )
