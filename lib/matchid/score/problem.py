"""An estimation problem as arrays, with the options that say how to solve it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Problem:
    """A row is a match or an unmatched agent, whose absent side is NaN. A column is a term."""

    buyers: Floats
    sellers: Floats
    prices: Floats | None
    markets: Integers
    scale: float | None  # the first coefficient, or None if it is free
    ir_weight: float
    box: Floats  # (free coefficients, 2)
    method: str
    steps: int | None
    sample: int | None

    @property
    def has_buyer(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.buyers[:, 0])

    @property
    def has_seller(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.sellers[:, 0])

    @property
    def n_comparisons(self) -> int:
        """The pairwise inequalities in the data: with transfers, each pair of rows gives two."""
        sizes = np.bincount(self.markets)
        return int(sizes @ (sizes - 1)) // (2 if self.prices is None else 1)
