"""The direct estimator: solve the identifying equations at the recovered equilibrium."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..display import Caution
from ..errors import ConvergenceError
from . import cautions
from .identification import Identification, identify
from .model import Model
from .moments import Recovered, aligned, recover, recover_or_refuse
from .numerical.criterion import draw_unobserved, from_sample, random_starts
from .result import reported
from .system import RANK_TOLERANCE, Signs, System, distinct_signs, mirror_images

_CHUNK = 100_000  # resampled rows held at once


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
    """The direct estimate, or the maximum of the likelihood that is reached from it.

    `generic` is the verdict at arbitrary values, which brings the form with it.
    """
    form, n = generic._system.model.form, len(rows)
    found = recover_or_refuse(rows, form.separable)
    model = Model(form, found.root_x, found.root_y)
    # With mismatch in the data, sampling error is not what makes a solution unstable.
    mismatch = cautions.shows_mismatch(found, rows)
    noise = cautions.sampling_error(n) if method == "moments" and not mismatch else 0
    theta, system, unresolved = _solve(model, found, generic, noise)
    gaps = {"equation_gap": system.misfit(theta), "stability_margin": system.margin(theta)}
    draws, log_likelihood = np.empty((0, len(theta))), None
    if method == "moments":
        stable = system.admissible(theta)
        if bootstrap:
            draws = _bootstrap(rows, system, theta, bootstrap, seed)
    else:
        unobserved = draw_unobserved(n, simulations, market, seed)
        fitted = from_sample(form, rows, unobserved, bandwidth, market)
        maxima = map(fitted.maximize, [theta, *random_starts(model, theta, starts, seed)])
        # Rounding lets the first of several tied maxima win.
        best, log_likelihood = max(maxima, key=lambda top: round(top[1], 7))
        theta, stable = _conventional(model, best)[1], True
        if bootstrap:
            draws = fitted.bootstrap(rows, theta, generic.rank, bandwidth, bootstrap, seed)
    verdict = identify(model, theta) if stable else None
    loose = np.isin(form.names, verdict.unidentified) if verdict else generic._moving
    notes = list(cautions.continuum_cautions(found, n, mismatch, gaps["equation_gap"], stable))
    if unresolved.any():
        notes.append(
            "The exact solution is unstable, but stable ones fit within sampling error. These "
            "matches are too few to choose among them, or to give their limits."
        )
    if lost := bootstrap - len(draws):
        notes.append(
            (Caution if lost > bootstrap / 20 else str)(
                f"{lost} of {bootstrap} resamples were degenerate, and the standard errors leave "
                "them out. Look for a trait that varies in only a few rows."
            )
        )
    covariance = np.cov(draws.T) if len(draws) > 1 else np.array(np.nan)
    name = "direct" if method == "moments" else "simulated maximum likelihood"
    return reported(found, system, theta, covariance, loose | unresolved, gaps) | {
        "log_likelihood": log_likelihood,
        "_verdict": verdict,
        "_facts": {"Method": name, "Bootstrap draws": len(draws)},
        "_remarks": notes,
    }


def _solve(
    model: Model, found: Recovered, generic: Identification, noise: float
) -> tuple[Floats, System, np.ndarray]:
    """The best solution, the equations that it solves, and the parameters that noise leaves open.

    Where the equations are weak, sampling error decides some directions and can carry the exact
    solution out of the cone. Those are then set free, in search of a stable misfit below `noise`.
    """
    options, unresolved = _solutions(model, found, generic), np.zeros(len(generic._theta), bool)
    if noise and not any(system.admissible(theta) for theta, system in options):
        for tolerance in (noise, 3 * noise):
            for theta, system in _solutions(model, found, generic, tolerance):
                if system.admissible(theta) and system.misfit(theta) < noise:
                    _, values, directions = np.linalg.svd(system.jacobian(theta)[0])
                    rank = min(int((values > tolerance).sum()), generic.rank - 1)
                    unresolved = np.linalg.norm(directions[rank:], axis=0) > 1e-10
                    return theta, replace(system, rank=rank, tolerance=RANK_TOLERANCE), unresolved
    if not options:
        raise ConvergenceError(
            "The equations have no solution with positive deviations. Fix sd_eps or sd_eta."
        )
    return *options[0], unresolved


def _solutions(
    model: Model, found: Recovered, generic: Identification, tolerance: float = RANK_TOLERANCE
) -> list[tuple[Floats, System]]:
    """A solution for each choice of signs that has one, the stable and the closest first."""

    def order(option: tuple[Floats, System]) -> tuple[bool, float, float]:
        theta, system = option
        misfit, margin = round(system.misfit(theta), 8), round(system.margin(theta), 8)
        return not system.admissible(theta), misfit, -margin

    recovered = System(model, found.rotation, found.curvature, generic.rank, tolerance)
    options = []
    for system in map(recovered.flipped, distinct_signs(generic._images)):
        if candidates := [(theta, system) for theta in system.solutions()]:
            flip, theta = _conventional(model, min(candidates, key=order)[0])
            options.append((theta, system.flipped(flip)))
    return sorted(options, key=order)


def _conventional(model: Model, theta: Floats) -> tuple[Signs, Floats]:
    """Of the mirror images, the one in which the first parameters that can flip are positive."""
    return max(mirror_images(model, theta).items(), key=lambda image: tuple(image[1].tolist()))


def _bootstrap(rows: Floats, system: System, theta: Floats, draws: int, seed: int) -> Floats:
    """Estimates from resampled rows, leaving out resamples too degenerate to give one."""
    form, n, rng = system.model.form, len(rows), np.random.default_rng([seed, 3])
    batch, estimates = max(1, _CHUNK // n), []
    for done in range(0, draws, batch):
        found = recover(rows[rng.integers(n, size=(min(batch, draws - done), n))], form.separable)
        model = Model(form, found.root_x, found.root_y)
        resampled = System(model, *aligned(found, system.rotation), system.rank)
        starts = np.tile(theta, (len(found.regular), 1))
        estimates.append(resampled.newton(starts)[found.regular])
    return np.vstack(estimates)
