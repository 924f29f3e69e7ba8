"""Tests of a fit's assumptions about its errors, based on the residuals within pairs.

Each test uses every pair, so none depends on the order of the IDs. "The checks of the errors" in
the book gives the formulas.
"""

import numpy as np
import pandas as pd
from scipy import special

from .graph import renumber
from .model import Model
from .noise import NUDGE, Timing

BY_RIGHT = "Same noise for each right agent"
BY_LENGTH = "Same noise in short and long spells"
BY_MOBILITY = "Same noise on cycles and bridges"
BY_WEIGHT = "Noise inverse to the weight"
BY_PAIR = "Same normal noise in each pair"
IN_PAIRS = "No correlation within a pair"
ACROSS_PAIRS = "No correlation across a left agent's pairs"
SHAPE = "Persistence fades as in an AR(1)"
FOLLOWS = "Errors carry over as fitted"
UNEQUAL = [BY_RIGHT, BY_LENGTH, BY_MOBILITY, BY_WEIGHT, BY_PAIR]
# BY_PAIR is left out: fat tails also fail it, but do not bias the coefficients' standard errors.
ON_COEFFICIENTS = [BY_RIGHT, BY_LENGTH, BY_MOBILITY, BY_WEIGHT, IN_PAIRS]

FEWEST_PAIRS = 10  # |z| is at most the root of the number of terms, so fewer could not reach 3.3
# Spells with this many rows or more form one group, so that no group is tiny.
LONG_SPELL = 6
# In rows. An AR(1) can mimic a random walk at short lags, but each lag costs a pass over the data.
# The study effects_persistence measures the check's power.
LONGEST_LAG = 8
NEGLIGIBLE_RHO = 0.05  # too little persistence for it to matter what the errors follow
# A pair's tail probability is kept in this range. Its score is then finite, and ties in a rounded
# outcome, whose probability is one, do not count as overwhelming evidence.
TAILS = 1e-12, 0.995
# A margin on the ties that rounding would give, which are worked out for normal data.
TIES_MARGIN = 2
TIES_BY_CHANCE = 0.001


def noise_checks(model: Model) -> pd.Series:
    """Return the p-value of each of the fit's assumptions that its data can test."""
    within = model.within
    if model.repeated.sum() < FEWEST_PAIRS or not within.df_resid or within.is_exact_fit:
        return pd.Series(dtype=float)
    checks = _equal_noise(model) if model.vcov == "classical" else {}

    timing = model.timing
    if timing is None:
        # The score test of ρ = 0, with the rows in the order given.
        pair = model.spells.pair
        timing = Timing(pair, model.graph.left[pair], time=None, follows_left=False)
        objective = model.spells.rho_objective(timing.pairs)
        checks[IN_PAIRS] = _two_sided(objective(NUDGE) - objective(-NUDGE))
    elif can_check_ar1(model) and model.noise.rho_error is not None:
        checks[SHAPE] = special.ndtr(-_z(_drift(model, timing, model.noise.rho_error)))

    seen = _across_moves(model, timing, model.spells.residual * np.sqrt(model.spells.precision))
    checks[ACROSS_PAIRS] = _two_sided(seen)
    if timing.follows_left and abs(model.noise.rho) > NEGLIGIBLE_RHO:
        excess = seen - _expected_across_moves(model, timing)
        checks[FOLLOWS] = special.ndtr(np.sign(model.noise.rho) * _z(excess))
    return pd.Series(checks, dtype=float).dropna()


def copied_rows(model: Model) -> int:
    """Return the number of duplicated rows, or zero if rounding explains that many ties.

    Two rows of a pair have the same residual if they have the same outcome and covariates. A
    rounded outcome also ties by chance. Let q be how often two rows of different pairs tie. Rows of
    one pair are closer together, so they tie about q sd(y) / sd(residual) of the time, and the
    count of such ties is about Poisson. Censoring piles rows up at zero and at the outcome's
    extremes, so those rows are not counted.
    """
    pair, y, residual, _ = model.within.rows
    if model.timing is not None or not model.within.df_resid or model.within.is_exact_fit:
        return 0  # with dates, two rows of a pair at one time have been refused
    if np.diff(np.sort(y)).all():
        return 0  # the usual case, and far quicker to see
    rows = pd.DataFrame({"pair": pair, "y": y, "residual": residual})
    rows = rows[~np.isin(y, [0, y.min(), y.max()])]
    copies = int(rows.duplicated().sum())
    if not copies:
        return 0

    def combinations(*alike: str) -> float:
        """The number of ways to choose two rows that are alike in these columns."""
        return special.comb(rows.value_counts(list(alike), sort=False), 2).sum()

    in_pairs = combinations("pair")
    ties_across = combinations("y") - combinations("pair", "y")
    q = (ties_across + 1) / (special.comb(len(rows), 2) - in_pairs + 1)
    noise_sd = np.sqrt(residual @ residual / model.within.df_resid)
    expected = TIES_MARGIN * in_pairs * q * y.std() / noise_sd
    return copies if special.pdtrc(copies - 1, expected) < TIES_BY_CHANCE else 0


def can_check_ar1(model: Model) -> bool:
    """Return whether enough pairs have four rows, since three rows fit some AR(1) exactly."""
    return bool(np.sum(model.within.count > 3) >= FEWEST_PAIRS)


def _drift(model: Model, timing: Timing, rho_error: np.ndarray) -> np.ndarray:
    """Return each series' term in the test of an AR(1) against a random walk.

    The term measures how much faster the squared changes grow with their lag than the AR(1) allows.
    The statistic is our own: see "Is persistence an AR(1)?" in the book. Take a pair's rows s and t
    = s + lag, for the eight lags from 1 to LONGEST_LAG. With residuals e and standard deviations σ
    sd,

        v = sd_s² + sd_t² - 2 sd_s sd_t ρ^(time_t - time_s),
        D(ρ) = Σ (lag - centre) (e_t - e_s)² / v,

    where ``centre`` is the mean lag of the sum's terms. Under an AR(1), each (e_t - e_s)² / v has
    the mean σ², so D has mean zero, whatever the pair's σ², weights and gaps. A random walk makes
    its mean positive. To allow for the error in ρ, we add the pair's influence ψ on ρ, times the
    derivative of Σ D in ρ.
    """
    spells = model.spells
    order = timing.pairs.order
    pair = spells.pair[order]
    e = spells.residual[order]
    sd = spells.precision[order] ** -0.5
    gap = timing.pairs.gap
    time = np.cumsum(np.where(np.isfinite(gap), gap, 0.0))

    lags = np.arange(1, LONGEST_LAG + 1)
    n_changes = np.maximum(spells.count[:, None] - lags, 0)
    centre = n_changes @ lags / np.maximum(n_changes.sum(axis=1), 1)

    rho = model.noise.rho + np.array([[0], [NUDGE]])  # one row at ρ, and one for the derivative
    D = np.zeros((2, len(centre)))
    for lag in lags:
        s = np.flatnonzero(pair[lag:] == pair[:-lag])
        t = s + lag
        v = sd[s] ** 2 + sd[t] ** 2 - 2 * sd[s] * sd[t] * rho ** (time[t] - time[s])
        terms = (lag - centre[pair[s]]) * (e[t] - e[s]) ** 2 / v
        D += [np.bincount(pair[s], each, len(centre)) for each in terms]
    derivative = np.sum(D[1] - D[0]) / NUDGE
    drift = D[0] + derivative * rho_error
    return np.bincount(model.graph.left, drift) if timing.follows_left else drift


def _equal_noise(model: Model) -> dict[str, float]:
    """Return the p-values of the tests of homoskedasticity, given the rows' weights.

    With normal errors of variance σ² / weight, a pair's sum of squares is σ² χ²(df). We convert it
    to the standard normal score with the same tail probability. The scores should then have the
    same mean in every group of pairs, and a sum of squares that is χ².
    """
    spells = model.spells
    repeated = model.repeated
    tail = special.chdtrc(spells.df[repeated], spells.squares[repeated] / model.within.noise)
    score = -special.ndtri(np.clip(tail, *TAILS))

    # In single precision, so that rounding error does not split equal weights.
    row_weight = (model.within.weight / model.within.count)[repeated].astype(np.float32)
    groups = {
        BY_RIGHT: model.graph.right[repeated],
        BY_LENGTH: np.minimum(spells.count[repeated], LONG_SPELL),
        BY_MOBILITY: model.graph.bridge[repeated].astype(int),
        BY_WEIGHT: np.searchsorted(np.quantile(row_weight, [0.25, 0.5, 0.75]), row_weight),
    }
    checks = {name: _same_mean(score, group) for name, group in groups.items()}
    checks[BY_PAIR] = special.chdtrc(len(score) - 1, score @ score)
    return checks


def _same_mean(values: np.ndarray, group: np.ndarray) -> float:
    """The p-value of a one-way analysis of variance."""
    group = renumber(group)[1]
    size = np.bincount(group)
    fitted = (np.bincount(group, values) / size)[group]
    between = np.sum((fitted - values.mean()) ** 2)
    within = np.sum((values - fitted) ** 2)
    df_between = len(size) - 1
    df_within = len(values) - len(size)
    if not (df_between and df_within and within):
        return np.nan
    return special.fdtrc(df_between, df_within, between / df_between / (within / df_within))


def _across_moves(
    model: Model, timing: Timing, values: np.ndarray, factor: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return each left agent's sum of the products of the values before and after a move."""
    order = timing.careers.order
    pair = model.spells.pair[order]
    moved = np.isfinite(timing.careers.gap[1:]) & (pair[1:] != pair[:-1])
    products = values[order[1:]] * values[order[:-1]]
    return np.bincount(model.graph.left[pair[1:]], moved * factor * products)


def _expected_across_moves(model: Model, timing: Timing) -> np.ndarray:
    """Return the expected ``_across_moves`` of the residuals, if errors follow the left agent.

    For the rows s and t on either side of a move, the expected product is σ_s σ_t kept_s kept_t
    ρ^gap. Subtracting a pair's mean removes part of its row's covariance with another pair's row,
    and ``kept`` is the share that remains. The result is biased towards zero if the estimates of σ²
    are imprecise.
    """
    spells = model.spells
    rho = model.noise.rho
    root = np.sqrt(spells.precision)
    with_mean = root + spells.correlated(root, timing.pairs, rho)
    kept = 1 - root * with_mean / spells.total_precision[spells.pair]
    sigma = np.sqrt(spells.own_variance(timing, rho))[spells.pair]
    return _across_moves(model, timing, sigma * kept, timing.careers.decay(rho)[1:])


def _z(terms: np.ndarray) -> float:
    """Return Σ t / √(Σ t²), which is about standard normal for independent terms of mean zero."""
    if np.count_nonzero(terms) < FEWEST_PAIRS:
        return np.nan
    return terms.sum() / np.linalg.norm(terms)


def _two_sided(terms: np.ndarray) -> float:
    """The p-value of the test that the terms have mean zero."""
    return 2 * special.ndtr(-abs(_z(terms)))
