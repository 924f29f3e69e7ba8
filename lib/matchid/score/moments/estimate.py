"""The public call of the simulated-moments estimator."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...display import Caution
from ...errors import ConvergenceError, InputError
from ...inputs import Columns, check_choice, check_count, listed
from ..fillers import explained_by
from ..sample import Sample, read_rows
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
    r"""Estimate the surplus of a match, with its constant, from a whole one-to-one market.

    It needs every agent of the market, the unmatched too, each with at most one partner. On a
    sample the constant is wrong, and no check can tell. For a sample, a table of counts or agents
    of a few types, :func:`choo_siow` estimates the other coefficients, but not a matching cost.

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
        Add a term common to all matches, named ``"constant"``. It is the surplus of a pair whose
        other terms are all zero, so centring or shifting the traits changes it. Minus the constant
        is a matching cost only if such a pair truly produces nothing, and the data are whole
        markets with their unmatched agents.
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
        raise InputError(f"The coefficient on {names[0]!r} is zero. Put first a term that matters.")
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
        _data_cautions=(*sample.cautions, *_doubt_twins(sample, read)),
    )


def _doubt_twins(sample: Sample, terms: list[Term]) -> Iterator[Caution]:
    if crowded := crowded_sides(sample):
        columns = dict(zip(SIDES, side_columns(terms), strict=True))
        traits = listed(name for side in crowded for name in columns[side])
        yield Caution(
            f"Many {' and '.join(crowded)} have the same traits ({traits}), and if they are a few "
            "types or the places of one agent, they share shocks that this fit takes to be "
            "independent. No option helps: use matchid.choo_siow for types, or matchid.max_score "
            "if matching is not one-to-one."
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
        f"The fit is perfect: with the coefficients {{{surplus}}} and no shocks, no matching beats "
        "the observed one. Any multiple of them could be added, so there is no estimate. Use more "
        "data or fewer terms, or max_score, which gives the set of all that fit."
    ) from None
