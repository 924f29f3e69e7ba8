"""From a user's table and arguments to checked arrays, for both estimators."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats, Integers
from ..errors import InputError
from ..inputs import (
    Columns,
    as_list,
    as_pandas,
    id_codes,
    numeric_column,
    require_columns,
    row_name,
    suggestion,
    warn,
)
from .terms import Term

Bounds = Sequence[float] | Mapping[str, Sequence[float]]

DEFAULT_BOUNDS = (-10.0, 10.0)
TIDY = ["estimate", "std_error", "lower", "upper"]
# Products of two traits and a coefficient must stay within the range of a float.
LARGEST = 1e60


@dataclass(frozen=True, eq=False)
class PairValues:
    """A term that is not a product, with its traits. Call it on buyers' rows and sellers' rows."""

    term: Term
    traits: Floats  # (the buyer's columns and then the seller's, rows)

    def __call__(self, buyers: Integers, sellers: Integers) -> Floats:
        name, split = self.term.name, len(self.term.buyer)
        traits = [*self.traits[:split, buyers], *self.traits[split:, sellers]]
        try:
            values = self._apply(traits)
        except Exception as error:  # whatever the user's function raises
            raise InputError(
                f"The term {name!r} failed with {error!r}. Its function is given {len(traits)} "
                "arrays, one for each column, and must return one number for each pair."
            ) from error
        if not (usable := np.abs(values) < LARGEST).all():
            at, columns = usable.argmin(), self.term.buyer + self.term.seller
            pair = ", ".join(f"{c} = {x[at]:g}" for c, x in zip(columns, traits, strict=True))
            raise InputError(
                f"The term {name!r} is {values[at]:g} where {pair}. It must be a finite number for "
                "every buyer and seller of a market, whether or not they matched."
            )
        return values

    @np.errstate(all="ignore")
    def _apply(self, traits: list[Floats]) -> Floats:
        """Floats come first, since integers overflow in silence. But only they can index."""
        assert self.term.function is not None
        try:
            values = self.term.function(*traits)
        except (LookupError, TypeError):
            whole = [x.astype(np.int64) if (x.astype(np.int32) == x).all() else x for x in traits]
            values = self.term.function(*whole)
        return np.ma.asarray(values, dtype=float).filled(np.nan).reshape(traits[0].shape)


@dataclass(frozen=True, eq=False)
class Sample:
    """A row is a match or an unmatched agent, whose absent side is NaN. A column is a term.

    Term k is ``buyers[:, k] * sellers[:, k]``, unless it is among the ``functions``.
    """

    buyers: Floats
    sellers: Floats
    prices: Floats | None
    markets: Integers
    functions: Mapping[int, PairValues]

    @property
    def has_buyer(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.buyers[:, 0])

    @property
    def has_seller(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.sellers[:, 0])

    def values(self, buyers: Integers, sellers: Integers) -> Floats:
        """A row for each term, and a column for each pair of a buyer's row and a seller's row."""
        values = np.take(self.buyers.T, buyers, axis=1) * np.take(self.sellers.T, sellers, axis=1)
        for k, function in self.functions.items():
            values[k] = function(buyers, sellers)
        return values

    def take(self, rows: Integers) -> Self:
        return replace(
            self,
            buyers=self.buyers[rows],
            sellers=self.sellers[rows],
            prices=None if self.prices is None else self.prices[rows],
            markets=self.markets[rows],
            functions={k: PairValues(f.term, f.traits[:, rows]) for k, f in self.functions.items()},
        )


def is_number(value: Any) -> bool:
    return issubclass(type(value), Real) and type(value) is not bool and abs(value) < LARGEST


def read_box(bounds: Any, free: list[str]) -> Floats:
    """The search box, a row for each free coefficient."""
    if not isinstance(bounds, Mapping):
        return np.array([read_range("bounds", bounds)] * len(free))
    check_coefficients("bounds", bounds, free)
    return np.array([read_range(f"bounds[{n!r}]", bounds.get(n, DEFAULT_BOUNDS)) for n in free])


def check_coefficients(argument: str, names: Iterable[object], free: list[str]) -> None:
    for name in names:
        if name not in free:
            hint = suggestion(name, free)
            raise InputError(f"{argument} names {name!r}, which is not a free coefficient. {hint}")


def read_range(argument: str, given: Any) -> tuple[float, float]:
    ends = list(given) if np.iterable(given) else []
    if len(ends) != 2 or not all(map(is_number, ends)) or ends[0] >= ends[1]:
        raise InputError(
            f"{argument}={given!r} must be two finite numbers, the lower first, such as (-10, 10)."
        )
    return float(ends[0]), float(ends[1])


def read_rows(data: pd.DataFrame, terms: list[Term], transfer: Hashable, market: Columns) -> Sample:
    buyer_columns = [name for term in terms for name in term.buyer]
    seller_columns = [name for term in terms for name in term.seller]
    named = [*buyer_columns, *seller_columns, transfer, *as_list(market)]
    data = as_pandas(data)
    require_columns(data, [name for name in named if name is not None])
    for name in buyer_columns:
        if name in seller_columns:
            raise InputError(
                f"Column {name!r} is used for both sides. Put the buyer's column first in every "
                "term, and the seller's second."
            )
    traits = [_read_traits(data, term) for term in terms]
    by_column = {name: values for each in traits for name, values in each.items()}
    has_buyer = _present(data, {name: by_column[name] for name in buyer_columns}, "buyer")
    has_seller = _present(data, {name: by_column[name] for name in seller_columns}, "seller")

    if (nobody := ~(has_buyer | has_seller)).any():
        raise InputError(
            f"There is neither a buyer nor a seller in {_rows(data, nobody)}: every trait is "
            "empty. Fill in the traits, or drop the row."
        )
    matched = has_buyer & has_seller
    if matched.sum() < 2:
        raise InputError(
            f"The estimator needs at least two matches, and the data has {matched.sum() or 'none'}"
            ". A match is one row that holds both the buyer's and the seller's traits."
        )
    prices = None if transfer is None else _read_prices(data, transfer, matched)
    buyers, sellers = (
        np.tile(np.where(has, 1.0, np.nan), (len(terms), 1)) for has in (has_buyer, has_seller)
    )
    functions = {}
    for k, (term, own) in enumerate(zip(terms, traits, strict=True)):
        if term.function is not None:
            functions[k] = PairValues(term, np.array([own[c] for c in term.buyer + term.seller]))
            continue
        for side, columns in ((buyers, term.buyer), (sellers, term.seller)):
            side[k] = own[columns[0]] if columns else side[k]
    return Sample(buyers.T, sellers.T, prices, _read_markets(data, as_list(market)), functions)


def _read_traits(data: pd.DataFrame, term: Term) -> dict[Hashable, Floats]:
    columns = term.buyer + term.seller
    if not term.categories:
        return {name: _read_numbers(data, name, term) for name in columns}
    known = [id_codes(data, [name])[0] >= 0 for name in columns]
    labels = np.array([data[name].to_numpy(dtype=object) for name in columns])
    codes, categories = pd.factorize(np.where(known, labels, np.nan).ravel())
    codes = codes.reshape(2, -1)
    if np.intersect1d(*codes).max(initial=-1) < 0:
        examples = " and ".join(repr(data[name].dropna().unique()[:3].tolist()) for name in columns)
        raise InputError(
            f"Columns {columns[0]!r} and {columns[1]!r} have no category in common: they start "
            f"{examples}. Write the categories in the same way on both sides."
        )
    buyers_only, sellers_only = (
        {_spelling(label): label for label in categories[np.setdiff1d(own[own >= 0], other)]}
        for own, other in (codes, codes[::-1])
    )
    if alike := sorted(buyers_only.keys() & sellers_only.keys()):
        warn(
            f"{term.name} counts {buyers_only[alike[0]]!r} in {columns[0]!r} and "
            f"{sellers_only[alike[0]]!r} in {columns[1]!r} as different categories. If they are "
            "one, write them in the same way."
        )
    return dict(zip(columns, np.where(codes < 0, np.nan, codes), strict=True))


def _spelling(label: object) -> str:
    return "".join(str(label).casefold().split()).removesuffix(".0").lstrip("0")


def _present(data: pd.DataFrame, traits: dict[Hashable, Floats], side: str) -> NDArray[np.bool_]:
    if not traits:
        raise InputError(f"No term uses a column of the {side}'s. Add one that does.")
    empty = np.isnan(list(traits.values()))
    absent = np.asarray(empty.all(axis=0))
    if (half := empty.any(axis=0) & ~absent).any():
        names, gaps = list(traits), empty[:, half.argmax()]
        raise InputError(
            f"The {side} is half filled in {_rows(data, half)}: {names[gaps.argmax()]!r} is "
            f"missing but {names[gaps.argmin()]!r} is not. Fill it in or drop the row; if the row "
            f"has no {side}, leave all the {side}'s columns empty."
        )
    return ~absent


def _read_numbers(data: pd.DataFrame, name: Hashable, term: Term | None = None) -> Floats:
    values = numeric_column(data, name)
    if (huge := np.abs(values) >= LARGEST).any():
        raise InputError(
            f"Column {name!r} has {values[huge][0]:g} in {_rows(data, huge)}, which is too large "
            "to multiply. Rescale the column, or make the value missing."
        )
    long = (np.abs(values) >= 2**53).any()
    if long and term and term.function and pd.Series(values).nunique() < data[name].nunique():
        warn(
            f"{term.name} keeps about 15 digits of {name!r}, so some of its values merge. If they "
            "are IDs, number them from 0, or compare them with matchid.same."
        )
    return values


def _read_prices(data: pd.DataFrame, transfer: Hashable, matched: NDArray[np.bool_]) -> Floats:
    prices = _read_numbers(data, transfer)
    if (unpriced := matched & np.isnan(prices)).any():
        raise InputError(
            f"The match in {_rows(data, unpriced)} has no price: {transfer!r} is missing. "
            "Fill it in, drop the row, or estimate without transfer=."
        )
    if (paid_alone := ~matched & (np.abs(prices) > 0)).any():
        raise InputError(
            f"The agent in {_rows(data, paid_alone)} is unmatched, yet {transfer!r} is "
            f"{prices[paid_alone][0]:g}. Fill in the partner's traits, or leave the price empty."
        )
    return prices.copy()


def _read_markets(data: pd.DataFrame, columns: list[Hashable]) -> Integers:
    if not columns:
        return np.zeros(len(data), dtype=np.int64)
    codes, labels = id_codes(data, columns)
    market = " and ".join(map(repr, columns))
    if (codes < 0).any():
        raise InputError(
            f"The market, {market}, is missing in {_rows(data, codes < 0)}. "
            "Fill it in, or drop the row."
        )
    if len(labels) == len(data):
        raise InputError(
            f"Every row has a market of its own in {market}, so there is nothing to compare. "
            "Name the column that groups agents who could have matched, or leave out market=."
        )
    return codes


def _rows(data: pd.DataFrame, where: NDArray[np.bool_]) -> str:
    others = int(where.sum()) - 1
    return row_name(data, int(where.argmax())) + (f" (and {others:,} more)" if others else "")
