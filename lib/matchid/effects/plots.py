"""Figures of match effects. Import this lazily: it loads matplotlib."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm

from ..plotting import BLUE, DIVERGING, GREY, ORANGE, axes, literal
from .graph import renumber
from .labels import Side
from .model import Model

# What stays legible in a figure seven inches wide.
MAX_LONG_SIDE = 120  # agents, in a heatmap with a cell for each pair
MAX_SHORT_SIDE = 40
MAX_TICKS = 30
MAX_INTERVALS = 200
MAX_LABEL = 40  # characters
MAX_UPRIGHT = 52  # characters in all the labels of the horizontal axis, before they are turned

GROUPS = 10  # into which a larger side is cut
PALE = 4  # the colour scale spans at least this many times a cell's margin of error
ROUNDING = 1e-11  # of the range of the agents' effects: match effects this small are zero


def heatmap(ax: Axes | None, model: Model) -> Axes:
    """Draw one cell per pair if the design is small, and otherwise means by groups of agents."""
    graph = model.graph
    parts = model.parts
    fewer, more = sorted([graph.n_left, graph.n_right])
    whole = more <= MAX_LONG_SIDE and fewer <= MAX_SHORT_SIDE
    shown = whole | ~graph.bridge | (not graph.n_cycles)
    row, rows = _places(graph.left[shown], parts.left, graph.left_component, whole)
    column, columns = _places(graph.right[shown], parts.right, graph.right_component, whole)
    match = parts.match[shown]
    pairs, means, by_chance = _cells(row, column, match)
    chance = np.nanmedian(by_chance)

    ax = axes(ax, figsize=(7, min(2.5 + 0.2 * len(means), 7)))
    # The colour scale must not magnify rounding error, or the sampling noise in a cell's mean.
    size = np.ptp(np.r_[parts.left, parts.right])
    largest = max(np.nanmax(np.abs(means)), 0 if whole else PALE * chance)
    additive = largest <= ROUNDING * size
    norm = CenteredNorm(0, (size or 1.0) if additive else largest)
    label = f"{'Match' if whole else 'Mean match'} effect on {model.outcome}"
    ax.figure.colorbar(ax.pcolormesh(means, cmap=DIVERGING, norm=norm), label=literal(label))
    remarks = []
    if not graph.n_cycles:
        remarks.append("The design has no cycles, so no match effects to identify")
    elif additive:
        remarks.append("All of these match effects are zero")
    elif not whole:
        remarks.append(
            f"Means of the {len(match):,} pairs on cycles, "
            f"{np.nanmin(pairs):,.0f} to {np.nanmax(pairs):,.0f} a cell\n"
            f"Chance alone gives the median cell about ±{chance:.2g}, "
            f"and the noisiest ±{np.nanmax(by_chance):.2g}"
        )
    if whole and graph.bridge.any():
        dot = 9 if max(means.shape) <= MAX_TICKS else 3
        ax.scatter(column[graph.bridge] + 0.5, row[graph.bridge] + 0.5, dot, "black", linewidths=0)
        remarks.append("Dots mark bridges, which are zero by construction")
    ax.set_title("\n".join(remarks), fontsize="medium")
    _label_agents(ax.yaxis, model.labels.left, rows)
    if _label_agents(ax.xaxis, model.labels.right, columns) > MAX_UPRIGHT:
        ax.tick_params(axis="x", labelrotation=90)
    return ax


def intervals(ax: Axes | None, model: Model, table: pd.DataFrame, level: float) -> Axes:
    """Draw the intervals of the pairs that are not bridges, ranked and thinned if many."""
    graph = model.graph
    labels = model.labels
    ranked = table[~graph.bridge].sort_values("estimate", kind="stable")
    ranks = np.linspace(0, len(ranked) - 1, min(len(ranked), MAX_INTERVALS)).round().astype(int)
    shown = ranked.iloc[ranks]
    few = len(ranked) <= MAX_TICKS

    ax = axes(ax, figsize=(7, 1.8 + 0.17 * len(ranked) if few else 5))
    size = 5 if few else 2
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(ranks + 1, shown["lower"], shown["upper"], color=BLUE, linewidth=size / 4, alpha=0.6)
    ax.plot(shown["estimate"], ranks + 1, "o", color=BLUE, markersize=size, label="Estimate")
    ax.plot(shown["shrunk"], ranks + 1, "x", color=ORANGE, markersize=size, label="Shrunk")
    ax.legend(loc="lower right", markerscale=5 / size)
    ax.set_xlabel(literal(f"Match effect on {model.outcome}, with {100 * level:g}% interval"))
    if few:
        lefts = labels.left.names(graph.left[shown.index])
        rights = labels.right.names(graph.right[shown.index])
        names = [f"{_short(i)}, {_short(j)}" for i, j in zip(lefts, rights, strict=True)]
        ax.set_yticks(ranks + 1, names, fontsize="small")
        ax.set_ylabel(literal(f"{labels.left.title}, {labels.right.title}"))
    else:
        ax.set_ylabel("Rank of the pair")
    remarks = []
    if len(shown) < len(ranked):
        remarks.append(f"{len(shown)} evenly spaced ranks of {len(ranked):,} pairs")
    if graph.bridge.any():
        remarks.append(f"Bridges left out: {graph.bridge.sum():,}")
    ax.set_title(". ".join(remarks), fontsize="medium")
    return ax


def decomposition(ax: Axes | None, model: Model, table: pd.DataFrame, level: float) -> Axes:
    """Draw a plug-in and a corrected bar for each component of the variance."""
    ax = axes(ax, figsize=(7, 3.4))
    place = np.arange(len(table))
    ax.barh(place - 0.2, table["plug_in"], 0.38, color=ORANGE, label="Plug-in")
    ax.barh(place + 0.2, table["corrected"], 0.38, color=BLUE, label="Corrected")
    interval = f"{100 * level:g}% interval"
    ax.hlines(place + 0.2, table["lower"], table["upper"], color="black", label=interval)
    ax.axvline(0, color=GREY, linewidth=0.8)
    sides = [f"{_short(title)} effects" for title in model.labels.titles]
    ax.set_yticks(place, [*sides, "sorting", "match", "noise"])
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(literal(f"Part of the variance of {model.outcome}"))
    ax.legend()
    if table["corrected"].isna().any():
        ax.set_title("The corrected noise holds match quality too", fontsize="medium")
    return ax


def _cells(
    row: np.ndarray, column: np.ndarray, match: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's count of pairs, their mean, and its margin of error. Empty cells are NaN.

    The margin is two standard errors, under the hypothesis that the true mean is zero.
    """
    shape = (row.max() + 1, column.max() + 1)
    cell = np.ravel_multi_index((row, column), shape)
    pairs, sums, squares = (
        np.bincount(cell, values, np.prod(shape)).reshape(shape)
        for values in (None, match, match**2)
    )
    pairs = np.where(pairs > 0, pairs, np.nan)
    return pairs, sums / pairs, 2 * np.sqrt(squares) / pairs


def _places(
    agent: np.ndarray, effect: np.ndarray, component: np.ndarray, whole: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each pair's place on one side's axis, and the agents in order unless they are grouped."""
    used, agent = renumber(agent)
    if whole or len(used) <= MAX_TICKS:
        order = np.lexsort((effect[used], component[used]))
        return order.argsort()[agent], used[order]
    rank = effect[used].argsort().argsort()
    return (rank * GROUPS // len(used))[agent], None


def _label_agents(axis: Axis, side: Side, codes: np.ndarray | None) -> int:
    """Label the groups, or as many agents as fit, and return the labels' total length."""
    if codes is None:
        axis.set_ticks(np.arange(GROUPS) + 0.5, [str(k + 1) for k in range(GROUPS)])
        axis.set_label_text(literal(f"{side.title} (tenths by own effect, lowest first)"))
        return GROUPS
    step = math.ceil(len(codes) / MAX_TICKS)
    names = [_short(name) for name in side.names(codes[::step])]
    axis.set_ticks(np.arange(0, len(codes), step) + 0.5, names, fontsize="small")
    thinned = f"; one in {step} labelled" if step > 1 else ""
    axis.set_label_text(literal(f"{side.title} (by own effect{thinned})"))
    return sum(map(len, names))


def _short(name: str) -> str:
    return literal(name if len(name) <= MAX_LABEL else name[: MAX_LABEL - 1] + "…")
