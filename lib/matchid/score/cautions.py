"""What maximum score warns of, and what its summary explains."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..display import Caution

if TYPE_CHECKING:
    from .solve import Problem, Solution

# Otani (2024), Appendix C.1, advises the larger λ from this share of unmatched agents upwards.
ENOUGH_UNMATCHED, ADVISED = 0.3, (1, 100)
NEAR_EDGE = 0.05
ABSENT_IS_EMPTY = "An agent counts as unmatched if the partner's cells are empty, not zero."


def from_the_set(solution: "Solution") -> Iterator[str]:
    """What the set of maximisers shows with no further search."""
    problem = solution.problem
    for name, extent, box in zip(problem.free, solution.extent, problem.box, strict=True):
        lower, upper = extent == box
        side, wall = ("lower", box[0]) if lower else ("upper", box[1])
        if lower and upper:
            yield Caution(
                f"{name!r} is not identified. Drop it or add data that bear on it, since its set "
                f"of maximisers runs into the search box at both edges, {box[0]:g} and {box[1]:g}."
            )
        elif lower or upper:
            yield Caution(
                f"{name!r} is not identified within these bounds: its set of maximisers runs into "
                f"the search box at the {side} edge, {wall:g}. Check the sign of scale=, and then "
                f"widen bounds=; if the set follows, the data gives no {side} bound."
            )
        elif len(near := box[np.abs(extent - box) < NEAR_EDGE * np.abs(box)]):
            yield f"{name!r} is close to its limit of {near[0]:g}. Widen bounds= to look beyond it."
    if (tied := collinear_in_score(solution)).any():
        yield Caution(
            f"{listed(problem.free, tied)} are collinear in these inequalities, so they are not "
            "identified apart. Drop one of the terms."
        )


def from_searches(solution: "Solution") -> Iterator[str]:
    """Those notes, and what comes of searching with another sign, a wider box and another λ."""
    problem = solution.problem
    if problem.scale is not None and solution.is_beaten_at(-problem.scale):
        yield Caution(
            f"The score is higher if {problem.names[0]!r} has the other sign, so these estimates "
            f"mean nothing. Fit again with scale={-problem.scale:g}, or put first a term whose "
            "sign you know."
        )
        return  # the other notes would be symptoms of this
    yield from from_the_set(solution)
    edge = (solution.extent == problem.box).any(axis=1)
    if edge.any() and not edge.all() and solution.box_binds():
        yield Caution(
            f"The score is higher beyond the limits on {listed(problem.free, edge)}, so the "
            f"estimates and intervals for {listed(problem.free, ~edge)} depend on the search box. "
            "Widen bounds=, unless those limits are known to hold."
        )
    constant = _constants(problem)[-len(edge) :] & ~edge
    if problem.ir_weight and constant.any():
        at, weights = constant.argmax(), sorted({*ADVISED, problem.ir_weight})
        values = [solution.point_at(weight)[at] for weight in weights]
        matches = solution.inequalities.rows[:, -solution.inequalities.n_matches :]
        surplus = matches[0] + solution.point @ matches[1:]
        # The spread of the matches' surplus says what is far, whatever the units.
        if np.ptp(values) * abs(matches[at + 1, 0]) > surplus.std():
            path = ", ".join(map("{:.3g} at λ = {:g}".format, values, weights))
            yield Caution(
                f"{problem.free[at]!r} moves with ir_weight, which the data do not choose: it is "
                f"about {path}. Report that range and not one value, or estimate the constant by "
                "matchid.choo_siow or matchid.simulated_moments."
            )


def on_intervals(solution: "Solution") -> Iterator[str]:
    """No check can clear a constant's interval, unless it has no ends."""
    problem, constant = solution.problem, _constants(solution.problem)
    constant[-len(problem.box) :] &= (solution.extent != problem.box).any(axis=1)
    if constant.any():
        yield Caution(
            f"The interval for {listed(problem.names, constant)} leaves out a bias: if each pair "
            "has a shock of its own, the score understates a cost, however large the market. Use "
            "matchid.simulated_moments for whole markets, or matchid.choo_siow for a sample."
        )


def explanations(solution: "Solution", share_unmatched: float) -> Iterator[str]:
    problem = solution.problem
    yield "tidy() adds confidence intervals, by subsampling. This estimator has no standard errors."
    if _constants(problem).any() or problem.ir_weight > 0 or share_unmatched > 0:
        yield _ir_advice(problem, share_unmatched)
    if solution.maximisers is None:
        yield (
            "Differential evolution may stop short of the highest score, and the bounds cover "
            "only the region around the point that it found. Try other seeds."
        )
    if problem.sample is not None and problem.sample < problem.n_comparisons:
        yield (
            f"The score uses a random sample of {problem.sample:,} of the "
            f"{problem.n_comparisons:,} pairwise inequalities"
            f"{', with λ shrunk in proportion' if problem.ir_weight else ''}."
        )


def collinear_in_score(solution: "Solution") -> NDArray[np.bool_]:
    """Along a ridge the box stops one coefficient, and the others only seem to be bounded."""
    slopes = solution.inequalities.rows[1:, : np.count_nonzero(solution.inequalities.weights)]
    return collinear(slopes @ slopes.T)


def collinear(products: Floats) -> NDArray[np.bool_]:
    """The terms in a linear relation, from their inner products. One that is zero is in none."""
    lengths = np.sqrt(products.diagonal())
    present = lengths > 0
    scaled = products[present][:, present] / np.outer(lengths[present], lengths[present])
    values, vectors = np.linalg.eigh(scaled)
    tied = np.zeros_like(present)
    tied[present] = (np.abs(vectors[:, values < 1e-13]) > 1e-4).any(axis=1)
    return tied


def listed(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    return " and ".join(map(repr, compress(names, chosen)))


def _constants(problem: "Problem") -> NDArray[np.bool_]:
    """The terms that are the same for every pair, as a product of two columns of ones is too."""
    sides = problem.buyers[problem.has_buyer], problem.sellers[problem.has_seller]
    spread = np.max([np.ptp(side, axis=0) for side in sides], axis=0)
    return np.array([x == 0 and k not in problem.functions for k, x in enumerate(spread)])


def _ir_advice(problem: "Problem", share: float) -> str:
    if share == 0:
        return (
            "No agent is unmatched, so a constant cancels from every pairwise inequality. "
            "Individual rationality bounds it only from below, and no λ (ir_weight) can identify "
            "a matching cost: that takes unmatched agents. " + ABSENT_IS_EMPTY
        )
    advice = (
        f"To estimate a matching cost with {share:.0%} of agents unmatched, Otani (2024) advises "
        f"ir_weight={ADVISED[share >= ENOUGH_UNMATCHED]}, and this fit has {problem.ir_weight:g}."
    )
    if problem.ir_weight == 0 and problem.prices is None:
        return advice + " With neither λ nor transfers, nothing bounds a constant from below."
    return advice + " That rule comes from simulated markets, so try other values too."
