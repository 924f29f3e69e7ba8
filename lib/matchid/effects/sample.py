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

MAX_INDICATORS = 2_000  # the work on each row grows with the square of their number
MAX_INDICATOR_CELLS = 5e8  # indicators times rows: 4 GB of scores in a robust fit
LONG_JUMP = 5  # median steps. The shortest jump at a new year, from 20204 to 20211, is 7
FIRST_YEAR = 1800  # the range of numbers that may be years
LAST_YEAR = 2200
MONTH_ENDS = 3  # days by which the last days of months differ: from the 28th to the 31st
SECONDS_A_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Account:
    """What became of the user's rows and covariates."""

    index: pd.Index
    used: slice | np.ndarray
    n_dropped: int
    dropped: dict[str, int]  # by reason
    bases: dict[Hashable, str | None]  # each covariate's base category, or None if it is numeric


@dataclass(frozen=True, eq=False)
class Regressor:
    """A numeric covariate, or the dummy of one category."""

    name: Hashable
    values: np.ndarray
    covariate: Hashable
    term: str  # its name in software that uses formulas, such as union[T.yes]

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
        ways = [tuple(way) for way in (*sides, *clusters)]  # the columns of each kind of ID
        for argument, name in (("y", y), ("weights", weights), ("time", time)):
            if pd.api.types.is_list_like(name):
                raise InputError(f"{argument} must be the name of one column of the data.")
        require_columns(data, [y, *chain(*ways), *covariates, *as_list(weights), *as_list(time)])
        if y in chain(covariates, *sides):
            raise InputError(f"The outcome {y!r} cannot also be a covariate or an ID.")
        if twice := [name for name in covariates if covariates.count(name) > 1]:
            raise InputError(f"Covariate {twice[0]!r} is listed twice. Name it once.")

        # Read each column as categories, numbers or IDs.
        categories = {name: found for name in covariates if (found := _levels(data, name))}
        numeric = [y, *(name for name in covariates if name not in categories), *as_list(weights)]
        numbers = {name: numeric_column(data, name) for name in numeric}
        if time is not None:
            numbers[time] = _times(data, time)
        ids = {way: agent_codes(data, list(way)) for way in dict.fromkeys(ways)}

        # Find the rows that cannot be used, by reason.
        unusable = {f"missing {name!r}": np.isnan(values) for name, values in numbers.items()}
        unusable |= {f"missing {name!r}": codes < 0 for name, (codes, _) in categories.items()}
        for way, (codes, _) in ids.items():
            unusable[f"missing {' or '.join(map(repr, way))}"] = codes < 0
        if weights is not None:
            _check_weights(data, weights, numbers[weights])
            unusable["zero weight"] = numbers[weights] == 0
        keep, dropped = _usable_rows(unusable)

        self.left, left_labels = _agents_in_use(*ids[ways[0]], keep)
        self.right, right_labels = _agents_in_use(*ids[ways[1]], keep)
        self.x: list[Regressor] = []
        bases: dict[Hashable, str | None] = dict.fromkeys(covariates)
        for name in covariates:
            if name in categories:
                codes, levels = categories[name]
                bases[name], indicators = _indicators(name, codes[keep], levels)
                self.x += indicators
            else:
                self.x.append(Regressor(name, numbers[name][keep], name, str(name)))
        self.y = numbers[y][keep]
        self.weight = None if weights is None else numbers[weights][keep]
        self.time = None if time is None else numbers[time][keep]
        self.clusters = [ids[way][0][keep] for way in ways[2:]]
        self.labels = Labels(left_labels, right_labels)
        self.account = Account(data.index, keep, len(data) - len(self.y), dropped, bases)


def _usable_rows(unusable: dict[str, np.ndarray]) -> tuple[slice | np.ndarray, dict[str, int]]:
    """Return the rows to keep, and the counts of the others by reason.

    If all rows are kept they are given as a slice, so that indexing copies nothing.
    """
    dropped = {reason: int(rows.sum()) for reason, rows in unusable.items() if rows.any()}
    if not dropped:
        return slice(None), dropped
    keep = ~np.logical_or.reduce(list(unusable.values()))
    if not keep.any():
        raise InputError(f"No usable row is left: {describe_dropped(dropped)}.")
    return keep, dropped


def _agents_in_use(
    codes: np.ndarray, labels: pd.DataFrame, keep: slice | np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """The kept rows' codes and their labels, without the agents who have lost every row."""
    if isinstance(keep, slice):
        return codes, labels
    used, codes = renumber(codes[keep])
    return codes, labels.iloc[used]


def _levels(data: pd.DataFrame, name: Hashable) -> tuple[np.ndarray, list[str]] | None:
    """Return each row's code and the categories' names, or None for a numeric covariate."""
    if _holds_dates(data[name]):
        return _date_levels(data[name])
    if is_categorical(data, name):
        codes, levels = id_codes(data, [name], keep_blanks=True)
        return codes, [str(level) for level in levels[name].array]
    if pd.api.types.infer_dtype(data[name]) in ("string", "mixed", "mixed-integer"):
        warn(
            f"Column {name!r} holds numbers as text, and was read as a numeric covariate with one "
            "slope. If that is what you meant, convert it with pandas.to_numeric. For one dummy "
            "per value, use .astype('category')."
        )
    return None


def _times(data: pd.DataFrame, name: Hashable) -> np.ndarray:
    """Each row's time as a number, NaN where missing."""
    if _holds_dates(data[name]):
        return _time_line(data[name])
    values = numeric_column(data, name, "For periods such as 2020q1, use pandas.PeriodIndex.")
    if jump := _calendar_jump(values):
        warn(
            f"Column {name!r} jumps from {jump[0]:.12g} to {jump[1]:.12g}, which is read as a "
            "long gap in time. If these are codes for successive periods, the errors' serial "
            "correlation will be misjudged. In that case convert them to dates, or to a count "
            "such as 12 * year + month."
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
    """Return the first category in use, and a dummy for each of the others."""
    used, codes = renumber(codes)
    if len(used) == 1:
        raise InputError(
            f"Covariate {name!r} has one value, so its effect cannot be estimated. Drop it from x."
        )
    if len(used) > MAX_INDICATORS or len(used) * len(codes) > MAX_INDICATOR_CELLS:
        raise InputError(
            f"Covariate {name!r} has {len(used):,} categories, which is too many to give each a "
            "dummy. Merge some of them, or convert the column with pandas.to_numeric if it is "
            "numeric. If it is either side's ID, drop it from x, since the model already has "
            "those fixed effects."
        )
    base, *others = (levels[code] for code in used)
    return base, [
        Regressor(f"{name}[{level}]", codes == code, name, f"{name}[T.{level}]")
        for code, level in enumerate(others, 1)
    ]


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biufcm":
        return False
    values = column.dropna().drop_duplicates()
    return len(values) > 0 and all(isinstance(v, date | np.datetime64 | pd.Period) for v in values)


def _date_levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code (-1 if missing) and the dates' names.

    The earliest date comes first, unless the column is categorical.
    """
    codes, dates = _distinct_dates(column)
    if isinstance(dates[0], pd.Period) or any(day != day.normalize() for day in dates):
        return codes, [str(day) for day in dates]
    return codes, [f"{day.year:04}-{day.month:02}-{day.day:02}" for day in dates]


def _time_line(column: pd.Series) -> np.ndarray:
    """Dates as numbers, NaN where missing. Months are equally long if the dates are monthly."""
    codes, dates = _distinct_dates(column)
    if isinstance(dates[0], pd.Period):
        steps = [period.ordinal for period in dates]
    elif _are_monthly(dates):
        steps = [12 * day.year + day.month for day in dates]
    else:
        steps = [day.tz_localize(None).timestamp() / SECONDS_A_DAY for day in dates]
    return np.array([*steps, np.nan])[codes]


def _are_monthly(dates: list[pd.Timestamp]) -> bool:
    """Whether each of these dates has a month to itself, and all fall on about the same day."""
    months = {(day.year, day.month) for day in dates}
    return len(months) == len(dates) and np.ptp([day.day for day in dates]) <= MONTH_ENDS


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
    if after - before == 1:
        return None
    for digits in range(5):  # after the year: none in 2020.4, and four in 20201231
        year = before // 10**digits
        if FIRST_YEAR <= year <= LAST_YEAR and after // 10**digits == year + 1:
            return before, after
    return None


def _distinct_dates(column: pd.Series) -> tuple[np.ndarray, list]:
    """Return each row's code (-1 if missing), and the distinct timestamps or periods."""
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
