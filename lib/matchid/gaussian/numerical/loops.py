"""The inner loops of the simulated likelihood. Import this lazily: it loads numba.

In units of the bandwidths, a draw e misses an observation's price by

    r = gap - slope e - bend e^2 + shift,

and adds cross e - square e^2 / 2 - r^2 / 2 to its log kernel. `draws` has a row a market, `shift`
an entry a market, and the other arrays an entry an observation.
"""

import numpy as np

from ...arrays import Floats
from ...compiled import compiled

Price = tuple[Floats, Floats, Floats, float, Floats]  # draws, gap, slope, bend, shift

_compiled = compiled(fastmath=True, error_model="numpy")


@_compiled
def kernels(price: Price, cross: Floats, square: float) -> tuple[Floats, Floats, Floats]:
    """The kernels over each observation's largest; their sums; and the log of that largest."""
    draws, gap, slope, bend, shift = price
    markets, n = draws.shape
    weights, mass, top = np.empty((markets, n)), np.zeros(n), np.full(n, -1e300)
    for s in range(markets):
        for i in range(n):
            e = draws[s, i]
            r = gap[i] - e * (slope[i] + bend * e) + shift[s]
            weights[s, i] = log = e * (cross[i] - 0.5 * square * e) - 0.5 * r * r
            top[i] = max(top[i], log)
    for s in range(markets):
        for i in range(n):
            weights[s, i] = weight = _exp(weights[s, i] - top[i])
            mass[i] += weight
    return weights, mass, top


@_compiled
def weighted_means(price: Price, weights: Floats, mass: Floats) -> tuple[Floats, ...]:
    """What the gradient needs: e, e^2, r, r e and r e^2 by observation, and r by market."""
    draws, gap, slope, bend, shift = price
    markets, n = draws.shape
    first, second = np.zeros(n), np.zeros(n)
    plain, once, twice = np.zeros(n), np.zeros(n), np.zeros(n)
    by_market, share = np.empty(markets), 1 / mass
    for s in range(markets):
        total = 0.0
        for i in range(n):
            e, weight = draws[s, i], weights[s, i] * share[i]
            first[i] += weight * e
            second[i] += weight * e * e
            weight *= gap[i] - e * (slope[i] + bend * e) + shift[s]
            plain[i] += weight
            once[i] += weight * e
            twice[i] += weight * e * e
            total += weight
        by_market[s] = total
    return first, second, plain, once, twice, by_market


@_compiled
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to within 1e-13. Unlike a call to the C library, it is vectorised."""
    t = max(x, -40.0) / 64
    series = 1.0
    for order in range(7, 0, -1):
        series = 1 + series * (t * (1 / order))
    for _ in range(6):
        series *= series
    return series
