"""Minimise the simulated loss, which is convex, by damped Newton steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from ...arrays import Floats
from ...errors import ConvergenceError
from .simulation import Draws, Simulator

MAX_STEPS, MAX_CUTS = 60, 500
FIRST_DRAWS = 6
TIED = 1e-6  # a difference in total surplus, where a pair's is of the order of 1
NEARBY = 0.5  # the distance over which a Hessian still holds
# A new Hessian keeps this share of the last one's curvature in any direction, to limit the step.
LEAST_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class Point:
    draws: Draws
    hessian: Floats

    @property
    def theta(self) -> Floats:
        return self.draws.theta

    def spread(self, weights: Floats) -> float:
        """The standard error of ``weights @ theta``, with that of the simulation included."""
        gaps = self.draws.gaps @ np.linalg.solve(self.hessian, weights)
        return float(gaps.std(ddof=1) * np.sqrt(1 + 1 / len(gaps)))


def estimate(simulate: Simulator) -> Point:
    """Come close with a few draws, and finish with all of them."""
    size, draws = len(simulate.pairs.terms), len(simulate.keys)
    start = simulate(np.zeros(size), slice(FIRST_DRAWS))
    near = minimise(simulate, Point(start, simulate.pairs.n_matches * np.eye(size)), size / 2)
    start = simulate(near.theta, slice(draws), near.draws.prices)
    # What is then left to gain is well within the error of the simulation.
    return minimise(simulate, Point(start, near.hessian), 0.1 * size / draws)


def minimise(
    simulate: Simulator, point: Point, tolerance: float, held: Floats | None = None
) -> Point:
    """Step until the squared distance left, in standard errors or so, is below ``tolerance``.

    ``held @ theta`` does not move. The Hessian that is returned was measured nearby.
    """
    draws, last = slice(len(point.draws.gaps)), np.inf
    moved = np.inf  # since the Hessian was measured
    for _ in range(MAX_STEPS):
        step, left = _newton_step(point, held)
        most = 2 * max(point.draws.loss, 1)  # a step gains left / 2, and the loss stays positive
        if moved > NEARBY and (left < tolerance or left > last / 4):
            reach = max(np.sqrt(min(left, most)) / 3, 1)
            point, moved = _with_hessian(simulate, point, reach), 0.0
            step, left = _newton_step(point, held)
        if left < tolerance:
            return point
        for share in min(most / left, 1) * 0.4 ** np.arange(8):
            tried = simulate(point.theta + share * step, draws, point.draws.prices)
            if tried.loss < point.draws.loss - 0.1 * share * left:
                point, moved, last = Point(tried, point.hessian), moved + np.sqrt(left), left
                break
        else:
            # The loss is piecewise linear, so its slope need not vanish near the minimum.
            if moved <= NEARBY and left < 20 * tolerance:
                return point
            moved, last = np.inf, 0.0
    raise ConvergenceError(
        f"The simulated moments did not reach the observed ones in {MAX_STEPS} steps. Raise "
        "draws=, or drop a term about which the data say little."
    )


def perfect_fit(simulate: Simulator, point: Point | None = None) -> Floats | None:
    """Coefficients under which no matching beats the observed one without shocks, if any exist.

    The loss has a minimum if and only if there are none: other matchings' sums must surround the
    observed ones. We start from the point's matchings, and add any that beats a candidate.
    """
    noiseless = replace(simulate, table=np.zeros_like(simulate.table))
    size = len(simulate.pairs.terms)
    gaps = np.empty((0, size)) if point is None else point.draws.gaps
    for _ in range(MAX_CUTS):
        # With the zeros, even a few gaps have a full set of singular values.
        known = np.vstack([gaps, np.zeros((size, size))])
        worse = linprog(known.sum(axis=0), known, np.zeros(len(known)), bounds=(-1, 1))
        candidates = [worse.x]
        if worse.fun > -TIED:  # no matching can be made worse, but perhaps all can be made to tie
            _, values, directions = np.linalg.svd(known, full_matrices=False)
            if values[-1] > TIED:
                return None
            candidates = [directions[-1], -directions[-1]]
        for candidate in candidates:
            best = noiseless(candidate / np.linalg.norm(candidate), slice(1))
            if best.loss < TIED:
                return best.theta
            gaps = np.vstack([gaps, best.gaps])
    raise ConvergenceError("Could not tell whether the terms fit the matching perfectly.")


def _newton_step(point: Point, held: Floats | None) -> tuple[Floats, float]:
    gradient = point.draws.gaps.mean(axis=0)
    step = -np.linalg.solve(point.hessian, gradient)
    if held is not None:
        along = np.linalg.solve(point.hessian, held)
        step -= along * (held @ step) / (held @ along)
    return step, max(float(-gradient @ step), 0.0)  # with nothing left free, it can round below 0


def _with_hessian(simulate: Simulator, point: Point, reach: float) -> Point:
    """Differences over ``reach`` standard errors or so: forward on some draws, back on others."""
    root, base = np.linalg.cholesky(point.hessian), point.draws
    steps, half = np.linalg.inv(root), max(len(base.gaps) // 4, FIRST_DRAWS // 2)
    changes = np.zeros_like(root)
    for change, step in zip(changes, steps, strict=True):
        for sign, draws in ((1, slice(half)), (-1, slice(half, 2 * half))):
            moved = simulate(base.theta + sign * reach * step, draws, base.prices)
            change += sign * (moved.gaps - base.gaps[draws]).mean(axis=0) / (2 * reach)
    relative = changes @ steps.T
    values, vectors = np.linalg.eigh((relative + relative.T) / 2)
    factor = root @ vectors * np.sqrt(np.maximum(values, LEAST_CURVATURE))
    return Point(base, factor @ factor.T)
