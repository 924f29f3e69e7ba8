"""What indirect inference needs of the data and of the specification.

Its refusals and the direct estimator's advice both come from here, so that no warning offers an
option that would then be refused.
"""

import numpy as np

from ..arrays import Floats
from .formula import Form
from .identification import Identification, generic_verdict
from .model import Products
from .moments import Recovered

MAX_MATCHES = 5_000  # each thread then holds a table of surpluses of 0.2 GB
NO_GAP = 1e-8  # exact data leave gaps near 1e-16, and a finite market's are of order 1/n or more
_MATCHES_PER_TERM = 4  # matches needed for each term of the price regression


def obstacle(form: Form, rows: Floats, found: Recovered) -> str | None:
    """Return a reason, which fixing parameters cannot remove, to refuse indirect inference."""
    n = len(rows)
    k = form.observed
    needed = _MATCHES_PER_TERM * (k + 1) * (2 * k + 1)  # the terms of a quadratic in 2k traits
    if form.separable:
        return (
            "No term joins an observed trait to eps or eta, so indirect inference "
            '(market="finite") cannot tell those hidden traits from measurement error in prices.'
        )
    if n < needed:
        return (
            f'The data has {n} rows, and indirect inference (market="finite") needs at least '
            f"{needed}."
        )
    if n > MAX_MATCHES:
        return (
            'Indirect inference (market="finite") solves hundreds of markets as large as the data, '
            f"so it takes at most {MAX_MATCHES:,} matches, not {n:,}. A subsample will not do, "
            "because it needs all the agents of the market."
        )
    if np.nanmin([found.sorting_gap, found.price_gap]) < NO_GAP:
        return (
            "The sorting or price gap is 0: the matches or the prices fit the model exactly. So "
            'these data show none of the mismatch that indirect inference (market="finite") '
            "simulates."
        )
    return None


def missing_restriction(generic: Identification) -> str | None:
    """Return what must be fixed before indirect inference can run and why, or None if nothing."""
    form = generic._system.model.form
    if generic.dimension:
        return (
            f"This specification does not identify {', '.join(generic.unidentified)}, and "
            'indirect inference (market="finite") estimates points, not sets. Give values to '
            f"{generic.dimension} of these with spec.fix(); spec.identify(theta) shows the choices."
        )
    products = Products.of(form).form
    if len(products.names) > len(form.names):
        known = ", ".join(f"{name}=..." for name in np.array(form.names)[form.is_sd])
        remedy = f"Give its value with spec.fix({known})"
        if not generic_verdict(products).dimension:
            remedy += f", or estimate the products: Specification{products.formulas()}"
        return (
            'Indirect inference (market="finite") can estimate an unknown standard deviation only '
            "where it just rescales coefficients. Here the parameters enter through "
            f"{len(products.names)} products, which is more than their own number, "
            f"{len(form.names)}, so it also ties coefficients together. {remedy}."
        )
    return None
