"""From the user's DataFrame to the arrays of the estimation sample."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import date
from itertools import chain

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs import (
    as_list,
    id_codes,
    is_categorical,
    numeric_column,
    require_columns,
    row_name,
    warn,
)
from .graph import renumber
from .labels import Labels, agent_codes

MAX_INDICATORS = 2_000
MAX_INDICATOR_CELLS = 5e8
LONG_JUMP = 5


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


class Sample:
    """The usable rows, with categories expanded. The arrays may share the caller's memory."""

    def __init__(
        self,
        data: pd.DataFrame,
        y: Hashable,
        sides: tuple[list[Hashable], list[Hashable]],
        covariates: list[Hashable],
        weights: Hashable | None,
        time: Hashable | None,
        clusters: list[list[Hashable]],
    ) -> None:
        self.names = y, weights, time, clusters
        ways = [tuple(way) for way in (*sides, *clusters)]
        for argument, name in (("y", y), ("weights", weights), ("time", time)):
            if pd.api.types.is_list_like(name):
                raise InputError(f"{argument} must be the name of one column of the data.")
        require_columns(data, [y, *chain(*ways), *covariates, *as_list(weights), *as_list(time)])
        if y in chain(covariates, *sides):
            raise InputError(f"The outcome {y!r} cannot also be a covariate or an ID.")
        if twice := [name for name in covariates if covariates.count(name) > 1]:
            raise InputError(f"Covariate {twice[0]!r} is listed twice. Name it once.")

        categories = {name: found for name in covariates if (found := _levels(data, name))}
        numeric = [y, *(name for name in covariates if name not in categories), *as_list(weights)]
        numbers = {name: numeric_column(data, name) for name in numeric}
        if time is not None:
            numbers[time] = _times(data, time)
        coded = {way: agent_codes(data, list(way)) for way in dict.fromkeys(ways)}
        (self.left, left_labels), (self.right, right_labels) = coded[ways[0]], coded[ways[1]]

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
            left_used, self.left = renumber(self.left[keep])
            right_used, self.right = renumber(self.right[keep])
            left_labels, right_labels = left_labels.iloc[left_used], right_labels.iloc[right_used]

        self.x: list[Regressor] = []
        bases: dict[Hashable, str | None] = dict.fromkeys(covariates)
        for name in covariates:
            if name in categories:
                codes, levels = categories[name]
                bases[name], indicators = _indicators(name, codes[keep], levels)
                self.x += indicators
            else:
                self.x.append(Regressor(name, numbers[name][keep], name))
        self.y = numbers[y][keep]
        self.weight = None if weights is None else numbers[weights][keep]
        self.time = None if time is None else numbers[time][keep]
        self.clusters = [coded[way][0][keep] for way in ways[2:]]
        self.labels = Labels(left_labels, right_labels)
        self.account = Account(data.index, keep, len(data) - len(self.y), dropped, bases)


def _levels(data: pd.DataFrame, name: Hashable) -> tuple[np.ndarray, list[str]] | None:
    """A code a row and the levels' names, or None for a quantity."""
    if _holds_dates(data[name]):
        return _date_levels(data[name])
    if not is_categorical(data, name):
        return None
    codes, levels = id_codes(data, [name])
    return codes, [str(level) for level in levels[name].array]


def _times(data: pd.DataFrame, name: Hashable) -> np.ndarray:
    if _holds_dates(data[name]):
        return _time_line(data[name])
    values = numeric_column(data, name, "For periods such as 2020q1, use pandas.PeriodIndex.")
    if jump := _calendar_jump(values):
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


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biufcm":
        return False
    values = column.dropna().drop_duplicates()
    return len(values) > 0 and all(isinstance(v, date | np.datetime64 | pd.Period) for v in values)


def _date_levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A code a row (-1 if missing), earliest first unless the column is categorical, and names."""
    codes, dates = _distinct_dates(column)
    if isinstance(dates[0], pd.Period) or any(day != day.normalize() for day in dates):
        return codes, [str(day) for day in dates]
    return codes, [f"{day.year:04}-{day.month:02}-{day.day:02}" for day in dates]


def _time_line(column: pd.Series) -> np.ndarray:
    """Dates as numbers, NaN where missing. Months are equally long if the dates are monthly."""
    codes, dates = _distinct_dates(column)
    if isinstance(dates[0], pd.Period):
        steps = [period.ordinal for period in dates]
    elif len({(day.year, day.month) for day in dates}) == len(dates) and (
        np.ptp([day.day for day in dates]) <= 3
    ):
        steps = [12 * day.year + day.month for day in dates]
    else:
        steps = [day.tz_localize(None).timestamp() / 86_400 for day in dates]
    return np.array([*steps, np.nan])[codes]


def _calendar_jump(time: np.ndarray) -> tuple[float, float] | None:
    """Two neighbouring times that look like the turn of a year in a code such as 202012.

    No row lies between them, they are many of the usual steps apart, and their first four digits
    are successive years.
    """
    values = np.unique(time[~np.isnan(time)])
    steps = np.diff(values)
    if len(steps) < 2 or steps.max() < LONG_JUMP * np.quantile(steps, 0.5, method="lower"):
        return None
    before, after = values[steps.argmax() :][:2]
    years = (before // 10**digits for digits in range(5))
    turns = any(
        1800 <= year <= 2200 and after // 10**digits == year + 1
        for digits, year in enumerate(years)
    )
    return (before, after) if turns and after - before != 1 else None


def _distinct_dates(column: pd.Series) -> tuple[np.ndarray, list]:
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = pd.factorize(column, sort=ordered)
    dates = [value if isinstance(value, pd.Period) else pd.Timestamp(value) for value in values]
    if len({day.freq if isinstance(day, pd.Period) else day.tz is None for day in dates}) > 1:
        raise InputError(
            f"Column {column.name!r} mixes kinds of date, such as months and years, or times with "
            "and without a zone. Convert them all to one kind."
        )
    rank, dates = pd.factorize(pd.Series(dates, dtype=object), sort=not ordered)
    return np.append(rank, -1)[codes], list(dates)
