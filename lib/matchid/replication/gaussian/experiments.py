"""The chapter on the linear-Gaussian model: its notation, and its exact experiments."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ... import gaussian
from ...arrays import Floats
from ...errors import InputError
from ...gaussian import Specification, note_calibration, note_specification
from ...inputs import check_choice

MATCHES = 500  # the size of the note's samples
_SUBSCRIPTS = str.maketrans("123ud", "₁₂₃ᵘᵈ")


def symbol(parameter: str) -> str:
    """Return the symbol for one of the note's parameters, such as β₁₃ᵘ for b13u."""
    standard_deviations = {"s_eps": "σ(ε)", "s_eta": "σ(η)"}
    return standard_deviations.get(parameter) or "β" + parameter[1:].translate(_SUBSCRIPTS)


def symbols(parameters: Iterable[str]) -> str:
    """Return the symbols for several parameters, separated by commas."""
    return ", ".join(map(symbol, parameters))


def tex(coefficient: str) -> str:
    """Return a coefficient in TeX, for figures, whose fonts lack the superscripts of `symbol`."""
    return rf"$\beta^{coefficient[3]}_{{{coefficient[1:3]}}}$"


def describe(search: gaussian.Search) -> str:
    """Return "no" if a search found a second solution, "yes" if not, and "?" if inconclusive.

    How many of its runs tied depends on the processor's rounding, so no exhibit may show that.
    """
    return {"not identified": "no", "no other solution": "yes"}.get(search.verdict, "?")


def typeset(formula: str) -> str:
    """Return one of the note's formulas in symbols, such as β₁₃ᵘx₁η for b13u*x1*eta."""
    text = re.sub(r"b\d\d[ud]", lambda name: symbol(name[0]), formula)
    text = re.sub(r"[xy]\d", lambda trait: trait[0].translate(_SUBSCRIPTS), text)
    return text.replace("eps", "ε").replace("eta", "η").replace("*", "").replace("-", "−")


def valuations(spec: Specification, theta: dict) -> Floats:
    """Return the upstream and the downstream matrix of coefficients, stacked."""
    return np.tensordot([1, *(theta[name] for name in spec.parameters)], spec._form.terms, 1)


def gap(spec: Specification, first: dict, second: dict, cov_x: Any, cov_y: Any) -> float:
    """Return the largest difference in T or K between two parameter vectors.

    The signs of the hidden traits are chosen to make it as small as possible.
    """
    one, other = (spec.equilibrium(theta, cov_x, cov_y).standardized() for theta in (first, second))
    ones = np.ones(len(one.T) - 1)
    flips = np.append(ones, 1), np.append(ones, -1)
    return min(
        max(
            np.abs(one.T - other.T * np.outer(eta, eps)).max(),
            np.abs(one.K - other.K * np.outer(eps, eps)).max(),
        )
        for eps in flips
        for eta in flips
    )


def profile(number: int, parameter: str, grid: Iterable[float]) -> pd.DataFrame:
    """Return the profile of Method 2's likelihood, on matches simulated from a specification.

    There is one row per value of the grid. It holds the other parameters that maximise the
    likelihood when `parameter` is held at that value, and the maximum as ``log_likelihood``.
    The searches work outwards from the truth, each starting where its neighbour ended.
    """
    spec = note_specification(number)
    check_choice("parameter", parameter, spec.parameters)
    values = sorted(grid)
    if not values:
        raise InputError(
            f"The grid is empty. Give at least one value at which to hold {parameter}."
        )
    calibration = note_calibration(number)
    data = spec.simulate(n=MATCHES, **calibration)
    theta = calibration.pop("theta")
    truth = theta.pop(parameter)
    above = [value for value in values if value >= truth]
    below = [value for value in reversed(values) if value < truth]
    rows = {}
    for side in (above, below):
        point = theta
        for value in side:
            fixed = spec.fix(**{parameter: value})
            point, best = gaussian.simulated_likelihood(fixed, data, **calibration).maximize(point)
            rows[value] = point | {"log_likelihood": best}
    return pd.DataFrame(rows).T.sort_index()
