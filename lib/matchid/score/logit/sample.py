"""From a user's rows to Choo and Siow's table of types.

The table has a row for each type of buyer and a column for each type of seller. Types count from
1, and type 0 is nobody, so the first column and the first row hold the singles.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Floats, Integers
from ...display import Caution
from ...errors import InputError
from ...inputs import as_pandas, id_codes, numeric_column, require_columns, row_name
from ..sample import read_rows
from ..terms import Term, side_columns

LARGEST_ARRAY = 2.5e7  # numbers; the fit holds about eight such arrays at once
UNKNOWN_WEIGHT = "Correct the weight. Use 0 only if the row's households are not in the market."
UNKNOWN_COUNT = (
    "Correct it. A count of 0, like a dropped row, is fitted as a kind of household that never "
    "occurs. If the count was withheld as small, fill in a whole number from the middle of its "
    "range, and see whether the ends of the range change the estimates."
)


@dataclass(frozen=True, eq=False)
class Households:
    """The rows with a positive count and weight, classified by type."""

    x: Integers  # each row's type of buyer
    y: Integers  # and of seller
    count: Floats  # the sampled households that a row stands for
    weight: Floats  # the sampling weight of each of them, scaled to a mean of 1
    cluster: Integers | None  # each row's cluster, from 0
    buyers: pd.DataFrame  # the traits of each type of buyer, as the user wrote them
    sellers: pd.DataFrame
    values: Floats  # (terms, types of buyer, types of seller)
    counts: Hashable  # the names of the user's columns, or None
    weights: Hashable
    cautions: tuple[Caution, ...]

    @cached_property
    def counted(self) -> Floats:
        """The sampled households in each cell."""
        return self.table(self.count)

    @cached_property
    def observed(self) -> Floats:
        """The weighted households in each cell, to which the model is fitted."""
        return self.table(self.count * self.weight)

    @cached_property
    def variance(self) -> Floats:
        """The variance of each observed cell, if households are drawn independently."""
        return self.table(self.count * self.weight**2)

    def table(self, amounts: Floats) -> Floats:
        """The sum of the rows' amounts in each cell."""
        table = np.zeros((len(self.buyers) + 1, len(self.sellers) + 1))
        np.add.at(table, (self.x, self.y), amounts)
        return table


def read_households(
    data: pd.DataFrame, terms: list[Term], weights: Hashable, counts: Hashable, cluster: Hashable
) -> Households:
    data = as_pandas(data)
    require_columns(data, [name for name in (weights, counts, cluster) if name is not None])
    weight = _amounts(data, weights, UNKNOWN_WEIGHT)
    count = _amounts(data, counts, UNKNOWN_COUNT)
    used = (weight > 0) & (count > 0)
    if not used.any():
        raise InputError("Every row has a weight or a count of zero. Check those columns.")
    if not used.all():
        data = data[used]
    sample = read_rows(data, terms, None, None, count[used])

    buyer_columns, seller_columns = side_columns(terms)
    buyer_traits, seller_traits = sample.traits()
    x, buyers = _types(buyer_traits)
    y, sellers = _types(seller_traits)
    n = len(buyers)
    m = len(sellers)
    # The largest arrays are the terms' values and the Hessian.
    if (n + m) ** 2 > LARGEST_ARRAY:
        raise InputError(
            f"There are too many types to fit: {n:,} of buyers and {m:,} of sellers, where the "
            f"limit is {LARGEST_ARRAY**0.5:,.0f} in all. Round the traits, or use fewer of them. "
            "For couples alone with continuous traits, you can also take a random subsample."
        )
    if n * m * len(terms) > LARGEST_ARRAY:
        raise InputError(
            f"There are too many terms to fit: each of the {len(terms):,} has a value for every "
            f"pair of {n:,} types of buyer and {m:,} types of seller, which takes too much memory. "
            f"Use at most {LARGEST_ARRAY // (n * m):.0f} terms, counting any constant, or leave "
            "fewer types by rounding the traits."
        )
    return Households(
        x=x,
        y=y,
        count=count[used],
        weight=weight[used] / np.average(weight, weights=count * used),
        cluster=None if cluster is None else _clusters(data, cluster),
        buyers=data.iloc[buyers][buyer_columns].set_axis(range(1, n + 1)),
        sellers=data.iloc[sellers][seller_columns].set_axis(range(1, m + 1)),
        values=sample.values(buyers.repeat(m), np.tile(sellers, n)).reshape(-1, n, m),
        counts=counts,
        weights=weights,
        cautions=sample.cautions,
    )


def _amounts(data: pd.DataFrame, name: Hashable, remedy: str) -> Floats:
    """A column of weights or of counts, or ones if none is named."""
    values = np.ones(len(data)) if name is None else numeric_column(data, name)
    if not (valid := values >= 0).all():
        raise InputError(
            f"Column {name!r} is missing or negative in {row_name(data, int(valid.argmin()))}. "
            + remedy
        )
    return values


def _clusters(data: pd.DataFrame, name: Hashable) -> Integers:
    codes, labels = id_codes(data, [name])
    if (codes < 0).any():
        raise InputError(
            f"The cluster, {name!r}, is missing in {row_name(data, int(codes.argmin()))}. "
            "Fill it in, for singles too, or drop the row."
        )
    if len(labels) < 2:
        raise InputError(
            f"Every row is in one cluster of {name!r}, and clustered standard errors need many. "
            "Name the column of the survey's sampling clusters, or leave out cluster=."
        )
    return codes


def _types(traits: list[Floats]) -> tuple[Integers, Integers]:
    """Return each row's type (from 1, or 0 if absent), and the first row of each type."""
    types = np.zeros(len(traits[0]), dtype=np.int64)
    for trait in traits:  # split the types so far by this trait
        level, levels = pd.factorize(trait)
        split = np.where(level < 0, np.nan, types * len(levels) + level)
        types = pd.factorize(split)[0] + 1  # factorize gives NaN the code -1
    distinct, first_rows = np.unique(types, return_index=True)
    return types, first_rows[distinct > 0]
