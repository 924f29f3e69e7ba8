"""What the fits of all the estimators share: their warnings, and their column in maketables."""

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

NORMAL = 1e12  # degrees of freedom, since not every scipy takes infinity
# LaTeX's special characters, each with what stands for it in LaTeX, HTML and Word alike.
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
    """An estimator's result. ``summary()`` shows its cautions, and other calls raise them."""

    @abstractmethod
    def _coefficients(self, level: float) -> pd.DataFrame:
        """The columns of :func:`wald_table`, empty where there is no such figure. Never warns."""

    @abstractmethod
    def _coefficient_notes(self) -> Iterable[str]:
        """The notes that bear on the coefficients. Those that are cautions will be raised."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row a coefficient: ``estimate``, ``std_error``, the interval ``lower``, ``upper``."""
        check_level(level)
        self._warn(self._coefficient_notes())
        return self._coefficients(level).drop(columns=["statistic", "p_value"])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The ``estimate``, ``lower`` and ``upper`` of :meth:`tidy`."""
        return self.tidy(level).drop(columns="std_error")

    def _warn(self, notes: Iterable[str]) -> None:
        """Raise the cautions among these notes that this fit has not raised yet."""
        for note in notes:
            if isinstance(note, Caution) and note not in self._raised:
                warn(unmarked(note), InferenceWarning)
                self._raised.add(note)  # not reached if warnings are errors, so those recur

    @cached_property
    def _raised(self) -> set[str]:
        """The cautions that this fit has raised."""
        return set()

    def __getstate__(self) -> dict[str, object]:
        """A saved or copied fit warns again, since its reader has not seen the warnings."""
        return {name: value for name, value in vars(self).items() if name != "_raised"}

    def _table_rows(self) -> dict[str, object]:
        """What stands under this fit's column in a table of models, by maketables' key or label."""
        return {}

    def _table_heading(self) -> str:
        """What stands above this fit's column in a table of models."""
        return "Surplus"

    # maketables' plug-in format.

    @property
    def __maketables_depvar__(self) -> str:
        self._warn(self._coefficient_notes())
        return self._table_heading()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        # maketables takes any error here for an unknown model. The heading raises it again.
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
        """The rows under the coefficients, with the interval of any that has no standard error."""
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
    """A coefficient's name in a formula, g[T.b], which also answers to its name in tidy(), g[b]."""

    alias: str
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        # The two names hash differently, so pandas must not take them as equal when it aligns rows.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        return str(self) == other or (caller.startswith("maketables") and self.alias == other)


def with_formula_names(table: pd.DataFrame, terms: Iterable[str]) -> pd.DataFrame:
    """The table with its rows renamed, so that ``keep=`` and ``drop=`` accept either name."""
    names = pd.Index([_RowName(term) for term in terms], dtype=object)
    for name, alias in zip(names, table.index, strict=True):
        name.alias = alias
    # When pandas joins several models' rows, it turns any other kind of index into plain text.
    return table.set_axis(pd.CategoricalIndex(names, names, name="Coefficient"))


def table_text(text: str) -> str:
    """Text for the parts of a table of models that maketables' ``labels=`` does not reach.

    maketables sends one text to every format and escapes no LaTeX, so we cannot escape it either.
    """
    return " ".join(text.translate(_STAND_INS).split())


def wald_table(
    estimate: pd.Series, std_error: ArrayLike, level: float, df: ArrayLike = NORMAL
) -> pd.DataFrame:
    """Estimates b with their standard errors se, tests of zero and intervals.

    With F the distribution function of Student's t on ``df`` degrees of freedom,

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
