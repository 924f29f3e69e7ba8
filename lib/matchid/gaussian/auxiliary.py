"""The statistics that indirect inference compares, from the data and from simulated markets.

A simulated market keeps the observed firms and redraws eps and eta, so mismatch distorts its
statistics just as it does those of the data. Arrays of traits have the axes (market, trait, agent).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from ..arrays import Floats
from ..errors import InputError
from .markets import finite_outcomes
from .model import COLLINEAR
from .moments import regularized, standardize

_BATCH = 10  # markets in one task, whatever the number of threads
# The width of the regressions' weights. Any width is consistent, since the data and the simulations
# get the same. With 200 matches, halving or doubling it moves estimates by half a std error or so.
_TAPER = 4
_COARSE = (
    "The squares and products of the traits are collinear, in the data or in a market simulated "
    "from them, as when a trait takes only two or three values. Indirect inference "
    '(market="finite") needs continuous traits on both sides.'
)


@dataclass(frozen=True, eq=False)
class Observed:
    """The observed traits of a market's firms, in standard units, and its auxiliary statistics."""

    x: Floats
    y: Floats
    statistics: Floats
    unexplained: float  # the variance of prices about the quadratic

    def simulate(
        self, valuations: Floats, rng: np.random.Generator, run: Callable, bar: tqdm
    ) -> tuple[Floats, Floats]:
        """Simulate one market per pair of valuations; return its statistics and residual variance.

        Real prices may vary more about the fitted quadratic than simulated ones. A trait's mean, or
        a value that eps or eta has on its own, adds a term linear in eps and eta to the price, and
        the data do not reveal its coefficients. So each market gets a random term with the missing
        variance, which widens the intervals as far as any such term could.
        """
        count = len(valuations)
        k, n = self.x.shape
        upstream, downstream = np.empty((2, count, k + 1, n))
        upstream[:, :k] = self.x
        downstream[:, :k] = self.y
        upstream[:, k], downstream[:, k] = rng.normal(size=(2, count, n))

        def batch(start: int) -> tuple[Floats, Floats, Floats]:
            part = slice(start, start + _BATCH)
            partners, prices = finite_outcomes(valuations[part], upstream[part], downstream[part])
            outcomes = np.stack([prices, upstream[part, k], partners[:, k]], axis=1)
            return regress(self.x, partners[:, :k], outcomes)

        batches = []
        for result in run(batch, range(0, count, _BATCH)):
            batches.append(result)
            bar.update(len(result[0]))
        matching, curvatures, leftover = map(np.concatenate, zip(*batches, strict=True))
        # The outcomes are (p, eps, eta). Regression is linear in its outcome, so adding
        # loads @ (eps, eta) to the price adds the same mix of their coefficients to its own.
        covariance = leftover.mean(axis=0)
        missing = max(self.unexplained - covariance[0, 0], 0)
        loads = np.sqrt(missing) * unit_loads(covariance[1:, 1:], count, rng)
        curvature = curvatures[..., 0] + (curvatures[..., 1:] * loads[:, None]).sum(axis=-1)
        return np.hstack([matching, curvature]), leftover[:, 0, 0]


def observe(rows: Floats) -> Observed:
    """Return the standardised traits and the auxiliary statistics of rows of (x, y, p)."""
    centred = (rows - rows.mean(axis=0)).T
    k = rows.shape[1] // 2
    x = standardize(centred[:k])[0]
    y = standardize(centred[k:-1])[0]
    matching, curvature, leftover = regress(x, y[None], centred[None, -1:])
    return Observed(x, y, np.append(matching, curvature), leftover.item())


def unit_loads(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return random linear combinations, one per row, with variance one under this covariance.

    With the covariance L L', each is d L^-1 for a direction d of length one.
    """
    directions = rng.normal(size=(count, len(covariance)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions @ np.linalg.inv(np.linalg.cholesky(covariance))


def regress(x: Floats, y: Floats, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
    """Regress y on x, and then each outcome on a quadratic in x and the whole residual of y.

        y = B x + constant + e,    Cov(e) = W,    z = (x, W^-½ e),
        outcome = sum over i <= j of c_ij z_i z_j + linear terms + residual.

    Both weight a match by exp(-(x'x + y'y) / (_TAPER k)), for k traits on each side, since
    firms in the tails are the worst matched. Returns B with the matrix logarithm of W; the c_ij,
    with one column per outcome; and the covariance of the last residuals.
    """
    count, k, n = y.shape
    x = np.broadcast_to(x, y.shape)
    one = np.ones((count, 1, n))
    weights = np.exp(-(x * x + y * y).sum(axis=1, keepdims=True) / (_TAPER * k))
    weights /= weights.sum(axis=-1, keepdims=True)

    def fit(design: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, residuals and residual covariance of weighted least squares."""
        weighted = design * weights
        gram, regular = regularized(weighted @ design.mT)
        if not regular.all():
            raise InputError(_COARSE)
        slopes = np.linalg.solve(gram, weighted @ values.mT)
        residuals = values - slopes.mT @ design
        return slopes, residuals, (residuals * weights) @ residuals.mT

    B, e, W = fit(np.hstack([x, one]), y)
    values, vectors = np.linalg.eigh(W)
    if values.min() < COLLINEAR:
        raise InputError(_COARSE)
    log_W = vectors * np.log(values)[:, None] @ vectors.mT
    z = np.hstack([x, vectors / np.sqrt(values)[:, None] @ vectors.mT @ e])
    first, second = np.triu_indices(2 * k)
    c, _, leftover = fit(np.hstack([z[:, first] * z[:, second], z, one]), outcomes)
    matching = np.hstack([B[:, :k].reshape(count, -1), log_W[:, *np.triu_indices(k)]])
    return matching, c[:, : len(first)], leftover
