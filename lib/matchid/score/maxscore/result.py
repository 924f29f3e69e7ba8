"""What the maximum score estimator returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...display import Summary
from ...errors import InputError
from ...fit import Fit
from ...inputs import as_list, check_choice, check_count, check_level
from ..sample import TIDY, check_coefficients
from . import cautions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .solve import Problem, Solution

SUBSAMPLES = 200  # ten of them lie beyond the 95% quantile
TABLE_LEVEL = 0.95  # of the intervals in a table of models


@dataclass(frozen=True, repr=False, eq=False)
class MaxScore(Fit):
    """The result of :func:`matchid.max_score`.

    The score is a step function of the coefficients, so its maximum is attained on a whole region,
    the *set of maximisers*. :attr:`bounds` gives the extent of that set, and :attr:`coef` is one
    point in it. Neither measures sampling error; for that, use :meth:`conf_int`.

    Reading ``coef`` warns if a coefficient is not identified. The intervals, the plots and the
    summary also run further searches, which check the sign of the first term, the need for a
    constant, and the sensitivity to the search box and to the weight λ on individual rationality. A
    pickled fit includes its terms' functions, and should be loaded with the version of matchid that
    saved it.

    Attributes
    ----------
    nobs : int
        The number of rows in the data, which is the matches plus the unmatched agents.
    n_matches : int
        The number of matches.
    n_unmatched : int
        The number of unmatched agents, on both sides together.
    n_markets : int
        The number of markets.
    n_inequalities : int
        The number of pairwise inequalities in the score. Individual rationality adds one more per
        match, which this does not count.

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(100)
    >>> terms = [("husage", "age"), ("huseduc", "educ")]
    >>> fit = matchid.max_score(couples, terms)
    >>> fit.coef.round(2).to_dict()
    {'huseduc*educ': 3.16}
    >>> fit.at_edge.to_dict()
    {'huseduc*educ': False}
    """

    nobs: int
    n_matches: int
    n_unmatched: int
    n_markets: int
    n_inequalities: int
    _problem: "Problem"
    _solution: "Solution"
    _seed: int

    @property
    def coef(self) -> pd.Series:
        """The estimates of the free coefficients, which are those not fixed by ``scale``.

        The estimate is the centre of the set of maximisers. If that centre lies outside the set, it
        is the centre of the set's largest convex cell.

        Returns
        -------
        Series
            One estimate per free coefficient, indexed by name.
        """
        self._warn(self._quick_notes)
        return pd.Series(self._solution.point, self._problem.free, name="estimate", copy=True)

    @property
    def bounds(self) -> pd.DataFrame:
        """The smallest and largest value of each coefficient in the set of maximisers.

        These are not confidence intervals. After differential evolution they cover only the region
        around ``coef`` in which every inequality that holds at ``coef`` still holds.

        Returns
        -------
        DataFrame
            One row per free coefficient, with the columns ``lower`` and ``upper``.
        """
        return pd.DataFrame(self._solution.extent.copy(), self._problem.free, ["lower", "upper"])

    @property
    def at_edge(self) -> pd.Series:
        """Whether the set of maximisers reaches a limit of the search box, by coefficient.

        Returns
        -------
        Series of bool
            One entry per free coefficient. True means that the coefficient is not identified within
            the ``bounds`` that were searched.
        """
        return pd.Series(self._solution.at_edge, self._problem.free, name="at_edge")

    @property
    def score(self) -> float:
        """The score at the estimate.

        After an exact search, no region of positive volume scores more. With discrete traits an
        isolated value can, such as a coefficient of exactly zero, because every inequality that
        ties there counts as satisfied.

        Returns
        -------
        float
            The number of pairwise inequalities that hold at ``coef``, plus λ for each match that is
            individually rational.
        """
        return self._solution.inequalities.score(self._solution.point)

    @property
    def exact(self) -> bool:
        """Whether the maximum was found by the exact search.

        Returns
        -------
        bool
            True if the exact search ran, and False if differential evolution did.
        """
        return self._solution.maximisers is not None

    @property
    def share_unmatched(self) -> float:
        """The share of all agents who are unmatched.

        Returns
        -------
        float
            A number between 0 and 1. Each match counts as two agents.
        """
        return self.n_unmatched / (self.n_unmatched + 2 * self.n_matches)

    def score_at(self, values: Any) -> float | Floats:
        """Evaluate the score at given values of the coefficients.

        A tie counts as satisfied, as explained under :attr:`score`.

        Parameters
        ----------
        values : array-like or dict
            One value per free coefficient, by name or in the order of ``coef``. To evaluate several
            points, pass an array with one row per point.

        Returns
        -------
        float or ndarray
            The score, or an array with one score per row of ``values``.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(100)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.max_score(couples, terms)
        >>> fit.score_at(fit.coef) == fit.score
        True
        >>> fit.score_at([[-1], [3], [9]])
        array([4146., 4573., 4533.])
        """
        free = self._problem.free
        if isinstance(values, pd.Series) and set(values.index) == set(free):
            values = dict(values)
        if isinstance(values, Mapping):
            check_coefficients("values", values, free)
            values = [values.get(name) for name in free]
        try:
            points: Floats = np.atleast_1d(np.ma.asarray(values, dtype=float).filled(np.nan))
        except (OverflowError, TypeError, ValueError):
            points = np.empty(0)
        if points.ndim > 2 or points.shape[-1] != len(free) or not np.isfinite(points).all():
            raise InputError(
                f"values must hold one finite number for each of {free}, or rows of such numbers."
            )
        score = self._solution.inequalities.score
        if points.ndim == 1:
            return score(points)
        return np.array([score(row) for row in points])

    def conf_int(
        self,
        level: float = 0.95,
        *,
        subsamples: int = SUBSAMPLES,
        size: int | None = None,
        over: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Compute confidence intervals by subsampling.

        The model is estimated again on subsamples drawn without replacement (Politis, Romano and
        Wolf, 1999). The spread of those estimates is rescaled to the full sample, at the
        square-root rate if matches are drawn and at the cube-root rate if markets are. An interval
        is symmetric about the estimate, but is extended to cover the set of maximisers. It is
        infinite on a side where that set reaches the search box, and on both sides for collinear
        terms.

        The interval is not symmetric if the set of maximisers reaches the search box, or if the box
        determines the interval's width. Each end of the set is then subsampled separately, so that
        the box's upper limit does not move the interval's lower end, nor the reverse.

        The intervals measure sampling error, and do not allow for bias. They can cover a constant
        poorly, because individual rationality ignores the unobserved part of the surplus.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.
        subsamples : int, default 200
            The number of subsamples to draw.
        size : int, optional
            The number of matches or markets in a subsample. The default is their number in the
            data, to the power 2/3. Subsamples that small may leave a coefficient bounded only by
            the search box, as can happen with categorical traits. The default then doubles until
            they do not, up to three quarters of the data. Unmatched agents are drawn in the same
            proportion as matches.
        over : {"auto", "matches", "markets"}, default "auto"
            The unit to draw. ``"auto"`` draws entire markets if there are ten or more, and
            otherwise matches within each market.
        seed : int, default 0
            The random seed for the subsamples.

        Returns
        -------
        DataFrame
            One row per free coefficient, with the columns ``estimate``, ``lower`` and ``upper``.

        Warns
        -----
        InferenceWarning
            For the interval of a constant, for slopes that a missing constant may have biased, and
            for an interval whose width is determined by the search box. The other warnings of
            :meth:`summary` are raised too.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(300)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.max_score(couples, terms)
        >>> fit.conf_int(subsamples=50).round(1)
                      estimate  lower  upper
        huseduc*educ       3.7    1.5    6.0
        """
        check_level(level)
        check_count("subsamples", subsamples, 10)
        check_choice("over", over, ("auto", "matches", "markets"))
        check_count("seed", seed, 0)
        if size is not None:
            check_count("size", size, 2)
        table, notes = self._intervals(level, subsamples, size, over, seed)
        self._warn(notes)
        return table

    def tidy(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Return the coefficient table, with confidence intervals by subsampling.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.
        **options : dict
            Any of ``subsamples``, ``size``, ``over`` and ``seed``, which are passed to
            :meth:`conf_int`.

        Returns
        -------
        DataFrame
            One row per free coefficient, with the columns ``estimate``, ``std_error``, ``lower``
            and ``upper``. The estimate is NaN for a coefficient that the data leave unbounded.
            ``std_error`` is always NaN: the estimator is not normally distributed, so no multiple
            of a standard error would give a valid interval.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(300)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> matchid.max_score(couples, terms).tidy(subsamples=50).round(1)
                      estimate  std_error  lower  upper
        huseduc*educ       3.7        NaN    1.5    6.0
        """
        return self._as_tidy(self.conf_int(level, **options))

    def summary(self) -> Summary:
        """Summarise the fit, without drawing any subsamples.

        Returns
        -------
        Summary
            A printable report of any warnings, the size of the data, the estimates of :meth:`tidy`
            and the score. It has no confidence intervals.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(100)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.max_score(couples, terms, constant=True)
        >>> "'constant' is not identified" in fit.summary()
        True
        """
        problem = self._problem
        estimates = self._estimates
        facts: dict[str, object] = {
            "Matches": self.n_matches,
            "Unmatched agents": f"{self.n_unmatched:,} ({self.share_unmatched:.0%} of agents)",
            "Markets": self.n_markets,
            "Transfers": problem.prices is not None,
            "IR weight (λ)": f"{problem.ir_weight:g}",
            "Scale": self._table_rows()["Scale"],
            "Pairwise inequalities": self.n_inequalities,
            "Score": f"{self.score:,.12g} of {self._solution.inequalities.weights.sum():,.12g}",
            "Search": "exact" if self.exact else "differential evolution",
        }
        sets = "Coefficients (lower and upper bound the maximisers; they are not an interval)"
        shown = estimates.to_frame().assign(bounded=np.where(estimates.isna(), "no", "yes"))
        parts = [estimates, self.bounds, self.at_edge]
        # The second table is hidden, since its bounds look like an interval. Programs may read it.
        tables = {"Coefficients": shown, sets: pd.concat(parts, axis=1)}
        notes = self._notes_without_subsamples()
        notes += cautions.explanations(self._solution, self.share_unmatched)
        layout = list(facts)
        layout.insert(layout.index("Pairwise inequalities"), "Coefficients")
        return Summary("Matching maximum score", facts, tables, notes, layout)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        coefs: Sequence[str] | None = None,
        limits: Mapping[str, Sequence[float]] | None = None,
        colorbar: bool = True,
        legend: bool = True,
    ) -> "Axes":
        """Draw the score's contours over two coefficients, with the set of maximisers.

        Any other coefficient is held at its estimate, and the set is projected on the two that are
        shown. An inset enlarges a set that is too small to see. If there is only one free
        coefficient, this method calls :meth:`plot_profile`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        coefs : pair of str, optional
            The coefficients on the horizontal and vertical axes. The default is the first two.
        limits : dict, optional
            The range to show for each coefficient, by name. The default is a window around the set
            of maximisers.
        colorbar : bool, default True
            Whether to draw the colour bar.
        legend : bool, default True
            Whether to draw the legend and any inset.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(100)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.max_score(couples, [*terms, ("husage", "educ")])
        >>> fit.plot().get_ylabel()
        'husage*educ'
        """
        from ..plots import contours

        free = self._problem.free
        coefs = free[:2] if coefs is None else as_list(coefs)
        if len(coefs) == 1:
            return self.plot_profile(coefs[0], ax, limits=limits, legend=legend)
        if len(coefs) != 2 or coefs[0] == coefs[1]:
            raise InputError(f"coefs={coefs!r} must name two different coefficients of {free}.")
        self._warn(self._notes)
        return contours(self._solution, coefs, limits, ax, colorbar, legend)

    def plot_profile(
        self,
        name: str | None = None,
        ax: "Axes | None" = None,
        *,
        limits: Mapping[str, Sequence[float]] | None = None,
        legend: bool = True,
    ) -> "Axes":
        """Draw the score along one coefficient, with the others held at their estimates.

        Parameters
        ----------
        name : str, optional
            The coefficient to vary. The default is the first free one.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        limits : dict, optional
            The range to show, as ``{name: (lower, upper)}``. The default is a window around the set
            of maximisers.
        legend : bool, default True
            Whether to draw the legend.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(100)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.max_score(couples, terms)
        >>> ax = fit.plot_profile(limits={"huseduc*educ": (0, 8)})
        >>> ax.get_ylabel()
        'Score'
        """
        from ..plots import profile

        name = self._problem.free[0] if name is None else name
        self._warn(self._notes)
        return profile(self._solution, name, limits, ax, legend)

    @property
    def _estimates(self) -> pd.Series:
        """``coef``, with NaN for the coefficients that only the search box bounds."""
        point = pd.Series(self._solution.point, self._problem.free, name="estimate")
        return point.mask(self._solution.unbounded)

    @cached_property
    def _quick_notes(self) -> list[str]:
        """The notes that take no further search."""
        return list(cautions.from_the_set(self._solution))

    @cached_property
    def _notes(self) -> list[str]:
        self._solution.require_unchanged_terms(self._seed)
        return list(cautions.from_searches(self._solution))

    def _notes_without_subsamples(self) -> list[str]:
        return [*self._notes, *cautions.on_intervals(self._solution)]

    def _intervals(
        self,
        level: float,
        subsamples: int = SUBSAMPLES,
        size: int | None = None,
        over: str = "auto",
        seed: int = 0,
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table of :meth:`conf_int`, and the notes on it. Never warns."""
        from .subsampling import subsample

        solution = self._solution
        solution.require_unchanged_terms(self._seed)
        subsampling = subsample(solution, level, subsamples, size, over, seed)
        reach = np.where(solution.active_bounds, [-np.inf, np.inf], solution.extent)
        reach[solution.tied] = -np.inf, np.inf
        symmetric = solution.point[:, None] + np.outer(subsampling.half_widths, [-1, 1])
        # The centre of a set that reaches one limit of the box moves with that limit, and would
        # drag both ends of a symmetric interval along.
        separate = solution.extent + subsampling.margins * [-1, 1]
        ends = np.where((subsampling.set_by_box | solution.at_edge)[:, None], separate, symmetric)
        columns = {
            "estimate": solution.point,
            "lower": np.minimum(ends[:, 0], reach[:, 0]),
            "upper": np.maximum(ends[:, 1], reach[:, 1]),
        }
        notes = self._notes_without_subsamples()
        notes += cautions.from_subsamples(solution, subsampling)
        return pd.DataFrame(columns, self._problem.free), notes

    def _as_tidy(self, intervals: pd.DataFrame) -> pd.DataFrame:
        return intervals.assign(estimate=self._estimates, std_error=np.nan)[TIDY]

    @cached_property
    def _table_intervals(self) -> tuple[pd.DataFrame, list[str]]:
        """The intervals and notes for a table of models, cached since it reads them repeatedly."""
        return self._intervals(TABLE_LEVEL)

    def _coefficient_notes(self) -> list[str]:
        _, notes = self._table_intervals
        return notes

    def _coefficients(self, level: float) -> pd.DataFrame:
        intervals, _ = self._table_intervals if level == TABLE_LEVEL else self._intervals(level)
        return self._as_tidy(intervals).assign(statistic=np.nan, p_value=np.nan)

    def _table_rows(self) -> dict[str, object]:
        first = self._problem.names[0]
        scale = self._problem.scale
        units = "free, in units of the price" if scale is None else f"{first} fixed at {scale:g}"
        return {"Estimator": "maximum score", "Scale": units}
