"""The terms of the surplus: products of two traits, and other functions of the two partners."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from ..inputs import Columns, as_list


@dataclass(frozen=True)
class Term:
    """A term of the surplus: its name, the columns that it uses on each side, and its function."""

    name: str
    buyer: tuple[Hashable, ...]
    seller: tuple[Hashable, ...]
    function: Callable[..., ArrayLike] | None = None  # None for a product
    categories: bool = False


Terms = Iterable[Term | tuple[Hashable, Hashable]]

DIGITS = 12  # with the thousandth that as_decimals allows, the 15 digits that a double keeps


def distance(buyer: Columns, seller: Columns, *, name: str | None = None) -> Term:
    """Make a term of the surplus that is the distance between the two partners.

    Parameters
    ----------
    buyer : str or list of str
        The buyer's column, for an absolute difference, or its coordinates, for the Euclidean
        distance. Degrees of latitude and longitude are not such coordinates: project them first, or
        write the great-circle distance with :func:`pair_term`.
    seller : str or list of str
        The seller's column or coordinates, in the same order as the buyer's.
    name : str, optional
        The coefficient's name. The default is ``"distance(buyer's column, seller's column)"``.

    Returns
    -------
    Term
        An entry for the ``terms`` of :func:`max_score`, :func:`simulated_moments` or
        :func:`choo_siow`.

    See Also
    --------
    same : Make a term for partners in the same category.
    pair_term : Make a term from any function of the partners' traits.

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(100)
    >>> terms = [("huseduc", "educ"), matchid.distance("husage", "age")]
    >>> matchid.max_score(couples, terms).coef.round(1).to_dict()
    {'distance(husage, age)': -2.4}
    """
    term = _term("distance", _distance, buyer, seller, name)
    if len(term.buyer) != len(term.seller):
        raise InputError(
            f"{term.name} needs as many coordinates for the buyer as for the seller, but has "
            f"{len(term.buyer)} and {len(term.seller)}."
        )
    return term


def same(buyer: Hashable, seller: Hashable, *, name: str | None = None) -> Term:
    """Make a term of the surplus that is 1 if the partners share a category, and 0 if not.

    Parameters
    ----------
    buyer : str
        The buyer's column of categories, as text or as codes. Leave it empty in a row that has no
        buyer.
    seller : str
        The seller's column of categories, written in the same way as the buyer's.
    name : str, optional
        The coefficient's name. The default is ``"same(buyer's column, seller's column)"``.

    Returns
    -------
    Term
        An entry for the ``terms`` of :func:`max_score`, :func:`simulated_moments` or
        :func:`choo_siow`.

    See Also
    --------
    distance : Make a term for the distance between the partners.
    pair_term : Make a term from any function of the partners' traits.

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(100)
    >>> terms = [matchid.distance("husage", "age"),
    ...          matchid.same("huseduc", "educ")]
    >>> matchid.max_score(couples, terms, scale=-1).coef.round(1).to_dict()
    {'same(huseduc, educ)': 2.5}
    """
    term = _term("same", np.equal, buyer, seller, name)
    if len(term.buyer) + len(term.seller) > 2:
        raise InputError(f"{term.name} takes one column per side. Combine the columns into one.")
    return replace(term, categories=True)


def pair_term(
    function: Callable[..., ArrayLike], buyer: Columns, seller: Columns, *, name: str | None = None
) -> Term:
    """Make a term of the surplus from your own function of the two partners' traits.

    Parameters
    ----------
    function : callable
        It receives one array for each of the buyer's columns and then one for each of the seller's,
        with one entry per possible pair, and returns an array of the pairs' values. A pair's value
        must depend on its own traits alone. The function is never called for an absent partner. The
        arrays hold floats, but whole numbers become integers if the function needs that, as it does
        to look a pair up in a table: ``lambda b, s: miles[b, s]``.

        A :func:`max_score` fit calls the function again for its intervals, summary and plots, and
        raises an error if the values have changed. So in a loop, bind the loop's variable:
        ``lambda b, s, k=k: abs(b - s) ** k``.
    buyer : str or list of str
        The buyer's columns, which must hold numbers.
    seller : str or list of str
        The seller's columns, which must hold numbers.
    name : str, optional
        The coefficient's name. The default is the function's name followed by the columns.

    Returns
    -------
    Term
        An entry for the ``terms`` of :func:`max_score`, :func:`simulated_moments` or
        :func:`choo_siow`.

    See Also
    --------
    distance : Make a term for the distance between the partners.
    same : Make a term for partners in the same category.

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(100)
    >>> older = matchid.pair_term(lambda his, hers: his > hers, "husage", "age",
    ...                           name="he is older")
    >>> terms = [matchid.distance("husage", "age"), older]
    >>> matchid.max_score(couples, terms, scale=-1).coef.round(1).to_dict()
    {'he is older': 1.0}
    """
    if not callable(function):
        raise InputError(
            f"pair_term takes a function first, not {function!r}, as in "
            'pair_term(np.minimum, "size_b", "size_s").'
        )
    label = getattr(function, "__name__", "function").strip("<>")
    return _term(label, function, buyer, seller, name)


def read_terms(terms: Any, constant: bool) -> list[Term]:
    """The terms that a user gave, with pairs of columns as products, and then the constant."""
    example = 'terms=[("size_b", "size_s"), matchid.distance("x_b", "x_s")]'
    given = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else []
    if not given:
        raise InputError(f"terms={terms!r} must be a list of pairs of columns, such as {example}.")
    read = [term if isinstance(term, Term) else _product(term, example) for term in given]
    if not isinstance(constant, bool | np.bool_):
        raise InputError(f"constant={constant!r} must be True or False.")
    if constant:
        read.append(Term("constant", (), ()))
    names = [term.name for term in read]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two terms are named {name!r}. Drop one, or rename its column.")
    return read


def side_columns(terms: list[Term]) -> tuple[list[Hashable], list[Hashable]]:
    """The buyer's columns that these terms read, and the seller's, each once."""
    buyer = dict.fromkeys(name for term in terms for name in term.buyer)
    seller = dict.fromkeys(name for term in terms for name in term.seller)
    return list(buyer), list(seller)


def as_decimals(values: Floats, size: Floats, digits: int) -> Floats:
    """Undo the rounding error in sums of decimals, whose parts were as large as ``size``.

    Otherwise 170.3 - 170.1 and 0.2 would differ. A value moves only if it lies within a thousandth
    of the last place of a decimal with so many digits.
    """
    whole_digits = np.ceil(np.log10(np.maximum(size, 1e-200)))  # a size of 0 has no logarithm
    unit = 10.0 ** (digits - whole_digits)
    whole = np.rint(values * unit)
    return np.where(np.abs(values * unit - whole) < 1e-3, whole / unit, values)


def _distance(*traits: Floats) -> Floats:
    """The Euclidean distance between the first half of the traits and the second."""
    buyer, seller = np.split(np.array(traits), 2)
    differences = as_decimals(buyer - seller, np.abs(buyer) + np.abs(seller), DIGITS)
    return np.linalg.norm(differences, axis=0)


def _product(pair: Any, example: str) -> Term:
    """The term that a pair of columns stands for. None in place of a column counts as 1."""
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not is_pair or not all(isinstance(c, Hashable) for c in pair) or tuple(pair) == (None, None):
        hint = " Wrap a function in matchid.pair_term." if callable(pair) else ""
        raise InputError(
            f"The term {pair!r} must pair a buyer's column with a seller's, as in {example}.{hint}"
        )
    buyer, seller = (() if column is None else (column,) for column in pair)
    return Term("*".join(map(str, buyer + seller)), buyer, seller)


def _term(
    label: str, function: Callable[..., ArrayLike], buyer: Columns, seller: Columns, name: Any
) -> Term:
    """A function of these columns, named after them and the label unless it has a name."""
    sides = tuple(as_list(buyer)), tuple(as_list(seller))
    if not all(side and all(isinstance(column, Hashable) for column in side) for side in sides):
        raise InputError(f"{label} needs the name of a buyer's column and that of a seller's.")
    default = f"{label}({', '.join(map(str, sides[0] + sides[1]))})"
    return Term(default if name is None else str(name), *sides, function)
