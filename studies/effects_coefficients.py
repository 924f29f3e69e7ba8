"""Whether a covariate's classical interval covers, and whether ``tidy()`` warns if it does not."""

from typing import Any

import numpy as np
import pandas as pd

from matchid import match_effects
from matchid.montecarlo import Row

from .effects_inference import warns
from .study import Study

JOBS = 2
YEARS_A_JOB = 4
FIRMS = 20
SLOPE = 0.5
NOISY_SHARE = 0.2  # of the workers, who have the larger standard deviation NOISY_SD
NOISY_SD = 3
T_DF = 3
TREATED = 10  # workers
REGIONS = 20


def jobs(
    rng: np.random.Generator, workers: int, x: str = "normal", errors: str = "normal"
) -> pd.DataFrame:
    """Workers who hold two jobs in turn, with y = 0.5 x + error, and a region that has no effect.

    ``x`` and ``errors`` each name a kind of series.
    """
    shape = workers, JOBS * YEARS_A_JOB
    worker, year = np.indices(shape)
    firm = rng.integers(FIRMS, size=(workers, JOBS)).repeat(YEARS_A_JOB, axis=1)
    noisy = rng.random(workers) < NOISY_SHARE

    def series(kind: str) -> np.ndarray:
        normal = rng.normal(size=shape)
        kinds = {
            "normal": normal,
            "t": rng.standard_t(T_DF, shape),
            "binary": 1.0 * (normal > 1),
            "unequal": np.where(noisy[worker], NOISY_SD, 1) * normal,
            "walk": normal.cumsum(axis=1),
            "policy": 1.0 * ((worker < TREATED) & (year % YEARS_A_JOB >= YEARS_A_JOB / 2)),
            "firm by year": rng.normal(size=(FIRMS, shape[1]))[firm, year] + normal,
        }
        return kinds[kind]

    columns = {"worker": worker, "firm": firm, "year": year, "x": series(x)}
    columns["y"] = SLOPE * columns["x"] + series(errors)
    columns["region"] = rng.integers(REGIONS, size=shape)
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.astype({"region": "category"})


def coefficient_trial(rng: np.random.Generator, case: str, sound: bool) -> Row:
    """Return whether the interval of x covers, before and after clustering by worker.

    ``sound`` says whether the first fit's standard errors are valid in large samples.
    """
    design = dict((SOUND if sound else UNSOUND)[case])
    covariates = design.pop("covariates", "x")
    vcov = design.pop("vcov", None)
    data = jobs(rng, **design)
    fit = match_effects(data, "y", "worker", "firm", covariates, vcov=vcov)
    warned = warns(fit.tidy)
    first = fit.tidy().loc["x"]
    refit = match_effects(data, "y", "worker", "firm", covariates, cluster="worker")
    clustered = refit.tidy().loc["x"]
    return {
        "covered": first["lower"] < SLOPE < first["upper"],
        "warned": warned,
        "covered_clustered": clustered["lower"] < SLOPE < clustered["upper"],
        "ratio": clustered["std_error"] / first["std_error"],
    }


UNEQUAL: dict[str, Any] = {"workers": 400, "x": "unequal", "errors": "unequal"}
WALKS: dict[str, Any] = {"workers": 400, "x": "walk", "errors": "walk"}
SOUND: dict[str, dict[str, Any]] = {
    "Normal errors": {"workers": 400},
    "Normal errors, 30 workers": {"workers": 30},
    "Twenty covariates, 60 workers": {"workers": 60, "covariates": ["x", "region"]},
    "Fat tails": {"workers": 400, "errors": "t"},
    "Fat tails, 30 workers": {"workers": 30, "errors": "t"},
    "Binary errors": {"workers": 400, "errors": "binary"},
    "Heteroskedasticity unrelated to x": {"workers": 400, "errors": "unequal"},
    "Heteroskedasticity, robust fit": UNEQUAL | {"vcov": "robust"},
}
UNSOUND: dict[str, dict[str, Any]] = {
    "Heteroskedasticity": UNEQUAL,
    "Heteroskedasticity, 100 workers": UNEQUAL | {"workers": 100},
    "Heteroskedasticity, 30 workers": UNEQUAL | {"workers": 30},
    "Random walks": WALKS,
    "Random walks, 30 workers": WALKS | {"workers": 30},
    "Random walks, robust fit": WALKS | {"vcov": "robust"},
    "Random walks, ten workers treated": WALKS | {"x": "policy"},
    "Shocks by firm and year": {"workers": 400, "x": "firm by year", "errors": "firm by year"},
}
DESIGNS = [{"case": case, "sound": case in SOUND} for case in SOUND | UNSOUND]

STUDIES = [Study("effects_coefficients", coefficient_trial, DESIGNS, seed=6)]
