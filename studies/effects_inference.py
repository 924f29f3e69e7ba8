"""The decomposition's intervals, the check of an AR(1), and the rate of false warnings."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from matchid import InferenceWarning, leave_out_set, match_effects
from matchid.effects.checks import FOLLOWS, SHAPE
from matchid.montecarlo import Row
from matchid.replication.effects import ERRORS, QUALITY_SD, simulate_panel

from .study import Study

SOURCES = ["left", "right", "sorting", "match"]
# Standard deviations per year, beside noise of about 1.
WALK_STEP = 0.6
GROWTH = 0.25
NEIGHBOURS = 4  # the firms that a worker knows, where moves are local
ALIKE = 0.15  # the factor on the firms' effects, where they are similar


def panel(
    rng: np.random.Generator, errors: str, extras: str = "", **size: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a simulated panel, and the options of ``match_effects`` that suit its errors.

    ``extras`` lists changes to the design, separated by commas.
    """
    data = simulate_panel(rng, errors, **size)
    options = ERRORS[errors].options(robust=errors != "Equal")
    worker = data["worker"]
    year = data["year"]
    named = extras.split(", ")
    if "local moves" in named:  # firms stand in a ring, and each worker knows a few neighbours
        effect = data.groupby("firm")["beta"].first().to_numpy()
        home = rng.integers(len(effect), size=worker.max() + 1)[worker]
        firm = (home + data["firm"] % NEIGHBOURS) % len(effect)
        quality = data["quality"].groupby([worker, firm]).transform("first")
        data = data.assign(firm=firm, beta=rng.permutation(effect)[firm], quality=quality)
    if "similar firms" in named:
        data["beta"] *= ALIKE
    if "random walk" in named:
        steps = pd.Series(rng.normal(0, WALK_STEP, len(data)))
        data["noise"] += steps.groupby(worker).cumsum()
    if "own growth" in named:
        data["noise"] += rng.normal(0, GROWTH, worker.max() + 1)[worker] * year
    if "precision weights" in named:
        data["weight"] = rng.lognormal(0, 0.5, len(data))
        options["weights"] = "weight"
        data["noise"] /= np.sqrt(data["weight"])
    data["wage"] = data[["alpha", "beta", "quality", "noise"]].sum(axis=1)
    if "covariates" in named:
        data["x"] = data["alpha"] + data["beta"] + rng.normal(size=len(data))
        data["wage"] += 0.5 * data["x"] + 0.1 * year
        data["period"] = year.astype("category")
        options["x"] = ["x", "period"]
    if "gaps" in named:
        data = data.sample(frac=0.8, random_state=rng).sort_index()
    return data, options


def warns(call: Callable[[], object]) -> bool:
    """Whether the call raises an InferenceWarning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return any(each.category is InferenceWarning for each in caught)


def decomposition_trial(rng: np.random.Generator, case: str) -> Row:
    """Whether each 95% interval holds the variance of the simulated effects."""
    data, options = panel(rng, **NETWORKS[case])
    data = leave_out_set(data, "worker", "firm")
    fit = match_effects(data, "wage", "worker", "firm", **options)
    fit.decomposition()  # so that only the intervals' own warning is left to count
    warned = warns(lambda: fit.decomposition(0.95))
    table = fit.decomposition(0.95).loc[SOURCES]
    weight = data["weight"] if options.get("weights") else None
    moments = np.cov(data["alpha"], data["beta"], aweights=weight, ddof=0)
    truth = [moments[0, 0], moments[1, 1], 2 * moments[0, 1], QUALITY_SD**2]
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).astype(float)
    sorting = table.loc["sorting", ["corrected", "std_error"]].add_prefix("sorting_")
    return {**covered.where(table["std_error"].notna()), "warned": warned, **sorting}


def persistence_trial(rng: np.random.Generator, case: str) -> Row:
    """Return the test and checks of a fit with ``time=`` to a panel with no match effects."""
    design: dict[str, Any] = {"workers": 500} | PERSISTENCE[case]
    follow = design.pop("follow", "pair")
    data, options = panel(rng, **design)
    options |= {"vcov": "robust", "time": "year", "errors_follow": follow}
    data["wage"] -= data["quality"]
    fit = match_effects(data, "wage", "worker", "firm", **options)
    warned = warns(fit.test)
    checks = fit._notes.p_values
    return {
        "shape_p": checks.get(SHAPE, np.nan),
        "follows_p": checks.get(FOLLOWS, np.nan),
        "rejects": fit.test()["p_value"] < 0.05,
        "warned": warned,
    }


def warnings_trial(rng: np.random.Generator, case: str) -> Row:
    """Return whether a correctly specified fit gives any warning, up to its decomposition."""
    design: dict[str, Any] = {"workers": 300, "firms": 20} | SOUND[case]
    data, options = panel(rng, **design)

    with warnings.catch_warnings(record=True, action="always") as caught:
        kept = leave_out_set(data, "worker", "firm")
        fit = match_effects(kept, "wage", "worker", "firm", **options)
        for read in fit.tidy, fit.test, fit.decomposition:
            read()
    warned = any(each.category is InferenceWarning for each in caught)
    return {"warned": warned, "least_p": fit._notes.p_values.min()}


DENSE = {"errors": "By firm", "workers": 500, "firms": 30}
SPARSE = {"errors": "By firm", "workers": 1000, "firms": 120, "moves": 0.04}
NETWORKS: dict[str, dict[str, Any]] = {
    "Dense, noise by firm": DENSE,
    "Dense, short spells noisier": DENSE | {"errors": "Short spells noisier"},
    "Sparse, noise by firm": SPARSE,
    "Sparse, short spells noisier": SPARSE | {"errors": "Short spells noisier"},
    "Sampling weights": DENSE | {"errors": "Sampling weights"},
    "Precision weights and covariates": DENSE | {"extras": "precision weights, covariates"},
    "AR(1) of 0.3, by firm": DENSE | {"errors": "AR(1) of 0.3, by firm"},
    "AR(1) of 0.7, across jobs": DENSE | {"errors": "AR(1) of 0.7, across jobs"},
    "Fat tails": DENSE | {"errors": "Fat tails"},
    "Two years": DENSE | {"workers": 1000, "years": 2, "moves": 0.3},
    "Local moves": DENSE | {"firms": 60, "extras": "local moves"},
    "Three similar firms": DENSE | {"workers": 300, "firms": 3, "extras": "similar firms"},
    "Sixty workers": DENSE | {"workers": 60, "firms": 8},
}
PERSISTENCE: dict[str, dict[str, Any]] = {
    "Independent, five years": {"errors": "Equal", "years": 5},
    "AR(1), noise by firm": {"errors": "AR(1) of 0.3, by firm"},
    "AR(1), weights, covariates, gaps": {
        "errors": "AR(1) of 0.7",
        "extras": "precision weights, covariates, gaps",
    },
    "AR(1) across jobs": {"errors": "AR(1) of 0.7, across jobs", "follow": "left"},
    "Fat tails": {"errors": "Fat tails"},
    "Random walk": {"errors": "Equal", "extras": "random walk"},
    "Random walk, five years": {"errors": "Equal", "extras": "random walk", "years": 5},
    "Random walk, weights, covariates, fitted across jobs": {
        "errors": "Equal",
        "extras": "random walk, precision weights, covariates",
        "follow": "left",
    },
    "Workers' own growth": {"errors": "Equal", "extras": "own growth"},
    "AR(1) within jobs, fitted across": {"errors": "AR(1) of 0.7", "follow": "left"},
}
SOUND: dict[str, dict[str, Any]] = {
    "Equal noise": {"errors": "Equal"},
    "Weights, covariates, gaps": {
        "errors": "Equal",
        "extras": "precision weights, covariates, gaps",
    },
    "Sixty workers, covariates": {
        "errors": "Equal",
        "extras": "covariates",
        "workers": 60,
        "firms": 8,
    },
    "Noise by firm, covariates": {"errors": "By firm", "extras": "covariates"},
    "Sampling weights, covariates": {"errors": "Sampling weights", "extras": "covariates"},
    "Fat tails": {"errors": "Fat tails"},
    "AR(1), covariates": {"errors": "AR(1) of 0.7", "extras": "covariates"},
    "AR(1) across jobs": {"errors": "AR(1) of 0.7, across jobs"},
}

# Dense and sparse networks with unequal noise are the main claim, so they get more panels.
MORE = {case: {"replications": 1000} for case in NETWORKS if case.startswith(("Dense", "Sparse"))}

STUDIES = [
    Study(name, trial, [{"case": case, **MORE.get(case, {})} for case in cases], seed=seed)
    for name, trial, cases, seed in [
        ("effects_decomposition", decomposition_trial, NETWORKS, 3),
        ("effects_persistence", persistence_trial, PERSISTENCE, 4),
        ("effects_warnings", warnings_trial, SOUND, 5),
    ]
]
