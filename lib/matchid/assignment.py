"""The Shapley-Shubik assignment game: who matches whom, and at what prices."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .arrays import Floats, Integers
from .display import Result, Summary
from .errors import InputError
from .inputs import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The weight of the sellers' best point of the core, against the buyers' best.
_SELLER_WEIGHT = {"buyer-optimal": 0.0, "seller-optimal": 1.0, "midpoint": 0.5}
# A few units in the last place, for the subtraction and the addition that make a bid.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, repr=False, eq=False)
class Assignment(Result):
    """A stable matching and its payoffs, from :func:`solve_assignment`.

    Attributes
    ----------
    pairs : integer array of shape (matches, 2)
        The row and column of each match, by row.
    buyer_payoffs, seller_payoffs : array
        One for each row and for each column; 0 for the unmatched. A seller's payoff is the price.
    total : float
        The surplus of all matches together.
    """

    pairs: Integers
    buyer_payoffs: Floats
    seller_payoffs: Floats
    total: float
    _labels: tuple[pd.Index, pd.Index] | None = None

    def summary(self) -> Summary:
        """The counts, and each match with its division of the surplus."""
        buyers, sellers = self.pairs.T
        rows, columns = self._labels or (None, None)
        facts = {
            "Matches": len(buyers),
            "Unmatched buyers": len(self.buyer_payoffs) - len(buyers),
            "Unmatched sellers": len(self.seller_payoffs) - len(sellers),
            "Total surplus": self.total,
        }
        matches = pd.DataFrame(
            {
                "buyer": buyers if rows is None else rows[buyers],
                "seller": sellers if columns is None else columns[sellers],
                "buyer payoff": self.buyer_payoffs[buyers],
                "seller payoff": self.seller_payoffs[sellers],
            }
        )
        return Summary("Stable matching", facts, {"Matches": matches} if len(matches) else {})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the seller's payoff against the buyer's, a point for each match."""
        from .plotting import BLUE, axes

        ax = axes(ax, figsize=(5, 4))
        buyers, sellers = self.pairs.T
        ax.scatter(self.buyer_payoffs[buyers], self.seller_payoffs[sellers], s=18, color=BLUE)
        ax.set(xlabel="Buyer's payoff", ylabel="Seller's payoff")
        return ax


def solve_assignment(
    surplus: ArrayLike, allow_unmatched: bool = True, prices: str = "buyer-optimal"
) -> Assignment:
    """Find the matching with the greatest total surplus, and payoffs that make it stable.

    Parameters
    ----------
    surplus : array or DataFrame of shape (buyers, sellers)
        What each pair would produce. ``-inf``, or the mask of a masked array, forbids a pair.
        A DataFrame's labels appear in the summary; ``pairs`` holds positions all the same.
    allow_unmatched : bool
        If true, anyone can stay alone for a payoff of 0, and a pair that would produce 0 does.
        If false, everyone on the shorter side must match, even at a loss.
    prices : {"buyer-optimal", "seller-optimal", "midpoint"}
        Which of the stable payoffs to return.

    Notes
    -----
    An agent who must match may have no lowest stable payoff, so a floor is needed. It is 0 for
    the longer side (the sellers in a square market). For anyone on the other side whom no
    unmatched agent bids for, directly or through a chain, it is 0 too, or that side's lowest
    payoff at its own best prices if that is negative.

    The matching is found by one call to scipy, and Ctrl-C takes effect only when that call returns.
    With thousands of agents on each side, that can take from seconds to minutes.

    References
    ----------
    Shapley and Shubik (1971), "The Assignment Game I: The Core", International Journal of Game
    Theory 1, 111-130.

    Examples
    --------
    >>> import matchid
    >>> market = matchid.solve_assignment([[5, 2], [4, 3]], prices="seller-optimal")
    >>> market.pairs.tolist(), market.seller_payoffs.tolist(), market.total
    ([[0, 0], [1, 1]], [5.0, 3.0], 8.0)
    """
    check_choice("prices", prices, _SELLER_WEIGHT)
    values = _surplus_matrix(surplus)
    weight = _SELLER_WEIGHT[prices]
    rows, columns = _best_matching(values, allow_unmatched)
    if values.shape[0] <= values.shape[1]:
        buyer, seller = _payoffs(values, rows, columns, allow_unmatched, weight)
    else:
        seller, buyer = _payoffs(values.T, columns, rows, allow_unmatched, 1 - weight)
    total = float(values[rows, columns].sum())
    return Assignment(np.column_stack([rows, columns]), buyer, seller, total, _labels(surplus))


def _labels(surplus: ArrayLike) -> tuple[pd.Index, pd.Index] | None:
    if isinstance(surplus, pd.DataFrame):
        return surplus.index.to_flat_index(), surplus.columns.to_flat_index()
    return None


def _surplus_matrix(surplus: ArrayLike) -> Floats:
    """The surplus as a checked array, with -inf for a forbidden pair."""
    if hasattr(surplus, "toarray"):
        raise InputError(
            "surplus is a sparse matrix, whose empty cells could be zeros or forbidden pairs. Pass "
            "surplus.toarray(), after putting -inf in the cells of any pairs that cannot match."
        )
    try:
        if np.iscomplexobj(surplus):
            raise TypeError("these are complex.")
        values: Floats = np.asarray(np.ma.asarray(surplus, dtype=float).filled(-np.inf))
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"surplus must be a rectangular table of numbers: {error}") from None
    if values.ndim != 2 or values.size == 0:
        raise InputError(
            f"surplus needs a row for each buyer and a column for each seller, with at least one "
            f"of each, but its shape is {values.shape}."
        )
    unusable = ~(values < np.inf)  # NaN or +inf
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        value = "NaN" if np.isnan(values[row, column]) else "+inf"
        if labels := _labels(surplus):
            row = repr(labels[0].tolist()[row])
            column = repr(labels[1].tolist()[column])
        raise InputError(
            f"surplus is {value} in row {row}, column {column}. "
            "Give a finite number, or -inf to forbid the pair."
        )
    return values


def _best_matching(values: Floats, allow_unmatched: bool) -> tuple[Integers, Integers]:
    from scipy.optimize import linear_sum_assignment  # slow to import

    if allow_unmatched:
        # Two agents "matched" at 0 are two agents alone.
        rows, columns = linear_sum_assignment(np.maximum(values, 0), maximize=True)
        productive = values[rows, columns] > 0
        return rows[productive], columns[productive]
    try:
        return linear_sum_assignment(values, maximize=True)
    except ValueError:
        raise InputError(
            f"No feasible matching: {_obstacle(values)}. "
            "Allow more pairs, or pass allow_unmatched=True."
        ) from None


def _obstacle(values: Floats) -> str:
    """Why the shorter side cannot all match."""
    for side, table in (("row", values), ("column", values.T)):
        barred = np.flatnonzero(np.isinf(table).all(axis=1))
        if len(barred) and table.shape[0] <= table.shape[1]:
            return f"{side} {barred[0]} must match, but all its pairs are forbidden"
    return "the allowed pairs cannot give everyone on the shorter side a partner"


def _payoffs(
    values: Floats, rows: Integers, columns: Integers, allow_unmatched: bool, column_weight: float
) -> tuple[Floats, Floats]:
    """Payoffs of the rows and of the columns, where the columns are the longer side.

    A matched column's stable payoffs run from its own lowest to what the pair produces less its
    row's lowest. It gets the mean of those two ends, with ``column_weight`` on the second.
    """
    n_rows, n_columns = values.shape
    produced = values[rows, columns]
    column_low = row_low = np.zeros(len(rows))  # an end that is not used is not computed
    if column_weight < 1 or not allow_unmatched:
        column_low = _lowest_payoffs(values, rows, columns, floor=0.0)
    if column_weight > 0:
        row_low = _lowest_payoffs(values.T, columns, rows, 0.0 if allow_unmatched else -np.inf)
        if np.isinf(row_low).any():  # these rows need the floor that solve_assignment describes
            floor = min(0.0, (produced - column_low).min())
            row_low = np.where(np.isinf(row_low), floor, row_low)
            row_low = _lowest_payoffs(values.T, columns, rows, row_low)
    price = (1 - column_weight) * column_low + column_weight * (produced - row_low)
    price = np.clip(price, 0, produced if allow_unmatched else None)  # against rounding
    row_payoffs = np.zeros(n_rows)
    row_payoffs[rows] = produced - price
    column_payoffs = np.zeros(n_columns)
    column_payoffs[columns] = price
    return row_payoffs, column_payoffs


def _lowest_payoffs(
    values: Floats, rows: Integers, columns: Integers, floor: float | Floats
) -> Floats:
    """The least that each matched column can get without some row outbidding its partner.

    A row that is alone would pay the whole surplus, and one that pays v for its own column would
    pay v + gain for another. The lowest prices that meet all such bids are longest paths in the
    gains, found by Bellman-Ford.
    """
    produced = values[rows, columns]
    bids = values[:, columns]
    gains = bids[rows] - produced[:, None]
    outside_bid = np.delete(bids, rows, axis=0).max(axis=0, initial=-np.inf)
    lowest = np.maximum(floor, outside_bid)
    # Rounding can make a cycle of ties look profitable.
    slack = _ROUNDING * np.abs(produced)
    raised = np.flatnonzero(np.isfinite(lowest))
    for _ in range(len(rows)):
        if not len(raised):
            break
        best_bid = (gains[raised] + lowest[raised, None]).max(axis=0)
        raised = np.flatnonzero(best_bid > lowest + slack)
        lowest[raised] = best_bid[raised]
    return lowest
