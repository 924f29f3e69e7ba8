"""What a reader of an estimate must be told.

A note is a `Caution` if a number that the fit returns may be wrong by more than its interval says.
An estimate that is withheld, or whose interval is honestly wide, gets a plain note.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..display import Caution
from .moments import Recovered

_NOTICEABLE, _FAR = 0.01, 0.25  # gaps that earn a mild and a strong caution
_SWAMPED = 0.75  # a whole market with three traits a side often has a price gap of 0.6
_VAGUE = 0.2  # a standard error, as a share of the size of the valuations
_REJECTED = 0.025  # of the 5% of sound fits that may warn, the test of fit gets half
_PILE = 3  # rounding alone can leave 2.4 times as many on the edge of a chi-squared as next to it


def sampling_error(n: int) -> float:
    """An equation gap that n matches from a continuum could well leave."""
    return 3 / n**0.5


def shows_mismatch(found: Recovered, rows: Floats) -> bool:
    """Whether the gaps are beyond harmless rounding.

    In a finite market they shrink no faster than 1/n. Rounded prices are only noise. Rounded traits
    bias the estimate as mismatch does, which matters once the gap is of the order of 1/sqrt(n).
    They leave gaps of several times their own share, since eps is read from a small residual.
    """
    n, steps = len(rows), np.array([np.median(np.diff(np.unique(column))) for column in rows.T])
    *traits, price = steps**2 / 12 / rows.var(axis=0)  # rounding's share of each variance
    limit = np.clip(30 * sum(traits), 0.1 / n, 0.1 / n**0.5)
    return bool(np.fmax(found.sorting_gap, found.price_gap - 1.5 * price) > min(limit, _NOTICEABLE))


def data_cautions(rows: Floats, columns: list[Hashable]) -> Iterator[str]:
    """What is visibly wrong with the columns, whichever estimator reads them."""
    counts = [np.unique(column, return_counts=True)[1] for column in rows.T]
    for name, count in zip(columns, counts, strict=True):
        for end, (pile, *near) in (("lowest", count[:4]), ("highest", count[:-5:-1])):
            # Where no other value is tied, a single tie is telling.
            if pile > (1 if (count[1:-1] == 1).all() else _PILE) * max(near):
                yield Caution(
                    f"Column {name!r} has {pile:,} rows at its {end} value, as if it were cut off "
                    "there, and the estimates take them at face value. Find the uncensored "
                    "figures, since dropping those rows biases the estimates too."
                )
    k = len(columns) // 2
    for who, part in (("match", np.s_[:]), ("x agent", np.s_[:k]), ("y agent", np.s_[k:-1])):
        # Ties from rounding differ from column to column, and those from repeated agents do not.
        finest = max(map(len, counts[part]))
        if len(columns[part]) > 1 and finest < 0.9 * len(rows):
            distinct = len(pd.DataFrame(rows[:, part]).drop_duplicates())
            if distinct < min(0.9 * len(rows), 1.05 * finest):
                yield Caution(
                    f"{len(rows) - distinct:,} rows repeat another's {who}, but the estimates and "
                    "their errors take every agent to appear once. Give one row for each "
                    "one-to-one match."
                )
                return


def continuum_cautions(
    found: Recovered, n: int, mismatch: bool, equation_gap: float, stable: bool
) -> Iterator[str]:
    # Noise in prices leaves the sorting exact, which a finite market never does.
    finite = mismatch and not found.sorting_gap < 1e-8
    if not stable:
        cause = "come from a finite market, are too few," if finite else "are too few"
        yield Caution(
            "No solution makes the observed matching stable (the stability margin is not "
            f"positive). The data {cause} or contradict this specification: do not read the "
            "numbers as valuations."
        )
    if mismatch:
        cause = (
            "The data lie far from the model of a continuum, in which the sorting and price gaps "
            "are 0, so neither the estimates nor their intervals can be trusted."
            if found.largest_gap > _FAR
            else "The sorting or price gap is above 0, which can bias the estimates by several "
            "standard errors."
        )
        remedy = "Check the formulas, and that traits and prices are measured exactly."
        if finite and not np.isnan(found.price_gap):  # a separable form has no such option
            remedy = 'If the data are one whole market, use market="finite" and the default method.'
        yield Caution(f"{cause} {remedy}")
    if equation_gap > max(_NOTICEABLE, sampling_error(n)):
        yield Caution(
            "The equation gap is large: the formulas' restrictions fit poorly. Free a coefficient "
            "that is fixed or shared, or add a term."
        )


def finite_cautions(
    found: Recovered, p_value: float, relative_errors: pd.Series, rivals: list[pd.DataFrame]
) -> Iterator[str]:
    for points in rivals:
        first, second = (", ".join(map("{} = {:.3g}".format, points, row)) for row in points.values)
        yield f"Two distant solutions both fit. One has {first}, and the other {second}."
    if p_value < 0.05:
        yield (Caution if p_value < _REJECTED else str)(
            f"The test of fit rejects (p = {p_value:.2g}): markets simulated at the estimate do "
            "not look like these data. Check the specification, that traits are measured exactly, "
            "and that the data are a whole market and not a sample from a larger one."
        )
    if found.largest_gap > _SWAMPED:
        yield Caution(
            "The data lie far from the model: the matches or the prices are mostly mismatch and "
            "noise. The test of fit has little power there, so do not trust the estimates."
        )
    if vague := list(relative_errors.index[relative_errors > _VAGUE]):
        yield (
            f"The data say little about {', '.join(vague)}. Estimates so imprecise are skewed, and "
            "can be far too large: read the intervals, not the points."
        )
