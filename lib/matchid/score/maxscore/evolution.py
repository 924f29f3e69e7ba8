"""Differential evolution on the score, for any number of coefficients."""

import numpy as np

from ...arrays import Floats
from ...compiled import compiled, in_place
from .inequalities import BLOCK, TIE, Inequalities, weight_satisfied

# The settings with which the book replicates the tables of Otani (2024). The population grows
# beyond five coefficients, so that it stays large beside their number.
POPULATION = 50
MEMBERS_PER_COEFFICIENT = 10
MUTATION = 0.6
CROSSOVER = 0.7
# Trial steps between returns to Python, where Ctrl-C can stop the search.
BATCH = 500

Table = tuple[Floats, Floats, int]  # the rows, the weights and the number of matches


def maximise_evolution(
    inequalities: Inequalities, box: Floats, rng: np.random.Generator, steps: int = 400
) -> Floats:
    """The first point to reach the best score seen in ``steps`` trials of rand/1/bin.

    A trial draws four members of the population. With probability CROSSOVER, and always for one
    coefficient drawn at random, it replaces the target's coefficient by

        base + MUTATION (plus - minus).

    The trial then takes the target's place, unless it scores less (Storn and Price, 1997).
    """
    table = inequalities.rows, inequalities.weights, inequalities.n_matches
    dimension = len(box)
    size = max(POPULATION, MEMBERS_PER_COEFFICIENT * dimension)
    # The population starts as a Latin hypercube.
    strata = rng.random((size, dimension)).argsort(axis=0) + rng.random((size, dimension))
    population = box[:, 0] + strata / size * (box[:, 1] - box[:, 0])
    scores = np.full(size, np.nan)
    best = np.full(dimension + 1, -np.inf)
    for done in range(0, steps, BATCH):
        draws = rng.random((min(BATCH, steps - done), 5 + 2 * dimension))
        _evolve(table, box, population, scores, best, draws)
    return best[1:]


@compiled(error_model="numpy")
def _evolve(
    table: Table, box: Floats, population: Floats, scores: Floats, best: Floats, draws: Floats
) -> None:
    """One trial for each row of uniform ``draws``. ``best`` is a score followed by its point.

    A row has four draws for the members and one for the coefficient that must change. Then it has
    one draw per coefficient for the crossover, and another for a step that leaves the box.
    """
    rows, weights, matches = table
    size, dimension = population.shape
    members = np.arange(size)
    trial = np.empty(dimension)
    scratch = np.empty(BLOCK)
    for member in range(size):
        if np.isnan(scores[member]):
            scores[member] = weight_satisfied(*table, population[member], TIE, scratch)
            _keep_if_best(best, scores[member], population[member])

    for step in range(len(draws)):
        draw = draws[step]
        for i in range(4):  # four distinct members, by the first steps of a shuffle
            j = i + int(draw[i] * (size - i))
            members[i], members[j] = members[j], members[i]
        target, base, plus, minus = members[0], members[1], members[2], members[3]
        must_change = int(draw[4] * dimension)
        for k in range(dimension):
            value = own = population[target, k]
            if draw[5 + k] < CROSSOVER or k == must_change:
                difference = population[plus, k] - population[minus, k]
                value = population[base, k] + MUTATION * difference
            inside = min(max(value, box[k, 0]), box[k, 1])
            if value != inside:  # land somewhere between the target and the limit
                value = own + draw[5 + dimension + k] * (inside - own)
            trial[k] = value
        score = weight_satisfied(rows, weights, matches, trial, TIE, scratch)
        if score >= scores[target]:
            scores[target] = score
            for k in range(dimension):
                population[target, k] = trial[k]
            _keep_if_best(best, score, trial)


@in_place()
def _keep_if_best(best: Floats, score: float, point: Floats) -> None:
    if score > best[0]:
        best[0] = score
        for k in range(len(point)):
            best[k + 1] = point[k]
