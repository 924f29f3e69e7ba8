"""Every possible pair of the observed markets, in the form that the simulations take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Integers
from ...errors import InputError
from ..cautions import collinear, listed
from ..sample import Sample

MAX_PAIRS, MAX_SIDE = 10_000_000, 16_000
PAIRS_A_CALL = 100_000
# Agents look like a table of types if they have many twins and, in effect, so few types on one
# side, or on both. Two traits of four or five values each make about 13.
MANY_TWINS, FEW_ON_ONE, FEW_ON_BOTH = 4, 8.5, 11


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
    markets, has_buyer, has_seller = sample.markets, sample.has_buyer, sample.has_seller
    counts = [np.bincount(markets, has) for has in (has_buyer, has_seller)]
    pairs, side = int(counts[0] @ counts[1]), int(np.max(counts))
    if pairs > MAX_PAIRS or side > MAX_SIDE:
        raise InputError(
            f"The data has {pairs:,} possible pairs, and up to {side:,} agents on a side of a "
            f"market. The limits are {MAX_PAIRS:,} and {MAX_SIDE:,}. If the rows come from "
            "separate markets, name that column with market=, or keep fewer whole markets. Do not "
            "sample rows from a market: use choo_siow or max_score for that."
        )
    grids = []
    for rows in np.split(np.argsort(markets, kind="stable"), np.bincount(markets).cumsum()[:-1]):
        buyers, sellers = rows[has_buyer[rows]], rows[has_seller[rows]]
        if len(buyers) and len(sellers):
            grid = np.array(np.meshgrid(buyers, sellers, indexing="ij"))
            grids.append(grid if len(buyers) <= len(sellers) else grid.transpose(0, 2, 1))
    shapes = np.array([grid.shape[1:] for grid in grids])
    buyers, sellers = np.hstack([grid.reshape(2, -1) for grid in grids])
    terms = np.zeros((len(names), len(buyers) + 1))
    for start in range(0, len(buyers), PAIRS_A_CALL):
        part = slice(start, min(start + PAIRS_A_CALL, len(buyers)))
        terms[:, part] = sample.values(buyers[part], sellers[part])

    matches = np.flatnonzero(buyers == sellers)  # partners share a row of the data
    matching = np.full(shapes[:, 0].sum(), -1)
    row_ends = shapes[:, 1].repeat(shapes[:, 0]).cumsum()
    matching[np.searchsorted(row_ends, matches, side="right")] = matches
    all_matched = len(matches) == len(matching)
    sizes = np.einsum("kp,kp->k", terms, terms)
    if all_matched:
        _remove_one_sided(terms, shapes)
    products = terms @ terms.T
    identified = products.diagonal() > 1e-28 * sizes
    products *= np.outer(identified, identified) / len(buyers)
    _check_terms(names, products, all_matched)
    to_given = np.zeros((len(names), identified.sum()))
    to_given[identified] = np.linalg.inv(np.linalg.cholesky(products[identified][:, identified])).T
    return Pairs(to_given.T @ terms, shapes, matching, to_given, identified, all_matched)


def crowded_sides(sample: Sample) -> list[str]:
    """The sides whose agents look like a few types, or like the places of larger agents.

    Either kind would share its shocks. Rounding also gives agents twins, but leaves many types,
    and evenly spaced values.
    """
    types = {}
    for name, products in ("buyers", sample.buyers), ("sellers", sample.sellers):
        has = ~np.isnan(products[:, 0])
        markets, columns = sample.markets[has], [*products.T]
        for each in sample.functions.values():
            columns += [*np.split(each.traits, [len(each.term.buyer)])[name == "sellers"]]
        traits = np.transpose(columns)[has]
        kinds = np.unique(np.c_[markets, traits], axis=0, return_inverse=True)[1].ravel()
        twins, others = (np.bincount(group)[group] - 1 for group in (kinds, markets))
        types[name] = others.mean() / twins.mean() if twins.mean() >= MANY_TWINS else np.inf
        if (twins > 0).mean() > 0.9 and any(map(_unevenly_spaced, traits.T)):
            types[name] = 0
    few = FEW_ON_BOTH if max(types.values()) <= FEW_ON_BOTH else FEW_ON_ONE
    return [name for name, count in types.items() if count <= few]


def _unevenly_spaced(values: Floats) -> bool:
    """The quartiles of the gaps are equal on a grid, and 1 to 4.8 between random numbers."""
    gaps = np.diff(np.unique(values))
    return len(gaps) > 3 and bool(np.quantile(gaps, 0.75) > 2.5 * np.quantile(gaps, 0.25))


def _remove_one_sided(terms: Floats, shapes: Integers) -> None:
    """What an agent brings to any partner cannot move a matching in which it is sure of one."""
    first = 0
    for rows, columns in shapes:
        table = terms[:, first : first + rows * columns].reshape(-1, rows, columns)
        table -= table.mean(axis=2, keepdims=True)
        if rows == columns:
            table -= table.mean(axis=1, keepdims=True)
        first += rows * columns


def _check_terms(names: list[str], products: Floats, all_matched: bool) -> None:
    why = " With nobody unmatched, what depends on one partner alone cancels." * all_matched
    if products[0, 0] == 0:
        raise InputError(
            f"The first term, {names[0]!r}, cannot affect who matches, so it cannot set the scale."
            f"{why} Put first a term that matters."
        )
    if (tied := collinear(products)).any():
        raise InputError(
            f"{listed(names, tied)} are collinear over the possible pairs, so they are not "
            f"identified apart.{why} Drop one of the terms, or centre a trait far from zero."
        )
