"""Who matches whom, and at what price, for given draws of the traits in standard units."""

from enum import IntEnum

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs import check_choice, check_count
from .model import Model

MAX_FINITE = 10_000  # the table of surpluses then takes 0.8 GB


class Stream(IntEnum):
    """Separate random streams for each use of a seed, none of which simulates the data."""

    LIKELIHOOD = 1
    STARTS = 2
    BOOTSTRAP = 3
    INDIRECT = 4


def check_market(market: str, n: int) -> None:
    check_choice("market", market, ("continuum", "finite"))
    check_count("n", n)
    if market == "finite" and n > MAX_FINITE:
        raise InputError(
            f"A finite market of {n:,} pairs is too large to solve; the limit is {MAX_FINITE:,}. "
            "Use market='continuum'."
        )


def draw_traits(model: Model, n: int, seed: int) -> tuple[Floats, Floats]:
    """Draw the upstream and the downstream agents' traits. A continuum uses only the first."""
    check_count("seed", seed, minimum=0)
    upstream, downstream = np.random.default_rng(seed).normal(size=(2, n, model.form.observed + 1))
    return upstream, downstream


def outcomes(
    model: Model, theta: Floats, upstream: Floats, downstream: Floats, market: str
) -> tuple[Floats, Floats]:
    """Return each upstream agent's partner and price. In a continuum, Y = QX and p = X'KX / 2."""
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
    """Return partners, with axes (market, trait, agent), and prices at the midpoint of the core.

    With A = U S V', write s = S^½ U'X for a seller and b = S^½ V'Y for a buyer. Their match
    produces X'AY = s'b, and in the continuum they get s's / 2 and b'b / 2. Taking those from
    everyone changes no stable matching, and leaves the solver far less to do. So it gets

        surplus = s'b - s's / 2 - b'b / 2,

    and the price is p = v + s's / 2 - X'A^u Y, where v is the seller's payoff in that game.
    """
    from ..augmenting import best_matching, lowest_prices

    U, S, Vt = np.linalg.svd(valuations.sum(axis=1))
    root_S = np.sqrt(S)[..., None]
    s = root_S * U.mT @ upstream
    b = root_S * Vt @ downstream
    half_ss = np.square(s).sum(axis=1, keepdims=True) / 2
    half_bb = np.square(b).sum(axis=1, keepdims=True) / 2
    # Two more entries for each agent make the surplus a single matrix product.
    ones = np.ones_like(half_ss)
    sellers = np.concatenate([s, -half_ss, ones], axis=1)
    buyers = np.concatenate([b, ones, -half_bb], axis=1)
    count, _, n = upstream.shape
    partners = np.empty(upstream.shape)
    v = np.empty((count, n))
    surplus = np.empty((n, n))
    for market in range(count):
        np.matmul(buyers[market].T, sellers[market], out=surplus)
        seller_of, buyer_gets, seller_gets = best_matching(surplus, np.zeros(n), False)
        buyer_of = np.argsort(seller_of)
        least = lowest_prices(surplus, buyer_gets, seller_gets, buyer_of)
        # Sellers get most where buyers get least, which is the same problem transposed.
        np.matmul(sellers[market].T, buyers[market], out=surplus)
        buyer_least = lowest_prices(surplus, seller_gets, buyer_gets, seller_of)
        most = seller_gets + (buyer_gets - buyer_least)[buyer_of]
        partners[market] = downstream[market][:, buyer_of]
        v[market] = (least + most) / 2
    own_values = (upstream * (valuations[:, 0] @ partners)).sum(axis=1)
    return partners, v + half_ss[:, 0] - own_values
