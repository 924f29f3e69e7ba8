"""The public call of the simulated-moments estimator."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...display import Caution
from ...errors import ConvergenceError, InputError
from ...inputs import Columns, check_choice, check_count, listed
from ..sample import Sample, read_rows
from ..sentinels import explained_by
from ..terms import Term, Terms, read_terms, side_columns
from .result import SIGMA, SimulatedMoments
from .sample import SIDES, Pairs, crowded_sides, list_pairs

UNUSED = 1e-6  # a coefficient's share of a perfect fit that is only the linear programme's rounding
MIN_DRAWS = 20  # a convention: the simulation then adds at most a twentieth to a variance


def simulated_moments(
    data: pd.DataFrame,
    terms: Terms,
    constant: bool = True,
    market: Columns = None,
    seed: int = 0,
    *,
    shocks: str = "normal",
    draws: int = 100,
    workers: int | None = None,
) -> SimulatedMoments:
    r"""Estimate the surplus of a match and a matching cost by the method of simulated moments.

    The data must hold all the agents of a one-to-one market with transferable utility, including
    the unmatched. On a sample of a market the constant is wrong, and no check can detect that. For
    a sample, a table of counts or agents of a few types, :func:`choo_siow` estimates the other
    coefficients, but not a matching cost.

    A pair's surplus is a sum of terms plus :math:`\sigma \varepsilon`, where each pair has an
    independent shock :math:`\varepsilon` of variance 1, and :math:`\sigma` is estimated under the
    name ``"sigma"``. The estimator solves the linear assignment problem for the observed agents
    many times, under simulated shocks. It chooses the coefficients at which each term's sum over
    the matches is the same, on average, as in the data. That is a convex problem, and it needs no
    prices, no weight on individual rationality and no bounds on the search.

    Unlike :func:`max_score`, it does not understate a cost when each pair has a shock of its own.
    In return it assumes a distribution for the shocks. The fit warns if many agents of a side have
    the same traits, as the places of a college do, since such agents would share their shocks. With
    a dozen or more types it does not warn, because they look like continuous traits that were
    rounded. So if you know that the agents come in types, use :func:`choo_siow`.

    Parameters
    ----------
    data : DataFrame
        One row per match and one per unmatched agent, as for :func:`max_score`. If nobody on the
        shorter side is unmatched, the constant has no upper bound and is not estimated. The other
        coefficients are then those of a model in which every agent of that side must match.
    terms : list
        The terms of the surplus, as for :func:`max_score`. To set the scale, the first coefficient
        is fixed at 1 or -1, whichever the data favour. So put first a term whose coefficient is
        surely not zero.
    constant : bool, default True
        Whether to add a term common to all matches, named ``"constant"``. It is the surplus of a
        pair whose other terms are all zero, so centring or shifting the traits changes it. Minus
        the constant is a matching cost only if such a pair truly produces nothing, and the data
        hold all the agents of each market, including the unmatched.
    market : str or list of str, optional
        The column or columns that identify each row's market. By default all rows form one market.
        The two sides of a market may differ in size.
    seed : int, default 0
        The random seed for the simulated shocks.
    shocks : {"normal", "logistic"}, default "normal"
        The distribution of the pairs' shocks.
    draws : int, default 100
        The number of simulations of each market, at least 20. An estimate's simulation error, which
        changes with the seed and the order of the rows, is about ``1 / sqrt(draws)`` times its
        standard error. The intervals allow for that.
    workers : int, optional
        The number of threads, which does not affect the results. The default is the environment
        variable ``MATCHID_WORKERS`` if it is set, and otherwise the number of cores.

    Returns
    -------
    SimulatedMoments
        The fitted model. Its ``estimates`` holds the coefficients, ``tidy()`` adds standard errors
        and confidence intervals, and ``check()`` tests the specification.

    Raises
    ------
    InputError
        If terms are collinear, or explain the matching perfectly with no shocks. Also if the
        markets hold over 10 million possible pairs in all, as one market with 3,200 agents on each
        side does.
    ConvergenceError
        If the simulated moments do not reach the observed ones.

    See Also
    --------
    max_score : Estimate the surplus without assuming a distribution for the shocks.
    choo_siow : Estimate a logit model of matching from a sample of one large market.

    References
    ----------
    The method of simulated moments is due to McFadden (1989), Econometrica 57(5). Matching the
    sums of the terms by a convex problem follows Galichon and Salanié (2022), "Cupid's invisible
    hand", Review of Economic Studies 89(5), whose shocks are separable where ours belong to pairs.

    Examples
    --------
    In this simulated market the second coefficient is 0.5 and sigma is 1. The constant is 8 times
    ``beta2``, so the cost is 16. ``table("U")`` lists the matches and the unmatched agents.

    >>> import matchid
    >>> from matchid.replication.costs import simulate_market
    >>> firms = simulate_market(100, case=2, beta2=-2).table("U")
    >>> terms = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
    >>> fit = matchid.simulated_moments(firms, terms)
    >>> fit.estimates.round(1).to_dict()
    {'x1_b*x1_s': 0.5, 'constant': -16.3, 'sigma': 0.9}
    """
    read = read_terms(terms, constant)
    names = [term.name for term in read]
    if SIGMA in names:
        raise InputError(f"{SIGMA!r} names the shocks' standard deviation. Rename that term.")
    check_choice("shocks", shocks, ("normal", "logistic"))
    check_count("draws", draws, MIN_DRAWS)
    check_count("seed", seed, 0)
    sample = read_rows(data, read, None, market)

    from .newton import estimate, perfect_fit  # loads the compiler
    from .simulation import simulating

    with explained_by(sample.cautions):
        pairs = list_pairs(sample, names)
        with simulating(pairs, shocks, seed, draws, workers) as simulate:
            try:
                point = estimate(simulate)
            except ConvergenceError:
                _refuse_perfect_fit(perfect_fit(simulate), pairs, names)
                raise
            _refuse_perfect_fit(perfect_fit(simulate, point), pairs, names)
    if pairs.to_given[0] @ point.theta == 0:
        raise InputError(
            f"The coefficient on {names[0]!r} is zero, so the others cannot be measured relative "
            "to it. Put first a term that affects who matches with whom."
        )
    rows = len(sample.markets)
    return SimulatedMoments(
        nobs=rows,
        n_matches=pairs.n_matches,
        n_unmatched=rows - pairs.n_matches,
        n_markets=len(pairs.shapes),
        shocks=shocks,
        draws=draws,
        _terms=names,
        _pairs=pairs,
        _point=point,
        _seed=seed,
        _workers=workers,
        _data_cautions=(*sample.cautions, *_identical_traits_caution(sample, read)),
    )


def _identical_traits_caution(sample: Sample, terms: list[Term]) -> Iterator[Caution]:
    if crowded := crowded_sides(sample):
        columns = dict(zip(SIDES, side_columns(terms), strict=True))
        traits = listed(name for side in crowded for name in columns[side])
        yield Caution(
            f"Many {' and '.join(crowded)} have the same traits ({traits}). If they are a few "
            "types, or the places of one larger agent such as a college, they share their shocks. "
            "This estimator cannot allow for that, so its estimates and intervals may be wrong. "
            "For types, use matchid.choo_siow. If matching is not one-to-one, use "
            "matchid.max_score with one row per match, provided that an agent's surplus is the "
            "sum over its matches."
        )


def _refuse_perfect_fit(theta: Floats | None, pairs: Pairs, names: list[str]) -> None:
    """Refuse the data if there is a ``theta`` that explains the matching with no shocks."""
    if theta is None:
        return
    given = pairs.to_given @ theta
    # Each coefficient as a share of the most that it could be, whatever its units.
    used = np.abs(given) > UNUSED * np.linalg.norm(pairs.to_given, axis=1)
    values = given[used] / abs(given[used][0])
    surplus = ", ".join(f"{n}: {x:.3g}" for n, x in zip(np.array(names)[used], values, strict=True))
    raise InputError(
        f"The fit is perfect: with the coefficients {{{surplus}}} and no shocks, no matching has a "
        "higher total surplus than the observed one. Any multiple of these coefficients could be "
        "added to an estimate, so there is no finite one. Use more data or fewer terms, or use "
        "matchid.max_score, which gives the set of all coefficients that fit."
    ) from None
