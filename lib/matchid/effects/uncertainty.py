"""The match effects' standard errors and shrinkage, and the test that they are all zero.

The estimates are μ = M m, where m holds the pairs' levels and M gives the residuals of the two-way
projection. So independent errors of variance v in m give the estimates the variances diag(M diag(v)
M'). W is the diagonal of the pairs' weights w, and Ω is the covariance of the covariates'
coefficients. "The robust method" in the book derives the formulas.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..errors import InputError
from .diagonals import demeaned_variance, leverages, on_all_pairs, residual_share, residual_variance
from .model import UNMOVED, Model
from .noise import NUDGE, PRIOR_DF, Noise
from .twoway import TwoWay, ratio

# Safeguards for singletons, whose variance is based on the pooled one. They are choices that matter
# little in ordinary panels.
MOST_SINGLETON_DF = 30  # t's 97.5% point is then within 5% of the normal's
LEAST_FACTOR = 0.25  # the smallest ratio of a singleton's variance to the pooled one
# Floors under the corrected variances in the robust test, as shares of the uncorrected ones.
LEAST_OF_NUMERATOR = 1 / 3  # the correction is at most 2 / (df + 2), but for projections' noise
LEAST_OF_DENOMINATOR = 1 / 2  # a choice: the estimated covariance with ρ could make it negative
NO_NOISE = (
    "The outcome has no noise within pairs, so the F test has nothing to compare the match "
    "effects with. Check for duplicated rows."
)
NO_ROBUST_TEST = (
    "The robust F test is not available for this fit. Some categories of the covariates are "
    "redundant in a way that leaves part of the match effects unidentified, so the test would "
    "depend on which categories were dropped. The classical test allows for this: to get it, fit "
    "without time, cluster and vcov. Alternatively, merge the categories that the summary names "
    "with other categories."
)
NOTHING_TO_TEST = (
    "The categories of the covariates can reproduce any match effects in this design, so there is "
    "nothing for the F test to test. Drop or merge categories that few pairs share."
)


class Cycles(NamedTuple):
    """The pairs that the robust test uses, and the sums that it needs from them."""

    chosen: np.ndarray
    two_way: TwoWay
    diagonal: np.ndarray  # of M
    squares: float  # Σ w μ²
    residualised: np.ndarray  # the covariates M X, through which the coefficients' error enters μ


class Classical:
    """Inference when errors are independent, with one variance divided by the weight."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray | int]:
        """Each estimate's variance, and the degrees of freedom of its interval."""
        within = self.model.within
        return self._propagate(within.noise / within.weight) + self._from_coef, within.df_resid

    @cached_property
    def mean_squares(self) -> dict[str, float]:
        """The mean square of the estimates, before and after taking out the noise."""
        raw = self._mean(self.model.parts.match**2)
        return {"raw": raw, "corrected": raw - self._mean_noise()}

    @cached_property
    def shrunk(self) -> np.ndarray:
        """The empirical Bayes estimates: each estimate times its share of signal variance."""
        signal = self._propagate(np.ones(self.model.graph.n_pairs))
        signal *= max(self.mean_squares["corrected"], 0.0) / self._mean(signal)
        return self.model.parts.match * ratio(signal, signal + self.errors[0])

    @cached_property
    def test(self) -> dict[str, float]:
        statistic, df_num, df_den = self._statistic()
        p_value = special.fdtrc(df_num, df_den, statistic)
        return {"statistic": statistic, "df_num": df_num, "df_den": df_den, "p_value": p_value}

    def _statistic(self) -> tuple[float, float, float]:
        """F = excess / restrictions / noise, and its degrees of freedom.

        The excess is the rise in the residual sum of squares when the match effects are set to
        zero. The coefficients are free to move by d, at a cost within pairs of |R d|², so it is
        the least value of |√W M (m - X d)|² + |R d|², which a QR decomposition gives.

        Categories that were dropped as redundant beside the pairs need not be redundant in the
        additive model. There they move the levels along the columns of S (``slack``), at no cost.
        So √W M S is projected out too, and there are rank(M S) fewer restrictions than cycles.
        """
        within = self.model.within
        two_way = self.model.by_observations
        if within.is_exact_fit:
            raise InputError(NO_NOISE)
        k = len(within.coef)
        restrictions = two_way.graph.n_cycles
        values = np.column_stack([within.x_mean[two_way.movers], within.level[two_way.movers]])
        root_weight = np.sqrt(two_way.weight)[:, None]
        between = root_weight * two_way.residuals(values)
        if within.slack is not None and "match" in self.model.arbitrary:
            slack = root_weight * two_way.residuals(within.slack[two_way.movers])
            free = linalg.orth(slack, rcond=UNMOVED)
            between -= free @ (free.T @ between)
            restrictions -= free.shape[1]
        if not restrictions:
            raise InputError(NOTHING_TO_TEST)
        stacked = np.vstack([between, np.column_stack([within.root, np.zeros(k)])])
        excess = linalg.qr(stacked, mode="r")[0][k, k] ** 2
        return excess / restrictions / within.noise, restrictions, within.df_resid

    def _mean_noise(self) -> float:
        """Return the part of the estimates' mean square that is due to noise."""
        return self._mean(self.errors[0])

    def _mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.model.two_way.all_weight))

    def _propagate(self, variance: np.ndarray) -> np.ndarray:
        """Return diag(M diag(variance) M'), the variances that independent errors give μ."""
        return residual_variance(self.model.two_way, variance, self.model.draws)

    @cached_property
    def _from_coef(self) -> np.ndarray:
        """The variance that the error in the covariates' coefficients adds to each estimate."""
        two_way = self.model.two_way
        within = self.model.within
        residualised = _residualise(two_way, within.x_mean)
        added = np.einsum("pk,pk->p", residualised @ within.covariance, residualised)
        return on_all_pairs(two_way, np.maximum(added, 0.0))


class Robust(Classical):
    """Inference when each pair has its own error variance, and errors may be AR(1)."""

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each estimate's variance a + b, from the pairs' noise and from the coefficients.

        Satterthwaite's degrees of freedom are (a + b)² / (a² / df_a + b² / df_b).
        """
        v, df = self._shrunk_variances()
        a = self._propagate(v) * self._career_factor()
        b = self._from_coef
        half_variance = self._inverse_df(v, df) * a**2 + b**2 / max(self.model.within.df_coef, 1)
        total = a + b
        return total, np.maximum(ratio(total**2, half_variance), 1.0)

    def _shrunk_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shrunk variance of each pair's mean error, and its degrees of freedom.

        A variance from two or three rows is too imprecise for an interval, so it is averaged with
        the pooled one: (df own + PRIOR_DF pooled) / (df + PRIOR_DF). The singletons' factor κ is
        likewise averaged with one.
        """
        noise = self.model.noise
        df = PRIOR_DF + noise.spells.df
        v = (PRIOR_DF * noise.pooled + noise.spells.df * noise.own) / df

        factor, factor_df = self._singleton_factor
        factor = (PRIOR_DF + factor_df * factor) / (PRIOR_DF + factor_df)
        v[noise.singleton] *= max(factor, LEAST_FACTOR)
        df[noise.singleton] = min(PRIOR_DF + factor_df, MOST_SINGLETON_DF)
        return v, df

    def _inverse_df(self, v: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return the reciprocal of Satterthwaite's degrees of freedom for the pairs' noise.

        It is Σ (q⁴ v² / df) / (Σ q² v)², summed over the outer agent's pairs, which dominate the
        variance. Here q is a pair's weight in the demeaned level: 1 - share for the pair itself,
        and its share for each of the others.
        """
        two_way = self.model.two_way
        outer = two_way.outer
        share = two_way.share
        v = v[two_way.movers]
        each = v**2 / df[two_way.movers]
        total = ((1 - share) ** 4 - share**4) * each + np.bincount(outer, share**4 * each)[outer]
        return on_all_pairs(two_way, ratio(total, demeaned_variance(outer, share, v) ** 2))

    def _career_factor(self) -> np.ndarray:
        """Return the factor on each estimate's variance for errors that follow the left agent.

        It is the ratio of two variances of a pair's mean error less its left agent's mean: with and
        without the covariances across pairs. These add Σ share c - 2 c, where c is as in
        ``Noise.shared``.
        """
        noise = self.model.noise
        left = self.model.graph.left
        share, c = noise.shared(self.model.two_way.all_weight)
        change = np.bincount(left, share * c)[left] - 2 * c
        return np.maximum(1 + ratio(change, demeaned_variance(left, share, noise.pooled)), 0.0)

    def _mean_noise(self) -> float:
        model = self.model
        noise = model.noise
        v = noise.filled(self._singleton_factor[0]) * noise.unabsorbed(model.two_way.all_weight)
        return self._mean(self._diagonal(model.two_way) * v + self._from_coef)

    def _statistic(self) -> tuple[float, float, float]:
        """Return the robust F statistic, and its two degrees of freedom.

        F = Σ w μ² / E, over the repeated pairs if they form a cycle. With no match effects, the
        numerator has the expectation

            E = Σ t + tr(C),    t = w diag(M) v,    C = X'WX Ω,

        where X holds the residualised covariates, and t is the book's E_p. Satterthwaite's degrees
        of freedom are E² / H₁ and E² / H₂, where H₁ is half the variance of the numerator, and H₂
        is half that of the estimate of E.
        """
        if "match" in self.model.arbitrary:
            raise InputError(NO_ROBUST_TEST)
        noise = self.model.noise
        chosen, two_way, diagonal, squares, X = self._cycles
        v = self._on_cycles(noise)
        t = two_way.all_weight * diagonal * v
        C = X.T @ (two_way.weight[:, None] * X) @ self.model.within.covariance
        E = t.sum() + np.trace(C)
        if E <= 0:
            raise InputError(NO_NOISE)

        # A pair's own t is a scaled χ², so t² / (df + 2) is unbiased for half its variance.
        own = np.where(noise.singleton[chosen], 0.0, t**2 / (noise.spells.df[chosen] + 2)).sum()
        numerator = self._half_variance_of_squares(np.maximum(v, 0.0), C, own)
        denominator = self._half_variance_of_expectation(t, C, own)
        return squares / E, E**2 / numerator, E**2 / denominator

    def _half_variance_of_squares(self, v: np.ndarray, C: np.ndarray, own: float) -> float:
        """Return H₁, which is half the variance of the test's numerator.

            H₁ = tr((WM diag(v))²) + tr(C²) + 2 tr(X'W diag(v) WX Ω)

        Squaring an estimated v overstates the first term by 2 H₀, which is subtracted. The argument
        ``own`` is H₀ = Σ t² / (df + 2).
        """
        _, two_way, _, _, X = self._cycles
        weighted = two_way.all_weight**2 * v
        from_pairs = weighted @ residual_variance(two_way, v, self.model.draws)
        from_pairs = max(from_pairs - 2 * own, LEAST_OF_NUMERATOR * from_pairs)
        mixed = X.T @ (weighted[two_way.movers, None] * X)
        from_coef = np.sum(C * C.T) + 2 * np.sum(mixed * self.model.within.covariance)
        return from_pairs + from_coef

    def _half_variance_of_expectation(self, t: np.ndarray, C: np.ndarray, own: float) -> float:
        """Return H₂, which is half the variance of the test's denominator E.

        It adds the errors in the pairs' own variances (``own``, or H₀), in the singletons' pooled
        variances, in the coefficients' covariance and in ρ.
        """
        within = self.model.within
        noise = self.model.noise
        chosen, two_way, diagonal, _, _ = self._cycles
        pooled = t[noise.singleton[chosen]].sum() ** 2 / within.df_resid
        from_coef = np.trace(C) ** 2 / max(within.df_coef, 1)
        total = own + pooled + from_coef
        if noise.rho_error is None:
            return total

        # The delta method: each pair's influence on ρ, times the derivative of Σ t.
        nudged = (two_way.all_weight * diagonal) @ self._on_cycles(noise.nudged())
        error = (nudged - t.sum()) / NUDGE * noise.rho_error
        return max(total + error @ error / 2 + error[chosen] @ t, LEAST_OF_DENOMINATOR * total)

    @cached_property
    def _cycles(self) -> Cycles:
        """The test's pairs, with the weights 1 / u.

        Any weights give a valid test, but inverse-variance weights make it more stable.
        """
        model = self.model
        graph = model.repeated_graph
        chosen = np.ones(model.graph.n_pairs, dtype=bool) if graph is None else model.repeated
        two_way = TwoWay(graph or model.graph, 1 / model.noise.unit[chosen])
        diagonal = self._diagonal(two_way)
        _, _, match = two_way.effects(model.within.level[chosen])
        residualised = _residualise(two_way, model.within.x_mean[chosen])
        return Cycles(chosen, two_way, diagonal, two_way.all_weight @ match**2, residualised)

    def _on_cycles(self, noise: Noise) -> np.ndarray:
        """Return v for the test's pairs, net of what their left agent's effect absorbs."""
        chosen = self._cycles.chosen
        weight = np.where(chosen, 1 / self.model.noise.unit, 0.0)
        return (noise.filled() * noise.unabsorbed(weight))[chosen]

    def _diagonal(self, two_way: TwoWay) -> np.ndarray:
        """Return diag(M) for this projection."""
        fitted = leverages(two_way, self.model.draws)[:, 0].mean(axis=0)
        return residual_share(two_way, fitted)

    def _quality_variance(self) -> float:
        """Return the variance of match quality, τ² = (Σ w μ² - E) / Σ w diag(M)."""
        _, two_way, diagonal, squares, X = self._cycles
        weight = two_way.all_weight
        from_coef = np.sum(X.T @ (two_way.weight[:, None] * X) * self.model.within.covariance)
        from_noise = (weight * diagonal) @ self._on_cycles(self.model.noise)
        return (squares - from_coef - from_noise) / (weight @ diagonal)

    @cached_property
    def _singleton_factor(self) -> tuple[float, float]:
        """The ratio κ of the singletons' variances to the pooled ones, and its degrees of freedom.

        We assume that match quality has the same variance τ² for singletons as for repeated pairs.
        Then κ sets the singletons' squared estimates equal to their expectation:

            Σ w μ² = Σ k (τ² + own) + κ Σ k pooled.

        The first and last sums are over the singletons, and the middle one is over all pairs. A
        pair's k is what a unit of variance in its level adds to the left-hand side.
        """
        model = self.model
        noise = model.noise
        weight = model.two_way.all_weight
        singleton = noise.singleton & ~model.graph.bridge
        if model.repeated_graph is None or not singleton.any():
            return 1.0, MOST_SINGLETON_DF

        tau2 = self._quality_variance()
        k = weight**2 * self._propagate(singleton / weight)
        unabsorbed = noise.unabsorbed(weight)
        squares = (singleton * weight) @ (model.parts.match**2 - self._from_coef)
        explained = k @ (tau2 + unabsorbed * noise.own)
        pooled = (singleton * k) @ (unabsorbed * noise.pooled)
        factor = (squares - explained) / pooled

        # The sum of squares depends on the cycles through the singletons, and τ² on the test's
        # cycles. Only the share of the sum that is noise is informative about the factor.
        noise_share = 1 / (1 + max(tau2, 0.0) * k.sum() / (max(factor, 1.0) * pooled))
        inverse_df = 1 / np.sum(singleton * k / weight) + 1 / self._cycles.two_way.graph.n_cycles
        return factor, noise_share**2 / inverse_df


def _residualise(two_way: TwoWay, x_mean: np.ndarray) -> np.ndarray:
    """Return M X, the covariates' means net of both sets of effects, for the movers' pairs.

    An error in the coefficients moves the estimated match effects by M X times that error.
    """
    values = x_mean[two_way.movers]
    return two_way.residuals(values) if values.shape[1] else values
