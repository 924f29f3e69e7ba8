"""Find the table in a text file or a worksheet, below any title and above any footnotes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..inputs import warn
from .numbers import possible_marks

Record = tuple[int, list[str]]  # a line number, and that line's trimmed cells

# These limit the search, and far exceed the length of a published table's titles and notes.
SAMPLE_ROWS = 200  # the first rows, in which the header is sought and the layout judged
FOOTER_ROWS = 50  # the last rows, in which notes are sought
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_NOTE = re.compile(r"(?i)(data )?(sources?|notes?|quellen?|fuentes?|font[ei])\s*:")


def find_header(file: Path, sample: Sequence[Record]) -> int:
    """Return the position of the header, which is the first row that fills most of the columns.

    A title above it fills only the first one or two.
    """
    rows = [cells for _, cells in sample]
    filled = [[cell for cell in cells if cell] for cells in rows]
    widest = min(max(map(len, filled)), usual_width(sample))
    last = max(k for cells in rows for k, cell in enumerate(cells) if cell)

    def is_title(k: int) -> bool:
        if len(filled[k]) >= widest:
            return False
        # A title with a comma in it is told from a header by the full row of names below it.
        next_is_full = k + 1 < len(rows) and len(filled[k + 1]) == widest
        names_follow = next_is_full and not _holds_data(rows[k + 1], rows[k + 2 :])
        if any(rows[k][last:]) and not rows[k][0] and not names_follow:
            return False  # pandas and R leave the columns of row labels without names
        return (
            len(filled[k]) <= widest / 2
            or filled[k][0].startswith("#")
            or (len(rows[k]) < widest and names_follow)
        )

    start = next(k for k in range(len(rows)) if not is_title(k))
    line, row = sample[start]
    below = rows[start + 1 :]
    like_data = _holds_data(row, below)
    if start and like_data:
        raise InputError(
            f"Line {line} of {file.name!r} looks like data, but the line above it leaves most "
            f"columns without a name. Say which holds the names: header={sample[start - 1][0]} "
            f"or header={line}."
        )
    if _mostly_numbers(filled[start]):
        raise InputError(
            f"Line {line} of {file.name!r} holds numbers where the column names should be. Add a "
            f"header, or pass header={line} if those are the names."
        )
    if like_data and not _heads_numbers(row, below):
        warn(
            f"Line {line} of {file.name!r} was read as the column names, but it looks like the "
            "rows below it. If the file has no header, add one, because otherwise that "
            f"observation is lost. If these are the names, pass header={line} to confirm."
        )
    return start


def usual_width(sample: Sequence[Record]) -> int:
    """Return the most common number of cells in the sample's second half, below any title."""
    widths = Counter(len(cells) for _, cells in sample[len(sample) // 2 :] if len(cells) > 1)
    return max(widths, key=widths.__getitem__, default=max(len(cells) for _, cells in sample))


def _holds_data(row: list[str], below: Sequence[list[str]]) -> bool:
    """Return whether a row looks like data rather than column names.

    It does if it has a number other than a year, or a value that recurs in the same column.
    """
    if any(_NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell) for cell in row):
        return True
    return any(
        other != row and any(a == b != "" for a, b in zip(row, other, strict=False))
        for other in below
    )


def _mostly_numbers(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells) / 2


def _heads_numbers(row: list[str], below: Sequence[list[str]]) -> bool:
    """Return whether the row has a word above a column of numbers, as only a header would."""
    for k, name in enumerate(row):
        cells = [other[k] for other in below if k < len(other) and other[k]]
        if _mostly_numbers(cells) and not possible_marks([name]):
            return True
    return False


def name_columns(file: Path, body: pd.DataFrame, names: Record, header_given: bool) -> pd.DataFrame:
    """Return the body with its columns named, and without empty columns or footnotes.

    The body is indexed by line number and has no empty rows. ``header_given`` says whether the user
    passed ``header=``.
    """
    line, cells = names
    used = [k for k, cell in enumerate(cells) if cell or body[k].notna().any()]
    body = body[used]
    body = body.iloc[: len(body) - _count_notes(file, body.tail(FOOTER_ROWS))]
    body = _drop_repeated_headers(file, body, cells)
    first_named = next(k for k in used if cells[k])
    unnamed = [k for k in used if k > first_named and not cells[k]]
    if unnamed and not header_given:
        raise InputError(
            f"Line {line} of {file.name!r} looks like the header, but gives column "
            f"{unnamed[0] + 1} no name. Say which line holds the names, as in header={line}."
        )
    return body.set_axis([column_name(cells[k], k) for k in used], axis=1).rename_axis("line")


def _drop_repeated_headers(file: Path, body: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    words = [k for k in body.columns if names[k] and not _NUMBER.fullmatch(names[k])]
    if len(words) < 2 or any(body[k].dtype.kind in "if" for k in words):
        return body
    repeats = body
    for k in words:  # a file's byte-order mark comes along, before any quote
        spellings = [names[k], f"\ufeff{names[k]}", f'\ufeff"{names[k]}"']
        repeats = repeats[repeats[k].isin(spellings)]
    if repeats.empty:
        return body
    warn(
        f"Line {repeats.index[0]} of {file.name!r} repeats the header, as happens when files are "
        f"appended. Such lines were left out, {len(repeats):,} in all. Remove them from the file "
        "to end this warning."
    )
    return body.drop(index=repeats.index)


def column_name(cell: str, position: int) -> str:
    return unicodedata.normalize("NFC", " ".join(cell.split())) or f"column {position + 1}"


def _count_notes(file: Path, tail: pd.DataFrame) -> int:
    """Return the number of rows at the end of the table that are footnotes.

    Footnotes begin at a row that starts with a word such as "Source:", or at a row that follows an
    empty one and has text in its first cell only.
    """
    count = 0
    guessed = False
    if tail.shape[1] < 2:
        return 0
    for k in reversed(range(1, len(tail))):
        first, *others = (column.iloc[k] for _, column in tail.items())
        if not isinstance(first, str) or _NUMBER.fullmatch(first):
            break
        says_so = bool(_NOTE.match(first))
        if not says_so and not all(map(pd.isna, others)):
            break
        after_empty_row = tail.index[k] > tail.index[k - 1] + 1
        if says_so or after_empty_row:
            count = len(tail) - k
            guessed = not says_so
    if guessed:
        warn(
            f"Line {tail.index[-count]} of {file.name!r}, {tail.iloc[-count, 0][:40]!r}, looks "
            "like a footnote, so it and any lines below it were left out. Begin it with 'Note:' "
            "to confirm, or remove the empty line above it if it is an observation."
        )
    return count
