"""Matching maximum score estimation, with individual rationality and an exact solver."""

from .estimate import max_score
from .result import MaxScore

__all__ = ["MaxScore", "max_score"]
