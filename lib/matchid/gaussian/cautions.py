"""The warnings and notes that accompany an estimate.

A note is a `Caution`, and is raised as a warning, if a number that the fit returns may be wrong by
more than its interval says. An estimate that is withheld, or whose interval is wide enough to show
its uncertainty, gets a plain note.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..arrays import Floats, Integers
from ..display import Caution
from . import requirements
from .identification import Identification
from .moments import Recovered

# The thresholds were set on the models of the study gaussian_continuum, unless they name another.

# Thresholds for the sorting and price gaps.
_NOTICEABLE = 0.01  # a larger gap always warns; finite markets of 200 matches leave 0.06 or more
_FAR = 0.25  # beyond this the warning is worded more strongly, and nothing else changes
_SWAMPED = 0.75  # above the gaps of correctly specified finite markets, which reach about 0.67
_LEAST_MISMATCH = 0.1  # divided by n; in the study gaussian_growth, n times the gap is at least 8
_HARMLESS = 0.1  # divided by sqrt(n); rounding that leaves this gap biases by under one std error
# The gap that rounding may leave, as a multiple of rounding's own share of the variance.
_ROUNDED_PRICE = 1.5  # rounded prices leave a multiple of up to about 1.1
_ROUNDED_TRAITS = 30  # rounded traits leave up to about 2.3, so any larger multiple serves

_EQUATION_NOISE = 3  # divided by sqrt(n); true restrictions leave up to about 1.8
_REJECTS = 0.05  # a p-value of the test of fit below this earns a note
_REJECTED = 0.025  # and below this a warning: half of the 5% of correct models that may warn
_VAGUE = 0.2  # a standard error above this share of the valuations' size earns a note
# If a larger share of the resamples is lost, the note becomes a warning. The share is a convention,
# since correctly specified samples almost never lose any.
_LOST = 0.05

# Thresholds for the columns of the data.
_COARSE = 3  # traits with this few values make the regressions of indirect inference collinear
# A column's extreme value is compared with this many of its neighbours. With fewer, some rounded
# columns look censored. With more, light censoring is missed more often.
_NEIGHBOURS = 3
_PILE = 3  # rounding alone can leave 2.4 times as many on the edge of a chi-squared as next to it
_MOSTLY_DISTINCT = 0.9  # of the rows; if a tenth are copies, standard errors are 9% too small
_SAME_TIES = 1.05  # distinct rows over a column's distinct values; rounding gives 1.5 or more

_UNCORRECTED = "Any such bias cannot be corrected here."
_REPORT_GAP = "If you use the estimates, report the gap beside them."


def sampling_error(n: int) -> float:
    """Return the largest equation gap that sampling error explains, with n matches."""
    return _EQUATION_NOISE / n**0.5


def shows_mismatch(found: Recovered, rows: Floats) -> bool:
    """Return whether the sorting or price gap is more than harmless rounding would leave.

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
    """Yield the warnings of censoring and of repeated rows, which apply to every estimator."""
    # For each column, how many rows hold each of its values, from the lowest up.
    counts = [np.unique(column, return_counts=True)[1] for column in rows.T]
    for name, count in zip(columns, counts, strict=True):
        yield from _censoring(name, count)
    yield from _repeats(rows, counts)


def _censoring(name: Hashable, count: Integers) -> Iterator[str]:
    """Yield a warning for each extreme value that has far more rows than its neighbours."""
    # Where no other value is tied, even one tie at an extreme suggests censoring.
    multiple = 1 if (count[1:-1] == 1).all() else _PILE
    for end, inward in (("lowest", count), ("highest", count[::-1])):
        if inward[0] > multiple * inward[1 : 1 + _NEIGHBOURS].max():
            yield Caution(
                f"Column {name!r} has {inward[0]:,} rows at its {end} value, as if it were "
                "censored there. The estimators cannot allow for censoring, which biases the "
                "estimates, and dropping those rows biases them too. Use the uncensored figures."
            )


def _repeats(rows: Floats, counts: list[Integers]) -> Iterator[str]:
    """Yield at most one warning, on matches or agents that appear in several rows.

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
                f"{n - distinct:,} rows repeat another row's {who}, to judge by the traits. The "
                "estimates and their standard errors assume that every agent appears once, and "
                "cannot allow for agents with several partners. Keep one row for each match if "
                "the rows are copies. If agents do have several partners, this model does not "
                "apply."
            )
            return


def continuum_cautions(
    generic: Identification,
    rows: Floats,
    found: Recovered,
    mismatch: bool,
    equation_gap: float,
    stability_margin: float,
    stable: bool,
) -> Iterator[str]:
    """Yield a warning for each way in which the data contradict the model of a continuum.

    `generic` is the result of the identification test at arbitrary parameter values.
    """
    # Measurement error in prices leaves the sorting exact, which a finite market never does.
    # With one observed trait on each side the sorting gap is missing, and rules nothing out.
    may_be_finite = mismatch and not found.sorting_gap < requirements.NO_GAP
    if not stable:
        if may_be_finite:
            cause = "The data come from a finite market, are too few, or contradict the formulas."
        else:
            cause = (
                "The data are too few, or contradict the formulas. Use more matches, or change "
                "the terms of the formulas."
            )
        yield Caution(
            "No solution for the parameters makes the observed matching stable: the stability "
            f"margin is {stability_margin:.2g}, where it should be clearly positive. (The margin "
            "is at most 1, and is positive only if swapping partners always lowers the surplus.) "
            f"Do not read the estimates as the two sides' valuations. {cause}"
        )
    if may_be_finite:
        if np.isnan(found.sorting_gap):
            cause = (
                "The price gap, the share of the variance of prices that the model leaves "
                f"unexplained, is {found.price_gap:.2g}. In a very large market (a continuum) it "
                "would be 0, and with one observed trait on each side the data cannot show why it "
                "is not. Classical measurement error in prices does not bias the estimates, and "
                "needs no remedy. But a finite market, mismeasured traits or transformed prices "
                "can bias them by several standard errors."
            )
        elif found.largest_gap > _FAR:
            cause = (
                "The data lie far from the model of a very large market (a continuum). The larger "
                "of the sorting and price gaps, which are shares of variance that the model leaves "
                f"unexplained, is {found.largest_gap:.2g} where it should be 0. The bias may be so "
                "large that neither the estimates nor their intervals can be trusted."
            )
        else:
            cause = (
                "The data do not look like a sample from a very large market (a continuum). The "
                "larger of the sorting and price gaps, which are shares of variance that the model "
                f"leaves unexplained, is {found.largest_gap:.2g} where it should be 0. This can "
                "bias the estimates by several standard errors."
            )
        yield Caution(f"{cause} {_finite_remedy(generic, rows, found)}")
    elif mismatch:
        yield Caution(
            "The price gap, the share of the variance of prices that the model leaves unexplained, "
            f"is {found.price_gap:.2g} where it should be 0, though the matches fit exactly. "
            "Classical measurement error in prices does not bias the estimates, but prices that "
            "are not quadratic in the traits do. The fit cannot tell the two apart, so check that "
            "the prices were not transformed, for example into logarithms."
        )
    if equation_gap > max(_NOTICEABLE, sampling_error(len(rows))):
        if mismatch:
            remedy = "The sorting or price gap can cause this, so deal with that first."
        else:
            remedy = "Free a coefficient that is fixed or shared, or add a term."
        yield Caution(
            "The formulas' overidentifying restrictions fit poorly, so the estimates may be "
            "biased: the equation gap, the relative residual of the identifying equations, is "
            f"{equation_gap:.2g}, which is more than sampling error explains. {remedy}"
        )


def _finite_remedy(generic: Identification, rows: Floats, found: Recovered) -> str:
    """Return advice to use indirect inference, or the reason why it cannot be used."""
    if obstacle := requirements.obstacle(generic._system.model.form, rows, found):
        return f"{_UNCORRECTED} {obstacle} {_REPORT_GAP}"
    if min(len(np.unique(trait)) for trait in rows.T[:-1]) <= _COARSE:
        return (
            f'{_UNCORRECTED} Indirect inference (market="finite") needs continuous traits, and one '
            f"of these takes at most {_COARSE} values. {_REPORT_GAP}"
        )
    if found.largest_gap > _SWAMPED:
        return (
            f'{_UNCORRECTED} Indirect inference (market="finite") is unreliable at gaps above '
            f"{_SWAMPED}. {_REPORT_GAP}"
        )
    advice = (
        "If the data hold all the agents of one market, use indirect inference: pass "
        'market="finite" and leave method at its default. It cannot correct for observing only '
        "part of a market, or for mismeasured traits."
    )
    if restriction := requirements.missing_restriction(generic):
        return f"{advice} {restriction}"
    return advice


def lost_resamples(lost: int, draws: int) -> str:
    """Return a note on bootstrap resamples that gave no estimate, or a warning if they are many."""
    note = (
        f"{lost} of {draws} bootstrap resamples were degenerate, in that the regressions could not "
        "be run on them. The standard errors leave them out, and so may be wrong. Look for a trait "
        "that varies in only a few rows, and replace it with a continuous one."
    )
    return Caution(note) if lost > _LOST * draws else note


def finite_cautions(
    found: Recovered, p_value: float, relative_errors: pd.Series, rivals: list[pd.DataFrame]
) -> Iterator[str]:
    """Yield the notes and warnings of indirect inference.

    Each table in `rivals` holds two solutions that both fit, with one row per solution.
    """
    for points in rivals:
        first, second = (", ".join(map("{} = {:.3g}".format, points, row)) for row in points.values)
        yield (
            f"Two distant solutions both fit. One has {first}, and the other {second}. These "
            "parameters therefore get no point estimate. If you know one, set it with spec.fix()."
        )
    if p_value < _REJECTS:
        note = (
            f"The test of fit rejects (p = {p_value:.2g}): markets simulated at the estimate do "
            "not look like these data, so the estimates may be biased. Free a coefficient that is "
            "fixed or shared, or change the terms. That will not help if the data are only part "
            "of a market or the traits are mismeasured, which the estimator cannot allow for."
        )
        yield Caution(note) if p_value < _REJECTED else note
    if found.largest_gap > _SWAMPED:
        yield Caution(
            "The data lie far from the model. The sorting gap and the price gap are the shares of "
            "variance that it leaves unexplained in the partners' traits and in prices, and the "
            f"larger is {found.largest_gap:.2g}. Most of that variation is therefore noise to the "
            "model, and the test of fit has little power. This cannot be corrected, so do not "
            "trust the estimates, and look for traits that explain the matches and prices better."
        )
    if vague := list(relative_errors.index[relative_errors > _VAGUE]):
        yield (
            f"The data say little about {', '.join(vague)}: each has a standard error above "
            f"{_VAGUE:.0%} of the overall size of the valuations. Estimates so imprecise are "
            "skewed, and can be far too large. Read the intervals, not the point estimates."
        )
