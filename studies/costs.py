"""How maximum score and simulated moments fare in the markets of the note on matching costs."""

from typing import Any

import numpy as np

from matchid import max_score
from matchid.replication.costs import KAPPA, simulate_market
from matchid.replication.costs.estimators import (
    DEFAULTS,
    TRUE_BETA2,
    comparison_trial,
    coverage_trial,
)

from .study import Study

DEPARTURES: dict[str, dict[str, Any]] = {
    "Logistic, known": {"shocks": "logistic", "assumed": "logistic"},
    "Logistic": {"shocks": "logistic"},
    "Uniform": {"shocks": "uniform"},
    "Mixed": {"shocks": "mixed"},
    "Agents' own": {"shocks": "agent"},
    "Half seen": {"n": 200, "observed": 0.5},
}
SIZES = (30, 100, 300)


def selection(
    rng: np.random.Generator, n: int, shocks: str, noise: float, ir_weight: float
) -> dict[str, float]:
    """Maximum score's error in β₂, and the matches' mean shock in the same units."""
    market = simulate_market(n, 2, TRUE_BETA2, noise=noise, shocks=shocks, seed=rng)
    fit = max_score(**market.arguments("U"), ir_weight=ir_weight)
    return {"error": fit.coef.iloc[1] - TRUE_BETA2, "shock": market.shocks.mean() / KAPPA}


def both_estimators(rng: np.random.Generator, design: str, **market: Any) -> list[dict[str, Any]]:
    """Return one row per estimator, or a "refused" row if simulated moments gives no cost."""
    settings: dict[str, Any] = DEFAULTS | market
    rows = comparison_trial(rng, **settings, intervals=True, check=True)
    kept = [{key: row[key] for key in row if key != "rejected"} for row in rows]
    return kept or [{"estimator": "refused"}]


STUDIES = [
    Study(
        "costs_bias",
        selection,
        [
            {"n": n, "shocks": shocks, "noise": noise, "ir_weight": ir_weight}
            for shocks, noise, ir_weight in [
                ("pair", 1.0, 100),
                ("pair", 0.1, 100),
                ("agent", 1.0, 100),
                ("agent", 1.0, 1),
            ]
            for n in SIZES
        ],
    ),
    Study("costs_sizes", both_estimators, [{"design": f"n = {n}", "n": n} for n in SIZES]),
    Study(
        "costs_departures",
        both_estimators,
        [{"design": name, "n": 100} | DEFAULTS | changes for name, changes in DEPARTURES.items()],
    ),
    Study(
        "costs_subsampling",
        coverage_trial,
        [{"case": 1, "model": "U", "ir_weight": 0, "markets": 1, "n": 50}]
        + [
            {"case": 2, "model": model, "ir_weight": ir_weight, "markets": markets, "n": n}
            for model, ir_weight in [("U", 1), ("UT", 0)]
            for markets, n in [(1, 50), (1, 200), (100, 10)]
        ],
    ),
]
