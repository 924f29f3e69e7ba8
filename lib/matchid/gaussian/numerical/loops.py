"""The inner loops of the simulated likelihood. Import this lazily: it loads numba.

In units of the bandwidths, a draw e misses an observation's price by

    r = gap - slope e - bend e^2 + shift,

and adds cross e - square e^2 / 2 - r^2 / 2 to its log kernel. `draws` has one row per market, and
`shift` one entry per market. The other arrays have one entry per observation.
"""

import numpy as np

from ...arrays import Floats
from ...compiled import compiled

Price = tuple[Floats, Floats, Floats, float, Floats]  # draws, gap, slope, bend, shift

_compiled = compiled(fastmath=True, error_model="numpy")


@_compiled
def kernels(price: Price, cross: Floats, square: float) -> tuple[Floats, Floats, Floats]:
    """Return the kernels relative to each observation's largest, their sums, and its logarithm."""
    draws, gap, slope, bend, shift = price
    markets, n = draws.shape
    weights = np.empty((markets, n))
    mass = np.zeros(n)
    top = np.full(n, -1e300)  # fastmath rules out infinities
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
    """Return weighted means of e, e^2, r, r e and r e^2 by observation, and r's sum by market."""
    draws, gap, slope, bend, shift = price
    markets, n = draws.shape
    mean_e = np.zeros(n)
    mean_ee = np.zeros(n)
    mean_r = np.zeros(n)
    mean_re = np.zeros(n)
    mean_ree = np.zeros(n)
    by_market = np.empty(markets)
    share = 1 / mass
    for s in range(markets):
        total = 0.0
        for i in range(n):
            e = draws[s, i]
            weight = weights[s, i] * share[i]
            mean_e[i] += weight * e
            mean_ee[i] += weight * e * e
            weighted_r = weight * (gap[i] - e * (slope[i] + bend * e) + shift[s])
            mean_r[i] += weighted_r
            mean_re[i] += weighted_r * e
            mean_ree[i] += weighted_r * e * e
            total += weighted_r
        by_market[s] = total
    return mean_e, mean_ee, mean_r, mean_re, mean_ree, by_market


@_compiled
def _exp(x: float) -> float:
    """Return exp(x) for x <= 0, to within 1e-13. Unlike the C library's, it can be vectorised.

    It is exp(x / 64) by Taylor's series, squared six times. Below -40, exp(x) is under 1e-17.
    """
    t = max(x, -40.0) / 64
    series = 1.0
    for order in range(7, 0, -1):
        series = 1 + series * (t * (1 / order))
    for _ in range(6):
        series *= series
    return series
