"""Tables of households, and ways to read a fit, for the tests of warnings and their remedies."""

import warnings

import numpy as np

from matchid import (
    distance,
)
from studies.choo_siow import as_rows, equilibrium

GAP = [distance("x", "y", name="gap")]
PRODUCTS = [("b0", "s0"), ("b1", "s1")]


def said(fit):
    """The warnings that reading the estimates raises, as one text."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        fit.coef if hasattr(fit, "score") else fit.tidy()
    return " ".join(str(each.message) for each in raised)


def estimates(fit):
    """Any warning is an error here."""
    return fit.tidy()["estimate"]


def market(traits, slope, households):
    """The exact table, rounded, of a surplus of 1 + slope |x - y|."""
    ones = np.ones(len(traits))
    table = equilibrium(1 + slope * abs(traits[:, None] - traits), ones, ones)
    return as_rows(np.round(households * table / table.sum()), traits, traits)


def as_households(table):
    return table.loc[table.index.repeat(table["n"])].drop(columns="n").reset_index(drop=True)
