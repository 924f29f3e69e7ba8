"""The three research notes' designs and published values, and the book's tables and figures."""

import sys

from .claims import Claim
from .exhibits import Exhibits
from .gaussian import printed as gaussian_printed

# Notebooks that readers have downloaded import the module by this name.
sys.modules[f"{__name__}.gaussian_printed"] = gaussian_printed

__all__ = ["Claim", "Exhibits"]
