"""Which terms of a surplus are linearly dependent."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

# Terms are collinear if their matrix of cosines has an eigenvalue this small: some hundreds of
# rounding errors (2e-16 each). Terms outside the relation have next to no part in its eigenvector.
ZERO_EIGENVALUE = 1e-13
LEAST_PART = 1e-4


def collinear(products: Floats) -> NDArray[np.bool_]:
    """Mark the linearly dependent terms, given their inner products. A zero term is not marked."""
    lengths = np.sqrt(products.diagonal())
    present = lengths > 0
    cosines = products[present][:, present] / np.outer(lengths[present], lengths[present])
    eigenvalues, eigenvectors = np.linalg.eigh(cosines)
    relations = eigenvectors[:, eigenvalues < ZERO_EIGENVALUE]
    tied = np.zeros_like(present)
    tied[present] = (np.abs(relations) > LEAST_PART).any(axis=1)
    return tied
