"""Weighted least squares of pair values on both sets of indicators, with no dense indicators.

The larger side is eliminated by demeaning. What remains is a graph Laplacian on the smaller
side, solved by conjugate gradients. Values come as columns, so that many share each pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..errors import ConvergenceError
from .graph import PairGraph, renumber

TOLERANCE = 1e-13
EXACT_TOLERANCE = 1e-9
PROJECTION_TOLERANCE = 1e-3  # far below the sampling error of the projections
DENSE_NODES = 2_500
DENSE_PRODUCTS = 2e8
DIAGONAL_ITERATIONS = 60
MAX_ITERATIONS = 2_000
FEW_PARTNERS = 3
MANY_COLUMNS = 100  # enough to repay an explicit inverse


def summing_matrix(group: np.ndarray, n_groups: int, weight: np.ndarray) -> sparse.csc_array:
    """The matrix that takes weighted sums of rows by group."""
    return sparse.csc_array((weight, group, np.arange(len(group) + 1)), (n_groups, len(group)))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, or zero where b is."""
    return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)


class TwoWay:
    """The projection on a graph's left and right indicators, for given pair weights.

    "Outer" is the side that is demeaned away and "inner" the side that is solved for. Only the
    pairs of movers (outer agents with several partners) carry information on the inner side, so
    every method but ``effects`` works on those pairs alone.
    """

    def __init__(self, graph: PairGraph, weight: np.ndarray) -> None:
        self.graph, self.all_weight = graph, weight
        self.flipped = graph.n_left < graph.n_right
        outer, inner = (graph.right, graph.left) if self.flipped else (graph.left, graph.right)
        self.all_outer, self.all_inner = outer, inner
        partners = np.bincount(outer)
        self.movers = np.flatnonzero((partners > 1)[outer])
        if self.flipped:
            self.movers = self.movers[np.argsort(outer[self.movers], kind="stable")]
        self.weight = weight[self.movers]
        _, self.outer = renumber(outer[self.movers])
        self.nodes, self.inner = renumber(inner[self.movers])
        inner_component = graph.left_component if self.flipped else graph.right_component
        _, self.component = renumber(inner_component[self.nodes])

        self.outer_weight = np.bincount(self.outer, self.weight)
        self.share = self.weight / self.outer_weight[self.outer]
        start = np.r_[0, np.cumsum(partners[partners > 1])]
        self.pairs = start, self.inner, self.weight, self.share  # as the compiled loops take them
        self.dense = len(self.nodes) <= DENSE_NODES and bool(
            np.square(partners).sum() <= DENSE_PRODUCTS
        )
        self._degree = np.bincount(self.inner, self.weight)
        self._well_mixed = True

    def effects(self, values: np.ndarray, tolerance: float = TOLERANCE) -> tuple[np.ndarray, ...]:
        """Left effects, right effects and residuals of one value a pair, not yet centred."""
        inner = np.zeros(min(self.graph.n_left, self.graph.n_right))
        outer_weight = np.bincount(self.all_outer, self.all_weight)
        outer = np.bincount(self.all_outer, self.all_weight * values) / outer_weight
        residual = values - outer[self.all_outer]
        for _ in range(2 if len(self.movers) else 0):
            step = np.zeros_like(inner)
            target = np.bincount(self.inner, self.weight * residual[self.movers])
            step[self.nodes] = self.solve(target[:, None], tolerance)[:, 0]
            residual -= step[self.all_inner]
            mean = np.bincount(self.all_outer, self.all_weight * residual) / outer_weight
            residual -= mean[self.all_outer]
            inner, outer = inner + step, outer + mean
            # The tolerance is relative to the agents' effects. Where they dwarf the rest, refit.
            if residual.max() > 1e-3 * np.ptp(step):
                break
        residual[self.graph.bridge] = 0.0
        return (inner, outer, residual) if self.flipped else (outer, inner, residual)

    def demean(self, values: np.ndarray) -> np.ndarray:
        """Subtract each outer agent's weighted mean."""
        return values - (self._outer_mean @ values)[self.outer]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What is left of each column after both sets of effects."""
        demeaned = self.demean(values)
        return demeaned - self.fitted(demeaned)

    def fitted(self, demeaned: np.ndarray) -> np.ndarray:
        """The part of each demeaned column that the inner effects explain."""
        return self.spread(self.solve(self.inner_sum @ demeaned))

    def spread(self, inner_effects: np.ndarray) -> np.ndarray:
        """Give each pair its inner agent's effect, demeaned."""
        return inner_effects[self.inner] - (self.inner_mean @ inner_effects)[self.outer]

    def solve(self, target: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """Apply a generalised inverse of the Laplacian to each column."""
        if self.dense and self._cholesky is not None:
            if target.shape[1] > MANY_COLUMNS and self._inverse[1] < tolerance:
                return self._inverse[0] @ self._balance(target)
            solution = self._iterate(target, self._by_cholesky, DIAGONAL_ITERATIONS, tolerance)
        elif self._well_mixed:
            solution = self._iterate(target, self._by_diagonal, DIAGONAL_ITERATIONS, tolerance)
            self._well_mixed = solution is not None
        else:
            solution = None
        if solution is None:
            solution = self._iterate(target, self._by_elimination, MAX_ITERATIONS, tolerance)
        if solution is None:
            raise ConvergenceError(
                "The solver for the left and right effects did not converge. Weights that differ "
                "by many orders of magnitude can cause this: trim them, or leave them out."
            )
        return solution

    def _iterate(
        self,
        target: np.ndarray,
        precondition: Callable[[np.ndarray], np.ndarray],
        iterations: int,
        tolerance: float,
    ) -> np.ndarray | None:
        """Conjugate gradients on all columns at once; None if they do not converge in time."""
        solution = np.zeros_like(target)
        residual = self._balance(target)
        direction = precondition(residual)
        error = initial = _dot(residual, direction)
        history = []
        for iteration in range(1, iterations + 1):
            image = self._laplacian_times(direction)
            length = ratio(error, _dot(direction, image))
            solution += length * direction
            residual = self._balance(residual - length * image)
            update = precondition(residual)
            previous, error = error, _dot(residual, update)
            progress = np.abs(ratio(error, initial)).max()
            if not np.isfinite(error).all():
                return None
            if progress <= tolerance**2:
                return solution
            # Give up early when the recent pace could not finish within the budget.
            history.append(progress)
            span = max(iterations // 12, 1)
            if iteration > span and progress > history[-span - 1] * tolerance ** (
                span / iterations
            ):
                return None
            direction = update + ratio(error, previous) * direction
        return None

    def _laplacian_times(self, x: np.ndarray) -> np.ndarray:
        if self.dense:
            return self._laplacian @ x
        from .loops import laplacian_times

        return laplacian_times(self.pairs, self.outer, np.ascontiguousarray(x))

    def _balance(self, x: np.ndarray) -> np.ndarray:
        """Make each component sum to zero: the Laplacian cannot remove rounding in that sum."""
        total, share = self._component_sums
        return x - share[:, None] * (total @ x)[self.component]

    def _by_diagonal(self, x: np.ndarray) -> np.ndarray:
        return x / self._degree[:, None]

    def _by_cholesky(self, x: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(self._cholesky, x, check_finite=False)

    def _by_elimination(self, x: np.ndarray) -> np.ndarray:
        from .elimination import substitute

        values = np.zeros((len(self._elimination[0]), x.shape[1]))
        values[: len(x)] = x
        substitute(self._elimination, values)
        return values[: len(x)]

    @cached_property
    def _outer_mean(self) -> sparse.csc_array:
        return summing_matrix(self.outer, len(self.outer_weight), self.share)

    @cached_property
    def inner_sum(self) -> sparse.csc_array:
        return summing_matrix(self.inner, len(self.nodes), self.weight)

    @cached_property
    def inner_mean(self) -> sparse.csr_array:
        """Takes inner effects to their weighted mean for each outer agent."""
        return sparse.csr_array((self.share, (self.outer, self.inner)))

    @cached_property
    def _component_sums(self) -> tuple[sparse.csc_array, np.ndarray]:
        degree = np.bincount(self.component, self._degree)
        total = summing_matrix(self.component, len(degree), np.ones(len(self.nodes)))
        return total, self._degree / degree[self.component]

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        links = self.inner_mean.T @ (sparse.diags_array(self.outer_weight) @ self.inner_mean)
        # Summing the links, not subtracting from the degree, keeps very light links accurate.
        links.setdiag(0)
        return (sparse.diags_array(links.sum(axis=1)) - links).tocsr()

    @cached_property
    def _cholesky(self) -> tuple[np.ndarray, bool] | None:
        matrix = self._laplacian.toarray()
        heaviest_first = np.argsort(-matrix.diagonal())
        ground = heaviest_first[np.unique(self.component[heaviest_first], return_index=True)[1]]
        matrix[ground, ground] *= 2  # one tie to zero in each component removes the singularity
        try:
            return linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return None

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, float]:
        """The inverse that the Cholesky factor gives, and a bound on its relative error."""
        assert self._cholesky is not None
        upper = np.triu(linalg.lapack.dpotri(self._cholesky[0])[0])
        inverse = upper + np.triu(upper, 1).T
        return inverse, np.finfo(float).eps * (inverse @ self._degree).max()

    @cached_property
    def _elimination(self) -> tuple[np.ndarray, ...]:
        from .elimination import approximate_cholesky

        # Outer agents with few partners go first and unrecorded, which keeps the factor small.
        small = np.bincount(self.outer) <= FEW_PARTNERS
        node = len(self.nodes) + np.argsort(np.argsort(small, kind="stable"))
        n_nodes = len(self.nodes) + len(small)
        return approximate_cholesky(
            self.inner, node[self.outer], self.weight, n_nodes, n_nodes - int(small.sum())
        )


@dataclass(frozen=True, eq=False)
class Parts:
    """Pair levels split into an intercept a component, two sets of effects and the rest."""

    intercept: np.ndarray
    left: np.ndarray
    right: np.ndarray
    match: np.ndarray


def split_levels(two_way: TwoWay, level: np.ndarray, by_weight: bool) -> Parts:
    """Split the levels so that each part sums to zero within every component.

    Agents count once each in those sums, or by their total weight if ``by_weight``.
    """
    graph = two_way.graph
    left, right, match = two_way.effects(level)
    intercept = np.zeros(graph.n_components)
    for effect, agent, component in (
        (left, graph.left, graph.left_component),
        (right, graph.right, graph.right_component),
    ):
        weight = np.bincount(agent, two_way.all_weight) if by_weight else np.ones(len(effect))
        mean = np.bincount(component, weight * effect) / np.bincount(component, weight)
        effect -= mean[component]
        intercept += mean
    return Parts(intercept, left, right, match)
