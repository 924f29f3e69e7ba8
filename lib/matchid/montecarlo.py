"""Seeded Monte Carlo replications that give the same numbers on any number of workers."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import InputError
from .inputs import as_pandas, check_count, numeric_column, require_columns
from .parallel import chosen_workers, progress_bar, replication

__all__ = ["accuracy", "replicate", "summarize"]

Row = Mapping[str, Any]
Trial = Callable[..., Row | Sequence[Row]]

LARGE = 100  # the results describe, rather than copy, a design's value with more entries than this


def replicate(
    trial: Trial,
    replications: int,
    designs: Sequence[Row] | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = True,
    *,
    only: int | None = None,
) -> pd.DataFrame:
    """Run a Monte Carlo experiment, with many replications of each design, in parallel.

    Each replication calls ``trial(rng, **design)``. Its random numbers depend only on ``seed`` and
    on the replication's number. The results are therefore the same for any number of workers, all
    designs use common random numbers, and running some of the designs reproduces their part of a
    full run.

    Parameters
    ----------
    trial : callable
        The function that runs one replication. It takes a ``numpy.random.Generator``, and then a
        design's entries as keyword arguments. It returns a dict of results, or a list of dicts to
        give several rows. It receives its own copy of the design, which it may modify.
    replications : int
        The number of replications of each design.
    designs : list of dict, optional
        The settings to compare, such as ``[{"n": 10}, {"n": 1000}]``. By default there is one
        design, with no entries.
    seed : int, default 0
        The seed from which every replication's random numbers are derived.
    workers : int, optional
        The number of parallel workers. The default is the ``n_jobs`` of an enclosing
        ``joblib.parallel_config``, or else the environment variable ``MATCHID_WORKERS``, or else
        the number of cores.
    progress : bool, default True
        Whether to show a progress bar in a terminal or a notebook. Setting the environment variable
        ``MATCHID_PROGRESS=0`` turns off all progress bars.
    only : int, optional
        Run only the replication with this number, counting from 0. Use it to debug a trial that
        failed, whose error message gives the number.

    Returns
    -------
    pandas.DataFrame
        One row per dict that the trial returned. The columns are the design's entries, the number
        of the ``replication``, and the keys of that dict. If a design holds an array, table or list
        of more than 100 entries, its column has a short description instead, which gives the
        design's position.

    Raises
    ------
    InputError
        If the trial does not return dicts, or if it returns a different value under the name of one
        of the design's entries.

    See Also
    --------
    summarize : Compute the bias and root mean squared error of each design.

    Notes
    -----
    To run on a Dask cluster, connect a ``distributed.Client`` and make the call inside ``with
    joblib.parallel_config(backend="dask"):``.

    Examples
    --------
    >>> from matchid.montecarlo import replicate
    >>> def trial(rng, n):
    ...     return {"error": rng.normal(size=n).mean()}
    >>> designs = [{"n": 10}, {"n": 1000}]
    >>> runs = replicate(trial, 50, designs, workers=1)
    >>> list(runs.columns), len(runs)
    (['n', 'replication', 'error'], 100)
    """
    check_count("replications", replications)
    check_count("seed", seed, minimum=0)
    designs = [{}] if designs is None else list(designs)
    if not designs or not all(isinstance(design, Mapping) for design in designs):
        raise InputError("designs must be a list of one or more dicts, such as [{'n': 10}].")
    if only is not None:
        check_count("only", only, minimum=0)
    numbers = range(replications) if only is None else [only]
    jobs = [(position, number) for position in range(len(designs)) for number in numbers]
    run = delayed(_run_once)
    results = _parallel(workers)(
        run(trial, designs[position], position, seed, number) for position, number in jobs
    )
    rows = []
    with progress_bar(len(jobs), show=progress) as bar:
        for result in results:
            rows += result
            bar.update()
    return pd.DataFrame(rows)


def accuracy(errors: ArrayLike) -> dict[str, float]:
    """Return the bias and root mean squared error, with their Monte Carlo standard errors.

    Parameters
    ----------
    errors : array_like
        The estimate minus the true value, in each replication.

    Returns
    -------
    dict of str to float
        The mean error ``bias``, the root mean squared error ``rmse``, and their Monte Carlo
        standard errors ``bias_se`` and ``rmse_se``.

    Raises
    ------
    InputError
        If there are fewer than two errors, or if any is missing or infinite.

    See Also
    --------
    summarize : Compute these statistics for each group of replications.

    Notes
    -----
    With n errors e, the standard error of the bias is sd(e) / √n. By the delta method, that of the
    root mean squared error is sd(e²) / (2 rmse √n).

    Examples
    --------
    >>> from matchid.montecarlo import accuracy
    >>> accuracy([1.0, -1.0])
    {'bias': 0.0, 'bias_se': 1.0, 'rmse': 1.0, 'rmse_se': 0.0}
    """
    values: Floats = np.ma.asarray(errors, dtype=float).filled(np.nan)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError(
            "errors must be two or more finite numbers, one for each replication. If some "
            "replications failed, drop them, and report how many beside the result."
        )
    root_n = np.sqrt(len(values))
    rmse = np.sqrt(np.mean(values**2))
    mse_se = (values**2).std(ddof=1) / root_n
    return {
        "bias": float(values.mean()),
        "bias_se": float(values.std(ddof=1) / root_n),
        "rmse": float(rmse),
        "rmse_se": float(mse_se / (2 * rmse)) if rmse else 0.0,
    }


def summarize(runs: pd.DataFrame, by: str | Sequence[str], error: str = "error") -> pd.DataFrame:
    """Tabulate the bias and root mean squared error of each group of replications.

    Parameters
    ----------
    runs : pandas.DataFrame or polars.DataFrame
        The results of a Monte Carlo experiment, such as :func:`replicate` returns.
    by : str or list of str
        The columns that define the groups, which are usually the entries of the designs.
    error : str, default "error"
        The column that holds the estimate minus the true value.

    Returns
    -------
    pandas.DataFrame
        One row per group, in order of first appearance. The columns are those in ``by``, then
        ``bias``, ``bias_se``, ``rmse`` and ``rmse_se``, as defined in :func:`accuracy`.

    Raises
    ------
    InputError
        If a group has fewer than two rows, or if any error is missing or infinite.

    See Also
    --------
    replicate : Run a Monte Carlo experiment.
    accuracy : Compute the same statistics for a single array of errors.

    Examples
    --------
    >>> import pandas as pd
    >>> from matchid.montecarlo import summarize
    >>> runs = pd.DataFrame({"n": [10, 10], "error": [1.0, -1.0]})
    >>> summarize(runs, by="n")
        n  bias  bias_se  rmse  rmse_se
    0  10   0.0      1.0   1.0      0.0
    """
    keys = [by] if isinstance(by, str) else list(by)
    runs = as_pandas(runs)
    require_columns(runs, [*keys, error])
    errors = numeric_column(runs, error)
    groups = runs.reset_index(drop=True).groupby(keys, sort=False, dropna=False, observed=True)
    return pd.DataFrame(
        dict(zip(keys, key, strict=True)) | accuracy(errors[group.index]) for key, group in groups
    )


def _parallel(workers: int | None) -> Parallel:
    """Return a joblib pool that yields results as they arrive, if its backend supports that."""
    backend, configured = get_active_backend()
    n_jobs = configured if workers is None else None
    return Parallel(
        n_jobs or chosen_workers(workers) or -1,
        return_as="generator" if backend.supports_return_generator else "list",
    )


def _run_once(
    trial: Trial, design: Row, position: int, seed: int, number: int
) -> list[dict[str, Any]]:
    """Return the rows of one replication, each with the design's entries and its own number."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    labels = {key: _label(value, position) for key, value in design.items()}
    try:
        with replication():
            result = trial(rng, **{key: _own_copy(value) for key, value in design.items()})
    except Exception as error:
        # A note keeps the error's type, which callers may be catching.
        error.add_note(_how_to_repeat(labels, position, seed, number))
        raise
    rows = [result] if isinstance(result, Mapping) else result
    if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"The trial returned {result!r}; it must return a dict or a list of dicts."
        )
    given = {**design, "replication": number}
    for row in rows:
        for key in row.keys() & given.keys():
            if not np.array_equal(row[key], given[key]):
                raise InputError(
                    f"The trial returned a value named {key!r}, which would overwrite the column "
                    "of that name that describes the design or replication. Rename it in the "
                    "trial's result."
                )
    labels["replication"] = number
    return [labels | {key: row[key] for key in row if key not in labels} for row in rows]


def _how_to_repeat(labels: Row, position: int, seed: int, number: int) -> str:
    options = f"seed={seed}, workers=1, only={number}"
    if not labels:
        return f"This was replication {number}. To run it alone: replicate(trial, 1, {options})"
    return (
        f"This was replication {number} of designs[{position}], {labels}. To run it alone: "
        f"replicate(trial, 1, [designs[{position}]], {options})"
    )


def _own_copy(value: Any) -> Any:
    if isinstance(value, np.memmap):  # how joblib hands over a large array, read-only
        return np.array(value)
    try:
        return deepcopy(value)
    except TypeError:  # such as a module or an open file, which has no copy
        return value


def _label(value: Any, position: int) -> Any:
    """Return a design's value for the table of results, or a description if it is large."""
    if (entries := _entries(value)) <= LARGE:
        return value
    kind = "ndarray" if isinstance(value, np.memmap) else type(value).__name__
    return f"<{kind} of {entries:,} entries in designs[{position}]>"


def _entries(value: Any) -> int:
    """Return the number of scalars in a value, counting arrays and containers at any depth."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return sum(map(_entries, value))
    shape = getattr(value, "shape", ())
    return int(np.prod(shape)) if isinstance(shape, tuple) else 1
