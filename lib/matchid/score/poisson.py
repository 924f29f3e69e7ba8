"""Choo and Siow's model as a Poisson regression on a table of households, by Newton's method.

The table has a row for each type of buyer and a column for each type of seller, after a first row
and column for the singles. With p agents in a household, a cell's fitted size is exp(index / p).
The index is the surplus plus an effect of the row and one of the column, all zero for nobody.
"""

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError, InputError
from .cautions import listed

ROUNDING = 1e-11  # what is left of a term that others explain, relative to its size


def fit_table(
    values: Floats, observed: Floats, variance: Floats, names: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, their covariance, and the observed table stacked on the fitted one.

    ``values`` has a layer for each term, and ``variance`` is that of each observed cell.
    """
    possible = np.pad(np.ones(values.shape[1:], dtype=bool), (1, 0))
    possible[1:, 0], possible[0, 1:] = observed[:, 0].any(), observed[0].any()
    basis, to_given = _orthonormal(values, possible, names)
    agents = np.pad(np.full(values.shape[1:], 2.0), (1, 0), constant_values=1)
    k, rows = basis.shape[:2]
    # With no singles at all, only the sums of two effects count, so one more is held.
    held = [k, k + rows] if possible[0, 1] or possible[1, 0] else [k, k + rows, k + 1]
    free = np.delete(np.arange(k + sum(observed.shape)), held)
    theta, index = np.zeros(k), np.where(possible, np.log(observed.mean()) * agents, -np.inf)
    for _ in range(200):
        fitted = np.exp(index / agents)
        hessian, gap = _gram(basis, fitted / agents)[np.ix_(free, free)], observed - fitted
        step = np.r_[np.tensordot(basis, gap), gap.sum(axis=1), gap.sum(axis=0)]
        try:
            step[free], step[held] = np.linalg.solve(hessian, step[free]), 0
        except np.linalg.LinAlgError:
            break
        move = np.tensordot(step[:k], basis, 1) + step[k : k + rows, None] + step[k + rows :]
        move *= possible
        if np.abs(move).max() < 1e-7:
            influence = np.linalg.solve(hessian, np.eye(len(free), k)) @ to_given.T
            cov = influence.T @ _gram(basis, variance)[np.ix_(free, free)] @ influence
            return to_given @ (theta + step[:k]), cov, np.array([observed, fitted])
        # A step that only empties cells which are empty in the data can be repeated for ever.
        if max(move.max(), -move[observed > 0].min()) < -1e-8 * move.min():
            raise _unbounded(to_given @ step[:k], to_given, names)
        for length in 0.5 ** np.arange(60):
            with np.errstate(all="ignore"):
                loss = agents * fitted * np.expm1(length * move / agents) - length * move * observed
            if loss[~np.isnan(loss)].sum() <= 0:
                break
        theta, index = theta + length * step[:k], index + length * move
    raise ConvergenceError("The fit did not settle. Trim extreme traits, or use fewer terms.")


def _orthonormal(values: Floats, possible: np.ndarray, names: list[str]) -> tuple[Floats, Floats]:
    """Terms that no units can upset, and the map from their coefficients to those of the given.

    On a side with no singles, the types' effects absorb whatever depends on that side alone. The
    map's row for such a term is NaN.
    """
    size = np.linalg.norm(values, axis=(1, 2)).clip(1e-150)
    left = values / size[:, None, None]
    for axis, has_singles in ((2, possible[1, 0]), (1, possible[0, 1])):
        left = left if has_singles else left - left.mean(axis=axis, keepdims=True)
    kept = (np.linalg.norm(left, axis=(1, 2)) > ROUNDING) | ~values.any(axis=(1, 2))
    if not kept.any():
        raise InputError("Without singles, no term is identified. Add one that joins both sides.")
    basis, spread, turn = np.linalg.svd(left.reshape(len(size), -1)[kept].T, full_matrices=False)
    tied = np.square(turn[spread > ROUNDING]).sum(axis=0) < 1 - 1e-8
    if tied.any():
        raise InputError(
            f"These terms are collinear or zero: {listed(np.array(names)[kept].tolist(), tied)}. "
            "Drop one, or centre any trait that varies little beside its size."
        )
    to_given = np.full((len(size), len(spread)), np.nan)
    to_given[kept] = turn.T / spread / size[kept, None]
    return np.pad(basis.T.reshape(-1, *values.shape[1:]), [(0, 0), (1, 0), (1, 0)]), to_given


def _gram(basis: Floats, weights: Floats) -> Floats:
    """The weighted cross-products of the terms and the indicators of rows and columns."""
    weighted = basis * weights
    by_row, by_column = weighted.sum(axis=2), weighted.sum(axis=1)
    return np.block(
        [
            [np.tensordot(weighted, basis, ((1, 2), (1, 2))), by_row, by_column],
            [by_row.T, np.diag(weights.sum(axis=1)), weights],
            [by_column.T, weights.T, np.diag(weights.sum(axis=0))],
        ]
    )


def _unbounded(direction: Floats, to_given: Floats, names: list[str]) -> InputError:
    share = np.abs(direction) / np.linalg.norm(to_given, axis=1)
    return InputError(
        f"There is no finite estimate for {listed(names, share > 1e-6 * np.nanmax(share))}: the "
        "fit gains without end by ruling out kinds of couple, or of single, that the data lack. "
        "Drop such a term, or merge types."
    )
