"""What maximum score warns of, and what its summary explains."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...display import Caution
from ...inputs import listed
from ..notes import ABSENT_IS_EMPTY, WHEN_A_COST

if TYPE_CHECKING:
    from .solve import Problem, Solution
    from .subsampling import Subsampling

# Otani (2024), Appendix C.1, advises the larger λ from this share of unmatched agents upwards.
ENOUGH_UNMATCHED = 0.3
SMALL_WEIGHT = 1
LARGE_WEIGHT = 100
NEAR_EDGE = 0.05  # of a limit's size; it prompts a note, and changes no number
FOR_THE_CONSTANT = (
    "If the data are whole markets with their unmatched agents, estimate the constant with "
    "matchid.simulated_moments. If they are a sample, do not read the constant as a cost."
)


def from_the_set(solution: "Solution") -> Iterator[str]:
    """What the set of maximisers shows with no further search."""
    problem = solution.problem
    yield from problem.cautions
    for name, extent, box in zip(problem.free, solution.extent, problem.box, strict=True):
        lower, upper = extent == box
        near = box[np.abs(extent - box) < NEAR_EDGE * np.abs(box)]
        if lower and upper:
            yield Caution(
                f"{name!r} is not identified. Its set of maximisers runs into the search box at "
                f"both edges, {box[0]:g} and {box[1]:g}, so widen bounds=; if the set follows, "
                "drop the term or add data that bear on it."
            )
        elif lower or upper:
            side = "lower" if lower else "upper"
            wall = box[0] if lower else box[1]
            first = "Widen" if problem.scale is None else "Check the sign of scale=, and then widen"
            yield Caution(
                f"{name!r} is not identified within these bounds: its set of maximisers runs into "
                f"the search box at the {side} edge, {wall:g}. {first} bounds=; if the set "
                f"follows, these inequalities give no {side} bound, so report only the other."
            )
        elif len(near):
            yield f"{name!r} is close to its limit of {near[0]:g}. Widen bounds= to look beyond it."
    if solution.tied.any():
        yield Caution(
            f"{listed(problem.free, solution.tied)} are collinear in these inequalities, so they "
            "are not separately identified. Drop one of the terms."
        )


def from_searches(solution: "Solution") -> Iterator[str]:
    """Those notes, and what comes of searching again, with one thing changed at a time."""
    problem = solution.problem
    # A missing constant can make the wrong sign score higher, so the sign is judged without it.
    judge = solution.apart_from_being_alone() if _lacks_constant(problem) else solution
    if problem.scale is not None and judge.is_beaten_at(-problem.scale):
        yield from problem.cautions
        apart = "" if judge is solution else " (comparisons with being unmatched aside)"
        yield Caution(
            f"The score is higher if {problem.names[0]!r} has the other sign{apart}, so these "
            f"estimates mean nothing. Fit again with scale={-problem.scale:g}, or put first a term "
            "whose sign you know."
        )
        return  # the other notes would be symptoms of this
    if judge is not solution and _bends_the_slopes(solution, judge):
        yield Caution(
            "The slopes may be biased, and their intervals miss: this fit compares matches with "
            "being unmatched but has no constant, which a matching cost or the pairs' own shocks "
            "call for. Add constant=True, or drop any unmatched rows and leave ir_weight at 0."
        )
    yield from from_the_set(solution)
    edge = solution.at_edge
    if edge.any() and not edge.all() and solution.box_binds():
        yield Caution(
            f"The score is higher beyond the limits on {listed(problem.free, edge)}, so the "
            f"estimates and intervals for {listed(problem.free, ~edge)} depend on the search box. "
            "Widen bounds=, unless those limits are known to hold."
        )
    yield from _on_the_weight(solution)


def on_intervals(solution: "Solution") -> Iterator[str]:
    """No check can clear a constant's interval, unless it has no ends."""
    problem = solution.problem
    constant = _constants(problem)
    biased = ~np.asarray(solution.walls.all(axis=1))
    # A constant that sets the scale passes its bias to every coefficient.
    if problem.scale is None or not constant[0]:
        biased &= constant[-len(problem.free) :]
    if biased.any():
        yield Caution(
            f"The interval for {listed(problem.free, biased)} leaves out a bias. If each pair has "
            "a shock of its own, maximum score overstates the constant, and so understates any "
            "matching cost, however large the market. " + FOR_THE_CONSTANT
        )


def from_subsamples(solution: "Solution", subsampling: "Subsampling") -> Iterator[str]:
    """A subsample may leave unbounded what the whole sample bounds. The box then sets the width."""
    if subsampling.set_by_box.any():
        yield Caution(
            f"The interval for {listed(solution.problem.free, subsampling.set_by_box)} is set by "
            f"the search box: subsamples of {subsampling.size:,} {subsampling.over} run into its "
            "limits, and a wider box would more than double the interval. Unless those limits are "
            "known to hold, widen bounds= and leave size= at its default. If this warning stays, "
            "report only an end that stays in place as the box widens. Too few matches bound the "
            "coefficient on a side where the end moves, so treat that end as infinite."
        )


def _lacks_constant(problem: "Problem") -> bool:
    """Whether no term is a constant, though some inequality may compare a match with no match."""
    compares = problem.ir_weight > 0 or not problem.matched.all()
    return compares and not _constants(problem).any()


def _bends_the_slopes(solution: "Solution", apart: "Solution") -> bool:
    """Whether the comparisons with being unmatched pull the slopes from the fit ``apart`` of them.

    Matches select good shocks, so the constant that they call for is positive even where the true
    one is zero. The stored study costs_slopes measures each of the three cases below.
    """
    problem = solution.problem
    # Prices bound the constant from both sides, so that it must be exactly right.
    if problem.prices is not None and not problem.matched.all():
        return True
    # Individual rationality is idle if the other inequalities alone make every match rational.
    idle = not apart.at_edge.any() and solution.match_surplus(apart.point).min() >= 0
    if problem.ir_weight > 0 and not idle:
        return True
    # An unmatched buyer and an unmatched seller must not gain by matching, and without their cost
    # they seem to. Allow a loss of sqrt(N) / 2, the most that the standard deviation of a count of
    # N independent inequalities can be.
    others = apart.inequalities
    lost = others.score(apart.point) - others.score(solution.point)
    return lost > np.sqrt(others.n_pairwise) / 2


def _on_the_weight(solution: "Solution") -> Iterator[str]:
    """Whether a bounded constant depends on λ."""
    problem = solution.problem
    constant = _constants(problem)[-len(problem.free) :] & ~solution.at_edge
    if problem.ir_weight == 0 or not constant.any():
        return
    k = constant.argmax()
    weights = sorted({SMALL_WEIGHT, LARGE_WEIGHT, problem.ir_weight})
    values = [solution.point_at(weight)[k] for weight in weights]
    term = solution.inequalities.rows[k + 1, -1]  # its value, from the last match's rationality
    # The spread of the matches' surplus says what is far, whatever the units.
    if np.ptp(values) * abs(term) > solution.match_surplus(solution.point).std():
        path = ", ".join(map("{:.3g} at λ = {:g}".format, values, weights))
        yield Caution(
            f"{problem.free[k]!r} moves with ir_weight, which the data do not choose: it is about "
            f"{path}. Report that range, and not one estimate. {FOR_THE_CONSTANT}"
        )


def explanations(solution: "Solution", share_unmatched: float) -> Iterator[str]:
    """The summary's notes that are not warnings."""
    problem = solution.problem
    yield "tidy() adds confidence intervals, by subsampling. This estimator has no standard errors."
    if _constants(problem).any() or problem.ir_weight > 0 or share_unmatched > 0:
        yield _ir_advice(problem, share_unmatched)
    if _constants(problem).any():
        yield WHEN_A_COST
    if solution.maximisers is None:
        yield (
            "Differential evolution may stop short of the highest score, and the bounds cover "
            "only the region around the point that it found. Try other seeds."
        )
    if problem.sample is not None and problem.sample < problem.n_comparisons:
        shrunk = ", with λ shrunk in proportion" if problem.ir_weight else ""
        yield (
            f"The score uses a random sample of {problem.sample:,} of the "
            f"{problem.n_comparisons:,} pairwise inequalities{shrunk}."
        )


def _constants(problem: "Problem") -> NDArray[np.bool_]:
    """The terms that are the same for every pair, as a product of two columns of ones is too."""
    sides = problem.buyers[problem.has_buyer], problem.sellers[problem.has_seller]
    spread = np.max([np.ptp(side, axis=0) for side in sides], axis=0)
    return np.array([x == 0 and k not in problem.functions for k, x in enumerate(spread)])


def _ir_advice(problem: "Problem", share: float) -> str:
    """Which λ suits a matching cost, with this share of the agents unmatched."""
    if share == 0:
        return (
            "No agent is unmatched, so a constant cancels from every pairwise inequality. "
            "Individual rationality bounds it only from below, and no λ (ir_weight) can identify "
            "it: that takes unmatched agents. " + ABSENT_IS_EMPTY
        )
    advised = LARGE_WEIGHT if share >= ENOUGH_UNMATCHED else SMALL_WEIGHT
    advice = (
        f"To estimate a constant (constant=True) with {share:.0%} of agents unmatched, Otani "
        f"(2024) advises ir_weight={advised}, and this fit has {problem.ir_weight:g}."
    )
    if problem.ir_weight == 0 and problem.prices is None:
        return advice + " With neither λ nor transfers, nothing bounds a constant from below."
    return advice + " That rule comes from simulated markets, so try other values too."
