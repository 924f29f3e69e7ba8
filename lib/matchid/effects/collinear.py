"""Which covariates the pairs absorb, or make collinear, once rounding error is allowed for."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..errors import InputError
from ..inputs import listed
from .sample import Regressor

# Variation this small beside a column's size is rounding error: about 45 times the spacing of
# numbers in double precision, and twice their spacing in single precision.
DOUBLE = 1e-14
SINGLE = 2.4e-7
# The same for what other columns leave unexplained, beside the column's own variation. Its square
# is DOUBLE, so that less would be lost in a sum of squares.
COLLINEAR = 1e-7
NAMED = 1e-3  # the least part in a collinearity, beside the largest, that the refusal names
FIRST_VALUES = 100  # tried first, since these nearly always show double precision
# Every message that advises dropping a covariate ends with this.
DROPPING_NORMALISES = (
    "Dropping a covariate is a normalisation: its effect passes into the agents' effects or the "
    "match effects, and so changes the variance decomposition. For age beside year effects, drop "
    "age itself and centre its powers on an age at which the profile is flat, as in (age - 50)**2."
)


def independent_columns(
    root: np.ndarray, size: np.ndarray, x: Sequence[Regressor], repeated: bool
) -> tuple[list[int], np.ndarray]:
    """The columns to keep, and for each dropped one a change of coefficients that no pair shows.

    A redundant level is dropped, since which one goes is a normalisation. A redundant quantity is
    refused. ``root.T @ root`` is the within cross-product, and ``size`` each column's norm.

    By Gram-Schmidt, a column is ``slope`` times the kept ones, plus a ``rest`` that is orthogonal
    to them. It is kept if the rest is more than the rounding errors of all those could make.
    """
    spread = np.linalg.norm(root, axis=0)
    rounding = size * [_precision(column) for column in x]
    _refuse_absorbed(x, spread > rounding, repeated)

    kept: list[int] = []
    null = np.zeros((len(x), len(x)))
    # The kept columns, times `inverse`, are the orthonormal rows of `basis`.
    basis, inverse = np.zeros((2, len(x), len(x)))
    # The indicators go first, so that no level is dropped to save a quantity.
    for c in sorted(range(len(x)), key=lambda c: not x[c].is_indicator):
        n = len(kept)
        rest = root[:, c]
        along = np.zeros(n)
        for _ in range(2):  # the second pass removes what rounding left of the first
            step = basis[:n] @ rest
            rest = rest - step @ basis[:n]
            along = along + step
        slope = inverse[:n, :n] @ along
        length = linalg.norm(rest)

        if length > max(COLLINEAR * spread[c], rounding[c] + np.abs(slope) @ rounding[kept]):
            basis[n] = rest / length
            inverse[:n, n] = -slope / length
            inverse[n, n] = 1 / length
            kept.append(c)
        elif x[c].is_indicator:
            null[c, [*kept, c]] = np.r_[slope, -1]
        else:
            part = np.abs(slope) * spread[kept]
            partners = listed((x[k].name for k in kept), part > NAMED * part.max())
            raise InputError(
                f"Covariate {x[c].name!r} is collinear within pairs with {partners}. "
                f"Drop one of them from x, or merge categories. {DROPPING_NORMALISES}"
            )
    return sorted(kept), np.delete(null, kept, axis=0)


def _refuse_absorbed(x: Sequence[Regressor], varies: np.ndarray, repeated: bool) -> None:
    """Refuse a covariate none of whose columns varies within pairs."""
    varying = {column.covariate for c, column in enumerate(x) if varies[c]}
    absorbed = [column.name for column in x if column.covariate not in varying]
    if not absorbed:
        return
    first, *others = absorbed
    cause = "no pair has two values of it" if repeated else "no pair is observed twice"
    message = (
        f"Covariate {first!r} is absorbed by the pairs: {cause}, so its effect "
        "cannot be told from theirs. Drop it from x, and read the agents' effects and the match "
        "effects as including its effect."
    )
    if others:
        message += f" The same goes for {listed(others)}."
    raise InputError(message)


def _precision(column: Regressor) -> float:
    """Told from the values, since readers of files widen single precision without a trace."""
    if column.is_indicator:
        return DOUBLE
    with np.errstate(over="ignore"):
        for values in column.values[:FIRST_VALUES], column.values:
            if not np.array_equal(values.astype(np.float32), values):
                return DOUBLE
    # Single precision holds whole numbers of this size exactly, with room for a half.
    exact = np.abs(values).max() < 2**23 and np.array_equal(values.round(), values)
    return DOUBLE if exact else SINGLE
