"""Contour maps of the score, like Figures 1 to 3 of Otani (2024)."""

from typing import TYPE_CHECKING

import numpy as np

from ...score.maxscore.exact import maximise_exact
from ...score.maxscore.inequalities import build_inequalities
from .market import Market
from .trials import BOX

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.contour import QuadContourSet

Window = tuple[tuple[float, float], tuple[float, float]]

GRID = 121  # points along each axis
# The score falls by a few points near its peak and by thousands further off. Equal steps would
# give most of a map one colour, so each step is about three times the last.
SHORTFALLS = (0, 3, 10, 30, 100, 300, 1000, 3000)
VISIBLE = 0.05  # the maximisers are circled if they span less than this share of both axes


def plot_score(
    market: Market, model: str, ir_weight: float, window: Window, ax: "Axes"
) -> "QuadContourSet":
    """Draw contours of how far the score lies below its maximum, as a function of β₁ and β₂.

    The set of maximisers within the note's search box is red, with a ring around it if it is too
    small to see. A cross marks the true coefficients. All maps use the same colour scale.

    Parameters
    ----------
    market : Market
        The simulated market, from :func:`simulate_market`.
    model : {"UT", "T", "U", "None"}
        What the data hold besides the matches: the unmatched agents (U), the transfers (T), both,
        or neither.
    ir_weight : float
        The weight λ on individual rationality.
    window : pair of pairs
        The range of β₁ to show, and that of β₂.
    ax : matplotlib.axes.Axes
        The axes to draw on.

    Returns
    -------
    QuadContourSet
        The filled contours, from which matplotlib can draw a colour bar.
    """
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    from ...plotting import RED

    inequalities = build_inequalities(*market.arrays(model), ir_weight=ir_weight)
    best = maximise_exact(inequalities, BOX)
    beta1 = np.linspace(*window[0], GRID)
    beta2 = np.linspace(*window[1], GRID)
    scores = np.array([inequalities.profile([0.0, height], 0, beta1) for height in beta2])
    # Ties can lift the score above the maximum on a line, which has no area to colour.
    shortfall = np.maximum(best.score - scores, 0)

    colours = colormaps["YlGnBu"](np.linspace(0, 0.85, len(SHORTFALLS)))
    filled = ax.contourf(beta1, beta2, shortfall, SHORTFALLS, colors=colours, extend="max")
    ax.add_collection(PolyCollection(list(best.simplices), color=RED, linewidth=2.5))
    if (np.ptp(best.bounds, axis=1) < VISIBLE * np.ptp(window, axis=1)).all():
        ax.plot(*best.point, "o", color=RED, fillstyle="none", markersize=11, markeredgewidth=1.5)
    ax.plot(*market.truth, "P", color="black", markeredgecolor="white", markersize=8)
    ax.set(xlim=window[0], ylim=window[1], xlabel="$β_1$", ylabel="$β_2$")
    return filled
