"""Choo and Siow's logit model: from households to a table of types, and to the fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Integers
from ...fit import NORMAL
from ..fillers import explained_by
from ..terms import Terms, read_terms
from . import cautions
from .poisson import fit_table
from .result import ChooSiow
from .sample import Households, read_households

ABOUT_THE_CONSTANT = (
    "A constant here is the surplus of a couple whose other terms are all zero, so it depends on "
    "where the traits are centred, and on how finely the types are drawn. It is not a cost."
)


def choo_siow(
    data: pd.DataFrame,
    terms: Terms,
    constant: bool = True,
    weights: Hashable = None,
    counts: Hashable = None,
    cluster: Hashable = None,
) -> ChooSiow:
    r"""Estimate the surplus of a match from a sample of households, or from a table of counts.

    Agents come in types: a type is a distinct set of the traits that the terms use. Each agent has
    a standard Gumbel shock for each type of partner, and one for staying single. With
    :math:`\mu_{xy}` couples, and :math:`\mu_{x0}` and :math:`\mu_{0y}` singles, the surplus is
    :math:`\log(\mu_{xy}^2 / \mu_{x0} \mu_{0y})`. Scaling all counts leaves that as it is, so a
    sample will do. The estimate fits the number of each type and each term's sum over couples.

    The constant is the surplus of a couple whose other terms are all zero, so it depends on where
    the traits are centred. It also falls by :math:`\log(KL)` if the sides' types are split K and L
    ways. It is therefore never a matching cost; :func:`simulated_moments` says when a constant is.

    Parameters
    ----------
    data : DataFrame
        A row for each couple and each single, whose partner's cells are empty: not 0 or -1, as
        ``get_dummies`` and ``.cat.codes`` leave them. The fit warns of those where it can tell,
        which it cannot if they are also a real type's values, as after ``drop_first``. The data
        must be one large market, so fit years or regions apart: pooling them biases the estimates.
        A file of persons lists each couple twice, which raises the constant by :math:`\log 4`:
        keep one of the two rows. If a side has no singles, the constant and the terms of that side
        alone get no estimate.
    terms : list
        As for :func:`max_score`, but no coefficient is fixed: the shocks set the scale. If both
        sides have singles, a side needs 10 agents a type on average, and with over 20 types half
        as many agents a type as there are types. With fewer, the fit warns. With many types and
        only just enough agents it does not, though the constant's interval covers a little less.
    constant : bool
        Add a term common to all matches, named ``"constant"``.
    weights : str, optional
        The column of sampling weights: the inverse of a household's chance of being drawn, in any
        units. If persons were drawn, a couple had two chances. With ``counts``, give the mean
        weight of a row's households, not the sum.
    counts : str, optional
        The column that says how many sampled households a row stands for. A kind of household
        with no row counts as 0, so a withheld count needs a guess. Shares and weighted totals
        give the right estimates, but wrong standard errors; the fit warns where it can tell.
    cluster : str, optional
        The column of villages or other groups that were drawn whole. The estimates are as without
        it. The standard errors are clustered, and with G clusters the intervals use Student's t
        with G - 1 degrees of freedom. The fit warns if they are few or very unequal. Without it,
        households count as independent draws.

    Returns
    -------
    ChooSiow
        With ``tidy()``, ``conf_int()``, ``cov``, ``nobs``, ``summary()``, ``plot()``, and
        ``cells()``: the ``observed`` and ``fitted`` number of each kind of couple and of single.

    Raises
    ------
    InputError
        If terms are collinear, or there is no finite estimate, as when a term picks out only
        couples that the data lack. Also if there are more than 5,000 types in all, or if the
        number of terms times the number of pairs of types is more than 25 million.

    References
    ----------
    The model is that of Choo and Siow (2006), "Who marries whom and why", Journal of Political
    Economy 114(1). The estimator is the Poisson regression of Galichon and Salanié, as in their
    package ``cupid_matching``.

    Examples
    --------
    >>> import matchid
    >>> households = matchid.load_dataset("vietnam")
    >>> fit = matchid.choo_siow(households, [matchid.distance("man_age", "woman_age", name="gap")])
    >>> fit.tidy()[["estimate", "std_error"]].round(2)
              estimate  std_error
    gap          -0.59       0.02
    constant     -3.78       0.07

    Categories, with a dummy for each chosen pair of types. ``where`` keeps an absent partner's
    cells empty. The counts are made up.

    >>> import pandas as pd
    >>> table = pd.DataFrame({
    ...     "his": ["school", "school", "school", "college", "college", "college", None, None],
    ...     "hers": ["school", "college", None, "school", "college", None, "school", "college"],
    ...     "n": [400, 50, 200, 100, 200, 100, 200, 50],
    ... })
    >>> for side in "his", "hers":
    ...     dummies = pd.get_dummies(table[side], prefix=side, dtype=float)
    ...     table = table.join(dummies.where(table[side].notna()))
    >>> pairs = [("his_school", "hers_school"), ("his_college", "hers_college")]
    >>> fit = matchid.choo_siow(table, pairs, counts="n")
    >>> fit.tidy()["estimate"].round(1).to_dict()
    {'his_school*hers_school': 2.3, 'his_college*hers_college': 3.1, 'constant': -0.9}

    Categories that no term tells apart are one type. For a term of any two traits that are
    numbers, see :func:`pair_term`.
    """
    read = read_terms(terms, constant)
    names = [term.name for term in read]
    households = read_households(data, read, weights, counts, cluster)
    with explained_by(households.cautions):
        theta, influence, fitted = fit_table(households.values, households.observed, names)
    notes: list[str] = [
        *cautions.on_rows(households, fitted, np.isfinite(theta).sum()),
        *cautions.on_identification(households, names, np.isnan(theta)),
        *cautions.on_size(households),
    ]

    counted = households.counted
    number = float if (households.count % 1).any() else int
    facts: dict[str, Any] = {
        "Couples": number(counted[1:, 1:].sum()),
        "Single buyers": number(counted[:, 0].sum()),
        "Single sellers": number(counted[0].sum()),
        "Types": f"{len(households.buyers):,} of buyers and {len(households.sellers):,} of sellers",
        "Weights": "none" if weights is None else weights,
    }
    if households.cluster is None:
        # The delta method: the sum over cells of variance × influence × influence'.
        cov = np.tensordot(influence * households.variance, influence, ((1, 2), (1, 2)))
        df = NORMAL
        facts["Standard errors"] = "robust"
    else:
        cov, effective = _clustered(households, households.cluster, influence)
        clusters = int(households.cluster.max()) + 1
        df = clusters - 1
        facts["Standard errors"] = f"clustered by {cluster}"
        facts["Clusters"] = clusters
        notes += cautions.on_clusters(names, clusters, effective, cluster)
    return ChooSiow(
        nobs=number(households.count.sum()),
        _estimates=pd.Series(theta, names),
        _cov=cov,
        _tables=np.array([households.observed, fitted]),
        _buyers=households.buyers,
        _sellers=households.sellers,
        _df=df,
        _facts=facts,
        _notes=[*notes, ABOUT_THE_CONSTANT],
    )


def _clustered(
    households: Households, cluster: Integers, influence: Floats
) -> tuple[Floats, Floats]:
    """The clustered covariance, and the effective number of clusters behind each coefficient.

    A household moves the estimates by psi, its weight times its cell's influence, and psi sums to
    zero over the sample. With s_g its sum over cluster g, the covariance is

        G / (G - 1) Σ s_g s_g'.

    The effective number is 1 / Σ share_g², where share_g is the cluster's share of Σ psi². It is G
    if all clusters bear alike on a coefficient, and 1 if one does alone.
    """
    count = households.count
    psi = influence[:, households.x, households.y] * households.weight
    s = np.array([np.bincount(cluster, count * row) for row in psi])
    G = s.shape[1]
    cov = G / (G - 1) * s @ s.T

    squares = np.array([np.bincount(cluster, count * row**2) for row in psi])
    share = squares / squares.sum(axis=1, keepdims=True)
    return cov, 1 / np.square(share).sum(axis=1)
