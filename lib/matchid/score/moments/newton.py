"""Minimise the simulated loss, which is convex, by damped Newton steps.

The loss is W(theta) - theta' S, as in the book's "Why this is easy to solve". Its gradient g is
the mean of the draws' gaps, and its Hessian H is measured by finite differences. The step is
-H⁻¹ g, and the Newton decrement g' H⁻¹ g is about the squared distance to the minimum in standard
errors, which is the unit of the distances below.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from ...arrays import Floats
from ...errors import ConvergenceError
from .simulation import Draws, Simulator

# These set only the path of the search. Other values move an estimate less than another seed does.
MAX_STEPS = 60
MAX_CUTS = 500
FIRST_DRAWS = 6
FIRST_TOLERANCE = 0.5  # with those draws, the decrement for each term at which a search stops
LEFT_UNDONE = 0.1  # and with all of them, as a share of the simulation's own error
PARTS_OF_THE_WAY = 3  # a Hessian's differences span one of these
PARTS_OF_THE_DRAWS = 4  # they go forward on one of these, and back on another
STEP_SHARES = 0.4 ** np.arange(8)  # tried in turn, down to a six-hundredth of the step
SUFFICIENT_GAIN = 0.1  # Armijo's rule: the share of the gain that the slope promises
FAST_PROGRESS = 4  # the decrement falls by this factor a step while the Hessian is good
STALLED = 20  # times the tolerance, within which a search that cannot descend has arrived
TIED = 1e-6  # a difference in total surplus, where a pair's is of the order of 1
NEARBY = 0.5  # the distance over which a Hessian still holds
# A new Hessian keeps this share of the last one's curvature in any direction, to limit the step.
LEAST_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """Simulations at one value of the coefficients, and a Hessian that was measured near it."""

    draws: Draws
    hessian: Floats

    @property
    def theta(self) -> Floats:
        return self.draws.theta

    def spread(self, weights: Floats) -> float:
        """The standard error of ``weights @ theta``, with that of the simulation included.

        With V the covariance of the R draws' gaps, its square is (1 + 1 / R) w' H⁻¹ V H⁻¹ w.
        """
        gaps = self.draws.gaps @ np.linalg.solve(self.hessian, weights)
        return float(gaps.std(ddof=1) * np.sqrt(1 + 1 / len(gaps)))


def estimate(simulate: Simulator) -> Point:
    """Minimise the loss roughly with a few draws, and then precisely with all of them."""
    k = len(simulate.pairs.terms)
    draws = len(simulate.keys)
    start = simulate(np.zeros(k), slice(FIRST_DRAWS))
    near = minimise(
        simulate, Point(start, simulate.pairs.n_matches * np.eye(k)), FIRST_TOLERANCE * k
    )
    start = simulate(near.theta, slice(draws), near.draws.prices)
    # The simulation's own error is a squared distance of k / draws.
    return minimise(simulate, Point(start, near.hessian), LEFT_UNDONE * k / draws)


def minimise(
    simulate: Simulator, point: Point, tolerance: float, held: Floats | None = None
) -> Point:
    """Step until the Newton decrement is below ``tolerance``.

    ``held @ theta`` does not move. The Hessian that is returned was measured nearby.
    """
    draws = slice(len(point.draws.gaps))
    last_decrement = np.inf
    moved = np.inf  # since the Hessian was measured
    for _ in range(MAX_STEPS):
        step, decrement = _newton_step(point, held)
        # A step gains half its decrement, and the loss stays positive.
        largest = 2 * max(point.draws.loss, 1)
        is_slow = decrement > last_decrement / FAST_PROGRESS
        if moved > NEARBY and (decrement < tolerance or is_slow):
            # Over a part of the way to go, or one standard error if that is more.
            reach = max(np.sqrt(min(decrement, largest)) / PARTS_OF_THE_WAY, 1)
            point = _with_hessian(simulate, point, reach)
            moved = 0.0
            step, decrement = _newton_step(point, held)
        if decrement < tolerance:
            return point
        for share in min(largest / decrement, 1) * STEP_SHARES:
            tried = simulate(point.theta + share * step, draws, point.draws.prices)
            if tried.loss < point.draws.loss - SUFFICIENT_GAIN * share * decrement:
                point = Point(tried, point.hessian)
                moved += np.sqrt(decrement)
                last_decrement = decrement
                break
        else:
            # The loss is piecewise linear, so its slope need not vanish near the minimum.
            if moved <= NEARBY and decrement < STALLED * tolerance:
                return point
            # Have the Hessian measured again.
            moved = np.inf
            last_decrement = 0.0
    raise ConvergenceError(
        f"The simulated moments did not reach the observed ones in {MAX_STEPS} steps, so there is "
        "no estimate. Increase draws=, or drop a term about which the data say little."
    )


def perfect_fit(simulate: Simulator, point: Point | None = None) -> Floats | None:
    """Coefficients under which no matching beats the observed one without shocks, if any exist.

    The loss has a minimum if and only if there are none: other matchings' sums must surround the
    observed ones. We start from the point's matchings, and add any that beats a candidate.
    """
    noiseless = replace(simulate, table=np.zeros_like(simulate.table))
    k = len(simulate.pairs.terms)
    gaps = np.empty((0, k)) if point is None else point.draws.gaps
    for _ in range(MAX_CUTS):
        # With the zeros, even a few gaps have a full set of singular values.
        known = np.vstack([gaps, np.zeros((k, k))])
        # The theta under which no known matching gains, and they lose most in all.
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
    raise ConvergenceError(
        "Could not tell whether the terms fit the matching perfectly. Use fewer terms."
    )


def _newton_step(point: Point, held: Floats | None) -> tuple[Floats, float]:
    """The step, less what would move ``held @ theta``, and its decrement."""
    gradient = point.draws.gaps.mean(axis=0)
    step = -np.linalg.solve(point.hessian, gradient)
    if held is not None:
        along = np.linalg.solve(point.hessian, held)
        step -= along * (held @ step) / (held @ along)
    return step, max(float(-gradient @ step), 0.0)  # with nothing left free, it can round below 0


def _with_hessian(simulate: Simulator, point: Point, reach: float) -> Point:
    """The point with a new Hessian, from differences over ``reach`` standard errors or so.

    With the old Hessian L L', each row of L⁻¹ is a step of about one standard error. The
    differences are forward on some draws and back on others. They give the curvature relative to
    the old one, C = L⁻¹ H L⁻¹', and so H = L C L'.
    """
    base = point.draws
    L = np.linalg.cholesky(point.hessian)
    steps = np.linalg.inv(L)
    n = max(len(base.gaps) // PARTS_OF_THE_DRAWS, FIRST_DRAWS // 2)  # the draws for each direction
    slopes = np.zeros_like(L)
    for slope, step in zip(slopes, steps, strict=True):
        for sign, draws in ((1, slice(n)), (-1, slice(n, 2 * n))):
            moved = simulate(base.theta + sign * reach * step, draws, base.prices)
            slope += sign * (moved.gaps - base.gaps[draws]).mean(axis=0) / (2 * reach)
    C = slopes @ steps.T
    values, vectors = np.linalg.eigh((C + C.T) / 2)
    factor = L @ vectors * np.sqrt(np.maximum(values, LEAST_CURVATURE))
    return Point(base, factor @ factor.T)
