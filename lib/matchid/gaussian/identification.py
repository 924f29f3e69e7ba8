"""The exact test of whether a specification is identified at given parameter values."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..display import Result, Summary
from ..errors import InputError
from ..inputs import check_choice
from . import region
from .formula import Form
from .model import ROUNDING, Model, build
from .system import (
    NEGLIGIBLE,
    NO_LOADING,
    RANK_TOLERANCE,
    SIGNS,
    Signs,
    System,
    distinct_signs,
    mirror_images,
    nearest_image,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Identification is weak if the conditioning is below this: sampling error is then magnified a
# hundred times more in one combination of the parameters than in another.
WEAK = 1e-2
_NAMED = 0.3  # the note names parameters with this share of the largest weight in that combination
_SAME = 1e-6  # two solutions that agree to six digits count as the same
_FLIPS = dict(zip(SIGNS[1:], ("eps", "eta", "eps and eta"), strict=True))


@dataclass(frozen=True, repr=False, eq=False)
class Identification(Result):
    """What matches and prices reveal about the parameters, from :meth:`Specification.identify`.

    Every statement is up to the signs of the hidden traits, which no data can reveal. See
    :attr:`symmetries`.

    Attributes
    ----------
    rank : int
        The rank of the Jacobian of the identifying equations, which is the number of combinations
        of the parameters that the data determine.
    singular_values : ndarray
        The singular values of that Jacobian, scaled to be free of units. There is one for each
        parameter, in decreasing order.
    """

    rank: int
    singular_values: Floats
    _system: System
    _theta: Floats
    _directions: Floats  # the right singular vectors, one per row

    @property
    def identified(self) -> bool:
        """Whether the parameters are globally identified.

        Returns
        -------
        bool
            True if no other parameter vector, near or far, gives the same data.
        """
        return self.dimension == 0 and not self._alternatives

    @property
    def dimension(self) -> int:
        """The dimension of the identified set.

        Returns
        -------
        int
            The number of parameters less the rank. It is 0 if they are locally identified.
        """
        return len(self._theta) - self.rank

    @property
    def unidentified(self) -> list[str]:
        """The parameters that are not identified.

        Returns
        -------
        list of str
            The names of the parameters that vary within the identified set.
        """
        varies = self._moving.copy()
        for other in self._alternatives:
            varies |= _differs(self._system.model, other, self._theta)
        return [name for name, free in zip(self._names, varies, strict=True) if free]

    @property
    def pinned(self) -> list[str]:
        """The parameters that are identified.

        Returns
        -------
        list of str
            The names of the parameters that have the same value throughout the identified set.
        """
        unidentified = self.unidentified
        return [name for name in self._names if name not in unidentified]

    @property
    def conditioning(self) -> float:
        """The strength of identification, from 0 to 1.

        Returns
        -------
        float
            The least non-zero singular value divided by the largest. A value near 0 means that the
            data say very little about some combination of the parameters.
        """
        kept = self.singular_values[: self.rank]
        return float(kept[-1] / kept[0]) if self.rank else 1.0

    @property
    def weak(self) -> bool:
        """Whether identification is weak.

        Returns
        -------
        bool
            True if :attr:`conditioning` is below 0.01.
        """
        return self.conditioning < WEAK

    @property
    def symmetries(self) -> dict[str, dict[str, float]]:
        """The mirror images, which give the same data by reversing a hidden trait's sign.

        Returns
        -------
        dict
            A parameter vector, as a dict, for each of ``"eps"``, ``"eta"`` and ``"eps and eta"``
            whose reversal the formulas allow and which changes some parameter.
        """
        return {
            _FLIPS[signs]: self._system.model.label(image)
            for signs, image in self._images.items()
            if (image != self._theta).any()
        }

    @property
    def alternatives(self) -> list[dict[str, float]]:
        """The distant parameter vectors that give the same data.

        Returns
        -------
        list of dict
            The observationally equivalent vectors that are neither mirror images nor reached by
            :meth:`equivalent`. The list is usually empty.
        """
        return [self._system.model.label(other) for other in self._alternatives]

    @property
    def limits(self) -> pd.DataFrame:
        """The range of each parameter over the identified set.

        The set is open, so a limit is approached and not reached. The limits include the
        :attr:`alternatives` and leave out the :attr:`symmetries`. If the set has several dimensions
        and a standard deviation varies within it, it may extend beyond the limits found.

        Returns
        -------
        DataFrame
            One row per parameter, with its given ``value`` and its ``lower`` and ``upper`` limit,
            which may be infinite.
        """
        lower, upper = self._extent
        limits = {"value": self._theta, "lower": lower, "upper": upper}
        return pd.DataFrame(limits, index=pd.Index(self._names, name="parameter"))

    @property
    def restrictions(self) -> pd.DataFrame:
        """The parameters that restore full rank when any one of them is fixed.

        Returns
        -------
        DataFrame
            One row per such parameter. ``value`` is the value at which it is fixed, and
            ``conditioning`` is that of the restricted model. ``unique`` is false if that model
            still has a distant second solution. ``can_be_zero`` says whether the identified set
            has a point at which the parameter is zero, so that it could be dropped. The table is
            empty if no single restriction is enough, or if none is needed.
        """
        model = self._system.model
        rows = {}
        for name in self.unidentified if self.dimension <= 1 else []:
            j = self._names.index(name)
            form = model.form.fix(name, self._theta[j])
            fixed = identify(replace(model, form=form), np.delete(self._theta, j))
            if fixed.identified or fixed.dimension < self.dimension:
                zero = self._reach(j, 0.0) is not None
                rows[name] = (self._theta[j], fixed.conditioning, fixed.identified, zero)
        columns = ["value", "conditioning", "unique", "can_be_zero"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), columns)

    def equivalent(self, step: float = 0.1, along: str | None = None) -> dict[str, float]:
        """Return another parameter vector that gives exactly the same data.

        Parameters
        ----------
        step : float, default 0.1
            The amount to add to the parameter ``along``. The other parameters adjust.
        along : str, optional
            The parameter to move. The default is the one that moves most in the identified set.

        Returns
        -------
        dict
            The value of each parameter in the observationally equivalent vector.

        Raises
        ------
        InputError
            If the parameter cannot move, or if the step would leave the identified set.

        Examples
        --------
        >>> from matchid.gaussian import note_calibration, note_specification
        >>> verdict = note_specification(5).identify(**note_calibration(5))
        >>> other = verdict.equivalent(0.1, along="b31u")
        >>> round(other["b31u"], 2), round(other["b11u"], 2)
        (0.85, 0.81)
        """
        if not isinstance(step, Real) or not np.isfinite(float(step)):
            raise InputError(f"step={step!r} must be a finite number.")
        if not self.dimension:
            raise InputError(
                "The identifying equations have full rank, so no nearby parameter vector gives the "
                "same data. See .symmetries and .alternatives for distant ones that do."
            )
        along = self._names[self._loadings.argmax()] if along is None else along
        check_choice("along", along, self._names)
        j = self._names.index(along)
        if not self._moving[j]:
            raise InputError(
                f"{along} is identified locally, so it cannot move without changing the data. "
                f"Set along= to one of {', '.join(self.unidentified)}."
            )
        point = self._reach(j, self._theta[j] + step)
        if point is None:
            lower, upper = (edge[j] - self._theta[j] for edge in region.extent(self._paths))
            raise InputError(
                f"step={step} takes {along} outside the identified set. "
                f"Choose a step between {lower:.6g} and {upper:.6g}."
            )
        return self._system.model.label(point)

    def summary(self) -> Summary:
        """Summarise the verdict, the identified set and the restrictions that would shrink it.

        Returns
        -------
        Summary
            The verdict, the rank and the conditioning. If the model is not identified, it also has
            the tables :attr:`limits` and :attr:`restrictions`.
        """
        facts = {
            "Verdict": self._words(self.identified),
            "Parameters": len(self._names),
            "Rank": self.rank,
            "Conditioning": self.conditioning,
        }
        tables = {}
        if not self.identified:
            tables["Identified set"] = self.limits
            if len(restrictions := self.restrictions):
                tables["Fixing any one of these restores full rank"] = restrictions
        layout = [*facts, *tables]
        facts["Identified"] = self.identified
        return Summary("Identification", facts, tables, self._notes(), layout)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each parameter's value and its range over the identified set.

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

        limits = self.limits
        return plot_ranges(limits["value"], None, limits.loc[self.unidentified], ax)

    def _words(self, identified: bool) -> str:
        """Return the verdict in words. A fit may be unidentified even where this test passes."""
        if not identified:
            return "Not identified"
        return "Identified up to signs" if self.symmetries else "Identified"

    def _notes(self) -> list[str]:
        """Return the notes on identification for a summary of this test or of an estimate."""
        notes = []
        if self.dimension > 1:
            notes.append(
                f"The identified set has {self.dimension} dimensions, so no single restriction is "
                f"enough. Fix {self.dimension} of the unidentified parameters with spec.fix()."
            )
        if self.alternatives:
            notes.append(
                "A separate solution, which is not just a change in the signs of the hidden "
                "traits, gives the same data. The identification's .alternatives lists it."
            )
        if self.weak:
            loadings = np.abs(self._directions[self.rank - 1])
            names = ", ".join(np.array(self._names)[loadings > _NAMED * loadings.max()])
            notes.append(
                f"Identification is weak: the conditioning is {self.conditioning:.1e}, on a scale "
                f"from 0 to 1, so the data say very little about a combination of {names}. If you "
                "know one of these, set it with spec.fix()."
            )
        values = self._system.model.label(self._theta)
        for flip, image in self.symmetries.items():
            names = ", ".join(name for name in image if image[name] != values[name])
            notes.append(
                f"Reversing the sign of {flip} flips {names} and leaves the data the same."
            )
        return notes

    @property
    def _names(self) -> tuple[str, ...]:
        return self._system.model.form.names

    @property
    def _loadings(self) -> Floats:
        """Each parameter's weight in the null space of the equations, from 0 to 1."""
        return np.linalg.norm(self._directions[self.rank :], axis=0)

    @property
    def _moving(self) -> np.ndarray:
        """A mask of the parameters that vary locally within the identified set.

        The threshold rises as the conditioning falls, since that magnifies rounding error.
        """
        return self._loadings > max(NO_LOADING, ROUNDING / self.conditioning)

    @cached_property
    def _images(self) -> dict[Signs, Floats]:
        return mirror_images(self._system.model, self._theta)

    @cached_property
    def _alternatives(self) -> list[Floats]:
        """The solutions under each choice of signs that are not mirror images of one another."""
        model = self._system.model
        theta = self._theta
        found = [theta]
        for signs in distinct_signs(self._images):
            if signs == (1, 1) and (self.dimension or not model.form.is_sd.any()):
                continue  # these signs give the piece that holds theta, and nothing else
            system = self._system.flipped(signs)
            for point in system.solutions():
                if system.holds(point) and all(
                    _differs(model, nearest_image(model, point, old), old).any() for old in found
                ):
                    found.append(nearest_image(model, point, theta))
        return found[1:]

    @cached_property
    def _paths(self) -> list[region.Path]:
        return region.explore(self._system, self._theta, self._moving) if self.dimension else []

    @cached_property
    def _extent(self) -> tuple[Floats, Floats]:
        """Each parameter's lower and upper limit, over all the pieces of the set."""
        pieces = [self, *(identify(self._system.model, other) for other in self._alternatives)]
        edges: list[Floats] = []
        for piece in pieces:
            if piece.dimension:
                edges.extend(np.where(piece._moving, region.extent(piece._paths), piece._theta))
            else:
                edges.append(piece._theta)
        varies = np.isin(self._names, self.unidentified)
        lower, upper = np.where(varies, region.extent(edges), self._theta)
        return lower, upper

    def _reach(self, j: int, value: float) -> Floats | None:
        """Return an equivalent vector whose entry j is `value`, if there is one."""
        if (point := region.move(self._system, self._theta, j, value)) is not None:
            return point
        return region.crossing(self._system, self._paths, j, value)


def identify(model: Model, theta: Floats) -> Identification:
    """Test the rank of the equations' Jacobian, at the equilibrium that `theta` produces."""
    system = System(model, *model.solve(theta))
    _, values, directions = np.linalg.svd(system.jacobian(theta)[0])
    rank = int((values > RANK_TOLERANCE).sum())
    values = np.append(values, np.zeros(len(theta) - len(values)))
    return Identification(rank, values, system, theta, directions)


def generic_verdict(form: Form) -> Identification:
    """Return the identification test at arbitrary values, which gives the generic rank.

    The rank is the same at almost all values. Those drawn here are of like size, and the
    covariances far from singular, so that rounding cannot hide it.
    """
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, form.observed, 3 * form.observed))
    model = build(form, *(factors @ factors.mT / factors.shape[-1]))
    size = np.where(form.is_sd, 1, np.abs(form.terms[0]).max() or 1)
    signs = np.where(form.is_sd, 1, rng.choice([-1, 1], len(size)))
    theta = size * signs * rng.uniform(0.5, 2, len(size))
    return identify(model, model.read(model.label(theta)))  # reading refuses a singular A


def _differs(model: Model, point: Floats, theta: Floats) -> np.ndarray:
    """Return a mask of the entries that differ by more than numerical error."""
    return np.abs(point - theta) > NEGLIGIBLE * model.scales(theta) + _SAME * np.abs(theta)
