"""Files in, DataFrames out."""

from .read import read_table

__all__ = ["read_table"]
