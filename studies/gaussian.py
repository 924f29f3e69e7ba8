"""The estimators of the linear-Gaussian model: their bias, their coverage, and when they warn."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from matchid import ConvergenceError, InferenceWarning
from matchid.gaussian import GaussianFit
from matchid.replication.gaussian.trials import ESTIMATORS, departing_market, named_model

from .study import Study

RELIABILITY = 0.9  # the share of a mismeasured trait's recorded variance that is not error


def trial(
    rng: np.random.Generator,
    market: str,
    n: int,
    methods: str,
    model: str = "2",
    departure: str = "none",
    errors: bool = False,
) -> list[dict[str, Any]]:
    """Simulate one sample, and return one row for each of the space-separated `methods`.

    With `errors`, a row has each parameter's error, and not only their mean absolute value.
    """
    spec, calibration = named_model(int(model) if model.isdigit() else model)
    seed = int(rng.integers(2**32))
    truth = pd.Series(calibration["theta"], dtype=float)
    if departure in ("none", "rounded prices", "rounded traits", "a mismeasured trait"):
        exact = spec.simulate(n=n, **calibration, market=market, seed=seed)
        data = _recorded(exact, departure, rng)
    elif departure == "half of a market":
        data = spec.simulate(n=2 * n, **calibration, market=market, seed=seed).head(n)
    else:
        data = departing_market(rng, spec, calibration, n, departure)
    rows = []
    for method in methods.split():
        try:
            fit = spec.estimate(data, seed=seed, **ESTIMATORS[method])
        except ConvergenceError:
            rows.append({"method": method, "outcome": "unsettled"})
        else:
            rows.append({"method": method} | _score(fit, truth, errors))
    return rows


def _recorded(data: pd.DataFrame, departure: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return the data as a survey might record them, rounded or with a mismeasured trait.

    Rounding is to a tenth of a standard deviation.
    """
    steps = data.std() / 10
    rounded = (data / steps).round() * steps
    if departure == "rounded prices":
        return data.assign(p=rounded["p"])
    if departure == "rounded traits":
        return rounded.assign(p=data["p"])
    if departure == "a mismeasured trait":
        noise = data["x1"].std() * np.sqrt(1 / RELIABILITY - 1) * rng.normal(size=len(data))
        return data.assign(x1=data["x1"] + noise)
    return data


def _score(fit: GaussianFit, truth: pd.Series, errors: bool) -> dict[str, Any]:
    """Return whether a fit gave point estimates and warned, its gaps, and its accuracy."""
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        table = fit.tidy()
    gaps = fit.diagnostics.round(10)
    row: dict[str, Any] = {
        "outcome": "point" if fit.identified else "set",
        "warned": any(warning.category is InferenceWarning for warning in caught),
        "stable": bool(gaps["stability_margin"] > 0),
    }
    if errors:
        row.update(gaps[["sorting_gap", "price_gap"]])
    row.update(gaps.filter(["fit_p_value"]))
    if fit.identified:
        error = table["estimate"] - truth
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        row["error"] = error.abs().mean()
        row |= {f"covered_{j}": float(value) for j, value in enumerate(covered)}
        if errors:
            row |= {f"error_{j}": value for j, value in enumerate(error)}
    return row


_CONTINUUM = {"market": "continuum", "n": 200, "methods": "moments"}
_FINITE = {"market": "finite", "n": 200, "methods": "moments indirect"}
# Specifications 8, 9, 12 and 17 have the same products of parameters as 1, and so the same search.
_MODELS = ("1", "2", "3", "13", "16", "one trait", "three traits")
_ROUNDED = ("rounded prices", "rounded traits")
_DEPARTURES = (
    "trait means of 3",
    "noise in prices",
    "buyer-optimal prices",
    "skewed observed traits",
    "heavy-tailed hidden traits",
    "a mismeasured trait",
    "half of a market",
)

STUDIES = [
    Study(
        "gaussian_estimators",
        trial,
        [
            {"market": "continuum", "n": 500, "methods": "moments sml", "errors": True},
            _FINITE
            | {"n": 500, "methods": "moments sml indirect", "errors": True, "replications": 200},
        ],
    ),
    Study(
        "gaussian_growth",
        trial,
        [_FINITE | {"n": n, "methods": "moments", "errors": True} for n in (100, 400, 1600)],
    ),
    Study(
        "gaussian_continuum",
        trial,
        [_CONTINUUM | {"model": model, "departure": "none"} for model in _MODELS]
        + [_CONTINUUM | {"model": "2", "departure": departure} for departure in _ROUNDED],
    ),
    Study("gaussian_models", trial, [_FINITE | {"model": model} for model in _MODELS]),
    Study("gaussian_departures", trial, [_FINITE | {"departure": name} for name in _DEPARTURES]),
]
