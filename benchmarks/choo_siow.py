"""The data are counts of couples and singles by type, sampled from a simulated market whose surplus
has three terms and a constant. We time the estimates with their standard errors, from the DataFrame
to ``tidy()``.

The peer is ``choo_siow_poisson_glm`` of ``cupid_matching`` 1.3, which is given the same counts and
terms as arrays. It needs an older numpy, so it runs in an environment of its own under ``_build/``.
It does more than we do, since it also gives a standard error for each type's utility. From its code
we infer that most of its time goes to a double loop that builds the covariance matrix.

Each time is the best of three runs on one thread. The benchmark fails if an estimate differs from
the peer's by a hundredth of its standard error, or if a standard error differs by 1%. The two large
tasks have no peer, and fail if an estimate is more than four standard errors from the truth.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import matchid
from matchid.score.terms import Terms
from studies.choo_siow import SLOPE, market, population

from .harness import Measurement, in_fresh_process, timed

ENVIRONMENT = Path(__file__).resolve().parents[1] / "_build" / "cupid"
TERMS: Terms = [matchid.distance("x", "y"), ("x", None), (None, "y")]
PEER = """
import json, sys, timeit
import numpy as np
from cupid_matching.matching_utils import Matching
from cupid_matching.poisson_glm import choo_siow_poisson_glm
from threadpoolctl import threadpool_limits

table, terms = map(np.array, json.load(sys.stdin))
matching, fits = Matching(table[1:, 1:], table[1:].sum(axis=1), table[:, 1:].sum(axis=0)), []
with threadpool_limits(1):
    call = lambda: fits.append(choo_siow_poisson_glm(matching, terms, verbose=0))
    seconds = min(timeit.repeat(call, number=1, repeat=3))
print(json.dumps([seconds, list(fits[0].estimated_beta), list(fits[0].stderrs_beta)]))
"""


def peer_python() -> Path:
    python = ENVIRONMENT / "bin" / "python"
    uv = [sys.executable, "-m", "uv", "--quiet"]
    if not python.exists():
        subprocess.run([*uv, "venv", "--python", sys.executable, ENVIRONMENT], check=True)
    subprocess.run([*uv, "pip", "install", "--python", python, "cupid_matching==1.3"], check=True)
    return python


def sample(types: int, households: int) -> pd.DataFrame:
    cells = population(types)
    shares = cells["n"] / cells["n"].sum()
    return cells.assign(n=np.random.default_rng(0).multinomial(households, shares))


def fit(data: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    counts = "n" if "n" in data else None
    with threadpool_limits(1):
        return timed(lambda: matchid.choo_siow(data, TERMS, counts=counts).tidy())


def against_peer(types: int) -> Measurement:
    data = sample(types, 100_000)
    traits = market(types)[0]
    seconds, ours = fit(data)
    x, y = np.meshgrid(traits, traits, indexing="ij")
    arrays = np.r_[0, data["n"]].reshape(types + 1, -1), np.dstack([abs(x - y), x, y, x**0])
    given = json.dumps([array.tolist() for array in arrays])
    answer = subprocess.check_output([peer_python(), "-c", PEER], input=given, text=True)
    peer, estimates, errors = json.loads(answer.splitlines()[-1])
    gap = ((ours["estimate"] - estimates) / errors).abs().max()
    error_gap = (ours["std_error"] / errors - 1).abs().max()
    if not (gap < 0.01 and error_gap < 0.01):
        raise AssertionError(f"cupid_matching gives {estimates} with errors {errors}, for\n{ours}")
    return Measurement(
        f"Choo and Siow's model, {types} types a side",
        seconds,
        "cupid_matching, Poisson",
        peer,
        remark=(
            f"The estimates agree to {gap:.0e} of a standard error, "
            f"and the standard errors to {error_gap:.0e} of their size."
        ),
    )


def large(types: int, households: int, as_counts: bool) -> float:
    data = sample(types, households)
    if not as_counts:
        data = data.loc[data.index.repeat(data["n"]), ["x", "y"]].sample(frac=1, random_state=0)
    seconds, table = fit(data)
    misses = (table["estimate"] - [SLOPE, 0, 0, market(types)[2]]) / table["std_error"]
    if not (misses.abs() < 4).all():
        raise AssertionError(f"The estimates miss the truth by these errors:\n{misses}")
    return seconds


def run() -> list[Measurement]:
    rows = [against_peer(25)]
    for task, arguments in [
        ("one row for each of a million households, 25 types a side", (25, 10**6, False)),
        ("500 types a side", (500, 10**6, True)),
    ]:
        seconds, peak = in_fresh_process(large, *arguments)
        task = f"Choo and Siow's model, {task}"
        rows.append(Measurement(task, seconds, peak_gb=peak))
    return rows
