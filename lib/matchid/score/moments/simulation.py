"""The observed agents, matched again and again under fresh shocks. This loads numba.

The markets' tables of pairs lie end to end in one array, row by row, and ``shapes`` gives their
sizes. A matching is an entry for each row of each market: its pair's position, or -1 if alone.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, ndtri
from tqdm import tqdm

from ...arrays import Floats, Integers
from ...augmenting import best_matching
from ...compiled import compiled, in_place
from ...parallel import progress_bar, threads
from .sample import Pairs

# A thread takes this many pairs at a time, however many threads there are.
PAIRS_A_TASK = 500_000
LOWEST_SHOCK = -10.0
BINS = 1 << 16


@dataclass(frozen=True, eq=False)
class Draws:
    """Simulated markets at one value of the coefficients, in units of the shocks' deviation."""

    theta: Floats
    gaps: Floats  # (draws, terms): simulated less observed sums, whose mean is the loss's gradient
    loss: float  # the mean total surplus, less the observed matching's without shocks
    prices: Floats  # a guess for the next simulation
    extras: Floats


@dataclass(frozen=True, eq=False)
class Simulator:
    """A draw's shocks follow from its key, so they are the same at every value of theta."""

    pairs: Pairs
    table: NDArray[np.float32]
    keys: NDArray[np.uint64]
    map: Callable[..., Iterable[Any]]
    bar: tqdm

    def __call__(
        self,
        theta: Floats,
        draws: slice,
        prices: Floats | None = None,
        extra: Callable[[Integers], Floats] | None = None,
    ) -> Draws:
        """Simulate. ``extra`` is something more to compute from each matching."""
        pairs, keys, surplus = self.pairs, self.keys[draws], theta @ self.pairs.terms
        # If every pair is worth something, the whole of the shorter side matches.
        lift = -LOWEST_SHOCK - surplus.min() if pairs.all_matched else 0.0
        surplus += lift
        guess = np.zeros(pairs.shapes[:, 1].sum()) if prices is None else prices

        def task(part: NDArray[np.uint64]) -> tuple[Floats, Floats, Floats, list[Floats]]:
            matchings, totals, better = draw_matchings(
                surplus, pairs.shapes, self.table, part, guess
            )
            return pairs.gaps(matchings), totals, better, [*map(extra, matchings)] if extra else []

        size, done = max(PAIRS_A_TASK // len(surplus), 1), []
        for result in self.map(task, [keys[k : k + size] for k in range(0, len(keys), size)]):
            done.append(result)
            self.bar.update(len(result[0]))
        gaps, totals, guesses, extras = zip(*done, strict=True)
        loss = np.concatenate(totals).mean() - surplus[pairs.matching[pairs.matching >= 0]].sum()
        listed = np.array([row for part in extras for row in part])
        return Draws(theta, np.concatenate(gaps), loss, np.mean(guesses, axis=0), listed)


@contextmanager
def simulating(
    pairs: Pairs, shocks: str, seed: int, draws: int, workers: int | None
) -> Iterator[Simulator]:
    keys = np.random.SeedSequence(seed).generate_state(draws, np.uint64).astype(np.uint64)
    with threads(workers) as parallel_map, progress_bar(None, "Simulated markets") as bar:
        yield Simulator(pairs, shock_table(shocks), keys, parallel_map, bar)


@cache
def shock_table(shape: str) -> NDArray[np.float32]:
    """Quantiles of a shock with variance 1, and then those within its highest bin.

    Looking a shock up is several times faster than drawing it. Matches are made in the upper
    tail, which the second half resolves to one chance in four billion.
    """
    middles = (np.arange(BINS) + 0.5) / BINS
    chances = np.concatenate([middles, 1 - middles / BINS])
    quantiles = ndtri(chances) if shape == "normal" else logit(chances) * np.sqrt(3) / np.pi
    return quantiles.astype(np.float32)


@in_place()
def add_shocks(
    surplus: Floats, table: NDArray[np.float32], key: np.uint64, first: int, out: Floats
) -> None:
    """A pair's shock is a hash (SplitMix64) of its position and the draw's key, so none is kept."""
    entries = out.view(np.uint64)  # apart from the look-ups, the hashing vectorises
    for pair in range(len(out)):
        bits = key + np.uint64(first + pair) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        coarse, fine = bits >> np.uint64(48), bits >> np.uint64(32) & np.uint64(BINS - 1)
        entries[pair] = np.uint64(BINS) + fine if coarse == np.uint64(BINS - 1) else coarse
    for pair in range(len(out)):
        out[pair] = surplus[pair] + table[entries[pair]]


@compiled()
def draw_matchings(
    surplus: Floats,
    shapes: Integers,
    table: NDArray[np.float32],
    keys: NDArray[np.uint64],
    guess: Floats,
) -> tuple[Integers, Floats, Floats]:
    """The best matching and its total for each key's shocks, and a better guess at the prices."""
    matchings, totals = np.empty((len(keys), shapes[:, 0].sum()), np.int64), np.zeros(len(keys))
    guess = guess.copy()
    first = first_row = first_column = 0
    for market in range(len(shapes)):
        rows, columns = shapes[market, 0], shapes[market, 1]
        values, usual = np.empty(rows * columns), guess[first_column : first_column + columns]
        for draw in range(len(keys)):
            add_shocks(surplus[first:], table, keys[draw], first, values)
            partners, _, prices = best_matching(values.reshape(rows, columns), usual, True)
            for column in range(columns):
                usual[column] += (prices[column] - usual[column]) / (draw + 2)
            for row in range(rows):
                pair = row * columns + partners[row]
                matchings[draw, first_row + row] = first + pair if partners[row] >= 0 else -1
                totals[draw] += values[pair] if partners[row] >= 0 else 0.0
        first += rows * columns
        first_row += rows
        first_column += columns
    return matchings, totals, guess
