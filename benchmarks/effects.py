"""We time the point estimates on a simulated panel of 100,000 workers, 10 periods and 10,000 firms,
with two covariates. In each period a worker moves with probability 0.2. In one design the worker
may move to any firm. In the other, the firms stand in a circle and moves are local, to one of the
20 nearest firms on either side, which makes the least-squares problem much harder to solve.

The peer is pyfixest, used in two steps. It first runs a regression with a fixed effect for each
pair, and then removes the worker and firm effects from the pairs' estimates. We time its default
back end and the fastest of its other back ends. We keep its default tolerances, which are looser
than ours, but raise its limit on iterations so that it can meet them. With local moves those
tolerances stop some back ends early. So the benchmark fails only if a match effect differs from
ours by more than 0.05 with any back end, or by more than 0.00001 with the most accurate one. The
simulated match quality has a standard deviation of 0.5.

Our time also includes checking the input, building the table of coefficients with its diagnostic
checks, and finding the pairs that lie on no cycle. We time our estimator again beside each back
end, taking turns, and show the best of several runs. The last rows time our estimator alone, in a
new process, on panels of increasing size with ten workers for each firm. These show the best of
only two runs, and their peak memory includes the data.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from matchid import MatchEffects, match_effects

from .harness import Measurement, in_fresh_process, timed

WORKERS = 100_000
PERIODS = 10
WORKERS_PER_FIRM = 10
MOVE_PROBABILITY = 0.2
NEIGHBOURS = 20
EACH_AGREES = 0.05
BEST_AGREES = 1e-5


def simulate_panel(workers: int, local: bool, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    firms = workers // WORKERS_PER_FIRM
    shape = (workers, PERIODS)
    reach = NEIGHBOURS if local else firms - 1
    moves = rng.random(shape) < MOVE_PROBABILITY
    steps = moves * rng.choice([-1, 1], shape) * rng.integers(1, reach + 1, shape)
    steps[:, 0] = rng.integers(firms, size=workers)
    firm = (steps.cumsum(axis=1) % firms).ravel()
    worker = np.repeat(np.arange(workers), PERIODS)
    pair = pd.factorize(worker * firms + firm)[0]
    x1, x2, y = rng.normal(size=(3, len(worker)))
    y += x1 - 0.5 * x2 + rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
    y += 0.5 * rng.normal(size=pair.max() + 1)[pair]
    return pd.DataFrame({"worker": worker, "firm": firm, "x1": x1, "x2": x2, "y": y})


def describe_moves(local: bool) -> str:
    return "local moves" if local else "moves to any firm"


def ours(data: pd.DataFrame) -> MatchEffects:
    fit = match_effects(data, "y", "worker", "firm", ["x1", "x2"])
    fit.tidy()  # which checks the noise
    return fit


def peer(data: pd.DataFrame, demeaner: Any) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the match effects in the order of worker and firm."""
    import pyfixest

    options = {"vcov": "iid", "fixef_rm": "none", "copy_data": False, "store_data": False}
    rows = data.assign(pair=data["worker"] * (data["firm"].max() + 1) + data["firm"])
    coef = pyfixest.feols("y ~ x1 + x2 | pair", rows, lean=True, **options).coef()
    rows["level"] = rows["y"] - rows[coef.index] @ coef
    pairs = rows.groupby("pair").agg({"worker": "first", "firm": "first", "level": "mean"})
    two_way = pyfixest.feols("level ~ 1 | worker + firm", pairs, demeaner=demeaner, **options)
    return coef.to_numpy(), two_way.resid()


def compare(local: bool) -> list[Measurement]:
    import pyfixest

    # The default limits on iterations are too low to converge when moves are local.
    default = pyfixest.MapDemeaner(fixef_maxiter=1_000_000)
    others = {
        f"LSMR, {kind} preconditioner": pyfixest.LsmrDemeaner(100_000, preconditioner=kind)
        for kind in ("additive", "diagonal")
    }
    if not local:  # the default's algorithm again, and as slow on local moves
        others["numba"] = pyfixest.MapDemeaner(backend="numba")
    data = simulate_panel(WORKERS, local)
    fit = ours(data)
    task = f"Match effects, {describe_moves(local)}"
    gaps = []

    def measure(name: str, demeaner: Any, repeats: int) -> Measurement:
        seconds = peer_seconds = np.inf
        for _ in range(repeats):
            turn, (coef, match) = timed(partial(peer, data, demeaner), repeats=1)
            peer_seconds = min(peer_seconds, turn)
            seconds = min(seconds, timed(partial(ours, data), repeats=1)[0])
        coef_gap = np.abs(coef - fit.coef["estimate"]).max()
        gap = np.abs(match - fit.matches["estimate"]).max()
        if not (coef_gap < 1e-8 and gap < EACH_AGREES):
            raise AssertionError(f"{name}: coefficients off by {coef_gap}, effects by {gap}")
        gaps.append(gap)
        remark = f"The match effects agree to {gap:.0e}."
        return Measurement(task, seconds, f"pyfixest ({name})", peer_seconds, remark=remark)

    rest = [measure(name, demeaner, repeats=4) for name, demeaner in others.items()]
    if min(gaps) > BEST_AGREES:
        raise AssertionError(f"No back end comes closer to our match effects than {min(gaps)}")
    fastest = min(rest, key=lambda row: row.peer_seconds or np.inf)
    fastest = replace(fastest, remark=f"This is its fastest other back end. {fastest.remark}")
    return [measure("default", default, 2 if local else 20), fastest]


def time_alone(workers: int, local: bool) -> float:
    ours(simulate_panel(WORKERS // 2, local))
    return timed(partial(ours, simulate_panel(workers, local)), repeats=2)[0]


def scale(local: bool) -> list[Measurement]:
    rows = []
    for workers in (WORKERS, 3 * WORKERS, 10 * WORKERS):
        seconds, peak = in_fresh_process(time_alone, workers, local)
        millions = workers * PERIODS // 10**6
        rows.append(
            Measurement(
                f"Match effects, {millions} million rows, {describe_moves(local)}",
                seconds,
                peak_gb=peak,
                remark=f"The time per million rows is {seconds / millions:.2f} s.",
            )
        )
    return rows


def run() -> list[Measurement]:
    return [*compare(False), *compare(True), *scale(False), *scale(True)]
