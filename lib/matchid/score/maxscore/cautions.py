"""The warnings of the maximum score estimator, and the other notes in its summary."""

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
    "If the data hold all the agents of each market, including the unmatched, estimate the "
    "constant with matchid.simulated_moments. If they are a sample, do not read the constant as a "
    "cost."
)


def from_the_set(solution: "Solution") -> Iterator[str]:
    """Yield the notes that follow from the set of maximisers, with no further search."""
    problem = solution.problem
    yield from problem.cautions
    for name, extent, box in zip(problem.free, solution.extent, problem.box, strict=True):
        lower, upper = extent == box
        near = box[np.abs(extent - box) < NEAR_EDGE * np.abs(box)]
        if lower and upper:
            yield Caution(
                f"{name!r} is not identified. The values that maximise the score reach the search "
                f"box (the range in bounds=) at both edges, {box[0]:g} and {box[1]:g}, so its "
                "estimate is arbitrary. Fit again after you widen bounds=; if the best values "
                "still reach the edges, drop the term or add data that are informative about it."
            )
        elif lower or upper:
            side = "lower" if lower else "upper"
            limit = box[0] if lower else box[1]
            first = "Widen" if problem.scale is None else "Check the sign of scale=, and then widen"
            yield Caution(
                f"{name!r} is not identified within these bounds: the values that maximise the "
                f"score reach the search box at the {side} edge, {limit:g}, so its estimate "
                f"depends on that limit. {first} bounds=. If the best values still reach the edge, "
                f"the data give no {side} bound on this coefficient, so report only its other "
                "bound."
            )
        elif len(near):
            yield (
                f"{name!r} is close to its limit of {near[0]:g} in the search. Widen bounds= to "
                "check whether the score is higher beyond that limit."
            )
    if solution.tied.any():
        yield Caution(
            f"{listed(problem.free, solution.tied)} are collinear in these inequalities, so they "
            "are not separately identified. Drop one of the terms."
        )


def from_searches(solution: "Solution") -> Iterator[str]:
    """Yield the notes of :func:`from_the_set`, and those from refitting with one change each."""
    problem = solution.problem
    # A missing constant can make the wrong sign score higher, so the sign is judged without it.
    judge = solution.without_unmatched_comparisons() if _lacks_constant(problem) else solution
    if problem.scale is not None and judge.is_beaten_at(-problem.scale):
        yield from problem.cautions
        apart = "" if judge is solution else " (ignoring comparisons with staying unmatched)"
        yield Caution(
            f"The score is higher if the coefficient on {problem.names[0]!r}, which is fixed at "
            f"{problem.scale:g}, has the other sign{apart}. All the estimates are relative to that "
            f"coefficient, so none of them can be used. Fit again with scale={-problem.scale:g}, "
            "or put first a term whose sign you know."
        )
        return  # the other notes would be symptoms of this
    if judge is not solution and _slopes_may_be_biased(solution, judge):
        yield Caution(
            "The slopes may be biased, and their intervals may miss the true values. The score "
            "compares matches with staying unmatched, but the model has no constant, which those "
            "comparisons need if matching has a cost or each pair has a shock of its own. Add "
            "constant=True, or drop any unmatched rows and leave ir_weight at 0."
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
    """Warn of a constant's interval, whose bias cannot be tested, unless both ends are infinite."""
    problem = solution.problem
    constant = _constants(problem)
    biased = ~np.asarray(solution.active_bounds.all(axis=1))
    # A constant that sets the scale passes its bias to every coefficient.
    if problem.scale is None or not constant[0]:
        biased &= constant[-len(problem.free) :]
    if biased.any():
        yield Caution(
            f"The interval for {listed(problem.free, biased)} leaves out a bias, and so may miss "
            "the true value. If each pair has an unobserved shock of its own, maximum score "
            "overstates the constant, and so understates any matching cost, however large the "
            "market. " + FOR_THE_CONSTANT
        )


def from_subsamples(solution: "Solution", subsampling: "Subsampling") -> Iterator[str]:
    """Warn if the search box sets an interval's width, because subsamples give no bound."""
    if subsampling.set_by_box.any():
        yield Caution(
            f"The interval for {listed(solution.problem.free, subsampling.set_by_box)} is set by "
            "the search box (the range in bounds=): estimates from subsamples of "
            f"{subsampling.size:,} {subsampling.over} reach its limits, and a wider box would more "
            "than double the interval. Unless those limits are known to hold, widen bounds= and "
            "leave the subsample size, size= in conf_int(), at its default. If this warning "
            "remains, report only an end of the interval that stays in place as the box widens. "
            "Where an end moves, too few matches bound the coefficient on that side, so treat "
            "that end as infinite."
        )


def _lacks_constant(problem: "Problem") -> bool:
    """Whether no term is a constant, though some inequality may compare a match with no match."""
    compares = problem.ir_weight > 0 or not problem.matched.all()
    return compares and not _constants(problem).any()


def _slopes_may_be_biased(solution: "Solution", apart: "Solution") -> bool:
    """Whether the comparisons with staying unmatched may have biased the slopes.

    ``apart`` is the fit without those comparisons. Observed matches tend to have good shocks, so
    the comparisons need a positive constant even if the true one is zero. The stored study
    costs_slopes measures each of the three cases below.
    """
    problem = solution.problem
    # Prices bound the constant from both sides, so that it must be exactly right.
    if problem.prices is not None and not problem.matched.all():
        return True
    # Individual rationality does not bind if every match is rational in the fit without it.
    is_slack = not apart.at_edge.any() and solution.match_surplus(apart.point).min() >= 0
    if problem.ir_weight > 0 and not is_slack:
        return True
    # An unmatched buyer and an unmatched seller must not gain by matching, and without their cost
    # they seem to. Allow a loss of sqrt(N) / 2, the most that the standard deviation of a count of
    # N independent inequalities can be.
    others = apart.inequalities
    lost = others.score(apart.point) - others.score(solution.point)
    return lost > np.sqrt(others.n_pairwise) / 2


def _on_the_weight(solution: "Solution") -> Iterator[str]:
    """Warn if a bounded constant depends on λ, the weight on individual rationality."""
    problem = solution.problem
    constant = _constants(problem)[-len(problem.free) :] & ~solution.at_edge
    if problem.ir_weight == 0 or not constant.any():
        return
    k = constant.argmax()
    weights = sorted({SMALL_WEIGHT, LARGE_WEIGHT, problem.ir_weight})
    values = [solution.point_at(weight)[k] for weight in weights]
    term = solution.inequalities.rows[k + 1, -1]  # its value, from the last match's rationality
    # Compare the change with the standard deviation of the matches' surplus, which has its units.
    if np.ptp(values) * abs(term) > solution.match_surplus(solution.point).std():
        path = ", ".join(map("{:.3g} at λ = {:g}".format, values, weights))
        yield Caution(
            f"{problem.free[k]!r} moves with ir_weight, the weight λ on individual rationality: it "
            f"is about {path}. The data do not determine λ, so report that range rather than one "
            f"estimate. {FOR_THE_CONSTANT}"
        )


def explanations(solution: "Solution", share_unmatched: float) -> Iterator[str]:
    """Yield the summary's notes that are not warnings."""
    problem = solution.problem
    yield "tidy() adds confidence intervals, by subsampling. This estimator has no standard errors."
    if _constants(problem).any() or problem.ir_weight > 0 or share_unmatched > 0:
        yield _ir_advice(problem, share_unmatched)
    if _constants(problem).any():
        yield WHEN_A_COST
    if solution.maximisers is None:
        yield (
            "Differential evolution is a random search that may miss the highest score, and the "
            "fit's bounds cover only the region around the point that it found. Fit again with "
            "other values of seed=, and compare the scores."
        )
    if problem.sample is not None and problem.sample < problem.n_comparisons:
        shrunk = ", with ir_weight reduced in proportion" if problem.ir_weight else ""
        yield (
            f"The score uses a random sample of {problem.sample:,} of the "
            f"{problem.n_comparisons:,} pairwise inequalities{shrunk}."
        )


def _constants(problem: "Problem") -> NDArray[np.bool_]:
    """Mark the terms that are the same for every pair, such as a product of columns of ones."""
    sides = problem.buyers[problem.has_buyer], problem.sellers[problem.has_seller]
    spread = np.max([np.ptp(side, axis=0) for side in sides], axis=0)
    return np.array([x == 0 and k not in problem.functions for k, x in enumerate(spread)])


def _ir_advice(problem: "Problem", share: float) -> str:
    """Return advice on λ for estimating a matching cost, given the share of unmatched agents."""
    if share == 0:
        return (
            "No agent is unmatched, so a constant cancels from every pairwise inequality. "
            "Individual rationality bounds it only from below, whatever its weight (ir_weight). "
            "To identify a constant, add the unmatched agents to the data. " + ABSENT_IS_EMPTY
        )
    advised = LARGE_WEIGHT if share >= ENOUGH_UNMATCHED else SMALL_WEIGHT
    advice = (
        f"To estimate a constant (constant=True) with {share:.0%} of agents unmatched, Otani "
        f"(2024) advises ir_weight={advised}, and this fit has {problem.ir_weight:g}."
    )
    if problem.ir_weight == 0 and problem.prices is None:
        return advice + " With ir_weight=0 and no transfers, nothing bounds a constant from below."
    return advice + " That rule comes from simulated markets, so try other values too."
