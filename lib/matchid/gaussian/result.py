"""The results that users receive: a model's equilibrium, and its estimates."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..display import Result, Summary
from ..fit import Fit, wald_table
from .formula import Form
from .identification import Identification
from .model import ROUNDING, pad, symmetric
from .moments import Recovered
from .system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIGITS = 10  # decimals of the diagnostics in a summary, so that a gap of 1e-16 prints as 0


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Result):
    """The matching and the prices of a continuum market.

    With ``X = (x1, ..., eps)`` and ``Y = (y1, ..., eta)``, the partner of ``X`` is ``Y = T @ X``
    and the price is ``X @ K @ X / 2`` plus a constant.

    Attributes
    ----------
    T : ndarray of shape (d, d)
        The matching matrix, where d counts one side's traits, including the hidden one.
    K : ndarray of shape (d, d)
        The curvature of the price, which is the symmetric matrix of its second derivatives.
    sd_eps, sd_eta : float
        The standard deviations of the unobserved traits.
    """

    T: Floats
    K: Floats
    sd_eps: float
    sd_eta: float
    _form: Form

    def standardized(self) -> "Equilibrium":
        """Return the same equilibrium with eps and eta measured in standard deviations.

        No data reveal the units of an unobserved trait, so compare equilibria in this form when
        a standard deviation is unknown.

        Returns
        -------
        Equilibrium
            The rescaled ``T`` and ``K``, with ``sd_eps`` and ``sd_eta`` equal to 1.

        Examples
        --------
        >>> from matchid.gaussian import Specification
        >>> spec = Specification("x1*y1", "eps*eta", sd_eta=3)
        >>> equilibrium = spec.equilibrium({})
        >>> float(equilibrium.T[1, 1])
        3.0
        >>> float(equilibrium.standardized().T[1, 1])
        1.0
        """
        ones = np.ones(self._form.observed)
        units_x = np.append(ones, self.sd_eps)
        units_y = np.append(ones, self.sd_eta)
        T = self.T * units_x / units_y[:, None]
        K = self.K * np.outer(units_x, units_x)
        return Equilibrium(T, K, 1.0, 1.0, self._form)

    def summary(self) -> Summary:
        """Summarise the equilibrium, with the matrices labelled by the traits.

        Returns
        -------
        Summary
            The standard deviations of the hidden traits, and the tables "Matching T" and "Price
            curvature K".
        """
        upstream = self._form.traits("x")
        downstream = self._form.traits("y")
        tables = {
            "Matching T": pd.DataFrame(self.T, downstream, upstream),
            "Price curvature K": pd.DataFrame(self.K, upstream, upstream),
        }
        facts = {"Standard deviation of eps": self.sd_eps, "Standard deviation of eta": self.sd_eta}
        layout = [*facts, *tables]
        facts |= {"Deviation of eps": self.sd_eps, "Deviation of eta": self.sd_eta}  # for programs
        return Summary("Linear-Gaussian equilibrium", facts, tables, (), layout)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the matching matrix T as a heat map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from .plots import plot_matching

        return plot_matching(self.summary().tables["Matching T"], ax)


def in_units(
    form: Form, rotation: Floats, curvature: Floats, root_x: Floats, root_y: Floats
) -> Equilibrium:
    """Convert an equilibrium from standard units: T = L_y Q L_x^-1 and K = L_x^-1' K* L_x^-1."""
    inverse = np.linalg.inv(root_x)
    T = root_y @ _without_rounding(rotation) @ inverse
    K = symmetric(inverse.T @ _without_rounding(curvature) @ inverse)
    return Equilibrium(T, K, float(root_x[-1, -1]), float(root_y[-1, -1]), form)


def _without_rounding(matrix: Floats) -> Floats:
    """Return the matrix with zero in place of entries that are only rounding error."""
    size = np.abs(matrix)
    return matrix * (size > ROUNDING * size.max())


@dataclass(frozen=True, repr=False, eq=False)
class GaussianFit(Fit):
    """The estimates of a linear-Gaussian model, from :meth:`Specification.estimate`.

    If the fit's checks find a problem, the first call that returns or draws its estimates gives an
    :class:`~matchid.InferenceWarning`. Reading ``diagnostics`` or ``summary()`` never does.

    Attributes
    ----------
    diagnostics : Series
        Measures of how far the data lie from the model, whichever method was used. In a continuum
        the first two are 0. A gap is missing where the model implies nothing about it.

        * ``sorting_gap`` is the share of variance in the partners' traits that the model cannot
          explain. It is the second eigenvalue of the residual covariance of y given x, in standard
          units, since one hidden trait can produce only the first. If no term joins an observed
          trait to eps or eta, the hidden trait produces none, and the gap is the first eigenvalue.
        * ``price_gap`` is the share of the variance of prices that a quadratic in the traits leaves
          unexplained.
        * ``equation_gap`` is the relative residual of the identifying equations. It is 0 unless the
          specification has overidentifying restrictions.
        * ``stability_margin`` is the least eigenvalue of ``A @ T`` divided by the largest, at the
          direct estimate, where ``A`` is the matrix of the joint surplus. If it is not positive,
          that estimate does not make the matching stable. Under indirect inference it is taken at
          that method's own estimate, and so is always positive.
        * ``fit_p_value`` is given only by indirect inference. It is the p-value of the
          overidentification test, whose null is that markets simulated at some parameter values
          have the same statistics as the data.
    method : {"moments", "sml"}
        The ``method`` that was passed to :meth:`Specification.estimate`.
    market : {"continuum", "finite"}
        The kind of market that was assumed.
    n : int
        The number of matches.
    level : float
        The confidence level of the intervals in :attr:`coef` and :meth:`summary`.
    log_likelihood : float or None
        The mean log likelihood of the observations for ``method="sml"``, and otherwise None.
    columns : dict
        The column of the data that holds each of x1, ..., y1, ... and p.
    """

    method: str
    market: str
    n: int
    level: float
    columns: dict[str, Hashable]
    diagnostics: pd.Series
    _theta: pd.Series
    _cov: pd.DataFrame
    _equilibrium: Equilibrium
    _verdict: Identification | None
    _facts: dict[str, object]
    _remarks: list[str]
    log_likelihood: float | None = None

    @cached_property
    def coef(self) -> pd.DataFrame:
        """The table of estimates, as :meth:`tidy` gives it at the fit's own ``level``.

        Returns
        -------
        DataFrame
            One row per parameter, with the ``estimate``, its ``std_error``, and the ``lower`` and
            ``upper`` ends of a normal confidence interval. The row of an unidentified parameter
            holds missing values; see :attr:`bounds`.
        """
        return self.tidy(self.level)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            One row and one column per parameter. The entries are missing for a parameter that has
            no standard error.
        """
        self._warn(self._remarks)
        return self._cov.copy()

    @property
    def equilibrium(self) -> Equilibrium:
        """The estimated matching and price curvature.

        Returns
        -------
        Equilibrium
            ``T`` and ``K`` as recovered from the data, for centred traits and for hidden traits of
            variance one. Under indirect inference they are those of a continuum at the estimate.
        """
        self._warn(self._remarks)
        return self._equilibrium

    @property
    def identification(self) -> Identification | None:
        """The result of the identification test at the estimate.

        Returns
        -------
        Identification or None
            The verdict, or None if no solution makes the observed matching stable.
        """
        self._warn(self._remarks)
        return self._verdict

    @property
    def nobs(self) -> int:
        """The number of observations.

        Returns
        -------
        int
            The number of matches, which is the same as ``n``.
        """
        return self.n

    @property
    def identified(self) -> bool:
        """Whether every parameter has a point estimate.

        Returns
        -------
        bool
            True if :attr:`unidentified` is empty.
        """
        return not self.unidentified

    @property
    def unidentified(self) -> list[str]:
        """The parameters that have no point estimate.

        Returns
        -------
        list of str
            The names of the parameters for which several values fit the data equally well.
        """
        return list(self._theta.index[self._theta.isna()])

    @property
    def bounds(self) -> pd.DataFrame:
        """The estimated limits of each parameter over the identified set.

        These are estimates of the limits, and not a confidence interval.

        Returns
        -------
        DataFrame
            One row per parameter, with its ``lower`` and ``upper`` limit. The limits are missing
            if no exact solution makes the matching stable, since the set is then empty.
        """
        self._warn(self._remarks)
        return self._bounds()

    def summary(self) -> Summary:
        """Summarise the formulas, the estimates and the diagnostics.

        Returns
        -------
        Summary
            Any warnings, followed by the model, the estimates with their intervals and tests, the
            estimated set of any unidentified parameter, and the diagnostics.
        """
        facts = self._facts | {"Matches": self.n}
        verdict = self._verdict
        renamed = {name: str(column) for name, column in self.columns.items() if name != column}
        if renamed:
            facts["Columns"] = ", ".join(f"{name}: {column}" for name, column in renamed.items())
        facts["Verdict"] = verdict._words(self.identified) if verdict else "No stable solution"
        measures = {
            name.replace("p_value", "p-value").replace("_", " ").capitalize(): round(gap, _DIGITS)
            for name, gap in self.diagnostics.dropna().items()
        }
        if self.log_likelihood is not None:
            measures["Mean log likelihood"] = self.log_likelihood
        heading = f"Estimates, with {100 * self.level:g}% intervals"
        tables = {}
        if len(pinned := self._coefficients(self.level).drop(self.unidentified)):
            tables[heading] = pinned.drop(columns=["statistic", "p_value"])
            tables[f"{heading} and tests of zero"] = pinned
        notes = list(self._remarks)
        if self.unidentified:
            if len(sets := self._bounds().loc[self.unidentified].dropna()):
                tables["Estimated set"] = sets
            notes.append(
                f"Not identified: {', '.join(self.unidentified)}. Many values fit equally well, "
                "so no point estimate is given."
            )
        if verdict:
            notes += verdict._notes()
        layout = [*facts, f"{heading} and tests of zero", "Estimated set", *measures]
        facts |= renamed | {"Identified": self.identified} | measures
        if "Standard deviations" in facts:
            facts["Deviations"] = facts["Standard deviations"]  # for programs
        return Summary("Linear-Gaussian matching model", facts, tables, notes, layout)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals, and the set of each unidentified parameter.

        A parameter far smaller than the others is magnified, by the factor in its label.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from .plots import plot_ranges

        sets = self.bounds.loc[self.unidentified].dropna()
        return plot_ranges(self._theta, self.coef.dropna(), sets, ax)

    def _bounds(self) -> pd.DataFrame:
        """Return the set's limits, or NaN if the estimates are withheld for another reason."""
        if self._verdict is None or self._verdict.unidentified != self.unidentified:
            return pd.DataFrame(np.nan, self._theta.index, ["lower", "upper"])
        return self._verdict.limits[["lower", "upper"]]

    def _coefficients(self, level: float) -> pd.DataFrame:
        table = wald_table(self._theta, np.sqrt(np.diag(self._cov)), level)
        # A standard deviation is positive by definition, so it has no test of zero.
        if (free := self._equilibrium._form.is_sd).any():
            table.loc[free, ["statistic", "p_value"]] = np.nan
        return table

    def _coefficient_notes(self) -> list[str]:
        return self._remarks

    def _table_rows(self) -> dict[str, object]:
        if self._cov.isna().all(axis=None):
            se_type = "none"
        elif self.method == "sml":
            se_type = "one-step bootstrap"
        elif self.market == "finite":
            se_type = "simulated"
        else:
            se_type = "bootstrap"
        return {"Method": self._facts["Method"], "se_type": se_type}

    def _table_heading(self) -> str:
        return str(self.columns["p"])


def reported(
    found: Recovered,
    system: System,
    theta: Floats,
    cov: Floats,
    unidentified: np.ndarray,
    gaps: dict,
) -> dict[str, Any]:
    """Return the fields of a fit that all the estimators share.

    The parameters marked in `unidentified` get no estimate and no covariance.
    """
    form = system.model.form
    roots = pad(found.root_x), pad(found.root_y)
    index = pd.Index(form.names, name="parameter")
    gaps = {"sorting_gap": float(found.sorting_gap), "price_gap": float(found.price_gap)} | gaps
    return {
        "diagnostics": pd.Series(gaps),
        "_theta": pd.Series(theta, index).mask(unidentified),
        "_cov": pd.DataFrame(
            np.where(unidentified | unidentified[:, None], np.nan, cov), index, index
        ),
        "_equilibrium": in_units(form, system.rotation, system.curvature, *roots),
    }
