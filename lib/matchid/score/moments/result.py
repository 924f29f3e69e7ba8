"""What the simulated-moments estimator returns."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ...display import WARNING, Caution, Summary
from ...errors import ConvergenceError
from ...fit import Fit
from ...inputs import as_list, check_choice, check_level, listed
from ..notes import ABSENT_IS_EMPTY, WHEN_A_COST
from ..sample import TIDY, check_coefficients
from .sample import Pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .inference import Restriction
    from .newton import Point
    from .simulation import Simulator

SIGMA = "sigma"
CHECK_DRAWS = 199  # with the data 200 markets, so that 2.5% and 5% of them are whole numbers
# The check of fit warns at this level, so that all the warnings together are raised by under 5% of
# correctly specified models. The stored study costs_warnings measures that rate.
ALARM = 0.025
MISFIT = 0.05  # the usual level, below which the summary has a note but no warning
# With this many matches or fewer the delta method's standard errors are too small, and so they
# warn. The intervals from the score test keep their coverage.
FEW_MATCHES = 20


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedMoments(Fit):
    """The result of :func:`matchid.simulated_moments`.

    Its tables have one row for each term after the first, and then a row ``"sigma"`` for the
    standard deviation of the shocks. All are relative to the first coefficient, which is fixed at 1
    or -1. The confidence intervals and :meth:`check` need further simulations, so they are computed
    when first requested. The intervals warn if the check rejects the model, but ``estimates`` and
    ``std_errors`` do not run it.

    With 20 matches or fewer the standard errors are too small, so ``std_errors``, ``cov``, ``coef``
    and :meth:`tidy` warn. The intervals of :meth:`conf_int` keep their coverage in such markets.

    Attributes
    ----------
    nobs : int
        The number of rows in the data, which is the matches plus the unmatched agents.
    n_matches : int
        The number of matches.
    n_unmatched : int
        The number of unmatched agents, on both sides together.
    n_markets : int
        The number of markets that have agents on both sides. The others carry no information.
    shocks : str
        The assumed distribution of the shocks, ``"normal"`` or ``"logistic"``.
    draws : int
        The number of simulations of each market.

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(60)
    >>> terms = [("husage", "age"), ("huseduc", "educ")]
    >>> fit = matchid.simulated_moments(couples, terms)
    >>> fit.estimates.round().to_dict()
    {'huseduc*educ': 1.0, 'constant': nan, 'sigma': 33.0}
    >>> "'constant' is not identified" in fit.summary()
    True
    """

    nobs: int
    n_matches: int
    n_unmatched: int
    n_markets: int
    shocks: str
    draws: int
    _terms: list[str]
    _pairs: Pairs
    _point: "Point"
    _seed: int
    _workers: int | None
    _data_cautions: tuple[Caution, ...]
    _intervals: dict[tuple[str, float], tuple[float, float]] = field(default_factory=dict)

    @property
    def scale(self) -> float:
        """The value at which the first coefficient is fixed.

        Returns
        -------
        float
            1 if the first term raises the surplus, and -1 if it lowers it.
        """
        return float(np.sign(self._theta[0]))

    @property
    def estimates(self) -> pd.Series:
        """The point estimates, which need no further simulations.

        Returns
        -------
        Series
            One entry per term after the first, and then ``"sigma"``. A coefficient that is not
            identified is NaN.
        """
        self._warn(self._quick_notes())
        return self._estimates

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by the delta method and including the simulation error.

        They are too small in small markets, so prefer the intervals of :meth:`conf_int`.

        Returns
        -------
        Series
            One standard error per entry of ``estimates``.
        """
        self._warn([*self._quick_notes(), *self._error_notes()])
        return self._errors

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, by the delta method.

        Returns
        -------
        DataFrame
            One row and one column per entry of ``estimates``. The diagonal holds the squares of
            ``std_errors``.
        """
        self._warn(self._coefficient_notes())
        return self._cov

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficient table of :meth:`tidy`, with 95% confidence intervals.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``std_error``, ``lower`` and
            ``upper``.
        """
        return self.tidy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficient table, with standard errors and confidence intervals.

        The intervals are those of :meth:`conf_int`. Prefer them to a multiple of the standard
        error, which comes from the delta method and is too small in small markets. With 20 matches
        or fewer, this method warns of that.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``std_error``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(60)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.simulated_moments(couples, terms, constant=False)
        >>> list(fit.tidy().index)
        ['huseduc*educ', 'sigma']
        """
        return self.conf_int(level).assign(std_error=self.std_errors)[TIDY]

    def conf_int(self, level: float = 0.95, *, coefs: Sequence[str] | None = None) -> pd.DataFrame:
        """Compute confidence intervals by inverting a score (Lagrange multiplier) test.

        An interval holds the values that the test does not reject. For each value tried, the other
        coefficients are estimated again, and the moment that remains unmatched is compared with its
        standard deviation in markets simulated at those estimates. If the first coefficient could
        be zero, the scale is unknown, and every ratio to it has an unbounded interval.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.
        coefs : list of str, optional
            The coefficients to compute intervals for. The default is all of them, and naming fewer
            saves time. The interval for sigma is computed in any case, since it shows whether the
            first coefficient could be zero.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(60)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.simulated_moments(couples, terms)
        >>> fit.conf_int(0.9, coefs=["huseduc*educ"]).round()
                      estimate  lower  upper
        huseduc*educ       1.0    0.0    3.0
        """
        check_level(level)
        names = list(self._estimates.index) if coefs is None else as_list(coefs)
        check_coefficients("coefs", names, list(self._estimates.index))
        self._warn(self._interval_notes())
        ends = [(self._estimates[name], *self._interval(name, level)) for name in names]
        return pd.DataFrame(ends, names, ["estimate", "lower", "upper"])

    def check(self) -> pd.DataFrame:
        """Test the specification, using moments that the estimator did not fit.

        Judged by the fitted surplus without its shocks, many changes to the observed matching would
        be gains; each is a failure of one of maximum score's inequalities. There are four kinds of
        change: two matches swap partners, a partner is replaced by an unmatched agent, two
        unmatched agents meet, and a match parts. The test compares the share of each kind that
        would gain in the data with the shares in 199 markets simulated from the fit. The confidence
        intervals warn if it rejects at the 2.5% level.

        In our simulations it detects shocks that belong to agents, which an agent brings to every
        partner alike. It does not detect tastes for a type of partner, as in :func:`choo_siow`, nor
        that the data are only a sample of a market. It has little power against a wrong
        distribution of the pairs' shocks.

        Returns
        -------
        DataFrame
            One row per kind of change that can occur. The columns are the ``observed`` share, its
            ``expected`` value, the ``lower`` and ``upper`` ends of the middle 95% of the simulated
            shares, and a ``p_value``. The p-values are adjusted for multiple testing, so the
            smallest is a test of the whole model.

        Examples
        --------
        >>> import matchid
        >>> from matchid.replication.costs import simulate_market
        >>> market = simulate_market(100, case=2, beta2=-2, shocks="agent")
        >>> terms = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
        >>> fit = matchid.simulated_moments(market.table("U"), terms)
        >>> print(fit.check()["p_value"].min() < 0.05)
        True
        """
        shares, p_values = self._check
        lower, upper = shares.iloc[1:].quantile([0.025, 0.975]).clip(0, 1).to_numpy()
        columns = {"observed": shares.iloc[0], "expected": shares.iloc[1:].mean()}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper, "p_value": p_values})

    def summary(self) -> Summary:
        """Summarise the fit, with its confidence intervals and the check of fit.

        Returns
        -------
        Summary
            A printable report of any warnings, the size of the data, the estimates with their score
            tests and 95% intervals, and the table of :meth:`check`.
        """
        facts: dict[str, object] = {
            "Needs": "whole one-to-one markets; for a sample or counts, use choo_siow",
            "Matches": self.n_matches,
            "Unmatched agents": self.n_unmatched,
            "Markets": self.n_markets,
            "Shocks": f"{self.shocks}, one for each pair",
            "Draws": self.draws,
            "Scale": self._table_rows()["Scale"],
        }
        table = self._coefficients(0.95)
        tables = {
            "Coefficients, with score tests of zero and 95% intervals": table,
            "Check of fit: the share of changes that would gain, but for the shocks": self.check(),
        }
        layout = [*facts, *tables]
        # Not shown, but programs may read it.
        tables["Coefficients, with 95% score-test intervals"] = table[TIDY]
        notes = [
            *self._coefficient_notes(),
            f"The estimates assume independent {self.shocks} shocks, even for agents with the same "
            "traits. To see whether their distribution matters, fit again with the other choice "
            "of shocks=.",
        ]
        if "constant" in self._terms:
            notes.append(WHEN_A_COST)
        return Summary("Simulated moments", facts, tables, notes, layout)

    def plot(self, ax: "Axes | None" = None, kind: str = "check", level: float = 0.95) -> "Axes":
        """Draw the check of fit, or the estimates with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"check", "intervals"}, default "check"
            ``"check"`` shows where the data lie among the simulated markets of :meth:`check`, and
            ``"intervals"`` shows the estimates with their intervals.
        level : float, default 0.95
            The confidence level of the intervals.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(60)
        >>> terms = [("husage", "age"), ("huseduc", "educ")]
        >>> fit = matchid.simulated_moments(couples, terms)
        >>> fit.plot().get_yticklabels()[0].get_text()
        'two matches swap'
        """
        from ..plots import plot_check, plot_intervals

        check_choice("kind", kind, ("check", "intervals"))
        if kind == "check":
            return plot_check(self._check[0], ax)
        return plot_intervals(self.conf_int(level), level, ax)

    @property
    def _theta(self) -> np.ndarray:
        """The coefficients on the terms as given, in standard deviations of the shocks."""
        return self._pairs.to_given @ self._point.theta

    @property
    def _estimates(self) -> pd.Series:
        """theta_k / |theta_0| for each term after the first, and sigma = 1 / |theta_0|."""
        values = np.append(np.where(self._pairs.identified, self._theta, np.nan)[1:], 1)
        return pd.Series(values / abs(self._theta[0]), [*self._terms[1:], SIGMA], name="estimate")

    @property
    def _cov(self) -> pd.DataFrame:
        """The estimates' covariance by the delta method, (1 + 1 / R) J H⁻¹ V H⁻¹ J'.

        V is the covariance of the R draws' gaps, and 1 / R is the simulation's own error. J is the
        estimates' derivative, whose row k is (d theta_k - estimate_k d|theta_0|) / |theta_0|.
        """
        estimates = self._estimates
        first, *others = self._pairs.to_given
        numerators = np.array([*others, np.zeros_like(first)])  # sigma's is the constant 1
        slopes = numerators - np.outer(estimates, self.scale * first)
        moves = self._point.draws.gaps @ np.linalg.solve(self._point.hessian, slopes.T)
        cov = pd.DataFrame(moves / self._theta[0], columns=estimates.index).cov()
        return cov * (1 + 1 / self.draws)

    @property
    def _errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._cov)), self._estimates.index, name="std_error")

    @property
    def _first_t_ratio(self) -> float:
        """The absolute t ratio of the first coefficient, which sets the scale."""
        return abs(self._theta[0]) / self._point.spread(self._pairs.to_given[0])

    def _simulating(self, extra: int = 0) -> "AbstractContextManager[Simulator]":
        from .simulation import simulating

        return simulating(self._pairs, self.shocks, self._seed, self.draws + extra, self._workers)

    @cached_property
    def _check(self) -> tuple[pd.DataFrame, pd.Series]:
        from .inference import check_fit

        with self._simulating(CHECK_DRAWS) as simulate:
            return check_fit(simulate, self._point, self.draws)

    def _interval(self, name: str, level: float) -> tuple[float, float]:
        if (name, level) not in self._intervals:
            self._intervals[name, level] = (
                self._sigma_interval(level) if name == SIGMA else self._ratio_interval(name, level)
            )
        return self._intervals[name, level]

    def _ratio_interval(self, name: str, level: float) -> tuple[float, float]:
        """The values v for which the test accepts theta_k - v |theta_0| = 0."""
        estimate = self._estimates[name]
        if np.isnan(estimate) or self._has_no_scale(level):
            return -np.inf, np.inf
        own = self._pairs.to_given[self._terms.index(name)]
        first = self.scale * self._pairs.to_given[0]
        return self._accepted(lambda v: (own - v * first, 0), estimate, self._errors[name], level)

    def _sigma_interval(self, level: float) -> tuple[float, float]:
        """Return sigma's interval, by inverting one for the precision |theta_0| = 1 / sigma.

        A move v multiplies the precision by 1 + v if v is positive, and divides it by 1 - v if
        not. So the precision stays positive.
        """
        precision = abs(self._theta[0])
        first = self.scale * self._pairs.to_given[0]

        def restriction(v: float) -> tuple[np.ndarray, float]:
            return first, precision * (1 + abs(v)) ** np.sign(v)

        lower, upper = self._accepted(restriction, 0, 1 / self._first_t_ratio, level)
        return 1 / (precision * (1 + upper)), (1 - lower) / precision

    def _accepted(
        self, restriction: "Restriction", centre: float, std_error: float, level: float
    ) -> tuple[float, float]:
        """The ends of the values that the score test accepts, searched from the Wald interval's."""
        from .inference import interval_end

        critical = self._critical(level)
        with self._simulating() as simulate:
            search = partial(interval_end, simulate, self._point, restriction, centre, critical)
            return search(-critical * std_error), search(critical * std_error)

    def _has_no_scale(self, level: float) -> bool:
        """Whether the first coefficient could be zero, as it could if sigma has no upper bound."""
        return self._interval(SIGMA, level)[1] == np.inf

    def _statistic(self, name: str) -> float:
        """Return the score statistic for a zero coefficient: NaN for sigma, or with no interval."""
        from .inference import score_test

        estimate = self._estimates[name]
        lower, upper = self._interval(name, 0.95)
        if name == SIGMA or (lower, upper) == (-np.inf, np.inf):
            return np.nan
        critical = self._critical(0.95)
        own = self._pairs.to_given[self._terms.index(name)]
        # Both searches are rough. If they disagree about zero, interpolate from the interval's end.
        towards_zero = estimate - lower if estimate > 0 else upper - estimate
        implied = critical * estimate / towards_zero
        with suppress(ConvergenceError), self._simulating() as simulate:
            size = abs(score_test(simulate, self._point, own, 0)[0])
            if (size > critical) == (abs(implied) > critical):
                return np.copysign(size, estimate)
        return implied

    @cached_property
    def _statistics(self) -> list[float]:
        return [self._statistic(name) for name in self._estimates.index]

    def _coefficients(self, level: float) -> pd.DataFrame:
        table = self._estimates.to_frame().assign(
            std_error=self._errors, statistic=self._statistics
        )
        table["p_value"] = 2 * stdtr(self.draws - 1, -table["statistic"].abs())
        table[["lower", "upper"]] = [self._interval(name, level) for name in table.index]
        return table

    def _table_rows(self) -> dict[str, object]:
        scale = f"{self._terms[0]} fixed at {self.scale:g}"
        return {"Estimator": "simulated moments", "Scale": scale, "se_type": "delta method"}

    def _quick_notes(self, no_scale: bool = False) -> Iterator[str]:
        """The notes that take no more simulations."""
        yield from self._data_cautions
        if no_scale or self._first_t_ratio < self._critical(0.95):
            yield Caution(
                f"The coefficient on {self._terms[0]!r} could be zero at the 5% level (its t ratio "
                f"by the delta method is {self._first_t_ratio:.1f}), so it sets no scale for the "
                "surplus. That coefficient is fixed at 1 or -1, so all the estimates are ratios "
                f"to a number that may be zero, and are unreliable. {self._better_scale()}"
            )
        if (missing := ~self._pairs.identified).any():
            verb = "is" if missing.sum() == 1 else "are"
            why = "Drop such a term, which is zero for every possible pair."
            if self._pairs.all_matched:
                how = " (constant=False)" if self._terms[-1] == "constant" else ""
                why = (
                    "Nobody on the shorter side of the market is unmatched, so a constant has no "
                    "upper bound, and a term in that side's traits alone does not affect who "
                    f"matches. {ABSENT_IS_EMPTY} Add the unmatched agents, or drop such "
                    f"terms{how}."
                )
            # This is not raised as a warning, since these terms get NaN and the others are
            # unaffected.
            yield f"{WARNING}{listed(self._terms, missing)} {verb} not identified. {why}"

    def _better_scale(self) -> str:
        """Return advice for a weak first term, naming the most significant other term, if any."""
        t_ratios = {
            name: abs(theta) / self._point.spread(weights)
            for name, theta, weights in zip(
                self._terms[1:], self._theta[1:], self._pairs.to_given[1:], strict=True
            )
            if name != "constant" and weights.any()
        }
        best = max(t_ratios, key=t_ratios.__getitem__, default="")
        if t_ratios.get(best, 0) > max(self._first_t_ratio, self._critical(0.95)):
            return f"Put first a term whose coefficient is clearly not zero, such as {best!r}."
        return (
            "No other term is clearly different from zero either, so reordering the terms will "
            "not help. Add more data, or a term that predicts who matches with whom."
        )

    def _critical(self, level: float) -> float:
        """Student's critical value, since a moment's spread is estimated from the draws."""
        return float(stdtrit(self.draws - 1, (1 + level) / 2))

    def _coefficient_notes(self) -> list[str]:
        return [*self._interval_notes(), *self._error_notes()]

    def _error_notes(self) -> Iterator[Caution]:
        """The caution that concerns the standard errors, but not the estimates or the intervals."""
        if self.n_matches <= FEW_MATCHES:
            yield Caution(
                f"The data have only {self.n_matches} matches, and with {FEW_MATCHES} or fewer the "
                "standard errors and their covariance are often far too small. Report the "
                "intervals of conf_int() instead, which come from a score test and keep their "
                "coverage in small markets."
            )

    def _interval_notes(self) -> Iterator[str]:
        yield from self._quick_notes(self._has_no_scale(0.95))
        p_value = self._check[1].min()
        misfit = (
            "The data do not look like the simulated markets of the fitted model (p = "
            f"{p_value:.3f} in check()), so the estimates and intervals may be wrong. Add any term "
            "that is missing. If the shocks belong to agents rather than to pairs, this estimator "
            "cannot allow for them, but matchid.max_score can."
        )
        if p_value <= ALARM:
            yield Caution(misfit)
        elif p_value <= MISFIT:
            yield misfit
