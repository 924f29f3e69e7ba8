"""Diagonals of the two-way projection, exactly or by random projections.

On the movers' pairs, Q takes out the outer agents' means, G holds the demeaned inner indicators,
W the weights, and L = G'WG. The residuals of the projection are made by M = Q - G L⁺ G'W.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..parallel import threads
from .twoway import EXACT_TOLERANCE, PROJECTION_TOLERANCE, TwoWay, summing_matrix

EXACT_CELLS = 2e8  # movers' pairs times solves: a few seconds
BLOCK_CELLS = 1_000_000
BATCHES = 10
MOST_COLUMNS = 32
DIRECTIONS, STANDS_OUT = 30, 2
BYTE_SD = np.sqrt((256**2 - 1) / 12)  # random bytes are the cheapest draws, and rarely cancel


@dataclass(frozen=True)
class Draws:
    """How many random projections to take, in equal batches. None at all means exact work."""

    count: int
    seed: int

    @property
    def kind(self) -> str:
        return "projections" if self.count else "exact"

    def fewer(self, factor: int) -> "Draws":
        """That many times fewer, rounded up to whole batches."""
        return Draws(BATCHES * -(-self.count // (factor * BATCHES)), self.seed)

    def batches(
        self, stream: int, add: Callable[[np.random.Generator, int, np.ndarray], None], n_pairs: int
    ) -> np.ndarray:
        """The mean over each batch of the four sums a pair that ``add`` makes for some columns."""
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
    solves = np.bincount(two_way.component, minlength=1).max()
    affordable = two_way.dense and solves * len(two_way.movers) <= EXACT_CELLS
    return bool(affordable or 2 * solves <= projections)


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
    _, full, _, demeaned = _simulate(two_way, np.sqrt(variance), draws, 0).mean(axis=0)
    # The same draws misjudge the known diag(Q V Q') in the same direction: a control variate,
    # trusted as far as demeaning accounts for the whole projection.
    use = demeaned > 0
    full[use] *= (known[use] / demeaned[use]) ** np.minimum(full[use] / demeaned[use], 1.0)
    return on_all_pairs(two_way, full)


def demeaned_variance(agent: np.ndarray, share: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``diag(Q V Q')``, where Q takes out the means of these agents."""
    of_mean = np.bincount(agent, share**2 * variance)
    return np.maximum(variance * (1 - 2 * share) + of_mean[agent], 0.0)


def leverages(two_way: TwoWay, draws: Draws) -> np.ndarray:
    """By batch, three diagonals: of ``G L⁺ G'``, of ``M / W``, and of ``(Z - G) L⁺ G'``.

    Z holds the inner indicators, and L⁺ gives effects of mean zero. Exact work is one batch.
    """
    if draws.count:
        return _simulate(two_way, two_way.weight**-0.5, draws, 1)[:, :3]
    fitted, product = _exact_forms(two_way, lambda inverse: inverse)
    return np.array([[fitted, (1 - two_way.share) / two_way.weight - fitted, product]])


def residual_share(two_way: TwoWay, fitted: np.ndarray) -> np.ndarray:
    """``diag(M)`` of all pairs, from the first of the leverages. It is unbiased if that is."""
    return on_all_pairs(two_way, 1 - two_way.share - two_way.weight * fitted)


def inner_variance_gains(two_way: TwoWay, draws: Draws) -> np.ndarray:
    """By batch, ``diag(G L⁺ F L⁺ G')``: times a pair's squared weight, what a unit of its error
    variance adds to the variance of the inner effects. F holds the inner agents' shares."""
    from .loops import add_squares

    share = _inner_share(two_way)[:, None]
    if not draws.count:
        forms = _exact_forms(two_way, lambda x: _solve(two_way, share * x, EXACT_TOLERANCE))
        return forms[0][None]
    root, n_pairs = np.sqrt(share), len(two_way.movers)

    def effects(probes: np.ndarray) -> np.ndarray:
        target = root * probes
        return _solve(two_way, target - share * target.sum(axis=0), PROJECTION_TOLERANCE)

    def add_probes(probes: np.ndarray, sums: np.ndarray) -> None:
        no_errors = np.zeros(n_pairs), np.zeros((n_pairs, probes.shape[1]), np.int8)
        add_squares(two_way.pairs, *no_errors, effects(probes), sums)

    # Where mobility is local, a few directions hold most of the variance. One solve finds them,
    # and they are summed exactly, which leaves the random signs only the rest (as in Hutch++).
    start = np.random.default_rng([draws.seed, 3]).normal(size=(len(share), DIRECTIONS))
    directions, strength, _ = np.linalg.svd(root * effects(start), full_matrices=False)
    directions, exact = directions[:, strength > STANDS_OUT * strength[-1]], np.zeros((4, n_pairs))
    if directions.size:
        add_probes(directions, exact)

    def add(rng: np.random.Generator, columns: int, sums: np.ndarray) -> None:
        signs = rng.choice([-1.0, 1.0], (len(share), columns))
        add_probes(signs - directions @ (directions.T @ signs), sums)

    return exact[0] + draws.fewer(2).batches(2, add, n_pairs)[:, 0]


def jackknife(
    statistic: Callable[..., np.ndarray], *batches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A statistic of the batches' means, less the bias that their noise gives it, and its error."""
    means = [each.mean(axis=0) for each in batches]
    value, n = statistic(*means), len(batches[0])
    if n == 1:
        return value, 0 * value
    without = np.array(
        [
            statistic(*(m + (m - b[k]) / (n - 1) for m, b in zip(means, batches, strict=True)))
            for k in range(n)
        ]
    )
    return n * value - (n - 1) * without.mean(axis=0), np.sqrt(n - 1) * without.std(axis=0)


def _simulate(two_way: TwoWay, scale: np.ndarray, draws: Draws, stream: int) -> np.ndarray:
    """Project simulated errors with these standard deviations, and see ``add_squares``."""
    from .loops import add_squares, sum_errors

    scale = scale / BYTE_SD

    def add(rng: np.random.Generator, columns: int, sums: np.ndarray) -> None:
        cells = len(scale) * columns
        random = rng.bit_generator.random_raw(cells // 8 + 1).view(np.int8)
        errors = scale, random[:cells].reshape(-1, columns)
        target = np.zeros((len(two_way.nodes), columns))
        sum_errors(two_way.pairs, *errors, target)
        add_squares(two_way.pairs, *errors, _solve(two_way, target, PROJECTION_TOLERANCE), sums)

    return draws.batches(stream, add, len(scale))


def _inner_share(two_way: TwoWay) -> np.ndarray:
    """Each inner agent's share of its component's weight, stayers included."""
    weight = np.bincount(two_way.all_inner, two_way.all_weight)[two_way.nodes]
    return weight / np.bincount(two_way.component, weight)[two_way.component]


def _solve(two_way: TwoWay, target: np.ndarray, tolerance: float) -> np.ndarray:
    """L⁺ times the target: the solution whose mean is zero in each component."""
    effects, component = two_way.solve(target, tolerance), two_way.component
    means = summing_matrix(component, component.max() + 1, _inner_share(two_way)) @ effects
    return effects - means[component]


def _unit_columns(two_way: TwoWay, n_rows: int) -> Iterator[np.ndarray]:
    """A column for each inner agent, in blocks. Components do not interact, so one column serves
    the k-th agent of them all."""
    order = np.argsort(two_way.component, kind="stable")
    component, rank = two_way.component[order], np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(component, component)
    width = max(BLOCK_CELLS // n_rows, 1)
    for start in range(0, rank.max() + 1, width):
        yield rank[:, None] == np.arange(start, min(start + width, rank.max() + 1))


def _exact_forms(
    two_way: TwoWay, then: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """``diag(G K G')`` and ``diag((Z - G) K G')``, for the symmetric matrix K = then(L⁺)."""
    inner, outer, component = two_way.inner, two_way.outer, two_way.component
    members = summing_matrix(component, component.max() + 1, np.ones(len(component)))
    own, with_mean = np.zeros((2, len(inner)))
    for units in _unit_columns(two_way, max(len(component), len(two_way.outer_weight) // 4)):
        target = units - _inner_share(two_way)[:, None] * (members @ units)[component]
        matrix = then(_solve(two_way, target, EXACT_TOLERANCE))
        here = np.flatnonzero(units.sum(axis=1)[inner])
        column = units.argmax(axis=1)[inner[here]]
        own[here] = matrix[inner[here], column]
        with_mean[here] = (two_way.inner_mean @ matrix)[outer[here], column]
    of_mean = np.bincount(outer, two_way.share * with_mean)[outer]
    return own - 2 * with_mean + of_mean, with_mean - of_mean


def _explained(two_way: TwoWay, variance: np.ndarray) -> np.ndarray:
    """``diag(Q V Q' - M V M')``, which is the row sums of ``G L⁺`` times ``(Q + M) V W G``."""
    total = np.zeros(len(variance))
    for units in _unit_columns(two_way, len(variance)):
        indicators, inverse = two_way.spread(units * 1.0), two_way.solve(units * 1.0)
        demeaned = two_way.demean((variance * two_way.weight)[:, None] * indicators)
        both = 2 * demeaned - two_way.fitted(demeaned)
        total += np.einsum("pk,pk->p", two_way.spread(inverse), both)
    return total
