"""What the fits of all the estimators share: their warnings, and their column in maketables."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from .display import Caution, Result
from .errors import InferenceWarning
from .inputs import check_level, warn

NORMAL = 1e12  # degrees of freedom, since not every scipy takes infinity
_LATEX = re.compile(r"[\\_%&#${}^~]")  # maketables neither escapes a table's foot nor relabels it
_TOKENS = {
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
                warn(str(note), InferenceWarning)
                self._raised.add(note)  # not reached if warnings are errors, so those recur

    @cached_property
    def _raised(self) -> set[str]:
        return set()

    def _table_rows(self) -> dict[str, object]:
        """What stands under this fit's column in a table of models, by maketables' key or label."""
        return {}

    # maketables' plug-in format. A subclass also names its __maketables_depvar__.

    @cached_property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        # maketables takes any error here for an unknown model. The statistics raise it again.
        with suppress(InferenceWarning):
            self._warn(self._coefficient_notes())
        table = self._coefficients(0.95).rename(columns=_TOKENS, index=str)
        return table.rename_axis("Coefficient")

    @cached_property
    def _table_foot(self) -> dict[str, object]:
        # A cell holds an estimate and its error. Without an error, the interval goes at the foot.
        table = self.__maketables_coef_table__
        ends = table.loc[table["se"].isna() & table["b"].notna(), ["ci95l", "ci95u"]].dropna()
        foot = {"N": self.nobs} | self._table_rows()  # type: ignore[attr-defined]
        for name, lower, upper in ends.itertuples():
            foot[f"Interval (0.95) for {_LATEX.sub(' ', name)}"] = f"[{lower:.4g}, {upper:.4g}]"
        return {key: _LATEX.sub(" ", x) if isinstance(x, str) else x for key, x in foot.items()}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._table_foot)

    def __maketables_stat__(self, key: str) -> object:
        self._warn(self._coefficient_notes())
        return self._table_foot.get(key)


def wald_table(
    estimate: pd.Series, std_error: ArrayLike, level: float, df: ArrayLike = NORMAL
) -> pd.DataFrame:
    """Estimates with their errors, tests of zero and intervals, from Student's t or the normal."""
    check_level(level)
    value, error = estimate.to_numpy(dtype=float), np.asarray(std_error, dtype=float)
    statistic = value / np.where(error > 0, error, np.nan)
    p_value, margin = 2 * stdtr(df, -np.abs(statistic)), stdtrit(df, (1 + level) / 2) * error
    columns = value, error, statistic, p_value, value - margin, value + margin
    return pd.DataFrame(np.column_stack(columns), estimate.index, list(_TOKENS))
