"""Walks from one point of an identified set to its edges."""

import numpy as np

from ..arrays import Floats
from .system import EXACT, System

_FAR = 1e6  # a walk that gets this far, in multiples of the valuations' size, never ends

Path = Floats  # equivalent parameter vectors, a row each, and last where they are heading


def explore(system: System, theta: Floats, moving: np.ndarray) -> list[Path]:
    """Paths that between them reach the least and greatest value of each moving parameter."""
    tangents = system.tangents(theta)
    if tangents.shape[1] == 1:
        return [_follow(system, theta, sign * tangents[:, 0]) for sign in (-1, 1)]
    return [_climb(system, theta, int(j), sign) for j in np.flatnonzero(moving) for sign in (-1, 1)]


def extent(paths: list[Path]) -> tuple[Floats, Floats]:
    """The least and the greatest value of each parameter."""
    reached = np.vstack(paths)
    return reached.min(axis=0), reached.max(axis=0)


def move(system: System, start: Floats, j: int, value: float) -> Floats | None:
    """The equivalent vector near `start` whose entry j is `value`, if there is one."""
    point = start.copy()
    point[j] = value
    if (system.model.deviations(point) <= 0).any():
        return None
    point = system.newton(point, hold=j)
    return point if system.holds(point) else None


def crossing(system: System, paths: list[Path], j: int, value: float) -> Floats | None:
    """Like `move`, from where a path, drawn as straight segments, passes `value` in entry j."""
    for path in paths:
        gaps = path[:-1, j] - value
        for i in np.flatnonzero(np.sign(gaps[:-1]) != np.sign(gaps[1:]))[:1]:
            start = path[i] + gaps[i] / (gaps[i] - gaps[i + 1]) * (path[i + 1] - path[i])
            if (point := move(system, start, j, value)) is not None:
                return point
    return None


def _step(system: System, point: Floats, step: Floats) -> Floats:
    """Slide, and solve again if rounding has piled up over many steps."""
    trial = system.slide(point, step)
    return trial if system.misfit(trial) < EXACT else system.newton(trial)


def _follow(system: System, start: Floats, heading: Floats) -> Path:
    """Along a set of one dimension: double the step while it fits, then halve it to the edge."""
    model, free = system.model, system.model.form.is_deviation
    scales = model.scales(start)
    points, distances = [start], [0.0]
    step, growth = 0.01 * float(np.linalg.norm(model.valuations(start))), 2
    for _ in range(400):
        trial = _step(system, points[-1], step * heading)
        if not system.holds(trial):
            if np.abs(step * heading / scales).max() < 1e-11 * distances[-1]:
                break
            step, growth = step / 2, 1
            continue
        if free.any():  # the set may bend
            units, size = system.jacobian(trial)[1], np.linalg.norm(model.valuations(trial))
            tangent = system.tangents(trial)[:, 0]
            agreement = tangent * heading * units**2
            if (agreement * np.sign(agreement.sum())).min() < -1e-14 and step > 1e-3 * size:
                step /= 2  # some parameter turned round: find out where
                continue
            heading, step = tangent * np.sign(agreement.sum()), min(step, float(size))
        ratios = trial[free] / start[free]
        points.append(trial)
        distances.append(np.max([*np.abs(trial - start) / scales, *ratios - 1, *1 / ratios - 1]))
        if distances[-1] > _FAR:
            earlier = np.flatnonzero(np.array(distances) < _FAR / 100)[-1]
            return _path(points, _growing(start, points[earlier], trial))
        step *= growth
    return _path(points, np.zeros(len(start), dtype=bool))


def _climb(system: System, start: Floats, j: int, sign: int) -> Path:
    """Push parameter j one way, ever harder, against a barrier at the edge of the cone.

    This is an interior-point method, so it finds the true extreme of a flat set. The barrier is
    centred on the start, which keeps the other parameters from running off without need.
    """
    model, free = system.model, system.model.form.is_deviation
    scales = model.scales(start)
    anchor = np.linalg.inv(system.sorting(model.valuations(start)))
    points, stages = [start], []
    for push in 10.0 ** np.arange(-1, 10):
        for _ in range(25):
            point = points[-1]
            if free.any() or len(points) == 1:
                tangents = system.tangents(point)
                slopes = np.tensordot(tangents.T, system.sorting(model.derivative(point)), 1)
            values, vectors = np.linalg.eigh(system.sorting(model.valuations(point)))
            root = vectors / np.sqrt(values)
            relative = root.T @ slopes @ root
            walls = np.vstack(
                [relative.reshape(len(slopes), -1).T, tangents[free] / point[free, None]]
            )
            pull = (start - point) / scales**2 + sign * push * (np.arange(len(start)) == j) / scales
            pull[free] += 1 / point[free] - 1 / start[free]
            gradient = pull @ tangents + np.trace(relative - anchor @ slopes, axis1=1, axis2=2)
            inverse = np.linalg.pinv(np.vstack([walls, tangents / scales[:, None]]), rcond=1e-14)
            direction = inverse @ (gradient @ inverse)
            nearness = np.linalg.norm(walls @ direction)
            trial = _step(system, point, tangents @ direction / (1 + nearness))
            if not system.holds(trial):
                break
            points.append(trial)
            if nearness < 0.25:
                break
        stages.append(points[-1])
        if np.abs((points[-1] - start) / scales).max() > _FAR:
            break
    travelled = np.abs(points[-1] - start) / scales
    growing = _growing(start, stages[max(len(stages) - 3, 0)], points[-1])
    return _path(points, travelled > np.where(growing, 100, 1000))


def _growing(start: Floats, earlier: Floats, last: Floats) -> np.ndarray:
    """Which parameters kept on moving, where one with a limit would have settled."""
    return np.abs(last - start) > 3 * np.abs(earlier - start)


def _path(points: list[Floats], endless: np.ndarray) -> Path:
    start, last = points[0], points[-1]
    ends = np.where(np.abs(last) < 1e-5 * np.abs(start), 0, last)
    return np.vstack([*points, np.where(endless, np.copysign(np.inf, last - start), ends)])
