"""The decomposition's table, and the standard errors of its corrected components.

``correction`` computes the components. The book's "Intervals for the decomposition" gives the
formulas for the standard errors, and the study effects_decomposition measures their coverage.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from .correction import ESTIMATES, Correction, noise_parts
from .diagonals import Stream
from .leave_out import require_leave_out
from .model import Model
from .noise import NUDGE, PRIOR_DF
from .twoway import EXACT_TOLERANCE, PROJECTION_TOLERANCE, ratio

SOURCES = ESTIMATES[:5]
FIGURES = SOURCES[:4]  # noise is the remainder, and has no standard error

# Each draw takes two solves, so there are few. In a large panel more draws change the standard
# errors very little, but in a small one the draws can move a standard error by about a tenth.
ERROR_DRAWS = 20
# Pairs are in one class if they have the same quartile of h, and the same count of rows up to
# LONG_SPELL. Classes matter if short spells are noisier, but their exact number matters little.
LONG_SPELL = 4
QUARTILES = [0, 0.25, 0.5, 0.75]
# Leverages that are equal by symmetry differ by the solver's error, which is far less than this.
TIED = 1000 * EXACT_TOLERANCE
# The largest share of the variance of the estimated noise that its covariance with ρ may cancel.
# The variance assumes normal errors and the covariance does not, so a few outliers can make their
# sum negative. One half is a convention.
MOST_CANCELLED = 0.5


class Decomposition:
    """The plug-in and corrected components, and their standard errors when they are asked for."""

    def __init__(self, model: Model) -> None:
        require_leave_out(model.graph, model.repeated)
        self.correction = correction = Correction(model)
        estimates = pd.Series(correction.estimates, ESTIMATES)
        errors = pd.Series(correction.simulation_errors, ESTIMATES)
        if correction.cycles is None:
            estimates["match"] = errors["match"] = np.nan
        self.table = pd.DataFrame({"plug_in": correction.plug_in, "corrected": estimates[SOURCES]})
        self.table.attrs = {
            "match_errors": model.draws.kind,
            "simulation_error": errors[SOURCES].to_dict(),
            "left_upper_bound": float(estimates["left_upper_bound"]),
        }

    @cached_property
    def errors(self) -> pd.DataFrame:
        """Each component's ``std_error``, and the coefficient of variation of its square.

        A corrected component is m'Km + sum(t), where m holds the pairs' levels, and each t (the
        book's h_p) is a multiple of a pair's estimated error variance. With the gradient g = 2Km,
        and s the levels' variances, its variance is the sum of

            sum(g² s) - 2 tr(KSKS)    the levels' errors, if independent; S = diag(s)
            g'Cg                      C: their covariances across a left agent's pairs
            (X'g)' Ω (X'g)            Ω: the covariance of the coefficients of the covariates X
            var(sum(t))               the errors in the estimated variances, and in ρ

        The first line follows Kline, Saggio and Sølvsten (2020).
        """
        correction = self.correction
        model = correction.model
        g = correction.gradient(model.within.level, EXACT_TOLERANCE)
        s = _level_variances(correction)
        quadratic, redrawn = _simulate_errors(correction, g, s)
        variance = (
            _from_levels(g, s, quadratic)
            + _from_careers(model, g)
            + _from_coefficients(model, g)
            + _from_estimated_noise(correction)
        ).clip(min=0)
        table = pd.DataFrame(
            {"std_error": np.sqrt(variance), "variance_cv": _variance_cv(redrawn, variance)},
            index=FIGURES,
        )
        if correction.cycles is not None:
            return table
        # Without τ² there is no match component, and stayers make left only an upper bound.
        return table.drop(["match", "left"] if model.graph.bridge.any() else "match")


def _level_variances(correction: Correction) -> np.ndarray:
    """Return s, the smoothed variance of each pair's match quality plus its mean error.

    A single pair's estimate, ``rough``, is too noisy to square, so it is shrunk towards
    ``typical``. That is τ² plus the pooled variance, rescaled to have the same total as ``rough``
    in each class of pairs.

        rough = τ² + own variance,  or (Mm)² / h for a singleton
        s = (df rough + PRIOR_DF typical) / (df + PRIOR_DF)

    Here df is the degrees of freedom of the pair's own variance, and at least 1.
    """
    within = correction.model.within
    noise = correction.model.noise
    for_singleton = ratio(correction.match**2, correction.h)
    rough = np.where(noise.singleton, for_singleton, noise.own + correction.tau2)
    if within.df_resid and not within.is_exact_fit:
        typical = noise.pooled + correction.tau2
    else:
        typical = np.ones(len(rough))
    alike = _classes(within.count, correction.h)
    typical *= ratio(np.bincount(alike, rough), np.bincount(alike, typical))[alike]
    df = np.maximum(noise.spells.df, 1)
    return (df * rough + PRIOR_DF * typical) / (df + PRIOR_DF)


def _classes(count: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return a code for each pair's count of rows and quartile of h, with bridges kept apart."""
    edges = np.quantile(h[h > 0], QUARTILES)
    # Pairs that tie with an edge all go above it, whichever way they were rounded.
    quartile = np.searchsorted(edges * (1 - TIED), h)
    return (len(edges) + 1) * np.minimum(count, LONG_SPELL) + quartile


def _simulate_errors(
    correction: Correction, g: np.ndarray, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return 2 tr(KSKS), and for each draw of errors e, the value of sum(g² s) at m + e.

    For e ~ N(0, S) the gradient is 2Ke, and the mean of sum((2Ke)² s) / 2 is that trace. In the
    draws and the trace, s is net of the errors that follow the left agent and that its effect
    absorbs.
    """
    s_net = np.maximum(s - correction.noise.absorbed / correction.share, 0.0)
    rng = np.random.default_rng([correction.model.draws.seed, Stream.LEVEL_ERRORS])
    quadratic, redrawn = np.zeros((2, ERROR_DRAWS, len(g)))
    for draw in range(ERROR_DRAWS):
        e = np.sqrt(s_net) * rng.standard_normal(len(s))
        change = correction.gradient(e, PROJECTION_TOLERANCE)
        quadratic[draw] = change**2 @ s_net / 2
        redrawn[draw] = (g + change) ** 2 @ s
    return quadratic.mean(axis=0), redrawn


def _from_levels(g: np.ndarray, s: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Return the variance of m'Km, which has a linear and a quadratic part in the errors.

    At the estimated levels, sum(g² s) counts the quadratic part twice, so that part is subtracted
    once. The linear part cannot be negative.
    """
    return np.maximum(g**2 @ s - quadratic, quadratic)


def _from_careers(model: Model, g: np.ndarray) -> np.ndarray:
    """g'Cg, which is zero unless errors follow the left agent."""
    return np.array([row @ model.noise.across(row) for row in g])


def _from_coefficients(model: Model, g: np.ndarray) -> np.ndarray:
    """Return (X'g)' Ω (X'g), the variance that is due to the error in the coefficients."""
    Xg = g @ model.within.x_mean
    return np.sum(Xg @ model.within.covariance * Xg, axis=1)


def _from_estimated_noise(correction: Correction) -> np.ndarray:
    """Return var(sum(t)), the variance that is due to the estimated error variances and ρ.

    Each t is taken to be a multiple of a chi-squared variable, so 2 t² / (df + 2) estimates its
    variance. Let d be the derivative of sum(t) in ρ, and r each pair's influence on ρ (the book's
    ψ). The delta method gives

        sum(2 t² / (df + 2)) + d² sum(r²) + 2 d sum(t r),

    where the last two terms may cancel no more than MOST_CANCELLED of the first.
    """
    model = correction.model
    t = correction.noise_terms(correction.noise)
    at_known_rho = t**2 @ (2 / (model.noise.spells.df + 2))
    r = model.noise.rho_error
    if r is None:
        return at_known_rho
    nudged = correction.noise_terms(noise_parts(model, model.noise.nudged()))
    d = (nudged - t).sum(axis=1) / NUDGE
    from_rho = d**2 * (r @ r) + 2 * d * (t @ r)
    return at_known_rho + np.maximum(from_rho, -MOST_CANCELLED * at_known_rho)


def _variance_cv(redrawn: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the coefficient of variation of the estimated variance, over the drawn errors."""
    size = np.maximum(redrawn.mean(axis=0), variance)
    # In a balanced design sorting is zero whatever the outcome, and its variance is rounding.
    rounding = np.finfo(float).eps * variance.max()
    return ratio(redrawn.std(axis=0), size + rounding)
