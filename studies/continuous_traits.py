"""The bias and coverage of ``choo_siow`` on couples alone, when the traits are continuous.

Each agent has two traits, and the surplus is x0 y0 + 0.5 x1 y1. The fit leaves out the constant,
which couples alone do not identify, and treats every distinct agent as a type.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr, ndtri

import matchid
from matchid.arrays import Floats
from matchid.montecarlo import Row

from .study import Study

TERMS = [("x0", "y0"), ("x1", "y1")]
COEFFICIENTS = np.array([1.0, 0.5])
TYPES = 2000  # on each side of the population, so that few agents of a sample share their traits
CORRELATION = 0.5  # between an agent's two traits, before any skewing
RELIABILITY = 0.8  # the share of a mismeasured trait's variance that is not error


def draw_traits(rng: np.random.Generator, agents: int, skewed: bool) -> Floats:
    """Two correlated traits with mean 0 and variance 1, normal or else shifted exponential."""
    covariance = [[1, CORRELATION], [CORRELATION, 1]]
    normal = rng.multivariate_normal([0, 0], covariance, agents, method="cholesky")
    if skewed:
        return -np.log(ndtr(-normal)) - 1
    return normal


@cache
def population(skewed: bool, strength: float) -> tuple[Floats, Floats, Floats]:
    """Each side's equally common types, and the cumulative shares of the kinds of couple.

    In the logit model the share of couples (x, y) is a_x exp(surplus_xy / 2) b_y. Iterative
    proportional fitting finds the a and b under which every type has its share of the agents.
    """
    rng = np.random.default_rng(0)
    x = draw_traits(rng, TYPES, skewed)
    y = draw_traits(rng, TYPES, skewed)
    kernel = np.exp((x * strength * COEFFICIENTS) @ y.T / 2)
    b = np.ones(TYPES)
    for _ in range(100_000):
        a = 1 / (kernel @ b)
        b = 1 / (a @ kernel)
        if np.allclose(a * (kernel @ b), 1, rtol=1e-10, atol=0):
            cumulative = (a[:, None] * kernel * b).cumsum()
            return x, y, cumulative / cumulative[-1]
    raise RuntimeError("The market did not clear.")


def logit_sample(rng: np.random.Generator, couples: int, skewed: bool, strength: float) -> Floats:
    """A random sample of the population's couples, with the columns x0, x1, y0 and y1."""
    x, y, cumulative = population(skewed, strength)
    i, j = np.divmod(cumulative.searchsorted(rng.random(couples)), TYPES)
    return np.c_[x[i], y[j]]


def pair_shock_market(rng: np.random.Generator, couples: int) -> Floats:
    """A finite market in which all must match, and each pair has a standard normal shock."""
    x = draw_traits(rng, couples, skewed=False)
    y = draw_traits(rng, couples, skewed=False)
    surplus = (x * COEFFICIENTS) @ y.T + rng.normal(size=(couples, couples))
    i, j = linear_sum_assignment(surplus, maximize=True)
    return np.c_[x[i], y[j]]


def ratio_outcome(estimates: Floats, cov: Floats) -> Row:
    """The error in the second coefficient over the first, and whether its interval covers.

    By the delta method the ratio r has the variance d' cov d, with d = (-r, 1) / first.
    """
    ratio = estimates[1] / estimates[0]
    derivative = np.array([-ratio, 1]) / estimates[0]
    half_width = ndtri(0.975) * np.sqrt(derivative @ cov @ derivative)
    error = ratio - COEFFICIENTS[1] / COEFFICIENTS[0]
    return {"ratio_error": error, "ratio_covered": abs(error) <= half_width}


def trial(
    rng: np.random.Generator, name: str, couples: int, departure: str, strength: float
) -> Row:
    """The first coefficient's relative error and coverage, the ratio's, and whether it warns."""
    if departure == "pair shocks":
        traits = pair_shock_market(rng, couples)
    else:
        traits = logit_sample(rng, couples, departure == "skewed", strength)
    data = pd.DataFrame(traits, columns=["x0", "x1", "y0", "y1"])
    if departure == "mismeasured":
        data[["x0", "y0"]] += rng.normal(0, np.sqrt(1 / RELIABILITY - 1), (couples, 2))
    terms = TERMS[:1] if departure == "omitted" else TERMS

    with warnings.catch_warnings(record=True, action="always") as raised:
        fit = matchid.choo_siow(data, terms, constant=False)
        table = fit.tidy()
        cov = fit.cov.to_numpy()
    truth = strength * COEFFICIENTS[0]
    first = table.iloc[0]
    row = {
        "relative_error": first["estimate"] / truth - 1,
        "covered": first["lower"] <= truth <= first["upper"],
        "warned": bool(raised),
    }
    if departure == "omitted":
        return row
    return {**row, **ratio_outcome(table["estimate"].to_numpy(), cov)}


def design(name: str, couples: int = 200, departure: str = "none", strength: float = 1) -> Row:
    """``strength`` multiplies both coefficients."""
    return {"name": name, "couples": couples, "departure": departure, "strength": strength}


DESIGNS = [
    design("Normal traits", 50),
    design("Normal traits"),
    design("Normal traits", 400),
    design("Skewed traits", departure="skewed"),
    design("Strong sorting", strength=5),
    design("A term omitted", departure="omitted"),
    design("A trait mismeasured", departure="mismeasured"),
    design("Normal pair shocks", departure="pair shocks"),
]

STUDIES = [Study("continuous_traits", trial, DESIGNS, seed=21)]
