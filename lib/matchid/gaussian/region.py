"""Find the limits of an identified set, by following paths from one of its points to its edges."""

import numpy as np

from ..arrays import Floats
from .model import ROUNDING
from .system import EXACT, System

_FAR = 1e6  # a path that gets this far, in multiples of the valuations' size, is unbounded
# In `_climb`, a parameter is unbounded if it moves by the first multiple and is still moving, or
# else by the second. The limits in the note's 18 specifications are insensitive to both.
_STILL_GOING = 100
_GONE = 1000
# A path's end is compared with where it was _LOOK_BACK times nearer. A parameter that grows only as
# the square root of the distance has since gone ten times as far, and a bounded one no further.
_LOOK_BACK = 100
_GROWN = 3  # between those two
_FIRST_STEP = 0.01  # as a share of the valuations' size; it then doubles, so it only sets the pace
_TURN = 1e-3  # the step, in the same unit, to within which a parameter's turning point is found
_STEPS = 400  # a limit on effort: it takes 27 doublings to reach _FAR, and 37 halvings to EXACT
_PUSHES = 10.0 ** np.arange(-1, 10)  # weights against the barrier; the last stops about 1e-9 short
_CENTRING_STEPS = 25  # the most Newton steps for each weight
_CENTRED = 0.25  # the usual bound on Newton's decrement, below which convergence is quadratic
_APEX = 1e-5  # a limit this small relative to the start is zero, which a path can only approach

Path = Floats  # equivalent parameter vectors, one per row; the last row is their limit


def explore(system: System, theta: Floats, moving: np.ndarray) -> list[Path]:
    """Return paths that between them reach the extremes of each parameter marked in `moving`."""
    tangents = system.tangents(theta)
    if tangents.shape[1] == 1:
        return [_follow(system, theta, sign * tangents[:, 0]) for sign in (-1, 1)]
    return [_climb(system, theta, int(j), sign) for j in np.flatnonzero(moving) for sign in (-1, 1)]


def extent(paths: list[Path]) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of each parameter on these paths."""
    reached = np.vstack(paths)
    return reached.min(axis=0), reached.max(axis=0)


def move(system: System, start: Floats, j: int, value: float) -> Floats | None:
    """Return the equivalent vector near `start` whose entry j is `value`, if there is one."""
    point = start.copy()
    point[j] = value
    if (system.model.sds(point) <= 0).any():
        return None
    point = system.newton(point, hold=j)
    return point if system.holds(point) else None


def crossing(system: System, paths: list[Path], j: int, value: float) -> Floats | None:
    """Return what `move` finds from the point at which a path's entry j passes `value`."""
    for path in paths:
        gaps = path[:-1, j] - value
        for i in np.flatnonzero(np.sign(gaps[:-1]) != np.sign(gaps[1:]))[:1]:
            start = path[i] + gaps[i] / (gaps[i] - gaps[i + 1]) * (path[i + 1] - path[i])
            if (point := move(system, start, j, value)) is not None:
                return point
    return None


def _step(system: System, point: Floats, step: Floats) -> Floats:
    """Step along the set, and solve the equations again if rounding error has accumulated."""
    trial = system.slide(point, step)
    return trial if system.misfit(trial) < EXACT else system.newton(trial)


def _follow(system: System, start: Floats, heading: Floats) -> Path:
    """Return a path along a set of one dimension.

    The step doubles for as long as it stays inside the set, and then halves to find the edge.
    """
    model = system.model
    free = model.form.is_sd
    scales = model.scales(start)
    points = [start]
    distances = [0.0]
    step = _FIRST_STEP * float(np.linalg.norm(model.valuations(start)))
    growth = 2
    for _ in range(_STEPS):
        trial = _step(system, points[-1], step * heading)
        if not system.holds(trial):
            if np.abs(step * heading / scales).max() < EXACT * distances[-1]:
                break
            step /= 2
            growth = 1
            continue
        if free.any():  # the set may bend
            units = system.jacobian(trial)[1]
            size = float(np.linalg.norm(model.valuations(trial)))
            tangent = system.tangents(trial)[:, 0]
            agreement = tangent * heading * units**2
            onward = np.sign(agreement.sum())
            if (agreement * onward).min() < -ROUNDING and step > _TURN * size:
                step /= 2  # some parameter turned round: find out where
                continue
            heading = tangent * onward
            step = min(step, size)
        # A standard deviation that nears zero also counts as far from its start.
        ratios = trial[free] / start[free]
        points.append(trial)
        distances.append(np.max([*np.abs(trial - start) / scales, *ratios - 1, *1 / ratios - 1]))
        if distances[-1] > _FAR:
            earlier = np.flatnonzero(np.array(distances) < _FAR / _LOOK_BACK)[-1]
            return _path(points, _growing(start, points[earlier], trial))
        step *= growth
    return _path(points, np.zeros(len(start), dtype=bool))


def _climb(system: System, start: Floats, j: int, sign: int) -> Path:
    """Return a path to the greatest value of `sign` times parameter j in the identified set.

    This is an interior-point method, with a barrier at the edge of the equilibrium region, so it
    finds the true extreme of a flat set. Write M for A @ T, s for the unknown standard deviations,
    z = (point - start) / scales, and 0 for values at the start. For each of a rising sequence of
    weights, `push`, damped Newton steps along the set maximise

        sign push z[j] - z'z / 2 + log det M - tr(M_0^-1 M) + sum(log s - s / s_0).

    With no push the maximum is the start, which keeps the other parameters from running off
    without need. M_i is the slope of M along tangent i, and R the inverse root of M.

    A step is (F'F)^-1 gradient / (1 + decrement), where -F'F is the Hessian, and the decrement is
    the undamped step's length in the barrier's part of F. That keeps it inside the region.
    """
    model = system.model
    free = model.form.is_sd
    scales = model.scales(start)
    M_0_inverse = np.linalg.inv(system.sorting(model.valuations(start)))
    points = [start]
    stages = {}  # where each push ended
    for push in _PUSHES:
        for _ in range(_CENTRING_STEPS):
            point = points[-1]
            if free.any() or len(points) == 1:  # a flat set has the same tangents everywhere
                tangents = system.tangents(point)
                M_i = np.tensordot(tangents.T, system.sorting(model.derivative(point)), 1)
            values, vectors = np.linalg.eigh(system.sorting(model.valuations(point)))
            R = vectors / np.sqrt(values)
            relative = R.T @ M_i @ R
            pull = (start - point) / scales**2 + sign * push * (np.arange(len(start)) == j) / scales
            pull[free] += 1 / point[free] - 1 / start[free]
            gradient = pull @ tangents + np.trace(relative - M_0_inverse @ M_i, axis1=1, axis2=2)
            # F stacks the barrier's part on that of z'z / 2.
            barrier = np.vstack(
                [relative.reshape(len(M_i), -1).T, tangents[free] / point[free, None]]
            )
            F_plus = np.linalg.pinv(np.vstack([barrier, tangents / scales[:, None]]), ROUNDING)
            direction = F_plus @ (gradient @ F_plus)
            decrement = np.linalg.norm(barrier @ direction)
            trial = _step(system, point, tangents @ direction / (1 + decrement))
            if not system.holds(trial):
                break
            points.append(trial)
            if decrement < _CENTRED:
                break
        stages[push] = points[-1]
        if np.abs((points[-1] - start) / scales).max() > _FAR:
            break
    # A parameter has no limit if it went very far, or far and was still going.
    travelled = np.abs(points[-1] - start) / scales
    earlier = next(end for weaker, end in stages.items() if weaker >= push / _LOOK_BACK)
    growing = _growing(start, earlier, points[-1])
    return _path(points, travelled > np.where(growing, _STILL_GOING, _GONE))


def _growing(start: Floats, earlier: Floats, last: Floats) -> np.ndarray:
    """Return a mask of the parameters that kept moving, where a bounded one would have stopped."""
    return np.abs(last - start) > _GROWN * np.abs(earlier - start)


def _path(points: list[Floats], endless: np.ndarray) -> Path:
    """Return the points followed by their limit, which is infinite for the `endless` parameters."""
    start = points[0]
    last = points[-1]
    ends = np.where(np.abs(last) < _APEX * np.abs(start), 0, last)
    return np.vstack([*points, np.where(endless, np.copysign(np.inf, last - start), ends)])
