"""Indirect inference: the parameters at which simulated finite markets look like the observed one.

A finite market's statistics are step functions of the parameters. So each round simulates a cloud
of parameter vectors, a market each, and regresses the statistics on them. That one regression gives
the slopes, the sampling covariance and a Gauss-Newton step. What no step can remove of the gap
between the observed and the simulated statistics gives the test of fit.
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
from . import auxiliary, cautions
from .identification import Identification, generic_verdict, identify
from .model import Model, Products, sizes
from .moments import Recovered, recover_or_refuse
from .result import reported
from .system import Signs, System, distinct_signs, mirror_images, nearest_image

MAX_MATCHES = 5_000
_PLAUSIBLE = 0.01  # the p-value of fit above which a second solution counts
_BUDGET = 10  # in long rounds
_SHRINKAGE = 0.3  # of the start, beside equations whose singular values are at most about 1.5
_FIRST_SPREAD = 0.12  # of the first cloud, as a share of the size of the valuations


@dataclass(frozen=True, eq=False)
class Step:
    """What a round's regression says: where to go from the centre of its cloud, and how surely."""

    change: Floats
    precision: Floats
    p_value: float  # of the part of the gap that no change can close

    @property
    def length(self) -> float:
        """In squared standard errors, and about 1 if each parameter is off by one of them."""
        return float(self.change @ self.precision @ self.change) / (len(self.change) + 1)


@dataclass(frozen=True, eq=False)
class Solution:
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
    """The best fit, with no point for a parameter on which another that fits disagrees."""
    check_count("simulations", simulations)
    form = generic._system.model.form
    products, found = Products.of(form), recover_or_refuse(rows, form.separable)
    _check_specification(generic, products)
    _check_data(rows, found)
    model, observed = Model(products.form, found.root_x, found.root_y), auxiliary.observe(rows)
    rng, counts, mirror = np.random.default_rng([seed, 4]), [], _Mirror.of(model)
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
            f"The search did not settle on admissible values in {sum(counts):,} simulated markets. "
            "The matches may be too few, or a sample from a larger market, or beyond what this "
            "specification can produce. Try another seed, or fix a parameter that you know."
        )
    best, *others = sorted(settled, key=lambda solution: -solution.p_value)
    theta, std_error = best.theta, np.sqrt(np.diag(best.covariance))
    model = Model(form, found.root_x, found.root_y)
    verdict = identify(model, theta)
    loose, rivals = np.isin(form.names, verdict.unidentified), []
    for other in (each for each in others if each.p_value > _PLAUSIBLE):
        point = nearest_image(model, other.theta, theta)
        if (apart := np.abs(point - theta) > 2 * std_error).any():
            loose |= apart
            rivals.append(pd.DataFrame([theta, point], columns=list(form.names)).loc[:, apart])
    margin = verdict._system.margin(theta)
    gaps = {"equation_gap": np.nan, "stability_margin": margin, "fit_p_value": best.p_value}
    relative_errors = pd.Series(std_error / model.scales(theta), form.names)
    return reported(found, verdict._system, theta, best.covariance, loose, gaps) | {
        "_verdict": verdict,
        "_facts": {"Method": "indirect inference", "Simulated markets": sum(counts)},
        "_remarks": list(cautions.finite_cautions(found, best.p_value, relative_errors, rivals)),
    }


def regress_round(offsets: Floats, statistics: Floats, target: Floats) -> Step:
    """Weighted least squares on the fitted slopes. `offsets` is the cloud less its centre."""
    (count, m), spare = offsets.shape, len(target) - offsets.shape[1]
    gap, centred = target - statistics.mean(axis=0), statistics - statistics.mean(axis=0)
    slopes = np.linalg.lstsq(offsets, centred)[0]
    residuals, df = centred - offsets @ slopes, count - m - 1
    spread = residuals.std(axis=0)  # prices and traits may differ vastly in their units
    slopes, residuals, gap = slopes / spread, residuals / spread, gap / spread
    weights = np.linalg.inv(residuals.T @ residuals / df)
    precision = slopes @ weights @ slopes.T
    change = np.linalg.solve(precision, slopes @ weights @ gap)
    miss = gap - change @ slopes
    # The weights are estimated, which overstates the precision and makes the test Hotelling's.
    inflation = 1 + 1 / count + change @ np.linalg.solve(offsets.T @ offsets, change)
    statistic = miss @ weights @ miss / inflation * (df - spare + 1) / (df * spare)
    precision *= (df - spare) * (df - spare - 1) / (df * (df - 1)) / (1 + 1 / count)
    return Step(change, precision, float(fdtrc(spare, df - spare + 1, statistic)))


@dataclass(frozen=True, eq=False)
class _Mirror:
    """The changes of sign of eps and eta that a linear form allows, as affine maps."""

    signs: list[Signs]
    matrices: Floats
    shifts: Floats

    @classmethod
    def of(cls, model: Model) -> "_Mirror":
        theta = np.zeros(len(model.form.names))
        scales, here = 1 / sizes(model.derivative(theta)), mirror_images(model, theta)
        moved = [mirror_images(model, point) for point in np.diag(scales)]
        signs = sorted(set(here).intersection(*moved))
        images = np.array([[each[s] for each in (here, *moved)] for s in signs])
        matrices = (images[:, 1:] - images[:, :1]) / scales[:, None]
        return cls(signs, matrices, images[:, 0])

    def nearest(self, points: Floats, theta: Floats, scales: Floats) -> Floats:
        images = points @ self.matrices + self.shifts[:, None]
        best = np.square((images - theta) / scales).sum(axis=-1).argmin(axis=0)
        return images[best, np.arange(len(points))]


def _starts(model: Model, found: Recovered, mirror: _Mirror) -> list[Floats]:
    """A direct estimate for each choice of signs, the closest fit first.

    The plain one can be wild in a finite market. So each is drawn toward the middle of the cone,
    where A @ T is a multiple of the identity and about as large as the price's curvature.
    """
    zero, d, options = np.zeros(len(model.form.names)), len(found.rotation), []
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
    """Where a distant solution could be: what gives the same equilibrium under other signs.

    Error in `theta` can put such a point outside the cone, so only the hopeless are left out.
    """
    own = System(model, *model.solve(theta))
    systems = [own.flipped(signs) for signs in distinct_signs(mirror.signs)[1:]]
    return [point for each in systems if each.margin(point := each.newton(theta)) > -0.5]


def _search(
    model: Model,
    observed: auxiliary.Observed,
    theta: Floats,
    mirror: _Mirror,
    simulate: Callable[[Floats], tuple[Floats, Floats]],
    simulations: int,
    rng: np.random.Generator,
) -> Solution | None:
    """Short rounds until two in a row barely move, and then a long one, which must not either."""
    scales, m = model.scales(theta), len(theta)
    size = max(len(observed.statistics) + m, 26)
    short, long = round(2.3 * size), max(round(7.7 * size), simulations)
    centre, spread = theta / scales, _FIRST_SPREAD**2 * np.eye(m)  # in units of the scales
    calm, budget = 0, _BUDGET * long
    while budget > 0:
        count = long if calm >= 2 else short
        budget -= count
        cloud = centre + rng.normal(size=(count, m)) @ np.linalg.cholesky(spread).T
        trials = mirror.nearest(cloud * scales, centre * scales, scales)
        statistics, unexplained = simulate(trials)
        centre = trials.mean(axis=0) / scales
        offsets = trials / scales - centre
        free = step = regress_round(offsets, statistics, observed.statistics)
        # Noise can only add to the variance of prices. So where simulated prices would vary well
        # beyond the real ones the valuations are too large, and that variance joins the statistics.
        logs = np.log(unexplained)
        slope = np.linalg.lstsq(offsets, logs - logs.mean())[0]
        ceiling = np.log(observed.unexplained) + 2 * (logs - offsets @ slope).std(ddof=m + 1)
        if logs.mean() + slope @ _damped(free, spread)[0] > ceiling:
            target = np.append(observed.statistics, ceiling)
            step = regress_round(offsets, np.c_[statistics, logs], target)
        if count == long and step.length < 1:
            covariance = np.linalg.inv(free.precision) * np.outer(scales, scales)
            return Solution((centre + step.change) * scales, covariance, step.p_value)
        calm = calm + 1 if step.length < 1.5 else 0
        change, uncertainty = _damped(step, spread)
        # A wide cloud gives surer slopes, and a narrow one less curvature.
        centre, spread = centre + change, (2 if calm >= 2 else 4) * uncertainty
    return None


def _damped(step: Step, spread: Floats) -> tuple[Floats, Floats]:
    """A step shortened so as to stay near the cloud, and the uncertainty about where it lands."""
    uncertainty = np.asarray(np.linalg.inv(step.precision + np.linalg.inv(spread)), dtype=float)
    return uncertainty @ step.precision @ step.change, uncertainty


def _factored(solution: Solution, mirror: _Mirror, products: Products) -> Solution | None:
    """From products to parameters, in the mirror image that the direct estimator would report."""
    options = []
    for matrix, shift in zip(mirror.matrices, mirror.shifts, strict=True):
        if factors := products.factor(solution.theta @ matrix + shift):
            theta, slopes = factors[0], factors[1] @ matrix.T
            options.append(
                Solution(theta, slopes @ solution.covariance @ slopes.T, solution.p_value)
            )
    # Seven digits keep rounding from deciding between entries that do not flip.
    return max(options, key=lambda s: [float(f"{x:.7g}") for x in s.theta], default=None)


def _check_specification(generic: Identification, products: Products) -> None:
    form = products.original
    if generic.dimension:
        raise InputError(
            f"This specification does not identify {', '.join(generic.unidentified)}, and "
            "market='finite' estimates points, not sets. spec.identify(theta).restrictions shows "
            "what to fix with spec.fix(), and market='continuum' estimates the set."
        )
    if form.separable:
        raise InputError(
            "No term joins an observed trait to eps or eta, so the matches say nothing about them "
            "and market='finite' cannot tell them from noise in prices. Use market='continuum'."
        )
    if len(products.form.names) > len(form.names):
        known = ", ".join(f"{name}=..." for name in np.array(form.names)[form.is_deviation])
        remedy = f"Give the deviations values with spec.fix({known})"
        if not generic_verdict(products.form).dimension:
            remedy += f", or estimate the products: Specification{products.form.formulas()}"
        raise InputError(
            "market='finite' takes a free deviation only where it rescales coefficients, and here "
            f"it also ties them together. {remedy}."
        )


def _check_data(rows: Floats, found: Recovered) -> None:
    n, k = len(rows), rows.shape[1] // 2
    needed = 4 * (k + 1) * (2 * k + 1)  # four matches for each term of the price regression
    if n < needed:
        raise InputError(f"The data has {n} rows; market='finite' needs at least {needed}.")
    if n > MAX_MATCHES:
        raise InputError(
            f"market='finite' solves hundreds of markets as large as the data, so it takes at most "
            f"{MAX_MATCHES:,} matches, not {n:,}. Use market='continuum': a part of a market is "
            "not a market, so do not subsample."
        )
    if np.nanmin([found.sorting_gap, found.price_gap]) < 1e-8:
        raise InputError(
            "These data show none of the mismatch of a finite market: the sorting or price gap "
            "is 0. Use market='continuum'."
        )
