"""Threads and progress bars for long computations."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .errors import InputError
from .inputs import check_count

PATIENCE = 1.0  # seconds before a bar appears
_in_replication = ContextVar("in_replication", default=False)


def chosen_workers(workers: int | None) -> int | None:
    """Return the validated number of workers, where -1 means every core.

    If the argument is None, use ``MATCHID_WORKERS``. If that is not set either, return None.
    """
    if workers is None and (setting := os.environ.get("MATCHID_WORKERS")):
        if setting != "-1" and not (setting.isdecimal() and int(setting) > 0):
            raise InputError(
                f"MATCHID_WORKERS={setting!r} must be a whole number of at least 1, "
                "or -1 for every core."
            )
        workers = int(setting)
    if workers not in (None, -1):
        check_count("workers", workers)
    return workers


def thread_count(workers: int | None = None) -> int:
    """Return the number of threads to use.

    The default is one inside a Monte Carlo replication. Elsewhere it is ``MATCHID_WORKERS``, or
    else the number of cores.
    """
    if workers is None and _in_replication.get():
        return 1
    count = chosen_workers(workers)
    return cpu_count() if count is None or count == -1 else count


@contextmanager
def threads(workers: int | None) -> Iterator[Callable[..., Iterable[Any]]]:
    """Provide a ``map`` function that runs on threads, for compiled code that releases the GIL."""
    count = thread_count(workers)
    with _one_blas_thread():
        if count == 1:
            yield map
        else:
            with ThreadPoolExecutor(count) as pool:
                yield pool.map


@contextmanager
def replication() -> Iterator[None]:
    """Mark the enclosed code as one Monte Carlo replication.

    It defaults to one thread and shows no progress bar, because the replications together already
    use all the cores and have a bar of their own.
    """
    token = _in_replication.set(True)
    try:
        with _one_blas_thread():
            yield
    finally:
        _in_replication.reset(token)


def progress_bar(total: int | None, label: str | None = None, show: bool = True) -> tqdm:
    """Return a progress bar, shown in a terminal or notebook unless ``MATCHID_PROGRESS`` is 0."""
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    wanted = show and not _in_replication.get() and os.environ.get("MATCHID_PROGRESS") != "0"
    return tqdm(
        total=total,
        desc=label,
        file=sys.stdout if in_notebook else sys.stderr,  # Jupyter paints even a blank stderr red
        leave=False,
        delay=PATIENCE,
        disable=not (watched and wanted),
    )


def _one_blas_thread() -> Any:
    """Return a context in which BLAS uses one thread.

    The last digits of a BLAS sum depend on its number of threads, and results must not depend on
    the number of workers.
    """
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  it has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()
