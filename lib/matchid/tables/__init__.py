"""Read data files into DataFrames, and write DataFrames to files."""

from .read import read_table
from .write import write_table

__all__ = ["read_table", "write_table"]
