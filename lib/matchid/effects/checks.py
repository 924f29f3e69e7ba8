"""Tests of what a fit assumes about its noise, from the residuals within pairs."""

import numpy as np
import pandas as pd
from scipy import special

from .graph import renumber
from .model import Model
from .noise import NUDGE, Spells, Timing

BY_RIGHT, BY_LENGTH = "Same noise for each right agent", "Same noise in short and long spells"
BY_MOBILITY, BY_WEIGHT = "Same noise on cycles and bridges", "Noise inverse to the weight"
BY_PAIR = "Same normal noise in each pair"
IN_PAIRS = "No correlation within a pair"
ACROSS_PAIRS = "No correlation across a left agent's pairs"
SHAPE, FOLLOWS = "Persistence fades as in an AR(1)", "Errors carry over as fitted"
UNEQUAL = [BY_RIGHT, BY_LENGTH, BY_MOBILITY, BY_WEIGHT, BY_PAIR]
FEWEST_PAIRS = 10
LONG_SPELL = 6
LONGEST_LAG = 8
FAINT_RHO = 0.05  # too little persistence for it to matter what the errors follow


def noise_checks(model: Model, spells: Spells) -> pd.Series:
    """The p-value of each assumption that bears on the fit's options, if its data can test it."""
    within, timing = model.within, model.timing
    if model.repeated.sum() < FEWEST_PAIRS or not within.df_resid or within.is_exact_fit:
        return pd.Series(dtype=float)
    checks = _equal_noise(model, spells) if model.vcov == "classical" else {}
    if timing is None:
        timing = Timing(spells.pair, model.graph.left[spells.pair], None, False)
        misfit = spells.misfit(timing.pairs)
        checks[IN_PAIRS] = 2 * special.ndtr(-abs(_z(misfit(NUDGE) - misfit(-NUDGE))))
    elif can_check_shape(model) and model.noise.rho_error is not None:
        checks[SHAPE] = special.ndtr(-_z(_drift(model, timing, model.noise.rho_error)))
    seen, fitted = _carried_over(model, spells, timing)
    checks[ACROSS_PAIRS] = 2 * special.ndtr(-abs(_z(seen)))
    if timing.follows_left and abs(model.noise.rho) > FAINT_RHO:
        checks[FOLLOWS] = special.ndtr(np.sign(model.noise.rho) * _z(seen - fitted))
    return pd.Series(checks, dtype=float).dropna()


def can_check_shape(model: Model) -> bool:
    """Three rows fit some AR(1) exactly, so it takes a fourth to tell its shape."""
    return bool(np.sum(model.within.count > 3) >= FEWEST_PAIRS)


def _drift(model: Model, timing: Timing, rho_error: np.ndarray) -> np.ndarray:
    """By series, how far its squared changes grow with their lag, beyond what the AR(1) allows.

    Each is divided by its variance at σ² = 1, and the lags are centred within the pair. So an
    AR(1) gives a mean of zero, whatever the pair's σ², weights and gaps. The error in ρ is added.
    """
    spells, order = model.spells, timing.pairs.order
    pair, residual = spells.pair[order], spells.residual[order]
    sd, steps = spells.precision[order] ** -0.5, timing.pairs.gap
    time = np.cumsum(np.where(np.isfinite(steps), steps, 0.0))
    lags = np.arange(1, LONGEST_LAG + 1)
    changes = np.maximum(spells.count[:, None] - lags, 0)
    centre = changes @ lags / np.maximum(changes.sum(axis=1), 1)
    rho, sums = model.noise.rho + np.array([[0], [NUDGE]]), np.zeros((2, len(centre)))
    for lag in lags:
        s = np.flatnonzero(pair[lag:] == pair[:-lag])
        t = s + lag
        variance = sd[s] ** 2 + sd[t] ** 2 - 2 * sd[s] * sd[t] * rho ** (time[t] - time[s])
        terms = (lag - centre[pair[s]]) * (residual[t] - residual[s]) ** 2 / variance
        sums += [np.bincount(pair[s], each, len(centre)) for each in terms]
    drift = sums[0] + np.sum(sums[1] - sums[0]) / NUDGE * rho_error
    return np.bincount(model.graph.left, drift) if timing.follows_left else drift


def _equal_noise(model: Model, spells: Spells) -> dict[str, float]:
    repeated = np.flatnonzero(spells.count > 1)
    df = spells.df[repeated]
    # Under the classical assumption these scores are standard normal. The floor allows for ties.
    tail = special.chdtrc(df, spells.squares[repeated] / model.within.noise)
    score = -special.ndtri(np.clip(tail, 1e-12, 0.995))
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
    df, rest = (len(size) - 1, len(values) - len(size)), np.sum((values - fitted) ** 2)
    if not (min(df) and rest):
        return np.nan
    return special.fdtrc(*df, np.sum((fitted - values.mean()) ** 2) / df[0] / (rest / df[1]))


def _carried_over(model: Model, spells: Spells, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """By left agent, the products of the residuals just before and after a change of partner,
    and what the fit expects of them. That errs towards zero where σ² is rough."""
    order = timing.careers.order
    pair, root = spells.pair[order], np.sqrt(spells.precision)
    moved = np.isfinite(timing.careers.gap[1:]) & (pair[1:] != pair[:-1])

    def products(values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        both = values[order[1:]] * values[order[:-1]]
        return np.bincount(model.graph.left[pair[1:]], moved * factor * both)

    seen = products(spells.residual * root)
    if not timing.follows_left:
        return seen, 0 * seen
    # The pair's mean takes up part of whatever a row's error shares with another pair's.
    rho = model.noise.rho
    with_mean = root + spells.correlated(root, timing.pairs, rho)
    kept = 1 - root * with_mean / spells.total_precision[spells.pair]
    sigma = np.sqrt(spells.own_variance(timing, rho))[spells.pair]
    return seen, products(sigma * kept, timing.careers.decay(rho)[1:])


def _z(terms: np.ndarray) -> float:
    """Standard normal if the terms are independent with mean zero, whatever their variances."""
    if np.count_nonzero(terms) < FEWEST_PAIRS:
        return np.nan
    return terms.sum() / np.linalg.norm(terms)
