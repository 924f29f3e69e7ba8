"""How often the intervals of ``choo_siow`` cover, and how often it warns.

Each side's types are evenly spread over [0, 1] and equally common. The surplus falls with the
distance between the partners, and its constant keeps about a quarter of the agents single.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import matchid
from matchid.arrays import Floats
from matchid.montecarlo import Row

from .study import Study

TERMS = [matchid.distance("x", "y", name="distance")]
SLOPE = -6.0  # the coefficient on distance
VILLAGE = 30  # the households drawn in a village, on average
LIKENESS = 1 / 31  # the correlation between two households of a village
CORRELATION = 0.45  # between partners' continuous traits


def equilibrium(surplus: Floats, buyers: Floats, sellers: Floats) -> Floats:
    """Households by type, by iterative proportional fitting. Row 0 and column 0 are the singles.

    With a² single buyers and b² single sellers, there are a_x kernel_xy b_y couples. The buyers of
    type x add up if a_x² + a_x (kernel b)_x = buyers_x, and likewise the sellers.
    """
    kernel = np.exp(surplus / 2)
    b = np.sqrt(sellers)
    for _ in range(100_000):
        # Each side solves its quadratic, given the other.
        a = 2 * buyers / (np.sqrt((kernel @ b) ** 2 + 4 * buyers) + kernel @ b)
        b = 2 * sellers / (np.sqrt((a @ kernel) ** 2 + 4 * sellers) + a @ kernel)
        if np.allclose(a**2 + a * (kernel @ b), buyers, rtol=1e-12, atol=0):
            return np.block([[0, b**2], [a[:, None] ** 2, a[:, None] * kernel * b]])
    raise RuntimeError("The market did not clear.")


def as_rows(table: Floats, x: Floats, y: Floats) -> pd.DataFrame:
    """Return a table of households with one row per cell: traits ``x`` and ``y``, count ``n``."""
    cells = pd.MultiIndex.from_product([[np.nan, *x], [np.nan, *y]], names=["x", "y"])
    return cells.to_frame(index=False).assign(n=table.ravel()).iloc[1:]


def market(types: int, gain: float = 4) -> tuple[Floats, Floats, float]:
    """The traits, the surplus and its constant."""
    traits = np.linspace(0, 1, types)
    constant = gain - 2 * np.log(types)  # so that more types leave as many agents single
    return traits, SLOPE * np.abs(traits[:, None] - traits) + constant, constant


@cache
def population(types: int, gain: float = 4) -> pd.DataFrame:
    """The cells of that market when it is large, with one unit of each type."""
    traits, surplus, _ = market(types, gain)
    return as_rows(equilibrium(surplus, np.ones(types), np.ones(types)), traits, traits)


def whole_market(rng: np.random.Generator, surplus: Floats, agents: int) -> Floats:
    """The table of a finite market's stable matching, under Gumbel shocks."""
    types = len(surplus)
    x, y = rng.integers(types, size=(2, agents))
    # Each agent's taste for each type of partner, net of that for staying single.
    his, hers = (e[:, 1:] - e[:, :1] for e in rng.gumbel(size=(2, agents, types + 1)))
    gains = surplus[np.ix_(x, y)] + his[:, y] + hers[:, x].T
    i, j = linear_sum_assignment(gains.clip(0), maximize=True)
    matched = gains[i, j] > 0
    table = np.zeros((types + 1, types + 1))
    np.add.at(table, (x[i] + 1, np.where(matched, y[j] + 1, 0)), 1)
    np.add.at(table[0], y[j[~matched]] + 1, 1)
    return table


def draw(rng: np.random.Generator, rows: pd.DataFrame, sampling: str, size: int) -> pd.DataFrame:
    """A sample from a large market's cells, with its counts ``n`` and weights ``w``."""
    couple = rows[["x", "y"]].notna().all(axis=1).to_numpy()
    chance = np.ones(len(rows))
    if sampling in ("stratified", "unweighted"):  # singles and high types are drawn more often
        chance = np.where(couple, 1, 2) * np.where(rows[["x", "y"]].max(axis=1) > 0.5, 3, 1)
    shares = rows["n"].to_numpy() * chance / (rows["n"] @ chance)
    counts = rng.multinomial(size, shares)
    if sampling == "quotas":  # as many couples as singles, fixed in advance
        groups = np.array([couple, ~couple]) * shares
        counts = rng.multinomial(size // 2, groups / groups.sum(axis=1)[:, None]).sum(axis=0)
        chance = 1 / np.where(couple, *groups.sum(axis=1))
    return rows.assign(n=counts, w=1 if sampling == "unweighted" else 1 / chance)


def draw_villages(
    rng: np.random.Generator, rows: pd.DataFrame, villages: int, unequal: bool
) -> pd.DataFrame:
    """The counts of each village, whose shares of the cells are Dirichlet around the market's."""
    sizes = np.full(villages, VILLAGE)
    if unequal:  # exponential, so that the largest tenth hold a third of the households
        sizes = rng.geometric(1 / VILLAGE, villages)
    concentration = 1 / LIKENESS - 1
    shares = rng.dirichlet(concentration * rows["n"] / rows["n"].sum(), villages)
    counts = rng.multinomial(sizes, shares)
    village, cell = np.nonzero(counts)
    return rows.iloc[cell].assign(n=counts[village, cell], w=1, village=village)


def outcome(rows: pd.DataFrame, constant: float, cluster: str | None = None) -> Row:
    """The constant's estimation error, whether each interval covers, and whether the fit warns."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        table = matchid.choo_siow(rows, TERMS, weights="w", counts="n", cluster=cluster).tidy()
    covered = (table["lower"] <= [SLOPE, constant]) & (table["upper"] >= [SLOPE, constant])
    return {
        "error": table.at["constant", "estimate"] - constant,
        "constant_covered": covered["constant"],
        "distance_covered": covered["distance"],
        "warned": bool(raised),
    }


def couples_only(rng: np.random.Generator, size: int) -> Row:
    """Standard normal traits, whose product has the coefficient 2 rho / (1 - rho²)."""
    rho = CORRELATION
    traits = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size, method="cholesky")
    couples = pd.DataFrame(traits, columns=["x", "y"])
    with warnings.catch_warnings(record=True, action="always") as raised:
        _, lower, upper = matchid.choo_siow(couples, [("x", "y")], False).conf_int().iloc[0]
    return {
        "error": np.nan,
        "constant_covered": np.nan,
        "distance_covered": lower <= 2 * rho / (1 - rho**2) <= upper,
        "warned": bool(raised),
    }


def trial(
    rng: np.random.Generator, sampling: str, size: int, types: int, gain: float, name: str
) -> Row:
    if sampling == "couples":
        return couples_only(rng, size)
    traits, surplus, constant = market(types, gain)
    if sampling == "whole":
        rows = as_rows(whole_market(rng, surplus, size), traits, traits).assign(w=1)
    elif sampling in ("villages", "clusters", "unequal clusters"):
        unequal = sampling == "unequal clusters"
        rows = draw_villages(rng, population(types, gain), size // VILLAGE, unequal)
    else:
        rows = draw(rng, population(types, gain), sampling, size)
    return outcome(rows, constant, "village" if sampling.endswith("clusters") else None)


def few_villages(rng: np.random.Generator, villages: int, unequal: bool) -> Row:
    """Run one clustered trial, with four types per side so that each has enough agents."""
    *_, constant = market(4)
    return outcome(draw_villages(rng, population(4), villages, unequal), constant, "village")


def design(name: str, sampling: str, size: int, types: int = 8, gain: float = 4) -> Row:
    """``size`` counts households, or the agents per side if the entire market is observed."""
    return {"name": name, "sampling": sampling, "size": size, "types": types, "gain": gain}


DESIGNS = [
    design("Random sample", "random", 5000),
    design("Small sample", "random", 200),
    design("Few singles", "random", 600, gain=10),
    design("Stratified, weighted", "stratified", 2000),
    design("Stratified, weights ignored", "unweighted", 2000),
    design("Fixed quotas, weighted", "quotas", 2000),
    design("Sampled by village", "villages", 3000),
    design("Sampled by village, clustered", "clusters", 3000),
    design("Unequal villages, clustered", "unequal clusters", 3000),
    design("Whole finite market", "whole", 200),
    design("Couples only, continuous traits", "couples", 60, types=60),
    design("Many types, just enough agents", "random", 3100, types=60),
    design("Too many types", "random", 200, types=60),
]
VILLAGES = [
    {"villages": villages, "unequal": unequal}
    for unequal in (False, True)
    for villages in (10, 20, 30)
]

STUDIES = [
    Study("choo_siow", trial, DESIGNS, replications=1000, seed=20),
    Study("choo_siow_clusters", few_villages, VILLAGES, replications=1000, seed=20),
]
