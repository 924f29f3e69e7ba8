"""What users get back: a model's equilibrium, and its estimates."""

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
from .model import pad, symmetric
from .moments import Recovered
from .system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Result):
    """The matching and the prices of a continuum market.

    With ``X = (x1, ..., eps)`` and ``Y = (y1, ..., eta)``, the partner of ``X`` is ``Y = T @ X``
    and the price is ``X @ K @ X / 2`` plus a constant.

    Attributes
    ----------
    T, K : array of shape (d, d)
    sd_eps, sd_eta : float
        The standard deviations of the unobserved traits.
    """

    T: Floats
    K: Floats
    sd_eps: float
    sd_eta: float
    _form: Form

    def standardized(self) -> "Equilibrium":
        """The same equilibrium with eps and eta measured in standard deviations.

        No data reveal the units of an unobserved trait, so compare equilibria in this form when
        a deviation is free.

        Examples
        --------
        >>> from matchid.gaussian import Specification
        >>> spec = Specification("x1*y1", "eps*eta", sd_eta=3)
        >>> equilibrium = spec.equilibrium({})
        >>> float(equilibrium.T[1, 1]), float(equilibrium.standardized().T[1, 1])
        (3.0, 1.0)
        """
        ones = np.ones(self._form.observed)
        eps, eta = np.append(ones, self.sd_eps), np.append(ones, self.sd_eta)
        matching, curvature = self.T * eps / eta[:, None], self.K * np.outer(eps, eps)
        return Equilibrium(matching, curvature, 1.0, 1.0, self._form)

    def summary(self) -> Summary:
        """Both matrices, labelled."""
        upstream, downstream = self._form.traits("x"), self._form.traits("y")
        tables = {
            "Matching T": pd.DataFrame(self.T, downstream, upstream),
            "Price curvature K": pd.DataFrame(self.K, upstream, upstream),
        }
        facts = {"Deviation of eps": self.sd_eps, "Deviation of eta": self.sd_eta}
        return Summary("Linear-Gaussian equilibrium", facts, tables)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the matching T as a heat map."""
        from .plots import plot_matching

        return plot_matching(self.summary().tables["Matching T"], ax)


def in_units(
    form: Form, rotation: Floats, curvature: Floats, root_x: Floats, root_y: Floats
) -> Equilibrium:
    """Convert an equilibrium from standard units."""
    # Let a zero print as one. In standard units, anything this small is rounding.
    rotation, curvature = (m * (np.abs(m) > 1e-14 * np.abs(m).max()) for m in (rotation, curvature))
    inverse = np.linalg.inv(root_x)
    matching, curvature = root_y @ rotation @ inverse, symmetric(inverse.T @ curvature @ inverse)
    return Equilibrium(matching, curvature, float(root_x[-1, -1]), float(root_y[-1, -1]), form)


@dataclass(frozen=True, repr=False, eq=False)
class GaussianFit(Fit):
    """Estimates from :meth:`Specification.estimate`.

    If the fit's own checks distrust it, whatever first returns or draws its estimates raises an
    :class:`~matchid.InferenceWarning`. ``diagnostics`` and ``summary()`` never do.

    Attributes
    ----------
    diagnostics : Series
        How far the data lie from the model, whichever method was used. In a continuum market the
        first two are 0; a gap is missing where the model implies nothing.

        * ``sorting_gap``: the second eigenvalue of the residual covariance of y given x, as a
          share of variance. One unobserved trait can produce only the first.
        * ``price_gap``: the share of the variance of prices that the quadratic leaves unexplained.
        * ``equation_gap``: the relative residual of the identifying equations, which is 0 unless
          the specification has restrictions to spare.
        * ``stability_margin``: the least eigenvalue of ``A @ T`` over the largest, at the direct
          solution. If it is not positive, that solution does not make the matching stable.
          Under indirect inference it is taken at the estimate, and so is always positive.
        * ``fit_p_value``, under indirect inference alone: of the hypothesis that markets
          simulated at some parameter values have the same statistics as the data.
    method, market : str
    n : int
    level : float
    log_likelihood : float or None
        The mean over the observations, for ``method="sml"``.
    columns : dict
        The column of the data behind each of x1, ..., y1, ... and p.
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
        """What :meth:`tidy` gives at the fit's own ``level``.

        A row a parameter: ``estimate``, ``std_error``, and a normal interval's ``lower`` and
        ``upper``. The row of an unidentified parameter is empty; see :attr:`bounds`.
        """
        return self.tidy(self.level)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, empty for a parameter that has no standard error."""
        self._warn(self._remarks)
        return self._cov.copy()

    @property
    def equilibrium(self) -> Equilibrium:
        """T and K for centred traits and unit deviations, as recovered from the data.

        Under indirect inference they are those of a continuum at the estimate.
        """
        self._warn(self._remarks)
        return self._equilibrium

    @property
    def identification(self) -> Identification | None:
        """The verdict at the estimate; None if no solution makes the matching stable."""
        self._warn(self._remarks)
        return self._verdict

    @property
    def nobs(self) -> int:
        """The number of matches."""
        return self.n

    @property
    def identified(self) -> bool:
        """Whether every parameter has a single estimate."""
        return not self.unidentified

    @property
    def unidentified(self) -> list[str]:
        """The parameters for which the data give a set."""
        return list(self._theta.index[self._theta.isna()])

    @property
    def bounds(self) -> pd.DataFrame:
        """The ``lower`` and ``upper`` limit of each parameter over the estimated set.

        These are estimates of the limits, not a confidence interval. They are missing if no
        exact solution makes the matching stable, since the set is then empty.
        """
        self._warn(self._remarks)
        return self._bounds()

    def summary(self) -> Summary:
        """The formulas, the estimates and the diagnostics, after any warning about them."""
        facts, verdict = self._facts | {"Matches": self.n}, self._verdict
        renamed = {name: str(column) for name, column in self.columns.items() if name != column}
        if renamed:
            facts["Columns"] = ", ".join(f"{name}: {column}" for name, column in renamed.items())
        facts["Verdict"] = verdict._words(self.identified) if verdict else "No stable solution"
        measures = {
            name.replace("p_value", "p-value").replace("_", " ").capitalize(): round(value, 10)
            for name, value in self.diagnostics.dropna().items()
        }
        if self.log_likelihood is not None:
            measures["Mean log likelihood"] = self.log_likelihood
        heading, tables = f"Estimates, with {100 * self.level:g}% intervals", {}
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
        notes += verdict._notes() if verdict else []
        layout = [*facts, f"{heading} and tests of zero", "Estimated set", *measures]
        facts |= renamed | {"Identified": self.identified} | measures
        return Summary("Linear-Gaussian matching model", facts, tables, notes, layout)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals, and the set of each unidentified parameter.

        A parameter far smaller than the others is magnified, by the factor in its label.
        """
        from .plots import plot_ranges

        sets = self.bounds.loc[self.unidentified].dropna()
        return plot_ranges(self._theta, self.coef.dropna(), sets, ax)

    def _bounds(self) -> pd.DataFrame:
        if self._verdict is None or self._verdict.unidentified != self.unidentified:
            return pd.DataFrame(np.nan, self._theta.index, ["lower", "upper"])
        return self._verdict.limits[["lower", "upper"]]

    def _coefficients(self, level: float) -> pd.DataFrame:
        table = wald_table(self._theta, np.sqrt(np.diag(self._cov)), level)
        # A deviation is positive by definition, so it has no test of zero.
        if (free := self._equilibrium._form.is_deviation).any():
            table.loc[free, ["statistic", "p_value"]] = np.nan
        return table

    def _coefficient_notes(self) -> list[str]:
        return self._remarks

    def _table_rows(self) -> dict[str, object]:
        errors = "bootstrap" if "Bootstrap draws" in self._facts else "simulated"
        return {"Method": self._facts["Method"], "se_type": errors}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.columns["p"])


def reported(
    found: Recovered, system: System, theta: Floats, cov: Floats, loose: np.ndarray, gaps: dict
) -> dict[str, Any]:
    """The fields of a fit that both estimators make alike. The `loose` parameters get no point."""
    form, roots = system.model.form, (pad(found.root_x), pad(found.root_y))
    index = pd.Index(form.names, name="parameter")
    gaps = {"sorting_gap": float(found.sorting_gap), "price_gap": float(found.price_gap)} | gaps
    return {
        "diagnostics": pd.Series(gaps),
        "_theta": pd.Series(theta, index).mask(loose),
        "_cov": pd.DataFrame(np.where(loose | loose[:, None], np.nan, cov), index, index),
        "_equilibrium": in_units(form, system.rotation, system.curvature, *roots),
    }
