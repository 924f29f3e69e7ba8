"""Weighted least squares of pair values on both sets of indicators, with no dense indicators.

The larger, "outer" side is eliminated by demeaning. With Z the indicators of the smaller, "inner"
side, Q that demeaning and W the weights, the inner effects b of values y solve

    L b = G'W y,    where G = QZ and L = G'WG.

L is a graph Laplacian, and is solved by conjugate gradients. Values come as columns, so that many
share each pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..errors import ConvergenceError
from .graph import PairGraph, renumber

# A solve ends when its residual has shrunk by this factor.
TOLERANCE = 1e-13  # for estimates: near what double precision allows
EXACT_TOLERANCE = 1e-9  # for exact standard errors and corrections, which take many solves
PROJECTION_TOLERANCE = 1e-3  # its error is under 1% of the simulation error of the projections
DWARFED = 1e-3  # residuals this small relative to the effects lose three digits, so are refitted
MAX_ITERATIONS = 2_000  # reaching it raises an error, and returns no number

# These choose among methods that all reach the same tolerance, so they affect only the speed.
DENSE_NODES = 2_500  # a dense Laplacian of 50 MB
DENSE_PRODUCTS = 2e8  # the multiplications that form it
DIAGONAL_ITERATIONS = 60  # before a design counts as poorly connected
PACE_WINDOWS = 12  # the solver's pace is judged over one such part of its budget
FEW_PARTNERS = 3  # eliminating an agent with so few adds no more links than it removes
MANY_COLUMNS = 100  # enough to repay an explicit inverse


def summing_matrix(group: np.ndarray, n_groups: int, weight: np.ndarray) -> sparse.csc_array:
    """The matrix that takes weighted sums of rows by group."""
    return sparse.csc_array((weight, group, np.arange(len(group) + 1)), (n_groups, len(group)))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the inner product of each column of a with the same column of b."""
    return np.einsum("ij,ij->j", a, b)


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a / b, or zero where b is not positive."""
    return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)


class TwoWay:
    """The projection on a graph's left and right indicators, for given pair weights.

    Only the pairs of movers (outer agents with several partners) carry information on the inner
    side, so every method but ``effects`` works on those pairs alone. So do the arrays, but for
    those named ``all_``. ``nodes`` are the inner agents that have a mover, ``share`` is a pair's
    part of its outer agent's weight, and ``flipped`` says that the right side is the outer one.
    """

    def __init__(self, graph: PairGraph, weight: np.ndarray) -> None:
        self.graph = graph
        self.all_weight = weight
        self.flipped = graph.n_left < graph.n_right
        outer, inner = (graph.right, graph.left) if self.flipped else (graph.left, graph.right)
        self.all_outer = outer
        self.all_inner = inner

        # The movers' pairs, in order of outer agent, with their agents numbered anew.
        partners = np.bincount(outer)
        self.movers = np.flatnonzero((partners > 1)[outer])
        if self.flipped:
            self.movers = self.movers[np.argsort(outer[self.movers], kind="stable")]
        _, self.outer = renumber(outer[self.movers])
        self.nodes, self.inner = renumber(inner[self.movers])
        inner_component = graph.left_component if self.flipped else graph.right_component
        _, self.component = renumber(inner_component[self.nodes])

        self.weight = weight[self.movers]
        self.outer_weight = np.bincount(self.outer, self.weight)
        self.share = self.weight / self.outer_weight[self.outer]
        start = np.r_[0, np.cumsum(partners[partners > 1])]
        self.pairs = start, self.inner, self.weight, self.share  # as the compiled loops take them

        products = int(np.square(partners).sum())
        self.dense = len(self.nodes) <= DENSE_NODES and products <= DENSE_PRODUCTS
        self._degree = np.bincount(self.inner, self.weight)
        self._well_mixed = True

    def effects(self, values: np.ndarray, tolerance: float = TOLERANCE) -> tuple[np.ndarray, ...]:
        """Left effects, right effects and residuals of one value per pair, not yet centred."""
        outer_weight = np.bincount(self.all_outer, self.all_weight)

        def outer_means(y: np.ndarray) -> np.ndarray:
            return np.bincount(self.all_outer, self.all_weight * y) / outer_weight

        inner = np.zeros(min(self.graph.n_left, self.graph.n_right))
        outer = outer_means(values)
        residual = values - outer[self.all_outer]
        passes = 2 if len(self.movers) else 0
        for _ in range(passes):
            target = np.bincount(self.inner, self.weight * residual[self.movers])  # G'Wy
            inner_step = np.zeros_like(inner)
            inner_step[self.nodes] = self.solve(target[:, None], tolerance)[:, 0]
            residual -= inner_step[self.all_inner]
            outer_step = outer_means(residual)
            residual -= outer_step[self.all_outer]
            inner += inner_step
            outer += outer_step
            # The tolerance is relative to the agents' effects. Where they dwarf the rest, refit.
            if residual.max() > DWARFED * np.ptp(inner_step):
                break
        residual[self.graph.bridge] = 0.0
        return (inner, outer, residual) if self.flipped else (outer, inner, residual)

    def demean(self, values: np.ndarray) -> np.ndarray:
        """Qy: subtract each outer agent's weighted mean."""
        return values - (self._outer_mean @ values)[self.outer]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """My: what is left of each column after both sets of effects."""
        demeaned = self.demean(values)
        return demeaned - self.fitted(demeaned)

    def fitted(self, demeaned: np.ndarray) -> np.ndarray:
        """G L⁺ G'Wy: the part of each demeaned column that the inner effects explain."""
        return self.spread(self.solve(self.inner_sum @ demeaned))

    def spread(self, inner_effects: np.ndarray) -> np.ndarray:
        """Gb: give each pair its inner agent's effect, demeaned."""
        return inner_effects[self.inner] - (self.inner_mean @ inner_effects)[self.outer]

    def solve(self, target: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """L⁺ times each column, up to a constant in each component.

        The preconditioner is the Cholesky factor of a small L, or else its diagonal. If that
        fails, as on a poorly connected design, it is the approximate factor of ``elimination``.
        """
        solution = None
        if self.dense and self._cholesky is not None:
            if target.shape[1] > MANY_COLUMNS:
                inverse, error = self._inverse
                if error < tolerance:
                    return inverse @ self._balance(target)
            solution = self._iterate(target, self._by_cholesky, DIAGONAL_ITERATIONS, tolerance)
        elif self._well_mixed:
            solution = self._iterate(target, self._by_diagonal, DIAGONAL_ITERATIONS, tolerance)
            self._well_mixed = solution is not None
        if solution is None:
            solution = self._iterate(target, self._by_elimination, MAX_ITERATIONS, tolerance)
        if solution is None:
            raise ConvergenceError(
                "The solver for the left and right effects did not converge, so there are no "
                "estimates. Weights that differ by many orders of magnitude can cause this: trim "
                "them, or leave them out. If you have no such weights, the model cannot be fitted "
                "to this sample."
            )
        return solution

    def _iterate(
        self,
        target: np.ndarray,
        precondition: Callable[[np.ndarray], np.ndarray],
        iterations: int,
        tolerance: float,
    ) -> np.ndarray | None:
        """Preconditioned conjugate gradients on all columns at once, or None if they are too slow.

        With r = target - Lx and z = precondition(r), each step is x += p r'z / p'Lp. The next
        direction p is the new z, plus p times the ratio of the new r'z to the old.
        """
        x = np.zeros_like(target)
        r = self._balance(target)
        p = precondition(r)
        rz = first_rz = _dot(r, p)
        history: list[float] = []
        for _ in range(iterations):
            Lp = self._laplacian_times(p)
            length = ratio(rz, _dot(p, Lp))
            x += length * p
            r = self._balance(r - length * Lp)
            z = precondition(r)
            last_rz = rz
            rz = _dot(r, z)
            history.append(np.abs(ratio(rz, first_rz)).max())
            if not np.isfinite(rz).all():
                return None
            if history[-1] <= tolerance**2:
                return x
            if _is_too_slow(history, iterations, tolerance):
                return None
            p = z + ratio(rz, last_rz) * p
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

        # The factor has nodes for the outer agents with many partners too, after the inner ones.
        values = np.zeros((len(self._elimination[0]), x.shape[1]))
        values[: len(x)] = x
        substitute(self._elimination, values)
        return values[: len(x)]

    @cached_property
    def _outer_mean(self) -> sparse.csc_array:
        return summing_matrix(self.outer, len(self.outer_weight), self.share)

    @cached_property
    def inner_sum(self) -> sparse.csc_array:
        """Z'W, which is G'W on demeaned values."""
        return summing_matrix(self.inner, len(self.nodes), self.weight)

    @cached_property
    def inner_mean(self) -> sparse.csr_array:
        """Takes inner effects to their weighted mean for each outer agent."""
        return sparse.csr_array((self.share, (self.outer, self.inner)))

    @cached_property
    def _component_sums(self) -> tuple[sparse.csc_array, np.ndarray]:
        """The matrix that sums by component, and each node's share of its component's weight."""
        degree = np.bincount(self.component, self._degree)
        total = summing_matrix(self.component, len(degree), np.ones(len(self.nodes)))
        return total, self._degree / degree[self.component]

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        """L, in which an outer agent of weight w links two partners by w times their shares."""
        links = self.inner_mean.T @ (sparse.diags_array(self.outer_weight) @ self.inner_mean)
        # Summing the links, not subtracting from the degree, keeps very light links accurate.
        links.setdiag(0)
        return (sparse.diags_array(links.sum(axis=1)) - links).tocsr()

    @cached_property
    def _cholesky(self) -> tuple[np.ndarray, bool] | None:
        """The factor of L, or None if rounding has left it indefinite."""
        matrix = self._laplacian.toarray()
        heaviest_first = np.argsort(-matrix.diagonal())
        _, first_of_component = np.unique(self.component[heaviest_first], return_index=True)
        ground = heaviest_first[first_of_component]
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
        """An approximate factor of the Laplacian of both sides, whose Schur complement is L."""
        from .elimination import approximate_cholesky

        # Outer agents with few partners get the last numbers. So they are eliminated first and go
        # unrecorded, which keeps the factor small.
        small = np.bincount(self.outer) <= FEW_PARTNERS
        outer_node = len(self.nodes) + np.argsort(np.argsort(small, kind="stable"))
        n_nodes = len(self.nodes) + len(small)
        n_kept = n_nodes - int(small.sum())
        return approximate_cholesky(
            self.inner, outer_node[self.outer], self.weight, n_nodes, n_kept
        )


def _is_too_slow(history: list[float], budget: int, tolerance: float) -> bool:
    """Whether the squared residuals have recently fallen at less than half the required rate.

    To reach tolerance² within the budget, they must fall by tolerance ** (2 / budget) a step.
    """
    span = max(budget // PACE_WINDOWS, 1)
    return len(history) > span and history[-1] > history[-span - 1] * tolerance ** (span / budget)


@dataclass(frozen=True, eq=False)
class Parts:
    """The pairs' levels, split into the components' intercepts and the three sets of effects."""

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
