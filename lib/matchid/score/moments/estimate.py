"""The public call of the simulated-moments estimator."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import ConvergenceError, InputError
from ...inputs import Columns, check_choice, check_count
from ..sample import read_rows
from ..terms import Terms, read_terms
from .result import SIGMA, SimulatedMoments
from .sample import Pairs, crowded_sides, list_pairs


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
    r"""Estimate the surplus of a match, and its cost, from a whole one-to-one market.

    It needs every agent of the market, the unmatched too, each with at most one partner. On a
    sample the cost is wrong, and no check can tell. For a sample, a table of counts or agents of a
    few types, use :func:`choo_siow`.

    A pair's surplus is a sum of terms plus :math:`\sigma \varepsilon`, with an independent shock
    of variance 1 for each pair. The observed agents are matched many times under simulated shocks.
    The estimate makes each term's sum over the matches the same, on average, as in the data. That
    is a convex problem, so it needs no prices, no weight and no search box.

    Unlike :func:`max_score` it does not understate a cost when pairs have shocks of their own. In
    return it needs the shape of the shocks. The fit warns if many agents of a side have the same
    traits, as the places of a college do, since they would share their shocks. It cannot tell a
    dozen types or more from rounded traits, and does not warn of them.

    Parameters
    ----------
    data : DataFrame
        A row for each match and each unmatched agent, as for :func:`max_score`. If nobody on the
        shorter side is unmatched, the constant has no upper bound and gets no estimate. The other
        coefficients are then those of markets in which that whole side must match.
    terms : list
        As for :func:`max_score`. The first coefficient is fixed at 1 or -1, whichever the data
        favour, to set the scale. So put first a term that surely matters.
    constant : bool
        Add a term common to all matches, named ``"constant"``. A negative value is a cost.
    market : str or list of str, optional
        The column that says which market a row is in. The sides may differ in size.
    seed : int
        Seeds the simulated shocks.
    shocks : {"normal", "logistic"}
    draws : int
        Simulations of each market. Another seed, or order of the rows, moves an estimate by about
        ``1 / sqrt(draws)`` of its standard error. The intervals allow for that.
    workers : int, optional
        Threads: by default ``MATCHID_WORKERS``, or else every core. No number depends on it.

    Returns
    -------
    SimulatedMoments

    Raises
    ------
    InputError
        If terms are collinear, or explain the matching with no shocks at all. Also if the markets
        hold over 10 million possible pairs in all, as one of 3,200 agents a side does.
    ConvergenceError
        If the simulated sums do not reach the observed ones.

    References
    ----------
    The method of simulated moments is due to McFadden (1989), Econometrica 57(5). Matching the
    sums of the terms by a convex problem follows Galichon and Salanié (2022), "Cupid's invisible
    hand", Review of Economic Studies 89(5), whose shocks are separable where ours belong to pairs.

    Examples
    --------
    A simulated market, in which the second coefficient is 0.5, the cost 16 and sigma 1:

    >>> import matchid
    >>> from matchid.replication.costs import simulate_market
    >>> firms = simulate_market(100, case=2, beta2=-2).table("U")
    >>> fit = matchid.simulated_moments(firms, [("x0_b", "x0_s"), ("x1_b", "x1_s")])
    >>> fit.estimates.round(1).to_dict()
    {'x1_b*x1_s': 0.5, 'constant': -16.3, 'sigma': 0.9}
    """
    read = read_terms(terms, constant)
    names = [term.name for term in read]
    if SIGMA in names:
        raise InputError(f"{SIGMA!r} names the shocks' standard deviation. Rename that term.")
    check_choice("shocks", shocks, ("normal", "logistic"))
    check_count("draws", draws, 20)
    check_count("seed", seed, 0)
    sample = read_rows(data, read, None, market)
    pairs = list_pairs(sample, names)

    from .newton import estimate, perfect_fit  # loads the compiler
    from .simulation import simulating

    with simulating(pairs, shocks, seed, draws, workers) as simulate:
        try:
            point = estimate(simulate)
        except ConvergenceError:
            _refuse_perfect_fit(perfect_fit(simulate), pairs, names)
            raise
        _refuse_perfect_fit(perfect_fit(simulate, point), pairs, names)
    if pairs.to_given[0] @ point.theta == 0:
        raise InputError(f"The coefficient on {names[0]!r} is zero. Put first a term that matters.")
    rows, crowded = len(sample.markets), " and ".join(crowded_sides(sample))
    counts = rows, pairs.n_matches, rows - pairs.n_matches, len(pairs.shapes)
    return SimulatedMoments(*counts, shocks, draws, names, pairs, point, seed, workers, crowded)


def _refuse_perfect_fit(theta: Floats | None, pairs: Pairs, names: list[str]) -> None:
    if theta is None:
        return
    given = pairs.to_given @ theta
    # Each coefficient as a share of the most that it could be, whatever its units.
    used = np.abs(given) > 1e-6 * np.linalg.norm(pairs.to_given, axis=1)
    values = given[used] / abs(given[used][0])
    surplus = ", ".join(f"{n}: {x:.3g}" for n, x in zip(np.array(names)[used], values, strict=True))
    raise InputError(
        f"The fit is perfect: with the coefficients {{{surplus}}} and no shocks, no matching beats "
        "the observed one. Any multiple of them could be added, so there is no estimate. Use more "
        "data or fewer terms, or max_score, which gives the set of all that fit."
    ) from None
