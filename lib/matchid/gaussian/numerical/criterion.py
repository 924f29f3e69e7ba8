"""The note's kernel likelihood, its maximisation, and the coordinates of numerical searches."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...inputs import check_count
from ..formula import Form
from ..markets import check_market, outcomes
from ..model import Model, sizes, symmetric
from ..moments import recover_or_refuse


class Coordinates:
    """Coordinates centred on a start: free of units, and in logarithms for the deviations."""

    def __init__(self, model: Model, start: Floats, size: float) -> None:
        self.origin = np.zeros(len(start))
        self._start, self._free = start, model.form.is_deviation
        self._scales = size / sizes(model.derivative(start))

    def theta(self, point: Floats) -> Floats:
        stretched = self._start * np.exp(np.clip(point, -20, 20))
        return np.where(self._free, stretched, self._start + self._scales * point)

    def slope(self, theta: Floats) -> Floats:
        """Of each parameter by its own coordinate."""
        return np.where(self._free, theta, self._scales)

    def polish(self, loss: Callable[[Floats], float], point: Floats) -> Floats:
        """Improve a point without derivatives, for the step functions of finite markets."""
        from scipy.optimize import minimize

        simplex = point + 0.05 * np.vstack([self.origin, np.eye(len(point))])
        options = {"initial_simplex": simplex, "maxfev": 40 * len(point), "adaptive": True}
        return minimize(
            lambda z: loss(self.theta(z)), point, method="Nelder-Mead", options=options
        ).x


def random_starts(model: Model, around: Floats, count: int, seed: int) -> Floats:
    """Points scattered about another, each entry by about the size of a typical coefficient."""
    noise = np.random.default_rng([seed, 2]).normal(size=(count, len(around)))
    spread = model.scales(around) / np.sqrt(len(around))
    return np.where(model.form.is_deviation, around * np.exp(noise / 2), around + spread * noise)


@dataclass(frozen=True, eq=False)
class Criterion:
    """A sample, with the draws and bandwidths that stay fixed while the parameters vary."""

    model: Model
    rows: Floats  # (x, y, p), with the traits measured from their means
    draws: Floats  # (2, simulations, observations): eps and eta
    bandwidths: Floats  # of y and p
    market: str

    def value(self, theta: Floats) -> float:
        """The mean log likelihood."""
        return self._finite(theta) if self.market == "finite" else self._smooth(theta, False)[0]

    def gradient(self, theta: Floats) -> Floats:
        return self._smooth(theta, True)[1]

    def maximize(self, start: Floats) -> tuple[Floats, float]:
        """A local maximiser, and the maximum."""
        from scipy.optimize import minimize

        coordinates = Coordinates(self.model, start, float(self.rows[:, -1].std()))

        def loss(point: Floats) -> tuple[float, Floats]:
            theta = coordinates.theta(point)
            value, gradient = self._smooth(theta, True)
            return -value, -gradient * coordinates.slope(theta)

        point = minimize(
            loss, coordinates.origin, jac=True, method="BFGS", options={"gtol": 1e-7}
        ).x
        if self.market == "finite":
            point = coordinates.polish(lambda theta: -self._finite(theta), point)
        return coordinates.theta(point), self.value(coordinates.theta(point))

    def bootstrap(
        self, rows: Floats, theta: Floats, rank: int, width: float, draws: int, seed: int
    ) -> Floats:
        """The one-step bootstrap: a Newton step from the estimate, for each resample of the rows.

        A finite market's likelihood has no derivative, so the continuum's stands in for it.
        """
        steps = 1e-5 * self.model.scales(theta)
        changes = [self.gradient(theta + s) - self.gradient(theta - s) for s in np.diag(steps)]
        values, vectors = np.linalg.eigh(symmetric(np.array(changes) * steps / 2))
        kept = np.argsort(-np.abs(values))[:rank]
        inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * np.outer(steps, steps)
        centre, estimates, rng = self.gradient(theta), [], np.random.default_rng([seed, 3])
        for _ in range(draws):
            chosen = rng.integers(len(rows), size=len(rows))
            unobserved = np.take(self.draws, chosen, axis=2)
            with suppress(InputError):  # a degenerate resample, which the result counts
                again = from_sample(self.model.form, rows[chosen], unobserved, width, "continuum")
                estimates.append(theta - inverse @ (again.gradient(theta) - centre))
        return np.array(estimates)

    @cached_property
    def _x(self) -> Floats:
        return self.rows[:, : self.model.form.observed] @ np.linalg.inv(self.model.root_x).T

    @cached_property
    def _fixed(self) -> tuple[Floats, ...]:
        """The parts of the continuum likelihood that no parameter changes."""
        x, eps = self._x, self.draws[0]
        scaled = self.rows[:, x.shape[1] :] / self.bandwidths
        products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        # Centring the prices and each market's terms is what recentres the simulated prices.
        return (
            self.model.root_y / self.bandwidths[:-1, None],
            scaled[:, :-1].copy(),
            scaled[:, -1] - scaled[:, -1].mean(),
            products - products.mean(axis=0),
            eps @ x / len(x),
            np.mean(eps**2, axis=1),
        )

    @cached_property
    def _log_divisor(self) -> float:
        widths = np.log(np.sqrt(2 * np.pi) * self.bandwidths).sum()
        return float(np.log(self.draws.shape[1]) + widths)

    def _smooth(self, theta: Floats, differentiate: bool) -> tuple[float, Floats]:
        """The likelihood under the closed-form equilibrium, and its gradient if asked."""
        from .loops import kernels, weighted_means

        x, (n, k) = self._x, self._x.shape
        reach, y, prices, products, mean_cross, mean_square = self._fixed
        upstream, downstream = self.model.valuations(theta)
        left, values, right = np.linalg.svd(upstream + downstream)
        rotation, difference = (left @ right).T, downstream - upstream
        matching = reach @ rotation[:k]
        curvature = symmetric(difference @ rotation) / self.bandwidths[-1]
        misses = y - x @ matching[:, :k].T
        loading, tilt, bend = matching[:, k], curvature[k, :k], curvature[k, k] / 2
        gap = prices - products @ (curvature[:k, :k].ravel() / 2)
        price = (self.draws[0], gap, x @ tilt, bend, mean_cross @ tilt + bend * mean_square)
        weights, mass, top = kernels(price, misses @ loading, loading @ loading)
        total = (top + np.log(mass)).sum() - np.vdot(misses, misses) / 2
        value = float(total / n - self._log_divisor)
        if not differentiate:
            return value, np.empty(0)
        # The chain rule, backwards: to the matching and curvature, the rotation, the valuations.
        first, second, plain, once, twice, by_market = weighted_means(price, weights, mass)
        by_matching = np.column_stack(
            [(misses - np.outer(first, loading)).T @ x, first @ misses - second.sum() * loading]
        )
        by_curvature = np.empty_like(curvature)
        by_curvature[:k, :k] = (plain @ products).reshape(k, k)
        by_curvature[k, :k] = by_curvature[:k, k] = once @ x - by_market @ mean_cross
        by_curvature[k, k] = twice.sum() - by_market @ mean_square
        by_curvature /= 2 * self.bandwidths[-1]
        by_rotation = difference.T @ by_curvature
        by_rotation[:k] += reach.T @ by_matching
        twist = left.T @ by_rotation.T @ right.T
        by_sum = left @ ((twist - twist.T) / (values + values[:, None] + 1e-300)) @ right
        by_difference = by_curvature @ rotation.T
        by_valuations = np.array([by_sum - by_difference, by_sum + by_difference])
        return value, np.tensordot(self.model.derivative(theta), by_valuations, 3) / n

    def _finite(self, theta: Floats) -> float:
        """The likelihood when each simulated market matches the observed agents to each other."""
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
    """Draws of eps and eta, in mirrored sets so that a change of signs ties exactly."""
    check_market(market, n)
    check_count("seed", seed, minimum=0)
    copies = 4 if market == "finite" else 2
    check_count("simulations", simulations, minimum=copies)
    if simulations % copies:
        raise InputError(f"simulations={simulations} must be a multiple of {copies}.")
    rng = np.random.default_rng([seed, 1])  # not the stream that simulates data from this seed
    eps, eta = rng.normal(size=(2, simulations // copies, n))
    return np.array(
        [np.vstack([eps, -eps, eps, -eps][:copies]), np.vstack([eta, eta, -eta, -eta][:copies])]
    )


def choose_bandwidths(rows: Floats, simulations: int, multiple: float) -> Floats:
    """Silverman's rule, on the spread of y and p that a quadratic in x leaves unexplained."""
    if not isinstance(multiple, Real) or not 0 < float(multiple) < np.inf:
        raise InputError(f"bandwidth={multiple!r} must be a positive number, such as 1.")
    k = rows.shape[1] // 2
    centred = rows - rows.mean(axis=0)
    x = centred[:, :k] / centred[:, :k].std(axis=0)
    first, second = np.triu_indices(k)
    design = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    residual = centred[:, k:] - design @ np.linalg.lstsq(design, centred[:, k:])[0]
    # The floor is for an outcome that x determines exactly.
    spread = np.maximum(residual.std(axis=0), 0.01 * centred[:, k:].std(axis=0))
    return multiple * 1.06 * spread * simulations**-0.2


def from_sample(
    form: Form, rows: Floats, draws: Floats, bandwidth: float, market: str
) -> Criterion:
    """The criterion when the traits' means and covariances are unknown.

    Non-zero means add a linear term to the price, which is estimated first and taken out.
    """
    found = recover_or_refuse(rows, form.separable)
    centred = rows - rows.mean(axis=0)
    centred[:, -1] -= found.tilt
    bandwidths = choose_bandwidths(centred, draws.shape[1], bandwidth)
    return Criterion(Model(form, found.root_x, found.root_y), centred, draws, bandwidths, market)
