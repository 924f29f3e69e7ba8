"""Robust and clustered covariances of the covariates' coefficients.

X holds the covariates, demeaned within pairs and weighted, and e the residuals. ``inverse`` is
R⁻¹, where R'R = X'X. ``whitened`` is R⁻ᵀX', and ``scores`` are its columns times e.
"""

import numpy as np

from ..errors import InputError


def sandwich(
    inverse: np.ndarray, scores: np.ndarray, clusters: list[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """The covariance before its small-sample factor, and whether it counts an overlap twice.

    One way, it is V = Σ m m' over the clusters, or else the rows, with m = (X'X)⁻¹ Σ x e. Two
    ways, it is V₁ + V₂ - V₁₂, the last by both at once (Cameron, Gelbach and Miller 2011). Where
    that leaves a variance negative, we return V₁ + V₂.
    """

    def by(cluster: np.ndarray | None) -> np.ndarray:
        sums = scores if cluster is None else np.array([np.bincount(cluster, s) for s in scores])
        m = inverse @ sums
        return m @ m.T

    if any(cluster.max() == 0 for cluster in clusters):
        raise InputError(
            "All the pairs that are observed more than once are in one cluster, and only those "
            "pairs identify the covariates' coefficients. Clustered standard errors need several "
            "clusters, as does time=, which clusters by pair or by left agent. Use finer "
            "clusters, or leave out cluster and time."
        )
    if len(clusters) < 2:
        return by(clusters[0] if clusters else None), False
    first, second = clusters
    both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    total = by(first) + by(second)
    two_way = total - by(both)
    if two_way.diagonal().min() > 0:
        return two_way, False
    return total, True


def effective_counts(
    inverse: np.ndarray, whitened: np.ndarray, repeated: np.ndarray, clusters: list[np.ndarray]
) -> np.ndarray:
    """Return the effective number of clusters, or of rows, for each coefficient.

    It is 1 / Σ share², where the shares are those of the clusters in the coefficient's classical
    variance. The result has one row for each kind of cluster.
    """
    counts = np.empty((max(len(clusters), 1), len(inverse)))
    for k, influence in enumerate(inverse @ whitened):
        share = np.square(influence[repeated]) / (inverse[k] @ inverse[k])
        shares = [np.bincount(cluster, share) for cluster in clusters] or [share]
        counts[:, k] = [1 / (each @ each) for each in shares]
    return counts


def lies_within(small: np.ndarray, large: np.ndarray) -> bool:
    """Whether the rows of each small group all belong to one large group."""
    holder = np.empty(small.max() + 1, dtype=np.int64)
    holder[small] = large
    return np.array_equal(holder[small], large)
