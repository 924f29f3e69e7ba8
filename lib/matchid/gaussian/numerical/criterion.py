"""The note's kernel likelihood, its maximisation, and the coordinates of numerical searches."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from ...arrays import TINY, Floats
from ...errors import InputError
from ...inputs import check_count
from ..formula import Form
from ..markets import Stream, check_market, outcomes
from ..model import Model, sizes, symmetric
from ..moments import recover_or_refuse

_REACH = 20  # a search changes a standard deviation by at most exp(20), so that nothing overflows
_DIFFERENCE = 1e-5  # a central difference's step: about the cube root of the machine's precision
_SILVERMAN = 1.06  # the rule of thumb for a normal kernel is 1.06 sd S^(-1/5), with S draws
_LEAST_SPREAD = 0.01  # a floor, or an outcome that x determines would get a bandwidth of zero
_FLAT = 1e-7  # a gradient this small locates the maximum more precisely than a tie needs
# The simplex search of a finite market is only a refinement, and every evaluation is slow.
_SIMPLEX_EDGE = 0.05
_EVALUATIONS = 40  # per parameter


class Coordinates:
    """Coordinates centred on a start, free of units, with standard deviations in logarithms."""

    def __init__(self, model: Model, start: Floats, size: float) -> None:
        self.origin = np.zeros(len(start))
        self._start = start
        self._free = model.form.is_sd
        self._scales = size / sizes(model.derivative(start))

    def theta(self, point: Floats) -> Floats:
        stretched = self._start * np.exp(np.clip(point, -_REACH, _REACH))
        return np.where(self._free, stretched, self._start + self._scales * point)

    def slope(self, theta: Floats) -> Floats:
        """Return the derivative of each parameter with respect to its own coordinate."""
        return np.where(self._free, theta, self._scales)

    def polish(self, loss: Callable[[Floats], float], point: Floats) -> Floats:
        """Improve a point without derivatives, for the step functions of finite markets."""
        from scipy.optimize import minimize

        simplex = point + _SIMPLEX_EDGE * np.vstack([self.origin, np.eye(len(point))])
        options = {
            "initial_simplex": simplex,
            "maxfev": _EVALUATIONS * len(point),
            "adaptive": True,
        }
        return minimize(
            lambda z: loss(self.theta(z)), point, method="Nelder-Mead", options=options
        ).x


def random_starts(model: Model, around: Floats, count: int, seed: int) -> Floats:
    """Return random points about another, each entry off by about a typical coefficient."""
    noise = np.random.default_rng([seed, Stream.STARTS]).normal(size=(count, len(around)))
    spread = model.scales(around) / np.sqrt(len(around))
    return np.where(model.form.is_sd, around * np.exp(noise / 2), around + spread * noise)


@dataclass(frozen=True, eq=False)
class Criterion:
    """A sample, with the draws and bandwidths that stay fixed while the parameters vary.

    With z = (y, p), S simulated markets and bandwidths h, the likelihood is that of "Method 2: the
    same likelihood" in the book's "The linear-Gaussian model":

        L = mean over i of log(mean over s of prod_k phi((z_ik - z_ik^s) / h_k) / h_k).
    """

    model: Model
    rows: Floats  # (x, y, p), with the traits measured from their means
    draws: Floats  # (2, simulations, observations): eps and eta
    bandwidths: Floats  # of y and p
    market: str

    def value(self, theta: Floats) -> float:
        """Return the mean log likelihood."""
        return self._finite(theta) if self.market == "finite" else self._smooth(theta, False)[0]

    def gradient(self, theta: Floats) -> Floats:
        return self._smooth(theta, True)[1]

    def maximize(self, start: Floats) -> tuple[Floats, float]:
        """Return a local maximiser, and the maximum."""
        from scipy.optimize import minimize

        coordinates = Coordinates(self.model, start, float(self.rows[:, -1].std()))

        def loss(point: Floats) -> tuple[float, Floats]:
            theta = coordinates.theta(point)
            value, gradient = self._smooth(theta, True)
            return -value, -gradient * coordinates.slope(theta)

        point = minimize(
            loss, coordinates.origin, jac=True, method="BFGS", options={"gtol": _FLAT}
        ).x
        if self.market == "finite":
            point = coordinates.polish(lambda theta: -self._finite(theta), point)
        return coordinates.theta(point), self.value(coordinates.theta(point))

    def bootstrap(
        self, rows: Floats, theta: Floats, rank: int, width: float, draws: int, seed: int
    ) -> Floats:
        """Return one-step bootstrap draws: one Newton step from the estimate per resample.

        A draw is theta - H^+ (g* - g), where g and H are the gradient and the Hessian of L, and g*
        is the resample's gradient. H comes from central differences of g, and is inverted in units
        of their steps, on its `rank` eigenvalues of largest size. A finite market's likelihood has
        no derivative, so the continuum's stands in for it.
        """
        steps = _DIFFERENCE * self.model.scales(theta)
        changes = [self.gradient(theta + s) - self.gradient(theta - s) for s in np.diag(steps)]
        values, vectors = np.linalg.eigh(symmetric(np.array(changes) * steps / 2))
        kept = np.argsort(-np.abs(values))[:rank]
        H_plus = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * np.outer(steps, steps)
        g = self.gradient(theta)
        rng = np.random.default_rng([seed, Stream.BOOTSTRAP])
        estimates = []
        for _ in range(draws):
            chosen = rng.integers(len(rows), size=len(rows))
            unobserved = np.take(self.draws, chosen, axis=2)
            with suppress(InputError):  # a degenerate resample, which the result counts
                resample = from_sample(
                    self.model.form, rows[chosen], unobserved, width, "continuum"
                )
                estimates.append(theta - H_plus @ (resample.gradient(theta) - g))
        return np.array(estimates)

    @cached_property
    def _x(self) -> Floats:
        """The observed upstream traits, in standard units."""
        return self.rows[:, : self.model.form.observed] @ np.linalg.inv(self.model.root_x).T

    @cached_property
    def _fixed(self) -> tuple[Floats, ...]:
        """The parts of the continuum likelihood that no parameter changes."""
        x = self._x
        eps = self.draws[0]
        scaled = self.rows[:, x.shape[1] :] / self.bandwidths
        products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        # Centring the prices and each market's terms is what recentres the simulated prices.
        return (
            self.model.root_y / self.bandwidths[:-1, None],  # from standard units to bandwidths
            scaled[:, :-1].copy(),  # y
            scaled[:, -1] - scaled[:, -1].mean(),  # p
            products - products.mean(axis=0),  # x x'
            eps @ x / len(x),  # each market's mean of eps x
            np.mean(eps**2, axis=1),  # and of eps²
        )

    @cached_property
    def _log_divisor(self) -> float:
        """log(S prod_k sqrt(2 pi) h_k)."""
        widths = np.log(np.sqrt(2 * np.pi) * self.bandwidths).sum()
        return float(np.log(self.draws.shape[1]) + widths)

    def _smooth(self, theta: Floats, differentiate: bool) -> tuple[float, Floats]:
        """Return the likelihood under the closed-form equilibrium, and its gradient if asked.

        Measure y and p in bandwidths. T holds the matching's rows for y, and its last column is t.
        A draw e of eps then misses y by u - t e, where u = y - T_x x, and misses the price by

            r = (p - x'K_xx x / 2) - (K_ex x) e - K_ee e² / 2 + shift,

        where the shift recentres that market's prices. So its log kernel is

            -u'u / 2 + (u't) e - (t't) e² / 2 - r² / 2,

        and the compiled loops sum the part that depends on e.
        """
        from .loops import kernels, weighted_means

        x = self._x
        n, k = x.shape
        to_bandwidths, y, p, xx, mean_ex, mean_ee = self._fixed
        A_u, A_d = self.model.valuations(theta)
        U, S, Vt = np.linalg.svd(A_u + A_d)  # as in Model.solve, but the gradient needs the factors
        Q = (U @ Vt).T
        D = A_d - A_u
        T = to_bandwidths @ Q[:k]
        K = symmetric(D @ Q) / self.bandwidths[-1]
        t = T[:, k]
        u = y - x @ T[:, :k].T
        gap = p - xx @ (K[:k, :k].ravel() / 2)
        bend = K[k, k] / 2
        shift = mean_ex @ K[k, :k] + bend * mean_ee
        price = (self.draws[0], gap, x @ K[k, :k], bend, shift)
        weights, mass, top = kernels(price, u @ t, t @ t)
        total = (top + np.log(mass)).sum() - np.vdot(u, u) / 2
        value = float(total / n - self._log_divisor)
        if not differentiate:
            return value, np.empty(0)

        # The chain rule, backwards: by_T is the derivative of the total with respect to T, and so
        # on. It starts from each observation's kernel-weighted means of e, e², r, r e and r e².
        e, ee, r, re, ree, by_market = weighted_means(price, weights, mass)
        by_T = np.column_stack([(u - np.outer(e, t)).T @ x, e @ u - ee.sum() * t])
        by_K = np.empty_like(K)
        by_K[:k, :k] = (r @ xx).reshape(k, k)
        by_K[k, :k] = by_K[:k, k] = re @ x - by_market @ mean_ex
        by_K[k, k] = ree.sum() - by_market @ mean_ee
        by_K /= 2 * self.bandwidths[-1]
        by_Q = D.T @ by_K
        by_Q[:k] += to_bandwidths.T @ by_T
        # Q' = U V' is the polar factor of A. With M = U' by_Q' V, that makes
        # by_A = U [(M - M')_ij / (S_i + S_j)] V'.
        M = U.T @ by_Q.T @ Vt.T
        by_A = U @ ((M - M.T) / (S + S[:, None] + TINY)) @ Vt
        by_D = by_K @ Q.T
        by_valuations = np.array([by_A - by_D, by_A + by_D])
        return value, np.tensordot(self.model.derivative(theta), by_valuations, 3) / n

    def _finite(self, theta: Floats) -> float:
        """Return the likelihood when each simulated market rematches the observed agents."""
        from scipy.special import logsumexp

        k = self.model.form.observed
        y = self.rows[:, k:-1] @ np.linalg.inv(self.model.root_y).T
        logs = []
        for eps, eta in zip(*self.draws, strict=True):
            sides = np.column_stack([self._x, eps]), np.column_stack([y, eta])
            partners, prices = outcomes(self.model, theta, *sides, "finite")
            prices += self.rows[:, -1].mean() - prices.mean()
            simulated = np.column_stack([partners[:, :k] @ self.model.root_y.T, prices])
            logs.append(-np.square((self.rows[:, k:] - simulated) / self.bandwidths).sum(1) / 2)
        return float(logsumexp(logs, axis=0).mean() - self._log_divisor)


def draw_unobserved(n: int, simulations: int, market: str, seed: int) -> Floats:
    """Return antithetic draws of eps and eta, so that mirror images have the same likelihood."""
    check_market(market, n)
    check_count("seed", seed, minimum=0)
    copies = 4 if market == "finite" else 2  # a continuum does not use the draws of eta
    check_count("simulations", simulations, minimum=copies)
    if simulations % copies:
        raise InputError(
            f"simulations={simulations} must be a multiple of {copies}, because each draw of the "
            "hidden traits is also used with its signs reversed."
        )
    rng = np.random.default_rng([seed, Stream.LIKELIHOOD])
    eps, eta = rng.normal(size=(2, simulations // copies, n))
    all_eps = np.vstack([eps, -eps, eps, -eps][:copies])
    all_eta = np.vstack([eta, eta, -eta, -eta][:copies])
    return np.array([all_eps, all_eta])


def choose_bandwidths(rows: Floats, simulations: int, multiple: float) -> Floats:
    """Return Silverman's bandwidths, from the residuals of y and p on a quadratic in x.

    h = multiple 1.06 spread S^(-1/5), for S simulations.
    """
    if not isinstance(multiple, Real) or not 0 < float(multiple) < np.inf:
        raise InputError(f"bandwidth={multiple!r} must be a positive number, such as 1.")
    k = rows.shape[1] // 2
    centred = rows - rows.mean(axis=0)
    x = centred[:, :k] / centred[:, :k].std(axis=0)
    first, second = np.triu_indices(k)
    design = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    residual = centred[:, k:] - design @ np.linalg.lstsq(design, centred[:, k:])[0]
    spread = np.maximum(residual.std(axis=0), _LEAST_SPREAD * centred[:, k:].std(axis=0))
    return multiple * _SILVERMAN * spread * simulations**-0.2


def from_sample(
    form: Form, rows: Floats, draws: Floats, bandwidth: float, market: str
) -> Criterion:
    """Return the criterion, with the traits' means and covariances estimated from the sample.

    Non-zero means add a linear term to the price, which is estimated first and taken out.
    """
    found = recover_or_refuse(rows, form.separable)
    centred = rows - rows.mean(axis=0)
    centred[:, -1] -= found.linear_part
    bandwidths = choose_bandwidths(centred, draws.shape[1], bandwidth)
    return Criterion(Model(form, found.root_x, found.root_y), centred, draws, bandwidths, market)
