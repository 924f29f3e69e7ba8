"""Detect sentinel codes, such as 0 or -1, that stand for an absent partner.

``get_dummies``, ``.cat.codes`` and ``fillna`` all write such codes, which turn singles into
couples. The same value may also be a real trait, so we warn only if its side has no empty cells and
the value behaves as no real one would.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from ..arrays import Floats
from ..display import Caution
from ..errors import InputError
from ..ids import as_text
from ..inputs import listed, row_name

Rows = NDArray[np.bool_]

SENTINELS = (0, -1, -9, -99, -999, 9, 98, 99, 999, 9999)
WORDS = (
    *("single", "unmarried", "not married", "never married", "unmatched", "alone", "nobody"),
    *("no partner", "no spouse", "no wife", "no husband", "none", "niu"),
)
NA_DUMMIES = ("nan", "None", "<NA>", "null")  # how pandas' dummy_na and polars name that category
_AS_SENTINEL = {str(sentinel): sentinel for sentinel in SENTINELS} | dict.fromkeys(WORDS, -1)
# Where so many households are expected, chance leaves none less than 1% of the time: exp(-5).
TOO_MANY_TO_MISS = 5
REPEATED = 3  # households with one odd value, from which it is unlikely to be an accident
# A code is far from the other values if its distance exceeds this many times the widest gap between
# them. An age of 0 lies 4 gaps below five-year bands that start at 20, whereas no schooling lies 3
# gaps below two-year steps that start at 6.
FAR = 3


@dataclass(frozen=True, eq=False)
class Side:
    """The user's table, and one side's traits as the estimators read them."""

    data: pd.DataFrame
    by_column: Mapping[Hashable, Floats]

    @cached_property
    def absent(self) -> Rows:
        """The rows whose cells are empty, as they all are if the first is."""
        first, *_ = self.by_column.values()
        return np.isnan(first)

    @cached_property
    def numbers(self) -> Floats:
        """The cells as written, since a category's code hides whether it is a sentinel."""
        return np.column_stack([_as_numbers(self.data[name]) for name in self.by_column])

    def rows_of(self, sentinel: float) -> Rows:
        """The rows that hold nothing but this sentinel, and the zeros of dummies."""
        filled = self.numbers == sentinel
        return np.asarray(filled.any(axis=1) & (filled | (self.numbers == 0)).all(axis=1))

    @cached_property
    def prefixes(self) -> set[str]:
        """The columns that these would be dummies of: get_dummies names them column_category."""
        return {str(name).rpartition("_")[0] for name in self.by_column}

    def types(self, rows: Rows) -> Floats:
        """The distinct sets of traits among these rows."""
        return np.unique(np.column_stack(list(self.by_column.values()))[rows], axis=0)


def sentinel_cautions(
    data: pd.DataFrame,
    buyer_traits: Mapping[Hashable, Floats],
    seller_traits: Mapping[Hashable, Floats],
    count: Floats,
) -> tuple[Caution, ...]:
    """Return a warning if rows seem to hold a sentinel code. Each row is ``count`` households."""
    buyers = Side(data, buyer_traits)
    sellers = Side(data, seller_traits)
    for sentinel in SENTINELS:
        for own, other in (buyers, sellers), (sellers, buyers):
            if own.absent.any():
                continue
            rows = own.rows_of(sentinel)
            if count[rows].sum() >= REPEATED and _is_sentinel(own, other, sentinel, count):
                return (_caution(data, own, rows),)

    # Dummies for only some categories are zero for real agents too, but other columns may tell.
    for side in buyers, sellers:
        if not side.absent.any() and (rows := _made_from_empty_cells(data, side)).any():
            return (_caution(data, side, rows),)
    if not (buyers.absent | sellers.absent).any():
        for no_buyer, no_seller in product(_absences(data, buyers), _absences(data, sellers)):
            if _kept_apart(no_buyer, no_seller, count):
                return (_caution(data, buyers, no_buyer),)
    return ()


@contextmanager
def explained_by(cautions: Sequence[Caution]) -> Iterator[None]:
    """Append these warnings to any InputError raised in the block, as its likely cause."""
    try:
        yield
    except InputError as error:
        error.args = (" ".join([str(error), *cautions]),)
        raise


def _is_sentinel(own: Side, other: Side, sentinel: float, count: Floats) -> bool:
    """Whether this value behaves like a code for an absent partner.

    It does if it is far from all other values, if it occurs on both sides but never in the same
    row, or if it is the only type that one side has and the other lacks.
    """
    rows = own.rows_of(sentinel)
    other_rows = other.rows_of(sentinel)
    if rows.all() or (rows & (other_rows | other.absent)).any():
        return False  # a row cannot lack both partners
    if _stands_apart(own.numbers[~rows], sentinel):
        return True
    types = own.types(~rows)
    if other_rows.any():
        # Among continuous traits, even a few rows that tie on each side are too many.
        is_only_tie = len(types) == np.count_nonzero(~rows) > count[rows].sum()
        return _kept_apart(rows, other_rows, count) or bool(is_only_tie)
    # The sides have the same types, but for this one.
    is_common = count[rows].sum() >= TOO_MANY_TO_MISS
    return is_common and len(types) > 1 and np.array_equal(types, other.types(~other.absent))


def _kept_apart(rows: Rows, other_rows: Rows, count: Floats) -> bool:
    """Whether no row is of both kinds, though random matching would make several."""
    expected = count[rows].sum() * count[other_rows].sum() / count.sum()
    return bool(expected >= TOO_MANY_TO_MISS and not (rows & other_rows).any())


def _stands_apart(numbers: Floats, sentinel: float) -> bool:
    """Whether in some column the sentinel is much further from all values than neighbours are."""
    for column in numbers.T:
        values = np.unique(column)
        if len(values) > 2 and np.abs(values - sentinel).min() > FAR * np.diff(values).max():
            return True
    return False


def _made_from_empty_cells(data: pd.DataFrame, side: Side) -> Rows:
    """The side's rows of zeros where the dummies' own column is empty, or dummy_na says so."""
    empty = np.zeros(len(data), dtype=bool)
    for name, column in data.items():
        prefix, _, category = str(name).rpartition("_")
        if name in side.prefixes:
            empty |= column.isna().to_numpy()
        elif prefix in side.prefixes and category in NA_DUMMIES:
            empty |= _as_numbers(column) == 1
    return empty & side.rows_of(0)


def _absences(data: pd.DataFrame, side: Side) -> Iterator[Rows]:
    """Yield sets of all-zero rows in which, judging by unused columns, this side is absent."""
    zeros = side.rows_of(0)
    if not zeros.any():
        return
    for _, column in data.items():  # the column from which the dummies were made
        missing = column.isna().to_numpy()
        if missing.any() and zeros[missing].all():
            yield missing
    for prefix in side.prefixes:
        family = data.loc[:, [str(name).startswith(f"{prefix}_") for name in data]]
        values = family.select_dtypes(["number", "bool"]).to_numpy(dtype=float, na_value=np.nan)
        dummies = values[:, np.isin(values, (0, 1)).all(axis=0)]
        yield zeros & ~dummies.any(axis=1)


def _as_numbers(column: pd.Series) -> Floats:
    """Return a column as numbers. Text becomes NaN, unless it is a sentinel code or word."""
    if is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, labels = pd.factorize(column)
    numbers = [_AS_SENTINEL.get(as_text(label).casefold(), np.nan) for label in labels]
    return np.array([*numbers, np.nan])[codes]


def _caution(data: pd.DataFrame, side: Side, rows: Rows) -> Caution:
    first = int(rows.argmax())
    value = as_text(data[next(iter(side.by_column))].iloc[first])
    return Caution(
        f"Absent partners seem to be written as zeros or codes: see the {value} in "
        f"{row_name(data, first)} of {listed(side.by_column)}. If so, singles are read as couples, "
        "which biases every estimate. Unless those are real values, leave an absent partner's "
        "cells empty on both sides, as pd.get_dummies(column, prefix=column.name, "
        "dtype=float).where(column.notna()) and column.cat.codes.where(column.notna()) do."
    )
