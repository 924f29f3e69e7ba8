"""Simulated markets, and oracles that share no code with the estimator."""

from fractions import Fraction
from itertools import combinations, pairwise, permutations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from matchid import solve_assignment
from tests.score.helpers import market as table_of_households


def simulate(seed, n=20, slopes=(1, 0.5), cost=12, noise=1.0):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(3, 1, (2, n, len(slopes)))
    stable = solve_assignment((x * slopes) @ y.T - cost + noise * rng.normal(size=(n, n)))
    i, j = stable.pairs.T
    buyers = pd.DataFrame(x).add_prefix("b")
    sellers = pd.DataFrame(y).add_prefix("s")
    matches = buyers.loc[i].reset_index(drop=True).join(sellers.loc[j].reset_index(drop=True))
    matches["price"] = stable.seller_payoffs[j]
    return pd.concat([matches, buyers.drop(i), sellers.drop(j)], ignore_index=True)


def pairs_of_matches(seed, markets):
    """Markets of two buyers and two sellers, who swap if that pays after a shock."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, markets, 2, 2))
    swap = (x[:, 0] - x[:, 1]) * (y[:, 0] - y[:, 1]) @ [1, 0.5] < rng.normal(size=markets)
    y[swap] = y[swap, ::-1]
    data = pd.DataFrame(np.c_[x.reshape(-1, 2), y.reshape(-1, 2)], columns=["b0", "b1", "s0", "s1"])
    return data.assign(town=np.arange(2 * markets) // 2)


def planes_by_definition(data, terms, constant=False, transfer=None, market=None, ir_weight=0):
    """Each inequality in rational numbers, as (terms, price, weight): terms @ beta >= price."""
    rows = data.to_dict("records")

    def exact(value):
        return Fraction(0) if pd.isna(value) else Fraction(str(value))

    def surplus(buyer, seller):
        met = pd.notna(buyer[terms[0][0]]) and pd.notna(seller[terms[0][1]])
        products = [exact(buyer.get(b, 1)) * exact(seller.get(s, 1)) for b, s in terms]
        return np.array(products + [Fraction(1)] * constant) * int(met)

    def price(row):
        return exact(row[transfer]) if transfer else Fraction(0)

    planes = []
    for one, two in permutations(rows, 2) if transfer else combinations(rows, 2):
        if market is None or one[market] == two[market]:
            gain = surplus(one, one) - surplus(one, two)
            if not transfer:
                gain = gain + surplus(two, two) - surplus(two, one)
            planes.append((gain, price(one) - price(two), 1))
    for row in rows:
        if ir_weight and pd.notna(row[terms[0][0]]) and pd.notna(row[terms[0][1]]):
            planes.append((surplus(row, row), price(row), Fraction(str(ir_weight))))
    return planes


def determinant(rows):
    if len(rows) == 1:
        return rows[0][0]
    return sum(
        (-1) ** k * rows[0][k] * determinant([row[:k] + row[k + 1 :] for row in rows[1:]])
        for k in range(len(rows))
    )


def slabs(planes, box):
    """Exact best scores between the first coordinates of the corners of the arrangement.

    A plane is ((a0, a1, ...), weight) for a0 + a1 x1 + ... >= 0. Yields (start, end, score).
    """
    d = len(box)
    walls = {(-end, *(int(j == k) for j in range(d))) for k in range(d) for end in box[k]}
    cuts = set(box[0])
    for meeting in combinations(walls | {plane for plane, _ in planes}, d):
        if below := determinant([plane[1:] for plane in meeting]):
            corner = [
                Fraction(-determinant([(*p[1 : k + 1], p[0], *p[k + 2 :]) for p in meeting]))
                / below
                for k in range(d)
            ]
            if all(low <= x <= high for x, (low, high) in zip(corner, box, strict=True)):
                cuts.add(corner[0])
    cuts = sorted(cuts)
    for start, end in pairwise(cuts):
        middle = (start + end) / 2
        held = [((p[0] + p[1] * middle, *p[2:]), weight) for p, weight in planes]
        if d == 1:
            yield start, end, sum(weight for p, weight in held if p[0] >= 0)
        else:
            yield start, end, max(score for _, _, score in slabs(held, box[1:]))


def enumerate_cells(planes, box):
    """The highest score on any cell, and the bounds of the cells that attain it."""
    box = [(Fraction(low), Fraction(high)) for low, high in box]
    bounds = []
    for k in range(len(box)):
        turned = [((p[0], *p[k + 1 :], *p[1 : k + 1]), weight) for p, weight in planes]
        found = list(slabs(turned, box[k:] + box[:k]))
        best = max(score for _, _, score in found)
        ends = [end for *slab, score in found if score == best for end in slab]
        bounds.append([min(ends), max(ends)])
    return float(best), np.array(bounds, dtype=float)


@pytest.fixture(name="simulate", scope="session")
def simulate_fixture():
    return simulate


@pytest.fixture(name="pairs_of_matches", scope="session")
def pairs_of_matches_fixture():
    return pairs_of_matches


@pytest.fixture(scope="session")
def oracle():
    return SimpleNamespace(planes=planes_by_definition, maximum=enumerate_cells)


@pytest.fixture(scope="module")
def ages():
    return table_of_households(np.array([25.0, 35, 45, 55]), -0.1, 9000)
