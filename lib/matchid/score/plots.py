"""Pictures of the score. Import this lazily: it loads matplotlib."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from ..plotting import BLUE, RED, SEQUENTIAL, axes, literal
from .solve import Solution

GRID, PROFILE_GRID = 161, 2001


class View(NamedTuple):
    """One coefficient as an axis of a plot."""

    name: str
    axis: int
    limits: tuple[float, float]
    extent: Floats  # of the set of maximisers


def window(solution: Solution, axis: int, extent: Floats, box: Floats) -> tuple[float, float]:
    """A range around the set, wide enough to show the score fall whatever the traits' units."""
    score, point = solution.inequalities.score, solution.point
    step, top = np.eye(len(point))[axis], score(point)

    def fall(margin: float) -> float:
        return top - (score(point - margin * step) + score(point + margin * step)) / 2

    margin = box[1] - box[0]
    enough = fall(margin) / 4
    for _ in range(200):
        if margin / 2 < extent[1] - extent[0] or not 0 < enough <= fall(margin / 2):
            break
        margin /= 2
    return max(extent[0] - margin, box[0]), min(extent[1] + margin, box[1])


def contours(
    solution: Solution, views: list[View], ax: Axes | None, colorbar: bool, legend: bool
) -> Axes:
    ax = axes(ax, figsize=(6, 4.5))
    x, y = views
    shown = [x.axis, y.axis]
    xs, ys = np.linspace(*x.limits, GRID), np.linspace(*y.limits, GRID)
    scores = solution.inequalities.grid(solution.point, (x.axis, y.axis), xs, ys)
    levels = MaxNLocator(14, integer=True).tick_values(scores.min() - 0.5, scores.max() + 0.5)
    filled = ax.contourf(xs, ys, scores, levels=levels, cmap=SEQUENTIAL)
    if colorbar:
        held = ", other coefficients at their estimates" if len(solution.point) > 2 else ""
        ax.figure.colorbar(filled, ax=ax, label=f"Score{held}")

    handles: list[Patch | Line2D] = []
    if solution.maximisers is not None:
        corners = solution.maximisers.simplices[:, :, shown]
        triangles = corners[:, list(combinations(range(corners.shape[1]), 3))].reshape(-1, 3, 2)
        ax.add_collection(PolyCollection(list(triangles), color=RED, linewidth=1, zorder=2))
        handles.append(Patch(color=RED, label="Set of maximisers"))
    handles += _mark(
        ax, solution.point[x.axis], solution.point[y.axis], solution.maximisers is not None
    )
    ax.set(xlim=x.limits, ylim=y.limits, xlabel=literal(x.name), ylabel=literal(y.name))
    if legend:
        ax.legend(handles=handles, loc="best", frameon=True, framealpha=0.9)
    return ax


def profile(solution: Solution, view: View, ax: Axes | None, legend: bool) -> Axes:
    ax = axes(ax)
    point, exact = solution.point, solution.maximisers is not None
    values = np.linspace(*view.limits, PROFILE_GRID)
    scores = solution.inequalities.profile(point, view.axis, values)
    ax.plot(values, scores, color=BLUE, drawstyle="steps-mid")
    label = "Extent of the maximisers" if exact else "Extent of the best region found"
    band = ax.axvspan(*view.extent, color=RED, alpha=0.25, label=label)
    marker = _mark(ax, point[view.axis], solution.inequalities.score(point), exact)
    held = ", others at their estimates" if len(point) > 1 else ""
    ax.set(xlim=view.limits, xlabel=literal(view.name), ylabel=f"Score{held}")
    if legend:
        ax.legend(handles=[band, *marker], loc="best")
    return ax


def _mark(ax: Axes, x: float, y: float, exact: bool) -> list[Line2D]:
    """A dot, since the set itself is often smaller than a pixel."""
    label = "Reported point" if exact else "Best point found"
    return ax.plot(x, y, "o", color=RED, markeredgecolor="white", markersize=6, label=label)
