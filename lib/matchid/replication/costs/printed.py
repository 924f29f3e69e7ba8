"""Compare our Monte Carlo results with the published tables of Otani (2024)."""

import numpy as np
import pandas as pd

from ...datasets import load_dataset
from ...montecarlo import summarize
from ..claims import Claim
from .trials import REPLICATIONS

CELL = ["table", "beta2", "n", "model", "quantity", "statistic"]
# Half of the last digit: the note prints two decimals.
ROUNDING = 0.005
# Two independent simulations differ by more in 0.3% of cells, if their difference is normal.
STANDARD_ERRORS = 3
# The share of a group's cells that must agree. It is a convention, and below 99.7% because the
# cells of a table share their markets, so that one unlucky market can move many of them.
SHARE = 0.85


def cell_statistics(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the bias, RMSE and mean number unmatched for each design of the note's tables.

    Parameters
    ----------
    runs : DataFrame
        From :func:`run_cells`.

    Returns
    -------
    DataFrame
        One row per number, with its ``value`` and Monte Carlo standard error ``se``. The
        unmatched counts have an empty model and search.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> cells = costs.note_cells().query("table == 6 and n == 10 and beta2 == -2")
    >>> runs = costs.run_cells(cells, ["exact"], replications=5, workers=1)
    >>> costs.cell_statistics(runs)["statistic"].tolist()
    ['bias', 'rmse', 'bias', 'rmse', 'mean']
    """
    design = ["table", "case", "ir_weight", "beta2", "n"]
    estimators = [*design, "model", "search"]
    parts = []
    for quantity in ("beta1", "beta2"):
        found = summarize(runs, estimators, f"{quantity}_error")
        for statistic in ("bias", "rmse"):
            part = found[estimators].assign(
                quantity=quantity,
                statistic=statistic,
                value=found[statistic],
                se=found[f"{statistic}_se"],
            )
            parts.append(part)
    markets = runs.drop_duplicates([*design, "replication"])
    counts = markets.groupby(design, sort=False)["unmatched"].agg(value="mean", se="sem")
    counts = counts.reset_index().assign(
        model="", search="", quantity="unmatched", statistic="mean"
    )
    return pd.concat([*parts, counts], ignore_index=True)


def compare_with_print(statistics: pd.DataFrame) -> pd.DataFrame:
    """Add the note's published value, and the gap that simulation error would explain.

    A cell ``agrees`` if ours is within three standard errors of the difference, plus rounding:

        |value − printed| ≤ tolerance = 3 sqrt(se² + printed_se²) + 0.005.

    The standard error of a printed bias follows from the RMSE printed with it. Every other one is
    taken to equal ours. Designs that the note lacks get no ``printed``, ``tolerance`` or
    ``agrees``.

    Parameters
    ----------
    statistics : DataFrame
        From :func:`cell_statistics`.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> design = "table == 6 and n == 100 and beta2 == -1.6"
    >>> cells = costs.note_cells().query(design)
    >>> runs = costs.run_cells(cells, ["exact"], replications=2, workers=1)
    >>> costs.compare_with_print(costs.cell_statistics(runs))["printed"].tolist()
    [0.38, 0.54, 0.19, 0.37, 33.29]
    """
    printed = load_dataset("otani2024_tables").fillna({"model": ""})
    printed = printed[[*CELL, "value"]].rename(columns={"value": "printed"})
    cells = statistics.merge(printed, on=CELL, how="left")
    printed_se = _printed_standard_errors(cells, printed)

    is_published = cells["printed"].notna()
    tolerance = STANDARD_ERRORS * np.hypot(cells["se"], printed_se) + ROUNDING
    agrees = (cells["value"] - cells["printed"]).abs() <= tolerance
    return cells.assign(
        printed_se=printed_se.where(is_published),
        tolerance=tolerance.where(is_published),
        agrees=agrees.astype("boolean").where(is_published),
    )


def _printed_standard_errors(cells: pd.DataFrame, printed: pd.DataFrame) -> pd.Series:
    """Return the Monte Carlo standard error of each published cell, from R = 100 markets.

    For a bias it is sqrt((rmse² − bias²) / (R − 1)), and for any other cell it is ours. But whole
    numbers whose mean has the fractional part p must vary, even if ours were all equal. So a mean
    count gets at least sqrt(p (1 − p) / (R − 1)).
    """
    rmse_beside_bias = printed.query("statistic == 'rmse'").assign(statistic="bias")
    rmse = cells[CELL].merge(rmse_beside_bias, on=CELL, how="left")["printed"]
    variance = (rmse**2 - cells["printed"] ** 2).clip(lower=0)
    se = np.sqrt(variance / (REPLICATIONS - 1)).fillna(cells["se"])

    p = (cells["printed"] % 1).where(cells["quantity"] == "unmatched", 0.0)
    return np.maximum(se, np.sqrt(p * (1 - p) / (REPLICATIONS - 1)))


def cells_claim(
    item: str,
    compared: pd.DataFrame,
    reason: str,
    share: float = SHARE,
    *,
    main: bool = False,
    place: float = 0,
    evidence: str | None = None,
) -> Claim:
    """Return the claim that rows of :func:`compare_with_print` agree with the note's values.

    Only the 400-step search is compared, since the note used it. Designs that the note lacks are
    left out.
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
        evidence=evidence,
    )
