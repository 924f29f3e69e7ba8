"""The public call of the matching maximum score estimator."""

from collections.abc import Hashable

import pandas as pd

from ...errors import InputError
from ...inputs import Columns, check_choice, check_count
from ..sample import Bounds, is_number, read_box, read_rows
from ..terms import Terms, read_terms
from .result import MaxScore

# With three free coefficients an inequality takes 40 bytes, and the exact search copies it. So this
# many take 1.6 GB.
MAX_INEQUALITIES = 20_000_000
MAX_EXACT = 3  # the exact search cuts polytopes of at most three dimensions


def max_score(
    data: pd.DataFrame,
    terms: Terms,
    *,
    constant: bool = False,
    transfer: Hashable = None,
    market: Columns = None,
    ir_weight: float = 0,
    scale: float | str = 1.0,
    bounds: Bounds = (-10, 10),
    method: str = "auto",
    steps: int | None = None,
    sample: int | None = None,
    seed: int = 0,
) -> MaxScore:
    r"""Estimate the joint surplus of a match by Fox's matching maximum score estimator.

    This is a semiparametric estimator for two-sided matching games with transferable utility, such
    as markets for mergers or marriages. It uses who matches with whom, and assumes no distribution
    for the unobserved part of the surplus.

    The surplus :math:`f(b, s)` is a sum of terms, each a coefficient times a function of the
    buyer's and the seller's traits. An unmatched agent produces and pays nothing. Take any two rows
    of a market. In one, buyer :math:`b` pays seller :math:`s` the price :math:`p`, and in the other
    :math:`b'` pays :math:`s'` the price :math:`p'`. Pairwise stability implies

    - without transfers, :math:`f(b, s) + f(b', s') \ge f(b, s') + f(b', s)`;
    - with them, :math:`f(b, s) - p \ge f(b, s') - p'`, once for each of the two buyers.

    The *score* is the number of these inequalities that hold, and the estimate maximises it. A tie
    counts as satisfied. The maximum is taken over regions with positive volume, so it cannot lie at
    an isolated point where discrete traits happen to tie. A region narrower than one part in 10¹²
    is treated as rounding error.

    Parameters
    ----------
    data : DataFrame
        One row per match, and one per unmatched agent if those are observed. In an unmatched
        agent's row, leave the other side's columns empty. An agent with several partners has one
        row for each, and the inequalities then assume that its surplus is the sum over its matches.
    terms : list
        The terms of the surplus. A pair ``(buyer's column, seller's column)`` stands for the
        product of the two, and its coefficient is named ``"buyer's column*seller's column"``. Put
        ``None`` on one side for a trait that enters alone. Such a term cancels from the inequality
        between two matches, unless it is the seller's trait and there are transfers. Otherwise only
        unmatched agents or ``ir_weight`` can identify it. :func:`distance`, :func:`same` and
        :func:`pair_term` make other terms.
    constant : bool, default False
        Whether to add a term common to all matches, named ``"constant"``. It is the surplus of a
        pair whose other terms are all zero, so centring or shifting the traits changes it. Minus
        the constant is a matching cost only if such a pair truly produces nothing, and the data
        hold all the agents of each market, including the unmatched. Even then this estimator
        understates the cost if each pair has a shock of its own, so the constant's interval always
        warns. Use :func:`simulated_moments` to estimate the cost in that case.

        Add the constant even if only the slopes matter, whenever ``ir_weight`` is positive or the
        data hold unmatched agents. Without it the slopes can be biased, and the fit then warns.
    transfer : str, optional
        The column of prices, paid by the buyer to the seller.
    market : str or list of str, optional
        The column or columns that identify each row's market. Only rows of the same market are
        compared. By default all rows form one market.
    ir_weight : float, default 0
        The weight λ on individual rationality. The score gains λ for each match whose surplus, less
        the price if there are transfers, is not negative. On real data the constant can depend on
        λ, and the fit warns if it does.
    scale : float or "free", default 1.0
        The value at which the first coefficient is fixed, since matches alone do not reveal the
        scale of the surplus. Use -1 if the first term lowers the surplus; the fit warns if the
        other sign scores higher. With transfers it may be ``"free"``, and then all coefficients are
        in the units of the price.
    bounds : pair of float or dict, default (-10, 10)
        The *search box*, which is the range of values searched. Give one range for all
        coefficients, or a dict of ranges by name. A coefficient that the dict leaves out gets (-10,
        10).
    method : {"auto", "exact", "evolution"}, default "auto"
        How to maximise the score. ``"exact"`` finds the global maximum and the whole set that
        attains it, for one to three free coefficients. ``"evolution"`` is differential evolution, a
        random search that takes any number. ``"auto"`` uses the exact search where it can, and
        switches to evolution if the search is still running after a fixed amount of work, which
        takes a minute or two. :attr:`MaxScore.exact` is True if the result comes from the exact
        search.
    steps : int, optional
        The number of trial steps of differential evolution (rand/1/bin, with mutation 0.6,
        crossover 0.7, and a population of 50, or of 10 per coefficient if that is more). Otani
        (2024) uses ``steps=400``. By default there are 5,000 steps per coefficient, followed by
        exact searches along one coefficient at a time. Each step evaluates every inequality, so in
        a large market use ``sample`` too.
    sample : int, optional
        Use a random sample of this many pairwise inequalities, and reduce λ in proportion. This is
        required if the data give more than 20 million inequalities, as one market of 6,400 rows
        does, or one of 4,500 rows with transfers.
    seed : int, default 0
        The random seed for ``sample`` and for differential evolution. The exact search is not
        random, and the subsamples of :meth:`MaxScore.conf_int` have their own seed.

    Returns
    -------
    MaxScore
        The fitted model. Its ``coef`` holds the estimates, ``tidy()`` adds confidence intervals by
        subsampling, and ``summary()`` reports the score and any warnings.

    Raises
    ------
    InputError
        If only some of an agent's traits are filled in, a trait holds text, a match has no price,
        there are fewer than two matches, or there are too many inequalities.

    See Also
    --------
    simulated_moments : Estimate a matching cost when each pair has a shock of its own.
    choo_siow : Estimate a logit model of matching from a sample of one large market.
    solve_assignment : Find the stable matching for a given surplus.

    References
    ----------
    The estimator is that of Fox (2010), "Identification in matching games", Quantitative Economics
    1(2), and Fox (2018), "Estimating matching games with transfers", Quantitative Economics 9(1).
    The inequalities with prices are from Akkus, Cookson and Hortaçsu (2016), "The determinants of
    bank mergers", Management Science 62(8). The weight on individual rationality is from Otani
    (2024), arXiv:2204.00713.

    Examples
    --------
    The made-up data hold four mergers, a buyer that bought nothing and a firm that nobody bought.
    The score of 19 counts all 15 pairwise inequalities, and individual rationality for the four
    mergers. ``fit.bounds`` gives each coefficient's range over the values that attain this score,
    whereas the argument ``bounds`` is the range searched.

    >>> import matchid
    >>> import pandas as pd
    >>> firms = pd.DataFrame({
    ...     "size_b": [5, 4, 2, 3, 1, None], "age_b": [5, 1, 2, 4, 1, None],
    ...     "size_s": [4, 5, 3, 2, None, 3], "age_s": [2, 1, 3, 5, None, 2],
    ... })
    >>> terms = [("size_b", "size_s"), ("age_b", "age_s")]
    >>> fit = matchid.max_score(firms, terms, constant=True, ir_weight=1,
    ...                         bounds=(-20, 20))
    >>> fit.score, fit.n_inequalities, fit.exact
    (19.0, 15, True)
    >>> fit.bounds.round(2)
                 lower  upper
    age_b*age_s   0.25    1.0
    constant    -12.00   -3.5
    """
    read = read_terms(terms, constant)
    names = [term.name for term in read]
    first = _read_scale(scale, transfer)
    free = names if first is None else names[1:]
    if not free:
        raise InputError(
            f"There is nothing to estimate: the coefficient on {names[0]!r} is fixed, to set the "
            'scale. Add a term or constant=True; with transfers, scale="free" frees it.'
        )
    if not is_number(ir_weight) or ir_weight < 0:
        raise InputError(f"ir_weight={ir_weight!r} must be a finite number, zero or more.")
    check_count("seed", seed, 0)
    if steps is not None:
        check_count("steps", steps)
    if sample is not None:
        check_count("sample", sample)

    from .solve import Problem, solve  # loads the compiler

    problem = Problem(
        **vars(read_rows(data, read, transfer, market)),
        names=names,
        scale=first,
        ir_weight=float(ir_weight),
        box=read_box(bounds, free),
        method=_read_method(method, steps, len(free)),
        steps=steps,
        sample=sample,
    )
    if min(problem.n_comparisons, sample or problem.n_comparisons) > MAX_INEQUALITIES:
        raise InputError(
            f"The data give {problem.n_comparisons:,} pairwise inequalities, and the limit is "
            f"{MAX_INEQUALITIES:,}. Pass sample=1_000_000, or any number up to the limit, to use a "
            "random sample of them (seed= fixes it). If the rows come from separate markets, name "
            "that column with market=."
        )
    solution = solve(problem, seed)
    nobs = len(problem.markets)
    n_matches = solution.inequalities.n_matches
    return MaxScore(
        nobs=nobs,
        n_matches=n_matches,
        n_unmatched=nobs - n_matches,
        n_markets=problem.n_markets,
        n_inequalities=solution.inequalities.n_pairwise,
        _problem=problem,
        _solution=solution,
        _seed=seed,
    )


def _read_scale(scale: float | str, transfer: Hashable) -> float | None:
    """Return the value at which the first coefficient is fixed, or None if it is estimated."""
    if isinstance(scale, str) and scale == "free":
        if transfer is None:
            raise InputError(
                'scale="free" needs transfers: multiplying the whole surplus by a positive number '
                "changes no match. Name the price column with transfer=, or keep the scale fixed."
            )
        return None
    if not is_number(scale) or scale == 0:
        raise InputError(f'scale={scale!r} must be a number other than zero, such as 1, or "free".')
    return float(scale)


def _read_method(method: str, steps: int | None, n_free: int) -> str:
    check_choice("method", method, ("auto", "exact", "evolution"))
    if n_free > MAX_EXACT and method == "exact":
        raise InputError(
            f'method="exact" takes at most {MAX_EXACT} free coefficients, and there are {n_free}. '
            'Use method="evolution", or drop a term.'
        )
    if n_free > MAX_EXACT:
        method = "evolution"
    if steps is not None and method != "evolution":
        raise InputError(
            f'steps={steps} applies only to differential evolution. Add method="evolution", or '
            "leave out steps=."
        )
    return method
