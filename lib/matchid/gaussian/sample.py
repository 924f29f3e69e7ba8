"""From a user's table to the arrays that the estimators need."""

from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..inputs import Columns, as_list, as_pandas, numeric_column, require_columns, row_name
from .formula import Form

# Covariances of the estimates hold a column's sixth power, which must stay within a float's range.
_LEAST_SPAN = 1e-40
_GREATEST_SPAN = 1e40
# An eigenvalue of the traits' correlations. It is above the estimators' own limit, so that this
# refusal, which names the columns, comes first.
_COLLINEAR = 1e-10
_INVOLVED = 1e-4  # a column's weight in a collinear combination: above sqrt(_COLLINEAR), its error


def column_names(form: Form, x: Columns, y: Columns, p: Hashable) -> list[Hashable]:
    """Return the names of the columns that hold x1, ..., y1, ... and p, in that order."""
    names: list[Hashable] = []
    for side, given in (("x", x), ("y", y)):
        traits = form.traits(side)[:-1]
        if isinstance(given, set | frozenset | dict):
            raise InputError(
                f"{side} must be a list: the columns for {', '.join(traits)} in order."
            )
        columns = as_list(traits if given is None else given)
        if len(columns) != len(traits):
            raise InputError(
                f"{side}={given!r} must name one column for each of {', '.join(traits)}."
            )
        names += columns
    if pd.api.types.is_list_like(p):
        raise InputError(f"p={p!r} must be the name of one column.")
    names.append(p)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Column {name!r} is given twice. Each of x, y and p needs its own.")
    return names


def read_sample(data: pd.DataFrame, names: list[Hashable]) -> Floats:
    """Return the columns as an array, sorted so that the order of the rows affects no draw."""
    data = as_pandas(data)
    require_columns(data, names)
    rows = np.column_stack([numeric_column(data, name) for name in names])
    observed = len(names) // 2
    needed = (observed + 2) * (observed + 3)  # twice the terms of the price regression
    if len(rows) < needed:
        raise InputError(f"The data has {len(rows)} rows; this model needs at least {needed}.")
    for name, column in zip(names, rows.T, strict=True):
        if (missing := np.isnan(column)).any():
            raise InputError(
                f"Column {name!r} is missing in {row_name(data, int(missing.argmax()))} "
                f"({missing.sum():,} in all). Fill it in, or drop such rows with data.dropna()."
            )
        low = float(column.min())
        high = float(column.max())
        if low == high:
            raise InputError(f"Column {name!r} is constant. Traits and prices must vary.")
        if not _LEAST_SPAN < high - low < _GREATEST_SPAN:
            raise InputError(
                f"Column {name!r} spans {high - low:.3g} from its lowest value to its highest, "
                "which is too extreme to compute with. Change its units."
            )
        if name not in names[observed:-1] and ((column == low) | (column == high)).all():
            raise InputError(
                f"Column {name!r} takes only two values, which cannot show how the price curves. "
                "The model needs continuous traits and prices."
            )
    for side in (np.s_[:observed], np.s_[observed:-1]):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(rows[:, side].T)))
        if values[0] < _COLLINEAR:
            involved = map(repr, compress(names[side], np.abs(vectors[:, 0]) > _INVOLVED))
            raise InputError(
                f"Columns {', '.join(involved)} are collinear, so their covariance is not positive "
                "definite. Drop one of them, and a trait of the other side with it."
            )
    return rows[np.lexsort(rows.T[::-1])]
