"""The inequalities that a stable matching implies, and the score that counts them.

With surplus linear in the free coefficients, each inequality reads ``a[0] + a[1:] @ point >= 0``.
For rows (b, s) and (b', s') with prices p and p', the left side is

    f(b, s) + f(b', s') - f(b, s') - f(b', s)    without transfers,
    f(b, s) - f(b, s') - (p - p')                with them,
    f(b, s) - p                                  for individual rationality,

and f is zero where a side is absent. See "From stability to inequalities" in the chapter on
matching costs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ...arrays import Floats, Integers
from ...compiled import VECTORISE, compiled, in_place
from ..sample import PairValues
from ..terms import as_decimals

# A sum this small, relative to its terms, is a tie that rounding has disturbed. It is some hundreds
# of rounding errors, of 2e-16 each.
TIE = 1e-13
ONE_ROUNDING = 4e-16  # relative: a decimal is rounded when it is stored, and when it is divided
CANCELLED = 1e-15  # relative: what a few such roundings leave of two equal products
MOST_DECIMALS = 9  # a column with more is taken to be continuous
SINGLE_PRECISION = 1e6  # single precision keeps any decimal of six digits
# These set the speed and the memory, and no result.
BLOCK = 512  # inequalities scored at a time
ROWS_PER_COUNT = 2_000_000  # counting takes more memory than the rows do
PAIRS_PER_CALL = 100_000  # of a term's function
ROWS_PROBED = 50_000  # to see whether merging is worth its time
FEWEST_REPEATS = 0.1  # the share of those rows that must repeat


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Weighted inequalities: the pairwise ones, then individual rationality for each match."""

    rows: Floats  # (1 + free coefficients, inequalities), so that each term is contiguous
    weights: Floats
    n_pairwise: int
    n_matches: int

    def with_ir_weight(self, ir_weight: float) -> "Inequalities":
        weights = self.weights.copy()
        weights[len(weights) - self.n_matches :] = ir_weight
        return replace(self, weights=weights)

    def score(self, point: ArrayLike, *, ties: bool = True) -> float:
        """The weight of the inequalities that hold at a point."""
        at = np.array(point, dtype=float)
        slack = TIE if ties else -TIE
        return weight_satisfied(self.rows, self.weights, self.n_matches, at, slack, np.empty(BLOCK))

    def profile(self, point: ArrayLike, axis: int, values: Floats) -> Floats:
        """The score as one coefficient runs through increasing, evenly spaced values."""
        others = np.where(np.arange(np.size(point)) == axis, 0.0, point)
        return _sweep(self.rows, self.weights, others, axis, values)[:-1].cumsum()


def build_inequalities(
    buyers: Floats,
    sellers: Floats,
    prices: Floats | None = None,
    *,
    markets: Integers | None = None,
    functions: Mapping[int, PairValues] | None = None,
    scale: float | None = 1.0,
    ir_weight: float = 0.0,
    picks: Integers | None = None,
) -> Inequalities:
    """Compare every two rows of each market, or only the comparisons numbered in ``picks``.

    The arrays are those of a ``Sample``, and ``scale`` is the first coefficient (None if free).
    """
    markets = np.zeros(len(buyers), dtype=np.int64) if markets is None else markets
    order = np.argsort(markets, kind="stable")
    matched = np.flatnonzero(~np.isnan(buyers[order, 0] + sellers[order, 0]))
    paid = np.zeros(len(order)) if prices is None else prices
    # The buyers' traits, the sellers' and the price, by market, and a last row for no agent.
    columns = np.zeros((2 * buyers.shape[1] + 1, len(order) + 1))
    columns[:, :-1] = np.vstack([buyers.T, sellers.T, paid]).take(order, axis=1)
    columns[np.isnan(columns)] = 0
    units = np.ones(len(columns))
    _remove_decimals(columns, units)

    runs = _comparisons(np.bincount(markets), ordered=prices is not None)
    if picks is not None:
        runs = _pick(runs, picks)
    n_pairwise = int(runs[2].sum())
    # Individual rationality compares a match with the last row, whose traits and price are zero.
    alone = np.array([matched, np.full_like(matched, len(order)), np.ones_like(matched)])
    runs = np.concatenate([runs, alone], axis=1)

    n_terms = buyers.shape[1]
    first_row = 1 if scale is None else 0  # a fixed first term belongs to a[0]
    rows = np.empty((first_row + n_terms, n_pairwise + len(matched)))
    swap = float(prices is None)
    products = np.ones(n_terms, dtype=np.bool_)
    for k, function in (functions or {}).items():
        products[k] = False
        _fill_function(rows[first_row + k], runs, function, order, swap)
    _fill(rows, runs, columns, units, products, swap, float(scale or 0))
    weights = np.ones(rows.shape[1])
    weights[n_pairwise:] = ir_weight
    return Inequalities(rows, weights, n_pairwise, len(matched))


def merge_duplicates(inequalities: Inequalities) -> Inequalities:
    """Merge identical inequalities, which discrete traits produce, and add up their weights."""
    rows = inequalities.rows
    weights = inequalities.weights
    pairwise = inequalities.n_pairwise
    table = pd.DataFrame(rows[:, :pairwise].T, copy=False)
    probe = table[:: max(pairwise // ROWS_PROBED, 1)]
    if probe.duplicated().mean() < FEWEST_REPEATS:
        return inequalities
    starts = range(0, pairwise, ROWS_PER_COUNT)
    counts = pd.concat(table[k : k + ROWS_PER_COUNT].value_counts(sort=False) for k in starts)
    counts = counts.groupby(level=list(table), sort=False).sum()
    kept = np.hstack([counts.index.to_frame().to_numpy().T, rows[:, pairwise:]])
    merged = np.concatenate([counts.to_numpy(), weights[pairwise:]])
    return replace(inequalities, rows=np.ascontiguousarray(kept), weights=merged)


def _comparisons(sizes: Integers, ordered: bool) -> Integers:
    """Return the pairs of rows to compare, as runs of consecutive rows.

    Each column holds a row, the first row that it is compared with, and the number of such rows.
    """
    ends = sizes.cumsum().repeat(sizes)
    row = np.arange(len(ends))
    later = np.array([row, row + 1, ends - row - 1])
    if not ordered:
        return later
    starts = ends - sizes.repeat(sizes)
    earlier = np.array([row, starts, row - starts])
    return np.concatenate([later, earlier], axis=1)


def _pick(runs: Integers, picks: Integers) -> Integers:
    """The comparisons with these numbers, each as a run of one."""
    row, first, count = runs
    ends = count.cumsum()
    run = np.searchsorted(ends, picks, side="right")
    partner = (first + count - ends)[run] + picks
    return np.array([row[run], partner, np.ones_like(picks)])


def _fill_function(
    gains: Floats, runs: Integers, function: PairValues, order: Integers, swap: float
) -> None:
    """Fill ``gains`` with a term's part in each inequality, for a term that is not a product."""
    traits = np.pad(function.traits[:, order], ((0, 0), (0, 1)), constant_values=np.nan)
    has_buyer, has_seller = ~np.isnan(traits[[0, -1]])
    traits = np.ascontiguousarray(np.nan_to_num(traits))
    units = np.ones(len(traits))
    _remove_decimals(traits, units)
    function = PairValues(function.term, traits / units[:, None])

    def value(buyers: Integers, sellers: Integers) -> Floats:
        values = np.zeros(len(buyers))
        real = has_buyer[buyers] & has_seller[sellers]
        if real.any():
            values[real] = function(buyers[real], sellers[real])
        return values

    every_row = np.arange(len(has_buyer))
    kept = value(every_row, every_row)
    step = max(PAIRS_PER_CALL, runs.shape[1] // 10)  # each call of _pick reads all the runs
    for start in range(0, len(gains), step):
        own, other, _ = _pick(runs, np.arange(start, min(start + step, len(gains))))
        parts = [kept[own], -value(own, other)]
        if swap:
            parts += [kept[other], -value(other, own)]
        size = np.abs(parts).sum(axis=0)
        gains[start : start + step] = as_decimals(np.sum(parts, 0), size, MOST_DECIMALS)


@in_place()
def _remove_decimals(columns: Floats, units: Floats) -> None:
    """Turn columns of short decimals into whole numbers, whose differences are exact.

    Otherwise 170.3 - 170.1 and 0.2 would differ, and the gap would pass for a region. Decimals
    stored in single precision, as Stata stores them, are recognised too.
    """
    for k in range(len(columns)):
        column = columns[k]
        unit = 1.0
        while unit <= 10**MOST_DECIMALS:
            for value in column:
                whole = np.rint(value * unit)
                single = abs(whole) < SINGLE_PRECISION and np.float32(whole / unit) == value
                if abs(whole / unit - value) > ONE_ROUNDING * abs(value) and not single:
                    break
            else:
                for i in range(len(column)):
                    column[i] = np.rint(column[i] * unit)
                units[k] = unit
                break
            unit *= 10


@in_place()
def _fill(
    rows: Floats,
    runs: Integers,
    columns: Floats,
    units: Floats,
    products: NDArray[np.bool_],
    swap: float,
    scale: float,
) -> None:
    """Fill ``rows`` with each inequality's intercept and its slopes on the product terms.

    Without transfers (``swap`` is 1), two matches are compared with swapping partners, and a
    product x y contributes (x - x') (y - y'). With transfers (``swap`` is 0), a buyer compares its
    seller with another, and the product contributes x (y - y').

    ``columns`` holds the buyers' traits, the sellers' traits and the price, each times its unit.
    The rows of terms that are not products are filled already.
    """
    terms = len(columns) // 2
    shift = len(rows) - terms  # 1 if the first term has a free coefficient
    at = 0
    for run in range(runs.shape[1]):
        own, first, count = runs[0, run], runs[1, run], runs[2, run]
        for k in range(terms):
            if not products[k]:
                continue
            out = rows[k + shift, at:]
            x_other = columns[k, first:]
            y_other = columns[terms + k, first:]
            x, y = columns[k, own], columns[terms + k, own]
            # The fixed term stays in whole numbers until the price has been subtracted.
            unit = units[k] * units[terms + k] if k + shift > 0 else 1.0
            for i in range(count):
                out[i] = (x - swap * x_other[i]) * (y - y_other[i]) / unit
        # The fixed term and the price may cancel, so they are subtracted as whole numbers.
        out = rows[0, at:]
        paid = columns[-1, own]
        paid_other = columns[-1, first:]
        unit = units[0] * units[terms]
        price_unit = units[-1]
        for i in range(count):
            dearer = (paid - paid_other[i]) * unit
            known = -dearer if shift else scale * out[i] * price_unit - dearer
            out[i] = 0.0 if abs(known) <= CANCELLED * abs(dearer) else known / (unit * price_unit)
        at += count
    # 0 >= 0 always holds. Written as 1 >= 0, it needs no special case anywhere else.
    for i in range(at):
        if rows[0, i] == 0:
            for k in range(1, len(rows)):
                if rows[k, i] != 0:
                    break
            else:
                rows[0, i] = 1.0


@in_place(fastmath=VECTORISE)
def weight_satisfied(
    rows: Floats, weights: Floats, n_matches: int, point: Floats, slack: float, scratch: Floats
) -> float:
    """Return the total weight of the inequalities that hold, with relative tolerance ``slack``."""
    pairwise = len(weights) - n_matches
    total = rational = 0.0
    start = 0
    last = len(point)
    # The last two terms are added as the weights are; any before them, a block at a time.
    x = point[last - 1]
    y = point[last - 2] if last > 1 else 0.0
    while start < len(weights):
        stop = pairwise if start < pairwise else len(weights)  # no block holds both kinds
        count = min(BLOCK, stop - start)
        known = rows[0, start:]
        if last > 2:
            for i in range(count):
                scratch[i] = known[i] + slack * abs(known[i])
            known = scratch
        for k in range(last - 2):
            slope = rows[k + 1, start:]
            coefficient = point[k]
            for i in range(count):
                term = slope[i] * coefficient
                scratch[i] += term + slack * abs(term)
        first = rows[last, start:]
        second = rows[last - 1, start:]
        weight = weights[start:]
        held = weighed = 0.0
        for i in range(count):
            a, b, c = known[i], first[i] * x, second[i] * y
            if a + b + c + slack * (abs(a) + abs(b) + abs(c)) >= 0:
                held += 1.0
                weighed += weight[i]
        # λ multiplies a count, so that equal scores are equal to the last digit.
        if start < pairwise:
            total += weighed
        else:
            rational += held
        start += count
    if n_matches:
        total += rational * weights[-1]
    return total


@compiled(error_model="numpy")
def _sweep(rows: Floats, weights: Floats, others: Floats, axis: int, values: Floats) -> Floats:
    """The changes in the score, at the grid points where inequalities start or stop holding.

    At grid point g an inequality is value + slope * step * g, which is zero at one ``root``.
    """
    first = values[0]
    count = float(len(values))
    changes = np.zeros(len(values) + 1)
    step = (values[-1] - first) / (count - 1)
    for i in range(len(weights)):
        slope = rows[axis + 1, i]
        value = rows[0, i] + slope * first
        size = abs(rows[0, i]) + abs(slope * first)
        for k in range(len(others)):
            value += rows[k + 1, i] * others[k]
            size += abs(rows[k + 1, i] * others[k])
        value += TIE * size
        if slope == 0:
            changes[0] += weights[i] * (value >= 0)
            continue
        root = -value / (slope * step)
        if slope > 0:
            changes[int(min(max(np.ceil(root), 0.0), count))] += weights[i]
        else:
            changes[0] += weights[i]
            changes[int(min(max(np.floor(root) + 1, 0.0), count))] -= weights[i]
    return changes
