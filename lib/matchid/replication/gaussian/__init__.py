"""The note on the linear-Gaussian model: its experiments, and those that the book adds."""

from .draws import note_draws
from .experiments import MATCHES, describe, gap, profile, symbol, symbols, tex, typeset, valuations
from .trials import DEPARTURES, OTHER_MODELS, coverage, estimation_trial, scorecard, search_trial

__all__ = [
    "DEPARTURES",
    "MATCHES",
    "OTHER_MODELS",
    "coverage",
    "describe",
    "estimation_trial",
    "gap",
    "note_draws",
    "profile",
    "scorecard",
    "search_trial",
    "symbol",
    "symbols",
    "tex",
    "typeset",
    "valuations",
]
