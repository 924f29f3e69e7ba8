"""Simulate the matching of the observed agents under new shocks. This module loads numba.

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
PAIRS_PER_TASK = 500_000
LOWEST_SHOCK = -10.0  # below the table's least quantile: -4.3 if normal, and -6.5 if logistic
BINS = 1 << 16  # so that 16 bits of a hash pick one


@dataclass(frozen=True, eq=False)
class Draws:
    """Simulated markets at one value of the coefficients, in standard deviations of a shock."""

    theta: Floats
    gaps: Floats  # (draws, terms): simulated less observed sums, whose mean is the loss's gradient
    loss: float  # the mean total surplus, less the observed matching's without shocks
    prices: Floats  # a guess for the next simulation
    extras: Floats


@dataclass(frozen=True, eq=False)
class Simulator:
    """Simulates markets with common random numbers: each draw's shocks are fixed by its key."""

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
        """Match every market under these draws' shocks z, and compute the loss

            mean over draws of  max_mu [theta' S(mu) + Σ z]  -  theta' S(observed),

        where S(mu) holds each term's sum over the matching mu, and Σ z the shocks' sum over it.
        ``extra`` is something more to compute from each matching.
        """
        pairs = self.pairs
        keys = self.keys[draws]
        surplus = theta @ pairs.terms
        if pairs.all_matched:  # if every pair is worth something, the whole shorter side matches
            surplus += -LOWEST_SHOCK - surplus.min()
        guess = np.zeros(pairs.shapes[:, 1].sum()) if prices is None else prices

        def task(part: NDArray[np.uint64]) -> tuple[Floats, Floats, Floats, list[Floats]]:
            matchings, totals, better = draw_matchings(
                surplus, pairs.shapes, self.table, part, guess
            )
            extras = [extra(matching) for matching in matchings] if extra else []
            return pairs.gaps(matchings), totals, better, extras

        size = max(PAIRS_PER_TASK // len(surplus), 1)
        results = []
        for result in self.map(task, [keys[k : k + size] for k in range(0, len(keys), size)]):
            results.append(result)
            self.bar.update(len(result[0]))
        gaps, totals, guesses, extras = zip(*results, strict=True)
        observed_total = surplus[pairs.matching[pairs.matching >= 0]].sum()
        return Draws(
            theta=theta,
            gaps=np.concatenate(gaps),
            loss=np.concatenate(totals).mean() - observed_total,
            prices=np.mean(guesses, axis=0),
            extras=np.array([row for part in extras for row in part]),
        )


@contextmanager
def simulating(
    pairs: Pairs, shocks: str, seed: int, draws: int, workers: int | None
) -> Iterator[Simulator]:
    """A simulator, with threads and a progress bar that last for the block."""
    keys = np.random.SeedSequence(seed).generate_state(draws, np.uint64).astype(np.uint64)
    with threads(workers) as parallel_map, progress_bar(None, "Simulated markets") as bar:
        yield Simulator(pairs, shock_table(shocks), keys, parallel_map, bar)


@cache
def shock_table(distribution: str) -> NDArray[np.float32]:
    """Quantiles of a shock with variance 1, and then those within its highest bin.

    Looking a shock up is several times faster than drawing it. Matches are made in the upper
    tail, which the second half resolves to one chance in four billion.
    """
    middles = (np.arange(BINS) + 0.5) / BINS
    chances = np.concatenate([middles, 1 - middles / BINS])
    quantiles = ndtri(chances) if distribution == "normal" else logit(chances) * np.sqrt(3) / np.pi
    return quantiles.astype(np.float32)


@in_place()
def add_shocks(
    surplus: Floats, table: NDArray[np.float32], key: np.uint64, first: int, out: Floats
) -> None:
    """Write surplus plus shocks to ``out``. A shock is a hash (SplitMix64) of pair and key."""
    entries = out.view(np.uint64)  # apart from the look-ups, the hashing vectorises
    for pair in range(len(out)):
        bits = key + np.uint64(first + pair) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        coarse = bits >> np.uint64(48)  # the first 16 bits pick a bin
        fine = bits >> np.uint64(32) & np.uint64(BINS - 1)  # the next, a place in the highest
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
    matchings = np.empty((len(keys), shapes[:, 0].sum()), np.int64)
    totals = np.zeros(len(keys))
    guess = guess.copy()
    first = first_row = first_column = 0
    for market in range(len(shapes)):
        rows, columns = shapes[market]
        values = np.empty(rows * columns)
        mean_prices = guess[first_column : first_column + columns]  # a view, updated below
        for draw in range(len(keys)):
            add_shocks(surplus[first:], table, keys[draw], first, values)
            partners, _, prices = best_matching(values.reshape(rows, columns), mean_prices, True)
            for column in range(columns):
                mean_prices[column] += (prices[column] - mean_prices[column]) / (draw + 2)
            for row in range(rows):
                if partners[row] >= 0:
                    pair = row * columns + partners[row]
                    matchings[draw, first_row + row] = first + pair
                    totals[draw] += values[pair]
                else:
                    matchings[draw, first_row + row] = -1
        first += rows * columns
        first_row += rows
        first_column += columns
    return matchings, totals, guess
