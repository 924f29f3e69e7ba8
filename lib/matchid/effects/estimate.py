"""The public call: from a DataFrame to absolute match effects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InputError
from ..inputs import Columns, as_list, check_choice, check_count
from .graph import pair_graph
from .result import MatchEffects
from .sample import read_sample
from .twoway import TwoWay, decompose
from .uncertainty import exact_is_cheap
from .within import Within, fit_within


def match_effects(
    data: pd.DataFrame,
    y: Hashable,
    left: Columns,
    right: Columns,
    x: Columns | None = None,
    weights: Hashable | None = None,
    cluster: Columns | None = None,
    normalization: str = "pairs",
    *,
    vcov: str | None = None,
    match_errors: str = "auto",
    projections: int = 200,
    seed: int = 0,
) -> MatchEffects:
    r"""Estimate absolute match effects, which sum to zero for every agent.

    The model is :math:`y_{ijt} = c + \alpha_i + \beta_j + \mu_{ij} + x_{ijt}'\gamma +
    \varepsilon_{ijt}`. The design may be incomplete, unbalanced or disconnected. Rows with a
    missing value or a zero weight are left out, and counted in the summary.

    Parameters
    ----------
    data : DataFrame
        A row for each observation of a pair.
    y : str
        The outcome.
    left, right : str or list of str
        Each side's ID. A list is one composite ID, such as ``["country", "student"]``.
    x : str or list of str, optional
        Covariates that vary within pairs. A text or categorical column becomes an indicator for
        each level but the first, named like ``subject[reading]``.
    weights : str, optional
        Regression weights. Classical errors take a row's variance to be inverse to its weight.
    cluster : str or list of str, optional
        Clusters for the covariates' standard errors. A list is one composite ID, not multiway
        clustering.
    normalization : {"pairs", "observations"}
        Whether each pair and agent counts once in the zero sums, or by its observations' weight.
    vcov : {"classical", "robust", "clustered"}, optional
        The covariates' standard errors: clustered if ``cluster`` is given, otherwise classical
        by default. All three are those of linearmodels' ``PanelOLS`` with pair effects, under its
        default degrees of freedom. Clustered intervals use t with one less than the clusters.
    match_errors : {"auto", "exact", "projections"}
        How the match effects' standard errors are computed, when first asked for. ``"auto"`` is
        exact where that takes seconds, as with 2,000 firms and 100,000 pairs of movers.
    projections : int
        The number of random projections. A standard error from them has a relative noise of up to
        ``1 / sqrt(2 * projections)``, and far less where one side's agents are large.
    seed : int
        Seeds the projections. Nothing else is random.

    Returns
    -------
    MatchEffects

    Raises
    ------
    InputError
        For bad input, which includes a covariate that is absorbed by the pairs or collinear.
    ConvergenceError
        If the left and right effects cannot be solved for to full precision.

    Examples
    --------
    >>> import matchid
    >>> machines = matchid.load_dataset("machines")
    >>> fit = matchid.match_effects(machines, y="score", left="worker", right="machine")
    >>> fit.matches.nsmallest(2, "estimate").round(2)
        worker machine  n  estimate  component  bridge
    16       6       B  3     -7.62          0   False
    12       5       A  3     -4.06          0   False
    """
    check_choice("normalization", normalization, ("pairs", "observations"))
    check_choice("match_errors", match_errors, ("auto", "exact", "projections"))
    check_count("projections", projections, minimum=2)
    check_count("seed", seed, minimum=0)
    vcov = _choose_vcov(vcov, clustered=bool(as_list(cluster)))

    sample = read_sample(data, y, left, right, x, weights, cluster)
    graph, pair = pair_graph(sample.left, sample.right)
    within = fit_within(sample, pair, vcov)
    by_weight = normalization == "observations"
    two_way = TwoWay(graph, within.weight if by_weight else np.ones(graph.n_pairs))
    parts = decompose(two_way, within.level, by_weight)
    if match_errors == "auto":
        match_errors = "exact" if exact_is_cheap(two_way, projections) else "projections"

    labels, component = sample.labels, graph.component
    left_effects, right_effects = (
        side.labels.assign(n=_total(agent, within.count), estimate=effect, component=of_agent)
        for side, agent, effect, of_agent in (
            (labels.left, graph.left, parts.left, graph.left_component),
            (labels.right, graph.right, parts.right, graph.right_component),
        )
    )
    pairs = np.bincount(component)
    agents = np.bincount(graph.left_component) + np.bincount(graph.right_component)
    return MatchEffects(
        coef=_coefficient_table(within, sample.x_names),
        matches=labels.pair_table(
            graph.left,
            graph.right,
            n=within.count,
            estimate=parts.match,
            component=component,
            bridge=graph.bridge,
        ),
        left_effects=left_effects,
        right_effects=right_effects,
        intercepts=pd.DataFrame(
            {
                "component": np.arange(graph.n_components),
                "n": _total(graph.left_component, left_effects["n"].to_numpy()),
                "pairs": pairs,
                "cycles": pairs - agents + 1,
                "estimate": parts.intercept + within.offset,
            }
        ),
        outcome=y,
        normalization=normalization,
        vcov=vcov,
        match_errors=match_errors,
        n_dropped=sample.n_dropped,
        df_resid=within.df_resid,
        _dropped=sample.dropped,
        _weights=weights,
        _labels=labels,
        _within=within,
        _two_way=two_way,
        _parts=parts,
        _projections=projections if match_errors == "projections" else 0,
        _seed=seed,
    )


def _choose_vcov(vcov: str | None, clustered: bool) -> str:
    if vcov is None:
        return "clustered" if clustered else "classical"
    check_choice("vcov", vcov, ("classical", "robust", "clustered"))
    if clustered and vcov != "clustered":
        raise InputError(f"vcov={vcov!r} would ignore cluster. Leave out one of the two.")
    if vcov == "clustered" and not clustered:
        raise InputError("vcov='clustered' needs cluster, the column that names the clusters.")
    return vcov


def _coefficient_table(within: Within, names: list[Hashable]) -> pd.DataFrame:
    df = within.df_resid if within.n_clusters is None else within.n_clusters - 1
    std_error = np.sqrt(within.covariance.diagonal())
    margin = special.stdtrit(df, 0.975) * std_error
    columns = {
        "estimate": within.coef,
        "std_error": std_error,
        "lower": within.coef - margin,
        "upper": within.coef + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="covariate"))


def _total(group: np.ndarray, count: np.ndarray) -> np.ndarray:
    total = np.zeros(group.max() + 1, dtype=np.int64)
    np.add.at(total, group, count)
    return total
