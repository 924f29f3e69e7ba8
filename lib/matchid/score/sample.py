"""Check the table and the arguments of any of the three estimators, and convert them to arrays."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats, Integers
from ..display import Caution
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
from .sentinels import sentinel_cautions
from .terms import Term, side_columns

Bounds = Sequence[float] | Mapping[str, Sequence[float]]

DEFAULT_BOUNDS = (-10.0, 10.0)
TIDY = ["estimate", "std_error", "lower", "upper"]
# Products of two traits and a coefficient must stay within the range of a float.
LARGEST = 1e60
EXACT_INTEGERS = 2**53  # beyond this a double skips whole numbers
FOR_CATEGORIES = (
    "If it holds categories, compare them with matchid.same, or make dummies with "
    "pd.get_dummies(column, prefix=column.name, dtype=float).where(column.notna()). Plain "
    "get_dummies and .cat.codes would fill an absent partner's cells, and so turn singles into "
    "couples."
)
FOR_BANDS = (
    "For ordered bands, give each a number with column.map({band: number, ...}), or take pd.cut's "
    "midpoints with column.map(lambda band: band.mid, na_action='ignore')."
)


@dataclass(frozen=True, eq=False)
class PairValues:
    """A term that is not a product, with its traits. Call it on buyers' rows and sellers' rows."""

    term: Term
    traits: Floats  # (the buyer's columns and then the seller's, rows)

    @property
    def buyer_traits(self) -> Floats:
        return self.traits[: len(self.term.buyer)]

    @property
    def seller_traits(self) -> Floats:
        return self.traits[len(self.term.buyer) :]

    def __call__(self, buyers: Integers, sellers: Integers) -> Floats:
        name = self.term.name
        traits = [*self.buyer_traits[:, buyers], *self.seller_traits[:, sellers]]
        try:
            values = self._apply(traits)
        except Exception as error:  # whatever the user's function raises
            raise InputError(
                f"The term {name!r} failed with {error!r}. Its function is given {len(traits)} "
                "arrays, one for each column, and must return one number for each pair."
            ) from error
        if not (usable := np.abs(values) < LARGEST).all():
            at = usable.argmin()
            columns = self.term.buyer + self.term.seller
            pair = ", ".join(f"{c} = {x[at]:g}" for c, x in zip(columns, traits, strict=True))
            raise InputError(
                f"The term {name!r} is {values[at]:g} where {pair}. It must be a finite number for "
                "every buyer and seller of a market, whether or not they matched."
            )
        return values

    @np.errstate(all="ignore")
    def _apply(self, traits: list[Floats]) -> Floats:
        """Call the function on floats, which cannot wrap around, or else on integers."""
        assert self.term.function is not None
        try:
            values = self.term.function(*traits)
        except (LookupError, TypeError):
            whole = [x.astype(np.int64) if (x.astype(np.int32) == x).all() else x for x in traits]
            values = self.term.function(*whole)
        return np.ma.asarray(values, dtype=float).filled(np.nan).reshape(traits[0].shape)


@dataclass(frozen=True, eq=False)
class Sample:
    """The data as arrays: one row per match or unmatched agent, and one column per term.

    Term k is ``buyers[:, k] * sellers[:, k]``, unless it is among the ``functions``. An absent
    side is NaN.
    """

    buyers: Floats
    sellers: Floats
    prices: Floats | None
    markets: Integers
    functions: Mapping[int, PairValues]
    cautions: tuple[Caution, ...]  # about the rows, for the fit to raise

    @property
    def has_buyer(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.buyers[:, 0])

    @property
    def has_seller(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.sellers[:, 0])

    def traits(self) -> tuple[list[Floats], list[Floats]]:
        """Return the buyers' traits and the sellers', each as a list with one array per trait."""
        buyer_traits = list(self.buyers.T)
        seller_traits = list(self.sellers.T)
        for function in self.functions.values():
            buyer_traits.extend(function.buyer_traits)
            seller_traits.extend(function.seller_traits)
        return buyer_traits, seller_traits

    def values(self, buyers: Integers, sellers: Integers) -> Floats:
        """Return the terms (rows) for each pair (columns) of a buyer's row and a seller's row."""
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
    """Whether this is a real number of a usable size, and not a truth value."""
    return issubclass(type(value), Real) and type(value) is not bool and abs(value) < LARGEST


def read_box(bounds: Any, free: list[str]) -> Floats:
    """Return the search box, with one row of lower and upper limits per free coefficient."""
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


def read_rows(
    data: pd.DataFrame,
    terms: list[Term],
    transfer: Hashable,
    market: Columns,
    count: Floats | None = None,
) -> Sample:
    """Check the columns that a call names, and turn them into arrays.

    ``count`` is the number of households that each row stands for, if that is not one.
    """
    buyer_columns, seller_columns = side_columns(terms)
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
    buyer_traits = {name: by_column[name] for name in buyer_columns}
    seller_traits = {name: by_column[name] for name in seller_columns}
    has_buyer = _present(data, buyer_traits, "buyer")
    has_seller = _present(data, seller_traits, "seller")

    if (nobody := ~(has_buyer | has_seller)).any():
        raise InputError(
            f"There is neither a buyer nor a seller in {_rows(data, nobody)}: every trait is "
            "empty. Fill in the traits, or drop the row."
        )
    matched = has_buyer & has_seller
    if matched.sum() < 2:
        raise InputError(
            "The estimator needs at least two matches, and the data have "
            f"{matched.sum() or 'none'}. A match is one row that holds both the buyer's and the "
            "seller's traits."
        )
    prices = None if transfer is None else _read_prices(data, transfer, matched)

    # A side's factor in a product is 1, unless the term has a column of that side.
    buyers = np.tile(np.where(has_buyer, 1.0, np.nan), (len(terms), 1))
    sellers = np.tile(np.where(has_seller, 1.0, np.nan), (len(terms), 1))
    functions = {}
    for k, (term, own) in enumerate(zip(terms, traits, strict=True)):
        if term.function is not None:
            functions[k] = PairValues(term, np.array([own[c] for c in term.buyer + term.seller]))
            continue
        if term.buyer:
            buyers[k] = own[term.buyer[0]]
        if term.seller:
            sellers[k] = own[term.seller[0]]

    markets = _read_markets(data, as_list(market))
    count = np.ones(len(data)) if count is None else count
    cautions = sentinel_cautions(data, buyer_traits, seller_traits, count)
    return Sample(buyers.T, sellers.T, prices, markets, functions, cautions)


def _read_traits(data: pd.DataFrame, term: Term) -> dict[Hashable, Floats]:
    """Each of the term's columns as numbers, NaN where it is empty."""
    columns = term.buyer + term.seller
    if term.categories:
        return dict(zip(columns, _read_categories(data, term), strict=True))
    return {name: _read_numbers(data, name, term) for name in columns}


def _read_categories(data: pd.DataFrame, term: Term) -> Floats:
    """A row of codes for the buyer's column and one for the seller's, numbered alike."""
    columns = term.buyer + term.seller
    known = [id_codes(data, [name])[0] >= 0 for name in columns]
    labels = np.array([data[name].to_numpy(dtype=object) for name in columns])
    codes, categories = pd.factorize(np.where(known, labels, np.nan).ravel())
    codes = codes.reshape(2, -1)
    buyer_codes, seller_codes = (side[side >= 0] for side in codes)
    if not np.intersect1d(buyer_codes, seller_codes).size:
        examples = " and ".join(repr(data[name].dropna().unique()[:3].tolist()) for name in columns)
        raise InputError(
            f"Columns {columns[0]!r} and {columns[1]!r} have no category in common: they start "
            f"{examples}. Write the categories in the same way on both sides."
        )
    buyers_only = _by_spelling(categories[np.setdiff1d(buyer_codes, seller_codes)])
    sellers_only = _by_spelling(categories[np.setdiff1d(seller_codes, buyer_codes)])
    if alike := sorted(buyers_only.keys() & sellers_only.keys()):
        warn(
            f"{term.name} counts {buyers_only[alike[0]]!r} in {columns[0]!r} and "
            f"{sellers_only[alike[0]]!r} in {columns[1]!r} as different categories. If they are "
            "one, write them in the same way."
        )
    return np.where(codes < 0, np.nan, codes)


def _by_spelling(labels: Iterable[object]) -> dict[str, object]:
    """The labels, keyed by their text without case, spaces, a last ".0" or leading zeros."""
    return {
        "".join(str(label).casefold().split()).removesuffix(".0").lstrip("0"): label
        for label in labels
    }


def _present(data: pd.DataFrame, traits: dict[Hashable, Floats], side: str) -> NDArray[np.bool_]:
    """The rows that have an agent of this side. Its traits must be all filled or all empty."""
    if not traits:
        raise InputError(f"No term uses a column of the {side}'s traits. Add a term that does.")
    empty = np.isnan(list(traits.values()))
    absent = np.asarray(empty.all(axis=0))
    if (half := empty.any(axis=0) & ~absent).any():
        names = list(traits)
        gaps = empty[:, half.argmax()]
        raise InputError(
            f"The {side}'s traits are incomplete in {_rows(data, half)}: {names[gaps.argmax()]!r} "
            f"is missing but {names[gaps.argmin()]!r} is not. Fill it in or drop the row. If the "
            f"row has no {side}, leave all the {side}'s columns empty, including dummies and "
            "codes."
        )
    return ~absent


def _read_numbers(data: pd.DataFrame, name: Hashable, term: Term | None = None) -> Floats:
    values = numeric_column(data, name, f"{FOR_CATEGORIES} {FOR_BANDS}" if term else "")
    if (huge := np.abs(values) >= LARGEST).any():
        raise InputError(
            f"Column {name!r} has {values[huge][0]:g} in {_rows(data, huge)}, which is too large "
            "to multiply. Rescale the column, or make the value missing."
        )
    is_long = (np.abs(values) >= EXACT_INTEGERS).any()
    if is_long and term and term.function and pd.Series(values).nunique() < data[name].nunique():
        warn(
            f"{term.name} keeps about 15 digits of {name!r}, so some of its values merge. If they "
            "are IDs, number them from 0, or compare them with matchid.same; otherwise subtract "
            "a round number from the column."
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
    """The first of these rows by name, and how many more there are."""
    others = int(where.sum()) - 1
    return row_name(data, int(where.argmax())) + (f" (and {others:,} more)" if others else "")
