"""The surplus from who matches with whom: by maximum score, simulated moments or a logit model."""

from .logit import ChooSiow, choo_siow
from .maxscore.estimate import max_score
from .maxscore.result import MaxScore
from .moments.estimate import simulated_moments
from .moments.result import SimulatedMoments
from .terms import distance, pair_term, same

__all__ = [
    "ChooSiow",
    "MaxScore",
    "SimulatedMoments",
    "choo_siow",
    "distance",
    "max_score",
    "pair_term",
    "same",
    "simulated_moments",
]
