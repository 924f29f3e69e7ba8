"""Recover the matching and the price curvature from data, by regressions alone.

Leading axes of an array, if any, index bootstrap draws.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .model import pad, symmetric
from .system import SIGNS

_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Recovered:
    """An equilibrium in standard units, read from a sample."""

    root_x: Floats
    root_y: Floats
    rotation: Floats
    curvature: Floats
    tilt: Floats  # the part of each price that is linear in the upstream traits
    sorting_gap: Floats
    price_gap: Floats
    regular: np.ndarray  # false where a regression could not be run

    @property
    def largest_gap(self) -> float:
        """For a single sample."""
        return float(np.fmax(self.sorting_gap, self.price_gap))


def recover(rows: Floats, separable: bool) -> Recovered:
    """Estimate Q and K from rows of (x, y, p), up to the signs of eps and eta.

    One unobserved trait can blur the link between x and y in one direction only. So all their
    canonical correlations are 1 but the last, and that one fixes the rest of the rotation.
    """
    n, k = rows.shape[-2], rows.shape[-1] // 2
    centred = np.ascontiguousarray(rows.mT)
    centred = centred - centred.mean(axis=-1, keepdims=True)
    prices = centred[..., -1, :]
    x, root_x, regular_x = standardize(centred[..., :k, :])
    y, root_y, regular_y = standardize(centred[..., k:-1, :])
    left, correlations, right = np.linalg.svd(y @ x.mT / n)
    unexplained = np.clip(1 - correlations**2, 0, 1)
    regular = regular_x & regular_y
    if separable:
        # Matches say nothing about eps. It shows only as a chi-squared term in the price.
        curvature, tilt, residual, solved = price_regression(x, prices)
        curvature = pad(curvature)
        spread = np.sqrt(2 * np.mean(residual**2, axis=-1))
        curvature[..., -1, -1] = spread * np.sign(np.mean(residual**3, axis=-1))
        rotation, sorting_gap = pad(left @ right), unexplained[..., -1]
        price_gap = np.full_like(sorting_gap, np.nan)
    else:
        regular &= unexplained[..., -1] > _TINY
        cosine, sine = correlations[..., -1], np.sqrt(np.maximum(unexplained[..., -1], _TINY))
        turn = pad(np.broadcast_to(np.eye(k), left.shape))
        turn[..., -2, -2] = turn[..., -1, -1] = cosine
        turn[..., -2, -1], turn[..., -1, -2] = sine, -sine
        rotation = pad(left) @ turn @ pad(right)
        blurred = left.mT[..., -1:, :] @ y - cosine[..., None, None] * right[..., -1:, :] @ x
        traits = np.concatenate([x, blurred / sine[..., None, None]], axis=-2)
        curvature, tilt, residual, solved = price_regression(traits, prices)
        sorting_gap = unexplained[..., -2] if k > 1 else np.full_like(sine, np.nan)
        price_gap = np.sum(residual**2, axis=-1) / np.maximum(np.sum(prices**2, axis=-1), 1e-300)
    regular &= solved & (np.abs(curvature).max(axis=(-2, -1)) > _TINY * np.abs(prices).max(axis=-1))
    return Recovered(root_x, root_y, rotation, curvature, tilt, sorting_gap, price_gap, regular)


def recover_or_refuse(rows: Floats, separable: bool) -> Recovered:
    """For a single sample."""
    found = recover(rows, separable)
    if not found.regular:
        raise InputError(
            "The price regression is degenerate. The traits take too few values, or the price is "
            "linear in them, or y is an exact function of x, so that the matches do not show eps. "
            "In the last case, drop the terms that join an observed trait to eps or eta."
        )
    return found


def aligned(draws: Recovered, reference: Floats) -> tuple[Floats, Floats]:
    """Each draw's rotation and curvature, under the signs that bring it nearest a reference."""
    signs = np.array(SIGNS)
    eps, eta = np.ones((2, len(signs), len(reference)))
    eps[:, -1], eta[:, -1] = signs.T
    flips = eta[:, :, None] * eps[:, None, :]
    best = np.einsum("sab,nab->ns", flips, draws.rotation * reference).argmax(axis=1)
    return draws.rotation * flips[best], draws.curvature * eps[best, :, None] * eps[best, None, :]


def standardize(traits: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Centred traits, a row each, in standard units; and the root of their covariance."""
    covariance, regular = regularized(traits @ traits.mT / traits.shape[-1])
    root = np.asarray(np.linalg.cholesky(covariance), dtype=float)
    return np.linalg.inv(root) @ traits, root, regular


def price_regression(traits: Floats, prices: Floats) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """Regress on a full quadratic: its curvature, its linear part, and the residual.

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
    tilt, fitted = (slopes[..., :d] @ traits)[..., 0, :], (slopes @ design)[..., 0, :]
    return 2 * symmetric(upper), tilt, prices - fitted, regular


def regularized(gram: Floats) -> tuple[Floats, np.ndarray]:
    """Put the identity in place of any singular matrix, so that one bad draw stops no others."""
    spread = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 1e-150))
    correlation = gram / spread[..., :, None] / spread[..., None, :]
    regular = np.linalg.eigvalsh(correlation)[..., 0] > _TINY
    return np.where(regular[..., None, None], gram, np.eye(gram.shape[-1])), regular
