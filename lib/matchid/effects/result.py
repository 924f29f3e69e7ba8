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
    """Absolute match effects, as :func:`match_effects` returns them.

    A pair's fitted level is its component's intercept, plus its two agents' effects, plus its
    match effect. Tables carry the data's own ID columns. An ID column whose name a table needs
    for itself, such as ``n``, gets the suffix ``_id``. Where the fit's checks distrust a number,
    the call that returns or draws it raises an :class:`InferenceWarning`, once a fit.

    Attributes
    ----------
    matches : DataFrame
        A row a pair: the IDs, ``n`` (observations), ``estimate``, ``component`` and ``bridge``.
        A bridge lies on no cycle of the design, so its estimate is zero by construction.
    left_effects, right_effects : DataFrame
        A row an agent: the ID, ``n``, ``estimate`` and ``component``.
    intercepts : DataFrame
        A row a connected component, largest first: ``component``, ``n``, ``pairs``, ``cycles``
        and ``estimate``.
    outcome, normalization, vcov : str
        The outcome's name, and the options in force.
    match_errors : str
        ``"exact"`` or ``"projections"``: how match errors and the decomposition are computed.
    nobs, n_dropped : int
        The rows used, and those left out for a missing value or a zero weight.
    df_resid : int
        Observations less pairs and covariates.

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
        """By covariate: ``estimate``, ``std_error`` and the 95% interval ``lower``, ``upper``.

        Examples
        --------
        >>> import matchid
        >>> baseball = matchid.load_dataset("baseball")
        >>> fit = matchid.match_effects(baseball, "ops", "player", "team", "age", cluster="player")
        >>> fit.coef.loc["age"].round(4).tolist()
        [-0.0035, 0.0006, -0.0046, -0.0023]
        """
        return self.tidy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients, labelled as the rows of :meth:`tidy` are.

        Examples
        --------
        >>> import matchid
        >>> baseball = matchid.load_dataset("baseball")
        >>> fit = matchid.match_effects(baseball, "ops", "player", "team", "age", cluster="player")
        >>> print(round(fit.cov.at["age", "age"] ** 0.5, 4))
        0.0006
        """
        names = self.tidy().index
        return pd.DataFrame(self._model.within.covariance, names, names, copy=True)

    def summary(self) -> Summary:
        """Warnings, the design, the coefficients, and the match effects' test and mean square.

        It states what inference assumes about the noise, and tests what the data can test.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> facts = matchid.match_effects(machines, "score", "worker", "machine").summary().facts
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
        """The effects, fitted value and residual of each row of the data, on the data's own index.

        ``data.assign(**fit.rows())`` adds them to the data, whatever its index. ``data.join``
        multiplies rows whose index labels repeat, so such an index draws a warning.

        Returns
        -------
        DataFrame
            ``left_effect``, ``right_effect``, ``match_effect``, ``fitted``, ``residual`` and
            ``component``, all missing for a row that was dropped. ``fitted`` adds the component's
            intercept and the covariates' part to the three effects.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> machines.assign(**fit.rows())[["score", "fitted"]].round(2).iloc[0].tolist()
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
                "multiply rows. Reset the index before fitting, or pass over this warning if you "
                "use data.assign(**fit.rows()), which is safe."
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
        """``matches`` with ``std_error``, ``lower``, ``upper`` and ``shrunk``.

        The noise in a pair's mean is judged from the repeats within pairs. Classical errors pool
        them all. Otherwise a pair's own variance is drawn towards its right agent's, which a pair
        seen once borrows, and the interval has Satterthwaite's degrees of freedom. The error in
        the covariates' coefficients is added. ``shrunk`` is the empirical-Bayes estimate:
        ``estimate`` times the share of its variance that is signal. On a bridge all of these are
        zero. The table's ``attrs["match_errors"]`` says how it was computed.

        Parameters
        ----------
        level : float
            The coverage of each interval on its own.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.inference().loc[16, ["estimate", "std_error", "shrunk"]].astype(float).round(2)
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
        """The F test that every match effect is zero.

        The classical test is that of the additive model against the full one. The robust test
        sets the squared match effects of the repeated pairs against what each pair's own noise
        would give, and has Satterthwaite's degrees of freedom.

        Redundant categories, such as firm-year dummies, can leave part of the match effects
        unidentified. The classical test is then of the remaining part, with fewer degrees of
        freedom than there are cycles, and the robust test is refused.

        Returns
        -------
        Series
            ``statistic``, ``df_num``, ``df_den`` and ``p_value``.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> matchid.match_effects(machines, "score", "worker", "machine").test().round(2)
        statistic    46.13
        df_num       10.00
        df_den       36.00
        p_value       0.00
        dtype: float64
        """
        return pd.Series(self._checked().test)

    def variance(self) -> pd.Series:
        """The mean square of the match effects: ``raw``, and ``corrected`` for noise.

        The mean is over all pairs, bridges included, weighted as the normalisation weights
        them. ``corrected`` is unbiased, and so may be negative when match effects are small.
        This is not the variance of match quality, which :meth:`decomposition` gives: the agents'
        effects absorb some of that, and all of it on a bridge.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> matchid.match_effects(machines, "score", "worker", "machine").variance().round(2)
        raw          7.90
        corrected    7.73
        dtype: float64
        """
        squares = pd.Series(self._checked().mean_squares)
        squares.attrs["match_errors"] = self.match_errors
        return squares

    def decomposition(self, level: float | None = None) -> pd.DataFrame:
        """The variance of the outcome, less the covariates' part, by source.

        Plug-in figures treat estimated effects as true ones. Where few agents move, they overstate
        both sides' variances and understate sorting. The corrected figures are unbiased if who
        meets whom is unrelated to match quality and noise, and both are independent across pairs
        (but see ``errors_follow``). They may be negative. Rows count by their weight, whatever the
        normalisation. The covariates' coefficients are taken as known, with a warning if their
        error would inflate a figure. The design must be one that :func:`leave_out_set` returns.

        ``right`` and ``sorting`` leave out one pair at a time, and so allow any unequal noise and
        any correlation within a pair. ``match`` is the variance of match quality. It is told from
        ``noise`` on cycles of repeated pairs, with errors independent or, given ``time``, AR(1).
        ``left`` takes stayers' match quality to have the same variance.

        Parameters
        ----------
        level : float, optional
            Adds the corrected figures' ``std_error`` and interval ``lower``, ``upper``. They hold
            the design and the agents' effects fixed, and allow for the errors in the coefficients
            and in an AR(1). There are none for ``noise``, which is the remainder, nor for a figure
            that is only a bound. They warn where few agents or cycles carry a figure's error.

        Returns
        -------
        DataFrame
            The rows ``left``, ``right``, ``sorting`` (twice their covariance), ``match`` and
            ``noise``. The columns ``plug_in`` and ``corrected`` each add up to the variance.
            ``attrs["simulation_error"]`` has the corrected figures' standard errors from random
            projections, which are not sampling errors. ``attrs["left_upper_bound"]`` leaves
            stayers' match quality in ``left``, as other leave-out software does.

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
        """The effects that regression software prints when it omits one pair's agents.

        Where pairs are unobserved, software must omit further interactions. We omit those on
        the shortest paths from the reference. Other components start from their first pair.

        Parameters
        ----------
        reference : tuple, optional
            An observed pair, as (left ID, right ID); a composite ID is a tuple. By default the
            first pair.

        Returns
        -------
        DataFrame
            A row a pair. ``intercept``, ``left_effect``, ``right_effect`` and ``estimate`` (the
            relative match effect) add up to its level. ``omitted`` marks interactions set to
            zero. ``direct`` marks pairs whose agents both met the reference pair's, so that the
            estimate is a plain double difference. Under ``normalization="observations"`` there
            is a ``weight`` too. :func:`absolute_effects` takes this table back.

        Examples
        --------
        >>> import matchid
        >>> machines = matchid.load_dataset("machines")
        >>> fit = matchid.match_effects(machines, "score", "worker", "machine")
        >>> fit.relative(reference=(1, "A"))["estimate"].tail(3).round(2).tolist()
        [0.0, -13.43, -0.07]
        """
        return relative_effects(self._model, reference)

    def plot(self, ax: "Axes | None" = None, kind: str = "heatmap", level: float = 0.95) -> "Axes":
        """Draw the match effects.

        Parameters
        ----------
        ax : Axes, optional
        kind : {"heatmap", "intervals", "decomposition"}
            The heatmap orders agents by their own effect, leaves unmatched cells blank and
            marks bridges. A side too large to draw is cut into ten groups by its effects, and a
            cell is then the mean of its pairs. The interval plot ranks the pairs that are not
            bridges, or evenly spaced ones of many. The last kind draws :meth:`decomposition`.
        level : float
            The intervals' coverage.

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
        # A row of one column keeps its name, by which the user can label it.
        labels = self._model.labels
        rows = [
            side.title if len(side.columns) == 1 else table_text(side.title)
            for side in (labels.left, labels.right)
        ]
        rows.append(table_text(" × ".join(labels.titles)))
        return "+".join(row.replace("+", " ") for row in rows)

    def _checked(self) -> Classical:
        """The inference on match effects, after raising the cautions that bear on it."""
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
