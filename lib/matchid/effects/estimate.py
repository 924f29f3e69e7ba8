"""The public call: from a DataFrame to absolute match effects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs import Columns, as_list, as_pandas, check_choice, check_count
from .diagonals import Draws, exact_is_cheap
from .labels import side_columns
from .model import Model
from .result import MatchEffects
from .sample import Sample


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
    weight_type: str = "precision",
    time: Hashable | None = None,
    errors_follow: str = "pair",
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
        Covariates that vary within pairs. A column of text, categories or dates becomes an
        indicator for each level but the first, named like ``subject[reading]``. Blank text is a
        level too. But text that is all numbers, such as ``"2.5"``, and not all bare digits, is a
        quantity, with a warning. A level that the pairs and the other levels make redundant is
        dropped, and named in the summary.
    weights : str, optional
        Regression weights, of the kind that ``weight_type`` gives.
    cluster : str or list of str, optional
        Clusters for the covariates' standard errors. A list is one composite ID, and draws a
        warning that it is not two-way, unless ``vcov="two-way"``.
    normalization : {"pairs", "observations"}
        Whether each pair and agent counts once in the zero sums, or by its observations' weight.
    vcov : {"classical", "robust", "clustered", "two-way"}, optional
        ``"classical"`` takes errors to be independent, with one variance. It is the default,
        unless ``cluster`` (clustered), ``time`` or sampling weights (robust) are given. All the
        others let each pair have its own variance, in the inference on match effects too.
        ``"two-way"`` clusters by the two columns of ``cluster``, or by left and by right agent.
        Clustering affects only the covariates' standard errors.
    weight_type : {"precision", "sampling"}
        Whether a row's variance is inverse to its weight, or the weights are a survey's.
    time : str, optional
        Numbers or dates. Give one row for each pair and period: if a pair has several rows in a
        season, average them, or shocks that a firm's pairs share in that season pass for match
        effects. Errors may then be AR(1), with a coefficient estimated from the pairs
        that have three rows or more. A step is the median gap within pairs. Unless ``cluster`` is
        given, the covariates' standard errors are clustered by what the errors follow. Pairs with
        four rows or more show whether serial correlation outlasts an AR(1), and the fit's figures
        then warn.
    errors_follow : {"pair", "left"}
        Given ``time``, whether errors start afresh in each pair, or follow the left agent from
        one partner to the next.
    match_errors : {"auto", "exact", "projections"}
        How the match effects' standard errors and the decomposition are computed, when first
        asked for. ``"auto"`` is exact where that takes seconds, as with 2,000 firms and 100,000
        pairs of movers.
    projections : int
        The number of random projections, rounded up to a multiple of ten. A standard error from
        them has a relative noise of up to ``1 / sqrt(2 * projections)``, and far less where one
        side's agents are large.
    seed : int
        Seeds the projections, and the simulated part of the decomposition's standard errors,
        which they have under ``match_errors="exact"`` too.

    Returns
    -------
    MatchEffects

    Raises
    ------
    InputError
        For bad input, which includes a covariate that the pairs absorb, and a collinear quantity.
    ConvergenceError
        If the left and right effects cannot be solved for to full precision.

    Notes
    -----
    Pairs seen once say nothing about the covariates, so the small-sample factors leave them out.
    With n rows in P repeated pairs and k coefficients, a robust or clustered covariance is scaled
    by n / (n - P - k), or by n / (n - k) if the pairs lie within the clusters. These are the
    defaults of linearmodels' ``PanelOLS`` with pair effects and ``singletons=False``. Of two-way
    clusters it is enough that one kind holds the pairs, as in pyfixest. Intervals use t with
    n - P - k degrees of freedom, or with one less than the (fewer) clusters. They are too narrow
    for a covariate that varies in few clusters or rows, and the fit warns.

    A classical or robust standard error is compared with the one clustered by pair, and ``tidy()``
    warns if that is over 1.2 times as large, and more than chance explains. This finds
    heteroskedasticity and serial correlation where they matter. It cannot find shocks that
    different pairs share, such as a firm's in one year, which need ``cluster``.

    References
    ----------
    Otani and Sugano (2024), "A Note on Identification of Match Fixed Effects as Interpretable
    Unobserved Match Affinity", for the normalisation.

    Cameron, Gelbach and Miller (2011), "Robust Inference with Multiway Clustering", *Journal of
    Business & Economic Statistics* 29(2), for two-way clusters.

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
    check_choice("weight_type", weight_type, ("precision", "sampling"))
    check_choice("errors_follow", errors_follow, ("pair", "left"))
    sampling = weight_type == "sampling"
    follows_left = errors_follow == "left"
    if sampling and weights is None:
        raise InputError("weight_type='sampling' needs weights, the column that holds them.")
    if follows_left and time is None:
        raise InputError("errors_follow='left' needs time, the column that dates the rows.")
    vcov = _choose_vcov(vcov, bool(as_list(cluster)), sampling, time is not None)
    sides = side_columns(left, right)
    clusters = _cluster_columns(vcov, as_list(cluster), sides)

    sample = Sample(as_pandas(data), y, sides, as_list(x), weights, time, clusters)
    draws = Draws(0 if match_errors == "exact" else projections, seed).fewer(1)
    model = Model(sample, vcov, sampling, follows_left, normalization, draws)
    if match_errors == "auto" and exact_is_cheap(model.two_way, projections):
        model.draws = Draws(0, seed)
    fit = _tabulate(model)
    fit._warn(fit._notes.on_estimates())  # the tables of estimates are plain attributes
    return fit


def _tabulate(model: Model) -> MatchEffects:
    """The result, with its tables of pairs, agents and components."""
    graph = model.graph
    within = model.within
    parts = model.parts

    def rows(group: np.ndarray) -> np.ndarray:
        return np.bincount(group, within.count).astype(np.int64)

    left = {"n": rows(graph.left), "estimate": parts.left, "component": graph.left_component}
    right = {"n": rows(graph.right), "estimate": parts.right, "component": graph.right_component}
    pairs = np.bincount(graph.component)
    agents = np.bincount(graph.left_component) + np.bincount(graph.right_component)
    counts = {"n": rows(graph.component), "pairs": pairs, "cycles": pairs - agents + 1}
    intercepts = pd.DataFrame(counts).assign(estimate=parts.intercept + within.offset)
    return MatchEffects(
        matches=model.pair_table(),
        left_effects=model.labels.left.labels.assign(**left),
        right_effects=model.labels.right.labels.assign(**right),
        intercepts=intercepts.reset_index(names="component"),
        outcome=model.outcome,
        normalization=model.normalization,
        vcov=model.vcov,
        match_errors=model.draws.kind,
        nobs=len(within.rows.pair),
        n_dropped=model.account.n_dropped,
        df_resid=within.df_resid,
        _model=model,
    )


def _choose_vcov(vcov: str | None, clustered: bool, sampling: bool, timed: bool) -> str:
    """The kind of covariance: the one given, if it suits the other options, or their default."""
    if vcov is None:
        if clustered:
            return "clustered"
        return "robust" if sampling or timed else "classical"
    check_choice("vcov", vcov, ("classical", "robust", "clustered", "two-way"))
    if clustered and vcov in ("classical", "robust"):
        raise InputError(f"vcov={vcov!r} would ignore cluster. Leave out one of the two.")
    if vcov == "clustered" and not clustered:
        raise InputError("vcov='clustered' needs cluster, the column that names the clusters.")
    if vcov == "classical" and (sampling or timed):
        ignored = "time" if timed else "weight_type"
        raise InputError(f"vcov='classical' would ignore {ignored}. Leave out one of the two.")
    return vcov


def _cluster_columns(
    vcov: str, cluster: list[Hashable], sides: tuple[list[Hashable], list[Hashable]]
) -> list[list[Hashable]]:
    """The columns that identify each kind of cluster."""
    if vcov != "two-way":
        return [cluster] if cluster else []
    if len(cluster) not in (0, 2):
        raise InputError(
            "vcov='two-way' needs two columns in cluster, or none to cluster by left and by right."
        )
    return [as_list(way) for way in cluster or sides]
