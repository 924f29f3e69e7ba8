"""The direct estimator: solve the identifying equations at the recovered equilibrium."""

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from .formula import Form
from .identification import Identification, identify
from .model import Model, build
from .moments import Recovered, aligned, recover
from .system import Signs, System, distinct_signs, mirror_images

_CHUNK = 100_000  # resampled rows held at once


def generic_verdict(form: Form) -> Identification:
    """The verdict at arbitrary values: what the formulas leave free whatever the data."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, form.observed, 3 * form.observed))
    model = build(form, *(factors @ factors.mT / factors.shape[-1]))
    size = np.where(form.is_deviation, 1, np.abs(form.terms[0]).max() or 1)
    signs = np.where(form.is_deviation, 1, rng.choice([-1, 1], len(size)))
    return identify(model, model.read(model.label(size * signs * rng.uniform(0.5, 2, len(size)))))


def solve(model: Model, found: Recovered, generic: Identification) -> tuple[Floats, System]:
    """The best solution over the four choices of signs, and the equations that it solves."""
    recovered = System(model, found.rotation, found.curvature, generic.rank)
    options = []
    for signs in distinct_signs(generic._images):
        system = recovered.flipped(signs)
        for theta in system.solutions():
            order = (not system.admissible(theta), round(system.misfit(theta), 8))
            options.append(((*order, -round(system.margin(theta), 8)), theta, signs))
    if not options:
        raise ConvergenceError(
            "The equations have no solution with positive deviations. Fix sd_eps or sd_eta."
        )
    _, theta, signs = min(options, key=lambda option: option[0])
    flip, theta = conventional(model, theta)
    return theta, recovered.flipped(signs).flipped(flip)


def conventional(model: Model, theta: Floats) -> tuple[Signs, Floats]:
    """Of the mirror images, the one in which the first parameters that can flip are positive."""
    return max(mirror_images(model, theta).items(), key=lambda image: tuple(image[1].tolist()))


def bootstrap(
    rows: Floats, system: System, theta: Floats, draws: int, rng: np.random.Generator
) -> Floats:
    """Estimates from resampled rows, leaving out resamples too degenerate to give one."""
    form, n = system.model.form, len(rows)
    batch, estimates = max(1, _CHUNK // n), []
    for done in range(0, draws, batch):
        found = recover(rows[rng.integers(n, size=(min(batch, draws - done), n))], form.separable)
        model = Model(form, found.root_x, found.root_y)
        resampled = System(model, *aligned(found, system.rotation), system.rank)
        starts = np.tile(theta, (len(found.regular), 1))
        estimates.append(resampled.newton(starts)[found.regular])
    return np.vstack(estimates)
