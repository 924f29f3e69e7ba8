"""The result of Choo and Siow's estimator."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...display import Summary
from ...errors import InputError
from ...fit import Fit, wald_table
from .poisson import possible_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED_COLUMNS = 3  # at most, so that a side's name fits on its line of a summary


@dataclass(frozen=True, repr=False, eq=False)
class ChooSiow(Fit):
    """The result of :func:`matchid.choo_siow`.

    Its tables have one row per term, followed by ``"constant"`` if the model has one. The
    coefficients are in units of the scale of the logit shocks. The standard errors are robust, or
    clustered if ``cluster`` was given.

    Attributes
    ----------
    nobs : int or float
        The number of sampled households, couples and singles together. It reflects ``counts`` but
        not ``weights``.

    Examples
    --------
    >>> import matchid
    >>> households = matchid.load_dataset("vietnam")
    >>> gap = matchid.distance("man_age", "woman_age", name="gap")
    >>> fit = matchid.choo_siow(households, [gap])
    >>> fit.coef["estimate"].round(2).to_dict()
    {'gap': -0.59, 'constant': -3.78}
    """

    nobs: float
    _estimates: pd.Series
    _cov: Floats
    _tables: Floats  # observed and fitted households by type; row 0 and column 0 hold the singles
    _buyers: pd.DataFrame  # the traits of each type, labelled by its row in those tables
    _sellers: pd.DataFrame
    _df: float  # the intervals' degrees of freedom
    _facts: dict[str, Any]
    _notes: list[str]

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficient table of :meth:`tidy`, with 95% confidence intervals.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``std_error``, ``lower`` and
            ``upper``. A coefficient that is not identified is NaN.
        """
        return self.tidy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, clustered if ``cluster`` was given.

        Returns
        -------
        DataFrame
            One row and one column per coefficient, in the order of :meth:`tidy`.
        """
        self._warn(self._notes)
        return pd.DataFrame(self._cov, self._estimates.index, self._estimates.index, copy=True)

    def summary(self) -> Summary:
        """Summarise the fit.

        Returns
        -------
        Summary
            A printable report of any warnings, the numbers of couples, singles and types, and the
            coefficients with their tests and 95% intervals.
        """
        tables = {"Coefficients, with 95% intervals": self._coefficients(0.95)}
        facts = dict(self._facts)
        sides = _label(self._buyers), _label(self._sellers)
        by_columns = {
            f"Singles ({sides[0]})": facts["Single buyers"],
            f"Singles ({sides[1]})": facts["Single sellers"],
            f"Types ({sides[0]})": len(self._buyers),
            f"Types ({sides[1]})": len(self._sellers),
        }
        # The facts that name the sides as buyers and sellers are not shown, but programs read them.
        layout = ["Couples", *by_columns, "Weights", "Standard errors", "Clusters", *tables]
        notes = list(self._notes)
        return Summary("Choo and Siow's model", facts | by_columns, tables, notes, layout)

    def cells(self) -> pd.DataFrame:
        """Return the observed and fitted number of each kind of couple and of single.

        Kinds that the data lack are listed with 0 observed. But if a side has no singles at all,
        the table has no rows for its singles. With ``weights``, the households are weighted, and
        scaled to add up to ``nobs``.

        Returns
        -------
        DataFrame
            One row per kind of household. The columns are the buyer's and the seller's traits,
            which are empty for a single's partner, and then ``observed`` and ``fitted``.

        Examples
        --------
        >>> import matchid
        >>> households = matchid.load_dataset("vietnam")
        >>> gap = matchid.distance("man_age", "woman_age")
        >>> list(matchid.choo_siow(households, [gap]).cells().columns)
        ['man_age', 'woman_age', 'observed', 'fitted']
        """
        self._warn(self._notes)
        if taken := {"observed", "fitted"} & {*self._buyers, *self._sellers}:
            raise InputError(
                f"cells() adds a column {min(taken)!r}. Rename the trait of that name."
            )
        observed, fitted = self._tables
        x, y = np.nonzero(possible_cells(observed))
        sides = self._buyers.reindex(x), self._sellers.reindex(y)
        traits = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
        cells = traits.assign(observed=observed[x, y], fitted=fitted[x, y])
        with suppress(TypeError):  # categories of mixed kinds have no order
            cells = cells.sort_values(list(traits), ignore_index=True)
        return cells

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted against the observed number of each kind of couple and of single.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot. Both are logarithmic, except near zero.

        Examples
        --------
        >>> import matchid
        >>> households = matchid.load_dataset("vietnam")
        >>> gap = matchid.distance("man_age", "woman_age")
        >>> matchid.choo_siow(households, [gap]).plot().get_xlabel()
        'Observed households of a kind'
        """
        from ...plotting import BLUE, GREY, ORANGE, axes

        self._warn(self._notes)
        ax = axes(ax, figsize=(5, 4.5))
        tables = self._tables
        ax.plot(*tables[:, 1:, 1:].reshape(2, -1), ".", color=BLUE, alpha=0.6, label="Couples")
        if (singles := np.c_[tables[:, 1:, 0], tables[:, 0, 1:]]).any():
            ax.plot(*singles, "x", color=ORANGE, label="Singles")
        ax.plot([0, tables.max()], [0, tables.max()], color=GREY, linewidth=1, label="Exact fit")
        ax.set(xscale="symlog", yscale="symlog")  # logarithms, with room for empty cells
        ax.set(xlabel="Observed households of a kind", ylabel="Fitted households of that kind")
        ax.legend(loc="upper left")
        return ax

    def _coefficients(self, level: float) -> pd.DataFrame:
        std_errors = np.sqrt(np.diag(self._cov).clip(0))
        return wald_table(self._estimates, std_errors, level, self._df)

    def _coefficient_notes(self) -> list[str]:
        return self._notes

    def _table_rows(self) -> dict[str, object]:
        se_type = self._facts["Standard errors"]
        return {"Estimator": "Choo and Siow", "Scale": "logit shocks", "se_type": se_type}


def _label(traits: pd.DataFrame) -> str:
    """A side's name in a summary: its columns, or the first two of many."""
    columns = [str(name) for name in traits]
    if len(columns) > NAMED_COLUMNS:
        columns[NAMED_COLUMNS - 1 :] = ["..."]
    return ", ".join(columns)
