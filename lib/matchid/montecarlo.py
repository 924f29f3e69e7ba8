"""Seeded Monte Carlo replications that give the same numbers on any number of workers."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .errors import InputError
from .inputs import check_count, numeric_column, require_columns

__all__ = ["accuracy", "replicate", "summarize"]

Row = Mapping[str, Any]
Trial = Callable[..., Row | Sequence[Row]]


def replicate(
    trial: Trial,
    replications: int,
    designs: Sequence[Row] | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run ``trial(rng, **design)`` many times for each design, in parallel.

    A replication's random stream depends on ``seed`` and its own number alone. So the results do
    not depend on the workers, designs share their random numbers, and a subset of the designs
    repeats its part of a full run. To run on a Dask cluster, connect a ``distributed.Client``
    and make the call inside ``with joblib.parallel_config(backend="dask"):``.

    Parameters
    ----------
    trial : callable
        Takes a numpy ``Generator`` and a design's entries as keywords. Returns a dict, or a
        list of dicts for several rows.
    replications : int
        Runs of each design.
    designs : list of dict, optional
    seed : int
    workers : int, optional
        By default the environment variable ``MATCHID_WORKERS``, or else every core.
    progress : bool
        Show a bar while running, if standard error is a terminal.

    Returns
    -------
    DataFrame
        The design's entries, ``replication``, and what the trial returned.

    Examples
    --------
    >>> from matchid.montecarlo import replicate
    >>> def trial(rng, n):
    ...     return {"error": rng.normal(size=n).mean()}
    >>> runs = replicate(trial, 50, designs=[{"n": 10}, {"n": 1000}], workers=1)
    >>> list(runs.columns), len(runs)
    (['n', 'replication', 'error'], 100)
    """
    check_count("replications", replications)
    check_count("seed", seed, minimum=0)
    designs = [{}] if designs is None else list(designs)
    if not designs or not all(isinstance(design, Mapping) for design in designs):
        raise InputError("designs must be a list of one or more dicts, such as [{'n': 10}].")
    jobs = [(design, number) for design in designs for number in range(replications)]
    results = Parallel(n_jobs=_worker_count(workers), return_as="generator")(
        delayed(_run_once)(trial, design, seed, number) for design, number in jobs
    )
    # disable=None draws on terminals only, so a notebook's saved output holds no bar.
    bar = tqdm(results, total=len(jobs), leave=False, disable=None if progress else True)
    return pd.DataFrame([row for rows in bar for row in rows])


def accuracy(errors: ArrayLike) -> dict[str, float]:
    """Bias and root mean squared error, each with its Monte Carlo standard error.

    Parameters
    ----------
    errors : array
        Estimate minus truth, one for each replication.

    Examples
    --------
    >>> from matchid.montecarlo import accuracy
    >>> accuracy([1.0, -1.0])
    {'bias': 0.0, 'bias_se': 1.0, 'rmse': 1.0, 'rmse_se': 0.0}
    """
    values = np.asarray(errors, dtype=float)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError("errors must be two or more finite numbers, one for each replication.")
    root_n = np.sqrt(len(values))
    rmse = np.sqrt(np.mean(values**2))
    return {
        "bias": float(values.mean()),
        "bias_se": float(values.std(ddof=1) / root_n),
        "rmse": float(rmse),
        "rmse_se": float((values**2).std(ddof=1) / root_n / (2 * rmse)) if rmse else 0.0,
    }


def summarize(runs: pd.DataFrame, by: str | Sequence[str], error: str = "error") -> pd.DataFrame:
    """The :func:`accuracy` of a column of errors within each group of runs.

    Examples
    --------
    >>> import pandas as pd
    >>> from matchid.montecarlo import summarize
    >>> summarize(pd.DataFrame({"n": [10, 10], "error": [1.0, -1.0]}), by="n")
        n  bias  bias_se  rmse  rmse_se
    0  10   0.0      1.0   1.0      0.0
    """
    keys = [by] if isinstance(by, str) else list(by)
    require_columns(runs, [*keys, error])
    errors = numeric_column(runs, error)
    groups = runs.reset_index(drop=True).groupby(keys, sort=False, dropna=False, observed=True)
    return pd.DataFrame(
        dict(zip(keys, key, strict=True)) | accuracy(errors[group.index]) for key, group in groups
    )


def _worker_count(workers: int | None) -> int:
    """The number of workers as joblib counts them, -1 being all."""
    if workers is None:
        setting = os.environ.get("MATCHID_WORKERS") or "-1"
        if not setting.removeprefix("-").isdigit():
            raise InputError(f"MATCHID_WORKERS={setting!r} must be a whole number.")
        workers = int(setting)
    if workers != -1:
        check_count("workers", workers)
    return workers


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _run_once(trial: Trial, design: Row, seed: int, number: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    # The last digits of a BLAS sum depend on its thread count, which joblib varies with workers.
    with _thread_pools().limit(limits=1):
        result = trial(rng, **design)
    rows = [result] if isinstance(result, Mapping) else result
    if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"The trial returned {result!r}; it must return a dict or a list of dicts."
        )
    labels = {**design, "replication": number}
    for row in rows:
        for key in row.keys() & labels.keys():
            if not np.array_equal(row[key], labels[key]):
                raise InputError(f"The trial's {key!r} would overwrite the design's. Rename it.")
    return [labels | dict(row) for row in rows]
