"""Identification in matching markets."""

from . import montecarlo
from .assignment import Assignment, solve_assignment
from .display import Summary
from .errors import ConvergenceError, InputError
from .replication.datasets import load_dataset
