"""The simulated markets come from Case 2 of Otani (2024) with β₂ = −2 and n agents on each side.
The estimator sees the unmatched agents but no prices. We time the default call, with 100 draws and
on one thread, from the DataFrame to ``tidy()``. That includes the estimates, their three intervals
and the check of fit.

The peer here is not another estimator. It is scipy's ``linear_sum_assignment``, which solves one
market of the same size. That is the step that the estimator repeats most. The peer is given the
positive part of the true surplus with new shocks, which are drawn before the clock starts. We time
one such call and multiply. For each size of market, the first row multiplies it by 300. The second
multiplies it by the number of markets that the estimator solved, which gives a rough measure of
what our own solver gains.

Each time is a mean over markets. The benchmark fails if the mean estimate of the matching cost
misses the truth by more than three standard errors of that mean.
"""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from matchid import InferenceWarning, simulated_moments
from matchid.replication.costs import KAPPA, simulate_market
from matchid.score.moments import simulation

from .harness import Measurement, timed

BETA2, CALLS = -2, 300
TERMS = [("x0_b", "x0_s"), ("x1_b", "x1_s")]


def tidy(data: pd.DataFrame) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # false alarms
        return simulated_moments(data, TERMS, workers=1).tidy()


def measure(n: int, markets: int) -> list[Measurement]:
    rows = []
    for seed in range(markets):
        market = simulate_market(n, 2, BETA2, seed=seed)
        alone, _ = timed(partial(simulated_moments, market.table("U"), TERMS, workers=1), 1)
        with patch.object(simulation, "draw_matchings", wraps=simulation.draw_matchings) as spy:
            seconds, table = timed(partial(tidy, market.table("U")), 1)
        solved = sum(len(each.args[3]) for each in spy.call_args_list)  # a key for each market
        buyers, sellers = (x[~np.isnan(x[:, 0])] for x in (market.buyers, market.sellers))
        shocks = np.random.default_rng([seed, 1]).normal(size=(n, n))
        surplus = np.maximum((buyers * [1, *market.truth]) @ sellers.T + shocks, 0)
        peer, _ = timed(partial(linear_sum_assignment, surplus, maximize=True))
        miss = (table.estimate["constant"] - KAPPA * BETA2) / table.std_error["constant"]
        rows.append((seconds, alone, solved, peer, miss))
    seconds, alone, solved, peer, miss = np.mean(rows, axis=0)
    if abs(miss) * np.sqrt(markets) > 3:
        raise AssertionError(f"The cost is {miss:.1f} standard errors from the truth on average.")
    task, solver = f"Simulated moments with intervals, n = {n:,}", "scipy linear_sum_assignment"
    remark = f"We timed {markets} markets. The estimates alone take {alone:.2f} s."
    return [
        Measurement(task, seconds, f"{CALLS} calls of {solver}", CALLS * peer, remark=remark),
        Measurement(
            task,
            seconds,
            f"{solver}, on as many markets",
            solved * peer,
            remark=f"One fit solves {solved:,.0f} simulated markets.",
        ),
    ]


def run() -> list[Measurement]:
    tidy(simulate_market(50, 2, BETA2).table("U"))  # loads the compiled code
    return measure(300, markets=10) + measure(1000, markets=2)
