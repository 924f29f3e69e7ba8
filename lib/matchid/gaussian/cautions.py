"""What a reader of an estimate must be told.

A note is a `Caution` if a number that the fit returns may be wrong by more than its interval says.
An estimate that is withheld, or whose interval is honestly wide, gets a plain note.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..arrays import Floats, Integers
from ..display import Caution
from . import requirements
from .identification import Identification
from .moments import Recovered

# The figures below were measured on models of the study gaussian_continuum, most in 100 samples
# of 200 matches, unless they name another source.

# The sorting and price gaps.
_NOTICEABLE = 0.01  # always warns; whole markets of 200 had gaps of 0.06 or more
_FAR = 0.25  # beyond this the warning is worded more strongly, and nothing else changes
_SWAMPED = 0.75  # whole markets with three traits a side had price gaps of up to 0.67
_LEAST_MISMATCH = 0.1  # over n; in the study gaussian_growth, n times the gap is at least 8
_HARMLESS = 0.1  # over sqrt(n); rounding that left this gap biased Specification 2 by 0.8 sd
# The gap that rounding may leave, as a multiple of its own share of the variance.
_ROUNDED_PRICE = 1.5  # it left at most 1.12
_ROUNDED_TRAITS = 30  # it left at most 2.3, so any larger multiple serves

_EQUATION_NOISE = 3  # over sqrt(n); true restrictions left at most 1.8
_REJECTS = 0.05  # the test of fit's usual level, below which it earns a note
_REJECTED = 0.025  # of the 5% of sound fits that may warn, the test of fit gets half
_VAGUE = 0.2  # a standard error, over the size of the valuations, that earns a plain note
# With more of the resamples lost, the note becomes a warning. The share is a convention: 1,000
# sound simulated samples of 20 to 200 matches lost none.
_LOST = 0.05

# The columns.
_COARSE = 3  # traits with this few values make the regressions of indirect inference collinear
# The values next to an end that it is compared with. With one, 0.6% of rounded normal columns look
# censored, against none. With six, a third of those censored at 5% are caught, against a half.
_NEIGHBOURS = 3
_PILE = 3  # rounding alone can leave 2.4 times as many on the edge of a chi-squared as next to it
_MOSTLY_DISTINCT = 0.9  # of the rows; if a tenth are copies, standard errors are 9% too small
_SAME_TIES = 1.05  # distinct rows over a column's distinct values; rounding alone gave 1.5 or more


def sampling_error(n: int) -> float:
    """An equation gap that n matches from a continuum could well leave."""
    return _EQUATION_NOISE / n**0.5


def shows_mismatch(found: Recovered, rows: Floats) -> bool:
    """Whether the sorting or price gap is more than harmless rounding of the data would leave.

    Rounding to steps of h adds h² / 12 to a column's variance (Sheppard's correction). In the
    price that is only measurement error, and its share is taken off the price gap. In a trait it
    biases the estimates as mismatch does, so it excuses a gap only up to the order of the
    standard errors, 1 / sqrt(n). Exact traits excuse almost none: a finite market's gap is of
    order 1 / n or more. With each column's share h² / 12 over its variance,

        gap = max(sorting gap, price gap - _ROUNDED_PRICE price_share),

    and `excused` is _ROUNDED_TRAITS times the traits' shares, kept between those two orders.
    """
    n = len(rows)
    h = np.array([np.median(np.diff(np.unique(column))) for column in rows.T])
    *trait_shares, price_share = h**2 / 12 / rows.var(axis=0)
    gap = np.fmax(found.sorting_gap, found.price_gap - _ROUNDED_PRICE * price_share)
    excused = np.clip(_ROUNDED_TRAITS * sum(trait_shares), _LEAST_MISMATCH / n, _HARMLESS / n**0.5)
    return bool(gap > min(excused, _NOTICEABLE))


def data_cautions(rows: Floats, columns: list[Hashable]) -> Iterator[str]:
    """What is visibly wrong with the columns, whichever estimator reads them."""
    # For each column, how many rows hold each of its values, from the lowest up.
    counts = [np.unique(column, return_counts=True)[1] for column in rows.T]
    for name, count in zip(columns, counts, strict=True):
        yield from _censoring(name, count)
    yield from _repeats(rows, counts)


def _censoring(name: Hashable, count: Integers) -> Iterator[str]:
    """A caution for each end of a column that holds far more rows than any of its neighbours."""
    # Where no other value is tied, a single tie is telling.
    multiple = 1 if (count[1:-1] == 1).all() else _PILE
    for end, inward in (("lowest", count), ("highest", count[::-1])):
        if inward[0] > multiple * inward[1 : 1 + _NEIGHBOURS].max():
            yield Caution(
                f"Column {name!r} has {inward[0]:,} rows at its {end} value, as if it were "
                "censored there. No option allows for censoring, and dropping those rows biases "
                "the estimates too: find the uncensored figures."
            )


def _repeats(rows: Floats, counts: list[Integers]) -> Iterator[str]:
    """At most one caution, on matches or agents that appear in several rows.

    Ties from rounding differ from column to column, so that columns together have many more
    distinct rows than the finest has values. Ties from repeated agents are the same in all.
    """
    n = len(rows)
    k = len(counts) // 2
    for who, part in (("match", np.s_[:]), ("x agent", np.s_[:k]), ("y agent", np.s_[k:-1])):
        finest = max(map(len, counts[part]))
        if len(counts[part]) == 1 or finest >= _MOSTLY_DISTINCT * n:
            continue
        distinct = len(pd.DataFrame(rows[:, part]).drop_duplicates())
        if distinct < min(_MOSTLY_DISTINCT * n, _SAME_TIES * finest):
            yield Caution(
                f"{n - distinct:,} rows repeat another's {who}, to judge by the traits, but the "
                "estimates and their standard errors take every agent to appear once. Keep one "
                "row for each match; no option allows for agents with several partners."
            )
            return


def continuum_cautions(
    generic: Identification,
    rows: Floats,
    found: Recovered,
    mismatch: bool,
    equation_gap: float,
    stable: bool,
) -> Iterator[str]:
    """What contradicts the model of a continuum. `generic` is the verdict at arbitrary values."""
    # Measurement error in prices leaves the sorting exact, which a finite market never does.
    # With one observed trait a side the sorting gap is missing, and so rules nothing out.
    may_be_finite = mismatch and not found.sorting_gap < requirements.NO_GAP
    if not stable:
        if may_be_finite:
            cause = "The data come from a finite market, are too few, or contradict the formulas."
        else:
            cause = "No option helps: the data are too few, or contradict the formulas."
        yield Caution(
            "No solution makes the observed matching stable (the stability margin is not "
            f"positive), so do not read the estimates as valuations. {cause}"
        )
    if may_be_finite:
        if np.isnan(found.sorting_gap):
            cause = (
                f"The price gap is {found.price_gap:.2g}, where the model of a continuum has 0. "
                "With one observed trait on each side, the data cannot show why. Classical "
                "measurement error in prices does not bias the estimates, and needs no remedy. But "
                "a finite market, mismeasured traits or transformed prices can bias them by "
                "several standard errors."
            )
        elif found.largest_gap > _FAR:
            cause = (
                "The data lie far from the model of a continuum, in which the sorting and price "
                "gaps are 0, so neither the estimates nor their intervals can be trusted."
            )
        else:
            cause = (
                "The sorting or price gap is above 0, which can bias the estimates by several "
                "standard errors."
            )
        yield Caution(f"{cause} {_finite_remedy(generic, rows, found)}")
    elif mismatch:
        yield Caution(
            "The price gap is above 0, though the sorting is exact. Classical measurement error in "
            "prices does not bias the estimates, but prices that are not quadratic in the traits "
            "do. No option tells the two apart: check that the prices were not transformed."
        )
    if equation_gap > max(_NOTICEABLE, sampling_error(len(rows))):
        if mismatch:
            remedy = "The sorting or price gap can cause this, so deal with that first."
        else:
            remedy = "Free a coefficient that is fixed or shared, or add a term."
        yield Caution(
            "The equation gap is large: the formulas' overidentifying restrictions fit poorly. "
            + remedy
        )


def _finite_remedy(generic: Identification, rows: Floats, found: Recovered) -> str:
    """Advice to use indirect inference where it would run and be trusted, or else why not."""
    if obstacle := requirements.obstacle(generic._system.model.form, rows, found):
        return f"No option corrects this. {obstacle}"
    if min(len(np.unique(trait)) for trait in rows.T[:-1]) <= _COARSE:
        return 'No option corrects this, since market="finite" needs continuous traits.'
    if found.largest_gap > _SWAMPED:
        return 'No option corrects this, since market="finite" is unreliable at gaps so large.'
    advice = (
        'If the data are one whole market, use market="finite" with method="moments"; no option '
        "allows for a part of a market, or for mismeasured traits."
    )
    if restriction := requirements.missing_restriction(generic):
        return f"{advice} {restriction}"
    return advice


def lost_resamples(lost: int, draws: int) -> str:
    """A note on bootstrap resamples that gave no estimate, and a caution if they are many."""
    note = (
        f"{lost} of {draws} bootstrap resamples were degenerate, and the standard errors leave "
        "them out. No option helps: look for a trait that varies in only a few rows, and replace "
        "it with a continuous one."
    )
    return Caution(note) if lost > _LOST * draws else note


def finite_cautions(
    found: Recovered, p_value: float, relative_errors: pd.Series, rivals: list[pd.DataFrame]
) -> Iterator[str]:
    """The notes on indirect inference. Each of `rivals` holds two solutions, a row each."""
    for points in rivals:
        first, second = (", ".join(map("{} = {:.3g}".format, points, row)) for row in points.values)
        yield f"Two distant solutions both fit. One has {first}, and the other {second}."
    if p_value < _REJECTS:
        note = (
            f"The test of fit rejects (p = {p_value:.2g}): markets simulated at the estimate do "
            "not look like these data. Free a coefficient that is fixed or shared, or change the "
            "terms; no option allows for a part of a market, or for mismeasured traits."
        )
        yield Caution(note) if p_value < _REJECTED else note
    if found.largest_gap > _SWAMPED:
        yield Caution(
            "The data lie far from the model: the matches or the prices are mostly mismatch and "
            "measurement error, and the test of fit has little power there. No option helps, so do "
            "not trust the estimates."
        )
    if vague := list(relative_errors.index[relative_errors > _VAGUE]):
        yield (
            f"The data say little about {', '.join(vague)}. Estimates so imprecise are skewed, and "
            "can be far too large: read the intervals, not the point estimates."
        )
