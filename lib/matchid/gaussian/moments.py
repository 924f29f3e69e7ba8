"""Recover the matching and the price curvature from data, by regressions alone.

Leading axes of an array, if any, index bootstrap draws.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import TINY, Floats
from ..errors import InputError
from .model import COLLINEAR, pad, symmetric
from .system import SIGNS

_ROUNDING = 1e-12  # a share of a variance, or of the largest price, that counts as zero
_TINY_VARIANCE = 1e-150  # stands in for zero, and can be squared without underflow


@dataclass(frozen=True, eq=False)
class Recovered:
    """An equilibrium in standard units, estimated from a sample, with the sample's two gaps."""

    root_x: Floats
    root_y: Floats
    rotation: Floats
    curvature: Floats
    linear_part: Floats  # the part of each price that is linear in the upstream traits
    sorting_gap: Floats
    price_gap: Floats
    regular: np.ndarray  # false where a regression could not be run

    @property
    def largest_gap(self) -> float:
        """The larger of the sorting and price gaps, for a single sample."""
        return float(np.fmax(self.sorting_gap, self.price_gap))


def recover(rows: Floats, separable: bool) -> Recovered:
    """Estimate Q and K from rows of (x, y, p), up to the signs of eps and eta.

    These are steps 1 and 2 of "The direct estimator" in the book's "The linear-Gaussian model:
    further studies". In standard units, Cov(y, x) = U diag(r) V' is the observed block of Q, and r
    holds the canonical correlations. One unobserved trait can weaken the link between x and y in
    one direction only, so they are all 1 but the last, c. With s = sqrt(1 - c²), and u and v the
    last columns of U and V,

        Q = pad(U) G pad(V'),    eps = (u'y - c v'x) / s,

    where G is the identity but for its last 2 × 2 block, [[c, s], [-s, c]]. A regression of the
    price on a quadratic in (x, eps) then gives K. The sorting gap is 1 - r² for the least
    correlation that should be 1, and the price gap is that regression's 1 - R².

    If the form is `separable`, all of r should be 1, Q = pad(U V'), and there is no price gap.
    """
    n = rows.shape[-2]
    k = rows.shape[-1] // 2
    centred = np.ascontiguousarray(rows.mT)
    centred = centred - centred.mean(axis=-1, keepdims=True)
    prices = centred[..., -1, :]
    x, root_x, regular_x = standardize(centred[..., :k, :])
    y, root_y, regular_y = standardize(centred[..., k:-1, :])
    U, r, Vt = np.linalg.svd(y @ x.mT / n)
    unexplained = np.clip(1 - r**2, 0, 1)
    regular = regular_x & regular_y
    if separable:
        # Matches say nothing about eps. It shows only in the price's residual, K[-1, -1] eps² / 2,
        # which has variance K[-1, -1]² / 2 and is skewed to the side of that entry's sign.
        curvature, linear_part, residual, solved = price_regression(x, prices)
        curvature = pad(curvature)
        size = np.sqrt(2 * np.mean(residual**2, axis=-1))
        curvature[..., -1, -1] = size * np.sign(np.mean(residual**3, axis=-1))
        rotation = pad(U @ Vt)
        sorting_gap = unexplained[..., -1]
        price_gap = np.full_like(sorting_gap, np.nan)
    else:
        regular &= unexplained[..., -1] > _ROUNDING
        c = r[..., -1]
        s = np.sqrt(np.maximum(unexplained[..., -1], _ROUNDING))
        G = pad(np.broadcast_to(np.eye(k), U.shape))
        G[..., -2, -2] = G[..., -1, -1] = c
        G[..., -2, -1] = s
        G[..., -1, -2] = -s
        rotation = pad(U) @ G @ pad(Vt)
        u = U.mT[..., -1:, :]
        v = Vt[..., -1:, :]
        eps = (u @ y - c[..., None, None] * v @ x) / s[..., None, None]
        curvature, linear_part, residual, solved = price_regression(
            np.concatenate([x, eps], -2), prices
        )
        sorting_gap = unexplained[..., -2] if k > 1 else np.full_like(s, np.nan)
        total = np.maximum(np.sum(prices**2, axis=-1), TINY)  # a resample's may be zero
        price_gap = np.sum(residual**2, axis=-1) / total
    is_curved = np.abs(curvature).max(axis=(-2, -1)) > _ROUNDING * np.abs(prices).max(axis=-1)
    regular &= solved & is_curved
    return Recovered(
        root_x, root_y, rotation, curvature, linear_part, sorting_gap, price_gap, regular
    )


def recover_or_refuse(rows: Floats, separable: bool) -> Recovered:
    """Return `recover` for a single sample, or raise an error if a regression cannot be run."""
    found = recover(rows, separable)
    if not found.regular:
        raise InputError(
            "The regression of the price on a quadratic in the traits is degenerate. Either the "
            "traits take too few values, or the price is linear in them, or y is an exact function "
            "of x, so that the matches do not reveal the hidden trait eps. In the last case, drop "
            "the terms that join an observed trait to eps or eta."
        )
    return found


def aligned(draws: Recovered, reference: Floats) -> tuple[Floats, Floats]:
    """Return each draw's Q and K, under the signs that bring its Q nearest to `reference`."""
    eps, eta = np.ones((2, len(SIGNS), len(reference)))
    eps[:, -1], eta[:, -1] = np.array(SIGNS).T
    flips = eta[:, :, None] * eps[:, None, :]
    best = np.einsum("sab,nab->ns", flips, draws.rotation * reference).argmax(axis=1)
    return draws.rotation * flips[best], draws.curvature * eps[best, :, None] * eps[best, None, :]


def standardize(traits: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Return traits in standard units, their Cholesky factor, and whether they have full rank.

    `traits` must be centred, with one row per trait.
    """
    covariance, regular = regularized(traits @ traits.mT / traits.shape[-1])
    root = np.asarray(np.linalg.cholesky(covariance), dtype=float)
    return np.linalg.inv(root) @ traits, root, regular


def price_regression(traits: Floats, prices: Floats) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """Regress p = b'z + z'Kz / 2 + e on traits z; return K, b'z, e and a flag for full rank.

    Free linear terms absorb non-zero means, and any value that a trait has on its own.
    """
    d = traits.shape[-2]
    first, second = np.triu_indices(d)
    products = traits[..., first, :] * traits[..., second, :]
    design = np.concatenate([traits, products - products.mean(axis=-1, keepdims=True)], axis=-2)
    gram, regular = regularized(design @ design.mT)
    slopes = np.linalg.solve(gram, design @ prices[..., None]).mT
    upper = np.zeros((*traits.shape[:-1], d))
    upper[..., first, second] = slopes[..., 0, d:]
    linear_part = (slopes[..., :d] @ traits)[..., 0, :]
    fitted = (slopes @ design)[..., 0, :]
    return 2 * symmetric(upper), linear_part, prices - fitted, regular


def regularized(gram: Floats) -> tuple[Floats, np.ndarray]:
    """Return the matrices with the identity in place of any singular one, and a mask of the rest.

    One degenerate bootstrap draw then does not stop the others.
    """
    spread = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), _TINY_VARIANCE))
    correlation = gram / spread[..., :, None] / spread[..., None, :]
    regular = np.linalg.eigvalsh(correlation)[..., 0] > COLLINEAR
    return np.where(regular[..., None, None], gram, np.eye(gram.shape[-1])), regular
