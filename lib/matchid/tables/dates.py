"""Convert dates to datetime64, whether a file stores them as text or as numbers."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError
from .column import Column

_LIKE_A_DATE = re.compile(
    r"(?i)\d{1,4}[-/. ]\w+[-/. ]\d\d|\d\d?[a-z]{3}\d{4}|\d{4}m\d"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \d"
)
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
    *("%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y"),
    *("%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%Ym%m"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# An eight-digit number outside the years 1900 to 2099 is taken to be an ID or a quantity.
_EARLIEST = 1900_00_00
_LATEST = 2100_00_00
_SECONDS = {"D": 86400, "s": 1, "ms": 1e-3}
_MONTHS = {"m": 1, "q": 3, "h": 6}
_LONGEST_PERIOD = 2e7  # seconds, more than half a year
_FARTHEST = 9e12  # seconds, which datetime64[us] can hold


def parse_dates(labels: list[str], column: Column) -> np.ndarray | None:
    """Return a column's distinct strings as dates, or None if they are not all dates."""
    if column.date_format:
        try:
            return _parse(labels, column.date_format)
        except ValueError as error:
            raise InputError(
                f"Column {column.name!r} is not all dates in the format given: {error}. Correct "
                "that value or the format in dates=, or pass the value in missing= if it marks a "
                "missing date."
            ) from None
    with suppress(pa.ArrowInvalid):
        zone = "UTC" if re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", labels[0]) else None
        return np.array(pa.array(labels).cast(pa.timestamp("us", zone)))
    readings = {}
    for day, time in product(_DAYS, _TIMES):
        with suppress(ValueError):
            readings[day + time] = _parse(labels, day + time)
    if not readings:
        return None
    (chosen, dates), *others = readings.items()
    differing = [(form, other != dates) for form, other in others if (other != dates).any()]
    if differing:
        rival, differs = differing[0]
        at = differs.argmax()
        advice = f"to confirm, or use the format {rival!r} if the month comes first."
    elif "%y" in chosen:
        at = dates.argmax()
        advice = (
            "to confirm the century. If the century is wrong, write the years in full in the file."
        )
    else:
        return dates
    column.add_warning(
        "date",
        f"has {labels[at]!r}, which was read as {pd.Timestamp(dates[at]):%d %B %Y}. Pass "
        f"dates={{{column.name!r}: {chosen!r}}} {advice}",
    )
    return dates


def may_be_dates(first: str, column: Column) -> bool:
    if column.date_format is None or column.is_id:
        return False
    return bool(column.date_format or _LIKE_A_DATE.match(first))


def digits_as_dates(numbers: pd.Series, column: Column, convert: bool) -> pd.Series:
    """Warn if integers such as 20210105 could be dates, and return them as dates if ``convert``.

    They could also be IDs or quantities. We convert them only in a text file, because the other
    formats state that they are numbers.
    """
    if column.date_format != "" or not numbers.count():
        return numbers
    if numbers.min() < _EARLIEST or numbers.max() > _LATEST:
        return numbers
    distinct = numbers.dropna().unique()
    dates = pd.to_datetime(pd.Series(distinct, distinct).astype(str), "coerce", format="%Y%m%d")
    if dates.hasnans:
        return numbers
    column.add_warning(
        "digits",
        f"has numbers like {distinct[0]}, which could be dates written as year, month and day. It "
        f"was read as {'dates' if convert else 'numbers'}. Pass "
        f"dates={{{column.name!r}: '%Y%m%d'}} for dates, or dates={{{column.name!r}: None}} for "
        "numbers.",
    )
    return numbers.map(dates).astype("datetime64[us]") if convert else numbers


def counts_as_dates(counts: pd.Series, column: Column, origin: str, unit: str) -> pd.Series:
    """Return dates from counts of days, seconds or periods since an origin.

    This is how Stata, SPSS, SAS and R store dates.
    """
    if column.date_format is None:
        return counts
    values = counts.to_numpy(float, na_value=np.nan)
    known = np.abs(values) * _SECONDS.get(unit, _LONGEST_PERIOD) < _FARTHEST
    far = ~known & ~np.isnan(values)
    if far.any():
        count = f"{values[far][0]:.16g}"
        column.add_warning(
            "far",
            f"is stored as dates but has {count}, which is too large for a date and was read as "
            f"missing. Pass missing={count} to confirm, or dates={{{column.name!r}: None}} to "
            "read the column as numbers.",
        )
    values = np.where(known, values, 0)
    start = np.datetime64(origin, "us")
    if unit in _SECONDS:
        dates = start + np.round(values * (_SECONDS[unit] * 1e3)).astype("timedelta64[ms]")
    elif unit == "w":  # Stata's year has 52 weeks, the last a long one
        years, weeks = np.divmod(values.astype(int), 52)
        dates = start.astype("datetime64[Y]") + years + (7 * weeks).astype("timedelta64[D]")
    else:
        dates = start.astype("datetime64[M]") + values.astype(int) * _MONTHS[unit]
    return pd.Series(dates.astype("datetime64[us]"), counts.index).where(known)


def _parse(labels: list[str], form: str) -> np.ndarray:
    # pandas 2 stops at the year 2262, and 31/12/9999 is a common end date.
    return np.array([datetime.strptime(label, form) for label in labels], "datetime64[us]")
