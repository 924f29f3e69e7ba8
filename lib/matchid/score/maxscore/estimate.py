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
    r"""Estimate the joint surplus of a match from who matches with whom.

    The surplus :math:`f(b, s)` is a sum of terms, each a coefficient times a function of the
    buyer's and the seller's traits. An unmatched agent produces and pays nothing. The score counts,
    over every two rows of a market, the inequalities that a stable matching implies:

    - without transfers, :math:`f(b, s) + f(b', s') \ge f(b, s') + f(b', s)`;
    - with them, :math:`f(b, s) - p \ge f(b, s') - p'`, once for each of the two buyers.

    A tie counts as satisfied. The maximum is taken over regions with volume, so a point at which
    discrete traits merely tie cannot win. A region narrower than one part in 10¹² is taken for
    rounding error, and has none.

    Parameters
    ----------
    data : DataFrame
        A row for each match, and for each unmatched agent if those are observed. In an unmatched
        agent's row, the other side's columns are empty.
    terms : list
        A pair ``(buyer's column, seller's column)`` is their product, and its coefficient is named
        ``"buyer's column*seller's column"``. Put ``None`` on one side for a trait that enters
        alone, which transfers or unmatched agents can identify. :func:`distance`, :func:`same` and
        :func:`pair_term` make other terms.
    constant : bool
        Add a term common to all matches, named ``"constant"``. It is the surplus of a pair whose
        other terms are all zero, so centring or shifting the traits changes it. Minus the constant
        is a matching cost only if such a pair truly produces nothing, and the data are whole
        markets with their unmatched agents. Even then this estimator understates the cost if each
        pair has a shock of its own, so the constant's interval always warns. Use
        :func:`simulated_moments` to estimate the cost in that case.
        Add the constant even if only the slopes matter, whenever ``ir_weight`` is positive or the
        data hold unmatched agents. Without it the slopes can be biased, and the fit then warns.
    transfer : str, optional
        The column of prices, paid by the buyer to the seller.
    market : str or list of str, optional
        The column that says which market a row is in. Only rows of one market are compared.
    ir_weight : float
        The weight λ on individual rationality. The score gains λ for each match whose surplus,
        less the price if there are transfers, is not negative. On real data the constant can
        depend on λ, and the fit warns if it does.
    scale : float or "free"
        The value at which the first coefficient is fixed, since matches alone do not reveal the
        scale. Use -1 if the first term lowers the surplus; the fit warns if the other sign scores
        higher. With transfers it may be ``"free"``, and then all coefficients are in the units of
        the price.
    bounds : pair or dict
        The box to search: one range for all coefficients, or ranges by name. A coefficient that
        the dict leaves out gets (-10, 10).
    method : {"auto", "exact", "evolution"}
        ``"exact"`` finds the global maximum and the whole set that attains it, for one to three
        free coefficients. ``"evolution"`` is differential evolution, for any number. ``"auto"``
        is exact where it can be; it turns to evolution if the search is still running after a
        fixed amount of work, a minute or two. The result's ``exact`` says which ran.
    steps : int, optional
        The trial steps of evolution (rand/1/bin, a population of 50 or 10 a coefficient,
        mutation 0.6, crossover 0.7). ``steps=400`` is the budget of Otani (2024). By default there
        are 5,000 a coefficient, followed by exact searches along one coefficient at a time.
        Each step counts every inequality, so in a large market use ``sample`` too.
    sample : int, optional
        Use a random sample of this many pairwise inequalities, and shrink λ in proportion. Data
        with more than 20 million of them, such as one market of 6,400 rows, is refused without it.
    seed : int
        Seeds the sample and evolution. The exact search draws nothing, and the subsamples of
        :meth:`MaxScore.conf_int` have their own seed.

    Returns
    -------
    MaxScore

    Raises
    ------
    InputError
        If a row is half filled, a trait holds text, a match has no price, there are fewer than
        two matches, or there are too many inequalities.

    References
    ----------
    The estimator is that of Fox (2010), "Identification in matching games", Quantitative Economics
    1(2), and Fox (2018), "Estimating matching games with transfers", Quantitative Economics 9(1).
    The inequalities with prices are from Akkus, Cookson and Hortaçsu (2016), "The determinants of
    bank mergers", Management Science 62(8). The weight on individual rationality is from Otani
    (2024), arXiv:2204.00713.

    Examples
    --------
    Four mergers, a buyer that bought nothing and a firm that nobody bought:

    >>> import matchid
    >>> import pandas as pd
    >>> firms = pd.DataFrame({
    ...     "size_b": [5, 4, 2, 3, 1, None], "age_b": [5, 1, 2, 4, 1, None],
    ...     "size_s": [4, 5, 3, 2, None, 3], "age_s": [2, 1, 3, 5, None, 2],
    ... })
    >>> terms = [("size_b", "size_s"), ("age_b", "age_s")]
    >>> fit = matchid.max_score(firms, terms, constant=True, ir_weight=1, bounds=(-20, 20))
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
            f"The data gives {problem.n_comparisons:,} pairwise inequalities, and the limit is "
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
    """The first coefficient, or None if it is free."""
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
        raise InputError('steps= is the budget of evolution. Add method="evolution", or drop it.')
    return method
