"""What the tables of Otani (2024) would hold if the four models wrote to one array.

In ``ohtanilson/identification_of_matching_costs`` at commit af21d4c, ``compute_two_param.jl`` runs
the four models on threads (line 13), and ``maxscore_mc2`` declares its array of estimates global
(line 694 of the file of functions). We did not run that code: the order of the writes is inferred
from each model's amount of work.
"""

import numpy as np
import pandas as pd

from ...errors import InputError

DESIGN = ["table", "beta2", "n", "search"]
MARKET = [*DESIGN, "replication"]
RUN = [*MARKET, "model"]
ERRORS = ["beta1_error", "beta2_error"]


def share_array(runs: pd.DataFrame) -> pd.DataFrame:
    """Give each model the estimates that would be in a shared array when that model finishes.

    We take model U to be the slowest. So its column is intact, and UT's holds U's estimates. T and
    None end together, and hold U's estimates as far as U has got by then, and None's in the other
    markets. With u_i unmatched agents on each side of market i, U has reached market j if

        sum(work(n + u_i), i ≤ j) ≤ sum(work(n − u_i), all i),    work(N) = N(N − 1)/2.

    The book's "Matching costs: the tables in full" gives the argument. Nothing here is fitted.

    Parameters
    ----------
    runs : DataFrame
        From :func:`run_cells`, with models U and None in each design that has any other than U.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> cells = costs.note_cells().query("table == 4 and n == 10 and beta2 == -1")
    >>> shared = costs.share_array(costs.run_cells(cells, ["exact"], 5, workers=1))
    >>> errors = shared.pivot(index="replication", columns="model")["beta1_error"]
    >>> errors["UT"].equals(errors["U"]), errors["T"].equals(errors["None"])
    (True, True)
    """
    reached = runs[MARKET].merge(_progress_of_u(runs), how="left")["reached"]
    holds_u = runs["model"].isin(["U", "UT"]).to_numpy() | reached.eq(True)
    last_writer = runs[MARKET].assign(model=np.where(holds_u, "U", "None"))
    written = last_writer.merge(runs[RUN + ERRORS], how="left")[ERRORS]
    if reached.isna().any() or written.isna().any(axis=None):
        raise InputError(
            "The shared array holds the estimates of models U and None, which some of these "
            "designs lack. Include both models in the cells that you pass to run_cells()."
        )
    labels = runs[[*RUN, "case", "ir_weight", "unmatched"]]
    return labels.assign(**{name: written[name].to_numpy() for name in ERRORS})


def _progress_of_u(runs: pd.DataFrame) -> pd.DataFrame:
    """Return whether model U has ``reached`` each market when model None finishes its design."""
    model_u = runs[runs["model"] == "U"].sort_values("replication")
    designs = [model_u[key] for key in DESIGN]
    done_by_u = _work(model_u["n"] + model_u["unmatched"]).groupby(designs).cumsum()
    total_of_none = _work(model_u["n"] - model_u["unmatched"]).groupby(designs).transform("sum")
    return model_u[MARKET].assign(reached=done_by_u <= total_of_none)


def _work(rows: pd.Series) -> pd.Series:
    """Return the number of pairs of rows that the maximum score objective compares."""
    return rows * (rows - 1) / 2
