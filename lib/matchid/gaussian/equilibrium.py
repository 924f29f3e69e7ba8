"""The closed-form equilibrium, as users see it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..display import Result, Summary
from .formula import Form
from .model import symmetric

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
