"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Enough freedom for the compiler to vectorise a sum.
VECTORISE = {"reassoc", "contract", "nsz"}


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that allocates nothing, so that it can skip reference counting."""
    shared: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
    return njit(**shared, **options)
