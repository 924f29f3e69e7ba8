"""Pictures of the check of fit and of the estimates. Import this lazily: it loads matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...plotting import BLUE, GREY, RED, SKY, axes, literal


def plot_check(shares: pd.DataFrame, ax: Axes | None) -> Axes:
    """The first row of ``shares`` is the data's, and the others are simulated markets'."""
    ax = axes(ax, figsize=(6.5, 3.2))
    simulated, rows = shares.iloc[1:], np.arange(shares.shape[1])
    scores = ((shares - shares.mean()) / (shares.std() + 1e-12)).to_numpy()
    heights = rows + np.linspace(-0.2, 0.2, len(simulated))[:, None]
    ax.plot(scores[1:].ravel(), heights.ravel(), ".", color=SKY, alpha=0.5, label="Simulated")
    ax.plot(scores[0], rows, "D", color=RED, markeredgecolor="white", label="Data")
    ax.set_yticks(rows, labels=shares.columns)
    ax.set_ylim(len(rows) - 0.5, -1.1)
    ax.set_xlabel("Share that would gain (standard deviations from the mean)")
    ax.legend(loc="upper center", ncols=2)
    return ax


def plot_intervals(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Each row has a scale of its own, since a cost can be many times a slope."""
    ax, rows = axes(ax, figsize=(6.5, 1.2 + 0.55 * len(table))), np.arange(len(table))
    sizes = table.abs().replace(np.inf, np.nan).max(axis=1)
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
