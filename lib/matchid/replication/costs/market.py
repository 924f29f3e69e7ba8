"""The simulated markets of Otani (2024, Appendix B), and the four data regimes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...assignment import solve_assignment
from ...errors import InputError
from ...inputs import check_choice, check_count

# The design of the note's Appendix B.2.
BETA1 = 0.5
KAPPA = 8.0
TRAIT_MEAN = 3.0
TRAIT_COVARIANCE = 0.75 * np.eye(3) + 0.25  # variances of 1, and correlations of 0.25

# U: the data list the unmatched. T: they hold the transfers.
MODELS = ("UT", "T", "U", "None")
# The terms of the surplus in each case. Case 2 writes its constant as the product κ × 1.
TERMS = {
    1: (("x0_b", "x0_s"), ("x1_b", "x1_s"), ("x2_b", "x2_s")),
    2: (("x0_b", "x0_s"), ("x1_b", "x1_s"), ("kappa_b", "one_s")),
}
# Each draws an n × n table of shocks with variance 1. A logistic of scale s has variance (πs)² / 3,
# and a uniform on ±a has a² / 3.
SHOCKS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "pair": lambda rng, n: rng.normal(size=(n, n)),
    "logistic": lambda rng, n: rng.logistic(scale=np.sqrt(3) / np.pi, size=(n, n)),
    "uniform": lambda rng, n: rng.uniform(-np.sqrt(3), np.sqrt(3), (n, n)),
    "agent": lambda rng, n: np.add.outer(*rng.normal(size=(2, n))) / np.sqrt(2),
    "mixed": lambda rng, n: (SHOCKS["pair"](rng, n) + SHOCKS["agent"](rng, n)) / np.sqrt(2),
}


@dataclass(frozen=True, eq=False)
class Market:
    """A simulated equilibrium, with one row per match and then one per unmatched agent.

    Attributes
    ----------
    case : {1, 2}
        The note's case, which decides the third term of the surplus.
    truth : array
        The true β₁ and β₂.
    buyers, sellers : array of shape (rows, 3)
        Each side's factor of the three terms of the surplus, or NaN where that side is absent.
    prices, shocks : array
        The seller's payoff and the pair's ε, for the matches alone.
    """

    case: int
    truth: Floats
    buyers: Floats
    sellers: Floats
    prices: Floats
    shocks: Floats

    @property
    def n_unmatched(self) -> int:
        """The number of unmatched agents on one side, as the note counts them."""
        return (len(self.buyers) - len(self.prices)) // 2

    def arrays(self, model: str) -> tuple[Floats, Floats, Floats | None]:
        """Return the buyers, sellers and prices that a model observes."""
        check_choice("model", model, MODELS)
        rows = len(self.buyers) if "U" in model else len(self.prices)
        prices = None
        if "T" in model:
            # The unmatched pay nothing.
            prices = np.append(self.prices, np.zeros(rows - len(self.prices)))
        return self.buyers[:rows], self.sellers[:rows], prices

    def table(self, model: str = "UT") -> pd.DataFrame:
        """Return what a model observes, as the table that :func:`matchid.max_score` takes."""
        return pooled_table([self], model).drop(columns="market")

    def arguments(self, model: str) -> dict[str, Any]:
        """Return the arguments of :func:`matchid.max_score` that estimate β₁ and β₂ in a model."""
        return {
            "data": self.table(model),
            "terms": list(TERMS[self.case]),
            "transfer": "price" if "T" in model else None,
        }


def pooled_table(markets: Sequence[Market], model: str) -> pd.DataFrame:
    """Return the stacked tables of markets of one case, with each row's ``market`` numbered."""
    parts = [
        np.column_stack([array for array in market.arrays(model) if array is not None])
        for market in markets
    ]
    buyer_names, seller_names = zip(*TERMS[markets[0].case], strict=True)
    names = [*buyer_names, *seller_names]
    if "T" in model:
        names.append("price")
    table = pd.DataFrame(np.vstack(parts), columns=names)
    sizes = [len(part) for part in parts]
    return table.assign(market=np.arange(len(parts)).repeat(sizes))


def _inner_products(a: np.ndarray, b: np.ndarray) -> Floats:
    """Return a b' without using BLAS, whose last bits depend on the processor.

    Those bits decide how a set of maximisers is divided into cells, and so which point is drawn.
    """
    total = np.zeros((len(a), len(b)))
    for a_k, b_k in zip(a.T, b.T, strict=True):
        total += np.outer(a_k, b_k)
    return total


def simulate_market(
    n: int,
    case: int,
    beta2: float,
    *,
    noise: float = 1.0,
    shocks: str = "pair",
    prices: str = "buyer-optimal",
    seed: int | np.random.Generator = 0,
) -> Market:
    """Draw ``n`` buyers and ``n`` sellers, and find the stable matching with its prices.

    A buyer with traits x and a seller with traits y produce (the note's Appendix B.2)

        surplus = x₀ y₀ + β₁ x₁ y₁ + β₂ x₂ y₂ + ε,    with x₂ y₂ = κ in Case 2.

    Parameters
    ----------
    n : int
        The number of agents on each side.
    case : {1, 2}
        β₂ multiplies a third pair of traits in Case 1, and the constant κ = 8 in Case 2.
    beta2 : float
        The true β₂. The true β₁ is 0.5.
    noise : float
        The standard deviation of ε.
    shocks : {"pair", "logistic", "uniform", "agent", "mixed"}
        The note draws a normal ε for each pair ("pair"), and the next two change its distribution.
        With "agent" it is the sum of a draw for the buyer and one for the seller, so that nobody
        can improve it by the choice of a partner. "mixed" takes half its variance from each source.
    prices : str
        Which stable prices to use, as in :func:`matchid.solve_assignment`.
    seed : int or Generator
        The source of the random traits and shocks.

    Returns
    -------
    Market
        The matches, the unmatched agents and the prices.

    Examples
    --------
    >>> from matchid.replication.costs import simulate_market
    >>> market = simulate_market(20, case=2, beta2=-2)
    >>> len(market.table("U")) == 20 + market.n_unmatched
    True
    """
    check_count("n", n)
    check_choice("shocks", shocks, SHOCKS)
    if case not in TERMS:
        raise InputError(f"case must be 1 or 2, not {case!r}.")
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(TRAIT_COVARIANCE).round(12)  # the same on any processor
    x, y = (TRAIT_MEAN + _inner_products(z, root) for z in rng.normal(size=(2, n, 3)))
    if case == 2:
        x[:, 2] = KAPPA
        y[:, 2] = 1.0
    epsilon = noise * SHOCKS[shocks](rng, n)
    surplus = _inner_products(x * [1.0, BETA1, beta2], y) + epsilon
    outcome = solve_assignment(surplus, prices=prices)
    b, s = outcome.pairs.T
    nobody = np.full((n - len(b), 3), np.nan)
    return Market(
        case=case,
        truth=np.array([BETA1, beta2]),
        buyers=np.vstack([x[b], np.delete(x, b, axis=0), nobody]),
        sellers=np.vstack([y[s], nobody, np.delete(y, s, axis=0)]),
        prices=outcome.seller_payoffs[s],
        shocks=epsilon[b, s],
    )
