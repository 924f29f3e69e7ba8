"""Otani and Sugano (2024): the appendix's linear system, a pitfall, and a Monte Carlo."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg

from ...effects import match_effects
from ...errors import InferenceWarning

PARTNERS = 3
GAMMA = 1.0
QUALITY_SD = 0.5


def appendix_matrices(n_left: int, n_right: int) -> dict[str, np.ndarray]:
    """The appendix's matrices A, B, C, R1, R2 and R3, with columns for α, β and then μ.

    A, B and C hold equations (5), (6) and (7) for every reference pair; the others the zero sums.
    """
    basis = np.eye(n_left + n_right + n_left * n_right)
    alpha, beta, flat_mu = np.split(basis, [n_left, n_left + n_right])
    mu = flat_mu.reshape(n_left, n_right, -1)
    left, right = range(n_left), range(n_right)
    a = [alpha[i] - alpha[r] + mu[i, s] - mu[r, s] for r, s, i in product(left, right, left)]
    b = [beta[j] - beta[s] + mu[r, j] - mu[r, s] for r, s, j in product(left, right, right)]
    c = [mu[i, j] + mu[r, s] - mu[i, s] - mu[r, j] for r, s, i, j in product(*[left, right] * 2)]
    return {
        "A": np.array(a),
        "B": np.array(b),
        "C": np.array(c),
        "R1": np.vstack([mu.sum(axis=1), mu.sum(axis=0)]),
        "R2": alpha.sum(axis=0, keepdims=True),
        "R3": beta.sum(axis=0, keepdims=True),
    }


def appendix_rank(blocks: str, n_left: int, n_right: int, with_mu: bool = True) -> int:
    """The rank of the named matrices, such as ``"A B C"``, stacked; or of their α and β part."""
    stacked = _stack(blocks, n_left, n_right)
    return int(np.linalg.matrix_rank(stacked if with_mu else stacked[:, : n_left + n_right]))


def identified(blocks: str, n_left: int, n_right: int) -> str:
    """Which of α, β and μ the named equations pin down: those no null vector moves."""
    null = linalg.null_space(_stack(blocks, n_left, n_right))
    parts = zip("αβμ", np.split(null, [n_left, n_left + n_right]), strict=True)
    return ", ".join(name for name, moves in parts if np.allclose(moves, 0)) or "none"


def _stack(blocks: str, n_left: int, n_right: int) -> np.ndarray:
    matrices = appendix_matrices(n_left, n_right)
    return np.vstack([matrices[name] for name in blocks.split()])


def without_main_effects(data: pd.DataFrame, y: str, left: str, right: str) -> np.ndarray:
    """The wrong estimator: a constant and zero-sum match effects, with no α or β.

    Returns the match effects in the order of the sorted pairs. For small designs only.
    """
    pairs = data.groupby([left, right], as_index=False).agg(mean=(y, "mean"), rows=(y, "count"))
    zero_sum = linalg.null_space(_indicators(pairs[left], pairs[right]).T)
    design = np.column_stack([np.ones(len(pairs)), zero_sum])
    root = np.sqrt(pairs["rows"].to_numpy())
    coef = np.linalg.lstsq(root[:, None] * design, root * pairs["mean"].to_numpy())[0]
    return zero_sum @ coef[1:]


def simulate(
    rng: np.random.Generator, students: int, teachers: int, repeats: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """A simulated school, and its true match effects in the order of the sorted pairs.

    Each student meets three teachers at random. ``score`` follows equation (2), and
    ``null_score`` is the same with no match effects. The covariate is correlated with α.
    """
    chosen = rng.random((students, teachers)).argsort(axis=1)[:, :PARTNERS]
    student, teacher = np.repeat(np.arange(students), PARTNERS), np.sort(chosen).ravel()
    # Dense least squares, so that the truth owes nothing to the estimator under test.
    agents = _indicators(student, teacher)
    quality = QUALITY_SD * rng.normal(size=len(student))
    fitted = linalg.lstsq(agents.T @ agents, agents.T @ quality, 1e-10, lapack_driver="gelsy")[0]
    mu = quality - agents @ fitted

    pair = np.repeat(np.arange(len(student)), repeats)
    alpha, beta = rng.normal(size=students)[student[pair]], rng.normal(size=teachers)[teacher[pair]]
    x = alpha + rng.normal(size=len(pair))
    null_score = alpha + beta + GAMMA * x + rng.normal(size=len(pair))
    ids = {"student": student[pair], "teacher": teacher[pair]}
    return pd.DataFrame(
        ids | {"x": x, "score": null_score + mu[pair], "null_score": null_score}
    ), mu


def trial(rng: np.random.Generator, students: int, teachers: int, repeats: int) -> dict[str, float]:
    """One replication of the Monte Carlo, for :func:`matchid.montecarlo.replicate`."""
    data, mu = simulate(rng, students, teachers, repeats)
    fit, null = (match_effects(data, y, "student", "teacher", "x") for y in ("score", "null_score"))
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        table, squares, gamma = fit.inference(), fit.variance(), fit.coef.at["x", "estimate"]
        size, power = (float(each.test()["p_value"] < 0.05) for each in (null, fit))
    free = ~table["bridge"].to_numpy()
    estimate, lower, upper, shrunk = table[["estimate", "lower", "upper", "shrunk"]].to_numpy().T
    return {
        # Errors sum to zero over the pairs, so bias must be measured on one of them.
        "best_error": (estimate - mu)[mu.argmax()],
        "squared_error": np.mean((estimate - mu)[free] ** 2),
        "shrunk_squared_error": np.mean((shrunk - mu)[free] ** 2),
        "coverage": np.mean(((lower <= mu) & (mu <= upper))[free]),
        "gamma_error": gamma - GAMMA,
        "true_square": np.mean(mu**2),
        "raw_square": squares["raw"],
        "corrected_square": squares["corrected"],
        "size": size,
        "power": power,
    }


def _indicators(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    sides = [np.equal.outer(np.asarray(side), np.unique(side)) for side in (left, right)]
    return np.hstack(sides).astype(float)
