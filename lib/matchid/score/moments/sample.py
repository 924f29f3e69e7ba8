"""Every possible pair of the observed markets, in the form that the simulations take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Integers
from ...errors import InputError
from ...inputs import listed
from ..collinearity import collinear
from ..sample import Sample

SIDES = ("buyers", "sellers")
MAX_PAIRS = 10_000_000  # each term then takes 80 MB
MAX_SIDE = 16_000  # just under the solver's limit, augmenting.MAX_AGENTS
PAIRS_PER_CALL = 100_000  # bounds the memory that a user's function takes
# In a term's sum of squares. Demeaning leaves rounding of about 1e-16 of each value.
ROUNDING = 1e-28

# Agents look like a few types if each has many twins (agents with the same traits), and the
# effective number of types is this small on one side, or on both. Two traits of four or five values
# each make about 13. The stored study costs_warnings measures how often these limits flag types,
# places in a larger agent, and traits that are merely rounded.
MANY_TWINS = 4
FEW_ON_ONE = 8.5
FEW_ON_BOTH = 11
NEARLY_ALL = 0.9
UNEVEN = 2.5  # the ratio of the gaps' quartiles: 1 on a grid, and 4.8 between random numbers
FEWEST_GAPS = 4  # one for each quarter


@dataclass(frozen=True, eq=False)
class Pairs:
    """The markets' tables of pairs, end to end, each with its shorter side as the rows.

    The terms are recombined to be orthonormal over the pairs, so that their units do not matter.
    """

    terms: Floats  # (terms, pairs + 1); the last column, that of an agent alone, is zero
    shapes: Integers  # (markets, 2)
    matching: Integers  # for each row, its pair's position, or -1
    to_given: Floats  # from coefficients on these terms to those on the terms as given
    identified: NDArray[np.bool_]  # of the terms as given
    all_matched: bool  # whether every row has a partner, so that the simulations give it one

    @property
    def n_matches(self) -> int:
        return int((self.matching >= 0).sum())

    def gaps(self, matchings: Integers) -> Floats:
        """Each term's sum over each matching, less its sum over the observed one."""
        observed = self.terms.take(self.matching, axis=1).sum(axis=1)
        return self.terms.take(matchings, axis=1).sum(axis=2).T - observed


def list_pairs(sample: Sample, names: list[str]) -> Pairs:
    """The terms' values for every buyer and seller who share a market, and who matched whom."""
    _check_size(sample)
    buyers, sellers, shapes = _grids(sample)
    terms = np.zeros((len(names), len(buyers) + 1))
    for start in range(0, len(buyers), PAIRS_PER_CALL):
        part = slice(start, min(start + PAIRS_PER_CALL, len(buyers)))
        terms[:, part] = sample.values(buyers[part], sellers[part])

    matches = np.flatnonzero(buyers == sellers)  # partners share a row of the data
    rows, columns = shapes.T
    row_ends = columns.repeat(rows).cumsum()
    matching = np.full(rows.sum(), -1)
    matching[np.searchsorted(row_ends, matches, side="right")] = matches
    all_matched = len(matches) == len(matching)

    sums_of_squares = np.einsum("kp,kp->k", terms, terms)
    if all_matched:
        _remove_one_sided(terms, shapes)
    products = terms @ terms.T
    identified = products.diagonal() > ROUNDING * sums_of_squares
    products *= np.outer(identified, identified) / len(buyers)
    _check_terms(names, products, all_matched)

    # With the mean products L L', the terms L⁻¹ terms are orthonormal.
    L = np.linalg.cholesky(products[identified][:, identified])
    to_given = np.zeros((len(names), len(L)))
    to_given[identified] = np.linalg.inv(L).T
    return Pairs(to_given.T @ terms, shapes, matching, to_given, identified, all_matched)


def _check_size(sample: Sample) -> None:
    buyers = np.bincount(sample.markets, sample.has_buyer)
    sellers = np.bincount(sample.markets, sample.has_seller)
    pairs = int(buyers @ sellers)
    side = int(np.max([buyers, sellers]))
    if pairs > MAX_PAIRS or side > MAX_SIDE:
        raise InputError(
            f"The data have {pairs:,} possible pairs, and up to {side:,} agents on one side of a "
            f"market. The limits are {MAX_PAIRS:,} and {MAX_SIDE:,}. If the rows come from "
            "separate markets, name that column with market=, or keep fewer entire markets. Do not "
            "sample rows from a market: use choo_siow or max_score for that."
        )


def _grids(sample: Sample) -> tuple[Integers, Integers, Integers]:
    """The data's rows of each pair's buyer and of its seller, and the shapes of the tables."""
    has_buyer = sample.has_buyer
    has_seller = sample.has_seller
    by_market = np.argsort(sample.markets, kind="stable")
    grids = []
    for rows in np.split(by_market, np.bincount(sample.markets).cumsum()[:-1]):
        buyers = rows[has_buyer[rows]]
        sellers = rows[has_seller[rows]]
        if len(buyers) and len(sellers):
            grid = np.array(np.meshgrid(buyers, sellers, indexing="ij"))
            grids.append(grid if len(buyers) <= len(sellers) else grid.transpose(0, 2, 1))
    buyers, sellers = np.hstack([grid.reshape(2, -1) for grid in grids])
    return buyers, sellers, np.array([grid.shape[1:] for grid in grids])


def crowded_sides(sample: Sample) -> list[str]:
    """Return the sides whose agents look like a few types, or like places in larger agents.

    Such agents would share their shocks. Rounding also gives agents identical traits, but it leaves
    many types, with evenly spaced values.
    """
    types = [_effective_types(np.transpose(traits), sample.markets) for traits in sample.traits()]
    few = FEW_ON_BOTH if max(types) <= FEW_ON_BOTH else FEW_ON_ONE
    return [side for side, count in zip(SIDES, types, strict=True) if count <= few]


def _effective_types(traits: Floats, markets: Integers) -> float:
    """Return a side's effective number of types, 1 / P(two agents of a market are twins).

    Twins are agents with the same traits. The result is infinite if twins are too few to matter. It
    is 0 if nearly every agent has a twin although a trait is unevenly spaced, since that suggests
    places in larger agents, such as a college's, rather than rounding.
    """
    present = ~np.isnan(traits[:, 0])
    traits = traits[present]
    markets = markets[present]
    kinds = np.unique(np.c_[markets, traits], axis=0, return_inverse=True)[1].ravel()
    twins = np.bincount(kinds)[kinds] - 1
    others = np.bincount(markets)[markets] - 1
    if (twins > 0).mean() > NEARLY_ALL and any(map(_unevenly_spaced, traits.T)):
        return 0
    if twins.mean() < MANY_TWINS:
        return np.inf
    return float(others.mean() / twins.mean())


def _unevenly_spaced(values: Floats) -> bool:
    gaps = np.diff(np.unique(values))
    if len(gaps) < FEWEST_GAPS:
        return False
    lower, upper = np.quantile(gaps, [0.25, 0.75])
    return bool(upper > UNEVEN * lower)


def _remove_one_sided(terms: Floats, shapes: Integers) -> None:
    """Demean the terms in place, within each agent who is certain to be matched.

    What such an agent brings to every partner alike cannot affect the matching.
    """
    first = 0
    for rows, columns in shapes:
        table = terms[:, first : first + rows * columns].reshape(-1, rows, columns)
        table -= table.mean(axis=2, keepdims=True)
        if rows == columns:
            table -= table.mean(axis=1, keepdims=True)
        first += rows * columns


def _check_terms(names: list[str], products: Floats, all_matched: bool) -> None:
    why = ""
    if all_matched:
        why = " With nobody unmatched, a term in one partner's traits alone has no effect."
    if products[0, 0] == 0:
        raise InputError(
            f"The first term, {names[0]!r}, cannot affect who matches, so it cannot set the scale."
            f"{why} Put first a term that matters."
        )
    if (tied := collinear(products)).any():
        raise InputError(
            f"{listed(names, tied)} are collinear over the possible pairs, so they are not "
            f"separately identified.{why} Drop one of the terms, or centre any trait whose mean is "
            "far from zero."
        )
