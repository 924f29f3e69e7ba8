"""The logit model of Choo and Siow, for a sample of couples and singles."""

from .estimate import ChooSiow, choo_siow

__all__ = ["ChooSiow", "choo_siow"]
