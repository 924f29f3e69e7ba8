"""Aliases for the array types used in annotations, and a guard against division by zero."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

TINY = 1e-300  # replaces a divisor of zero; it is close to the smallest positive float
