"""The inner loop of the simulated likelihood. Import this lazily: it loads numba."""

import numpy as np
from numba import njit

from .formula import Floats


@njit(cache=True, fastmath=True)
def kernel_sums(
    draws: Floats,
    cross: Floats,
    square: float,
    price_gap: Floats,
    slope: Floats,
    bend: float,
    shift: Floats,
) -> tuple[float, Floats, Floats]:
    """Sum the kernels over the simulated markets, for each observation.

    In units of the bandwidths, a draw e leaves the price out by
    r = price_gap - slope e - bend e^2 + shift, and adds cross e - square e^2 / 2 - r^2 / 2 to
    the log kernel. Returns the sum of the logs; the kernel-weighted means of e, e^2, r, r e and
    r e^2 for each observation; and the weighted sum of r for each market. The gradient needs
    no more than these.
    """
    n, markets = draws.shape
    means, by_market = np.empty((5, n)), np.zeros(markets)
    logs, gaps, weights = np.empty(markets), np.empty(markets), np.empty(markets)
    total = 0.0
    for i in range(n):
        row = draws[i]
        for s in range(markets):
            e = row[s]
            gaps[s] = price_gap[i] - e * (slope[i] + bend * e) + shift[s]
            logs[s] = e * (cross[i] - 0.5 * square * e) - 0.5 * gaps[s] * gaps[s]
        top = logs[0]
        for s in range(markets):
            top = max(top, logs[s])
        mass = 0.0
        for s in range(markets):
            weights[s] = _exp(logs[s] - top)
            mass += weights[s]
        first = second = plain = once = twice = 0.0
        for s in range(markets):
            e, weight = row[s], weights[s] / mass
            first += weight * e
            second += weight * e * e
            weight *= gaps[s]
            plain += weight
            once += weight * e
            twice += weight * e * e
            by_market[s] += weight
        means[0, i], means[1, i] = first, second
        means[2, i], means[3, i], means[4, i] = plain, once, twice
        total += top + np.log(mass)
    return total, means, by_market


@njit(cache=True, fastmath=True, inline="always")
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to about 1e-14. Unlike a call to the C library, it is vectorised."""
    t = max(x, -40.0) / 64
    series = 1.0
    for order in range(16, 0, -1):
        series = 1 + series * t * (1 / order)
    for _ in range(6):
        series *= series
    return series
