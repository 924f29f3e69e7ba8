"""The linear-Gaussian matching model: equilibrium, identification and estimation."""

from .catalogue import note_calibration, note_specification
from .identification import Identification
from .numerical.methods import Likelihood, Search, method_one, method_two, simulated_likelihood
from .result import Equilibrium, GaussianFit
from .specification import Specification

__all__ = [
    "Equilibrium",
    "GaussianFit",
    "Identification",
    "Likelihood",
    "Search",
    "Specification",
    "method_one",
    "method_two",
    "note_calibration",
    "note_specification",
    "simulated_likelihood",
]
