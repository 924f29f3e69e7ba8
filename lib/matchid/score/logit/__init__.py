"""The logit model of Choo and Siow, for a sample of couples and singles."""

from .estimate import choo_siow
from .result import ChooSiow

__all__ = ["ChooSiow", "choo_siow"]
