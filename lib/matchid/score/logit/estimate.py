"""The public call of Choo and Siow's estimator, and its covariance matrix."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Integers
from ...fit import NORMAL
from ..sentinels import explained_by
from ..terms import Terms, read_terms
from . import cautions
from .poisson import fit_table
from .result import ChooSiow
from .sample import Households, read_households

ABOUT_THE_CONSTANT = (
    "A constant in this model is the surplus of a couple whose other terms are all zero, so it "
    "depends on where the traits are centred, and on how finely agents are grouped into types. It "
    "is not a cost."
)


def choo_siow(
    data: pd.DataFrame,
    terms: Terms,
    constant: bool = True,
    weights: Hashable = None,
    counts: Hashable = None,
    cluster: Hashable = None,
) -> ChooSiow:
    r"""Estimate Choo and Siow's logit model of matching from a sample or a table of counts.

    This is the standard model of a marriage market with transferable utility and separable logit
    shocks. Agents come in types: a type is a distinct combination of the traits that the terms use.
    Each agent has a standard Gumbel shock for each type of partner, and one for staying single.
    The two sides are called buyers and sellers, as elsewhere in the library: the buyer is the
    partner whose column comes first in each term.

    Let :math:`\mu_{xy}` count the couples of a buyer of type x and a seller of type y, and let
    :math:`\mu_{x0}` and :math:`\mu_{0y}` count the singles of those types. Then such a couple's
    surplus is :math:`\log[\mu_{xy}^2 / (\mu_{x0} \mu_{0y})]`. Multiplying all counts by one number
    does not change it, so a random sample of the market is enough. The estimator is a Poisson
    regression with two-way fixed effects, which fits the number of agents of each type and each
    term's sum over the couples.

    For **continuous traits**, pass the couples alone, with ``constant=False``. Each agent is then a
    type of its own, and the fit estimates the terms that join the two partners' traits, in the
    manner of Dupuy and Galichon (2014). The coefficients on all products of a buyer's trait with a
    seller's form their *affinity matrix*. If the shocks are not logit, only the ratios of the
    coefficients can be interpreted.

    The constant is the surplus of a couple whose other terms are all zero, so it depends on where
    the traits are centred. It also falls by :math:`\log(KL)` if each type of buyer is split into K
    types and each type of seller into L. It is therefore never a matching cost;
    :func:`simulated_moments` explains when a constant is one.

    Parameters
    ----------
    data : DataFrame
        One row per couple, and one per single if singles are used. Leave the cells of a single's
        partner empty, and not 0 or -1 as ``get_dummies`` and ``.cat.codes`` write them. The fit
        warns of such codes where it can, but it cannot detect them if they are also a real type's
        values, as after ``drop_first``. If a side has no singles, the constant and the terms in
        that side's traits alone are not estimated.

        The data must come from one large market, so fit years or regions separately: pooling them
        biases the estimates. A file of persons lists each couple twice, which raises the constant
        by :math:`\log 4`, so keep only one of the two rows.
    terms : list
        The terms of the surplus, as for :func:`max_score`. No coefficient is fixed, because the
        shocks set the scale. If both sides have singles, each side needs on average 10 agents per
        type, or half as many agents per type as it has types if that is more. So 40 types need 800
        agents. With fewer, the fit warns. With many types and only just enough agents it does not
        warn, though the constant's interval covers a little less often than it should. These limits
        do not apply to couples alone.
    constant : bool, default True
        Whether to add a term common to all matches, named ``"constant"``. Pass False if the data
        hold only couples, since they do not identify it.
    weights : str, optional
        The column of sampling weights: the inverse of a household's chance of being drawn, in any
        units. If persons were drawn with equal probability, a couple had two chances, so give it
        half the weight of a single. With ``counts``, give the mean weight of a row's households,
        not the sum.
    counts : str, optional
        The column that says how many sampled households each row stands for. A kind of household
        with no row counts as 0, so fill in a guess for any count that was withheld. Shares and
        weighted totals give the right estimates but wrong standard errors, and the fit warns if it
        detects them.
    cluster : str, optional
        The column of villages or other sampling clusters, for clustered standard errors. The
        estimates do not change. With G clusters the intervals use Student's t with G - 1 degrees of
        freedom, and the fit warns if the clusters are few or very unequal. By default households
        are treated as independent draws.

    Returns
    -------
    ChooSiow
        The fitted model. Its ``tidy()`` gives the estimates with standard errors and confidence
        intervals, and ``cells()`` compares the observed and fitted numbers of households.

    Raises
    ------
    InputError
        If terms are collinear, or there is no finite estimate, as when a term is nonzero only for
        couples that the data lack. Also if there are more than 5,000 types in all (about 2,500
        couples with continuous traits), or if the number of terms times the number of pairs of
        types exceeds 25 million.

    See Also
    --------
    max_score : Estimate the surplus from many small markets, or with prices.
    simulated_moments : Estimate a matching cost from all the agents of a market.

    References
    ----------
    The model is that of Choo and Siow (2006), "Who marries whom and why", Journal of Political
    Economy 114(1). The estimator is the Poisson regression of Galichon and Salanié, as in their
    package ``cupid_matching``. Dupuy and Galichon (2014), "Personality traits and the marriage
    market", Journal of Political Economy 122(6), extend the model to continuous traits.

    Examples
    --------
    >>> import matchid
    >>> households = matchid.load_dataset("vietnam")
    >>> gap = matchid.distance("man_age", "woman_age", name="gap")
    >>> fit = matchid.choo_siow(households, [gap])
    >>> fit.tidy()[["estimate", "std_error"]].round(2)
              estimate  std_error
    gap          -0.59       0.02
    constant     -3.78       0.07

    With continuous traits, pass the couples alone and leave out the constant.

    >>> couples = matchid.load_dataset("cps91")[["husage", "age"]].head(500)
    >>> standardised = (couples - couples.mean()) / couples.std()
    >>> terms = [("husage", "age")]
    >>> fit = matchid.choo_siow(standardised, terms, constant=False)
    >>> fit.coef[["estimate", "std_error"]].round(1)
                estimate  std_error
    husage*age       7.8        1.4

    For categories, make a dummy for each, and a term for each chosen pair of them. ``where`` keeps
    an absent partner's cells empty. These counts are made up.

    >>> import pandas as pd
    >>> table = pd.DataFrame({
    ...     "his": ["school", "school", "school", "college", "college",
    ...             "college", None, None],
    ...     "hers": ["school", "college", None, "school", "college",
    ...              None, "school", "college"],
    ...     "n": [400, 50, 200, 100, 200, 100, 200, 50],
    ... })
    >>> for side in "his", "hers":
    ...     dummies = pd.get_dummies(table[side], prefix=side, dtype=float)
    ...     table = table.join(dummies.where(table[side].notna()))
    >>> pairs = [("his_school", "hers_school"), ("his_college", "hers_college")]
    >>> fit = matchid.choo_siow(table, pairs, counts="n")
    >>> fit.tidy()["estimate"].round(1)
    his_school*hers_school      2.3
    his_college*hers_college    3.1
    constant                   -0.9
    Name: estimate, dtype: float64

    Categories that no term distinguishes form one type. For any other function of numerical
    traits, see :func:`pair_term`.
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
    if all clusters have the same influence on a coefficient, and 1 if only one has any.
    """
    count = households.count
    psi = influence[:, households.x, households.y] * households.weight
    s = np.array([np.bincount(cluster, count * row) for row in psi])
    G = s.shape[1]
    cov = G / (G - 1) * s @ s.T

    squares = np.array([np.bincount(cluster, count * row**2) for row in psi])
    share = squares / squares.sum(axis=1, keepdims=True)
    return cov, 1 / np.square(share).sum(axis=1)
