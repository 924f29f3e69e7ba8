"""The warnings of Choo and Siow's estimator. The stored study choo_siow measures their rates."""

from collections.abc import Hashable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...display import Caution
from ...inputs import listed
from ..sentinels import TOO_MANY_TO_MISS
from .poisson import free_parameters, possible_cells
from .sample import Households

# At these limits, 95% intervals still cover 93% or more in the study's markets.
AGENTS_PER_TYPE = 10
FEW_HOUSEHOLDS = 40
# These are the limits of match_effects. The stored study choo_siow_clusters measures the coverage.
FEW_CLUSTERS = 30
FEW_EFFECTIVE = 10

# The rest describe how a mistake shows in a table.
TYPICAL_WEIGHT = 10  # a survey's weights are larger, since it draws under a tenth of households
SMALL_COUNT = 5  # statistical offices commonly withhold the counts below 5 or 10
EVEN_CELLS = 12  # so many counts are all even by chance once in 4,096 tables
# A smaller margin flags more correct weights in tables that oversample a rare type, and a larger
# one misses more weights that are sums.
BUNCHING_MARGIN = 0.15
RANK_TOLERANCE = 0.05  # of the largest entry, so that a table may lack a few rows
EXACT_FIT = 1e-4  # relative; sampling leaves more than this in any cell under 100 million
# These are conventions. Only UNEVEN is sensitive: at 4 it misses most weights passed as counts.
FILLED = 0.25  # of the cells, in a table that has one row for each
MOSTLY = 0.5  # of the counts, if fractions are the rule and not a few imputed cells
LOWEST = 0.1  # the quantile of the counts that is compared with TYPICAL_WEIGHT
UNEVEN = 2  # the rows of the commonest kind of household, over those of the median kind
GAP_POWER = 0.1  # like a logarithm, in that wide gaps count for little, but it allows ties


def on_rows(households: Households, fitted: Floats, coefficients: int) -> Iterator[Caution]:
    """Warn of signs that the rows, counts or weights do not mean what the arguments assume."""
    yield from households.cautions
    counts = households.counts
    weights = households.weights
    counted = households.counted
    if counts is None:
        if _is_a_table(counted):
            yield Caution(
                "No two rows have the same traits, as in a table of counts, yet each row is read "
                "as one household. If this is such a table, the fit is wrong: name the column "
                "with the numbers of sampled households in counts=, and use weights= only for the "
                "mean sampling weight of a row's households."
            )
    elif weights is not None and _weights_are_sums(households):
        yield Caution(
            f"The weights in {weights!r} rise in proportion to the counts in {counts!r}, as sums "
            "of weights do. If they are sums, each row's size is counted twice, which biases the "
            "estimates. In that case divide them by the counts, since weights= is the weight of "
            "one household."
        )
    elif households.cluster is None and _counts_are_weights(households, fitted, coefficients):
        yield Caution(
            f"The counts in {counts!r} look like sampling weights, weighted totals or shares. The "
            "standard errors and intervals are wrong unless they are numbers of sampled "
            "households. Give those numbers in counts= and their mean weight in weights=, or give "
            "one row per household with weights= alone. From totals or shares alone the standard "
            "errors cannot be corrected, so report only the estimates."
        )
    elif _small_counts_are_lacking(counted, fitted):
        yield Caution(
            "Some kinds of household have a count of zero, though the model expects "
            f"{fitted[counted == 0].sum():,.0f} such households and every other kind has at least "
            f"{counted[counted > 0].min():,.0f}. Small counts seem to be withheld or rounded to 0, "
            f"which biases the estimates, or else {counts!r} holds weighted totals, which makes "
            "the standard errors wrong. Fill in the small counts, or give the numbers sampled. If "
            "those kinds cannot occur, this model does not apply, because it gives every kind a "
            "positive probability."
        )
    if _couples_are_doubled(counted):
        yield Caution(
            "Every kind of couple occurs an even number of times, as in a file of persons, which "
            "lists each couple twice and so raises the constant by log 4. Keep one row for each "
            "couple, or halve the couples' counts."
        )


def on_identification(
    households: Households, names: list[str], lost: NDArray[np.bool_]
) -> Iterator[Caution]:
    """Warn of terms that the types' fixed effects absorb, on a side with no singles."""
    if not lost.any():
        return
    lacking = {}
    if not households.counted[:, 0].any():
        lacking["buyers"] = households.buyers
    if not households.counted[0].any():
        lacking["sellers"] = households.sellers
    filled = " or only ".join(listed(traits.columns) for traits in lacking.values())
    verb = "is" if lost.sum() == 1 else "are"
    how = " (constant=False)" if names[-1] == "constant" else ""
    yield Caution(
        f"With no single {' or '.join(lacking)}, {listed(names, lost)} {verb} not identified. If "
        f"your data hold singles, enter them as rows that fill only {filled} and leave the "
        "partner's cells empty: a single whose partner is written as 0 or a code, as by "
        "get_dummies, counts as a couple and biases every estimate. If the rows hold no such "
        f"singles, the other estimates are unaffected, and you can drop such terms{how}."
    )


def on_size(households: Households) -> Iterator[Caution]:
    """Warn of too few agents per type, or too few households for a normal approximation.

    With K types and N agents per side, the constant's bias is about K / N and its standard error
    about 4 / sqrt(N). So N > K² / 2 keeps the bias under 0.4 standard errors. It arises from
    the singles of both sides: without them even a type for each agent does no harm.
    """
    observed = households.observed
    variance = households.variance
    if not (observed[:, 0].any() and observed[0].any()):
        if (size := _effective_size(observed, variance)) < FEW_HOUSEHOLDS:
            yield Caution(
                f"The effective sample size is {size:.0f} households (the size of an unweighted "
                f"sample that would be as precise), and below {FEW_HOUSEHOLDS} the confidence "
                "intervals tend to be too narrow. They cannot be corrected for that, so use more "
                "households, or treat the intervals as too optimistic."
            )
        return
    sides = [
        ("buyers", households.buyers, _effective_size(observed[1:], variance[1:])),
        ("sellers", households.sellers, _effective_size(observed[:, 1:], variance[:, 1:])),
    ]
    for side, traits, agents in sides:
        most = int(min(agents / AGENTS_PER_TYPE, np.sqrt(2 * agents)))
        if len(traits) <= most:
            continue
        remedy = f"Round the traits, or use fewer of them, to leave at most {most} types"
        if most < 2:
            remedy = "The sample is too small for even two types, so use more households"
        yield Caution(
            f"Too many types bias the estimates: the {side}' {listed(traits.columns)} define "
            f"{len(traits):,} types, for an effective sample size of {agents:,.0f} agents (their "
            f"number, reduced if the weights are unequal). {remedy}. If you need only the terms "
            "that join both partners' traits, you can instead drop the singles and pass "
            "constant=False."
        )


def on_clusters(
    names: list[str], clusters: int, effective: Floats, cluster: Hashable
) -> Iterator[Caution]:
    """Warn of few clusters. ``effective`` is their effective number for each coefficient."""
    few = effective < FEW_EFFECTIVE
    if clusters < FEW_CLUSTERS:
        cause = f"There are few clusters: {cluster!r} has {clusters}, under {FEW_CLUSTERS}"
    elif few.any():
        cause = (
            f"Of the {clusters:,} groups in {cluster!r}, a few clusters (in effect "
            f"{int(effective[few].min())}) dominate the estimate of {listed(names, few)}"
        )
    else:
        return
    yield Caution(
        f"{cause}, so the clustered standard errors can be too small. If the survey sampled "
        "smaller groups, cluster by those. Otherwise the standard errors cannot be corrected, so "
        "treat the intervals as too narrow, or add data from more clusters."
    )


def _effective_size(weights: Floats, squared_weights: Floats) -> float:
    """Kish's (Σw)² / Σw²: the size of an unweighted sample that would be as precise."""
    return float(weights.sum() ** 2 / squared_weights.sum())


def _is_a_table(counted: Floats) -> bool:
    """Whether the rows look like a table of counts: one row per cell, in many cells."""
    types = max(counted.shape) - 1
    many = max(FILLED * possible_cells(counted).sum(), 2 * types)
    return bool(counted.max() == 1 and counted.sum() >= many)


def _weights_are_sums(households: Households) -> bool:
    """Whether the weights bunch more closely once they are divided by the counts.

    Mean weights bunch at a level for each stratum, and so do sums over counts. A regression of
    weight on count cannot tell the two apart, since oversampling moves both.
    """
    as_given = _scatter(np.log(households.weight))
    divided = _scatter(np.log(households.weight / households.count))
    margin = BUNCHING_MARGIN / np.sqrt(len(households.count))
    return bool(divided < (1 - margin) * as_given)


def _scatter(values: Floats) -> float:
    """Σ gap^GAP_POWER between neighbours, which is small if the values bunch at a few levels."""
    gaps = np.diff(np.sort(values))
    return float(np.sum(gaps**GAP_POWER))


def _counts_are_weights(households: Households, fitted: Floats, coefficients: int) -> bool:
    count = households.count
    if (count % 1 > 0).mean() > MOSTLY:
        # A model's own table has fractions too. It is fitted exactly, and nobody sampled it.
        is_exact = np.allclose(households.observed, fitted, rtol=EXACT_FIT)
        return not is_exact or _is_saturated(households.observed, coefficients)
    if np.quantile(count, LOWEST) < TYPICAL_WEIGHT:
        return False
    # A list of households has more rows for common kinds of couple. A table has about as many for
    # each, or, if the terms merge its categories, a number for his type times one for hers.
    rows = households.table(np.ones(len(count)))
    is_uneven = rows.max() > UNEVEN * np.median(rows[rows > 0]) and rows.max() > TYPICAL_WEIGHT
    couples = rows[1:, 1:]
    return bool(is_uneven and np.linalg.matrix_rank(couples, RANK_TOLERANCE * couples.max()) > 1)


def _is_saturated(observed: Floats, coefficients: int) -> bool:
    """Whether the model has a parameter for each cell, and so fits any table exactly."""
    possible = possible_cells(observed)
    return bool(free_parameters(coefficients, possible).sum() >= possible.sum())


def _small_counts_are_lacking(counted: Floats, fitted: Floats) -> bool:
    """Whether the counts jump from zero, in several cells where some were expected, to five.

    One or two empty cells say only that the model fits them badly, however many it expects.
    """
    expected = fitted[counted == 0].clip(max=SMALL_COUNT).sum()
    return bool(counted[counted > 0].min() >= SMALL_COUNT and expected > 2 * TOO_MANY_TO_MISS)


def _couples_are_doubled(counted: Floats) -> bool:
    couples = counted[1:, 1:]
    is_even = np.count_nonzero(couples) >= EVEN_CELLS and not (couples % 2).any()
    # Counts rounded to tens are even too, but so are their singles.
    return bool(is_even and (counted % 2).any())
