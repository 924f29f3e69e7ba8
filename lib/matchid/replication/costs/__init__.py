"""Otani (2024) on matching costs: its simulated markets, its experiments and its printed tables."""

from .designs import require_designs
from .estimators import compare_estimators, measure_coverage, performance
from .exhibits import (
    agreement_table,
    closed_sides,
    marked_cells,
    performance_table,
    plot_agreement,
    side_by_side,
)
from .maps import plot_score
from .market import KAPPA, MODELS, Market, simulate_market
from .printed import cell_statistics, cells_claim, compare_with_print
from .shared_array import share_array
from .trials import note_cells, run_cells

__all__ = [
    "KAPPA",
    "MODELS",
    "Market",
    "agreement_table",
    "cell_statistics",
    "cells_claim",
    "closed_sides",
    "compare_estimators",
    "compare_with_print",
    "marked_cells",
    "measure_coverage",
    "note_cells",
    "performance",
    "performance_table",
    "plot_agreement",
    "plot_score",
    "require_designs",
    "run_cells",
    "share_array",
    "side_by_side",
    "simulate_market",
]
