"""Identification and estimation in matching markets.

A matching market has two sides, such as workers and firms. They are called left and right in
:func:`match_effects`, x and y in :mod:`matchid.gaussian`, and buyers and sellers elsewhere. The
*surplus* of a match is what the pair produces beyond what its members would get alone. A matching
is *stable* if nobody would rather be alone, and no two agents would both gain by leaving their
partners for each other.

Choose an estimator by what your data record:

- :func:`match_effects` estimates match effects and two-way fixed effects (AKM) from the outcomes of
  pairs, such as the wages of workers at firms.
- :func:`simulated_moments` and :func:`max_score` estimate the surplus of a match from who matches
  with whom, by the method of simulated moments and by maximum score.
- :func:`choo_siow` estimates the surplus in Choo and Siow's logit model, in which agents belong to
  discrete types.
- :mod:`matchid.gaussian` solves and estimates the linear-Gaussian model of matches and prices.

:func:`solve_assignment` finds the stable matching for a given surplus, and
:mod:`matchid.montecarlo` runs Monte Carlo experiments. :func:`read_table` and :func:`write_table`
read and write data files, and :func:`load_dataset` loads the example data.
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

__version__ = "0.5.0"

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
