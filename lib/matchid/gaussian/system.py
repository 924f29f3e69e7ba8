"""The equations that tie the parameters to an equilibrium, and their solutions.

Parameters produce the matching T and the price curvature K exactly when

    downstream @ T - (upstream @ T)' = K    and    (upstream + downstream) @ T is positive definite.

The equation is linear in the coefficients. A free deviation multiplies some of them, so that
Newton's method is needed, and a good start for it.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from .model import Model, Products, expand, sizes, symmetric

Signs = tuple[int, int]  # of eps and of eta

SIGNS: tuple[Signs, ...] = ((1, 1), (-1, 1), (1, -1), (-1, -1))
RANK_TOLERANCE = 1e-11
EXACT = 1e-11  # a residual this small, beside the valuations, is rounding
_STARTS = 8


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
        """The same data, read with the sign of eps, of eta or of both reversed."""
        eps, eta = (np.append(np.ones(len(self.rotation) - 1), sign) for sign in signs)
        rotation = self.rotation * np.outer(eta, eps)
        return replace(self, rotation=rotation, curvature=self.curvature * np.outer(eps, eps))

    def residual(self, theta: Floats) -> Floats:
        target = self.curvature.reshape(*self.curvature.shape[:-2], -1)
        return _left_side(self.model.valuations(theta), self.rotation) - target

    def misfit(self, theta: Floats) -> float:
        """The residual's size beside that of the valuations and the curvature."""
        size = np.linalg.norm(self.model.valuations(theta)) + np.linalg.norm(self.curvature)
        return float(np.linalg.norm(self.residual(theta)) / (size or 1))

    def jacobian(self, theta: Floats) -> tuple[Floats, Floats]:
        """Of the residual, with each column divided by its parameter's size; and those sizes."""
        slopes = self.model.derivative(theta)
        units = sizes(slopes)
        return _left_side(slopes, self.rotation[..., None, :, :]).mT / units[..., None, :], units

    def sorting(self, valuations: Floats) -> Floats:
        """A @ T, which must be positive definite for the matching to be stable."""
        return symmetric(valuations.sum(axis=-3) @ self.rotation)

    def margin(self, theta: Floats) -> float:
        """The least eigenvalue of A @ T over the largest in size: positive inside the cone."""
        values = np.linalg.eigvalsh(self.sorting(self.model.valuations(theta)))
        return float(values[0] / (np.abs(values).max() or 1))

    def admissible(self, theta: Floats) -> bool:
        return bool((self.model.deviations(theta) > 0).all() and self.margin(theta) > 1e-13)

    def holds(self, theta: Floats) -> bool:
        """Whether `theta` produces exactly this equilibrium."""
        return self.misfit(theta) < EXACT and self.admissible(theta)

    def tangents(self, theta: Floats, hold: np.ndarray | None = None) -> Floats:
        """Columns that span the directions in which the solution can move."""
        jacobian, units = self.jacobian(theta)
        _, values, directions = np.linalg.svd(jacobian)
        directions = directions[self._kept(values).sum() :]
        if hold is not None and len(directions):
            mixes, loads, _ = np.linalg.svd(directions[:, hold])
            directions = mixes[:, (loads > 1e-9).sum() :].T @ directions
        return directions.T / units[:, None]

    def newton(self, theta: Floats, hold: int | np.ndarray | None = None) -> Floats:
        """The nearest least-squares solution, with the parameters in `hold` left as they are."""
        linear = not self.model.form.is_deviation.any() or isinstance(hold, np.ndarray)
        for _ in range(1 if linear else 30):
            jacobian, units = self.jacobian(theta)
            if hold is not None:
                jacobian[..., hold] = 0
            left, values, right = np.linalg.svd(jacobian, full_matrices=False)
            weights = np.divide(1, values, out=np.zeros_like(values), where=self._kept(values))
            residual = self.residual(theta)[..., None]
            step = (right.mT @ (weights[..., None] * (left.mT @ residual)))[..., 0]
            if hold is not None:
                step[..., hold] = 0
            theta = theta - step / units
            # The derivative divides by the deviations.
            theta[(theta == 0) & self.model.form.is_deviation] = 1e-8
            if linear or np.abs(step).max() <= 1e-10 * np.abs(theta * units).max():
                break
        return theta

    def slide(self, theta: Floats, step: Floats) -> Floats:
        """Step along the solutions, shortened so that no deviation changes by more than half."""
        free = self.model.form.is_deviation
        if not free.any():
            return theta + step
        return self.newton(theta + step / max(1, 2 * np.abs(step[free] / theta[free]).max()))

    def solutions(self) -> Iterator[Floats]:
        """Least-squares solutions with positive deviations, moved into the cone if they can be."""
        free = self.model.form.is_deviation
        for start in self._starts() if free.any() else [np.zeros(len(free))]:
            theta = self.newton(start, hold=free)
            if self.misfit(theta) > EXACT and free.any():
                theta = self.newton(theta)
            if (theta[free] > 0).all():
                # With the deviations held still the problem is convex, so try that first.
                theta = self._enter_cone(self._enter_cone(theta, free) if free.any() else theta)
                yield theta
                in_a_set = self.misfit(theta) < EXACT and self.tangents(theta).size
                if in_a_set and (self.admissible(theta) or not self._could_be_stable(theta)):
                    return  # other starts would only find the same

    def _could_be_stable(self, theta: Floats) -> bool:
        """Whether the solutions through `theta` meet the cone once every product is set free.

        That problem is convex, so it settles for all starts what a walk settles only for its own.
        """
        model, products = self.model, Products.of(self.model.form)
        linear = System(
            Model(products.form, model.root_x, model.root_y), self.rotation, self.curvature
        )
        positive = products.exponents @ ~model.form.is_deviation == 0
        point = linear._enter_cone((theta**products.exponents).prod(axis=1), positive=positive)
        return linear.admissible(point)

    def _kept(self, values: Floats) -> np.ndarray:
        kept = values > self.tolerance
        if self.rank is not None:
            kept[..., self.rank :] = False
        return kept

    def _starts(self) -> list[Floats]:
        """Values for the free deviations, from a relaxation that is linear.

        Treat each product of a coefficient and free deviations as an unknown of its own. If that
        system has one solution, the original has no other, and one start is enough.
        """
        free = self.model.form.is_deviation
        constant, basis, exponents = expand(self.model)
        matrix = _left_side(basis, self.rotation).T / sizes(basis)
        target = self.curvature.ravel() - _left_side(constant, self.rotation)
        solution, _, rank, _ = np.linalg.lstsq(matrix, target, rcond=self.tolerance)
        loose = np.linalg.svd(matrix)[2][rank:]
        positive = ~exponents[:, ~free].any(axis=1) & (np.linalg.norm(loose, axis=0) < 1e-13)
        if self.rank is None and (solution[positive] < 0).any():
            return []  # without noise, a product of deviations that must be negative settles it
        guesses = solution[None]
        if len(loose):
            spread = np.linalg.norm(solution) * np.geomspace(0.1, 10, _STARTS)[:, None]
            noise = np.random.default_rng(0).normal(size=(_STARTS, len(loose)))
            guesses = solution + spread * noise @ loose
        # In logarithms a product is a sum, so the deviations come out of one more linear solve.
        size = np.maximum(np.abs(guesses), 1e-12 * (np.abs(guesses).max() or 1e12)) / sizes(basis)
        logs = np.linalg.lstsq(exponents, np.log(size).T)[0].T
        return list(np.where(free, np.exp(logs), 0))

    def _enter_cone(
        self, theta: Floats, hold: np.ndarray | None = None, positive: np.ndarray | None = None
    ) -> Floats:
        """Move along the solutions until A @ T is positive definite, or show that it cannot be.

        Each round shifts the eigenvalues just above zero and takes a Newton step on their product.
        The parameters in `positive`, by default the deviations, must end positive.
        """
        point, size = theta, float(np.linalg.norm(self.model.valuations(theta)) or 1)
        deviations = self.model.form.is_deviation
        free = deviations if positive is None else positive
        weights = size / theta[free]
        for attempt in range(40):
            if self.admissible(point) and (point[free] > 0).all():
                return point
            tangents = self.tangents(point, hold)
            if not tangents.size or (point < 1e-6 * theta)[deviations].any():
                break
            # The deviations must stay positive too, so they join the matrix on its diagonal.
            matrix = _bordered(self.sorting(self.model.valuations(point)), point[free] * weights)
            slopes = np.tensordot(tangents.T, self.sorting(self.model.derivative(point)), 1)
            slopes = _bordered(slopes, tangents[free].T * weights)
            values, vectors = np.linalg.eigh(matrix)
            shifted = values - 1.3 * min(values[0], 0) + 0.02 * size * 0.75**attempt
            root, wanted = vectors / np.sqrt(shifted), np.eye(len(values))
            effects = (root.T @ slopes @ root).reshape(len(slopes), -1).T
            if np.abs(slopes).max() < 1e-9:
                break
            step = np.linalg.lstsq(effects, wanted.ravel(), rcond=1e-9)[0]
            change = (effects @ step).reshape(wanted.shape)
            least, *_, most = np.linalg.eigvalsh(change)
            # wanted - change is orthogonal to every step. If it is positive semi-definite and at an
            # obtuse angle to the matrix, no step can make the matrix positive definite.
            if most < 1 + 1e-9 and np.diag(wanted - change) @ (values / shifted) < -1e-6:
                break
            # Go further than Newton if that reaches the cone at once.
            lengths = 2.0 ** np.arange(12)
            ahead = matrix + lengths[:, None, None] * np.tensordot(step, slopes, 1)
            inside = lengths[np.linalg.eigvalsh(ahead)[:, 0] > 1e-3 * size]
            length = inside[0] if len(inside) else 1 / max(1, -1.2 * least)
            point = self.slide(point, length * tangents @ step)
        return theta


def distinct_signs(symmetries: Collection[Signs]) -> list[Signs]:
    """The choices of signs that are not mirror images of an earlier one."""
    chosen: list[Signs] = []
    for eps, eta in SIGNS:
        if not any((eps * earlier[0], eta * earlier[1]) in symmetries for earlier in chosen):
            chosen.append((eps, eta))
    return chosen


def mirror_images(model: Model, theta: Floats) -> dict[Signs, Floats]:
    """The vectors that give the same valuations once eps, eta or both change sign."""
    valuations, slopes = model.valuations(theta), model.derivative(theta)
    slopes[model.form.is_deviation] = 0
    units = sizes(slopes)
    basis = slopes.reshape(len(slopes), valuations.size).T / units
    flips = np.ones((len(SIGNS), *valuations.shape))
    flips[..., -1, :] *= np.array(SIGNS)[:, 0, None, None]
    flips[..., :, -1] *= np.array(SIGNS)[:, 1, None, None]
    changes = ((flips - 1) * valuations).reshape(len(SIGNS), -1).T
    steps = np.linalg.lstsq(basis, changes, rcond=RANK_TOLERANCE)[0]
    slack = 1e-12 * np.abs(changes).max(axis=0)
    possible = np.abs(basis @ steps - changes).max(axis=0) <= slack
    images = theta + np.where(np.abs(steps) > slack, steps, 0).T / units
    images = np.where(np.abs(images + theta) < 1e-9 * np.abs(theta), -theta, images)  # rounding
    return {signs: image for signs, image, ok in zip(SIGNS, images, possible, strict=True) if ok}


def nearest_image(model: Model, theta: Floats, target: Floats) -> Floats:
    """The mirror image of `theta` that lies closest to `target`."""
    units = sizes(model.derivative(target))
    images = mirror_images(model, theta).values()
    return min(images, key=lambda image: float(np.linalg.norm((image - target) * units)))


def _left_side(valuations: Floats, rotation: Floats) -> Floats:
    upstream, downstream = valuations[..., 0, :, :], valuations[..., 1, :, :]
    sides = downstream @ rotation - (upstream @ rotation).mT
    return sides.reshape(*sides.shape[:-2], rotation.shape[-1] ** 2)


def _bordered(matrix: Floats, diagonal: Floats) -> Floats:
    size, extra = matrix.shape[-1], np.arange(diagonal.shape[-1])
    bordered = np.zeros((*matrix.shape[:-2], size + len(extra), size + len(extra)))
    bordered[..., :size, :size], bordered[..., size + extra, size + extra] = matrix, diagonal
    return bordered
