"""The appendix's linear system in Otani and Sugano (2024), and a Monte Carlo of the estimator."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg

from ...effects import match_effects
from ...errors import InferenceWarning

# The simulated school, in which the noise and the agents' effects are standard normal.
PARTNERS = 3  # the teachers whom each student meets
GAMMA = 1.0  # the covariate's coefficient
QUALITY_SD = 0.5  # the standard deviation of match quality
# Both sides' dummies are exactly collinear. A singular value below this share of the largest is
# treated as zero, since it differs from zero only by rounding error.
RANK_CUTOFF = 1e-10


def appendix_matrices(n_left: int, n_right: int) -> dict[str, np.ndarray]:
    """Return the appendix's matrices A, B, C, R1, R2 and R3, with columns for α, β and then μ.

    A, B and C hold the note's equations (5), (6) and (7), for every reference pair (r, s):

        A:  α'_i  = α_i − α_r + μ_is − μ_rs
        B:  β'_j  = β_j − β_s + μ_rj − μ_rs
        C:  μ'_ij = μ_ij + μ_rs − μ_is − μ_rj

    R1 says that μ sums to zero for each agent, R2 that α sums to zero, and R3 that β does.
    """
    # Each parameter is a unit vector, so that a sum of parameters is a row of coefficients.
    basis = np.eye(n_left + n_right + n_left * n_right)
    alpha, beta, flat_mu = np.split(basis, [n_left, n_left + n_right])
    mu = flat_mu.reshape(n_left, n_right, -1)
    left = range(n_left)
    right = range(n_right)
    pairs = list(product(left, right))
    a = [alpha[i] - alpha[r] + mu[i, s] - mu[r, s] for r, s in pairs for i in left]
    b = [beta[j] - beta[s] + mu[r, j] - mu[r, s] for r, s in pairs for j in right]
    c = [mu[i, j] + mu[r, s] - mu[i, s] - mu[r, j] for r, s in pairs for i, j in pairs]
    return {
        "A": np.array(a),
        "B": np.array(b),
        "C": np.array(c),
        "R1": np.vstack([mu.sum(axis=1), mu.sum(axis=0)]),
        "R2": alpha.sum(axis=0, keepdims=True),
        "R3": beta.sum(axis=0, keepdims=True),
    }


def appendix_rank(blocks: str, n_left: int, n_right: int, with_mu: bool = True) -> int:
    """Return the rank of the appendix's matrices named in ``blocks``, stacked vertically.

    ``blocks`` is a string such as ``"A B C"``. With ``with_mu=False``, only the columns for α and β
    are kept.
    """
    stacked = _stack(blocks, n_left, n_right)
    if not with_mu:
        stacked = stacked[:, : n_left + n_right]
    return int(np.linalg.matrix_rank(stacked))


def identified(blocks: str, n_left: int, n_right: int) -> str:
    """Return which of α, β and μ the matrices named in ``blocks`` identify, or ``"none"``.

    A group of parameters is identified if its entries are zero in every vector of the null space.
    """
    null = linalg.null_space(_stack(blocks, n_left, n_right))
    parts = zip("αβμ", np.split(null, [n_left, n_left + n_right]), strict=True)
    return ", ".join(name for name, moves in parts if np.allclose(moves, 0)) or "none"


def _stack(blocks: str, n_left: int, n_right: int) -> np.ndarray:
    """Return the appendix's matrices named in ``blocks``, stacked vertically."""
    matrices = appendix_matrices(n_left, n_right)
    return np.vstack([matrices[name] for name in blocks.split()])


def without_main_effects(data: pd.DataFrame, y: str, left: str, right: str) -> np.ndarray:
    """Return the match effects from a misspecified regression, which leaves out α and β.

    With n rows and the mean m in each pair, it minimises sum(n (m − c − μ)²) subject to Z'μ = 0,
    where c is a constant and Z holds both sides' dummies. The result is in the order of the sorted
    pairs. It uses dense matrices, so it suits only small designs.
    """
    pairs = data.groupby([left, right], as_index=False).agg(mean=(y, "mean"), rows=(y, "count"))
    Z = _dummies(pairs[left], pairs[right])
    zero_sum = linalg.null_space(Z.T)  # μ is a combination of these columns
    design = np.column_stack([np.ones(len(pairs)), zero_sum])
    root_n = np.sqrt(pairs["rows"].to_numpy())
    coef = np.linalg.lstsq(root_n[:, None] * design, root_n * pairs["mean"].to_numpy())[0]
    return zero_sum @ coef[1:]


def simulate(
    rng: np.random.Generator, students: int, teachers: int, repeats: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a simulated school, and its true match effects in the order of the sorted pairs.

    Each student meets three teachers at random. ``score`` follows the note's equation (2), and
    ``null_score`` is the same with no match effects. The covariate is correlated with α.
    """
    chosen = rng.random((students, teachers)).argsort(axis=1)[:, :PARTNERS]
    pair_student = np.repeat(np.arange(students), PARTNERS)
    pair_teacher = np.sort(chosen).ravel()
    n_pairs = len(pair_student)

    # μ is the residual of quality on both sides' dummies. Dense least squares finds it, so that
    # the true values do not depend on the estimator that is being tested.
    Z = _dummies(pair_student, pair_teacher)
    quality = QUALITY_SD * rng.normal(size=n_pairs)
    theta = linalg.lstsq(Z.T @ Z, Z.T @ quality, RANK_CUTOFF, lapack_driver="gelsy")[0]
    mu = quality - Z @ theta

    pair = np.repeat(np.arange(n_pairs), repeats)
    student = pair_student[pair]
    teacher = pair_teacher[pair]
    alpha = rng.normal(size=students)[student]
    beta = rng.normal(size=teachers)[teacher]
    x = alpha + rng.normal(size=len(pair))
    null_score = alpha + beta + GAMMA * x + rng.normal(size=len(pair))
    columns = {
        "student": student,
        "teacher": teacher,
        "x": x,
        "score": null_score + mu[pair],
        "null_score": null_score,
    }
    return pd.DataFrame(columns), mu


def trial(rng: np.random.Generator, students: int, teachers: int, repeats: int) -> dict[str, float]:
    """Simulate and fit one school, for :func:`matchid.montecarlo.replicate`.

    The result holds the estimation errors, the coverage of the 95% intervals, and the true, raw and
    corrected mean squares of the match effects. ``size`` and ``power`` are 1 if the test rejects at
    5% without and with match effects, respectively. The squared errors and the coverage leave out
    bridges.
    """
    data, mu = simulate(rng, students, teachers, repeats)
    fit = match_effects(data, "score", "student", "teacher", "x")
    null = match_effects(data, "null_score", "student", "teacher", "x")
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        table = fit.inference()
        squares = fit.variance()
        gamma = fit.coef.at["x", "estimate"]
        size = float(null.test()["p_value"] < 0.05)
        power = float(fit.test()["p_value"] < 0.05)
    on_cycle = ~table["bridge"].to_numpy()
    estimate, lower, upper, shrunk = table[["estimate", "lower", "upper", "shrunk"]].to_numpy().T
    return {
        # Estimation errors sum to zero over the pairs, so bias must be measured on one of them.
        "best_error": (estimate - mu)[mu.argmax()],
        "squared_error": np.mean((estimate - mu)[on_cycle] ** 2),
        "shrunk_squared_error": np.mean((shrunk - mu)[on_cycle] ** 2),
        "coverage": np.mean(((lower <= mu) & (mu <= upper))[on_cycle]),
        "gamma_error": gamma - GAMMA,
        "true_square": np.mean(mu**2),
        "raw_square": squares["raw"],
        "corrected_square": squares["corrected"],
        "size": size,
        "power": power,
    }


def _dummies(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Z, the matrix of both sides' dummies, with a row per pair and a column per agent."""
    sides = [np.equal.outer(np.asarray(side), np.unique(side)) for side in (left, right)]
    return np.hstack(sides).astype(float)
