"""The inequalities that a stable matching implies, and the score that counts them.

With surplus linear in the free coefficients, each inequality reads ``a[0] + a[1:] @ point >= 0``.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from .problem import Floats, Integers

__all__: list[str] = []

# A sum this small, relative to its terms, is a tie that rounding has disturbed.
TIE = 1e-12
# Enough freedom for the compiler to vectorise a sum, with no assumption about infinities.
VECTORISE = {"reassoc", "contract", "nsz"}
BLOCK = 512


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
        values = np.array(point, dtype=float)
        slack = TIE if ties else -TIE
        return weight_satisfied(self.rows, self.weights, values, slack, np.empty(BLOCK))

    def profile(self, point: ArrayLike, axis: int, values: Floats) -> Floats:
        """The score as one coefficient runs through increasing, evenly spaced values."""
        others = np.array(point, dtype=float)
        others[axis] = 0
        changes = np.zeros(len(values) + 1)
        step = (values[-1] - values[0]) / (len(values) - 1)
        _sweep(self.rows, self.weights, others, axis, values[0], step, changes)
        return changes[:-1].cumsum()

    def grid(self, point: ArrayLike, axes: tuple[int, int], xs: Floats, ys: Floats) -> Floats:
        """The score over two coefficients, a row for each of ``ys``; ``xs`` is evenly spaced."""
        points = np.tile(np.asarray(point, dtype=float), (len(ys), 1))
        points[:, axes[1]] = ys
        return np.array([self.profile(held, axes[0], xs) for held in points])


def build_inequalities(
    buyers: Floats,
    sellers: Floats,
    prices: Floats | None = None,
    *,
    markets: Integers | None = None,
    scale: float | None = 1.0,
    ir_weight: float = 0.0,
    picks: Integers | None = None,
) -> Inequalities:
    """Compare every two rows of each market, or only the comparisons numbered in ``picks``.

    A row is a match or an unmatched agent, whose absent side is NaN. Term k of the surplus is
    ``buyers[:, k] * sellers[:, k]``, and ``scale`` is the first coefficient (None if it is free).
    """
    if markets is None:
        markets = np.zeros(len(buyers), dtype=np.int64)
    order = np.argsort(markets, kind="stable")
    matched = np.flatnonzero(~np.isnan(buyers[order, 0] + sellers[order, 0]))
    x, y = _with_nobody(buyers[order]), _with_nobody(sellers[order])
    paid = np.zeros(len(order) + 1) if prices is None else _with_nobody(prices[order, None])[0]

    runs = _comparisons(np.bincount(markets), ordered=prices is not None)
    if picks is not None:
        runs = _pick(runs, picks)
    n_pairwise = int(runs[2].sum())
    # Individual rationality compares a match with the last row, in which nobody meets nobody.
    alone = np.array([matched, np.full_like(matched, len(order)), np.ones_like(matched)])

    free = len(x) - (scale is not None)
    rows = np.empty((1 + free, n_pairwise + len(matched)))
    swap = float(prices is None)
    _fill(rows, np.concatenate([runs, alone], axis=1), x, y, paid, swap, float(scale or 0))
    weights = np.ones(rows.shape[1])
    weights[n_pairwise:] = ir_weight
    return Inequalities(rows, weights, n_pairwise, len(matched))


def merge_duplicates(inequalities: Inequalities) -> Inequalities:
    """Turn repeated pairwise inequalities into weights, unless most of them are distinct."""
    rows, weights, n_matches = inequalities.rows, inequalities.weights, inequalities.n_matches
    pairwise = len(weights) - n_matches
    table = np.full(1 << max(pairwise // 2, 1).bit_length(), -1, dtype=np.int32)
    first, totals = np.empty(pairwise // 4, dtype=np.int64), np.zeros(pairwise // 4)
    distinct = _tally(rows.view(np.uint64), weights[:pairwise], table, first, totals)
    if distinct < 0:
        return inequalities
    kept = np.concatenate([first[:distinct], np.arange(pairwise, len(weights))])
    merged = np.concatenate([totals[:distinct], weights[pairwise:]])
    return replace(inequalities, rows=rows.take(kept, axis=1), weights=merged)


def _with_nobody(values: Floats) -> Floats:
    """Transpose, with zeros for absent agents and for one more row that has neither side."""
    padded = np.zeros((values.shape[1], len(values) + 1))
    padded[:, :-1] = values.T
    padded[np.isnan(padded)] = 0
    return padded


def _comparisons(sizes: Integers, ordered: bool) -> Integers:
    """Runs of comparisons, each a row, its first partner and its number of partners."""
    ends = sizes.cumsum().repeat(sizes)
    row = np.arange(len(ends))
    later = np.array([row, row + 1, ends - row - 1])
    if not ordered:
        return later
    starts = ends - sizes.repeat(sizes)
    return np.concatenate([later, np.array([row, starts, row - starts])], axis=1)


def _pick(runs: Integers, picks: Integers) -> Integers:
    ends = runs[2].cumsum()
    run = np.searchsorted(ends, picks, side="right")
    partner = (runs[1] + runs[2] - ends)[run] + picks
    return np.array([runs[0, run], partner, np.ones_like(picks)])


# No compiled function allocates, so reference counting (_nrt) is off: it is slow in inner loops.
@njit(cache=True, _nrt=False)
def _fill(
    rows: Floats, runs: Integers, x: Floats, y: Floats, paid: Floats, swap: float, scale: float
) -> None:
    """With transfers a buyer weighs another seller; without them two matches swap partners."""
    shift = len(rows) - len(x)  # 1 if the first term has a free coefficient
    at = 0
    for run in range(runs.shape[1]):
        own, first, count = runs[0, run], runs[1, run], runs[2, run]
        for k in range(len(x)):
            out, x_other, y_other = rows[k + shift, at:], x[k, first:], y[k, first:]
            x_own, y_own = x[k, own], y[k, own]
            for i in range(count):
                out[i] = (x_own - swap * x_other[i]) * (y_own - y_other[i])
        out, paid_other = rows[0, at:], paid[first:]
        for i in range(count):
            dearer = paid[own] - paid_other[i]
            known = -dearer if shift else scale * out[i] - dearer
            out[i] = 0.0 if abs(known) <= TIE * abs(dearer) else known
        at += count
    # 0 >= 0 always holds. Written as 1 >= 0, it needs no special case anywhere else.
    for i in range(at):
        if rows[0, i] == 0:
            empty = True
            for k in range(1, len(rows)):
                empty &= rows[k, i] == 0
            if empty:
                rows[0, i] = 1.0


@njit(cache=True, _nrt=False, fastmath=VECTORISE)
def weight_satisfied(
    rows: Floats, weights: Floats, point: Floats, slack: float, value: Floats
) -> float:
    """Sum the weights where an inequality holds once each term is moved by a share ``slack``."""
    total = 0.0
    for start in range(0, len(weights), BLOCK):
        count = min(BLOCK, len(weights) - start)
        known, weight = rows[0, start:], weights[start:]
        for i in range(count):
            value[i] = known[i] + slack * abs(known[i])
        for k in range(len(point)):
            slope, coefficient = rows[k + 1, start:], point[k]
            for i in range(count):
                term = slope[i] * coefficient
                value[i] += term + slack * abs(term)
        for i in range(count):
            total += weight[i] * (value[i] >= 0)
    return total


@njit(cache=True, _nrt=False, error_model="numpy")
def _sweep(
    rows: Floats,
    weights: Floats,
    others: Floats,
    axis: int,
    first: float,
    step: float,
    changes: Floats,
) -> None:
    """Record the grid point at which each inequality starts or stops holding."""
    count = len(changes) - 1.0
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
        elif slope > 0:
            changes[int(min(max(np.ceil(-value / (slope * step)), 0.0), count))] += weights[i]
        else:
            changes[0] += weights[i]
            changes[int(min(max(np.floor(-value / (slope * step)) + 1, 0.0), count))] -= weights[i]


@njit(cache=True, _nrt=False)
def _tally(
    bits: NDArray[np.uint64],
    weights: Floats,
    table: NDArray[np.int32],
    first: Integers,
    totals: Floats,
) -> int:
    """Count the distinct inequalities in a hash table; -1 if they do not fit in ``first``."""
    distinct = 0
    for i in range(len(weights)):
        mixed = np.uint64(0)
        for k in range(len(bits)):
            mixed = (mixed ^ bits[k, i]) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        slot = np.int64((mixed * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32))
        while True:
            slot = (slot + 1) & (len(table) - 1)
            if table[slot] < 0:
                if distinct == len(first):
                    return -1
                table[slot], first[distinct] = distinct, i
                distinct += 1
                break
            same = True
            for k in range(len(bits)):
                same &= bits[k, i] == bits[k, first[table[slot]]]
            if same:
                break
        totals[table[slot]] += weights[i]
    return distinct
