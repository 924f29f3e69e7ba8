"""Intervals from a score test, and a check of the fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...arrays import Floats, Integers
from ...compiled import compiled
from ...errors import ConvergenceError
from .newton import Point, minimise
from .simulation import Simulator

# The statistic corrects itself for what a restricted fit leaves undone, so that can be rough.
ROUGH_FIT = 0.2
MAX_TRIES, CLOSE_ENOUGH = 30, 0.05
ENDLESS = 300  # times the first guess
TIE = 1e-9
KINDS = ("two matches swap", "a partner is replaced", "two unmatched meet", "a match parts")

Restriction = Callable[[float], tuple[Floats, float]]


def score_test(
    simulate: Simulator, near: Point, weights: Floats, value: float
) -> tuple[float, Point]:
    """The t statistic for ``weights @ theta == value``, and the best fit under that restriction.

    It is the moment that the fit leaves unmatched, net of the others, over its standard deviation
    in markets simulated under the restriction.
    """
    along = np.linalg.solve(near.hessian, weights)
    theta = near.theta + along * (value - weights @ near.theta) / (weights @ along)
    start = Point(simulate(theta, slice(None), near.draws.prices), near.hessian)
    fit = minimise(simulate, start, ROUGH_FIT, weights)
    wanted = -weights @ np.linalg.solve(fit.hessian, fit.draws.gaps.mean(axis=0))
    with np.errstate(divide="ignore"):  # the draws may all give one matching
        return float(wanted / np.float64(fit.spread(weights))), fit


def interval_end(
    simulate: Simulator, fit: Point, null: Restriction, centre: float, critical: float, reach: float
) -> float:
    """The value at which the test starts to reject. ``centre + reach`` is the first guess."""
    inside, outside, times, near = (0.0, 0.0), None, 1.0, fit
    for _ in range(MAX_TRIES):
        statistic, point = score_test(simulate, near, *null(centre + times * reach))
        size = min(-np.sign(reach) * statistic / critical, 3)
        if abs(size - 1) < CLOSE_ENOUGH:
            return centre + times / size * reach
        if size < 1:
            inside, near = (times, size), point
        else:
            outside = times, size
        if outside is None:
            if times > ENDLESS:
                break
            times /= max(size, 0.4) ** 1.3
            continue
        width, share = outside[0] - inside[0], (1 - inside[1]) / (outside[1] - inside[1])
        if width < CLOSE_ENOUGH * outside[0]:
            return centre + (inside[0] + share * width) * reach
        times = inside[0] + np.clip(share, 0.1, 0.9) * width
    if outside is None:
        return np.sign(reach) * np.inf
    if inside[0] == 0:
        raise ConvergenceError("The search for the end of an interval failed. Raise draws=.")
    return centre + outside[0] * reach


def check_fit(simulate: Simulator, fit: Point, first: int) -> tuple[pd.DataFrame, pd.Series]:
    """The shares of inequalities that fail in the data and then in each draw, and p-values.

    The draws start at ``first``. The fit gave the data average sums of the terms, so each share is
    adjusted by regression to what it would be at the data's sums.
    """
    pairs = simulate.pairs
    surplus = fit.theta @ pairs.terms

    def shares(matching: Integers) -> Floats:
        failed, total = count_failures(surplus, pairs.shapes, matching)
        return failed / np.maximum(total, 1)

    draws = simulate(fit.theta, slice(first, None), fit.draws.prices, shares)
    found = pd.DataFrame([shares(pairs.matching), *draws.extras], columns=KINDS)
    # Where everyone must match, the level of the surplus means nothing.
    found = found.iloc[:, : 2 if pairs.all_matched else None].loc[:, lambda x: x.nunique() > 1]
    gaps = np.vstack([np.zeros_like(fit.theta), draws.gaps])
    found -= gaps @ np.linalg.lstsq(gaps - gaps.mean(axis=0), found)[0]
    oddness = ((found - found.mean()) / (found.std() + 1e-12)).abs()
    oddest = oddness.max(axis=1)
    return found, oddness.iloc[0].map(lambda observed: (oddest >= observed - 1e-9).mean())


@compiled()
def count_failures(surplus: Floats, shapes: Integers, matching: Integers) -> Floats:
    """How many inequalities of each kind fail without shocks, and how many there are.

    The kinds: two matches swap, a match takes in a lone agent, two lone agents meet, a match parts.
    """
    counts = np.zeros((2, 4))
    first = first_row = 0
    for market in range(len(shapes)):
        rows, columns = shapes[market, 0], shapes[market, 1]
        partner, holder = np.full(rows, -1), np.full(columns, -1)
        made = np.zeros(rows + 1)  # the last entry, that of holder -1, stays zero
        for row in range(rows):
            pair = matching[first_row + row]
            if pair >= 0:
                partner[row], made[row] = (pair - first) % columns, surplus[pair]
                holder[partner[row]] = row
        for row in range(rows):
            for column in range(columns):
                rival, value = holder[column], surplus[first + row * columns + column]
                if rival == row:
                    kind, gain = 3, -value
                else:
                    kind = 1 * (partner[row] < 0) + 1 * (rival < 0)
                    gain = value - made[row] - made[rival]
                    if kind == 0:
                        gain += surplus[first + rival * columns + partner[row]]
                counts[0, kind] += gain > TIE
                counts[1, kind] += 1
        first += rows * columns
        first_row += rows
    return counts
