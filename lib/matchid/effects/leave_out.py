"""The leave-one-out connected set, on which the leave-out correction can be computed."""

import numpy as np
import pandas as pd

from ..errors import InferenceWarning, InputError
from ..inputs import Columns, as_pandas, require_columns, warn
from .graph import PairGraph, pair_graph, renumber
from .labels import agent_codes, side_columns

# Most panels have some left agents with a single row. These limits decide only when dropping them
# gives a warning: never for a handful or a small share, always for a large share, and in between if
# they outnumber the stayers, as they do when spells have been collapsed.
FEW_SINGLE = 10
SMALL_SHARE = 0.05
LARGE_SHARE = 0.25


def leave_out_set(data: pd.DataFrame, left: Columns, right: Columns) -> pd.DataFrame:
    """Return the rows of the largest leave-one-out connected set.

    This is the largest set of rows whose network of pairs is connected, and stays connected when
    any one left agent is left out. The leave-out (KSS) correction of
    :meth:`MatchEffects.decomposition` needs such a sample.

    An agent who is the only link between two parts of the network keeps the pairs in at most one of
    them. Rows with a missing ID are dropped, and so are left agents with a single row. Drop any
    rows with a missing outcome or covariate before this call, because the set may not stay
    connected if the fit drops them later.

    Parameters
    ----------
    data : DataFrame
        The panel, with one row per observation of a pair.
    left : str or list of str
        The ID column of the side that moves, such as workers. A list of columns is one composite
        ID.
    right : str or list of str
        The ID column or columns of the other side, such as firms.

    Returns
    -------
    DataFrame
        The rows of ``data`` that are in the set, with all their columns, in their original order
        and with their original index. A polars frame gives a polars frame.

    Raises
    ------
    InputError
        If no part of the network stays connected when a left agent is left out.

    Warns
    -----
    InferenceWarning
        If many left agents are dropped because they have a single row.

    See Also
    --------
    MatchEffects.decomposition : Decompose the variance, with the leave-out correction.
    match_effects : Fit the model to the rows that this function returns.

    References
    ----------
    Kline, Saggio and Sølvsten (2020), "Leave-Out Estimation of Variance Components", *Econometrica*
    88(5).

    Examples
    --------
    Only worker 3 links firm C to the others, so that worker is dropped.

    >>> import pandas as pd
    >>> import matchid
    >>> jobs = pd.DataFrame(
    ...     {"worker": [1, 1, 2, 2, 3, 3], "firm": list("ABABBC")}
    ... )
    >>> matchid.leave_out_set(jobs, "worker", "firm")["worker"].tolist()
    [1, 1, 2, 2]
    """
    if not isinstance(data, pd.DataFrame) and hasattr(data, "collect"):
        data = data.collect()  # a query's rows may come in another order each time it runs
    left_names, right_names = side_columns(left, right)
    frame = as_pandas(data)
    require_columns(frame, [*left_names, *right_names])
    left_code, _ = agent_codes(frame, left_names)
    right_code, _ = agent_codes(frame, right_names)
    keep = (left_code >= 0) & (right_code >= 0)
    if not keep.any():
        raise InputError(f"No row has both IDs, {left!r} and {right!r}. Check those columns.")
    graph, pair = pair_graph(renumber(left_code[keep])[1], renumber(right_code[keep])[1])
    if not graph.n_cycles:
        raise InputError(
            "No part of the network of pairs stays connected when a left agent is left out, so "
            "the leave-out correction cannot be computed. It needs agents who change partners in "
            "a loop, such as two workers who are both seen at the same two firms. Use data with "
            "more periods or more movers, and check that each agent keeps the same ID over time."
        )
    keep[keep] = _leave_out_pairs(graph, np.bincount(pair))[pair]
    _warn_of_single_rows(graph, pair)
    return data[keep] if isinstance(data, pd.DataFrame) else data.filter(keep)


def _warn_of_single_rows(graph: PairGraph, pair: np.ndarray) -> None:
    rows = np.bincount(graph.left[pair])
    partners = np.bincount(graph.left)
    single = np.sum(rows == 1)
    stayers = np.sum((rows > 1) & (partners == 1))
    ordinary = np.clip(stayers, SMALL_SHARE * len(rows), LARGE_SHARE * len(rows))
    if single > max(ordinary, FEW_SINGLE):
        warn(
            f"{single:,} of {len(rows):,} left agents were dropped because they have a single "
            "row, in which the agent's effect cannot be told from noise. A variance decomposition "
            "will describe only the other agents. If you collapsed each pair to one row, which "
            "loses every agent who has only one partner, go back to one row for each period. "
            "Otherwise these agents cannot be included.",
            InferenceWarning,
        )


def _leave_out_pairs(graph: PairGraph, count: np.ndarray) -> np.ndarray:
    """Return whether each pair is in the leave-out set, given its count of rows.

    The set's blocks (biconnected components) may be joined only through right agents. So we split
    each left agent into one copy per block. Every valid set then lies in one component, and every
    component that has a cycle is valid after its bridges with a single row are dropped.
    """
    split_left, _ = pd.factorize(graph.left * (graph.block.max() + 1) + graph.block)
    split, pair = pair_graph(split_left, graph.right)
    component = split.component[pair]
    usable = ~graph.bridge | (count > 1)
    rows = np.bincount(component, usable * count)
    has_cycle = np.bincount(component, ~graph.bridge) > 0
    largest = np.where(has_cycle, rows, 0).argmax()
    return usable & (component == largest)


def require_leave_out(graph: PairGraph, repeated: np.ndarray) -> None:
    """Refuse a disconnected network, or one with a bridge that is not a stayer's repeated pair."""
    partners = np.bincount(graph.left)[graph.left]
    faults = []
    if graph.n_components > 1:
        faults.append(f"it has {graph.n_components:,} components with no link between them")
    if np.any(graph.bridge & (partners > 1)):
        faults.append("some movers' pairs are bridges (the only link between two parts)")
    if np.any(~repeated & (partners == 1)):
        faults.append("some left agents have a single row")
    if faults:
        raise InputError(
            "The leave-out correction cannot be computed on this network of pairs: "
            f"{'; '.join(faults)}. Fit again on matchid.leave_out_set(data, left, right), after "
            "dropping the rows that have a missing value or a zero weight."
        )
