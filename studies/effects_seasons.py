"""The test for match effects when a pair has several rows in a season, and firms have shocks."""

import numpy as np
import pandas as pd

from matchid import match_effects
from matchid.montecarlo import Row
from matchid.replication.effects import simulate_panel

from .effects_inference import warns
from .study import Study

SIZE = {"workers": 150, "firms": 15, "seasons": 8, "rows_per_season": 8}
SHOCKS = [("independent", 0.0), ("independent", 0.25), ("independent", 0.5), ("random walk", 0.25)]


def seasonal_panel(
    rng: np.random.Generator,
    shocks: str,
    shock_sd: float,
    workers: int,
    firms: int,
    seasons: int,
    rows_per_season: int,
) -> pd.DataFrame:
    """A panel with no match effects, y = α + β + the firm's shock in that season + noise.

    The noise is standard normal, and independent across rows. ``shock_sd`` is the standard
    deviation of a shock, or of its step if ``shocks`` is "random walk". Workers change firms only
    between seasons, and ``date`` numbers each worker's rows in order.
    """
    jobs = simulate_panel(rng, workers=workers, firms=firms, years=seasons)
    shock = rng.normal(0, shock_sd, (firms, seasons))
    if shocks == "random walk":
        shock = shock.cumsum(axis=1)
    jobs["expected"] = jobs["alpha"] + jobs["beta"] + shock[jobs["firm"], jobs["year"]]

    rows = jobs.loc[jobs.index.repeat(rows_per_season)].reset_index(drop=True)
    rows["y"] = rows["expected"] + rng.normal(size=len(rows))
    rows["season"] = rows["year"].astype("category")
    rows["date"] = rows.groupby("worker").cumcount()
    return rows[["worker", "firm", "season", "date", "y"]]


def seasons_trial(rng: np.random.Generator, shocks: str, shock_sd: float, **size: int) -> list[Row]:
    """The test with season dummies and ``time=``, on the rows as given and on season means."""
    rows = seasonal_panel(rng, shocks, shock_sd, **size)
    means = rows.groupby(["worker", "firm", "season"], observed=True, as_index=False).mean()
    results: list[Row] = []
    for name, data in {"rows": rows, "season means": means}.items():
        fit = match_effects(data, "y", "worker", "firm", "season", time="date")
        warned = warns(fit.test)
        test = fit.test()
        rejects = test["p_value"] < 0.05
        results.append({"data": name, "F": test["statistic"], "rejects": rejects, "warned": warned})
    return results


DESIGNS = [{"shocks": shocks, "shock_sd": sd, **SIZE} for shocks, sd in SHOCKS]
# A random walk drifts further in a longer panel, where averaging is not enough.
LONG_WALK = DESIGNS[-1] | {"seasons": 20}

STUDIES = [Study("effects_seasons", seasons_trial, [*DESIGNS, LONG_WALK], seed=7)]
