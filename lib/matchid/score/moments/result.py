"""What the simulated-moments estimator returns."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ...display import Caution, Summary
from ...errors import ConvergenceError
from ...fit import Fit
from ...inputs import as_list, check_choice, check_level
from ..cautions import ABSENT_IS_EMPTY, listed
from ..sample import TIDY, check_coefficients
from .sample import Pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .newton import Point
    from .simulation import Simulator

SIGMA = "sigma"
CHECK_DRAWS = 199
# The check warns at this level, so that all the warnings together reach under 5% of sound fits.
ALARM = 0.025


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedMoments(Fit):
    """The result of :func:`matchid.simulated_moments`.

    Its rows are the terms after the first, and then ``"sigma"``, the standard deviation of the
    shocks. All are in units of the first term. The intervals take more simulations than the
    estimates did, so they are found when first asked for. So is the :meth:`check`, of which the
    intervals warn, and ``estimates`` and ``std_errors`` do not.

    Attributes
    ----------
    nobs : int
        The rows of the data: the matches and the unmatched agents.
    n_matches, n_unmatched : int
        The unmatched agents are those of both sides together.
    n_markets : int
        The markets that have agents on both sides. The others say nothing.
    shocks : str
    draws : int

    Examples
    --------
    >>> import matchid
    >>> couples = matchid.load_dataset("cps91").head(60)
    >>> fit = matchid.simulated_moments(couples, [("husage", "age"), ("huseduc", "educ")])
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
    _crowded: str  # the sides on which many agents have the same traits
    _intervals: dict[tuple[str, float], tuple[float, float]] = field(default_factory=dict)
    __maketables_depvar__ = "Surplus"

    @property
    def scale(self) -> float:
        """The first coefficient: 1, or -1 if the first term lowers the surplus."""
        return float(np.sign(self._theta[0]))

    @property
    def estimates(self) -> pd.Series:
        """The estimates alone, which cost no more simulations. Empty where not identified."""
        self._warn(self._quick_notes())
        return self._estimates

    @property
    def std_errors(self) -> pd.Series:
        """By the delta method, with the error of the simulation included. See :meth:`tidy`."""
        self._warn(self._quick_notes())
        return self._errors

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, whose diagonal holds the squares of ``std_errors``."""
        self._warn(self._coefficient_notes())
        return self._cov

    @property
    def coef(self) -> pd.DataFrame:
        """:meth:`tidy` at the 95% level."""
        return self.tidy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient: ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The interval is that of :meth:`conf_int`. Prefer it to a multiple of the standard error,
        which comes from the delta method and covers too rarely in small markets.
        """
        return self.conf_int(level).assign(std_error=self._errors)[TIDY]

    def conf_int(self, level: float = 0.95, *, coefs: Sequence[str] | None = None) -> pd.DataFrame:
        """Confidence intervals: the values that a score test does not reject.

        For each value tried, the other coefficients are fitted again, and the moment left over is
        compared with its spread in markets simulated at that fit. If the first coefficient could
        be zero, the scale is unknown, and no ratio to it has a bounded interval.

        Parameters
        ----------
        level : float
        coefs : list of str, optional
            The coefficients wanted, to save time. The default is all of them.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(60)
        >>> fit = matchid.simulated_moments(couples, [("husage", "age"), ("huseduc", "educ")])
        >>> fit.conf_int(0.9, coefs=["huseduc*educ"]).round()
                      estimate  lower  upper
        huseduc*educ       1.0    0.0    3.0
        """
        check_level(level)
        names = list(self._estimates.index) if coefs is None else as_list(coefs)
        check_coefficients("coefs", names, list(self._estimates.index))
        self._warn(self._coefficient_notes())
        ends = [(self._estimates[name], *self._interval(name, level)) for name in names]
        return pd.DataFrame(ends, names, ["estimate", "lower", "upper"])

    def check(self) -> pd.DataFrame:
        """Test the model on what it was not fitted to: how often maximum score's inequalities fail.

        Without its shocks, the fitted surplus would often gain from a change to the matching. There
        are four kinds of change, and the model predicts how often each would gain. It detects the
        kind of agents' shocks that we simulated, which an agent brings to every partner alike. It
        misses tastes for a type of partner, as in :func:`choo_siow`, and a sample of a market. It
        says little about the shape of the pairs' shocks. The intervals warn if it rejects at 2.5%.

        Returns
        -------
        DataFrame
            A row for each kind that can occur, with the ``observed`` share, its ``expected`` value
            and the ``lower`` and ``upper`` ends of the middle 95% of 199 simulated markets. Each
            ``p_value`` allows for our looking at all rows, so the smallest tests the whole model.

        Examples
        --------
        >>> import matchid
        >>> from matchid.replication.costs import simulate_market
        >>> firms = simulate_market(100, case=2, beta2=-2, shocks="agent").table("U")
        >>> fit = matchid.simulated_moments(firms, [("x0_b", "x0_s"), ("x1_b", "x1_s")])
        >>> print(fit.check()["p_value"].min() < 0.05)
        True
        """
        shares, p_values = self._check
        lower, upper = shares.iloc[1:].quantile([0.025, 0.975]).clip(0, 1).to_numpy()
        columns = {"observed": shares.iloc[0], "expected": shares.iloc[1:].mean()}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper, "p_value": p_values})

    def summary(self) -> Summary:
        """The warnings, the estimates with their score tests and intervals, and the check."""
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
            "traits. Fit again with the other choice of shocks= to see if their shape matters.",
        ]
        return Summary("Simulated moments", facts, tables, notes, layout)

    def plot(self, ax: "Axes | None" = None, kind: str = "check", level: float = 0.95) -> "Axes":
        """Draw the check of fit, or the estimates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        kind : {"check", "intervals"}
            Where the data stand among the simulated markets of :meth:`check`, or the estimates
            with their intervals.
        level : float
            Of the intervals.

        Examples
        --------
        >>> import matchid
        >>> couples = matchid.load_dataset("cps91").head(60)
        >>> fit = matchid.simulated_moments(couples, [("husage", "age"), ("huseduc", "educ")])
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
        return self._pairs.to_given @ self._point.theta

    @property
    def _estimates(self) -> pd.Series:
        values = np.append(np.where(self._pairs.identified, self._theta, np.nan)[1:], 1)
        return pd.Series(values / abs(self._theta[0]), [*self._terms[1:], SIGMA], name="estimate")

    @property
    def _cov(self) -> pd.DataFrame:
        estimates, (first, *others) = self._estimates, self._pairs.to_given
        slopes = np.array([*others, 0 * first]) - np.outer(estimates, self.scale * first)
        moves = self._point.draws.gaps @ np.linalg.solve(self._point.hessian, slopes.T)
        spread = pd.DataFrame(moves / self._theta[0], columns=estimates.index).cov()
        return spread * (1 + 1 / self.draws)  # the simulation's own error

    @property
    def _errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._cov)), self._estimates.index, name="std_error")

    @property
    def _strength(self) -> float:
        """The first coefficient, in standard errors. If it could be zero, it sets no scale."""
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
            self._intervals[name, level] = self._invert(name, level)
        return self._intervals[name, level]

    def _invert(self, name: str, level: float) -> tuple[float, float]:
        from .inference import interval_end

        centre, error, precision = self._estimates[name], self._errors[name], abs(self._theta[0])
        first = self.scale * self._pairs.to_given[0]
        if name == SIGMA:
            centre, error = 0, 1 / self._strength
        elif np.isnan(centre) or self._has_no_scale(level):
            return -np.inf, np.inf

        def restriction(value: float) -> tuple[np.ndarray, float]:
            if name == SIGMA:  # a move of the first coefficient that keeps it and sigma positive
                return first, precision * (1 + abs(value)) ** np.sign(value)
            return self._pairs.to_given[self._terms.index(name)] - value * first, 0

        critical = stdtrit(self.draws - 1, (1 + level) / 2)
        with self._simulating() as simulate:
            search = partial(interval_end, simulate, self._point, restriction, centre, critical)
            lower, upper = search(-critical * error), search(critical * error)
        if name == SIGMA:
            return 1 / (precision * (1 + upper)), (1 - lower) / precision
        return lower, upper

    def _has_no_scale(self, level: float) -> bool:
        doubtful = self._strength < 2 * stdtrit(self.draws - 1, (1 + level) / 2)
        return doubtful and self._interval(SIGMA, level)[1] == np.inf

    def _statistic(self, name: str) -> float:
        """The intervals' own test, at zero. Sigma has none, nor has a ratio without an interval."""
        from .inference import score_test

        estimate, (lower, upper) = self._estimates[name], self._interval(name, 0.95)
        if name == SIGMA or lower == -upper == -np.inf:
            return np.nan
        critical = stdtrit(self.draws - 1, 0.975)
        own = self._pairs.to_given[self._terms.index(name)]
        # Both searches are rough. If they disagree about zero, interpolate from the interval's end.
        implied = critical * estimate / (estimate - lower if estimate > 0 else upper - estimate)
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
        """Those that take no more simulations."""
        if self._crowded:
            yield Caution(
                f"Many {self._crowded} have the same traits, and if they are a few types or the "
                "places of one agent, they share shocks that this fit takes to be independent. Use "
                "matchid.choo_siow for types, or matchid.max_score if matching is not one-to-one."
            )
        if no_scale or self._strength < stdtrit(self.draws - 1, 0.975):
            yield Caution(
                f"The coefficient on {self._terms[0]!r} could be zero, so it sets no scale and "
                "the ratios to it mean little. Put first a term that surely matters."
            )
        if (missing := ~self._pairs.identified).any():
            why = (
                "Nobody on the shorter side is unmatched, so a constant has no upper bound, and "
                "what depends on such an agent alone cancels. " + ABSENT_IS_EMPTY
                if self._pairs.all_matched
                else "It is zero for every possible pair."
            )
            verb = "is" if missing.sum() == 1 else "are"
            yield f"{listed(self._terms, missing)} {verb} not identified. {why}"

    def _coefficient_notes(self) -> Iterator[str]:
        yield from self._quick_notes(self._has_no_scale(0.95))
        if (p_value := self._check[1].min()) <= 0.05:
            yield (Caution if p_value <= ALARM else str)(
                f"The data do not look like the simulated markets (p = {p_value:.3f}), which puts "
                "the estimates and intervals in doubt. Look for a missing term, or compare "
                "matchid.max_score, which allows shocks that belong to agents."
            )
