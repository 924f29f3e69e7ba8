"""Diagonals of the two-way projection, exactly or by random projections.

On the movers' pairs, Z holds the inner agents' dummies, W the weights, and Q subtracts the outer
agents' means. With G = QZ and L = G'WG, the inner effects of values y are L⁺ G'W y. Here L⁺ gives
effects whose weighted mean is zero in each component, where an agent has the weight of all its
pairs, including stayers. The residuals are My, where M = Q - G L⁺ G'W.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..parallel import threads
from .twoway import EXACT_TOLERANCE, PROJECTION_TOLERANCE, TwoWay, summing_matrix

EXACT_CELLS = 2e8  # movers' pairs times inner agents: a few seconds
BLOCK_CELLS = 1_000_000  # bounds the memory of exact work, at 8 MB an array
LARGER_BLOCK = 4  # times that, for the one array that has one row per outer agent
MOST_COLUMNS = 32  # bounds the memory of random projections
BATCHES = 10  # their spread gives the simulation error, with nine degrees of freedom
# Of this many random directions, those this much stronger than the weakest are summed exactly.
# Any choice is unbiased, and moves only the simulation error, which is reported.
DIRECTIONS = 30
STANDS_OUT = 2
FEWER_FOR_BIAS = 2  # times fewer draws for the bias weights, which also affects only that error
BYTE_SD = np.sqrt((256**2 - 1) / 12)  # random bytes are the cheapest draws, and rarely cancel


class Stream(IntEnum):
    """Each use of the fit's seed has random numbers of its own."""

    RESIDUAL_VARIANCE = 0
    LEVERAGES = 1
    BIAS_WEIGHTS = 2
    DIRECTIONS = 3
    LEVEL_ERRORS = 4


@dataclass(frozen=True)
class Draws:
    """The number of random projections, in equal batches. Zero means exact computation."""

    count: int
    seed: int

    @property
    def kind(self) -> str:
        return "projections" if self.count else "exact"

    def fewer(self, factor: int) -> "Draws":
        """Return draws that are ``factor`` times fewer, rounded up to whole batches."""
        return Draws(BATCHES * math.ceil(self.count / (factor * BATCHES)), self.seed)

    def batches(
        self, stream: int, add: Callable[[np.random.Generator, int, np.ndarray], None], n_pairs: int
    ) -> np.ndarray:
        """By batch, the means of the four sums of ``loops.add_squares``.

        ``add(rng, columns, sums)`` draws that many columns, and adds theirs to ``sums``.
        """
        size = self.count // BATCHES
        means = np.zeros((BATCHES, 4, n_pairs))

        def run(batch: int) -> None:
            rng = np.random.default_rng([self.seed, stream, batch])
            for done in range(0, size, MOST_COLUMNS):
                add(rng, min(MOST_COLUMNS, size - done), means[batch])
            means[batch] /= size

        run(0)  # alone, so that the solver prepares itself once
        with threads(None) as each:
            list(each(run, range(1, BATCHES)))
        return means


def exact_is_cheap(two_way: TwoWay, projections: int) -> bool:
    """Return whether exact computation is affordable.

    It takes two solves for each inner agent of the largest component.
    """
    n_agents = np.bincount(two_way.component, minlength=1).max()
    affordable = two_way.dense and n_agents * len(two_way.movers) <= EXACT_CELLS
    return bool(affordable or 2 * n_agents <= projections)


def on_all_pairs(two_way: TwoWay, values: np.ndarray) -> np.ndarray:
    """Spread values of the movers' pairs over all the pairs, with zero on every bridge."""
    spread = np.zeros(two_way.graph.n_pairs)
    spread[two_way.movers] = values
    spread[two_way.graph.bridge] = 0.0
    return spread


def residual_variance(two_way: TwoWay, variance: np.ndarray, draws: Draws) -> np.ndarray:
    """``diag(M V M')``, for independent errors with these variances. Both are of all pairs."""
    variance = variance[two_way.movers]
    known = demeaned_variance(two_way.outer, two_way.share, variance)
    if not draws.count:
        return on_all_pairs(two_way, np.maximum(known - _explained(two_way, variance), 0.0))
    batches = _simulate(two_way, np.sqrt(variance), draws, Stream.RESIDUAL_VARIANCE)
    _, full, _, demeaned = batches.mean(axis=0)
    # The same draws make a similar error in the known diag(Q V Q'), which serves as a control
    # variate. The estimate is full (known / demeaned)^trust. The exponent trust = min(full /
    # demeaned, 1) is larger where demeaning accounts for more of the projection.
    use = demeaned > 0
    trust = np.minimum(full[use] / demeaned[use], 1.0)
    full[use] *= (known[use] / demeaned[use]) ** trust
    return on_all_pairs(two_way, full)


def demeaned_variance(agent: np.ndarray, share: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``diag(Q V Q')``, where Q takes out the means of these agents.

    It is var(e - mean) = var(e) - 2 share var(e) + var(mean).
    """
    of_mean = np.bincount(agent, share**2 * variance)
    return np.maximum(variance * (1 - 2 * share) + of_mean[agent], 0.0)


def leverages(two_way: TwoWay, draws: Draws) -> np.ndarray:
    """Return three diagonals that give the leverages, for each batch of random projections.

        fitted = diag(G L⁺ G'),    residual = diag(M) / W,    product = diag((Z - G) L⁺ G')

    They are the first three means of ``loops.add_squares``, for errors of variance 1 / W, and are
    unbiased. Exact computation gives a single batch.
    """
    if draws.count:
        return _simulate(two_way, two_way.weight**-0.5, draws, Stream.LEVERAGES)[:, :3]
    fitted, product = _exact_forms(two_way, lambda inverse: inverse)
    residual = (1 - two_way.share) / two_way.weight - fitted
    return np.array([[fitted, residual, product]])


def residual_share(two_way: TwoWay, fitted: np.ndarray) -> np.ndarray:
    """``diag(M) = diag(Q) - W fitted``, for all pairs. It is unbiased if ``fitted`` is."""
    return on_all_pairs(two_way, 1 - two_way.share - two_way.weight * fitted)


def inner_bias_weights(two_way: TwoWay, draws: Draws) -> np.ndarray:
    """Return the bias weights B of the inner effects' variance, over the squared pair weights.

    For each batch, this is ``diag(G L⁺ F L⁺ G')``, where the diagonal F holds the inner agents'
    shares. A pair's B is what a unit of its error variance adds to the variance of the estimated
    inner effects.
    """
    share = _inner_share(two_way)[:, None]
    if draws.count:
        return _simulated_bias_weights(two_way, share, draws)
    B, _ = _exact_forms(two_way, lambda x: _solve(two_way, share * x, EXACT_TOLERANCE))
    return B[None]


def jackknife(
    statistic: Callable[..., np.ndarray], *batches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a bias-corrected statistic of the means of n batches, and its standard error.

    With θ from all the batches and θ_k from all but the k-th, they are n θ - (n - 1) mean(θ_k) and
    sqrt(n - 1) sd(θ_k), where sd divides by n.
    """
    n = len(batches[0])
    means = [each.mean(axis=0) for each in batches]
    theta = statistic(*means)
    if n == 1:
        return theta, 0 * theta

    def without(k: int) -> np.ndarray:
        pairs = zip(means, batches, strict=True)
        return statistic(*(mean + (mean - each[k]) / (n - 1) for mean, each in pairs))

    theta_k = np.array([without(k) for k in range(n)])
    return n * theta - (n - 1) * theta_k.mean(axis=0), np.sqrt(n - 1) * theta_k.std(axis=0)


def _simulated_bias_weights(two_way: TwoWay, share: np.ndarray, draws: Draws) -> np.ndarray:
    """By batch, the mean of ``(G L⁺ √F z)²`` over probes z with E[zz'] = I.

    Where mobility is local, a few directions hold most of that. One solve finds them, and they are
    summed exactly, which leaves the random signs only the rest (as in Hutch++).
    """
    from .loops import add_squares

    root = np.sqrt(share)
    n_pairs = len(two_way.movers)

    def effects(probes: np.ndarray) -> np.ndarray:
        target = root * probes
        return _solve(two_way, target - share * target.sum(axis=0), PROJECTION_TOLERANCE)

    def add_probes(probes: np.ndarray, sums: np.ndarray) -> None:
        no_errors = np.zeros(n_pairs), np.zeros((n_pairs, probes.shape[1]), np.int8)
        add_squares(two_way.pairs, *no_errors, effects(probes), sums)

    rng = np.random.default_rng([draws.seed, Stream.DIRECTIONS])
    start = rng.normal(size=(len(share), DIRECTIONS))
    directions, strength, _ = np.linalg.svd(root * effects(start), full_matrices=False)
    directions = directions[:, strength > STANDS_OUT * strength[-1]]
    exact = np.zeros((4, n_pairs))
    if directions.size:
        add_probes(directions, exact)

    def add_rest(rng: np.random.Generator, columns: int, sums: np.ndarray) -> None:
        signs = rng.choice([-1.0, 1.0], (len(share), columns))
        add_probes(signs - directions @ (directions.T @ signs), sums)

    return (
        exact[0] + draws.fewer(FEWER_FOR_BIAS).batches(Stream.BIAS_WEIGHTS, add_rest, n_pairs)[:, 0]
    )


def _simulate(two_way: TwoWay, scale: np.ndarray, draws: Draws, stream: int) -> np.ndarray:
    """By batch, the means of ``add_squares`` for errors with these standard deviations."""
    from .loops import add_squares, sum_errors

    scale = scale / BYTE_SD

    def add(rng: np.random.Generator, columns: int, sums: np.ndarray) -> None:
        cells = len(scale) * columns
        random = rng.bit_generator.random_raw(cells // 8 + 1).view(np.int8)  # 8 bytes a draw
        random = random[:cells].reshape(-1, columns)
        target = np.zeros((len(two_way.nodes), columns))
        sum_errors(two_way.pairs, scale, random, target)
        effects = _solve(two_way, target, PROJECTION_TOLERANCE)
        add_squares(two_way.pairs, scale, random, effects, sums)

    return draws.batches(stream, add, len(scale))


def _inner_share(two_way: TwoWay) -> np.ndarray:
    """Each inner agent's share of its component's weight, stayers included."""
    weight = np.bincount(two_way.all_inner, two_way.all_weight)[two_way.nodes]
    return weight / np.bincount(two_way.component, weight)[two_way.component]


def _solve(two_way: TwoWay, target: np.ndarray, tolerance: float) -> np.ndarray:
    """L⁺ times the target: the solution whose weighted mean is zero in each component."""
    effects = two_way.solve(target, tolerance)
    component = two_way.component
    means = summing_matrix(component, component.max() + 1, _inner_share(two_way)) @ effects
    return effects - means[component]


def _unit_columns(two_way: TwoWay, n_rows: int) -> Iterator[np.ndarray]:
    """The inner agents' identity matrix, in blocks whose products have ``n_rows`` rows.

    Components do not interact, so the k-th column serves the k-th agent of them all.
    """
    order = np.argsort(two_way.component, kind="stable")
    component = two_way.component[order]
    rank = np.empty_like(order)  # each agent's place in its component
    rank[order] = np.arange(len(order)) - np.searchsorted(component, component)
    n_columns = rank.max() + 1
    width = max(BLOCK_CELLS // n_rows, 1)
    for start in range(0, n_columns, width):
        yield rank[:, None] == np.arange(start, min(start + width, n_columns))


def _exact_forms(
    two_way: TwoWay, then: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """``diag(G K G')`` and ``diag((Z - G) K G')``, for the symmetric matrix K = then(L⁺).

    A pair's row of G is z - z̄, its inner indicator less the mean of its outer agent's. So both are
    sums of own = z'Kz, with_mean = z̄'Kz and of_mean = z̄'Kz̄.
    """
    inner = two_way.inner
    outer = two_way.outer
    component = two_way.component
    members = summing_matrix(component, component.max() + 1, np.ones(len(component)))
    own, with_mean = np.zeros((2, len(inner)))
    n_rows = max(len(component), len(two_way.outer_weight) // LARGER_BLOCK)
    for units in _unit_columns(two_way, n_rows):
        centred = units - _inner_share(two_way)[:, None] * (members @ units)[component]
        K = then(_solve(two_way, centred, EXACT_TOLERANCE))
        here = np.flatnonzero(units.sum(axis=1)[inner])  # the pairs of this block's agents
        column = units.argmax(axis=1)[inner[here]]
        own[here] = K[inner[here], column]
        with_mean[here] = (two_way.inner_mean @ K)[outer[here], column]
    of_mean = np.bincount(outer, two_way.share * with_mean)[outer]
    return own - 2 * with_mean + of_mean, with_mean - of_mean


def _explained(two_way: TwoWay, variance: np.ndarray) -> np.ndarray:
    """``diag(Q V Q' - M V M')``, which is the row sums of ``G L⁺`` times ``(Q + M) V W G``."""
    total = np.zeros(len(variance))
    for units in _unit_columns(two_way, len(variance)):
        units = units.astype(float)
        QVWG = two_way.demean((variance * two_way.weight)[:, None] * two_way.spread(units))
        both = 2 * QVWG - two_way.fitted(QVWG)  # since M = Q - fitted
        total += np.einsum("pk,pk->p", two_way.spread(two_way.solve(units)), both)
    return total
