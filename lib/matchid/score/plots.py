"""Plots for maximum score and simulated moments. Import this lazily: it loads matplotlib."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..plotting import BLUE, GREY, RED, SEQUENTIAL, SKY, axes, literal
from .maxscore.solve import Solution
from .sample import check_coefficients, read_range

GRID = 161  # points along each axis of a contour map
PROFILE_GRID = 2001
VISIBLE = 0.1  # a set that spans less of both axes is enlarged
MOST_HALVINGS = 200  # of a window: 2^200 is 1e60, the largest limit that bounds= takes


def contours(
    solution: Solution, names: Sequence[str], limits: Any, ax: Axes | None, bar: bool, legend: bool
) -> Axes:
    """The score over two coefficients, with the set of maximisers and the estimate."""
    x, x_range = _view(solution, names[0], limits)
    y, y_range = _view(solution, names[1], limits)
    ax = axes(ax, figsize=(6, 4.5))
    point = solution.point
    xs = np.linspace(*x_range, GRID)
    ys = np.linspace(*y_range, GRID)
    # A row of the map is the score's profile along x, through a point with that row's y.
    lines = np.where(np.arange(len(point)) == y, ys[:, None], point)
    scores = np.array([solution.inequalities.profile(line, x, xs) for line in lines])
    levels = MaxNLocator(14, integer=True).tick_values(scores.min() - 0.5, scores.max() + 0.5)
    filled = ax.contourf(xs, ys, scores, levels=levels, cmap=SEQUENTIAL)
    ax.set(xlim=x_range, ylim=y_range, xlabel=literal(names[0]), ylabel=literal(names[1]))
    if bar:
        held = ", other coefficients at their estimates" if len(point) > 2 else ""
        ax.figure.colorbar(filled, ax=ax, label=f"Score{held}")
    high = point[y] > ys.mean()  # the legend and the inset keep to the other half
    handles = _mark(ax, solution, point[x], point[y])
    if solution.maximisers is not None:
        corners = solution.maximisers.simplices[:, :, [x, y]]
        triangles = corners[:, list(combinations(range(corners.shape[1]), 3))].reshape(-1, 3, 2)
        small = np.ptp(solution.extent[[x, y]], axis=1) < VISIBLE * np.ptp([xs, ys], axis=1)
        panels = [ax]
        if legend and small.all():
            panels.append(_inset(ax, solution, x, y, high))
        for panel in panels:
            panel.add_collection(PolyCollection(list(triangles), color=RED, linewidth=1))
        handles.append(Patch(color=RED, label="Set of maximisers"))
    if legend:
        ax.legend(handles=handles, loc="lower left" if high else "upper left", frameon=True)
    return ax


def profile(solution: Solution, name: str, limits: Any, ax: Axes | None, legend: bool) -> Axes:
    """The score along one coefficient."""
    axis, shown = _view(solution, name, limits)
    ax = axes(ax)
    point = solution.point
    values = np.linspace(*shown, PROFILE_GRID)
    scores = solution.inequalities.profile(point, axis, values)
    ax.plot(values, scores, color=BLUE, drawstyle="steps-mid")
    what = "best region found" if solution.maximisers is None else "maximisers"
    ax.axvspan(*solution.extent[axis], color=RED, alpha=0.25, label=f"Extent of the {what}")
    _mark(ax, solution, point[axis], solution.inequalities.score(point))
    held = ", others at their estimates" if len(point) > 1 else ""
    ax.set(xlim=shown, xlabel=literal(name), ylabel=f"Score{held}")
    if legend:
        ax.legend(loc="best")
    return ax


def _view(solution: Solution, name: str, limits: Any) -> tuple[int, tuple[float, float]]:
    """Return a coefficient's index and its range, by default wide enough for the score to fall."""
    free = solution.problem.free
    if limits is None:
        limits = {}
    if not isinstance(limits, Mapping):
        raise InputError(f"limits must be a dict, such as {{{free[0]!r}: (0, 1)}}.")
    check_coefficients("The plot", [name, *limits], free)
    axis = free.index(name)
    score = solution.inequalities.score
    point = solution.point
    if name in limits:
        return axis, read_range(f"limits[{name!r}]", limits[name])
    step = np.eye(len(point))[axis]
    top = score(point)

    def fall(margin: float) -> float:
        return top - (score(point - margin * step) + score(point + margin * step)) / 2

    extent = solution.extent[axis]
    box = solution.problem.box[axis]
    # Halve the margin around the set while the window still shows a quarter of the score's fall.
    margin = box[1] - box[0]
    enough = fall(margin) / 4
    for _ in range(MOST_HALVINGS):
        if margin / 2 < extent[1] - extent[0] or not 0 < enough <= fall(margin / 2):
            break
        margin /= 2
    return axis, (max(extent[0] - margin, box[0]), min(extent[1] + margin, box[1]))


def _inset(ax: Axes, solution: Solution, x: int, y: int, below: bool) -> Axes:
    """Add an inset that enlarges the set of maximisers, and states its width and height."""
    inset = ax.inset_axes((0.64, 0.02 if below else 0.64, 0.34, 0.34))
    extent = solution.extent[[x, y]]
    x_range, y_range = extent + np.diff(extent) * [[-0.1, 0.1], [-0.1, 0.3]]
    inset.set(xlim=x_range, ylim=y_range, xticks=[], yticks=[])
    size = "Set: {:.2g} by {:.2g}".format(*np.ptp(extent, axis=1))
    inset.text(0.5, 0.97, size, size=7, ha="center", va="top", transform=inset.transAxes)
    _mark(inset, solution, *solution.point[[x, y]])
    ax.indicate_inset_zoom(inset, edgecolor="black", alpha=0.8)
    return inset


def _mark(ax: Axes, solution: Solution, x: float, y: float) -> list[Any]:
    """Draw the estimate, and return its handle for the legend."""
    label = "Best point found" if solution.maximisers is None else "Reported point"
    return ax.plot(x, y, "o", color=RED, markeredgecolor="white", markersize=6, label=label)


def plot_check(shares: pd.DataFrame, ax: Axes | None) -> Axes:
    """Plot the check of fit. The first row of ``shares`` is observed, and the rest simulated."""
    ax = axes(ax, figsize=(6.5, 3.2))
    simulated = shares.iloc[1:]
    rows = np.arange(shares.shape[1])
    spread = shares.std() + 1e-12  # a share that never varies is drawn at zero
    scores = ((shares - shares.mean()) / spread).to_numpy()
    heights = rows + np.linspace(-0.2, 0.2, len(simulated))[:, None]
    ax.plot(scores[1:].ravel(), heights.ravel(), ".", color=SKY, alpha=0.5, label="Simulated")
    ax.plot(scores[0], rows, "D", color=RED, markeredgecolor="white", label="Data")
    ax.set_yticks(rows, labels=shares.columns)
    ax.set_ylim(len(rows) - 0.5, -1.1)
    ax.set_xlabel("Share that would gain (standard deviations from the mean)")
    ax.legend(loc="upper center", ncols=2)
    return ax


def plot_intervals(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Plot each estimate and interval on its own scale, since a cost can be many times a slope."""
    ax = axes(ax, figsize=(6.5, 1.2 + 0.55 * len(table)))
    rows = np.arange(len(table))
    sizes = table.abs().replace(np.inf, np.nan).max(axis=1)
    # Finite figures now lie within ±1. An infinite end is drawn beyond that, with an arrow.
    estimate, lower, upper = table.div(sizes, axis=0).clip(-1.2, 1.2).to_numpy().T
    ax.hlines(rows, lower, upper, color=BLUE)
    ax.plot(estimate, rows, "o", color=BLUE)
    for ends, arrow in (lower, "<"), (upper, ">"):
        ax.plot(np.where(np.abs(ends) > 1, ends, np.nan), rows, arrow, color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.6)
    figures = ["{:.3g} [{:.3g}, {:.3g}]".format(*row) for row in table.to_numpy()]
    figures = np.where(np.isnan(estimate), "not identified", figures).tolist()
    ax.secondary_yaxis("right").set_yticks(rows, figures)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    label = f"Estimate and {100 * level:g}% interval, each row on its own scale"
    ax.set(xlabel=label, xticks=[0], xlim=(-1.3, 1.3), ylim=(len(rows) - 0.5, -0.5))
    return ax
