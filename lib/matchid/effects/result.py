"""The result of :func:`matchid.match_effects`."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..display import Summary
from ..errors import InputError
from ..fit import Fit, table_text, wald_table, with_formula_names
from ..inputs import check_choice, check_level, warn
from .cautions import NO_CYCLES, NO_REPEATS, Notes
from .decomposition import Decomposition
from .model import Model
from .relative import relative_effects
from .summary import describe
from .uncertainty import Classical, Robust

INTERVAL = ["std_error", "lower", "upper"]
# The rows of the match effects' test in a table of models.
TEST_ROWS = ["F test of no match effects", "p-value of the F test", "Kind of F test"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class MatchEffects(Fit):
    """The estimates and inference that :func:`match_effects` returns.

    A pair's fitted *level* is its mean outcome net of the covariates. It is the sum of an
    intercept, the two agents' effects and the pair's match effect. There is one intercept for each
    *component*, which is a connected set of agents.

    The tables keep the data's own ID columns. If an ID column has the name of a column of results,
    such as ``n``, it gets the suffix ``_id``. If the fit's checks find a result unreliable, the
    call that returns or draws it gives an :class:`InferenceWarning`. A fit gives each warning once.

    Attributes
    ----------
    matches : DataFrame
        The match effects, with one row per pair. The columns are the IDs, ``n`` (the number of
        observations), ``estimate``, ``component`` and ``bridge``. A bridge is a pair that lies on
        no cycle of the network of pairs, so its estimate is zero by construction.
    left_effects : DataFrame
        The left agents' fixed effects, with one row per agent. The columns are the ID, ``n``,
        ``estimate`` and ``component``.
    right_effects : DataFrame
        The right agents' fixed effects, in the same form.
    intercepts : DataFrame
        The intercepts, with one row per component and the largest first. The columns are
        ``component``, ``n``, ``pairs``, ``cycles`` (the number of independent cycles) and
        ``estimate``.
    outcome : str
        The name of the outcome's column.
    normalization : str
        The normalisation that was used, ``"pairs"`` or ``"observations"``.
    vcov : str
        The kind of standard errors that was used.
    match_errors : str
        How the match effects' standard errors and the decomposition are computed, which is either
        ``"exact"`` or ``"projections"``.
    nobs : int
        The number of rows that were used.
    n_dropped : int
        The number of rows that were dropped for a missing value or a zero weight.
    df_resid : int
        The residual degrees of freedom: the number of rows, less the numbers of pairs and of
        coefficients.

    See Also
    --------
    match_effects : Estimate the model.

    Examples
    --------
    >>> import matchid
    >>> machines = matchid.load_dataset("machines")
    >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
    >>> fit.right_effects.round(2)
      machine   n  estimate  component
    0       A  18     -7.29          0
    1       B  18      0.67          0
    2       C  18      6.62          0
    """

    matches: pd.DataFrame
    left_effects: pd.DataFrame
    right_effects: pd.DataFrame
    intercepts: pd.DataFrame
    outcome: Hashable
    normalization: str
    vcov: str
    match_errors: str
    nobs: int
    n_dropped: int
    df_resid: int
    _model: Model

    @cached_property
    def coef(self) -> pd.DataFrame:
        """Return the table of the covariates' coefficients, with 95% intervals.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``std_error``, ``lower`` and
            ``upper``. Use :meth:`tidy` for another confidence level.

        Examples
        --------
        >>> import matchid
        >>> baseball = matchid.load_dataset("baseball")
        >>> fit = matchid.match_effects(
        ...     baseball, "ops", "player", "team", x="age", cluster="player"
        ... )
        >>> fit.coef.loc["age"].round(4).tolist()
        [-0.0035, 0.0006, -0.0046, -0.0023]
        """
        return self.tidy()

    @property
    def cov(self) -> pd.DataFrame:
        """Return the covariance matrix of the covariates' coefficients.

        Returns
        -------
        DataFrame
            One row and one column per coefficient, labelled as the rows of :meth:`tidy` are.

        Examples
        --------
        >>> import matchid
        >>> baseball = matchid.load_dataset("baseball")
        >>> fit = matchid.match_effects(
        ...     baseball, "ops", "player", "team", x="age", cluster="player"
        ... )
        >>> print(round(fit.cov.at["age", "age"] ** 0.5, 4))
        0.0006
        """
        names = self.tidy().index
        return pd.DataFrame(self._model.within.covariance, names, names, copy=True)

    def summary(self) -> Summary:
        """Summarise the fit, with its warnings and the checks of its assumptions.

        Returns
        -------
        Summary
            A printable report. It has any warnings, the size of the data, the coefficients, the
            match effects' F test and mean square, and the best and worst matches. It also states
            what inference assumes about the errors, and gives the p-value of each assumption that
            the data can test.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> facts = fit.summary().facts
        >>> facts["Pairs"], facts["Cycles"], facts["Bridges"]
        (18, 10, 0)
        """
        figures = {}
        shrunk = None
        with suppress(InputError):  # the notes say why there is none
            shrunk = self._uncertainty.shrunk
            figures["Mean square of the match effects"] = self._uncertainty.mean_squares
            figures["F test that every match effect is zero"] = self._uncertainty.test
        tables = {name: pd.DataFrame([row]) for name, row in reversed(figures.items())}
        return describe(self._notes, self._coefficients(0.95), tables, shrunk)

    def rows(self) -> pd.DataFrame:
        """Return the effects, fitted value and residual for each row of the data.

        Use ``data.assign(**fit.rows())`` to add them to the data. That works with any index.

        Returns
        -------
        DataFrame
            A table with the data's own index and these columns, all of which are missing for a row
            that was dropped:

            - ``left_effect``, ``right_effect``, ``match_effect``: the row's three effects.
            - ``fitted``: their sum, plus the intercept and the covariates' contribution.
            - ``residual``: the outcome less the fitted value.
            - ``component``: the number of the row's connected set.

        Warns
        -----
        UserWarning
            If the data's index has repeated labels, since ``data.join`` would then multiply rows.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> joined = machines.assign(**fit.rows())
        >>> joined[["score", "fitted"]].round(2).iloc[0].tolist()
        [52.0, 52.63]
        """
        model = self._model
        graph = model.graph
        parts = model.parts
        rows = model.within.rows
        account = model.account
        if not account.index.is_unique:
            warn(
                "The data's index has repeated labels, so data.join(fit.rows()) would mix up and "
                "multiply rows. Reset the index before fitting, or use data.assign(**fit.rows()), "
                "which is safe with any index."
            )
        columns = {
            "left_effect": parts.left[graph.left][rows.pair],
            "right_effect": parts.right[graph.right][rows.pair],
            "match_effect": parts.match[rows.pair],
            "fitted": rows.outcome - rows.residual,
            "residual": rows.residual,
            "component": pd.array(graph.component[rows.pair], dtype="Int64"),
        }
        everyone = pd.RangeIndex(len(account.index))
        table = pd.DataFrame(columns, index=everyone[account.used])
        return table.reindex(everyone).set_axis(account.index)

    def inference(self, level: float = 0.95) -> pd.DataFrame:
        """Return the match effects with standard errors, intervals and shrunk estimates.

        The error variance is estimated from the variation within repeated pairs. These are the
        pairs with two rows or more. With ``vcov="classical"``, they all share one variance. With
        any other ``vcov``, each pair's own variance is shrunk towards that of all its right agent's
        pairs, the variance of a pair with one row is based on the latter, and the intervals use
        Satterthwaite's degrees of freedom. In either case the standard errors allow for the
        sampling error of the covariates' coefficients.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of each interval, with no adjustment for multiple comparisons.

        Returns
        -------
        DataFrame
            The table ``matches``, with these further columns:

            - ``std_error``: the standard error of the match effect.
            - ``lower``, ``upper``: the ends of its confidence interval.
            - ``shrunk``: the empirical Bayes estimate, which is ``estimate`` times the share of its
              variance that is not due to noise.

            All four are zero for a *bridge*, which is a pair that is the only link between two
            parts of the network of pairs. That is by construction: the data say nothing about how
            good such a match is.

            The table's ``attrs["match_errors"]`` says whether the standard errors are exact or come
            from random projections.

        Raises
        ------
        InputError
            If no pair is repeated, or if the network of pairs has no cycle (a closed loop, as when
            two workers are both seen at the same two firms).

        Warns
        -----
        InferenceWarning
            If the fit's checks find that the errors violate its assumptions.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> pair = fit.inference().loc[16, ["estimate", "std_error", "shrunk"]]
        >>> pair.astype(float).round(2)
        estimate    -7.62
        std_error    0.41
        shrunk      -7.45
        Name: 16, dtype: float64
        """
        check_level(level)
        variance, df = self._checked().errors
        table = self._model.pair_table()
        table[INTERVAL] = wald_table(table["estimate"], np.sqrt(variance), level, df)[INTERVAL]
        table["shrunk"] = self._uncertainty.shrunk
        table.attrs["match_errors"] = self.match_errors
        return table

    def test(self) -> pd.Series:
        """Test the hypothesis that every match effect is zero, with an F test.

        The classical test compares the additive two-way fixed effects model with the full one. The
        robust test compares the repeated pairs' squared match effects with what each pair's own
        noise would produce, and uses Satterthwaite's degrees of freedom. It is used whenever
        ``vcov`` is not ``"classical"``, and it is never clustered.

        Redundant categories, such as firm-year dummies, can leave part of the match effects
        unidentified. The classical test then tests the remaining part, with fewer degrees of
        freedom than there are cycles. The robust test is not available in that case.

        Returns
        -------
        Series
            The F ``statistic``, its numerator and denominator degrees of freedom ``df_num`` and
            ``df_den``, and the ``p_value``.

        Raises
        ------
        InputError
            If the network of pairs has no cycle, no pair is repeated, the outcome has no noise
            within pairs, or redundant categories rule out the test.

        Warns
        -----
        InferenceWarning
            If the fit's checks find that the errors violate its assumptions.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.test().round(2)
        statistic    46.13
        df_num       10.00
        df_den       36.00
        p_value       0.00
        dtype: float64
        """
        return pd.Series(self._checked().test)

    def variance(self) -> pd.Series:
        """Return the mean square of the match effects, before and after correcting for noise.

        The mean is over all pairs, including bridges, with the weights of the normalisation. This
        is not the variance of match quality, which :meth:`decomposition` gives. The agents' effects
        absorb some of a pair's match quality, and all of it on a bridge.

        Returns
        -------
        Series
            The entry ``raw`` is the mean square of the estimates. The entry ``corrected`` subtracts
            the part that is due to noise. It is unbiased, and so may be negative when match effects
            are small.

        Raises
        ------
        InputError
            If no pair is repeated, or if the network of pairs has no cycle (a closed loop, as when
            two workers are both seen at the same two firms).

        Warns
        -----
        InferenceWarning
            If the fit's checks find that the errors violate its assumptions.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.variance().round(2)
        raw          7.90
        corrected    7.73
        dtype: float64
        """
        squares = pd.Series(self._checked().mean_squares)
        squares.attrs["match_errors"] = self.match_errors
        return squares

    def decomposition(self, level: float | None = None) -> pd.DataFrame:
        """Decompose the outcome's variance, with the leave-out (KSS) bias correction.

        This is the AKM variance decomposition with a term for match quality, applied to the outcome
        net of the covariates. *Match quality* is the part of the outcome that is specific to a
        pair. It varies more than the match effects do, because the agents' effects absorb some of
        it.

        The plug-in estimates treat the estimated effects as the true ones. When few agents move,
        they suffer from limited mobility bias: they overstate both sides' variances and understate
        sorting. The corrected estimates remove that bias, and may be negative.

        Fit the model to the rows that :func:`leave_out_set` returns before you call this.

        Parameters
        ----------
        level : float, optional
            The confidence level of intervals for the corrected estimates. By default, no standard
            errors or intervals are computed.

        Returns
        -------
        DataFrame
            The rows are ``left`` and ``right`` (the variances of each side's effects), ``sorting``
            (twice their covariance), ``match`` (the variance of match quality) and ``noise``. The
            columns are:

            - ``plug_in``, ``corrected``: the two estimates. Each of these two columns adds up to
              the variance of the outcome net of the covariates.
            - ``std_error``, ``lower``, ``upper``: the corrected estimate's standard error and
              interval, if ``level`` is given. They are missing for ``noise``, which is the
              remainder, and in the case that the Notes describe, in which no cycle consists of
              repeated pairs.

            The table's ``attrs["simulation_error"]`` gives the corrected estimates' standard errors
            due to random projections, which are not sampling errors. Its
            ``attrs["left_upper_bound"]`` is the corrected ``left`` with the stayers' match quality
            still included, as other leave-out software reports it.

        Raises
        ------
        InputError
            If the data are not a leave-one-out connected set, which is a network of pairs that
            stays connected when any one left agent is removed.

        Warns
        -----
        InferenceWarning
            If the errors violate the assumptions below, if the coefficients' sampling error
            inflates an estimate, or if an interval depends on few agents or cycles.

        See Also
        --------
        leave_out_set : Select the sample that the correction needs.

        Notes
        -----
        A *stayer* is a left agent with one partner, and a *mover* has several. A pair is *repeated*
        if it has two rows or more. A *cycle* is a closed loop of pairs, as when two workers are
        both seen at the same two firms.

        The corrected estimates are unbiased if who meets whom is unrelated to match quality and
        noise, and if both are independent across pairs. The option ``errors_follow`` of
        :func:`match_effects` relaxes that independence for the noise. Rows count by their weight,
        whatever the normalisation, and the covariates' coefficients are taken as known.

        The estimates of ``right`` and ``sorting`` leave out one pair at a time, so they allow any
        heteroskedasticity, and any correlation within a pair. The estimate of ``match`` separates
        match quality from noise on cycles of repeated pairs. It assumes that the errors are
        independent or, if ``time`` was given, AR(1). The estimate of ``left`` also assumes that
        match quality has the same variance for stayers as for movers.

        If no cycle consists only of repeated pairs, the corrected ``match`` is missing, and
        ``noise`` includes it. If there are stayers too, the corrected ``left`` is only an upper
        bound. Neither of the two then has a standard error.

        The standard errors hold the network and the agents' effects fixed. They allow for the
        sampling error of the covariates' coefficients and of the AR(1) coefficient.

        References
        ----------
        Kline, Saggio and Sølvsten (2020), "Leave-Out Estimation of Variance Components",
        *Econometrica* 88(5).

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.decomposition().drop("sorting").round(2)
               plug_in  corrected
        left     23.00      19.05
        right    32.50      30.93
        match     7.90      13.14
        noise     0.62       0.91
        """
        if level is not None:
            check_level(level)
        table = self._decomposition.table.copy()
        self._warn(self._notes.on_decomposition())
        if level is not None:
            errors = self._decomposition.errors
            self._warn(self._notes.on_intervals(errors))
            std_error = errors["std_error"].reindex(table.index)
            table[INTERVAL] = wald_table(table["corrected"], std_error, level)[INTERVAL]
        return table

    def relative(self, reference: tuple[object, object] | None = None) -> pd.DataFrame:
        """Return the effects relative to a reference pair, as regression software reports them.

        Software omits the dummies of the reference pair's two agents, and their interactions. If
        some pairs are never observed, it must omit further interactions. We omit those on the
        shortest paths from the reference. In any other component, the reference is its first pair.

        Parameters
        ----------
        reference : tuple, optional
            An observed pair, given as (left ID, right ID). A composite ID is itself a tuple. The
            default is the first pair.

        Returns
        -------
        DataFrame
            One row per pair, with the ID columns and these:

            - ``n``: the number of observations.
            - ``intercept``, ``left_effect``, ``right_effect``: the main effects.
            - ``estimate``: the relative match effect. With the main effects, it adds up to the
              pair's fitted level.
            - ``component``: the number of the pair's connected set.
            - ``omitted``: whether the pair's interaction was set to zero.
            - ``direct``: whether each of the pair's agents met the reference agent of the other
              side, so that the estimate is a simple double difference.
            - ``weight``: the pair's total weight, only if ``normalization="observations"``.

        See Also
        --------
        absolute_effects : Convert this table back to absolute effects.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> relative = fit.relative(reference=(1, "A"))
        >>> relative["estimate"].tail(3).round(2).tolist()
        [0.0, -13.43, -0.07]
        """
        return relative_effects(self._model, reference)

    def plot(self, ax: "Axes | None" = None, kind: str = "heatmap", level: float = 0.95) -> "Axes":
        """Plot the match effects, their intervals or the variance decomposition.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.
        kind : {"heatmap", "intervals", "decomposition"}, default "heatmap"
            What to draw. The heatmap orders the agents by their own effects, leaves unobserved
            pairs blank and marks bridges. If a side has too many agents to draw, they are put into
            ten groups by their effects, and a cell shows the mean of its pairs.

            The plot of intervals ranks the pairs that are not bridges, and shows evenly spaced
            ranks if there are many. The third kind draws :meth:`decomposition` as bars.
        level : float, default 0.95
            The confidence level of the intervals. The heatmap does not use it.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.plot(kind="intervals").get_xlabel()
        'Match effect on score, with 95% interval'
        """
        check_choice("kind", kind, ("heatmap", "intervals", "decomposition"))
        from . import plots

        if kind == "heatmap":
            return plots.heatmap(ax, self._model)
        if kind == "decomposition":
            return plots.decomposition(ax, self._model, self.decomposition(level), level)
        return plots.intervals(ax, self._model, self.inference(level), level)

    def _coefficients(self, level: float) -> pd.DataFrame:
        within = self._model.within
        estimate = pd.Series(within.coef, pd.Index(within.names, name="covariate"))
        return wald_table(estimate, np.sqrt(within.covariance.diagonal()), level, within.df_coef)

    def _coefficient_notes(self) -> Iterator[str]:
        return self._notes.on_coefficients()

    def _table_heading(self) -> str:
        return str(self.outcome)

    def _table_rows(self) -> dict[str, object]:
        model = self._model
        se_type = self.vcov
        if model.clustered_by:
            se_type = f"clustered by {model.clustered_by}"
        if self.vcov == "two-way":
            se_type = f"two-way, {se_type}"
        rows = {"se_type": se_type, "Pairs": model.graph.n_pairs}

        kind = "classical" if self.vcov == "classical" else "robust"  # never clustered
        if model.timing is not None:
            kind += f", AR(1) within a {model.timing.unit}"
        with suppress(InputError):  # this design has no test
            test = self._uncertainty.test
            cells = f"{test['statistic']:.2f}", f"{test['p_value']:.3f}", kind
            rows.update(zip(TEST_ROWS, cells, strict=True))
        return rows

    def __maketables_stat__(self, key: str) -> object:
        value = super().__maketables_stat__(key)
        if key in TEST_ROWS and value is not None:
            self._checked()
        return value

    @cached_property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        # With pyfixest's names for a category's levels, the two share their rows.
        table = with_formula_names(super().__maketables_coef_table__, self._model.within.terms)
        return table if len(table) else table.astype(object)  # maketables adds stars to no floats

    @property
    def __maketables_fixef_string__(self) -> str:
        # An ID of one column keeps its exact name, so that the user can relabel its row.
        labels = self._model.labels
        rows = [
            side.title if len(side.columns) == 1 else table_text(side.title)
            for side in (labels.left, labels.right)
        ]
        rows.append(table_text(" × ".join(labels.titles)))
        return "+".join(row.replace("+", " ") for row in rows)

    def _checked(self) -> Classical:
        """Return the inference on match effects, after giving the warnings that concern it."""
        uncertainty = self._uncertainty
        self._warn(self._notes.on_inference())
        return uncertainty

    @cached_property
    def _notes(self) -> Notes:
        return Notes(self._model)

    @cached_property
    def _uncertainty(self) -> Classical:
        if not self._model.graph.n_cycles:
            raise InputError(NO_CYCLES)
        if not self.df_resid:
            raise InputError(NO_REPEATS)
        classical = self.vcov == "classical" or self._model.within.is_exact_fit
        return Classical(self._model) if classical else Robust(self._model)

    @cached_property
    def _decomposition(self) -> Decomposition:
        if not self._model.graph.n_cycles:
            raise InputError(NO_CYCLES)
        return Decomposition(self._model)
