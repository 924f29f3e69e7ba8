"""The base class of all fits, with their coefficient tables, warnings and maketables support."""

import sys
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from .display import Caution, Result, unmarked
from .errors import InferenceWarning, InputError
from .inputs import check_level, warn

NORMAL = 1e12  # degrees of freedom for the normal limit; some scipy versions reject infinity
# A substitute for each of LaTeX's special characters that prints in LaTeX, HTML and Word alike.
_STAND_INS = str.maketrans(
    {"_": " ", "&": " and ", "%": " percent", "#": "no. ", "$": "dollars "}
    | {"{": "(", "}": ")", "\\": "/", "^": "\u02c6", "~": "\u02dc"}
)
_TOKENS = {  # our columns, and maketables' names for them
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


class Fit(Result):
    """The result of an estimator.

    Notes of the class ``Caution`` are warnings. ``summary()`` displays them, and the other methods
    issue them as :class:`InferenceWarning`.
    """

    @abstractmethod
    def _coefficients(self, level: float) -> pd.DataFrame:
        """Return the columns of :func:`wald_table`, with NaN where undefined, and do not warn."""

    @abstractmethod
    def _coefficient_notes(self) -> Iterable[str]:
        """Return the notes about the coefficients. Each ``Caution`` is issued as a warning."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficient table, with one row per coefficient.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A table indexed by the coefficients' names. Its columns are the ``estimate``, its
            standard error ``std_error``, and the ends of its confidence interval, ``lower`` and
            ``upper``. A figure that the fit cannot provide is NaN.

        Warns
        -----
        InferenceWarning
            If the fit's diagnostic checks cast doubt on these numbers.

        Examples
        --------
        The method is called in the same way on every kind of fit.

        >>> import matchid
        >>> data = matchid.load_dataset("machines")
        >>> data["trial"] = data.groupby(["worker", "machine"]).cumcount()
        >>> fit = matchid.match_effects(
        ...     data, "score", "worker", "machine", x="trial"
        ... )
        >>> fit.tidy().columns.tolist()
        ['estimate', 'std_error', 'lower', 'upper']
        """
        check_level(level)
        self._warn(self._coefficient_notes())
        return self._coefficients(level).drop(columns=["statistic", "p_value"])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return a confidence interval for each coefficient.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A table with one row per coefficient. Its columns are the ``estimate`` and the ends of
            the interval, ``lower`` and ``upper``, as in :meth:`tidy`.

        Warns
        -----
        InferenceWarning
            If the fit's diagnostic checks cast doubt on these numbers.

        Examples
        --------
        The method is called in the same way on every kind of fit.

        >>> import matchid
        >>> data = matchid.load_dataset("machines")
        >>> data["trial"] = data.groupby(["worker", "machine"]).cumcount()
        >>> fit = matchid.match_effects(
        ...     data, "score", "worker", "machine", x="trial"
        ... )
        >>> fit.conf_int(level=0.9).columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        return self.tidy(level).drop(columns="std_error")

    def _warn(self, notes: Iterable[str]) -> None:
        """Issue a warning for each ``Caution`` among the notes, unless this fit already has."""
        for note in notes:
            if isinstance(note, Caution) and note not in self._raised:
                warn(unmarked(note), InferenceWarning)
                self._raised.add(note)  # not reached if warnings are errors, so those recur

    @cached_property
    def _raised(self) -> set[str]:
        """The warnings that this fit has already issued."""
        return set()

    def __getstate__(self) -> dict[str, object]:
        """Return the state without the issued warnings, so that a saved fit warns again."""
        return {name: value for name, value in vars(self).items() if name != "_raised"}

    def _table_rows(self) -> dict[str, object]:
        """Return the statistics for the foot of a regression table, by maketables key or label."""
        return {}

    def _table_heading(self) -> str:
        """Return the heading of this fit's column in a regression table."""
        return "Surplus"

    # The attributes below implement maketables' plug-in protocol.

    @property
    def __maketables_depvar__(self) -> str:
        self._warn(self._coefficient_notes())
        return self._table_heading()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        # maketables reports any error raised here as an unknown type of model. So we suppress it,
        # and __maketables_depvar__ raises it instead.
        try:
            notes = self._coefficient_notes()
        except InputError:
            return pd.DataFrame()
        with suppress(InferenceWarning):
            self._warn(notes)
        table = self._coefficients(0.95).rename(columns=_TOKENS, index=str)
        return table.rename_axis("Coefficient")

    @cached_property
    def _table_foot(self) -> dict[str, object]:
        """The foot of a regression table, with intervals for estimates with no standard error."""
        table = self.__maketables_coef_table__
        ends = table.loc[table["se"].isna(), ["b", "ci95l", "ci95u"]].dropna()
        foot = {"N": self.nobs} | self._table_rows()  # type: ignore[attr-defined]
        for name, _, lower, upper in ends.itertuples():
            foot[f"Interval (0.95) for {table_text(name)}"] = f"[{lower:.4g}, {upper:.4g}]"
        return {key: table_text(x) if isinstance(x, str) else x for key, x in foot.items()}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._table_foot)

    def __maketables_stat__(self, key: str) -> object:
        self._warn(self._coefficient_notes())
        return self._table_foot.get(key)


class _RowName(str):
    """A coefficient's name in formula style, g[T.b], which maketables can also select as g[b]."""

    alias: str
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        # The two names hash differently, so pandas must not take them as equal when it aligns rows.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        return str(self) == other or (caller.startswith("maketables") and self.alias == other)


def with_formula_names(table: pd.DataFrame, terms: Iterable[str]) -> pd.DataFrame:
    """Return the table with formula-style row names that also match the original names."""
    names = pd.Index([_RowName(term) for term in terms], dtype=object)
    for name, alias in zip(names, table.index, strict=True):
        name.alias = alias
    # When pandas joins several models' rows, it turns any other kind of index into plain text.
    return table.set_axis(pd.CategoricalIndex(names, names, name="Coefficient"))


def table_text(text: str) -> str:
    """Return the text with LaTeX's special characters replaced, for use in a regression table.

    This is for the parts of the table that maketables' ``labels=`` cannot change. maketables sends
    the same text to every output format without escaping it, so LaTeX escapes would show in the
    other formats.
    """
    return " ".join(text.translate(_STAND_INS).split())


def wald_table(
    estimate: pd.Series, std_error: ArrayLike, level: float, df: ArrayLike = NORMAL
) -> pd.DataFrame:
    """Return a table of estimates, standard errors, t tests of zero and confidence intervals.

    With b an estimate, se its standard error, and F the distribution function of Student's t on
    ``df`` degrees of freedom,

        t = b / se,    p = 2 F(-|t|),    interval = b ± F^-1((1 + level) / 2) se.
    """
    check_level(level)
    b = estimate.to_numpy(dtype=float)
    se = np.asarray(std_error, dtype=float)
    t = b / np.where(se > 0, se, np.nan)
    p = 2 * stdtr(df, -np.abs(t))
    margin = stdtrit(df, (1 + level) / 2) * se
    columns = np.column_stack([b, se, t, p, b - margin, b + margin])
    return pd.DataFrame(columns, estimate.index, list(_TOKENS))
