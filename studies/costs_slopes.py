"""When maximum score's intervals for the slopes cover, and whether the fit warns when they miss."""

import warnings
from typing import Any

import numpy as np

from matchid import InferenceWarning, max_score
from matchid.replication.costs import simulate_market

from .study import Study

N = 200
BETA2 = -2
SUBSAMPLES = 100  # half the default, for half the time
# The warnings that concern only the constant begin with these words.
ON_THE_CONSTANT = ("'constant' ", "The interval for 'constant' ")


def trial(rng: np.random.Generator, model: str, ir_weight: float, constant: bool) -> dict[str, Any]:
    """Both slopes' errors and coverage in a market of Case 1, whose true constant is zero."""
    market = simulate_market(N, 1, BETA2, seed=rng)
    fit = max_score(**market.arguments(model), ir_weight=ir_weight, constant=constant)
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        slopes = fit.conf_int(subsamples=SUBSAMPLES, seed=int(rng.integers(2**32))).iloc[:2]
    messages = [str(each.message) for each in caught or ()]
    row = {"warned": any(not message.startswith(ON_THE_CONSTANT) for message in messages)}
    for k, truth in enumerate(market.truth, 1):
        estimate, lower, upper = slopes.iloc[k - 1]
        row[f"error{k}"] = estimate - truth
        row[f"covered{k}"] = lower <= truth <= upper
    return row


STUDIES = [
    Study(
        "costs_slopes",
        trial,
        [
            {"model": "UT", "ir_weight": 0, "constant": False},
            {"model": "U", "ir_weight": 100, "constant": False},
            {"model": "None", "ir_weight": 100, "constant": False},
            {"model": "UT", "ir_weight": 0, "constant": True},
            {"model": "U", "ir_weight": 100, "constant": True},
            {"model": "T", "ir_weight": 0, "constant": False},
            {"model": "U", "ir_weight": 0, "constant": False},
            {"model": "None", "ir_weight": 0, "constant": False},
        ],
    )
]
