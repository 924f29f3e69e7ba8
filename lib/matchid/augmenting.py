"""A compiled linear assignment solver, for estimators that solve thousands of markets.

This is the Hungarian method, with shortest augmenting paths. A pair's slack, or reduced cost, is
payoff + price - surplus. The method keeps every slack non-negative, and that of each matched pair
at zero. The matching is therefore stable, and so optimal, once every unmatched agent's payoff
equals the outside option. That is ``floor``, which is zero, or minus infinity if all must match.

Unlike scipy's solver, this one can start from a guess at the prices, and it returns stable payoffs.
Import this module lazily, because it loads numba.
"""

import numpy as np

from .arrays import Floats, Integers
from .compiled import compiled, in_place

# A key packs a distance and an agent's index into one integer. Distances are never negative, so
# their bit patterns sort in the same order as their values. The index replaces the last 14 bits,
# which leaves 38 bits of precision. Finding the nearest agent is then a minimum over integers,
# which the compiler can vectorise.
MAX_AGENTS = 1 << 14
_AGENT = MAX_AGENTS - 1  # key & _AGENT is the agent
_FAR = 0x7FF << 52  # the bits of infinity


@compiled()
def best_matching(
    surplus: Floats, prices: Floats, allow_unmatched: bool
) -> tuple[Integers, Floats, Floats]:
    """Return each row's column (-1 if unmatched), the rows' payoffs and the columns' payoffs.

    The payoffs are stable, and the total surplus is maximal to about ten digits. ``prices`` is a
    guess at the columns' payoffs, and a better guess makes the solver faster. The surplus must be
    finite and C-contiguous, and square if everyone must match.
    """
    n_rows, n_columns = surplus.shape
    if max(n_rows, n_columns) > MAX_AGENTS or not (allow_unmatched or n_rows == n_columns):
        raise ValueError(
            "The market has too many agents for the solver, or everyone must match and the two "
            "sides differ in size."
        )
    floor = 0.0 if allow_unmatched else -np.inf
    prices = np.maximum(prices, floor)
    payoffs = np.empty(n_rows)
    partner = np.full(n_rows, -1)  # each row's column
    holder = np.full(n_columns, -1)  # each column's row
    for row in range(n_rows):
        payoffs[row], column = _best_offer(surplus[row], prices, floor)
        if column >= 0 and holder[column] < 0:
            partner[row] = column
            holder[column] = row
    _augment(surplus, payoffs, prices, partner, holder, floor)
    # The guess can leave a column unmatched at a positive price. The same search, with the two
    # sides exchanged, corrects that.
    if ((holder < 0) & (prices > floor)).any():
        _augment(surplus.T.copy(), prices, payoffs, holder, partner, floor)
    return partner, payoffs, prices


@compiled()
def lowest_prices(surplus: Floats, payoffs: Floats, prices: Floats, holder: Integers) -> Floats:
    """Return the columns' lowest non-negative stable payoffs, when everyone must match.

    ``payoffs`` and ``prices`` are any stable payoffs, and ``holder`` is each column's row. The
    price of column j can fall to zero at most, and for every other column k,

        fall[j] <= fall[k] + slack(holder[k], j).

    The largest falls are therefore shortest paths in the slacks, and one pass of Dijkstra's
    algorithm finds them all.
    """
    reach = np.empty(len(prices), np.int64)
    asked = prices.copy()
    lowest = np.empty(len(prices))
    least = prices.min()
    nearest = _FAR
    for column in range(len(prices)):
        reach[column] = np.float64(prices[column] - least).view(np.int64)
        nearest = min(nearest, _key(reach[column], column))
    for _ in range(len(prices)):
        column = nearest & _AGENT
        fall = _distance(nearest)
        lowest[column] = prices[column] - least - fall
        reach[column] = _FAR
        asked[column] = np.inf
        row = holder[column]
        nearest = _scan(surplus[row], asked, reach, fall + payoffs[row], row)
    return lowest


@in_place()
def _best_offer(values: Floats, prices: Floats, floor: float) -> tuple[float, int]:
    """Return a row's best payoff at these prices, and its column (-1 to stay unmatched)."""
    best = floor
    choice = -1
    for column in range(len(values)):
        if values[column] - prices[column] > best:
            best = values[column] - prices[column]
            choice = column
    return best, choice


@compiled()
def _augment(
    surplus: Floats,
    payoffs: Floats,
    prices: Floats,
    partner: Integers,
    holder: Integers,
    floor: float,
) -> None:
    """Match each unmatched row whose payoff exceeds the floor, or lower that payoff to the floor.

    The arrays are updated in place. An augmenting path runs from a row to a column, at a cost equal
    to their slack, and continues from the row that holds that column.
    """
    reach = np.empty(len(prices), np.int64)  # keys: a column's distance, and the row before it
    asked = np.empty(len(prices))  # the prices, or infinity once a column has been visited
    source = np.empty(len(prices), np.int64)  # the row before each visited column
    visited = np.empty(len(prices), np.int64)  # the columns, in the order of their distances
    distances = np.empty(len(prices))
    for start in range(len(payoffs)):
        if partner[start] >= 0 or payoffs[start] <= floor:
            continue
        for column in range(len(prices)):
            reach[column] = _FAR
            asked[column] = prices[column]

        # Dijkstra's search ends at a free column, or at the distance ``limit``, where the payoff of
        # the ``leaver`` falls to the floor, so that it gives up its column.
        row = leaver = start
        distance = 0.0
        limit = np.inf
        count = 0
        while row >= 0:
            offset = distance + payoffs[row]
            if offset - floor < limit:
                leaver = row
                limit = offset - floor
            nearest = _scan(surplus[row], asked, reach, offset, row)
            column = nearest & _AGENT
            distance = _distance(nearest)
            if distance >= limit:
                column = partner[leaver]
                distance = limit
                partner[leaver] = -1
                break
            source[column] = reach[column] & _AGENT
            visited[count] = column
            distances[count] = distance
            count += 1
            reach[column] = _FAR
            asked[column] = np.inf
            row = holder[column]

        # Move the payoffs so that the path has no slack, and no slack turns negative.
        payoffs[start] -= distance
        for k in range(count):
            rise = distance - distances[k]
            prices[visited[k]] += rise
            if holder[visited[k]] >= 0:
                payoffs[holder[visited[k]]] -= rise
        if row >= 0:
            payoffs[leaver] = floor

        # Back along the path, each row takes the column after it, and frees the one that it had.
        while column >= 0:
            row = source[column]
            freed = partner[row]
            holder[column] = row
            partner[row] = column
            column = freed


@in_place()
def _scan(values: Floats, prices: Floats, reach: Integers, offset: float, row: int) -> int:
    """Relax the paths that pass through a row, and return the key of the nearest column.

    ``offset`` is the row's distance plus its payoff.
    """
    nearest = _FAR
    for column in range(len(values)):
        through_row = np.float64(offset + prices[column] - values[column])
        bits = max(int(through_row.view(np.int64)), 0)  # rounding can make a slack negative
        reach[column] = shortest = min(reach[column], _key(bits, row))
        nearest = min(nearest, _key(shortest, column))
    return nearest


@in_place(inline="always")
def _key(bits: int, agent: int) -> int:
    return (bits & ~_AGENT) | agent


@in_place(inline="always")
def _distance(key: int) -> float:
    return np.int64(key & ~_AGENT).view(np.float64)
