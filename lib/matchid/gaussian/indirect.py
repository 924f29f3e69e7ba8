"""Indirect inference: the parameters at which simulated finite markets look like the observed one.

A finite market's statistics are step functions of the parameters. So each round of the search draws
many parameter vectors, simulates one market at each, and regresses the statistics on the draws.
That one regression gives the slopes, the sampling covariance and a Gauss-Newton step. The part of
the gap between the observed and the simulated statistics that no step can remove gives the test of
fit. See "Indirect inference" in the book's "The linear-Gaussian model: further studies", and
Gourieroux, Monfort and Renault (1993).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..arrays import Floats
from ..errors import ConvergenceError, InputError
from ..inputs import check_count
from ..parallel import progress_bar, threads
from . import auxiliary, cautions, requirements
from .identification import Identification, identify
from .markets import Stream
from .model import Model, Products, sizes
from .moments import Recovered, recover_or_refuse
from .result import reported
from .system import Signs, System, distinct_signs, mirror_images, nearest_image

_PLAUSIBLE = 0.01  # the p-value of fit above which a second solution counts: 1 in 100 is missed
_APART = 2  # standard errors: a second solution that far off lies outside the 95% interval
_HOPELESS = -0.5  # no second solution is sought from a start with a lower stability margin
_SPARE_VARIANCE = 2  # standard deviations by which simulated prices may vary more than real ones

# The rest tune the search. Halving or doubling them moves the estimates about as much as another
# seed does, but more dispersed draws can widen the standard errors. The study gaussian_models
# measures the coverage at these values.
_SHRINKAGE = 0.3  # the penalty on the start; the equations' singular values are at most about 1.5
_FIRST_SPREAD = 0.12  # the standard deviation of the first draws, as a share of the valuations
# Markets in a round, for each statistic and parameter. The note's models have 17 + 9 of those,
# which gives rounds of 60 and 200, and no model gets fewer.
_SHORT = 2.3
_LONG = 7.7
_LEAST_SIZE = 26
_BUDGET = 10  # a search gives up after as many markets as this number of long rounds
_CALM = 1.5  # a round barely moves if its step is shorter than this, in squared standard errors
_SETTLED = 1  # the search has converged if a long round's step is shorter than this
# The covariance of the next draws, as a multiple of the estimate's. Dispersed draws give more
# precise slopes, and close ones less bias from curvature.
_WIDE = 4
_NARROW = 2


@dataclass(frozen=True, eq=False)
class Step:
    """A Gauss-Newton step from the mean of a round's draws, with its precision matrix."""

    change: Floats
    precision: Floats
    p_value: float  # of the overidentification test

    @property
    def length(self) -> float:
        """Return change' precision change / (m + 1): about 1 if all m move by a standard error."""
        return float(self.change @ self.precision @ self.change) / (len(self.change) + 1)


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate at which a search converged, its covariance, and the p-value of its fit."""

    theta: Floats
    covariance: Floats
    p_value: float


def from_finite(
    generic: Identification,
    rows: Floats,
    seed: int,
    simulations: int,
    workers: int | None,
    progress: bool,
) -> dict[str, Any]:
    """Return the fields of a fit by indirect inference.

    A parameter gets no point estimate if a second solution that also fits disagrees about it.
    """
    check_count("simulations", simulations)
    form = generic._system.model.form
    found = recover_or_refuse(rows, form.separable)
    if obstacle := requirements.obstacle(form, rows, found):
        raise InputError(f'{obstacle} Use market="continuum" instead, and heed its warnings.')
    if restriction := requirements.missing_restriction(generic):
        raise InputError(restriction)

    # Search over the products of the parameters, in which the valuations are linear.
    products = Products.of(form)
    model = Model(products.form, found.root_x, found.root_y)
    mirror = _Mirror.of(model)
    observed = auxiliary.observe(rows)
    rng = np.random.default_rng([seed, Stream.INDIRECT])
    counts = []  # the number of markets in each round
    with threads(workers) as run, progress_bar(None, "Simulated markets", progress) as bar:

        def simulate(trials: Floats) -> tuple[Floats, Floats]:
            counts.append(len(trials))
            bar.total = sum(counts)
            return observed.simulate(model.valuations(trials), rng, run, bar)

        def search(start: Floats) -> Solution | None:
            return _search(model, observed, start, mirror, simulate, simulations, rng)

        first = next(filter(None, map(search, _starts(model, found, mirror))), None)
        ends = [first, *map(search, _other_signs(model, first.theta, mirror))] if first else []
    settled = list(filter(None, (_factored(end, mirror, products) for end in ends if end)))
    if not settled:
        raise ConvergenceError(
            "The search of indirect inference did not settle on valid parameter values in "
            f"{sum(counts):,} simulated markets. The matches may be too few, or a sample from a "
            "larger market, or unlike any that this specification can produce. Try another seed, "
            "or set a parameter that you know with spec.fix()."
        )

    best, *others = sorted(settled, key=lambda solution: -solution.p_value)
    theta = best.theta
    std_error = np.sqrt(np.diag(best.covariance))
    model = Model(form, found.root_x, found.root_y)
    verdict = identify(model, theta)
    unidentified = np.isin(form.names, verdict.unidentified)
    rivals = []
    for other in others:
        point = nearest_image(model, other.theta, theta)
        apart = np.abs(point - theta) > _APART * std_error
        if other.p_value > _PLAUSIBLE and apart.any():
            unidentified |= apart
            rivals.append(pd.DataFrame([theta, point], columns=list(form.names)).loc[:, apart])
    margin = verdict._system.margin(theta)
    gaps = {"equation_gap": np.nan, "stability_margin": margin, "fit_p_value": best.p_value}
    relative_errors = pd.Series(std_error / model.scales(theta), form.names)
    return reported(found, verdict._system, theta, best.covariance, unidentified, gaps) | {
        "_verdict": verdict,
        "_facts": {"Method": "indirect inference", "Simulated markets": sum(counts)},
        "_remarks": list(cautions.finite_cautions(found, best.p_value, relative_errors, rivals)),
    }


def regress_round(offsets: Floats, statistics: Floats, target: Floats) -> Step:
    """Return one round's Gauss-Newton step. `offsets` is the parameter draws less their mean.

    Regress the q statistics of N markets on their m offsets X. That gives slopes B, and a residual
    covariance W^-1 on df = N - m - 1 degrees of freedom. With g the target less their mean,

        change = (B W B')^-1 B W g,    miss = g - B' change.

    W is estimated, so the test of the r = q - m overidentifying restrictions is Hotelling's:

        F = miss' W miss / h * (df - r + 1) / (df r),    on r and df - r + 1 degrees of freedom,

    where h = 1 + 1/N + change' (X'X)^-1 change allows for error in the fitted line. For the same
    reason B W B' overstates the precision. The inverse Wishart's moments give the correction,
    (df - r) (df - r - 1) / (df (df - 1)), and simulating the mean adds 1/N to the variance.
    """
    N, m = offsets.shape
    r = len(target) - m
    df = N - m - 1
    g = target - statistics.mean(axis=0)
    centred = statistics - statistics.mean(axis=0)
    B = np.linalg.lstsq(offsets, centred)[0]
    residuals = centred - offsets @ B
    # Prices and traits may differ vastly in their units.
    spread = residuals.std(axis=0)
    B /= spread
    residuals /= spread
    g /= spread

    W = np.linalg.inv(residuals.T @ residuals / df)
    precision = B @ W @ B.T
    change = np.linalg.solve(precision, B @ W @ g)
    miss = g - change @ B
    h = 1 + 1 / N + change @ np.linalg.solve(offsets.T @ offsets, change)
    F = miss @ W @ miss / h * (df - r + 1) / (df * r)
    precision *= (df - r) * (df - r - 1) / (df * (df - 1)) / (1 + 1 / N)
    return Step(change, precision, float(fdtrc(r, df - r + 1, F)))


@dataclass(frozen=True, eq=False)
class _Mirror:
    """The changes of sign of eps and eta that a linear form allows, as affine maps."""

    signs: list[Signs]
    matrices: Floats
    shifts: Floats

    @classmethod
    def of(cls, model: Model) -> "_Mirror":
        """Build each map from its images of zero, and of a step along each parameter."""
        theta = np.zeros(len(model.form.names))
        scales = 1 / sizes(model.derivative(theta))
        here = mirror_images(model, theta)
        moved = [mirror_images(model, point) for point in np.diag(scales)]
        signs = sorted(set(here).intersection(*moved))
        images = np.array([[each[s] for each in (here, *moved)] for s in signs])
        matrices = (images[:, 1:] - images[:, :1]) / scales[:, None]
        return cls(signs, matrices, images[:, 0])

    def nearest(self, points: Floats, theta: Floats, scales: Floats) -> Floats:
        """Return each point's mirror image that lies closest to `theta`."""
        images = points @ self.matrices + self.shifts[:, None]
        best = np.square((images - theta) / scales).sum(axis=-1).argmin(axis=0)
        return images[best, np.arange(len(points))]


def _starts(model: Model, found: Recovered, mirror: _Mirror) -> list[Floats]:
    """Return a starting value for each choice of signs, with the best fit first.

    The direct estimate can be far off in a finite market. So each start is shrunk towards the
    middle of the equilibrium region, where A @ T is a multiple of the identity and about as large
    as K. That is, it minimises |A^d T - (A^u T)' - K|² + _SHRINKAGE² |A T - middle|².
    """
    zero = np.zeros(len(model.form.names))
    d = len(found.rotation)
    options = []
    middle = np.linalg.norm(found.curvature) / np.sqrt(d) * np.eye(d)
    for signs in distinct_signs(mirror.signs):
        system = System(model, found.rotation, found.curvature).flipped(signs)
        jacobian, units = system.jacobian(zero)
        slopes = system.sorting(model.derivative(zero)).reshape(len(zero), -1).T / units
        wanted = middle - system.sorting(model.valuations(zero))
        design = np.vstack([jacobian, _SHRINKAGE * slopes])
        target = np.append(-system.residual(zero), _SHRINKAGE * wanted)
        solution = np.linalg.lstsq(design, target)[0]
        options.append((float(np.linalg.norm(design @ solution - target)), solution / units))
    return [start for _, start in sorted(options, key=lambda option: option[0])]


def _other_signs(model: Model, theta: Floats, mirror: _Mirror) -> list[Floats]:
    """Return starts for a second solution, which give theta's equilibrium under other signs.

    Error in `theta` can put such a point outside the equilibrium region, so only those far outside
    it are left out.
    """
    own = System(model, *model.solve(theta))
    points = []
    for signs in distinct_signs(mirror.signs)[1:]:
        system = own.flipped(signs)
        point = system.newton(theta)
        if system.margin(point) > _HOPELESS:
            points.append(point)
    return points


def _search(
    model: Model,
    observed: auxiliary.Observed,
    theta: Floats,
    mirror: _Mirror,
    simulate: Callable[[Floats], tuple[Floats, Floats]],
    simulations: int,
    rng: np.random.Generator,
) -> Solution | None:
    """Return the solution that Gauss-Newton steps reach from `theta`, or None if they reach none.

    Rounds are short until two in a row barely move the estimate. A long round follows, and the
    search has converged if that barely moves it either.
    """
    scales = model.scales(theta)
    m = len(theta)
    size = max(len(observed.statistics) + m, _LEAST_SIZE)
    short = round(_SHORT * size)
    long = max(round(_LONG * size), simulations)
    budget = _BUDGET * long
    # The mean and covariance of the parameter draws, in units of the scales.
    centre = theta / scales
    spread = _FIRST_SPREAD**2 * np.eye(m)
    calm = 0  # rounds in a row that barely moved
    while budget > 0:
        count = long if calm >= 2 else short
        budget -= count
        draws = centre + rng.normal(size=(count, m)) @ np.linalg.cholesky(spread).T
        trials = mirror.nearest(draws * scales, centre * scales, scales)
        statistics, unexplained = simulate(trials)
        centre = trials.mean(axis=0) / scales
        offsets = trials / scales - centre
        step = unbounded = regress_round(offsets, statistics, observed.statistics)

        # Measurement error can only add to the variance of prices. So where simulated prices
        # would vary well beyond the real ones the valuations are too large, and the logarithm of
        # that variance joins the statistics.
        logs = np.log(unexplained)
        slope = np.linalg.lstsq(offsets, logs - logs.mean())[0]
        scatter = (logs - offsets @ slope).std(ddof=m + 1)
        ceiling = np.log(observed.unexplained) + _SPARE_VARIANCE * scatter
        if logs.mean() + slope @ _damped(unbounded, spread)[0] > ceiling:
            target = np.append(observed.statistics, ceiling)
            step = regress_round(offsets, np.c_[statistics, logs], target)

        if count == long and step.length < _SETTLED:
            covariance = np.linalg.inv(unbounded.precision) * np.outer(scales, scales)
            return Solution((centre + step.change) * scales, covariance, step.p_value)
        calm = calm + 1 if step.length < _CALM else 0
        change, uncertainty = _damped(step, spread)
        centre = centre + change
        spread = (_NARROW if calm >= 2 else _WIDE) * uncertainty
    return None


def _damped(step: Step, spread: Floats) -> tuple[Floats, Floats]:
    """Return a step shortened so as to stay near the draws, and the covariance of its end.

    They are the posterior mean and covariance, with the distribution of the draws as the prior:

        uncertainty = (precision + spread^-1)^-1,    mean = uncertainty precision change.
    """
    uncertainty = np.asarray(np.linalg.inv(step.precision + np.linalg.inv(spread)), dtype=float)
    return uncertainty @ step.precision @ step.change, uncertainty


def _factored(solution: Solution, mirror: _Mirror, products: Products) -> Solution | None:
    """Convert a solution for the products into one for the parameters, or None if there is none.

    Of its mirror images, we return the one that the direct estimator would report.
    """
    options = []
    for matrix, shift in zip(mirror.matrices, mirror.shifts, strict=True):
        if factors := products.factor(solution.theta @ matrix + shift):
            theta, derivative = factors
            J = derivative @ matrix.T  # the delta method's Jacobian
            options.append(Solution(theta, J @ solution.covariance @ J.T, solution.p_value))
    return max(options, key=_leading_digits, default=None)


def _leading_digits(solution: Solution) -> list[float]:
    """Return the estimates to seven digits, so that rounding cannot pick the mirror image."""
    return [float(f"{value:.7g}") for value in solution.theta]
