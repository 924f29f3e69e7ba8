"""Choo and Siow's model as a Poisson regression on a table of households, by Newton's method.

The table has a row for each type x of buyer and a column for each type y of seller, after a first
row and column for the singles. A household of cell (x, y) has p_xy agents: 2 in a couple, and 1
alone. With phi the terms, which are zero for singles, the fitted number of such households is

    mu_xy = exp(z_xy / p_xy),    z_xy = phi_xy' theta + a_x + b_y,    a_0 = b_0 = 0.

So log(mu_xy² / (mu_x0 mu_0y)) = phi_xy' theta, as in the book's "From the formula to a regression".
The parameters are stacked as (theta, a, b), and Z is the derivative of z in them.
"""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import ConvergenceError, InputError
from ...inputs import listed

MAX_ITERATIONS = 200  # a fit takes about ten
MAX_HALVINGS = 60  # 2⁻⁶⁰ of a step is below a double's precision
# In any cell's z. Newton's method converges quadratically, so the last step leaves its square.
STEP_TOLERANCE = 1e-7
NEGLIGIBLE = 1e-8  # as a share: the square root of a double's precision
UNMOVED = 1e-6  # a coefficient's share of a separating step, well above NEGLIGIBLE
ROUNDING = 1e-11  # what is left of a term that others explain, relative to its size


def fit_table(values: Floats, observed: Floats, names: list[str]) -> tuple[Floats, Floats, Floats]:
    """The coefficients, their influence function, and the fitted table.

    ``values`` has a layer for each term. We minimise the convex loss

        L = Σ (p mu - observed z),

    whose gradient is -Z'(observed - mu) and whose Hessian is H = Z' diag(mu / p) Z. So the fit
    matches the number of agents of each type, and each term's sum over the couples.

    The influence is the derivative of the coefficients in each observed cell: theta's rows of
    H⁻¹ Z', with a layer for each term. If the cells have covariance V, the coefficients have the
    sandwich covariance H⁻¹ Z' V Z H⁻¹, which is influence V influence'.
    """
    possible = possible_cells(observed)
    phi, to_given = _orthonormal(values, possible, names)
    k = len(phi)
    free = free_parameters(k, possible)
    p = np.ones(observed.shape)
    p[1:, 1:] = 2

    theta = np.zeros(k)
    z = np.where(possible, np.log(observed.mean()) * p, -np.inf)
    for _ in range(MAX_ITERATIONS):
        mu = np.exp(z / p)
        residual = observed - mu
        score = np.r_[np.tensordot(phi, residual), residual.sum(axis=1), residual.sum(axis=0)]
        H = _gram(phi, mu / p)[np.ix_(free, free)]
        step = np.zeros(len(free))
        try:
            step[free] = np.linalg.solve(H, score[free])
        except np.linalg.LinAlgError:
            break
        dz = _index(phi, step) * possible

        if np.abs(dz).max() < STEP_TOLERANCE:
            bread = np.zeros((len(free), k))  # theta's columns of H⁻¹
            bread[free] = np.linalg.solve(H, np.eye(len(H), k))
            influence = np.array([_index(phi, row) for row in to_given @ bread.T])
            return to_given @ (theta + step[:k]), influence, mu
        if _is_separating(dz, observed):
            raise _unbounded(to_given @ step[:k], to_given, names)

        length = _step_length(dz, mu, p, observed)
        theta += length * step[:k]
        z += length * dz
    raise ConvergenceError("The fit did not converge. Trim extreme traits, or use fewer terms.")


def possible_cells(observed: Floats) -> NDArray[np.bool_]:
    """The cells that the model fills: all couples, and the singles of a side that has any."""
    possible = np.ones(observed.shape, dtype=bool)
    possible[:, 0] = observed[:, 0].any()
    possible[0] = observed[0].any()
    possible[0, 0] = False
    return possible


def free_parameters(k: int, possible: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of (theta, a, b) are estimated, when there are k terms."""
    free = np.ones(k + sum(possible.shape), dtype=bool)
    a_0 = k
    b_0 = k + len(possible)
    free[[a_0, b_0]] = False
    if not (possible[0, 1] or possible[1, 0]):  # with no singles only a_x + b_y counts
        free[a_0 + 1] = False
    return free


def _orthonormal(
    values: Floats, possible: NDArray[np.bool_], names: list[str]
) -> tuple[Floats, Floats]:
    """Orthonormalise the terms by SVD, so that Newton's method does not depend on their units.

    Return the new terms, and the matrix that maps their coefficients to those of the given terms.
    With the given terms, scaled to length 1, as the columns of U diag(s) Vt, the new terms are the
    columns of U. Their coefficients theta are Vt' diag(1 / s) theta on the scaled terms.

    On a side with no singles, the types' effects absorb whatever depends on that side alone. The
    map's row for such a term is NaN.
    """
    length = np.linalg.norm(values, axis=(1, 2)).clip(1e-150)  # a term of zeros stays zero
    scaled = values / length[:, None, None]
    if not possible[1, 0]:  # no single buyers
        scaled -= scaled.mean(axis=2, keepdims=True)
    if not possible[0, 1]:  # no single sellers
        scaled -= scaled.mean(axis=1, keepdims=True)
    is_zero = ~values.any(axis=(1, 2))  # kept, so as to be refused below
    kept = (np.linalg.norm(scaled, axis=(1, 2)) > ROUNDING) | is_zero
    if not kept.any():
        raise InputError(
            "Without singles, no term is identified, because none depends on both partners' "
            "traits. Add one that does, such as a product or a distance."
        )

    U, s, Vt = np.linalg.svd(scaled.reshape(len(values), -1)[kept].T, full_matrices=False)
    # A term is in no linear relation if its unit vector lies in the span of Vt's rows with s > 0.
    collinear = np.square(Vt[s > ROUNDING]).sum(axis=0) < 1 - NEGLIGIBLE
    if collinear.any():
        raise InputError(
            f"These terms are collinear or zero: {listed(compress(names, kept), collinear)}. "
            "Drop one, or centre any trait that varies little relative to its mean."
        )
    to_given = np.full((len(values), len(s)), np.nan)
    to_given[kept] = Vt.T / s / length[kept, None]
    phi = U.T.reshape(-1, *values.shape[1:])
    return np.pad(phi, [(0, 0), (1, 0), (1, 0)]), to_given


def _index(phi: Floats, parameters: Floats) -> Floats:
    """Z times the parameters: phi_xy' theta + a_x + b_y in each cell."""
    k, rows = phi.shape[:2]
    theta, a, b = np.split(parameters, [k, k + rows])
    return np.tensordot(theta, phi, 1) + a[:, None] + b


def _gram(phi: Floats, weights: Floats) -> Floats:
    """Z' diag(weights) Z, in blocks for theta, a and b, without forming Z."""
    weighted = phi * weights
    by_row = weighted.sum(axis=2)
    by_column = weighted.sum(axis=1)
    return np.block(
        [
            [np.tensordot(weighted, phi, ((1, 2), (1, 2))), by_row, by_column],
            [by_row.T, np.diag(weights.sum(axis=1)), weights],
            [by_column.T, weights.T, np.diag(weights.sum(axis=0))],
        ]
    )


def _is_separating(dz: Floats, observed: Floats) -> bool:
    """Whether dz lowers some empty cell, raises no cell, and leaves the filled ones alone.

    L then falls without end along dz, so there is no finite estimate.
    """
    negligible = NEGLIGIBLE * -dz.min()
    return bool(dz.max() < negligible and -dz[observed > 0].min() < negligible)


def _step_length(dz: Floats, mu: Floats, p: Floats, observed: Floats) -> float:
    """The first of 1, 1/2, 1/4, ... at which L does not rise."""
    for length in 0.5 ** np.arange(MAX_HALVINGS):
        with np.errstate(all="ignore"):
            change = p * mu * np.expm1(length * dz / p) - length * dz * observed
        if change[~np.isnan(change)].sum() <= 0:
            break
    return float(length)


def _unbounded(direction: Floats, to_given: Floats, names: list[str]) -> InputError:
    """Return the error that names the coefficients which diverge in this direction."""
    share = np.abs(direction) / np.linalg.norm(to_given, axis=1)  # free of each term's units
    moving = share > UNMOVED * np.nanmax(share)
    return InputError(
        f"There is no finite estimate for {listed(names, moving)}: some kinds of couple or of "
        "single never occur in the data, and the fit keeps improving as it drives their predicted "
        "number to zero (perfect separation). Drop such a term, or merge types."
    )
