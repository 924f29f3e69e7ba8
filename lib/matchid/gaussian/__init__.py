"""The linear-Gaussian matching model: equilibrium, identification and estimation."""

from .catalogue import note_calibration, note_specification
from .equilibrium import Equilibrium
from .fit import GaussianFit
from .identification import Identification
from .likelihood import Likelihood, simulated_likelihood
from .search_result import Search
from .searches import method_one, method_two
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
