"""Decorators that compile the inner loops. Import this module lazily, because it loads numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

Function = Callable[..., Any]

# The fast-math flags that the compiler needs to vectorise a sum.
VECTORISE = {"reassoc", "contract", "nsz"}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_FINGERPRINT = hashlib.sha256(_SOURCES).hexdigest()[:8]


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function, releases the GIL and caches it if possible."""

    def decorate(function: Function) -> Function:
        # numba refreshes its cache only when the function's own file changes, although it inlines
        # code and constants from other files. The cache is keyed by the function's name, so we
        # append a hash of all the library's sources to that name.
        function.__qualname__ += f"_{_FINGERPRINT}"
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return njit(nogil=True, **options)(function)

    return decorate


def in_place(**options: Any) -> Callable[[Function], Function]:
    """Return :func:`compiled` without reference counting, for a function that allocates nothing."""
    return compiled(error_model="numpy", _nrt=False, **options)
