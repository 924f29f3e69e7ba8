"""How often maximum score and simulated moments warn, with and without misspecification."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from matchid import (
    InferenceWarning,
    InputError,
    distance,
    max_score,
    simulated_moments,
    solve_assignment,
)
from matchid.arrays import Floats
from matchid.score.terms import Terms

from .study import Study

PRODUCTS: Terms = [("b0", "s0"), ("b1", "s1")]
AGES: Terms = [distance("b0", "s0"), ("b1", "s1")]
SLOPE = 0.5  # the second coefficient
SUBSAMPLES = 50  # a quarter of the default, for a quarter of the time
ALWAYS = "leaves out a bias"  # the warning that every bounded constant of maximum score gets


def market(rng: np.random.Generator, n: int, traits: str, cost: float) -> pd.DataFrame:
    """Simulate a market with normal shocks, one per pair unless sellers are places or types."""
    x, y = rng.normal(3, 1, (2, n, 2))
    shocks: Floats = rng.normal(size=(n, n))
    if traits == "ages":  # in whole years, beside a trait of two values
        x, y = (np.c_[np.rint(15 + 5 * z[:, 0]), 2.0 * (z[:, 1] > 3)] for z in (x, y))
    elif traits == "whole":
        x, y = np.rint(x), np.rint(y)
    elif traits == "places":  # five places per seller
        seller = np.arange(n) // 5
        y = y[seller]
        shocks = shocks[:, seller]
    elif traits == "types":  # six per side, and each agent has a taste for each
        buyer_type, seller_type = rng.integers(6, size=(2, n))
        x = np.c_[2 + buyer_type % 3, 2 + buyer_type // 3]
        y = np.c_[2 + seller_type % 3, 2 + seller_type // 3]
        shocks = (shocks[:, seller_type] + shocks[:, 6 + buyer_type].T) / np.sqrt(2)
    first = -np.abs(x[:, :1] - y[:, 0]) if traits == "ages" else np.outer(x[:, 0], y[:, 0])
    surplus = first + SLOPE * np.outer(x[:, 1], y[:, 1]) - cost + shocks
    i, j = solve_assignment(surplus).pairs.T
    buyers = pd.DataFrame(x).add_prefix("b")
    sellers = pd.DataFrame(y).add_prefix("s")
    matches = buyers.loc[i].join(sellers.loc[j].set_axis(i))
    return pd.concat([matches, buyers.drop(i), sellers.drop(j)], ignore_index=True)


def trial(
    rng: np.random.Generator,
    estimator: str,
    design: str,
    sound: bool,
    n: int,
    traits: str = "continuous",
    cost: float = 12,
    markets: int = 1,
    **options: Any,
) -> dict[str, Any]:
    """Whether the fit's intervals warn, and whether the slope's or the cost's covers."""
    data = pd.concat(market(rng, n, traits, cost).assign(town=k) for k in range(markets))
    terms = AGES if traits == "ages" else PRODUCTS
    seed = int(rng.integers(2**32))
    row: dict[str, Any] = {}
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        if estimator == "maximum score":
            best = max_score(data, terms, market="town", bounds=(-40, 40), **options)
            row["estimate"], _, lower, upper = best.tidy(subsamples=SUBSAMPLES).iloc[0]
            row["covered"] = lower <= SLOPE <= upper
        else:
            try:
                fit = simulated_moments(data, terms, market="town", seed=seed)
            except InputError:  # a perfect fit
                return {"warned": np.nan}
            row["estimate"], lower, upper = fit.conf_int(coefs=["constant"]).iloc[0]
            row["covered"] = lower <= -cost <= upper
    return row | {"warned": any(ALWAYS not in str(each.message) for each in caught or ())}


SCORE: dict[str, dict[str, Any]] = {
    "One market of 50": {"n": 50},
    "20 markets of 10": {"n": 10, "markets": 20},
    "Ages in years": {"n": 100, "traits": "ages", "cost": 1, "scale": -1},
    "With a constant": {"n": 100, "constant": True, "ir_weight": 100},
    "Wrong sign": {"n": 100, "traits": "ages", "cost": 1, "scale": 1},
    "A large cost left out": {"n": 60, "cost": 20},
}
MOMENTS: dict[str, dict[str, Any]] = {
    "One market of 50": {"n": 50},
    "5 markets of 20": {"n": 20, "markets": 5},
    "Ages in years": {"n": 80, "traits": "ages", "cost": 1},
    "Traits in whole numbers": {"n": 80, "traits": "whole"},
    "Five places a seller": {"n": 60, "traits": "places"},
    "Tastes for six types": {"n": 60, "traits": "types", "cost": 11},
}
MISSPECIFIED = (
    "Wrong sign",
    "A large cost left out",
    "Five places a seller",
    "Tastes for six types",
)

STUDIES = [
    Study(
        "costs_warnings",
        trial,
        [
            {"estimator": estimator, "design": name, "sound": name not in MISSPECIFIED} | design
            for estimator, designs in [("maximum score", SCORE), ("simulated moments", MOMENTS)]
            for name, design in designs.items()
        ],
    )
]
