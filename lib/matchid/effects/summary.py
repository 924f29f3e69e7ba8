"""A fit's summary: its counts, results and notes, in the order in which they are shown."""

import numpy as np
import pandas as pd

from ..display import Summary
from .cautions import Notes
from .model import Model

EXTREMES = 3  # the best matches that are shown, and the worst


def describe(
    notes: Notes, coef: pd.DataFrame, figures: dict[str, pd.DataFrame], shrunk: np.ndarray | None
) -> Summary:
    """The summary, given the coefficients, the match effects' results and any shrunk estimates."""
    model = notes.model
    size = _size(model)
    facts, unshown = _facts(model)
    kind = "clustered" if len(model.within.n_clusters) == 1 else model.vcov
    errors = f"({kind} standard errors, 95% intervals)"
    if len(coef):
        figures = {f"Coefficients {errors}": coef} | figures

    tables = {}
    if model.graph.n_cycles:
        tables["Best and worst matches"] = _extremes(model, shrunk)
    if len(notes.p_values):
        p_values = notes.p_values.round(4).rename_axis("check")
        tables["Checks of the noise"] = p_values.to_frame("p_value")
    layout = [*size, *figures, *facts, *tables]
    if len(coef):  # not shown, but scripts read it
        tables = {f"Covariates {errors}": coef.drop(columns=["statistic", "p_value"])} | tables
    return Summary(
        f"Match effects on {model.outcome}",
        size | facts | unshown,
        tables | figures,
        list(dict.fromkeys(notes.on_all())),
        layout,
    )


def _size(model: Model) -> dict[str, object]:
    graph = model.graph
    return {
        "Observations": int(model.within.count.sum()),
        f"Left agents ({model.labels.left.title})": graph.n_left,
        f"Right agents ({model.labels.right.title})": graph.n_right,
        "Pairs": graph.n_pairs,
        "Cycles": graph.n_cycles,
    }


def _facts(model: Model) -> tuple[dict[str, object], dict[str, object]]:
    """The facts that are shown below the results, and those that only scripts read."""
    graph = model.graph
    within = model.within
    facts: dict[str, object] = {
        "Pairs seen once": int((within.count == 1).sum()),
        "Bridges": int(graph.bridge.sum()),
        "Components": graph.n_components,
        "Normalisation": model.normalization,
        "Residual degrees of freedom": within.df_resid,
    }
    unshown: dict[str, object] = {"Rows dropped": model.account.n_dropped}
    if model.weights is not None:
        facts["Weights"] = model.weights
        facts["Kind of weights"] = "sampling" if model.sampling else "precision"
    if within.df_resid:
        facts["Residual standard deviation"] = float(np.sqrt(within.noise / within.mean_weight))
    if within.df_resid and model.timing is not None:
        facts["AR(1) coefficient"] = model.noise.rho
        facts[f"Step of {model.time}"] = model.timing.step
    if within.df_resid and graph.n_cycles:
        draws = model.draws
        if draws.count:
            facts["Match standard errors"] = f"{draws.count} random projections, seed {draws.seed}"
        else:
            unshown["Match standard errors"] = "exact"
    if counts := within.n_clusters:
        facts["Clustered by"] = model.clustered_by
        facts["Clusters"] = counts[0] if len(counts) == 1 else "{:,} and {:,}".format(*counts)
    for name, base in model.account.bases.items():
        if base is None:
            unshown[f"Covariate {name}"] = "a number"
        else:
            facts[f"Covariate {name}"] = f"indicators, against {base or repr(base)}"
    return facts, unshown


def _extremes(model: Model, shrunk: np.ndarray | None) -> pd.DataFrame:
    """The best and the worst of the pairs that are not bridges, with their IDs as text.

    The largest raw estimates are mostly the noisiest, so the shrunk ones rank the pairs.
    """
    table = model.pair_table().drop(columns=["component", "bridge"])
    ids = table.columns.drop(["n", "estimate"])
    order = ["estimate"]
    if shrunk is not None:
        table["shrunk"] = shrunk
        order = ["shrunk", "estimate"]
    table = table[~model.graph.bridge].sort_values(order, ascending=False, kind="stable")
    if len(table) > 2 * EXTREMES:
        table = pd.concat([table.head(EXTREMES), table.tail(EXTREMES)])
    return table.astype(dict.fromkeys(ids, str)).reset_index(drop=True)
