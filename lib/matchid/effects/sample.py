"""From the user's DataFrame to the arrays of the estimation sample."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs import (
    Columns,
    as_list,
    as_pandas,
    id_codes,
    is_categorical,
    numeric_column,
    require_columns,
    row_name,
    warn,
)
from .dates import calendar_jump, date_levels, holds_dates, time_line
from .graph import renumber
from .labels import Labels, agent_codes, side_columns

MAX_INDICATORS = 2_000
MAX_INDICATOR_CELLS = 5e8


@dataclass(frozen=True, eq=False)
class Account:
    """What became of the user's rows and covariates."""

    index: pd.Index
    used: slice | np.ndarray
    n_dropped: int
    dropped: dict[str, int]  # by reason
    bases: dict[Hashable, str | None]  # each covariate's omitted level; None for a quantity


@dataclass(frozen=True, eq=False)
class Regressor:
    """A quantity, or the indicator of one level."""

    name: Hashable
    values: np.ndarray
    covariate: Hashable

    @property
    def is_indicator(self) -> bool:
        return self.values.dtype == bool


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable rows. The arrays may share the caller's memory."""

    y: np.ndarray
    x: list[Regressor]
    weight: np.ndarray | None
    time: np.ndarray | None
    left: np.ndarray
    right: np.ndarray
    clusters: list[np.ndarray]
    labels: Labels
    account: Account


def read_sample(
    data: pd.DataFrame,
    y: Hashable,
    left: Columns,
    right: Columns,
    x: Columns | None,
    weights: Hashable | None,
    time: Hashable | None,
    clusters: list[list[Hashable]],
) -> Sample:
    """Check the columns, leave out rows that cannot be used, and expand categories."""
    left, right = side_columns(left, right)
    covariates, ways = as_list(x), [left, right, *clusters]
    for argument, name in (("y", y), ("weights", weights), ("time", time)):
        if pd.api.types.is_list_like(name):
            raise InputError(f"{argument} must be the name of one column of the data.")
    data = as_pandas(data)
    require_columns(data, [y, *chain(*ways), *covariates, *as_list(weights), *as_list(time)])
    if y in [*covariates, *left, *right]:
        raise InputError(f"The outcome {y!r} cannot also be a covariate or an ID.")
    for name in covariates:
        if covariates.count(name) > 1:
            raise InputError(f"Covariate {name!r} is listed twice, so it is collinear with itself.")

    categories = {name: found for name in covariates if (found := _levels(data, name))}
    numeric = [y, *(name for name in covariates if name not in categories), *as_list(weights)]
    numbers = {name: numeric_column(data, name) for name in numeric}
    if time is not None:
        numbers[time] = _times(data, time)
    coded = {way: agent_codes(data, list(way)) for way in dict.fromkeys(map(tuple, ways))}
    (left_codes, left_labels), (right_codes, right_labels) = coded[tuple(left)], coded[tuple(right)]

    unusable = {f"missing {name!r}": np.isnan(values) for name, values in numbers.items()}
    unusable |= {f"missing {name!r}": codes < 0 for name, (codes, _) in categories.items()}
    for way, (codes, _) in coded.items():
        unusable[f"missing {' or '.join(map(repr, way))}"] = codes < 0
    if weights is not None:
        _check_weights(data, weights, numbers[weights])
        unusable["zero weight"] = numbers[weights] == 0
    dropped = {reason: int(rows.sum()) for reason, rows in unusable.items() if rows.any()}
    keep: slice | np.ndarray = slice(None)
    if dropped:
        keep = ~np.logical_or.reduce(list(unusable.values()))
        if not keep.any():
            raise InputError(f"No usable row is left: {describe_dropped(dropped)}.")
        left_used, left_codes = renumber(left_codes[keep])
        right_used, right_codes = renumber(right_codes[keep])
        left_labels, right_labels = left_labels.iloc[left_used], right_labels.iloc[right_used]

    regressors: list[Regressor] = []
    bases: dict[Hashable, str | None] = dict.fromkeys(covariates)
    for name in covariates:
        if name in categories:
            codes, levels = categories[name]
            bases[name], indicators = _indicators(name, codes[keep], levels)
            regressors += indicators
        else:
            regressors.append(Regressor(name, numbers[name][keep], name))
    return Sample(
        y=numbers[y][keep],
        x=regressors,
        weight=None if weights is None else numbers[weights][keep],
        time=None if time is None else numbers[time][keep],
        left=left_codes,
        right=right_codes,
        clusters=[coded[tuple(way)][0][keep] for way in clusters],
        labels=Labels.of(left_labels, right_labels),
        account=Account(data.index, keep, len(data) - len(left_codes), dropped, bases),
    )


def _levels(data: pd.DataFrame, name: Hashable) -> tuple[np.ndarray, list[str]] | None:
    """A code a row and the levels' names, or None for a quantity."""
    if holds_dates(data[name]):
        return date_levels(data[name])
    if not is_categorical(data, name):
        return None
    codes, levels = id_codes(data, [name])
    return codes, [str(level) for level in levels[name].array]


def _times(data: pd.DataFrame, name: Hashable) -> np.ndarray:
    if holds_dates(data[name]):
        return time_line(data[name])
    values = numeric_column(data, name, "For periods such as 2020q1, use pandas.PeriodIndex.")
    if jump := calendar_jump(values):
        warn(
            f"Column {name!r} jumps from {jump[0]:.12g} to {jump[1]:.12g}, which counts as a long "
            "gap in time. If these are codes for successive periods, the errors' persistence is "
            "misjudged: convert them to dates, or to a count such as 12 * year + month."
        )
    return values


def _check_weights(data: pd.DataFrame, name: Hashable, values: np.ndarray) -> None:
    negative = values < 0
    if negative.any():
        first = int(negative.argmax())
        raise InputError(
            f"Weight {name!r} is negative ({values[first]:g}) in {row_name(data, first)}. "
            "Correct it, or make it missing."
        )


def describe_dropped(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())


def _indicators(
    name: Hashable, codes: np.ndarray, levels: list[str]
) -> tuple[str, list[Regressor]]:
    """The first level in use, and an indicator for each of the others."""
    used, codes = renumber(codes)
    if len(used) == 1:
        raise InputError(f"Covariate {name!r} has one value, so the pairs absorb it. Drop it.")
    if len(used) > MAX_INDICATORS or len(used) * len(codes) > MAX_INDICATOR_CELLS:
        raise InputError(
            f"Covariate {name!r} has {len(used):,} categories, too many for an indicator each. "
            "Group them, convert it with pandas.to_numeric if it is a quantity, or drop it if it "
            "is an ID: the pairs absorb both sides' IDs."
        )
    base, *others = (levels[code] for code in used)
    return base, [Regressor(f"{name}[{v}]", codes == k, name) for k, v in enumerate(others, 1)]
