"""Intervals from a score test, and a check of the fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Integers
from ...compiled import compiled
from ...errors import ConvergenceError
from .newton import Point, minimise
from .simulation import Simulator

# The restricted fit can be rough, since the statistic corrects for its remaining error.
ROUGH_FIT = 0.2
CLOSE_ENOUGH = 0.05  # as a share of the critical value, or of the distance to an interval's end
ENDLESS = 300  # times the first guess, beyond which an interval counts as unbounded
# These set only the path of the search. Other values move an end less than another seed does.
MAX_TRIES = 30
LARGEST_RATIO = 3  # the statistic may be infinite, which would stall the interpolation
SMALLEST_RATIO = 0.4  # so that a try is at most about three times as far as the last
OVERSHOOT = 1.3  # aim beyond where a linear statistic would reject, to bracket the end
MARGIN = 0.1  # of the bracket, by which a try stays clear of its ends

TIE = 1e-9  # a difference that is only rounding, between numbers of the order of 1
NO_SPREAD = 1e-12  # keeps z finite where the adjustment leaves a share only its rounding
KINDS = ("two matches swap", "a partner is replaced", "two unmatched meet", "a match parts")
SWAP = 0  # the first three kinds are numbered by the unmatched agents in them
PARTING = 3

# From a coefficient's value to the weights and value of the restriction weights @ theta == value.
Restriction = Callable[[float], tuple[Floats, float]]


class Try(NamedTuple):
    """A value tried as the end of an interval."""

    distance: float  # from the estimate, as a multiple of the first guess's
    ratio: float  # of the statistic to its critical value, so that the test rejects above 1


def score_test(
    simulate: Simulator, near: Point, weights: Floats, value: float
) -> tuple[float, Point]:
    """The t statistic for ``weights @ theta == value``, and the best fit under that restriction.

    It is the moment that the fit leaves unmatched, net of the others, over its standard deviation
    in markets simulated under the restriction. With w the weights, and g the mean and V the
    covariance of the R draws' gaps at that fit,

        t = -w' H⁻¹ g / sqrt((1 + 1 / R) w' H⁻¹ V H⁻¹ w).
    """
    # Start from the nearest point that meets the restriction, in the metric of H.
    along = np.linalg.solve(near.hessian, weights)
    theta = near.theta + along * (value - weights @ near.theta) / (weights @ along)
    start = Point(simulate(theta, slice(None), near.draws.prices), near.hessian)
    fit = minimise(simulate, start, ROUGH_FIT, weights)
    unmatched = -weights @ np.linalg.solve(fit.hessian, fit.draws.gaps.mean(axis=0))
    with np.errstate(divide="ignore"):  # the draws may all give one matching
        return float(unmatched / np.float64(fit.spread(weights))), fit


def interval_end(
    simulate: Simulator, fit: Point, null: Restriction, centre: float, critical: float, reach: float
) -> float:
    """The value at which the test starts to reject. ``centre + reach`` is the first guess.

    We go outwards until the test rejects, and then interpolate between the farthest try inside
    the interval and the nearest outside.
    """
    inside = Try(0.0, 0.0)
    outside = None
    distance = 1.0
    near = fit
    for _ in range(MAX_TRIES):
        statistic, point = score_test(simulate, near, *null(centre + distance * reach))
        ratio = min(-np.sign(reach) * statistic / critical, LARGEST_RATIO)
        if abs(ratio - 1) < CLOSE_ENOUGH:
            return centre + distance / ratio * reach
        if ratio < 1:
            inside = Try(distance, ratio)
            near = point
        else:
            outside = Try(distance, ratio)
        if outside is None:
            if distance > ENDLESS:
                break
            distance /= max(ratio, SMALLEST_RATIO) ** OVERSHOOT
            continue
        width = outside.distance - inside.distance
        share = (1 - inside.ratio) / (outside.ratio - inside.ratio)
        if width < CLOSE_ENOUGH * outside.distance:
            return centre + (inside.distance + share * width) * reach
        distance = inside.distance + np.clip(share, MARGIN, 1 - MARGIN) * width
    if outside is None:
        return np.sign(reach) * np.inf
    if inside.distance == 0:
        raise ConvergenceError("The search for the end of an interval failed. Raise draws=.")
    return centre + outside.distance * reach


def check_fit(simulate: Simulator, fit: Point, first: int) -> tuple[pd.DataFrame, pd.Series]:
    """The shares of inequalities that fail in the data and then in each draw, and p-values.

    The draws start at ``first``. The fit gave the data average sums of the terms, so each share is
    adjusted by regression to what it would be at the data's sums. A kind's p-value is the share
    of markets, the observed one included, whose largest |z| over all kinds reaches the data's |z|
    for that kind.
    """
    pairs = simulate.pairs
    surplus = fit.theta @ pairs.terms

    def shares(matching: Integers) -> Floats:
        failed, total = count_failures(surplus, pairs.shapes, matching)
        return failed / np.maximum(total, 1)

    draws = simulate(fit.theta, slice(first, None), fit.draws.prices, shares)
    found = pd.DataFrame([shares(pairs.matching), *draws.extras], columns=KINDS)
    if pairs.all_matched:  # the level of the surplus, on which the last two turn, means nothing
        found = found.iloc[:, :2]
    found = found.loc[:, found.nunique() > 1]

    gaps = np.vstack([np.zeros_like(fit.theta), draws.gaps])
    slopes = np.linalg.lstsq(gaps - gaps.mean(axis=0), found)[0]
    found -= gaps @ slopes
    z = ((found - found.mean()) / (found.std() + NO_SPREAD)).abs()
    largest = z.max(axis=1)
    return found, z.iloc[0].map(lambda observed: (largest >= observed - TIE).mean())


@compiled()
def count_failures(surplus: Floats, shapes: Integers, matching: Integers) -> Floats:
    """How many inequalities of each kind fail without shocks, and how many there are.

    The kinds: two matches swap, a partner is replaced, two unmatched meet, a match parts.
    """
    counts = np.zeros((2, 4))
    first = first_row = 0
    for market in range(len(shapes)):
        rows, columns = shapes[market]
        partner = np.full(rows, -1)  # each row's column
        holder = np.full(columns, -1)  # each column's row
        made = np.zeros(rows + 1)  # each row's surplus; the last, that of holder -1, stays zero
        for row in range(rows):
            pair = matching[first_row + row]
            if pair >= 0:
                partner[row] = (pair - first) % columns
                holder[partner[row]] = row
                made[row] = surplus[pair]
        for row in range(rows):
            for column in range(columns):
                rival = holder[column]
                value = surplus[first + row * columns + column]
                if rival == row:
                    kind = PARTING
                    gain = -value
                else:
                    kind = int(partner[row] < 0) + int(rival < 0)
                    gain = value - made[row] - made[rival]
                    if kind == SWAP:  # the two who are left pair up
                        gain += surplus[first + rival * columns + partner[row]]
                counts[0, kind] += gain > TIE
                counts[1, kind] += 1
        first += rows * columns
        first_row += rows
    return counts
