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


# The weight on the seller-optimal point of the core. The rest is on the buyer-optimal point.
_SELLER_WEIGHT = {"buyer-optimal": 0.0, "seller-optimal": 1.0, "midpoint": 0.5}
# The relative rounding error allowed in a bid, which takes one subtraction and one addition.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, repr=False, eq=False)
class Assignment(Result):
    """A stable matching and its payoffs, as returned by :func:`solve_assignment`.

    Attributes
    ----------
    pairs : numpy.ndarray of int, of shape (matches, 2)
        The positions of the buyer (row) and the seller (column) of each match, sorted by buyer.
    buyer_payoffs : numpy.ndarray
        The payoff of each buyer, which is 0 for an unmatched buyer.
    seller_payoffs : numpy.ndarray
        The payoff of each seller, which is the seller's price. It is 0 for an unmatched seller.
    total : float
        The total surplus of all the matches.
    """

    pairs: Integers
    buyer_payoffs: Floats
    seller_payoffs: Floats
    total: float
    _labels: tuple[pd.Index, pd.Index] | None = None

    def summary(self) -> Summary:
        """Summarise the matching, and show how each match divides its surplus.

        Returns
        -------
        Summary
            The numbers of matches and of unmatched buyers and sellers, and the total surplus. If
            anyone is matched, the table ``"Matches"`` has one row per match, with the columns
            ``buyer``, ``seller``, ``buyer payoff`` and ``seller payoff``.

        Examples
        --------
        >>> import matchid
        >>> market = matchid.solve_assignment([[5, 2], [4, 3]])
        >>> market.summary().tables["Matches"]
           buyer  seller  buyer payoff  seller payoff
        0      0       0           4.0            1.0
        1      1       1           3.0            0.0
        """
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
        """Plot the seller's payoff against the buyer's, with one point per match.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the scatter plot.

        Examples
        --------
        >>> import matchid
        >>> ax = matchid.solve_assignment([[5, 2], [4, 3]]).plot()
        >>> ax.get_xlabel()
        "Buyer's payoff"
        """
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

    This solves the assignment game of Shapley and Shubik, which is one-to-one matching with
    transferable utility. The matching solves a linear assignment problem, a discrete case of
    optimal transport. The payoffs solve the dual linear programme. They lie in the core, which
    means that no buyer and seller could both gain by leaving their partners for each other.

    Parameters
    ----------
    surplus : array_like or pandas.DataFrame, of shape (buyers, sellers)
        The surplus that each pair would produce. To forbid a pair, give it ``-inf``, or mask it in
        a masked array. A DataFrame's labels appear in the summary, but the result's ``pairs``
        always holds positions.
    allow_unmatched : bool, default True
        If True, any agent can stay unmatched for a payoff of 0, and a pair whose surplus is exactly
        0 does not match. If False, everyone on the shorter side must match, even at a loss.
    prices : {"buyer-optimal", "seller-optimal", "midpoint"}, default "buyer-optimal"
        Which stable payoffs to return, since there are usually many. A seller's payoff is its
        *price*, and the buyer keeps the rest of the surplus. The choices give the lowest stable
        prices, the highest, and the average of the two.

    Returns
    -------
    Assignment
        The matched ``pairs``, the ``buyer_payoffs``, the ``seller_payoffs`` and the ``total``
        surplus.

    Raises
    ------
    InputError
        If ``surplus`` is not a dense table of numbers, if it contains NaN or ``+inf``, or if
        ``allow_unmatched`` is False and the forbidden pairs leave no feasible matching.

    See Also
    --------
    simulated_moments : Estimate the surplus from observed matches, by simulating markets.
    max_score : Estimate the surplus from the inequalities that stability implies.
    scipy.optimize.linear_sum_assignment : The solver that finds the matching.

    Notes
    -----
    With ``allow_unmatched=False``, nobody can refuse a low payoff, so stability alone may not bound
    the prices. With as many buyers as sellers, for example, adding one number to every price leaves
    the matching stable. So the function imposes a lower bound on each side's payoffs.

    On the longer side, or for the sellers if the sides are equal, the bound is 0. On the other side
    it applies only to agents whose payoff is not already held up by competition from unmatched
    agents. It is 0 there too, unless someone on that side makes a loss even at the prices most
    favourable to the side. The bound is then the lowest payoff at those prices.

    The matching is found by one call to scipy, and Ctrl-C takes effect only when that call returns.
    With thousands of agents on each side, that can take from seconds to minutes.

    References
    ----------
    Shapley and Shubik (1971), "The Assignment Game I: The Core", International Journal of Game
    Theory 1, 111-130.

    Examples
    --------
    >>> import matchid
    >>> surplus = [[5, 2], [4, 3]]
    >>> market = matchid.solve_assignment(surplus, prices="seller-optimal")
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
    """Return the surplus as a validated array of floats, with -inf for a forbidden pair."""
    if hasattr(surplus, "toarray"):
        raise InputError(
            "surplus is a sparse matrix, whose empty cells could be zeros or forbidden pairs. "
            "Convert it with surplus.toarray(), and then put -inf in the cells of any pairs that "
            "cannot match."
        )
    try:
        if np.iscomplexobj(surplus):
            raise TypeError("its entries are complex numbers.")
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
        # A pair that the solver matches at a surplus of 0 stands for two unmatched agents.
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
    """Return the reason why the shorter side cannot all be matched, for an error message."""
    for side, table in (("row", values), ("column", values.T)):
        barred = np.flatnonzero(np.isinf(table).all(axis=1))
        if len(barred) and table.shape[0] <= table.shape[1]:
            return f"{side} {barred[0]} must match, but all its pairs are forbidden"
    return "the allowed pairs cannot give everyone on the shorter side a partner"


def _payoffs(
    values: Floats, rows: Integers, columns: Integers, allow_unmatched: bool, column_weight: float
) -> tuple[Floats, Floats]:
    """Return stable payoffs of the rows and of the columns, which must be the longer side.

    A matched column's highest stable payoff is its pair's surplus less the row's lowest. With w the
    ``column_weight``, the column gets

        price = (1 - w) lowest + w highest.
    """
    n_rows, n_columns = values.shape
    produced = values[rows, columns]
    column_low = row_low = np.zeros(len(rows))  # a bound is computed only if it is used
    if column_weight < 1 or not allow_unmatched:
        column_low = _lowest_payoffs(values, rows, columns, floor=0.0)
    if column_weight > 0:
        row_low = _lowest_payoffs(values.T, columns, rows, 0.0 if allow_unmatched else -np.inf)
        if np.isinf(row_low).any():  # these rows need the floor that solve_assignment describes
            floor = min(0.0, (produced - column_low).min())
            row_low = np.where(np.isinf(row_low), floor, row_low)
            row_low = _lowest_payoffs(values.T, columns, rows, row_low)
    price = (1 - column_weight) * column_low + column_weight * (produced - row_low)
    price = np.clip(price, 0, produced if allow_unmatched else None)  # removes rounding error
    row_payoffs = np.zeros(n_rows)
    row_payoffs[rows] = produced - price
    column_payoffs = np.zeros(n_columns)
    column_payoffs[columns] = price
    return row_payoffs, column_payoffs


def _lowest_payoffs(
    values: Floats, rows: Integers, columns: Integers, floor: float | Floats
) -> Floats:
    """Return the lowest payoff of each matched column at which no row outbids its partner.

    An unmatched row would bid the whole surplus. A matched row would bid the price of its own
    column plus its gain, which is the extra surplus from switching. The lowest prices that meet all
    these bids are the longest paths in the graph of gains, found by the Bellman-Ford algorithm.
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
