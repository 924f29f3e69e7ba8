"""Who matches whom, and at what price, for given draws of the traits in standard units."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs import check_choice, check_count
from .model import Model

MAX_FINITE = 10_000  # the table of surpluses then takes 0.8 GB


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
    smooth_prices = np.einsum("...ij,ij->...i", upstream @ curvature, upstream) / 2
    if market == "continuum":
        return upstream @ rotation.mT, smooth_prices
    (partners,), (prices,) = finite_outcomes(
        model.valuations(theta)[None], upstream.T[None], downstream.T[None]
    )
    # The level of prices is arbitrary. This one makes the two kinds of market comparable.
    return partners.T, prices + (smooth_prices - prices).mean()


def finite_outcomes(
    valuations: Floats, upstream: Floats, downstream: Floats
) -> tuple[Floats, Floats]:
    """Partners, and prices at the midpoint of the core, with axes (market, trait, agent)."""
    from ..augmenting import best_matching, lowest_prices

    left, values, right = np.linalg.svd(valuations.sum(axis=1))
    roots = np.sqrt(values)[..., None]
    sellers, buyers = roots * left.mT @ upstream, roots * right @ downstream
    # A match now produces seller @ buyer, and in the continuum each agent gets half its own
    # square. Taking that from everyone changes no stable matching, and leaves far less to do.
    seller_sums, buyer_sums = (np.square(s).sum(1, keepdims=True) / 2 for s in (sellers, buyers))
    ones = np.ones_like(seller_sums)
    columns = np.concatenate([sellers, -seller_sums, ones], axis=1)
    rows = np.concatenate([buyers, ones, -buyer_sums], axis=1)
    count, _, n = upstream.shape
    partners, payoffs, surplus = np.empty(upstream.shape), np.empty((count, n)), np.empty((n, n))
    for market in range(count):
        np.matmul(rows[market].T, columns[market], out=surplus)
        seller_of, bought, sold = best_matching(surplus, np.zeros(n), False)
        buyer_of = np.argsort(seller_of)
        least = lowest_prices(surplus, bought, sold, buyer_of)
        np.matmul(columns[market].T, rows[market], out=surplus)
        most = sold + (bought - lowest_prices(surplus, sold, bought, seller_of))[buyer_of]
        partners[market], payoffs[market] = downstream[market][:, buyer_of], (least + most) / 2
    own_values = (upstream * (valuations[:, 0] @ partners)).sum(axis=1)
    return partners, payoffs + seller_sums[:, 0] - own_values
