"""Convert a column of text to numbers if its own cells allow that, without altering any ID."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..ids import BLANKS, GAPS, rounded_text
from .column import Column, place

_SCIENTIFIC = r"-?[1-9](?:[.,][0-9]*[1-9])?e[-+][0-9]{2,3}"  # as programs print it
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_OTHER = {".": ",", ",": "."}
_WHOLE = "(?:0|[1-9][0-9]*)"  # "007" is a label
_SCREENED = 100  # first cells, which rule out most columns before all their cells are searched


def _number_pattern(mark: str) -> str:
    """Return a pattern for any number with this decimal mark, such as -1,234.5, .5e3 or inf."""
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    digits = f"(?:{_WHOLE}|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"[-+\u2212]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}


@dataclass(frozen=True)
class Notation:
    """The evidence on a file's decimal mark, from the user, the separator and the first rows."""

    decimal: str | None
    sep: str = ""
    sample: Sequence[Sequence[str]] = ()  # each column's first cells

    @cached_property
    def shown(self) -> set[str]:
        """The decimal marks that some column requires, because the other mark cannot parse it."""
        return {marks[0] for marks in map(possible_marks, self.sample) if len(marks) == 1}

    def is_sure_of(self, mark: str) -> bool:
        """Return whether the mark in 1.234 or 1,234 can be read as decimal without a warning."""
        if self.decimal:
            return mark == self.decimal
        return mark == "." and self.sep == "," and "," not in self.shown


@dataclass(frozen=True)
class NumberFormat:
    """A format that writes each number in only one way, so that it can be parsed unambiguously."""

    pattern: str
    mark: str  # "" for whole numbers

    @property
    def type(self) -> pa.DataType:
        return pa.float64() if self.mark else pa.int64()

    def read(self, cells: pa.Array) -> pa.Array | None:
        """Return the cells as numbers, or None if any has another format."""
        if cells.type == self.type:
            return cells
        if not _every(cells, self.pattern):
            return None
        cells = pc.if_else(pc.is_in(cells, pa.array([".", "NA"])), None, cells)
        return pc.replace_substring(cells, ",", ".").cast(self.type)


def plain_spelling(cells: Iterable[str], column: Column, notation: Notation) -> NumberFormat | None:
    """Return the number format that all of a column's first cells follow, or None."""
    entries = sorted({*cells}.difference(GAPS, column.blanks))
    # A missing value such as "9,999" can be recognised only while it is still text.
    if not entries or column.as_typed or "," in "".join(column.missing):
        return None
    spellings = [NumberFormat(r"-?(?:0|[1-9][0-9]{0,17})|\.|", "")]  # int64 holds any 18 digits
    mark = notation.decimal or min(notation.shown, default=".")
    if possible_marks(entries) == [mark] or notation.is_sure_of(mark):
        places = len(entries[-1].partition(mark)[2])
        spellings += _decimal_formats(mark, places or 1)
    return next((each for each in spellings if _all_match(each.pattern, entries)), None)


def _decimal_formats(mark: str, places: int) -> list[NumberFormat]:
    """Return the three usual formats of floats: 1.5 and 2.0, 1.5 and 2, or 1.50 and 2.00."""
    whole = "-?(?:0|[1-9][0-9]{0,14})"  # with more digits than a float holds, it may be an ID
    shortest = f"[{mark}][0-9]*[1-9]"
    scientific = rf"-?[1-9](?:{shortest})?e(?:-[0-9]{{2}}|\+0[0-9])"
    in_any = rf"{scientific}|0|0[{mark}]0|NA|NaN|nan|\.|"  # the last choice is an empty cell
    endings = f"{shortest}|[{mark}]0", f"{shortest}|", f"[{mark}][0-9]{{{places}}}"
    return [NumberFormat(f"{whole}(?:{ending})|{in_any}", mark) for ending in endings]


def _all_match(pattern: str, entries: Iterable[str]) -> bool:
    return all(map(re.compile(pattern).fullmatch, entries))


def possible_marks(cells: Iterable[str], blanks: Iterable[str] = BLANKS) -> list[str]:
    """Return the decimal marks under which every one of these cells is a number or missing."""
    entries = {*map(str.strip, cells)}.difference(GAPS, blanks)
    return [mark for mark in _OTHER if _all_match(_NUMBER[mark], entries)]


def parse_numbers(cells: pd.Series, column: Column, notation: Notation) -> pd.Series | None:
    """Return a column of trimmed cells as numbers, or None if it holds anything else."""
    numbers = pa.chunked_array(pa.array(cells))
    if cells.dtype.kind == "U":
        if not possible_marks(numbers[:_SCREENED].drop_null().to_pylist(), column.blanks):
            return None
        gap = pc.is_in(numbers, pa.array([*GAPS, *column.blanks]))
        numbers = _to_numbers(pc.if_else(gap, None, numbers), cells, column, notation)
        if numbers is None:
            return None
        if pa.types.is_integer(numbers.type) and pc.any(gap).as_py():
            warn_missing_words(cells[gap.to_numpy()], column)
    if pa.types.is_integer(numbers.type) and numbers.null_count:  # floats would lose digits
        values = pd.Int64Dtype().__from_arrow__(numbers)
    else:
        values = np.concatenate([part.to_numpy(zero_copy_only=False) for part in numbers.chunks])
    return pd.Series(values, cells.index, copy=False)


def warn_missing_words(gaps: pd.Series, column: Column) -> None:
    """Warn that a word such as NA, read as missing among whole numbers, may be another ID."""
    words = gaps[gaps.isin([w for w in GAPS if w.isalpha() and w not in column.missing])]
    if len(words):
        column.add_warning(
            "gap",
            f"has {words.iloc[0]!r} {place(words, 0)} among whole numbers, and it was read as "
            f"missing. Pass missing={words.iloc[0]!r} to confirm, or ids={column.name!r} if it is "
            "a real ID or category.",
        )


def _every(text: pa.ChunkedArray, pattern: str) -> bool:
    """Return whether every cell that is not missing matches the whole pattern."""
    return all(
        pc.all(pc.match_substring_regex(part, f"^(?:{pattern})$"), min_count=0).as_py()
        for part in (text[:_SCREENED], text)
    )


def _to_numbers(
    text: pa.ChunkedArray, cells: pd.Series, column: Column, notation: Notation
) -> pa.ChunkedArray | None:
    """Return integers if all cells are whole numbers, else floats, or None if they are text."""
    if text.null_count == len(text):
        return None
    if not _every(text, f"-?{_WHOLE}"):
        entries = pd.Series(pd.arrays.ArrowExtensionArray(text), cells.index)
        marks = [mark for mark in _OTHER if _every(text, _NUMBER[mark])]
        if not marks:
            return None
        mark = marks[0] if len(marks) == 1 else _choose_mark(entries, column, notation)
        text = pc.replace_substring_regex(text, f"[+{_OTHER[mark]}{_SPACERS}]", "")
        text = pc.replace_substring(text, "\u2212", "-")
        text = pc.replace_substring(text, ",", ".")
        numbers = text.cast(pa.float64())
        whole = "-?[0-9]+"
        if pc.max(pc.abs(numbers)).as_py() >= 1e15:  # too long for floats, so IDs with ".0" added
            whole += r"(?:\.0*)?"
        if not _every(text, whole):
            _warn_merged_ids(entries, numbers.to_numpy(), column)
            return numbers
        text = pc.replace_substring_regex(text, r"\.0*$", "")
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:  # whole numbers too long to hold must be IDs
        return None


def _choose_mark(entries: pd.Series, column: Column, notation: Notation) -> str:
    """Return the decimal mark for a column of ambiguous numbers, such as 1.234.

    The other columns decide whether we warn or raise an error, but never which mark is used.
    """
    at = pc.index(pc.match_substring_regex(pa.array(entries), "[.,]"), True).as_py()
    if notation.decimal or at < 0:
        return notation.decimal or "."
    usual = "," if notation.sep == ";" else "."
    mark = "." if "." in entries.iloc[at] else ","
    if notation.is_sure_of(mark):
        return mark
    problem = (
        f"has {entries.iloc[at]!r} {place(entries, at)}, in which the punctuation could be a "
        "decimal mark or a thousands separator."
    )
    is_point = mark == usual == "." and (notation.sep == "," or not notation.shown)
    if not is_point and notation.shown != {usual}:
        raise InputError(
            f"Column {column.name!r} {problem} Name the decimal mark: decimal='.' or decimal=','."
        )
    column.add_warning(
        "mark",
        f"{problem} The decimal mark was taken to be {usual!r}, and if that is wrong, such values "
        f"are out by a factor of 1,000. Pass decimal={usual!r} to confirm, or "
        f"decimal={_OTHER[usual]!r} to change it.",
    )
    return usual


def _warn_merged_ids(entries: pd.Series, values: np.ndarray, column: Column) -> None:
    """Warn if strings that may be different IDs, such as 1.1 and 1.10, parse as the same number.

    Differences such as that between 0.5 and .5, and ordinary scientific notation, are ignored.
    """
    spelling = entries.str.replace(r"^(-?)0", r"\1", regex=True)
    harmless = spelling.duplicated() | entries.str.fullmatch(_SCIENTIFIC, na=True)
    distinct = pd.Series(values)[~harmless.to_numpy(bool) & (values != 0)]  # one for each spelling
    clashes = distinct[distinct.duplicated()]
    if len(clashes):
        first, second = entries.iloc[distinct.index[distinct == clashes.iloc[0]][:2]]
        column.add_warning(
            "spelling",
            f"has both {first!r} and {second!r}, which were read as the same number. Pass "
            f"ids={column.name!r} if they are different IDs or categories. If they are "
            "quantities, they were read correctly and you can ignore this warning.",
        )
    if not (distinct % 1 > 0).any() and (message := rounded_text(pa.array(entries))):
        column.add_warning("rounded", message)
