"""The surplus from who matches with whom: by maximum score, simulated moments or a logit model."""

from .estimate import max_score
from .logit import choo_siow
from .moments.estimate import simulated_moments
from .moments.result import SimulatedMoments
from .result import MaxScore
from .terms import distance, pair_term, same

__all__ = [
    "MaxScore",
    "SimulatedMoments",
    "choo_siow",
    "distance",
    "max_score",
    "pair_term",
    "same",
    "simulated_moments",
]
