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
    r"""Estimate match fixed effects, normalised to sum to zero for every agent.

    The model adds a match effect to the two-way fixed effects (AKM) model:

    .. math::

        y_{ijt} = c + \alpha_i + \beta_j + \mu_{ij} + x_{ijt}'\gamma + \varepsilon_{ijt}.

    Here :math:`i` is a left agent, such as a worker or a student, and :math:`j` is a right agent,
    such as a firm or a teacher. The match effects :math:`\mu_{ij}` sum to zero over each agent's
    partners, and each side's effects sum to zero within each connected set of agents. Such match
    effects are called *absolute*. A regression on dummies instead gives *relative* ones, which
    depend on the reference pair whose dummies it omits.

    The panel may be incomplete, unbalanced or disconnected. Rows with a missing value or a zero
    weight are dropped, and are counted in the summary.

    Parameters
    ----------
    data : DataFrame
        The panel, with one row per observation of a pair.
    y : str
        The column of the outcome.
    left : str or list of str
        The column of the left agents' IDs. A list of columns is one composite ID, such as
        ``["country", "student"]``.
    right : str or list of str
        The column or columns of the right agents' IDs.
    x : str or list of str, optional
        The columns of the covariates, which must vary within pairs. A column of text, categories or
        dates becomes one dummy for each category but the first, named like ``subject[reading]``.
        Blank text is a category too. Text that is all numbers, such as ``"2.5"``, is read as
        numeric with a warning, unless every value consists only of digits. A category that is
        collinear with the pair effects and the other categories is dropped, and is named in the
        summary.
    weights : str, optional
        The column of regression weights. Say which kind they are with ``weight_type``.
    cluster : str or list of str, optional
        The column by which to cluster the covariates' standard errors. With ``vcov="two-way"``,
        give a list of two columns. Otherwise a list is one composite ID, and the fit warns that
        this is not two-way clustering.
    normalization : {"pairs", "observations"}, default "pairs"
        How the effects are weighted in the sums that are set to zero. With ``"pairs"``, each pair
        and each agent counts once. With ``"observations"``, each counts by its number of rows, or
        by their total weight.
    vcov : {"classical", "robust", "clustered", "two-way"}, optional
        The kind of standard errors. The default is ``"clustered"`` if ``cluster`` is given,
        otherwise ``"robust"`` if ``time`` or sampling weights are given, and otherwise
        ``"classical"``.

        Classical standard errors assume independent errors with one variance. The other three allow
        heteroskedasticity: each pair has its own error variance, in the inference on match effects
        too. ``"two-way"`` clusters by the two columns of ``cluster`` or, if there are none, by left
        and by right agent. Clustering affects only the covariates' standard errors.
    weight_type : {"precision", "sampling"}, default "precision"
        The kind of weights. Precision weights say that a row's error variance is inversely
        proportional to its weight. Sampling weights come from a survey's design, and say nothing
        about the variance.
    time : str, optional
        The column of periods, as numbers or dates. Giving it allows for serial correlation, in the
        form of AR(1) errors. Unless ``cluster`` is given, the covariates' standard errors are then
        clustered by pair, or by left agent if ``errors_follow="left"``.

        Two rows of a pair with the same value of ``time`` raise an error. Also, if shocks arrive
        less often than rows, as when a team has one shock per season and a row is a game, first
        average to one row for each pair and season. Otherwise the shocks that a team's pairs share
        are mistaken for match effects.
    errors_follow : {"pair", "left"}, default "pair"
        Whether the AR(1) errors start afresh in each pair, or follow the left agent from one
        partner to the next. The value ``"left"`` needs ``time``.
    match_errors : {"auto", "exact", "projections"}, default "auto"
        Whether the match effects' standard errors and the variance decomposition are computed
        exactly, or approximated by random projections. They are computed only when you ask for
        them. ``"auto"`` chooses by the size of the network of pairs. It is exact where that should
        take seconds, as with 2,000 firms and 100,000 pairs whose workers have more than one firm.
    projections : int, default 200
        The number of random projections, which is rounded up to a multiple of ten. The relative
        simulation error of a standard error is up to ``1 / sqrt(2 * projections)``, and is far less
        if one side's agents each have many partners.
    seed : int, default 0
        The seed of the random projections. It also seeds the simulated part of the decomposition's
        standard errors, which is there even with ``match_errors="exact"``.

    Returns
    -------
    MatchEffects
        The fit. Its tables ``matches``, ``left_effects``, ``right_effects`` and ``coef`` hold the
        estimates, and its methods give standard errors, tests and the variance decomposition. In
        ``matches``, ``n`` counts the pair's rows and ``component`` numbers its connected set. A
        ``bridge`` is a pair that is the only link between two parts of the network of pairs, such
        as a worker's only job. Its match effect is zero by construction.

    Raises
    ------
    InputError
        If the input is not valid. This includes a covariate that never varies within a pair, and a
        numeric covariate that is collinear with others.
    ConvergenceError
        If the left and right effects cannot be computed to full precision.

    Warns
    -----
    InferenceWarning
        If the match effects depend on which redundant categories were dropped, or if the
        covariates' coefficients are so imprecise that their error spreads out the estimated
        effects.

    See Also
    --------
    MatchEffects.inference : Compute standard errors, intervals and shrunk estimates.
    MatchEffects.test : Test whether there are any match effects.
    MatchEffects.decomposition : Decompose the variance, with the leave-out (KSS) correction.
    leave_out_set : Select the sample that the leave-out correction needs.
    absolute_effects : Convert the relative effects that other software reports.

    Notes
    -----
    The AR(1) coefficient is estimated from the pairs that have three rows or more, with time
    measured in units of the median gap within pairs. Pairs with four rows or more are used to test
    whether the errors persist for longer than an AR(1) allows. If they do, the affected results
    come with a warning.

    Singletons, which are pairs with one row, say nothing about the covariates, so the small-sample
    factors leave them out. Let P be the number of *repeated* pairs, which have two rows or more, n
    the number of their rows, and k the number of coefficients. A robust or clustered covariance is
    scaled by n / (n - P - k), or by n / (n - k) if the pairs are nested within the clusters. These
    are the defaults of linearmodels' ``PanelOLS`` with pair effects and ``singletons=False``. With
    two-way clustering, it is enough that the pairs are nested within one kind of cluster, as in
    pyfixest.

    The coefficients' intervals use Student's t with n - P - k degrees of freedom. With clustered
    standard errors, the degrees of freedom are the number of clusters less one, using the smaller
    number if there are two kinds. The intervals are too narrow for a covariate that varies in only
    a few clusters or rows, and the fit warns of this.

    Each classical or robust standard error is compared with the one clustered by pair. ``tidy()``
    warns if the clustered one is over 1.2 times as large, and larger than chance would explain.
    This detects heteroskedasticity and serial correlation where they matter. It cannot detect
    shocks that different pairs share, such as a firm's shock in one year. For those, use
    ``cluster``.

    References
    ----------
    Otani and Sugano (2024), "A Note on Identification of Match Fixed Effects as Interpretable
    Unobserved Match Affinity", for the normalisation.

    Abowd, Kramarz and Margolis (1999), "High Wage Workers and High Wage Firms", *Econometrica*
    67(2), for the model without match effects.

    Cameron, Gelbach and Miller (2011), "Robust Inference with Multiway Clustering", *Journal of
    Business & Economic Statistics* 29(2), for two-way clustering.

    Examples
    --------
    >>> import matchid
    >>> machines = matchid.load_dataset("machines")
    >>> fit = matchid.match_effects(
    ...     machines, y="score", left="worker", right="machine"
    ... )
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
        raise InputError("weight_type='sampling' needs weights. Name their column in weights=.")
    if follows_left and time is None:
        raise InputError("errors_follow='left' needs time. Name the column of dates in time=.")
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
    """Return the result, with its tables of pairs, agents and components."""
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
    """Return the kind of covariance: the one given, if it suits the other options, or a default."""
    if vcov is None:
        if clustered:
            return "clustered"
        return "robust" if sampling or timed else "classical"
    check_choice("vcov", vcov, ("classical", "robust", "clustered", "two-way"))
    if clustered and vcov in ("classical", "robust"):
        raise InputError(f"vcov={vcov!r} would ignore cluster. Leave out one of the two.")
    if vcov == "clustered" and not clustered:
        raise InputError(
            "vcov='clustered' needs cluster. Name the column of the clusters' IDs in cluster=."
        )
    if vcov == "classical" and (sampling or timed):
        ignored = "time" if timed else "weight_type"
        raise InputError(f"vcov='classical' would ignore {ignored}. Leave out one of the two.")
    return vcov


def _cluster_columns(
    vcov: str, cluster: list[Hashable], sides: tuple[list[Hashable], list[Hashable]]
) -> list[list[Hashable]]:
    """Return the columns that identify each kind of cluster."""
    if vcov != "two-way":
        return [cluster] if cluster else []
    if len(cluster) not in (0, 2):
        raise InputError(
            f"vcov='two-way' needs two columns in cluster, but got {len(cluster)}. Give two, or "
            "leave out cluster to cluster by the left and the right agents."
        )
    return [as_list(way) for way in cluster or sides]
