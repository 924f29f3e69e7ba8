"""Identification in matching markets.

The estimators are :func:`match_effects`, :func:`max_score`, :func:`simulated_moments`,
:func:`choo_siow` and those of :mod:`matchid.gaussian`. They share :func:`read_table`,
:func:`write_table`, :func:`solve_assignment` and :mod:`matchid.montecarlo`.
"""

from . import gaussian, montecarlo
from .assignment import Assignment, solve_assignment
from .datasets import load_dataset
from .display import Summary
from .effects import MatchEffects, absolute_effects, leave_out_set, match_effects
from .errors import ConvergenceError, InferenceWarning, InputError
from .score import (
    ChooSiow,
    MaxScore,
    SimulatedMoments,
    choo_siow,
    distance,
    max_score,
    pair_term,
    same,
    simulated_moments,
)
from .tables import read_table, write_table

__version__ = "0.4.0"

__all__ = [
    "Assignment",
    "ChooSiow",
    "ConvergenceError",
    "InferenceWarning",
    "InputError",
    "MatchEffects",
    "MaxScore",
    "SimulatedMoments",
    "Summary",
    "absolute_effects",
    "choo_siow",
    "distance",
    "gaussian",
    "leave_out_set",
    "load_dataset",
    "match_effects",
    "max_score",
    "montecarlo",
    "pair_term",
    "read_table",
    "same",
    "simulated_moments",
    "solve_assignment",
    "write_table",
]
