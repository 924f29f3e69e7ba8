"""Tables and a figure that set our Monte Carlo results beside those of Otani (2024).

The functions that compare with the note take rows of :func:`compare_with_print`.
"""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...score import MaxScore
from .market import MODELS
from .printed import ROUNDING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


SYMBOLS = {"beta1": "β₁", "beta2": "β₂"}
SEARCH_NAMES = {"evolution": "400 steps", "exact": "exact"}
# The heading of each kind of result. The second is that of runs passed through share_array.
SOURCES = {"evolution": "400 steps", "evolution, shared array": "Shared array", "exact": "Exact"}
# A character, so that the mark needs no colour and survives on paper and in a CSV file.
DISAGREES = "†"


def marked_cells(compared: pd.DataFrame) -> pd.DataFrame:
    """Write the note's results and ours as "bias (RMSE)", and mark ours where they disagree.

    Returns
    -------
    DataFrame
        Indexed by table, quantity, model, beta2 and n, in the order of the note's rows. The column
        "Note" is followed by one column per search. A dagger follows each of our numbers that
        differs from the note's by more than its tolerance.
    """
    cells = compared[compared["quantity"] != "unmatched"]
    cells = cells.assign(model=pd.Categorical(cells["model"], MODELS))
    design = ["table", "quantity", "model", "beta2", "n"]
    wide = cells.pivot(index=design, columns=["search", "statistic"])
    wide = wide.sort_index(ascending=[True, True, True, False, True])

    searches = [search for search in SOURCES if search in set(cells["search"])]
    table = pd.DataFrame({"Note": _bias_and_rmse(wide["printed"][searches[0]])}, wide.index)
    for search in searches:
        # A design that the note lacks neither agrees nor disagrees.
        disagrees = wide["agrees"][search].astype("boolean").eq(False).fillna(False)
        table[SOURCES[search]] = _bias_and_rmse(wide["value"][search], disagrees)
    return table


def side_by_side(compared: pd.DataFrame) -> pd.DataFrame:
    """Return one of the note's tables, with "bias (RMSE)" as published and under each search."""
    cells = compared[compared["quantity"] != "unmatched"].pivot(
        index=["model", "beta2", "n"], columns=["quantity", "search", "statistic"]
    )
    cells = cells.sort_index(ascending=[True, False, True]).reindex(MODELS, level="model")
    table = cells.index.to_frame(index=False, name=["Model", "β₂", "n"])
    for quantity, symbol in SYMBOLS.items():
        table[f"{symbol} print"] = _bias_and_rmse(cells["printed"][quantity]["evolution"])
        for search, name in SEARCH_NAMES.items():
            table[f"{symbol} {name}"] = _bias_and_rmse(cells["value"][quantity][search])
    return table


def agreement_table(compared: pd.DataFrame) -> pd.DataFrame:
    """Count the published cells and the percentage that agree, by statistic and model."""
    published = compared[compared["printed"].notna()]
    rows = []
    for statistic, label in (("bias", "Bias"), ("rmse", "RMSE")):
        for model in MODELS:
            cells = published[(published["statistic"] == statistic) & (published["model"] == model)]
            if len(cells):
                agrees = cells.groupby("search")["agrees"]
                row = {"Statistic": label, "Model": model, "Cells": agrees.size().max()}
                for search, share in agrees.mean().items():
                    row[f"Agree, {SEARCH_NAMES[search]} (%)"] = 100 * share
                rows.append(row)
    return pd.DataFrame(rows)


def plot_agreement(compared: pd.DataFrame) -> "Figure":
    """Plot our biases against the note's, with one row per model and one column per search.

    Each panel holds the biases of both coefficients. Those that disagree are drawn as crosses.
    """
    import matplotlib.pyplot as plt

    from ...plotting import BLUE, GREY, RED

    cells = compared[compared["printed"].notna() & (compared["statistic"] == "bias")]
    searches = [search for search in SOURCES if search in set(cells["search"])]
    figure, panels = plt.subplots(
        len(MODELS),
        len(searches),
        figsize=(6.5, 8.2),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for ax, (model, search) in zip(panels.flat, product(MODELS, searches), strict=True):
        shown = cells[(cells["model"] == model) & (cells["search"] == search)]
        agrees = shown["agrees"].to_numpy(dtype=bool)
        points = shown[["printed", "value"]].to_numpy()
        ax.axline((0, 0), (0.1, 0.1), color=GREY, linewidth=0.6)
        ax.plot(*points[agrees].T, ".", color=BLUE, markersize=2, alpha=0.6, label="Agrees")
        ax.plot(*points[~agrees].T, "x", color=RED, markersize=3, mew=0.5, label="Disagrees")
        ax.set_title(f"{model}: {SOURCES[search].lower()}")
        _stretch_near_zero(ax)
    figure.supxlabel("The note's bias", fontsize="medium")
    figure.supylabel("Our bias", fontsize="medium")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, markerscale=2.5)
    return figure


def _stretch_near_zero(ax: "Axes") -> None:
    """Put both axes on an asinh scale: most biases are small, and a few are ten times larger."""
    import matplotlib.pyplot as plt

    ax.set_xscale("asinh", linear_width=0.5)
    ax.set_yscale("asinh", linear_width=0.5)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(plt.FixedLocator([-5, -1, 0, 1, 5]))
        axis.set_major_formatter(lambda tick, _: f"{tick:g}".replace("-", "−"))
        axis.set_minor_locator(plt.NullLocator())


def performance_table(record: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    """Return rows of :func:`performance` as a table, with ± each Monte Carlo standard error.

    ``labels`` maps the columns of the design to their headings. For a share of k in R markets, the
    standard error is sqrt(p (1 − p) / (R + 4)) with p = (k + 2) / (R + 4). The two added outcomes
    of each kind keep a share of 0 or 1 from looking certain.
    """
    names = {**labels, "estimator": "Estimator", "markets": "Markets"}
    table = record[list(names)].rename(columns=names)
    places = 3 if record.bias_se.min() < ROUNDING else 2  # so that none prints as 0.00
    table["Bias"] = _plus_or_minus(record.bias, record.bias_se, places)
    table["RMSE"] = record.rmse
    for key, heading in (("covered", "Covered (%)"), ("rejected", "Check rejects (%)")):
        if key in record:
            p = (record[key] * record.markets + 2) / (record.markets + 4)
            se = np.sqrt(p * (1 - p) / (record.markets + 4))
            table[heading] = _plus_or_minus(100 * record[key], 100 * se, places=0)
    return table


def _plus_or_minus(values: pd.Series, standard_errors: pd.Series, places: int) -> list[str]:
    return [
        "" if np.isnan(value) else f"{value:z.{places}f} ± {se:.{places}f}".replace("-", "−")
        for value, se in zip(values, standard_errors, strict=True)
    ]


def closed_sides(fit: MaxScore, wall: float) -> str:
    """Return in words which bounds of the last coefficient lie strictly inside ±``wall``."""
    has_lower, has_upper = fit.bounds.iloc[-1].abs() < wall
    if has_lower:
        return "both bounds" if has_upper else "lower only"
    return "upper only" if has_upper else "no bound"


def _bias_and_rmse(cells: pd.DataFrame, disagrees: pd.DataFrame | None = None) -> list[str]:
    """Return each row as "bias (RMSE)", marking any number that disagrees with the note."""
    text = cells.map(lambda value: f"{value:z.2f}".replace("-", "−"))
    if disagrees is not None:
        text = text.mask(disagrees, text + DISAGREES)
    return [f"{row.bias} ({row.rmse})" for row in text.itertuples()]
