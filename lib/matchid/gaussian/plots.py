"""Figures of the results. Import this lazily: it loads matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..plotting import BLUE, DIVERGING, GREY, ORANGE, axes, literal


def plot_matching(matching: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = axes(ax, figsize=(5, 4))
    reach = np.abs(matching.to_numpy()).max()
    image = ax.imshow(matching, cmap=DIVERGING, vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label="Entry of T")
    ax.set_xticks(range(len(matching)), matching.columns)
    ax.set_yticks(range(len(matching)), matching.index)
    ax.set(xlabel="Upstream trait", ylabel="Partner's trait")
    return ax


def plot_ranges(
    values: pd.Series, intervals: pd.DataFrame | None, sets: pd.DataFrame, ax: Axes | None
) -> Axes:
    """Draw values as points, intervals as lines and sets as bands, with arrows where unbounded.

    Parameters differ in their units. So that none looks like zero beside a larger one, each row is
    magnified by the power of ten that brings it nearest the longest, and its label says so.
    """
    ax = axes(ax, figsize=(6, 1.4 + 0.3 * len(values)))
    row = values.index.get_indexer
    ends = ["lower", "upper"]
    drawn = pd.concat([values, sets[ends], None if intervals is None else intervals[ends]], axis=1)
    reach = drawn.abs().replace([0, np.inf], np.nan).max(axis=1)[values.index]
    factors = 10 ** np.floor(np.log10(reach.max() / reach)).fillna(0)
    if values.notna().any():
        label = "Value" if intervals is None else "Estimate"
        ax.plot(values * factors, row(values.index), "o", color=BLUE, label=label, zorder=3)
    if intervals is not None and len(intervals):
        edges = intervals[ends].to_numpy() * factors[intervals.index].to_numpy()[:, None]
        ax.hlines(row(intervals.index), *edges.T, color=BLUE, label="Confidence interval")
    if len(sets):
        edges = sets[ends].to_numpy() * factors[sets.index].to_numpy()[:, None]
        known = np.append(edges[np.isfinite(edges)], [0, *ax.get_xlim()])
        overhang = 0.15 * np.ptp(known)
        clipped = np.clip(edges, known.min() - overhang, known.max() + overhang)
        rows = row(sets.index)
        ax.hlines(rows, *clipped.T, color=ORANGE, linewidth=5, label="Identified set")
        for side, arrow in enumerate("<>"):
            endless = np.isinf(edges[:, side])
            ax.plot(clipped[endless, side], rows[endless], arrow, color=ORANGE, markersize=10)
    ax.axvline(0, color=GREY, linewidth=0.6)
    names = [literal(name) + (f" × {by:,g}" if by > 1 else "") for name, by in factors.items()]
    ax.set_yticks(range(len(values)), names)
    ax.set(xlabel="Parameter value", ylim=(max(len(values), 1) - 0.5, -0.5))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def plot_runs(runs: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = axes(ax, figsize=(5.5, 4))
    for ties, color, label in ((True, BLUE, "Ties"), (False, ORANGE, "Does not tie")):
        chosen = runs[runs["ties"] == ties]
        ax.scatter(chosen["distance"], chosen["shortfall"], color=color, label=label)
    ax.set_xscale("symlog", linthresh=1e-3)
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.set(xlabel="Distance from the first run that ties", ylabel="Shortfall in the criterion")
    ax.legend()
    return ax
