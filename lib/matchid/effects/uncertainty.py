"""How much noise the match effects carry, and the test that there are none.

The estimates are ``M m``, where ``m`` holds the pair levels and ``M`` makes the residuals of the
two-way projection. So independent errors of variance ``v`` in ``m`` give ``diag(M diag(v) M')``.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..errors import InputError
from .diagonals import demeaned_variance, leverages, on_all_pairs, residual_share, residual_variance
from .model import Model
from .noise import NUDGE, PRIOR_DF
from .twoway import TwoWay, ratio

MOST_BORROWED_DF = 30
LEAST_FACTOR = 0.25  # a pair seen once keeps at least this much of the variance that it borrows
NO_NOISE = (
    "The outcome has no noise within pairs, so the F test has nothing to compare the match "
    "effects with. Check for duplicated rows."
)


class Classical:
    """Inference when errors are independent, with one variance divided by the weight."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray | int]:
        """Each estimate's variance, and the degrees of freedom of its interval."""
        within = self.model.within
        return self._through(within.noise / within.weight) + self._from_coef, within.df_resid

    @cached_property
    def mean_squares(self) -> dict[str, float]:
        """The mean square of the estimates, before and after taking out the noise."""
        raw = self._mean(self.model.parts.match**2)
        return {"raw": raw, "corrected": raw - self._mean_noise()}

    @cached_property
    def shrunk(self) -> np.ndarray:
        """Each estimate times the share of its variance that is signal."""
        signal = self._through(np.ones(self.model.graph.n_pairs))
        signal *= max(self.mean_squares["corrected"], 0.0) / self._mean(signal)
        return self.model.parts.match * ratio(signal, signal + self.errors[0])

    @cached_property
    def test(self) -> dict[str, float]:
        statistic, df_num, df_den = self._statistic()
        p_value = special.fdtrc(df_num, df_den, statistic)
        return {"statistic": statistic, "df_num": df_num, "df_den": df_den, "p_value": p_value}

    def _statistic(self) -> tuple[float, float, float]:
        """F and its degrees of freedom, from the rise in the residual sum of squares when the
        match effects are set to zero. The covariates' coefficients are free to move, at a cost
        within pairs that ``within.root`` measures."""
        within, two_way = self.model.within, self.model.by_observations
        if within.is_exact_fit:
            raise InputError(NO_NOISE)
        movers, k, cycles = two_way.movers, len(within.coef), two_way.graph.n_cycles
        values = np.column_stack([within.x_mean[movers], within.level[movers]])
        between = np.sqrt(two_way.weight)[:, None] * two_way.residuals(values)
        stacked = np.vstack([between, np.column_stack([within.root, np.zeros(k)])])
        excess = linalg.qr(stacked, mode="r")[0][k, k] ** 2
        return excess / cycles / within.noise, cycles, within.df_resid

    def _mean_noise(self) -> float:
        return self._mean(self.errors[0])

    def _mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.model.two_way.all_weight))

    def _through(self, variance: np.ndarray) -> np.ndarray:
        return residual_variance(self.model.two_way, variance, self.model.draws)

    @cached_property
    def _from_coef(self) -> np.ndarray:
        """The variance that the error in the covariates' coefficients adds to each estimate."""
        two_way, within = self.model.two_way, self.model.within
        exposure = _exposure(two_way, within.x_mean)
        added = np.einsum("pk,pk->p", exposure @ within.covariance, exposure)
        return on_all_pairs(two_way, np.maximum(added, 0.0))


class Robust(Classical):
    """Inference when each pair has its own noise, which may persist over time."""

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        model, noise = self.model, self.model.noise
        factor, factor_df = self._once_factor
        # A variance from two or three rows is too rough for an interval, so it leans on the
        # borrowed one. So does the factor for pairs seen once.
        factor = max((PRIOR_DF + factor_df * factor) / (PRIOR_DF + factor_df), LEAST_FACTOR)
        df = PRIOR_DF + noise.spells.df
        variance = (PRIOR_DF * noise.borrowed + noise.spells.df * noise.own) / df
        variance[noise.once] *= factor
        df[noise.once] = min(PRIOR_DF + factor_df, MOST_BORROWED_DF)
        from_pairs = self._through(variance) * self._kept()

        # Satterthwaite's degrees of freedom, from the outer agent's pairs, which dominate.
        two_way = model.two_way
        outer, share, v = two_way.outer, two_way.share, variance[two_way.movers]
        doubt = v**2 / df[two_way.movers]
        doubt = ((1 - share) ** 4 - share**4) * doubt + np.bincount(outer, share**4 * doubt)[outer]
        doubt = on_all_pairs(two_way, ratio(doubt, demeaned_variance(outer, share, v) ** 2))
        doubt = doubt * from_pairs**2 + self._from_coef**2 / max(model.within.df_coef, 1)
        total = from_pairs + self._from_coef
        return total, np.maximum(ratio(total**2, doubt), 1.0)

    def _statistic(self) -> tuple[float, float, float]:
        """The weighted sum of squares over its expectation, with Satterthwaite's degrees of
        freedom for each. The sum is over the repeated pairs, where they form cycles."""
        within, noise = self.model.within, self.model.noise
        chosen, two_way, diagonal, squares, exposure = self._test_design
        weight, once, df = two_way.all_weight, noise.once[chosen], noise.spells.df[chosen]
        among = np.where(chosen, 1 / noise.unit, 0.0)
        v = (noise.filled() * noise.felt(among))[chosen]
        terms = weight * diagonal * v
        moved = exposure.T @ (two_way.weight[:, None] * exposure) @ within.covariance
        expected = terms.sum() + np.trace(moved)
        if expected <= 0:
            raise InputError(NO_NOISE)

        # Half the variances of the sum of squares, and of the estimate of its expectation.
        v, own_error = np.maximum(v, 0.0), np.where(once, 0.0, terms**2 / (df + 2))
        top = (weight**2 * v) @ residual_variance(two_way, v, self.model.draws)
        top = max(top - 2 * own_error.sum(), top / 3)
        mixed = exposure.T @ ((weight**2 * v)[two_way.movers, None] * exposure)
        top += np.sum(moved * moved.T) + 2 * np.sum(mixed * within.covariance)
        bottom = own_error.sum() + terms[once].sum() ** 2 / within.df_resid
        bottom += np.trace(moved) ** 2 / max(within.df_coef, 1)
        if noise.rho_error is not None:
            nudged = noise.nudged()
            slope = (weight * diagonal) @ (nudged.filled() * nudged.felt(among))[chosen]
            error = (slope - terms.sum()) / NUDGE * noise.rho_error
            bottom = max(bottom + error @ error / 2 + error[chosen] @ terms, bottom / 2)
        return squares / expected, expected**2 / top, expected**2 / bottom

    def _mean_noise(self) -> float:
        model, weight = self.model, self.model.two_way.all_weight
        diagonal = residual_share(
            model.two_way, leverages(model.two_way, model.draws)[:, 0].mean(0)
        )
        v = model.noise.filled(self._once_factor[0]) * model.noise.felt(weight)
        return self._mean(diagonal * v + self._from_coef)

    def _kept(self) -> np.ndarray:
        """What is left of each estimate's variance when errors follow the left agent."""
        noise, left = self.model.noise, self.model.graph.left
        share, covariance = noise.shared(self.model.two_way.all_weight)
        change = np.bincount(left, share * covariance)[left] - 2 * covariance
        return np.maximum(1 + ratio(change, demeaned_variance(left, share, noise.borrowed)), 0.0)

    @cached_property
    def _test_design(self) -> tuple[np.ndarray, TwoWay, np.ndarray, float, np.ndarray]:
        """The pairs, their projection, its diagonal, the sum of squares and the exposure.

        Any weights give a valid test. Those that are inverse to the noise give a steady one.
        """
        model, graph = self.model, self.model.repeated_graph
        chosen = np.ones(model.graph.n_pairs, dtype=bool) if graph is None else model.repeated
        two_way = TwoWay(graph or model.graph, 1 / model.noise.unit[chosen])
        diagonal = residual_share(two_way, leverages(two_way, model.draws)[:, 0].mean(axis=0))
        squares = two_way.all_weight @ two_way.effects(model.within.level[chosen])[2] ** 2
        return chosen, two_way, diagonal, squares, _exposure(two_way, model.within.x_mean[chosen])

    @cached_property
    def _once_factor(self) -> tuple[float, float]:
        """How much noisier the pairs seen once are than their borrowed variances say, and the
        degrees of freedom behind that. Their match quality is taken to vary like the others'."""
        model, noise, weight = self.model, self.model.noise, self.model.two_way.all_weight
        once = noise.once & ~model.graph.bridge
        if model.repeated_graph is None or not once.any():
            return 1.0, MOST_BORROWED_DF
        chosen, two_way, diagonal, squares, exposure = self._test_design
        v = (noise.own * noise.felt(np.where(chosen, 1 / noise.unit, 0.0)))[chosen]
        squares -= np.sum(
            exposure.T @ (two_way.weight[:, None] * exposure) * model.within.covariance
        )
        quality = (squares - (two_way.all_weight * diagonal) @ v) / (two_way.all_weight @ diagonal)

        # What a unit of variance in each pair adds to the squared estimates of those seen once.
        reach = weight**2 * self._through(once / weight)
        felt = noise.felt(weight)
        excess = (once * weight) @ (model.parts.match**2 - self._from_coef)
        excess -= reach @ (quality + felt * noise.own)
        borrowed = (once * reach) @ (felt * noise.borrowed)
        factor = excess / borrowed
        share = 1 / (1 + max(quality, 0.0) * reach.sum() / (max(factor, 1.0) * borrowed))
        cycles = 1 / np.sum(once * reach / weight) + 1 / two_way.graph.n_cycles
        return factor, share**2 / cycles


def _exposure(two_way: TwoWay, x_mean: np.ndarray) -> np.ndarray:
    """How the movers' estimates respond to each covariate's coefficient."""
    values = x_mean[two_way.movers]
    return two_way.residuals(values) if values.shape[1] else values
