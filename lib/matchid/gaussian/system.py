"""The equations that tie the parameters to an equilibrium, and their solutions.

Parameters produce the matching T and the price curvature K exactly when

    A^d T - (A^u T)' = K    and    (A^u + A^d) T is positive definite,

as the book's "The linear-Gaussian model" shows under "One linear equation explains the results".
The *equilibrium region* is the set of parameters for which the second condition holds. The equation
is linear in the coefficients. An unknown standard deviation multiplies some of them, so that
Newton's method is needed, and a good start for it.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from .model import SINGULAR, Model, Products, expand, sizes, symmetric

Signs = tuple[int, int]  # of eps and of eta

SIGNS: tuple[Signs, ...] = ((1, 1), (-1, 1), (1, -1), (-1, -1))
# The equations are scaled to be of size one, so rounding leaves about 1e-16 times their condition
# number. These count as zero:
RANK_TOLERANCE = 1e-11  # a singular value
EXACT = 1e-11  # a residual, relative to the valuations
NO_LOADING = 1e-10  # a parameter's weight in a direction of length one
NEGLIGIBLE = 1e-9  # a quantity of size one that has been through several solves
_CONVERGED = 1e-10  # a Newton step, relative to the parameters
_ZERO = 1e-12  # an entry of a least-squares solution or residual, relative to the largest
_OFF_ZERO = 1e-8  # replaces a standard deviation of zero, by which the derivative would divide

# Limits on effort. Whatever a search returns is checked against both conditions above.
_STARTS = 8
_NEWTON_STEPS = 30
_REGION_ROUNDS = 40
_COLLAPSED = 1e-6  # a standard deviation below this share of its start is heading for zero
_CLEARLY = 1e-6  # the margin by which a proof that the region cannot be reached must hold
_SCATTER = 10  # starts lie from a tenth to ten times the size of the least solution away from it

# These set only the pace of the search for the equilibrium region, which adds a "lift" to the
# eigenvalues of A @ T to make them positive. The estimates are insensitive to them.
_LIFT = 1.3  # times the most negative eigenvalue; above 1, so that the lifted ones are positive
_CLEARANCE = 0.02  # a further lift, as a share of the valuations' size
_DECAY = 0.75  # the factor by which that further lift shrinks in each round
_LENGTHS = 2.0 ** np.arange(12)  # multiples of Newton's step, tried in turn
_WELL_INSIDE = 1e-3  # a multiple is taken if its least eigenvalue is this share of the valuations
_BRAKE = 1.2  # above 1, so that a step stops short of where the lifted matrix turns singular


@dataclass(frozen=True, eq=False)
class System:
    """The equations for one equilibrium, in standard units.

    `rank` caps the rank of every solve, so that noise in an estimated equilibrium cannot pin down
    what the specification leaves free. Singular values below `tolerance` count as zero.
    """

    model: Model
    rotation: Floats
    curvature: Floats
    rank: int | None = None
    tolerance: float = RANK_TOLERANCE

    def flipped(self, signs: Signs) -> "System":
        """Return the equations for the same data, with the sign of eps, eta or both reversed."""
        eps, eta = (np.append(np.ones(len(self.rotation) - 1), sign) for sign in signs)
        rotation = self.rotation * np.outer(eta, eps)
        return replace(self, rotation=rotation, curvature=self.curvature * np.outer(eps, eps))

    def residual(self, theta: Floats) -> Floats:
        """Return A^d T - (A^u T)' - K, as a vector."""
        K = self.curvature.reshape(*self.curvature.shape[:-2], -1)
        return _left_side(self.model.valuations(theta), self.rotation) - K

    def misfit(self, theta: Floats) -> float:
        """Return the equation gap: the residual's size relative to the valuations and K."""
        size = np.linalg.norm(self.model.valuations(theta)) + np.linalg.norm(self.curvature)
        return float(np.linalg.norm(self.residual(theta)) / (size or 1))

    def jacobian(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the residual's Jacobian, with each column divided by a scale, and the scales."""
        slopes = self.model.derivative(theta)
        units = sizes(slopes)
        return _left_side(slopes, self.rotation[..., None, :, :]).mT / units[..., None, :], units

    def sorting(self, valuations: Floats) -> Floats:
        """Return A @ T, which must be positive definite for the matching to be stable."""
        return symmetric(valuations.sum(axis=-3) @ self.rotation)

    def margin(self, theta: Floats) -> float:
        """Return the stability margin: the least eigenvalue of A @ T over the largest in size."""
        values = np.linalg.eigvalsh(self.sorting(self.model.valuations(theta)))
        return float(values[0] / (np.abs(values).max() or 1))

    def admissible(self, theta: Floats) -> bool:
        """Return whether `theta` has positive standard deviations and a stable matching."""
        return bool((self.model.sds(theta) > 0).all() and self.margin(theta) > SINGULAR)

    def holds(self, theta: Floats) -> bool:
        """Return whether `theta` produces exactly this equilibrium."""
        return self.misfit(theta) < EXACT and self.admissible(theta)

    def tangents(self, theta: Floats, hold: np.ndarray | None = None) -> Floats:
        """Return a basis of the directions in which the solution can move with `hold` fixed."""
        jacobian, units = self.jacobian(theta)
        _, values, directions = np.linalg.svd(jacobian)
        directions = directions[self._kept(values).sum() :]
        if hold is not None and len(directions):
            mixes, loads, _ = np.linalg.svd(directions[:, hold])
            directions = mixes[:, (loads > NEGLIGIBLE).sum() :].T @ directions
        return directions.T / units[:, None]

    def newton(self, theta: Floats, hold: int | np.ndarray | None = None) -> Floats:
        """Return the nearest least-squares solution, with the parameters in `hold` fixed.

        A step is V S^+ U' residual, where U S V' is the Jacobian. `hold` is one parameter's
        position, or the mask of the standard deviations, in which case one step is exact.
        """
        linear = not self.model.form.is_sd.any() or isinstance(hold, np.ndarray)
        for _ in range(1 if linear else _NEWTON_STEPS):
            jacobian, units = self.jacobian(theta)
            if hold is not None:
                jacobian[..., hold] = 0
            U, S, Vt = np.linalg.svd(jacobian, full_matrices=False)
            S_plus = np.divide(1, S, out=np.zeros_like(S), where=self._kept(S))
            residual = self.residual(theta)[..., None]
            step = (Vt.mT @ (S_plus[..., None] * (U.mT @ residual)))[..., 0]
            if hold is not None:
                step[..., hold] = 0
            theta = theta - step / units
            theta[(theta == 0) & self.model.form.is_sd] = _OFF_ZERO
            if linear or np.abs(step).max() <= _CONVERGED * np.abs(theta * units).max():
                break
        return theta

    def slide(self, theta: Floats, step: Floats) -> Floats:
        """Step along the solutions, changing no standard deviation by more than half."""
        free = self.model.form.is_sd
        if not free.any():
            return theta + step
        return self.newton(theta + step / max(1, 2 * np.abs(step[free] / theta[free]).max()))

    def solutions(self) -> Iterator[Floats]:
        """Yield least-squares solutions, moved into the equilibrium region if they can be.

        Solutions with a standard deviation that is not positive are left out.
        """
        free = self.model.form.is_sd
        for start in self._starts() if free.any() else [np.zeros(len(free))]:
            theta = self.newton(start, hold=free)
            if self.misfit(theta) > EXACT and free.any():
                theta = self.newton(theta)
            if (theta[free] > 0).all():
                # With the standard deviations fixed the problem is convex, so try that first.
                if free.any():
                    theta = self._enter_region(theta, hold=free)
                theta = self._enter_region(theta)
                yield theta
                in_a_set = self.misfit(theta) < EXACT and self.tangents(theta).size
                if in_a_set and (self.admissible(theta) or not self._could_be_stable(theta)):
                    return  # other starts would only find the same

    def _could_be_stable(self, theta: Floats) -> bool:
        """Return whether a linear relaxation of the equations has a solution in the region.

        The relaxation treats each product of parameters as an unknown of its own. It is convex, so
        if it has no solution in the equilibrium region, no other start can find one either.
        """
        products = Products.of(self.model.form)
        linear = System(replace(self.model, form=products.form), self.rotation, self.curvature)
        n_coefficients = products.exponents @ ~self.model.form.is_sd
        positive = n_coefficients == 0  # products of standard deviations alone
        point = linear._enter_region((theta**products.exponents).prod(axis=1), positive=positive)
        return linear.admissible(point)

    def _kept(self, values: Floats) -> np.ndarray:
        """Return a mask of the singular values that count as non-zero."""
        kept = values > self.tolerance
        if self.rank is not None:
            kept[..., self.rank :] = False
        return kept

    def _starts(self) -> list[Floats]:
        """Return starting values for the unknown standard deviations, from a linear relaxation.

        Treat each product of a coefficient and standard deviations as an unknown of its own. If
        that system has one solution, the original has no other, and one start is enough.
        """
        free = self.model.form.is_sd
        constant, basis, exponents = expand(self.model)
        matrix = _left_side(basis, self.rotation).T / sizes(basis)
        target = self.curvature.ravel() - _left_side(constant, self.rotation)
        solution, _, rank, _ = np.linalg.lstsq(matrix, target, rcond=self.tolerance)
        null_space = np.linalg.svd(matrix)[2][rank:]
        positive = ~exponents[:, ~free].any(axis=1)  # products of standard deviations alone
        pinned = np.linalg.norm(null_space, axis=0) < SINGULAR
        if self.rank is None and (solution[positive & pinned] < 0).any():
            return []  # a product of standard deviations would have to be negative
        guesses = solution[None]
        if len(null_space):
            # Scatter the starts over the solutions.
            multiples = np.geomspace(1 / _SCATTER, _SCATTER, _STARTS)
            spread = np.linalg.norm(solution) * multiples[:, None]
            noise = np.random.default_rng(0).normal(size=(_STARTS, len(null_space)))
            guesses = solution + spread * noise @ null_space
        # In logarithms a product is a sum, so one more linear solve gives the standard deviations.
        floor = _ZERO * np.abs(guesses).max() or 1  # zero has no logarithm
        size = np.maximum(np.abs(guesses), floor) / sizes(basis)
        logs = np.linalg.lstsq(exponents, np.log(size).T)[0].T
        return list(np.where(free, np.exp(logs), 0))

    def _enter_region(
        self, theta: Floats, hold: np.ndarray | None = None, positive: np.ndarray | None = None
    ) -> Floats:
        """Move along the solutions until A @ T is positive definite, or show that it cannot be.

        The parameters in `positive`, by default the standard deviations, must end positive, so they
        join A @ T on the diagonal of a matrix M. Let M_i be its slope along tangent i. Each round
        lifts M's eigenvalues just above zero, and takes a Newton step on the log determinant of the
        lifted matrix. With R its inverse root, this step is the least-squares solution of

            C = sum_i step_i R' M_i R = I.

        Returns the point reached, or `theta` if the equilibrium region is not reached.
        """
        point = theta
        size = float(np.linalg.norm(self.model.valuations(theta)) or 1)
        is_sd = self.model.form.is_sd
        if positive is None:
            positive = is_sd
        weights = size / theta[positive]
        for attempt in range(_REGION_ROUNDS):
            if self.admissible(point) and (point[positive] > 0).all():
                return point
            tangents = self.tangents(point, hold)
            if not tangents.size or (point < _COLLAPSED * theta)[is_sd].any():
                break
            M = _bordered(self.sorting(self.model.valuations(point)), point[positive] * weights)
            M_i = np.tensordot(tangents.T, self.sorting(self.model.derivative(point)), 1)
            M_i = _bordered(M_i, tangents[positive].T * weights)
            if np.abs(M_i).max() < NEGLIGIBLE:
                break

            values, vectors = np.linalg.eigh(M)
            lifted = values - _LIFT * min(values[0], 0) + _CLEARANCE * size * _DECAY**attempt
            R = vectors / np.sqrt(lifted)
            identity = np.eye(len(values))
            design = (R.T @ M_i @ R).reshape(len(M_i), -1).T
            step = np.linalg.lstsq(design, identity.ravel(), rcond=NEGLIGIBLE)[0]
            C = (design @ step).reshape(identity.shape)
            least, *_, most = np.linalg.eigvalsh(C)
            # I - C is orthogonal to every step. If it is positive semi-definite and at an obtuse
            # angle to R'MR, no step can make M positive definite.
            if most < 1 + NEGLIGIBLE and np.diag(identity - C) @ (values / lifted) < -_CLEARLY:
                break

            # Go further than Newton if that lands well inside the region at once. Otherwise stop
            # short of the length -1 / least, at which the lifted matrix would turn singular.
            ahead = M + _LENGTHS[:, None, None] * np.tensordot(step, M_i, 1)
            inside = _LENGTHS[np.linalg.eigvalsh(ahead)[:, 0] > _WELL_INSIDE * size]
            length = inside[0] if len(inside) else 1 / max(1, -_BRAKE * least)
            point = self.slide(point, length * tangents @ step)
        return theta


def distinct_signs(symmetries: Collection[Signs]) -> list[Signs]:
    """Return the choices of signs that are not mirror images of an earlier one."""
    chosen: list[Signs] = []
    for eps, eta in SIGNS:
        if not any((eps * earlier[0], eta * earlier[1]) in symmetries for earlier in chosen):
            chosen.append((eps, eta))
    return chosen


def mirror_images(model: Model, theta: Floats) -> dict[Signs, Floats]:
    """Return the vectors that give the same valuations once eps, eta or both change sign.

    Reversing eps negates the valuations' last row, and reversing eta their last column. They are
    linear in the coefficients, so an image exists where least squares makes that change exactly.
    """
    valuations = model.valuations(theta)
    slopes = model.derivative(theta)
    slopes[model.form.is_sd] = 0
    units = sizes(slopes)
    basis = slopes.reshape(len(slopes), valuations.size).T / units
    flips = np.ones((len(SIGNS), *valuations.shape))
    flips[..., -1, :] *= np.array(SIGNS)[:, 0, None, None]
    flips[..., :, -1] *= np.array(SIGNS)[:, 1, None, None]
    changes = ((flips - 1) * valuations).reshape(len(SIGNS), -1).T
    steps = np.linalg.lstsq(basis, changes, rcond=RANK_TOLERANCE)[0]
    rounding = _ZERO * np.abs(changes).max(axis=0)
    possible = np.abs(basis @ steps - changes).max(axis=0) <= rounding
    images = theta + np.where(np.abs(steps) > rounding, steps, 0).T / units
    # Make a plain change of sign exact.
    images = np.where(np.abs(images + theta) < NEGLIGIBLE * np.abs(theta), -theta, images)
    return {signs: image for signs, image, ok in zip(SIGNS, images, possible, strict=True) if ok}


def nearest_image(model: Model, theta: Floats, target: Floats) -> Floats:
    """Return the mirror image of `theta` that lies closest to `target`."""
    units = sizes(model.derivative(target))
    images = mirror_images(model, theta).values()
    return min(images, key=lambda image: float(np.linalg.norm((image - target) * units)))


def _left_side(valuations: Floats, T: Floats) -> Floats:
    """Return A^d T - (A^u T)', as a vector."""
    A_u = valuations[..., 0, :, :]
    A_d = valuations[..., 1, :, :]
    sides = A_d @ T - (A_u @ T).mT
    return sides.reshape(*sides.shape[:-2], T.shape[-1] ** 2)


def _bordered(matrix: Floats, diagonal: Floats) -> Floats:
    """Return the block-diagonal matrix of `matrix` and diag(`diagonal`)."""
    size = matrix.shape[-1]
    total = size + diagonal.shape[-1]
    extra = np.arange(size, total)
    bordered = np.zeros((*matrix.shape[:-2], total, total))
    bordered[..., :size, :size] = matrix
    bordered[..., extra, extra] = diagonal
    return bordered
