"""Who matches whom, and at what price, for given draws of the traits in standard units."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..assignment import solve_assignment
from ..errors import InputError
from ..inputs import check_choice, check_count
from .model import Model

MAX_FINITE = 10_000  # the table of surpluses and its working copies then take about 3 GB


def check_market(market: str, n: int) -> None:
    check_choice("market", market, ("continuum", "finite"))
    check_count("n", n)
    if market == "finite" and n > MAX_FINITE:
        raise InputError(
            f"A finite market of {n:,} pairs is too large to solve; the limit is {MAX_FINITE:,}. "
            "Use market='continuum'."
        )


def draw_traits(model: Model, n: int, seed: int) -> tuple[Floats, Floats]:
    """The upstream and the downstream agents. A continuum has no use for the second."""
    check_count("seed", seed, minimum=0)
    upstream, downstream = np.random.default_rng(seed).normal(size=(2, n, model.form.observed + 1))
    return upstream, downstream


def outcomes(
    model: Model, theta: Floats, upstream: Floats, downstream: Floats, market: str
) -> tuple[Floats, Floats]:
    """Each upstream agent's partner, and the price received."""
    rotation, curvature = model.solve(theta)
    smooth_prices = _half_square(upstream, curvature)
    if market == "continuum":
        return upstream @ rotation.T, smooth_prices
    own, other = model.valuations(theta)
    surplus = downstream @ (own + other).T @ upstream.T  # the buyers are downstream
    # Taking a sum from each agent changes no stable matching. Taking what each would get in the
    # continuum leaves the solver far less to do.
    sorting = (own + other) @ rotation
    seller_sums = _half_square(upstream, sorting)
    surplus -= seller_sums
    surplus -= _half_square(downstream @ rotation, sorting)[:, None]
    solution = solve_assignment(surplus, allow_unmatched=False, prices="midpoint")
    buyers, sellers = solution.pairs.T
    partners = np.empty_like(downstream)
    partners[sellers] = downstream[buyers]
    prices = solution.seller_payoffs + seller_sums - ((upstream @ own) * partners).sum(axis=1)
    # The level of prices is arbitrary. This one makes the two kinds of market comparable.
    return partners, prices + (smooth_prices - prices).mean()


def simulate(
    model: Model, theta: Floats, n: int, market: str, seed: int, unobserved: bool
) -> pd.DataFrame:
    check_market(market, n)
    upstream, downstream = draw_traits(model, n, seed)
    partners, prices = outcomes(model, theta, upstream, downstream, market)
    root_x, root_y = model.roots(theta)
    data = pd.DataFrame(
        np.column_stack([upstream @ root_x.T, partners @ root_y.T, prices]),
        columns=[*model.form.traits("x"), *model.form.traits("y"), "p"],
    )
    return data if unobserved else data.drop(columns=["eps", "eta"])


def _half_square(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows) / 2
