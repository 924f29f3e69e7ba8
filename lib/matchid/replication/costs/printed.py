"""Our Monte Carlo results against the printed tables of Otani (2024)."""

import numpy as np
import pandas as pd

from ...datasets import load_dataset
from ...montecarlo import summarize
from ..claims import Claim
from .trials import REPLICATIONS

CELL = ["table", "beta2", "n", "model", "quantity", "statistic"]
# The note prints two decimals.
ROUNDING = 0.005
STANDARD_ERRORS = 3
# The cells of a table share their markets, so one unlucky market can move many of them.
SHARE = 0.85


def cell_statistics(runs: pd.DataFrame) -> pd.DataFrame:
    """Bias, RMSE and mean unmatched count for each design of the note's tables.

    Parameters
    ----------
    runs : DataFrame
        From :func:`run_cells`.

    Returns
    -------
    DataFrame
        A row for each number, with its ``value`` and Monte Carlo standard error ``se``. The
        unmatched counts have an empty model and search.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> cells = costs.note_cells().query("table == 6 and n == 10 and beta2 == -2")
    >>> runs = costs.run_cells(cells, ["exact"], replications=5, workers=1)
    >>> costs.cell_statistics(runs)["statistic"].tolist()
    ['bias', 'rmse', 'bias', 'rmse', 'mean']
    """
    keys = ["table", "case", "ir_weight", "beta2", "n"]
    parts = []
    for quantity in ("beta1", "beta2"):
        found = summarize(runs, [*keys, "model", "search"], f"{quantity}_error")
        for statistic in ("bias", "rmse"):
            numbers = {"value": found[statistic], "se": found[f"{statistic}_se"]}
            labels = found[[*keys, "model", "search"]]
            parts.append(labels.assign(quantity=quantity, statistic=statistic, **numbers))
    markets = runs.drop_duplicates([*keys, "replication"])
    counts = markets.groupby(keys, sort=False)["unmatched"].agg(value="mean", se="sem")
    labels = {"model": "", "search": "", "quantity": "unmatched", "statistic": "mean"}
    return pd.concat([*parts, counts.reset_index().assign(**labels)], ignore_index=True)


def compare_with_print(statistics: pd.DataFrame) -> pd.DataFrame:
    """Add the printed value, and the gap that two independent simulations would explain.

    The ``tolerance`` is three standard errors of the difference, plus the note's rounding. The
    standard error of a printed bias follows from the RMSE printed with it. Every other one is
    taken to equal ours. Designs that are not in print get no ``printed``, ``tolerance`` or
    ``agrees``.

    Parameters
    ----------
    statistics : DataFrame
        From :func:`cell_statistics`.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> cells = costs.note_cells().query("table == 6 and n == 100 and beta2 == -1.6")
    >>> runs = costs.run_cells(cells, ["exact"], replications=2, workers=1)
    >>> costs.compare_with_print(costs.cell_statistics(runs))["printed"].tolist()
    [0.38, 0.54, 0.19, 0.37, 33.29]
    """
    printed = load_dataset("otani2024_tables").fillna({"model": ""})
    printed = printed[[*CELL, "value"]].rename(columns={"value": "printed"})
    rmse = printed.query("statistic == 'rmse'").assign(statistic="bias")
    cells = statistics.merge(printed, on=CELL, how="left")
    printed_rmse = cells[CELL].merge(rmse, on=CELL, how="left")["printed"]

    variance = (printed_rmse**2 - cells["printed"] ** 2).clip(lower=0)
    theirs = np.sqrt(variance / (REPLICATIONS - 1)).fillna(cells["se"])
    # Whole numbers with a mean of 0.02 must vary, even if ours were all 0.
    fraction = (cells["printed"] % 1).where(cells["quantity"] == "unmatched", 0.0)
    theirs = np.maximum(theirs, np.sqrt(fraction * (1 - fraction) / (REPLICATIONS - 1)))

    in_print = cells["printed"].notna()
    tolerance = STANDARD_ERRORS * np.hypot(cells["se"], theirs) + ROUNDING
    agrees = (cells["value"] - cells["printed"]).abs() <= tolerance
    return cells.assign(
        printed_se=theirs.where(in_print),
        tolerance=tolerance.where(in_print),
        agrees=agrees.astype("boolean").where(in_print),
    )


def cells_claim(
    item: str,
    compared: pd.DataFrame,
    reason: str,
    share: float = SHARE,
    *,
    main: bool = False,
    place: float = 0,
) -> Claim:
    """The claim that rows of :func:`compare_with_print` agree with print under the note's search.

    Rows from the exact search, and designs that are not in print, are left out.
    """
    cells = compared[compared["printed"].notna() & (compared["search"] != "exact")]
    return Claim(
        item,
        printed=cells["printed"].to_numpy(),
        computed=cells["value"].to_numpy(),
        reason=reason,
        tolerance=cells["tolerance"].to_numpy(),
        share=share,
        rule=f"{STANDARD_ERRORS} combined standard errors",
        main=main,
        place=place,
    )
