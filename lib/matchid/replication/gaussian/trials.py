"""The Monte Carlo trials of the chapters on the linear-Gaussian model, and how they are scored."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ... import gaussian
from ...assignment import solve_assignment
from ...errors import ConvergenceError
from ...gaussian import Specification, note_calibration, note_specification
from ...inputs import check_choice
from .experiments import valuations

ESTIMATORS: dict[str, dict[str, Any]] = {
    "moments": {},
    "sml": {"method": "sml", "starts": 0, "bootstrap": 50},
    "indirect": {"market": "finite"},
}

# Models of our own with other numbers of observed traits, each with variance one.
OTHER_MODELS = {
    "one trait": (Specification("a*x1*y1 + b*x1*eta", "c*eps*eta"), {"a": 2, "b": 3, "c": 2}),
    "three traits": (
        Specification(
            "a*x1*y1 + b*x2*y2 + c*x3*y3 + d*x1*eta + e*x2*y1",
            "f*x1*y1 + g*x2*y3 + h*x3*y3 + i*eps*eta",
        ),
        {"a": 1, "b": 2, "c": 1, "d": 1.5, "e": 0.5, "f": 1.5, "g": -1, "h": 1, "i": 1},
    ),
}

DEPARTURES = (
    "trait means of 3",
    "noise in prices",
    "buyer-optimal prices",
    "skewed observed traits",
    "heavy-tailed hidden traits",
    "a fifth of a larger market",
)


def search_trial(rng: np.random.Generator, number: int) -> dict[str, Any]:
    """Run both of the note's methods on one of its specifications, and return the two searches."""
    spec, calibration = named_model(number)
    seed = _seed(rng)
    return {
        "one": gaussian.method_one(spec, **calibration, seed=seed),
        "two": gaussian.method_two(spec, **calibration, seed=seed),
    }


def estimation_trial(
    rng: np.random.Generator,
    market: str,
    n: int,
    methods: Iterable[str] = ("moments", "sml"),
    model: int | str = 2,
    departure: str | None = None,
) -> list[dict[str, Any]]:
    """Estimate a model on a simulated market, and return one row per method and parameter.

    The error is missing where the search does not converge, or the parameter is not identified.
    """
    spec, calibration = named_model(model)
    seed = _seed(rng)
    truth = pd.Series(calibration["theta"], dtype=float)
    if departure is None:
        data = spec.simulate(n=n, **calibration, market=market, seed=seed)
    else:
        data = departing_market(rng, spec, calibration, n, departure)
    rows = []
    for method in methods:
        try:
            fit = spec.estimate(data, seed=seed, **ESTIMATORS[method])
        except ConvergenceError:
            rows += [{"method": method, "parameter": name, "error": np.nan} for name in truth.index]
            continue
        table = fit._coefficients(0.95)  # tidy() would warn of assumptions broken on purpose
        for name, (estimate, *_, lower, upper) in table.iterrows():
            row = {"method": method, "parameter": name, "error": estimate - truth[name]}
            rows.append(row | {"covered": lower <= truth[name] <= upper, **fit.diagnostics})
    return rows


def named_model(model: int | str) -> tuple[Specification, dict[str, Any]]:
    """Return one of the note's specifications or of `OTHER_MODELS`, with its calibration."""
    if isinstance(model, str):
        spec, theta = OTHER_MODELS[model]
        return spec, {"theta": theta}
    return note_specification(model), note_calibration(model)


def departing_market(
    rng: np.random.Generator, spec: Specification, calibration: dict, n: int, departure: str
) -> pd.DataFrame:
    """Simulate a finite market that breaks one assumption of the estimator's own simulations."""
    check_choice("departure", departure, DEPARTURES)
    size = 5 * n if departure == "a fifth of a larger market" else n
    traits = rng.normal(size=(2, size, 3))  # those that replace them have variance one too
    if departure == "skewed observed traits":
        traits[..., :2] = (rng.gamma(4, size=(2, size, 2)) - 4) / 2
    if departure == "heavy-tailed hidden traits":
        traits[..., 2] = rng.standard_t(5, size=(2, size)) * np.sqrt(3 / 5)
    for side, covariance in zip(traits, (calibration["cov_x"], calibration["cov_y"]), strict=True):
        side[:, :2] = side[:, :2] @ np.linalg.cholesky(covariance).T
    if departure == "trait means of 3":
        traits[..., :2] += 3
    sellers, buyers = traits
    upstream, downstream = sellers @ valuations(spec, calibration["theta"]) @ buyers.T
    prices = "buyer-optimal" if departure == "buyer-optimal prices" else "midpoint"
    solution = solve_assignment((upstream + downstream).T, allow_unmatched=False, prices=prices)
    buyer, seller = solution.pairs[:n].T
    p = solution.seller_payoffs[seller] - upstream[seller, buyer]
    if departure == "noise in prices":
        p += 0.25 * p.std() * rng.normal(size=n)
    columns = np.column_stack([sellers[seller, :2], buyers[buyer, :2], p])
    return pd.DataFrame(columns, columns=["x1", "x2", "y1", "y2", "p"])


def scorecard(runs: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    """Return each group's accuracy over its parameters, in the markets that gave every estimate.

    ``bias`` is the mean absolute bias, and ``bias_noise`` what Monte Carlo error alone would make
    it: E|Z| = sqrt(2 / pi) standard errors, for a normal Z. ``coverage_se`` allows for the
    dependence among one market's intervals.
    """

    def score(group: pd.DataFrame) -> pd.Series:
        errors = group.pivot(index="replication", columns="parameter", values="error")
        given = group[group["replication"].isin(errors.dropna().index)]
        covered = given.pivot(index="replication", columns="parameter", values="covered")
        covered = covered.astype(float)
        markets = len(errors)
        errors = errors.dropna()
        p_values = given.get("fit_p_value", pd.Series(dtype=float)).dropna()
        return pd.Series(
            {
                "markets": markets,
                "refused": markets - len(errors),
                "bias": errors.mean().abs().mean(),
                "bias_noise": errors.sem().mean() * np.sqrt(2 / np.pi),
                "rmse": np.sqrt((errors**2).mean().mean()),
                "median_error": errors.abs().median().mean(),
                "coverage": covered.mean().mean(),
                "coverage_se": covered.mean(axis=1).sem(),
                "worst": covered.mean().min(),
                "unstable": (given["stability_margin"] <= 0).mean(),
                "rejected": (p_values < 0.05).mean(),
            }
        )

    scores = runs.groupby(by, sort=False).apply(score, include_groups=False)
    return scores.astype({"markets": int, "refused": int})


def coverage(scores: pd.DataFrame) -> list[str]:
    """Return a scorecard's coverage in per cent, with its Monte Carlo error unless that is zero."""
    pairs = 100 * scores[["coverage", "coverage_se"]].to_numpy()
    return [f"{share:.0f}" + (f" ({error:.1f})" if error > 0 else "") for share, error in pairs]


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))
