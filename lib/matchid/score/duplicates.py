"""Discrete traits repeat the same inequality many times. One row with a weight does as well."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .compiled import compiled
from .inequalities import Inequalities


def merge_duplicates(inequalities: Inequalities) -> Inequalities:
    """Turn repeated pairwise inequalities into weights, unless most of them are distinct."""
    rows, weights, n_matches = inequalities.rows, inequalities.weights, inequalities.n_matches
    pairwise = len(weights) - n_matches
    table = np.full(1 << max(pairwise // 2, 1).bit_length(), -1, dtype=np.int32)
    seen, totals = np.empty((pairwise // 4, len(rows))), np.zeros(pairwise // 4)
    distinct = _tally(rows.view(np.uint64), weights[:pairwise], table, seen.view(np.uint64), totals)
    if distinct < 0:
        return inequalities
    kept = np.ascontiguousarray(np.hstack([seen[:distinct].T, rows[:, pairwise:]]))
    merged = np.concatenate([totals[:distinct], weights[pairwise:]])
    return replace(inequalities, rows=kept, weights=merged)


@compiled()
def _tally(
    bits: NDArray[np.uint64],
    weights: Floats,
    table: NDArray[np.int32],
    seen: NDArray[np.uint64],
    totals: Floats,
) -> int:
    """Count the distinct inequalities in a hash table; -1 if they do not fit in ``seen``."""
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
                if distinct == len(seen):
                    return -1
                table[slot] = distinct
                for k in range(len(bits)):
                    seen[distinct, k] = bits[k, i]
                distinct += 1
                break
            same = True
            for k in range(len(bits)):
                same &= bits[k, i] == seen[table[slot], k]
            if same:
                break
        totals[table[slot]] += weights[i]
    return distinct
