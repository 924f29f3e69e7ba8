"""Panels for what the book adds: awkward noise, limited mobility, and a placebo on baseball."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...effects import leave_out_set, match_effects
from ...errors import InferenceWarning
from .experiments import QUALITY_SD

WORKER_SD, FIRM_SD, SORTING = 1.0, 0.5, 0.5
PLACEBO_SEASONS, PLACEBO_MOVES = 4, 0.35


@dataclass(frozen=True)
class Errors:
    """A kind of noise. The spreads are standard deviations of logarithms."""

    by_firm: float = 0.0  # the spread of the noise's standard deviation
    by_pair: float = 0.0
    by_length: tuple[float, ...] = (1.0,)  # its size in spells of 1, 2, ... years, and longer
    rho: float = 0.0
    follows_worker: bool = False
    t_df: int = 0  # Student's t in place of the normal
    weights: float = 0.0  # the spread of the workers' sampling weights

    def options(self, robust: bool) -> dict[str, Any]:
        """The arguments of a default fit, or of one by a user who knows this kind of noise."""
        options: dict[str, Any] = {"weights": "weight"} if self.weights else {}
        if robust:
            options["vcov"] = "robust"
            options["weight_type"] = "sampling" if self.weights else "precision"
            options["time"] = "year" if self.rho else None
            options["errors_follow"] = "left" if self.follows_worker else "pair"
        return options


ERRORS = {
    "Equal": Errors(),
    "By firm": Errors(by_firm=0.5),
    "Short spells noisier": Errors(by_length=(2.0, 1.5, 1.0)),
    "Sampling weights": Errors(weights=0.8),
    "AR(1) of 0.3": Errors(rho=0.3),
    "AR(1) of 0.7": Errors(rho=0.7),
    "AR(1) of 0.3, by firm": Errors(rho=0.3, by_firm=0.5),
    "AR(1) of 0.7, across jobs": Errors(rho=0.7, follows_worker=True),
    "By pair": Errors(by_pair=0.5),
    "Fat tails": Errors(t_df=3),
}


def simulate_panel(
    rng: np.random.Generator,
    errors: str = "Equal",
    workers: int = 500,
    firms: int = 30,
    years: int = 8,
    moves: float = 0.2,
) -> pd.DataFrame:
    """A row for each worker and year, with the wage and the true value of each of its parts.

    Each year a worker takes a new job with probability ``moves``. Abler workers tend to join
    better firms, but match quality and noise play no part in who goes where.
    """
    kind, shape = ERRORS[errors], (workers, years)
    alpha, beta = rng.normal(size=workers), np.sort(rng.normal(size=firms))
    job = (rng.random(shape) < moves).astype(int).cumsum(axis=1)
    appeal = SORTING * alpha[:, None] + rng.normal(size=(workers, years + 1))
    offers = appeal.ravel().argsort().argsort().reshape(appeal.shape) * firms // appeal.size
    firm = np.take_along_axis(offers, job, axis=1)
    worker = np.indices(shape)[0]
    _, pair, length = np.unique(worker * firms + firm, return_inverse=True, return_counts=True)
    pair = pair.reshape(shape)

    noise = rng.normal(size=shape)
    if kind.t_df:
        noise *= np.sqrt((kind.t_df - 2) / rng.chisquare(kind.t_df, shape))
    if kind.rho:
        # The correlations of all a worker's years, so that a return to a firm resumes its series.
        linked = kind.follows_worker | (pair[:, :, None] == pair[:, None, :])
        lags = np.abs(np.subtract.outer(range(years), range(years)))
        noise = np.einsum("wst,wt->ws", np.linalg.cholesky(linked * kind.rho**lags), noise)
    sd = np.take(kind.by_length, length - 1, mode="clip")
    sd = (sd * rng.lognormal(-(kind.by_pair**2), kind.by_pair, len(length)))[pair]
    sd *= rng.lognormal(-(kind.by_firm**2), kind.by_firm, firms)[firm]
    columns = {
        "worker": worker,
        "firm": firm,
        "year": np.indices(shape)[1],
        "weight": rng.lognormal(0, kind.weights, workers)[worker],
        "alpha": WORKER_SD * alpha[worker],
        "beta": FIRM_SD * beta[firm],
        "quality": QUALITY_SD * rng.normal(size=len(length))[pair],
        "noise": sd * noise,
        "noise_sd": sd,
    }
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(wage=data["alpha"] + data["beta"] + data["quality"] + data["noise"])


def noise_trial(
    rng: np.random.Generator, errors: str, told: str | None = None, **size: int
) -> list[dict[str, Any]]:
    """Classical and robust inference on one panel, with and without match effects.

    The robust fit takes the options that suit the errors named by ``told``, or the true ones.
    """
    data = simulate_panel(rng, errors, **size)
    data["null_wage"] = data["wage"] - data["quality"]
    exposed = (data["noise_sd"] * data["weight"]).groupby([data["worker"], data["firm"]]).mean()
    rows = []
    for robust in False, True:
        options = ERRORS[told or errors].options(robust)
        fit, null = (
            match_effects(data, y, "worker", "firm", **options) for y in ("wage", "null_wage")
        )
        # A panel that draws a warning still counts.
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            table, corrected = fit.inference(), fit.variance()["corrected"]
            size_p, power_p = null.test()["p_value"], fit.test()["p_value"]
        # The estimator is linear, so the estimates without match effects are the errors.
        mu, free = table["estimate"] - null.matches["estimate"], ~table["bridge"]
        covered = mu.between(table["lower"], table["upper"])[free]
        noisiest = exposed.to_numpy()[free] >= exposed[free.to_numpy()].quantile(0.75)
        rows.append(
            {
                "method": "robust" if robust else "classical",
                "coverage": covered.mean(),
                "noisiest": covered[noisiest].mean(),
                "size": float(size_p < 0.05),
                "power": float(power_p < 0.05),
                "bias": corrected / np.mean(mu**2) - 1,
            }
        )
    return rows


def true_parts(data: pd.DataFrame) -> pd.Series:
    """What ``decomposition()`` estimates, from the true values in a simulated panel."""
    names = {"alpha": "left", "beta": "right", "quality": "match", "noise": "noise"}
    parts = data[list(names)].var(ddof=0).rename(names)
    parts["sorting"] = 2 * data["alpha"].cov(data["beta"], ddof=0)
    return parts[["left", "right", "sorting", "match", "noise"]]


def mobility_trial(
    rng: np.random.Generator, errors: str = "Equal", **design: Any
) -> list[dict[str, Any]]:
    """The decomposition of one panel's leave-out set beside the truth, a row a source."""
    data = leave_out_set(simulate_panel(rng, errors, **design), "worker", "firm")
    fit = match_effects(data, "wage", "worker", "firm", **ERRORS[errors].options(robust=True))
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        table = fit.decomposition().assign(truth=true_parts(data))
    return table.reset_index(names="source").to_dict("records")


def placebo_trial(
    rng: np.random.Generator, baseball: pd.DataFrame, fits: dict[str, dict[str, Any]]
) -> list[dict[str, Any]]:
    """Test for match effects with teams that are made up, so that there can be none.

    Each real spell of four seasons or more becomes a player of its own, and is cut at random into
    runs of seasons with made-up teams. ``fits`` names the options of each fit. One with the option
    ``shuffle`` deals a player's made-up teams out to his seasons in random order.
    """
    spell = baseball.groupby(["player", "team"]).ngroup()
    data = baseball.assign(player=spell)[spell.map(spell.value_counts()) >= PLACEBO_SEASONS]
    data = data.sort_values(["player", "year"])
    run = np.cumsum((rng.random(len(data)) < PLACEBO_MOVES) | (data["player"].diff() != 0))
    team = rng.integers(baseball["team"].nunique(), size=run.max() + 1)[run]
    shuffled = team[np.lexsort((rng.random(len(data)), data["player"]))]
    rows = []
    for name, options in fits.items():
        made_up = data.assign(team=shuffled if options.get("shuffle") else team)
        options = {key: value for key, value in options.items() if key != "shuffle"}
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            test = match_effects(made_up, "ops", "player", "team", **options).test()
        rows.append({"fit": name, "F": test["statistic"], "rejects": test["p_value"] < 0.05})
    return rows
