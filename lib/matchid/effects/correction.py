"""The variance decomposition, with the leave-out (KSS) correction for limited mobility bias.

The book derives it in "The leave-out correction" and "The decomposition in full". A pair's level m
is α + β + q plus its mean error, where the match quality q is independent across pairs, with
variance τ². Each plug-in component is a quadratic form m'Pm, so its bias is sum(B s). The bias
weights B = diag(P) are the B of Kline, Saggio and Sølvsten (2020), and depend only on the design. s
is the variance of a pair's q plus its mean error. With v the pair's own error variance, the
estimates are

    s = (m - c'm) Mm / h      for a pair on a cycle, as in their paper
    s = τ² + v                for a stayer, whose pair is a bridge
    τ² = (m'Rm - diag(R)'v) / tr(R)

Mm holds the match effects, h = diag(M), and c'm is the mean level of the pairs on cycles. R is the
weights times the M of the repeated pairs alone, since only they have an estimate of v. If errors
follow the left agent, the part of them that its effect absorbs is also subtracted from the left
component.
"""

from typing import NamedTuple

import numpy as np

from .diagonals import inner_bias_weights, jackknife, leverages, on_all_pairs, residual_share
from .model import Model
from .noise import Noise
from .twoway import TOLERANCE, TwoWay, ratio, split_levels

ESTIMATES = ["left", "right", "sorting", "match", "noise", "left_upper_bound", "tau2"]
# Leverages that enter only as sums need this many times fewer draws. Any choice moves only the
# simulation error, which is reported.
FEWER_FOR_SUMS = 4


class NoiseParts(NamedTuple):
    """The variances of the pairs' mean errors, in the three forms that the correction uses."""

    stayers: np.ndarray  # a stayer's own, and zero for the other pairs
    absorbed: np.ndarray  # what errors that follow a left agent add to the left variance
    on_cycles: np.ndarray  # a repeated pair's own, less what its left agent's effect absorbs


def plug_in_figures(model: Model, level: np.ndarray) -> np.ndarray:
    """Return the plug-in components left, right, sorting and match of these levels."""
    parts = split_levels(model.by_observations, level, by_weight=True)
    left = parts.left[model.graph.left]
    right = parts.right[model.graph.right]
    squares = [left**2, right**2, 2 * left * right, parts.match**2]
    return np.average(squares, axis=1, weights=model.within.weight)


def noise_parts(model: Model, noise: Noise) -> NoiseParts:
    """Return the variances of the mean errors that the correction uses.

    With π a pair's share of the weight and v its variance, absorbed = π v (1 - unabsorbed).
    """
    weight = model.within.weight
    return NoiseParts(
        stayers=model.graph.bridge * noise.own,
        absorbed=weight / weight.sum() * noise.filled() * (1 - noise.unabsorbed(weight)),
        on_cycles=noise.own * noise.unabsorbed(model.repeated * weight),
    )


class Correction:
    """The corrected components, and their derivatives in the levels and the error variances.

    ``estimates`` and their ``simulation_errors`` are in the order of ``ESTIMATES``.
    """

    def __init__(self, model: Model) -> None:
        within = model.within
        self.model = model
        self.two_way = model.by_observations
        self.share = within.weight / within.weight.sum()
        on_cycle = ~model.graph.bridge
        self.c = self.share * on_cycle / (self.share @ on_cycle)
        _, _, self.match = self.two_way.effects(within.level)
        unexplained = np.average(within.rows.residual**2, weights=within.rows.weight)
        self.plug_in = np.r_[plug_in_figures(model, within.level), unexplained]
        self.noise = noise_parts(model, model.noise)

        # These diagonals have one row per batch of random projections, or a single row if exact.
        leverage = leverages(self.two_way, model.draws)
        inner_bias = inner_bias_weights(self.two_way, model.draws)
        self.cycles, r_diagonal = _repeated_cycles(model, leverage)
        self.mRm = self._r_times(within.level) @ within.level
        self.estimates, self.simulation_errors = jackknife(
            self._estimate, leverage, inner_bias, r_diagonal
        )

        self.tau2 = max(self.estimates[-1], 0.0)
        self.h, self.B = self._bias_weights(leverage.mean(axis=0), inner_bias.mean(axis=0))
        self.r_diagonal = r_diagonal.mean(axis=0)
        # The derivative of each component in m'Rm.
        self.per_square = self._tau2_loadings(self.B) / _trace(self.r_diagonal)

    def gradient(self, m: np.ndarray, tolerance: float) -> np.ndarray:
        """The derivatives of left, right, sorting and match in each level, at the levels m.

        With k = B / h, and L, G, Q, W and Z as in ``diagonals``, they are the sum of

            2 Rm per_square                            from τ²
            u + W G L⁺ Z'(v - u)                       from m'Pm
            c k'Mm - k Mm - W (Qy - G L⁺ G'W y)        from -sum(B s), with y = k (m - c'm) / W

        where u and v are the derivatives of m'Pm in each pair's outer and inner effect. The outer
        effects are (I - M)m less the inner ones, and M'u = 0, which gives the second line.
        """
        two_way = self.two_way
        movers = two_way.movers
        left, right, match = two_way.effects(m, tolerance)
        u, v = self._effect_derivatives(left, right)
        k = ratio(self.B, self.h)
        y = (k * (m - self.c @ m))[:, movers] / two_way.weight
        Qy = two_way.demean(y.T)

        # The terms in L⁺ share one solve.
        inner_sums = np.transpose([np.bincount(two_way.all_inner, row) for row in v - u])
        solved = two_way.solve(inner_sums + two_way.inner_sum @ Qy, tolerance)

        gradient = np.outer(2 * self.per_square, self._r_times(m, tolerance))
        gradient[:3] += u - k * match + np.outer(k @ match, self.c)
        gradient[:3, movers] += two_way.weight * (two_way.spread(solved) - Qy).T
        return gradient

    def noise_terms(self, noise: NoiseParts) -> np.ndarray:
        """Return each pair's term in left, right, sorting and match that is due to its v."""
        terms = -np.outer(self.per_square, self.r_diagonal * noise.on_cycles)
        terms[:3] -= self.B * noise.stayers
        terms[0] -= noise.absorbed
        return terms

    def _estimate(
        self, leverage: np.ndarray, inner_bias: np.ndarray, r_diagonal: np.ndarray
    ) -> np.ndarray:
        """The ``ESTIMATES``, by the module's formulas, given the design's diagonals."""
        m = self.model.within.level
        h, B = self._bias_weights(leverage, inner_bias)
        s_without_tau2 = self.noise.stayers + ratio((m - self.c @ m) * self.match, h)
        without_tau2 = self.plug_in[:3] - B @ s_without_tau2
        without_tau2[0] -= self.noise.absorbed.sum()
        tau2 = (self.mRm - r_diagonal @ self.noise.on_cycles) / _trace(r_diagonal)
        figures = np.r_[without_tau2, 0] + tau2 * self._tau2_loadings(B)
        noise = self.plug_in.sum() - figures.sum()
        return np.r_[figures, noise, without_tau2[0], tau2]

    def _bias_weights(
        self, leverage: np.ndarray, inner_bias: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return h = diag(M), and the bias weights B of left, right and sorting.

        A pair's fitted level (I - M)m is its outer effect a plus its inner effect b. With w its
        weight and π its share of all weight, a unit of its s adds

            π (1 - π - h)                  to var(a + b)
            w² diag(G L⁺ F L⁺ G')          to var(b)
            π w diag(Z L⁺ G')              to cov(a + b, b)

        in the symbols of ``diagonals``. The B of cov(a, b) and of var(a) follow by subtraction.
        """
        two_way = self.two_way
        movers = two_way.movers
        fitted, residual, product = leverage
        q_diagonal = 1 - two_way.share  # which is w (fitted + residual)
        # The two squares' simulation errors are correlated, so their ratio is more precise than
        # either. It also keeps h in range.
        h = on_all_pairs(two_way, q_diagonal * residual / (fitted + residual))

        total = self.share * (1 - self.share - h)
        inner, covariance = np.zeros((2, len(h)))
        inner[movers] = two_way.weight**2 * inner_bias
        leverage_on_inner = q_diagonal - h[movers] + two_way.weight * product  # w diag(Z L⁺ G')
        covariance[movers] = self.share[movers] * leverage_on_inner
        sorting = 2 * (covariance - inner)
        outer = total - inner - sorting
        if two_way.flipped:
            return h, np.array([inner, outer, sorting])
        return h, np.array([outer, inner, sorting])

    def _tau2_loadings(self, B: np.ndarray) -> np.ndarray:
        """Return the coefficient of τ² in each corrected component.

        For left, right and sorting, it is minus the sum of the stayers' B. Match is a variance
        about the sample mean, whose expectation is τ² (1 - sum(π²)).
        """
        return np.r_[-B @ self.model.graph.bridge, 1 - self.share @ self.share]

    def _effect_derivatives(
        self, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of left, right and sorting in the outer and inner effects."""
        left = left[self.model.graph.left]
        right = right[self.model.graph.right]
        d_left = 2 * self.share * (left - self.share @ left)
        d_right = 2 * self.share * (right - self.share @ right)
        zero = np.zeros(len(left))
        by_left = np.array([d_left, zero, d_right])
        by_right = np.array([zero, d_right, d_left])
        return (by_right, by_left) if self.two_way.flipped else (by_left, by_right)

    def _r_times(self, m: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """Rm: the weighted match effects of the repeated pairs alone, and zero for the others."""
        product = np.zeros(len(m))
        if self.cycles is not None:
            repeated = self.model.repeated
            _, _, match = self.cycles.effects(m[repeated], tolerance)
            product[repeated] = self.cycles.all_weight * match
        return product


def _repeated_cycles(model: Model, leverage: np.ndarray) -> tuple[TwoWay | None, np.ndarray]:
    """The repeated pairs' projection, or None if they have no cycle, and diag(R) by batch."""
    repeated = model.repeated
    r_diagonal = np.zeros((len(leverage), len(repeated)))
    if model.repeated_graph is None:
        return None, r_diagonal
    two_way = model.by_observations
    if not repeated.all():
        two_way = TwoWay(model.repeated_graph, model.within.weight[repeated])
        leverage = leverages(two_way, model.draws.fewer(FEWER_FOR_SUMS))
    for batch, (fitted, _, _) in enumerate(leverage):
        r_diagonal[batch, repeated] = two_way.all_weight * residual_share(two_way, fitted)
    return two_way, r_diagonal


def _trace(r_diagonal: np.ndarray) -> float:
    """tr(R), or infinity if the repeated pairs have no cycle, so that τ² drops out."""
    return r_diagonal.sum() or np.inf
