"""The variance of each pair's mean error, under heteroskedasticity and AR(1) errors.

A row's error has the variance ``σ² / precision``, where each pair has its own σ². Two errors of one
series, ``gap`` steps apart, have the correlation ``ρ ** gap``. A singleton is a pair with one row.
The symbols are those of "The robust method" in the book.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize

from .graph import PairGraph
from .twoway import ratio
from .within import Within

# The degrees of freedom that a pooled variance counts for, when it is averaged with a pair's own.
# It is a choice, and the study effects_noise measures the intervals that it gives.
PRIOR_DF = 4
# The range of ρ. Near 1, the residuals within pairs say almost nothing about σ², so its estimate is
# unbounded. Near -1, the errors' covariance is singular too.
LOWEST_RHO = -0.9
HIGHEST_RHO = 0.98
NUDGE = 1e-4  # the step in ρ for numerical derivatives: the fourth root of the rounding error
NEARLY_WHOLE = 0.01  # relative: room for years of 365 and 366 days, and for rounded twelfths


@dataclass(frozen=True, eq=False)
class Series:
    """The rows in order of their group, and then of time."""

    order: np.ndarray
    gap: np.ndarray  # the time since the row before; infinite where a group starts

    @classmethod
    def of(cls, group: np.ndarray, time: np.ndarray | None) -> "Series":
        """Sort the rows. With no time, a group's rows keep their order and are one step apart."""
        order = np.argsort(group, kind="stable") if time is None else np.lexsort((time, group))
        gap = 1.0 if time is None else np.diff(time[order], prepend=0)
        continues = np.diff(group[order], prepend=-1) == 0
        return cls(order, np.where(continues, gap, np.inf))

    def decay(self, rho: float) -> np.ndarray:
        """Return each error's correlation with the one before it."""
        which, gaps = self._distinct_gaps
        return (rho**gaps)[which]

    @cached_property
    def _distinct_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the distinct gaps, and those gaps, so that few powers are taken."""
        return pd.factorize(self.gap)


class Timing:
    """When the rows were observed, in units of the median gap within a pair.

    ``pairs`` orders the rows by pair, and ``careers`` by left agent. ``follows_left`` says whether
    errors persist from one of a left agent's pairs to the next. ``series`` is whichever of the two
    orders the errors persist along.
    """

    def __init__(
        self, pair: np.ndarray, left: np.ndarray, time: np.ndarray | None, follows_left: bool
    ) -> None:
        pairs = Series.of(pair, time)
        careers = Series.of(left, time)
        gaps = pairs.gap[np.isfinite(pairs.gap)]
        self.step = 1.0
        if len(gaps) and gaps.all():
            self.step = float(np.quantile(gaps, 0.5, method="lower"))
        self.pairs = Series(pairs.order, _whole(pairs.gap / self.step))
        self.careers = Series(careers.order, _whole(careers.gap / self.step))
        self.follows_left = follows_left
        self.series = self.careers if follows_left else self.pairs
        self.unit = "left agent" if follows_left else "pair"

    @property
    def has_overlaps(self) -> bool:
        """Whether some left agent has two rows at one time."""
        return not self.careers.gap.all()


class Spells:
    """The residuals within pairs, and the estimates of ρ and each pair's σ² that they give."""

    def __init__(self, graph: PairGraph, within: Within, sampling: bool) -> None:
        rows = within.rows
        self.graph = graph
        self.pair = rows.pair
        self.count = within.count
        self.df = within.count - 1.0
        weight = np.ones(len(self.pair)) if rows.weight is None else rows.weight
        self.precision = np.ones(len(weight)) if sampling else weight
        # The coefficient of each row's standardised error in its pair's mean error.
        self.loading = weight / within.weight[self.pair] / np.sqrt(self.precision)
        self.total_precision = self.total(self.precision)
        mean = self.total(self.precision * rows.residual) / self.total_precision
        # The factor corrects for the degrees of freedom that the covariates use.
        factor = np.sqrt(self.df.sum() / max(within.df_resid, 1))
        self.residual = factor * (rows.residual - mean[self.pair])
        self.squares = self.total(self.precision * self.residual**2)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each pair's sum of its rows' values."""
        return np.bincount(self.pair, values)

    def correlated(self, values: np.ndarray, series: Series, rho: float) -> np.ndarray:
        """Return, for each row, the sum of the other rows' values times their correlations."""
        from .loops import decaying_sums

        sums = np.empty(len(values))
        sums[series.order] = decaying_sums(values[series.order], series.decay(rho))
        return sums

    def own_variance(self, timing: Timing | None, rho: float) -> np.ndarray:
        """Return each pair's unbiased estimate of its σ², or zero for a singleton.

        Its weighted sum of squares has the expectation σ² (df - shared / Σ precision), where
        ``shared`` sums √(precision_s precision_t) ρ^gap over the rows s ≠ t.
        """
        expected = self.df
        if timing is not None and rho:
            root = np.sqrt(self.precision)
            shared = self.total(root * self.correlated(root, timing.pairs, rho))
            expected = self.df - shared / self.total_precision
        return ratio(self.squares, expected)

    def rho_objective(self, series: Series) -> Callable[[float], np.ndarray]:
        """Return the function of ρ that gives each pair's term f in the objective for ρ.

        The expectation of f is smallest at the true ρ, whatever σ² is. It is the GLS sum of squares
        about the pair's mean, times the geometric mean of the eigenvalues of the errors'
        correlation matrix with that mean projected out.

        Let e be the weighted residuals, and c the weighted constant scaled to length one. Apply the
        Prais-Winsten transformation to both, which takes z_t to (z_t - decay z_(t-1)) / √fresh,
        with fresh = 1 - decay². Then

            f = (e'e - (e'c)² / c'c) (c'c Π fresh)^(1 / df).

        With two rows, f does not depend on ρ, so such pairs are left out.
        """
        long = self.count[self.pair[series.order]] > 2
        series = Series(series.order[long], series.gap[long])
        pair = self.pair[series.order]
        root = np.sqrt(self.precision[series.order])
        z = np.array([root * self.residual[series.order], root])
        z[1] /= np.sqrt(self.total_precision[pair])
        before = np.roll(z, 1, axis=1)
        power = 1 / np.maximum(self.df, 1)

        def at(rho: float) -> np.ndarray:
            decay = series.decay(rho)
            fresh = 1 - decay**2
            e, c = (z - decay * before) / np.sqrt(fresh)
            ee, ec, cc, log_fresh = (
                np.bincount(pair, values, len(self.count))
                for values in (e**2, e * c, c**2, np.log(fresh))
            )
            scale = cc**power * np.exp(power * log_fresh)
            return (ee - ratio(ec**2, cc)) * scale

        return at

    def fit_rho(self, timing: Timing) -> tuple[float, np.ndarray | None]:
        """Return the estimate of ρ, and each pair's influence ψ on it.

        The estimate minimises Σ f, so ψ = -f' / Σ f''. The influence is None if ρ is at a bound or
        cannot be estimated.
        """
        if not self.squares[self.count > 2].any():
            return 0.0, None
        # A negative number has no fractional powers.
        whole = all(np.array_equal(s.gap, s.gap.round()) for s in (timing.series, timing.pairs))
        bounds = (LOWEST_RHO if whole else 0.0, HIGHEST_RHO)
        objective = self.rho_objective(timing.pairs)
        rho = optimize.minimize_scalar(lambda rho: objective(rho).sum(), bounds=bounds).x
        for bound in bounds:
            if abs(rho - bound) < NUDGE:
                return bound, None
        below, at, above = (objective(rho + step) for step in (-NUDGE, 0, NUDGE))
        return float(rho), NUDGE / 2 * (below - above) / np.sum(below - 2 * at + above)


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of the error in each pair's mean, at one value of ρ."""

    spells: Spells
    timing: Timing | None
    rho: float
    rho_error: np.ndarray | None = None

    @property
    def singleton(self) -> np.ndarray:
        """Whether each pair has only one row."""
        return self.spells.count == 1

    @cached_property
    def unit(self) -> np.ndarray:
        """The variance u of the mean error if σ² = 1: Σ loading_s loading_t ρ^gap in the pair."""
        spells = self.spells
        loading = spells.loading
        if self.timing is None:
            return spells.total(loading**2)
        others = spells.correlated(loading, self.timing.pairs, self.rho)
        return spells.total(loading * (loading + others))

    @cached_property
    def own(self) -> np.ndarray:
        """The variance v = σ² u of each pair's mean error, estimated from its own rows.

        It is unbiased but imprecise, and is zero for a singleton.
        """
        return self.unit * self.spells.own_variance(self.timing, self.rho)

    @cached_property
    def pooled(self) -> np.ndarray:
        """The variance b of each pair's mean error, with σ² pooled within its right agent.

        The pooled σ² is shrunk towards the overall one. With sums over the right agent's pairs,

            b = u (Σ df σ² + PRIOR_DF overall σ²) / (Σ df + PRIOR_DF).
        """
        right = self.spells.graph.right
        df = self.spells.df
        squares = df * self.own / self.unit
        total = np.bincount(right, squares) + PRIOR_DF * squares.sum() / max(df.sum(), 1)
        return self.unit * (total / (np.bincount(right, df) + PRIOR_DF))[right]

    def filled(self, factor: float = 1.0) -> np.ndarray:
        """Return the repeated pairs' own variances, and ``factor`` times b for singletons."""
        return np.where(self.singleton, factor * self.pooled, self.own)

    def nudged(self) -> "Noise":
        """Return the same variances at a slightly higher ρ, for numerical derivatives."""
        return Noise(self.spells, self.timing, self.rho + NUDGE)

    def shared(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's share ω of its left agent's weight, and the covariance c.

        c is the covariance of the pair's mean error with Σ ω × mean error over the agent's other
        pairs, at the pooled variances.
        """
        left = self.spells.graph.left
        share = ratio(weight, np.bincount(left, weight)[left])
        return share, self.across(share)

    def across(self, factor: np.ndarray) -> np.ndarray:
        """Return each mean error's covariance with Σ factor × mean error over the other pairs."""
        if self.timing is None or not self.timing.follows_left:
            return np.zeros(len(factor))
        spells = self.spells
        loading = np.sqrt(self.pooled / self.unit)[spells.pair] * spells.loading
        values = factor[spells.pair] * loading
        across = spells.correlated(values, self.timing.careers, self.rho)
        across -= spells.correlated(values, self.timing.pairs, self.rho)
        return spells.total(loading * across)

    def unabsorbed(self, weight: np.ndarray) -> np.ndarray:
        """Return the share of each pair's noise that its left agent's effect does not absorb.

        It is 1 - c / ((1 - ω) b). A mean error's covariance with its own deviation from the agent's
        mean is (1 - ω) b - c, and would be (1 - ω) b if pairs were independent. So errors that
        follow the agent act like independent ones with a smaller variance. This is exact for an
        agent with two pairs, and otherwise an approximation.
        """
        share, covariance = self.shared(weight)
        return 1 - ratio(covariance, (1 - share) * self.pooled)


def _whole(steps: np.ndarray) -> np.ndarray:
    """Return the steps, rounded where nearly whole, as when time is in twelfths of a year."""
    nearest = steps.round()
    return np.where(np.isclose(steps, nearest, rtol=NEARLY_WHOLE, atol=0), nearest, steps)
