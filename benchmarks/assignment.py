"""Each simulated market has 500 agents on each side, who may stay unmatched. In the first market
every pair's surplus is an independent standard normal draw. In the second, which we call sorted,
the surplus is a sum of products of the partners' traits, less a cost, plus noise.

Our time covers the matching and the prices that are best for the buyers. The first peer, HiGHS,
solves the sparse linear programme, which is built before the clock starts. The second, POT's
``emd``, solves the optimal transport problem on the positive part of the surplus. That gives one
set of equilibrium prices, but not necessarily the best for either side. The benchmark fails unless
all three programs reach the same total surplus.
"""

import numpy as np
import ot
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

import matchid

from .harness import Measurement, timed

N = 500


def compare(name: str, surplus: NDArray[np.float64]) -> list[Measurement]:
    ones = np.ones(N)
    once_each = sparse.vstack(
        [sparse.kron(sparse.eye(N), ones[None]), sparse.kron(ones[None], sparse.eye(N))], "csc"
    )
    ours, market = timed(lambda: matchid.solve_assignment(surplus), repeats=7)
    highs, programme = timed(lambda: linprog(-surplus.ravel(), once_each, np.ones(2 * N)), 1)
    cost = surplus.max() - np.maximum(surplus, 0)
    pot, plan = timed(lambda: ot.emd(ones, ones, cost, numItermax=10**7), repeats=7)
    totals = [-programme.fun, (plan * np.maximum(surplus, 0)).sum()]
    np.testing.assert_allclose(totals, market.total, rtol=1e-9)
    task = f"Matching with prices, {name} surplus"
    return [
        Measurement(task, ours, "HiGHS", highs),
        Measurement(task, ours, "POT emd", pot),
    ]


def run() -> list[Measurement]:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(N, N))
    buyers, sellers = rng.normal(3, 1, size=(2, N, 2))
    sorting = (buyers * [1, 0.5]) @ sellers.T - 8 + noise
    return compare("independent", noise) + compare("sorted", sorting)
