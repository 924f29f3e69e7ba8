"""Find the covariates that the pair effects absorb or make collinear, up to rounding error."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..errors import InputError
from ..inputs import listed
from .sample import Regressor

# Variation this small relative to a column's norm is rounding error: about 45 times the spacing of
# numbers in double precision, and twice their spacing in single precision.
DOUBLE = 1e-14
SINGLE = 2.4e-7
# The same limit for a column's residual on the other columns, relative to its own variation. Its
# square is DOUBLE, so a smaller residual would be lost in a sum of squares.
COLLINEAR = 1e-7
NAMED = 1e-3  # a refusal names the columns with at least this share of the largest contribution
FIRST_VALUES = 100  # tried first, since these nearly always show double precision
# Every message that advises dropping a covariate ends with this.
DROPPING_NORMALISES = (
    "Dropping a covariate is a normalisation: its effect passes into the agents' effects or the "
    "match effects, and so changes the variance decomposition. If the model has both age and year "
    "effects, drop the linear term in age, and centre its powers on an age at which the profile "
    "is flat, as in (age - 50)**2."
)


def independent_columns(
    root: np.ndarray, size: np.ndarray, x: Sequence[Regressor], repeated: bool
) -> tuple[list[int], np.ndarray]:
    """Return the columns to keep, and a null vector of the design for each dropped column.

    A redundant category is dropped, since the choice of which to drop is a normalisation. A
    redundant numeric covariate is refused. ``root.T @ root`` is the cross-product of the columns
    within pairs, and ``size`` is each column's norm.

    Gram-Schmidt writes a column as ``slope`` times the kept ones, plus an orthogonal ``rest``. The
    column is kept if the rest is larger than all their rounding errors could make it.
    """
    spread = np.linalg.norm(root, axis=0)
    rounding = size * [_precision(column) for column in x]
    _refuse_absorbed(x, spread > rounding, repeated)

    kept: list[int] = []
    null = np.zeros((len(x), len(x)))
    # The kept columns, times `inverse`, are the orthonormal rows of `basis`.
    basis, inverse = np.zeros((2, len(x), len(x)))
    # The indicators go first, so that no category is dropped to save a quantity.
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
                f"Covariate {x[c].name!r} is collinear within pairs with {partners}. Their "
                "coefficients cannot all be estimated, so drop one of them from x, or merge "
                f"categories. {DROPPING_NORMALISES}"
            )
    return sorted(kept), np.delete(null, kept, axis=0)


def _refuse_absorbed(x: Sequence[Regressor], varies: np.ndarray, repeated: bool) -> None:
    """Refuse a covariate none of whose columns varies within pairs."""
    varying = {column.covariate for c, column in enumerate(x) if varies[c]}
    absorbed = [column.name for column in x if column.covariate not in varying]
    if not absorbed:
        return
    first, *others = absorbed
    cause = "it never varies within a pair" if repeated else "no pair is observed twice"
    message = (
        f"Covariate {first!r} is absorbed by the pair effects: {cause}, so its coefficient cannot "
        "be estimated. Drop it from x, and read the agents' effects and the match effects as "
        "including its effect."
    )
    if others:
        message += f" The same goes for {listed(others)}."
    raise InputError(message)


def _precision(column: Regressor) -> float:
    """Return the relative rounding error of a column, in single or double precision.

    It is inferred from the values, since file readers convert single precision to double.
    """
    if column.is_indicator:
        return DOUBLE
    with np.errstate(over="ignore"):
        for values in column.values[:FIRST_VALUES], column.values:
            if not np.array_equal(values.astype(np.float32), values):
                return DOUBLE
    # Single precision holds whole numbers of this size exactly, with room for a half.
    exact = np.abs(values).max() < 2**23 and np.array_equal(values.round(), values)
    return DOUBLE if exact else SINGLE
