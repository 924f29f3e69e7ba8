"""The direct estimator: solve the identifying equations at the recovered equilibrium."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from . import cautions
from .identification import Identification, identify
from .markets import Stream
from .model import Model
from .moments import Recovered, aligned, recover, recover_or_refuse
from .numerical.criterion import draw_unobserved, from_sample, random_starts
from .result import reported
from .system import NO_LOADING, RANK_TOLERANCE, Signs, System, distinct_signs, mirror_images

_CHUNK = 100_000  # resampled rows held at once
_WIDER = 3  # the second tolerance, as a multiple of the first; estimates are insensitive to it
_LIKELIHOOD_DIGITS = 7  # maxima that agree to this many digits tie, so no processor picks another
_SOLUTION_DIGITS = 8  # likewise for the equation gaps and stability margins of solutions


def from_continuum(
    generic: Identification,
    rows: Floats,
    method: str,
    market: str,
    seed: int,
    bootstrap: int,
    starts: int,
    simulations: int,
    bandwidth: float,
) -> dict[str, Any]:
    """Return the fields of a fit by the direct estimator or by simulated maximum likelihood.

    The likelihood's search starts from the direct estimate. `generic` is the result of the
    identification test at arbitrary parameter values, and carries the parsed formulas.
    """
    form = generic._system.model.form
    n = len(rows)
    found = recover_or_refuse(rows, form.separable)
    model = Model(form, found.root_x, found.root_y)
    # With mismatch in the data, sampling error is not what makes a solution unstable.
    mismatch = cautions.shows_mismatch(found, rows)
    noise = cautions.sampling_error(n) if method == "moments" and not mismatch else 0
    theta, system, unresolved = _solve(model, found, generic, noise)
    gaps = {"equation_gap": system.misfit(theta), "stability_margin": system.margin(theta)}
    draws = np.empty((0, len(theta)))
    log_likelihood = None
    if method == "moments":
        name = "direct"
        stable = system.admissible(theta)
        if bootstrap:
            draws = _bootstrap(rows, system, theta, bootstrap, seed)
    else:
        name = "simulated maximum likelihood"
        unobserved = draw_unobserved(n, simulations, market, seed)
        criterion = from_sample(form, rows, unobserved, bandwidth, market)
        maxima = map(criterion.maximize, [theta, *random_starts(model, theta, starts, seed)])
        best, log_likelihood = max(maxima, key=lambda top: round(top[1], _LIKELIHOOD_DIGITS))
        _, theta = _conventional(model, best)
        stable = True  # the likelihood is that of theta's own equilibrium
        if bootstrap:
            draws = criterion.bootstrap(rows, theta, generic.rank, bandwidth, bootstrap, seed)
    verdict = identify(model, theta) if stable else None
    unidentified = np.isin(form.names, verdict.unidentified) if verdict else generic._moving
    notes = list(cautions.continuum_cautions(generic, rows, found, mismatch, **gaps, stable=stable))
    if unresolved.any():
        notes.append(
            "The exact solution of the identifying equations does not make the matching stable, "
            f"but other values do, and fit within sampling error. These {n:,} matches are "
            "too few to choose among those values, or to bound them, so the parameters concerned "
            "get no estimate. Use more matches, or set a parameter that you know with spec.fix()."
        )
    if lost := bootstrap - len(draws):
        notes.append(cautions.lost_resamples(lost, bootstrap))
    covariance = np.cov(draws.T) if len(draws) > 1 else np.array(np.nan)
    return reported(found, system, theta, covariance, unidentified | unresolved, gaps) | {
        "log_likelihood": log_likelihood,
        "_verdict": verdict,
        "_facts": {"Method": name, "Bootstrap draws": len(draws)},
        "_remarks": notes,
    }


def _solve(
    model: Model, found: Recovered, generic: Identification, noise: float
) -> tuple[Floats, System, np.ndarray]:
    """Return the best solution, its equations, and a mask of the parameters left undetermined.

    Where identification is weak, sampling error can carry the exact solution out of the equilibrium
    region. We then drop the directions whose singular values are below `noise`, or failing that
    below _WIDER times it, and look for a point in the region whose equation gap is below `noise`.
    """
    options = _solutions(model, found, generic)
    if noise and not any(system.admissible(theta) for theta, system in options):
        for tolerance in (noise, _WIDER * noise):  # free as few directions as will do
            for theta, system in _solutions(model, found, generic, tolerance):
                if system.admissible(theta) and system.misfit(theta) < noise:
                    _, values, directions = np.linalg.svd(system.jacobian(theta)[0])
                    rank = min(int((values > tolerance).sum()), generic.rank - 1)
                    unresolved = np.linalg.norm(directions[rank:], axis=0) > NO_LOADING
                    return theta, replace(system, rank=rank, tolerance=RANK_TOLERANCE), unresolved
    if not options:
        raise ConvergenceError(
            "The identifying equations have no solution in which the standard deviations of eps "
            "and eta are positive. Give sd_eps and sd_eta as numbers."
        )
    return *options[0], np.zeros(len(generic._theta), bool)


def _solutions(
    model: Model, found: Recovered, generic: Identification, tolerance: float = RANK_TOLERANCE
) -> list[tuple[Floats, System]]:
    """Return a solution for each choice of signs that has one.

    Those in the equilibrium region come first, and among them those that fit best.
    """

    def order(option: tuple[Floats, System]) -> tuple[bool, float, float]:
        theta, system = option
        misfit = round(system.misfit(theta), _SOLUTION_DIGITS)
        margin = round(system.margin(theta), _SOLUTION_DIGITS)
        return not system.admissible(theta), misfit, -margin

    recovered = System(model, found.rotation, found.curvature, generic.rank, tolerance)
    options = []
    for system in map(recovered.flipped, distinct_signs(generic._images)):
        if candidates := [(theta, system) for theta in system.solutions()]:
            flip, theta = _conventional(model, min(candidates, key=order)[0])
            options.append((theta, system.flipped(flip)))
    return sorted(options, key=order)


def _conventional(model: Model, theta: Floats) -> tuple[Signs, Floats]:
    """Return the mirror image in which the first parameters that can change sign are positive."""
    return max(mirror_images(model, theta).items(), key=lambda image: tuple(image[1].tolist()))


def _bootstrap(rows: Floats, system: System, theta: Floats, draws: int, seed: int) -> Floats:
    """Return one row of estimates per resample, leaving out any that gives no estimate."""
    form = system.model.form
    n = len(rows)
    rng = np.random.default_rng([seed, Stream.BOOTSTRAP])
    batch = max(1, _CHUNK // n)
    estimates = []
    for done in range(0, draws, batch):
        chosen = rng.integers(n, size=(min(batch, draws - done), n))
        found = recover(rows[chosen], form.separable)
        model = Model(form, found.root_x, found.root_y)
        resampled = System(model, *aligned(found, system.rotation), system.rank)
        starts = np.tile(theta, (len(found.regular), 1))
        estimates.append(resampled.newton(starts)[found.regular])
    return np.vstack(estimates)
