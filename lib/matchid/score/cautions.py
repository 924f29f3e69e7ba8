"""The warnings and the advice that a summary gives."""

from .problem import Floats, Problem
from .table import CONSTANT

__all__: list[str] = []

# Otani (2024), Appendix C.1, advises a large λ from this share of unmatched agents upwards.
ENOUGH_UNMATCHED = 0.3
NEAR_EDGE = 0.05


def cautions(
    problem: Problem, names: list[str], extent: Floats, exact: bool, share_unmatched: float
) -> list[str]:
    notes = [_edge(*each) for each in zip(names, extent, problem.box, strict=True)]
    if CONSTANT in names or problem.ir_weight > 0:
        notes.append(_ir_advice(problem, CONSTANT in names, share_unmatched))
    if not exact:
        notes.append(
            "Differential evolution may stop short of the highest score, and the bounds cover "
            "only the region around the point that it found. Try other seeds."
        )
    if problem.sample is not None and problem.sample < problem.n_comparisons:
        notes.append(
            f"The score uses a random sample of {problem.sample:,} of the "
            f"{problem.n_comparisons:,} pairwise inequalities"
            f"{', with λ shrunk in proportion' if problem.ir_weight else ''}."
        )
    return [note for note in notes if note]


def _edge(name: str, extent: Floats, box: Floats) -> str:
    (lower, upper), (floor, ceiling) = extent, box
    if lower == floor and upper == ceiling:
        return (
            f"Warning: {name!r} is not identified. Its set of maximisers runs into the search box "
            f"at both edges, {floor:g} and {ceiling:g}, so the value shown is not an estimate."
        )
    if lower == floor or upper == ceiling:
        side, wall = ("lower", floor) if lower == floor else ("upper", ceiling)
        return (
            f"Warning: {name!r} is not identified within these bounds. Its set of maximisers runs "
            f"into the search box at the {side} edge, {wall:g}, so the value shown is not an "
            f"estimate. Widen bounds=; if the set follows, the data gives no {side} bound."
        )
    for end, wall in zip(extent, box, strict=True):
        if abs(end - wall) < NEAR_EDGE * abs(wall):
            return f"{name!r} is close to its limit of {wall:g}. Widen bounds= to look beyond it."
    return ""


def _ir_advice(problem: Problem, constant: bool, share: float) -> str:
    weight = problem.ir_weight
    if share == 0:
        return (
            "No agent is unmatched, so a constant cancels from every pairwise inequality. "
            "Individual rationality bounds it only from below, and no λ (ir_weight) can identify "
            "a matching cost: that takes unmatched agents."
            if constant
            else ""
        )
    if share >= ENOUGH_UNMATCHED:
        advice = (
            f"{share:.0%} of agents are unmatched. From {ENOUGH_UNMATCHED:.0%} upwards, Otani "
            "(2024) advises a large λ, such as ir_weight=100"
        )
    else:
        advice = (
            f"Only {share:.0%} of agents are unmatched. Below {ENOUGH_UNMATCHED:.0%}, Otani (2024) "
            "advises ir_weight=1, since a large λ can bias the constant upwards"
        )
    advice += f"; this fit has λ = {weight:g}. Compare a few values."
    if weight == 0 and problem.prices is None:
        advice += " With neither λ nor transfers, nothing bounds the constant from below."
    elif weight == 0:
        advice += " With transfers too, the constant can be bounded on both sides without λ."
    return advice
