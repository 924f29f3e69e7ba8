"""Decide which columns of text are numbers, without ever changing a label."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError

# Missing among numbers, labels among labels. ".a" to ".z" are Stata's.
_GAP = r"(?i:na|n/a|n\.a\.|nan|#n/a|#null!|<na>|null|none|\.[a-z])"
_SPACERS = " \u00a0\u202f'\u2019"
_OTHER_MARK = {".": ",", ",": "."}


def convert_cells(
    table: pd.DataFrame, ids: Sequence[str], missing: Sequence[str], decimal: str | None, point: str
) -> pd.DataFrame:
    """Type each column of a table of text, indexed by line.

    ``point`` says how far the format implies that "1.234" has a decimal point: "certain" in a
    spreadsheet, "usual" between commas or tabs, "doubtful" between semicolons.
    """
    table = table.mask(table.isin(["", ".", *missing]))
    entries = {
        name: column.mask(column.str.fullmatch(_GAP, na=False)).dropna().str.replace("\u2212", "-")
        for name, column in table.items()
        if name not in ids
    }
    readings = {name: _possible_marks(values) for name, values in entries.items()}
    evidence = {marks[0] for marks in readings.values() if len(marks) == 1}
    file_mark = decimal or (evidence.pop() if len(evidence) == 1 else None)

    columns = {}
    for name, column in table.items():
        numbers = None
        if readings.get(name) and len(entries[name]):
            mark = _choose_mark(name, entries[name], readings[name], file_mark, point)
            numbers = _to_numbers(entries[name], mark)
        if numbers is None:
            columns[name] = as_text(column)
            continue
        if numbers.dtype.kind == "f":
            _warn_of_merged_spellings(name, entries[name], numbers)
        elif len(numbers) < len(column):
            _warn_of_possible_label(name, column.drop(numbers.index).dropna())
            numbers = numbers.astype("Int64")  # as floats, long IDs would lose digits
        columns[name] = numbers.reindex(table.index)
    return pd.DataFrame(columns).reset_index(drop=True)


def as_text(column: pd.Series) -> pd.Series:
    """Text in pandas' default type for it, with NaN where missing.

    Spellings that look the same are made the same, or an ID would split in two unseen.
    """
    codes, labels = pd.factorize(column)
    tidy = [unicodedata.normalize("NFC", label).replace("\u00a0", " ") for label in labels]
    return pd.Series(np.array([*tidy, np.nan], dtype=object)[codes], column.index).infer_objects()


def _possible_marks(values: pd.Series) -> list[str]:
    """The decimal marks under which every value is a number. "007" is a label under both."""
    return [
        mark
        for mark in _OTHER_MARK
        if all(part.str.fullmatch(_number(mark)).all() for part in (values.head(50), values))
    ]


def _number(mark: str) -> str:
    whole = rf"(?:0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACERS}][0-9]{{3}})+)"
    mark = re.escape(mark)
    digits = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"(?:[-+]?(?:{digits}|(?i:inf|infinity)))"


def _choose_mark(
    name: object, values: pd.Series, marks: list[str], file_mark: str | None, point: str
) -> str:
    if len(marks) == 1:
        return marks[0]
    marked = values[values.str.contains("[.,]")]
    if marked.empty:
        return "."
    has_point = "." in marked.iloc[0]
    if has_point and (point == "certain" or (point == "usual" and not file_mark)):
        return "."
    if file_mark:
        return file_mark
    raise InputError(
        f"Column {name!r} has {marked.iloc[0]!r} on line {marked.index[0]}, whose mark could "
        "separate decimals or thousands. Name the decimal mark: decimal='.' or decimal=','."
    )


def _to_numbers(values: pd.Series, mark: str) -> pd.Series | None:
    """Integers or floats; None for whole numbers too long to hold, which must be IDs."""
    plain = values.str.replace(f"[+{_OTHER_MARK[mark]}{_SPACERS}]", "", regex=True)
    plain = plain.str.replace(",", ".") if mark == "," else plain
    if plain.str.contains(r"[0-9]{16}\.0*$").any():  # long IDs, saved by way of floats
        plain = plain.str.replace(r"\.0*$", "", regex=True)
    if not plain.str.fullmatch("-?[0-9]+").all():
        return plain.astype("float64[pyarrow]").astype("float64")
    try:
        return plain.astype("int64[pyarrow]").astype("int64")
    except (ValueError, OverflowError):
        return None


def _warn_of_possible_label(name: object, gaps: pd.Series) -> None:
    words = gaps[gaps.str.fullmatch("[A-Za-z]+")]
    if len(words):
        warnings.warn(
            f"Column {name!r} has {words.iloc[0]!r} on line {words.index[0]} among whole numbers, "
            f"and it was read as missing. Pass missing={words.iloc[0]!r} to confirm, or "
            f"ids={name!r} if it is a label.",
            stacklevel=4,
        )


def _warn_of_merged_spellings(name: object, values: pd.Series, numbers: pd.Series) -> None:
    """1.1 and 1.10, or 1E3 and 1000, are one number but two IDs."""
    distinct = numbers[~values.duplicated() & (numbers != 0)]
    clashes = distinct[distinct.duplicated()]
    if len(clashes):
        first, second = values[distinct.index[distinct == clashes.iloc[0]][:2]]
        warnings.warn(
            f"Column {name!r} has both {first!r} and {second!r}, which were read as the same "
            f"number. Pass ids={name!r} if they are labels.",
            stacklevel=4,
        )
