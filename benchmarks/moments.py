"""Simulated moments, against scipy's assignment solver on as many markets as the call solves.

The markets are Case 2 of Otani (2024) with β₂ = −2, with the unmatched and no prices. We time the
default call, with 100 draws and on one thread, from the DataFrame to the estimates, and then from
the DataFrame to ``tidy()``, which adds the three intervals and the check of fit. We count the
simulated markets that each solves. The peer makes that many calls of ``linear_sum_assignment``,
each timed as one on the positive part of the true surplus with fresh shocks; drawing its shocks
is not timed. So the ratio is what our solver gains, not a comparison with another estimator.
Times are means over markets. The run fails if the mean estimate of the cost is more than three of
its standard errors from the truth.
"""

import warnings
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from matchid import InferenceWarning, simulated_moments
from matchid.replication.costs import KAPPA, simulate_market
from matchid.score.moments import simulation

from .harness import Measurement, timed

BETA2 = -2
TERMS = [("x0_b", "x0_s"), ("x1_b", "x1_s")]


def estimates(data: pd.DataFrame) -> pd.DataFrame:
    fit = simulated_moments(data, TERMS, workers=1)
    return pd.concat([fit.estimates, fit.std_errors], axis=1)


def intervals(data: pd.DataFrame) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # false alarms
        return simulated_moments(data, TERMS, workers=1).tidy()


def measure(
    call: Callable[[pd.DataFrame], pd.DataFrame], label: str, n: int, markets: int
) -> Measurement:
    rows = []
    for seed in range(markets):
        market = simulate_market(n, 2, BETA2, seed=seed)
        with patch.object(simulation, "draw_matchings", wraps=simulation.draw_matchings) as spy:
            seconds, table = timed(partial(call, market.table("U")), repeats=1)
        solved = sum(len(each.args[3]) for each in spy.call_args_list)  # a key for each market
        buyers, sellers = (x[~np.isnan(x[:, 0])] for x in (market.buyers, market.sellers))
        shocks = np.random.default_rng([seed, 1]).normal(size=(n, n))
        surplus = np.maximum((buyers * [1, *market.truth]) @ sellers.T + shocks, 0)
        peer, _ = timed(partial(linear_sum_assignment, surplus, maximize=True))
        miss = (table.estimate["constant"] - KAPPA * BETA2) / table.std_error["constant"]
        rows.append((seconds, solved, solved * peer, miss))
    seconds, solved, peer, miss = np.mean(rows, axis=0)
    if abs(miss) * np.sqrt(markets) > 3:
        raise AssertionError(f"The cost is {miss:.1f} standard errors from the truth on average.")
    return Measurement(
        f"Simulated moments, {label}, n = {n:,}",
        seconds,
        "scipy linear_sum_assignment, on as many markets",
        peer,
        remark=f"{solved:,.0f} markets solved, in the time of {solved * seconds / peer:,.0f} calls",
    )


def run() -> list[Measurement]:
    intervals(simulate_market(50, 2, BETA2).table("U"))  # loads the compiled code
    return [
        measure(intervals, "with intervals and check", 300, markets=10),
        measure(estimates, "estimates alone", 300, markets=10),
        measure(intervals, "with intervals and check", 1000, markets=2),
    ]
