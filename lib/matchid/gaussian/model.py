"""The model in standard units, where all traits are uncorrelated and have variance one.

In these units the matching T is an orthogonal matrix Q, and no verdict or estimate depends on the
units of the traits. With X = L_x X* and Y = L_y Y*, for Cholesky factors L,

    A* = L_x' A L_y,    Q = L_y^-1 T L_x,    K* = L_x' K L_x.

The code calls Q the rotation and K* the curvature, and "sds" are the standard deviations of eps and
eta. Leading axes of an array, if any, index bootstrap draws.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Floats, Integers
from ..errors import InputError
from ..inputs import suggestion
from .formula import Form

Theta = Mapping[str, float]

# One operation errs by about 1e-16 of its result. These count as zero, with room for that to grow:
ROUNDING = 1e-14  # an entry this small relative to the largest, or to one
SINGULAR = 1e-13  # a singular value this small relative to the largest
COLLINEAR = 1e-12  # an eigenvalue of a correlation matrix that is this small
_ASYMMETRY = 1e-8  # far above the rounding in a computed correlation, and far below a typing slip


@dataclass(frozen=True, eq=False)
class Model:
    """The parsed formulas, and the Cholesky factors of the covariances of the observed traits."""

    form: Form
    root_x: Floats
    root_y: Floats

    @cached_property
    def terms(self) -> Floats:
        """The form's matrices L_x' A L_y, with eps and eta still in their own units."""
        left, right = (pad(root)[..., None, None, :, :] for root in (self.root_x, self.root_y))
        return left.mT @ self.form.terms @ right

    def sds(self, theta: Floats) -> Floats:
        """Return the standard deviations of eps and of eta."""
        return self.form.sds[0] + theta @ self.form.sds[1:]

    def valuations(self, theta: Floats) -> Floats:
        """Return A^u and A^d in standard units, stacked."""
        varying = np.einsum("...j,...jsab->...sab", theta, self.terms[..., 1:, :, :, :])
        return _scaled(self.terms[..., 0, :, :, :] + varying, self.sds(theta))

    def derivative(self, theta: Floats) -> Floats:
        """Return the derivative of the valuations with respect to each parameter in turn."""
        sds = self.sds(theta)
        slopes = _scaled(self.terms[..., 1:, :, :, :].copy(), sds[..., None, :])
        # The standard deviation of eps multiplies the last row, and that of eta the last column.
        for j, side in zip(*self.form.sds[1:].nonzero(), strict=True):
            part = np.s_[..., -1, :] if side == 0 else np.s_[..., :, -1]
            slope = self.valuations(theta)[part] / sds[..., side, None, None]
            slopes[..., j, :, :, :][part] += slope
        return slopes

    def scales(self, theta: Floats) -> Floats:
        """Return the change in each parameter that would move the valuations by their own size."""
        return np.linalg.norm(self.valuations(theta)) / sizes(self.derivative(theta))

    def solve(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the equilibrium of a continuum: the matching Q and the price curvature K.

        If A^u + A^d = U S V', then Q = V U' is the one rotation that makes A Q = U S U' symmetric
        and positive definite. K is the symmetric part of (A^d - A^u) Q.
        """
        A_u, A_d = self.valuations(theta).swapaxes(0, -3)
        U, _, Vt = np.linalg.svd(A_u + A_d)
        Q = (U @ Vt).mT
        return Q, symmetric((A_d - A_u) @ Q)

    def roots(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the matrices that turn standard units into those of (x, eps) and of (y, eta)."""
        sd_eps, sd_eta = self.sds(theta)
        return pad(self.root_x, sd_eps), pad(self.root_y, sd_eta)

    def label(self, theta: Floats) -> dict[str, float]:
        """Return the parameter vector as a dict, keyed by the parameters' names."""
        return dict(zip(self.form.names, theta.tolist(), strict=True))

    def read(self, theta: Theta) -> Floats:
        """Return a user's parameter values as a vector, refusing any with no unique equilibrium."""
        names = self.form.names
        if not isinstance(theta, Mapping | pd.Series):
            raise InputError(f"theta must be a dict with a value for each of {', '.join(names)}.")
        values = dict(theta)
        if missing := [name for name in names if name not in values]:
            extra = [repr(name) for name in values if name not in names]
            hint = f" It has {', '.join(extra)}, which no formula uses." if extra else ""
            raise InputError(f"theta is missing the parameter {', '.join(missing)}.{hint}")
        check_values(self.form, values)
        vector = np.array([values[name] for name in names], dtype=float)
        self._check_regular(vector)
        return vector

    def _check_regular(self, theta: Floats) -> None:
        """Refuse a singular A, and name any trait that has no term."""
        surplus = self.valuations(theta).sum(axis=0)
        values = np.linalg.svd(surplus, compute_uv=False)
        if values[-1] > SINGULAR * values[0]:
            return
        raw = np.tensordot(np.append(1, theta), self.form.terms, 1).sum(axis=0)
        used = np.append(raw.any(axis=1), raw.any(axis=0))
        traits = np.array(self.form.traits("x") + self.form.traits("y"))
        cause = (
            "its rows are linearly dependent"
            if used.all()
            else f"it has no term in {' or '.join(traits[~used])}"
        )
        raise InputError(
            f"The surplus matrix A (upstream plus downstream) is singular: {cause}, so the "
            "matching is not unique. Change the parameter values or add a term."
        )


def expand(model: Model) -> tuple[Floats, Floats, Integers]:
    """Return the valuations as a polynomial in the parameters: its constant, basis and exponents.

    valuations(theta) = constant + sum_i basis[i] prod_j theta[j]^exponents[i, j]
    """
    free = model.form.is_sd
    is_hidden = np.eye(model.form.observed + 1, dtype=int)[-1]
    # powers[j, row, column] is how often parameter j scales that entry as a standard deviation.
    is_sd_eps, is_sd_eta = model.form.sds[1:].astype(int).T
    powers = is_sd_eps[:, None, None] * is_hidden[:, None] + is_sd_eta[:, None, None] * is_hidden
    known = model.sds(free.astype(float))  # an unknown one counts as 1
    terms = model.terms * np.outer(*np.where(is_hidden, known[:, None], 1))
    products: dict[tuple[int, ...], Floats] = {}
    for slot, row, column in zip(*np.nonzero(terms.any(axis=1)), strict=True):
        exponents = powers[:, row, column] + (np.arange(len(free)) == slot - 1)
        part = products.setdefault(tuple(exponents), np.zeros(terms.shape[1:]))
        part[:, row, column] += terms[slot, :, row, column]
    constant = products.pop((0,) * len(free), np.zeros(terms.shape[1:]))
    return constant, np.array(list(products.values())), np.array(list(products))


@dataclass(frozen=True, eq=False)
class Products:
    """The formulas made linear, with one parameter for each product of the original parameters.

    Unknown standard deviations affect the data only through their products with the coefficients.
    So `form` sets them to one, and row i of `exponents` has the power of each original parameter in
    product i.
    """

    form: Form
    exponents: Integers
    original: Form

    @classmethod
    def of(cls, form: Form) -> "Products":
        constant, basis, exponents = expand(Model(form, *[np.eye(form.observed)] * 2))
        names = tuple("_".join(np.repeat(form.names, powers)) for powers in exponents)
        sds = np.vstack([np.ones(2), np.zeros((len(names), 2))])
        return cls(Form(names, np.vstack([constant[None], basis]), sds), exponents, form)

    def factor(self, values: Floats) -> tuple[Floats, Floats] | None:
        """Return the parameters with these products and their Jacobian, or None if no signs fit.

        There must be as many products as parameters. With E the exponents, log|values| is
        E log|theta|. So d theta[j] / d values[i] = theta[j] E^-1[j, i] / values[i].
        """
        inverse = np.linalg.inv(self.exponents)
        free = self.original.is_sd
        signs = np.where(free, 1, np.sign(values[self.exponents.argmax(axis=0)]))
        if ((signs**self.exponents).prod(axis=1) != np.sign(values)).any():
            return None
        theta = signs * np.exp(inverse @ np.log(np.abs(values)))
        return theta, theta[:, None] * inverse / values


def build(form: Form, cov_x: ArrayLike | None, cov_y: ArrayLike | None) -> Model:
    """Return the model for a user's covariances, which are the identity by default."""
    return Model(form, _root("cov_x", cov_x, form.observed), _root("cov_y", cov_y, form.observed))


def check_values(form: Form, values: Theta) -> None:
    """Refuse an unknown parameter, and a value that its parameter cannot take."""
    positive = dict(zip(form.names, form.is_sd, strict=True))
    for name, value in values.items():
        if name not in positive:
            raise InputError(f"There is no parameter {name!r}. {suggestion(name, form.names)}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"The parameter {name} is {value!r}. It must be a finite number.")
        if positive[name] and value <= 0:
            raise InputError(f"The standard deviation {name} is {value}. It must be positive.")


def pad(root: Floats, corner: float = 1.0) -> Floats:
    """Add a row and a column for the unobserved trait."""
    padded = np.zeros((*root.shape[:-2], root.shape[-1] + 1, root.shape[-1] + 1))
    padded[..., :-1, :-1] = root
    padded[..., -1, -1] = corner
    return padded


def symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.mT) / 2


def sizes(slopes: Floats) -> Floats:
    """Return how far a unit of each parameter moves the valuations, or 1 if it does not."""
    lengths = np.sqrt(np.square(slopes).sum(axis=(-3, -2, -1)))
    return np.where(lengths > 0, lengths, 1.0)


def _scaled(valuations: Floats, sds: Floats) -> Floats:
    """Rescale the valuations in place, so that eps and eta are in standard deviations."""
    valuations[..., -1, :] *= sds[..., 0, None, None]
    valuations[..., :, -1] *= sds[..., 1, None, None]
    return valuations


def _root(argument: str, covariance: ArrayLike | None, observed: int) -> Floats:
    """Check a user's covariance matrix or variances, and return the Cholesky factor."""
    if covariance is None:
        return np.eye(observed)
    wanted = (
        f"{argument} must be a {observed} × {observed} covariance matrix of the observed traits "
        "alone, or a list of their variances"
    )
    try:
        matrix: Floats = np.atleast_1d(np.ma.asarray(covariance, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not {covariance!r}.") from None
    if matrix.shape not in {(observed,), (observed, observed)}:
        raise InputError(f"{wanted}, but its shape is {matrix.shape}.")
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if not np.isfinite(matrix).all():
        raise InputError(f"{argument} has an entry that is missing or infinite.")
    if (np.diag(matrix) <= 0).any():
        trait = f"{argument[-1]}{np.diag(matrix).argmin() + 1}"
        raise InputError(f"{argument} is not positive definite: {trait} needs a positive variance.")
    spread = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError(f"{argument} is not symmetric, so it is not a covariance matrix.")
    if np.linalg.eigvalsh(correlation)[0] < COLLINEAR:
        raise InputError(
            f"{argument} is not positive definite: some combination of the traits has no positive "
            "variance. Check the correlations, or drop a redundant trait."
        )
    return spread[:, None] * np.linalg.cholesky(correlation)
