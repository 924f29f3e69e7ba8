"""Parse delimited text line by line, which is slow but handles any quoting and locates errors."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ..errors import InputError
from ..inputs import warn
from .grid import FOOTER_ROWS, Record

LONGEST_CELL = 1000  # lines, after which a quote is reported as stray and the search given up


@dataclass(frozen=True)
class Layout:
    """How a file's lines are split into cells, and the column names once they are known."""

    file: Path
    sep: str
    width: int = 0  # the number of columns if exactly one space separates cells, or else 0
    bare_na: bool = False  # R quotes all text, so NA without quotes is missing
    names: Sequence[str] = ()
    ragged_rows: list[Record] = field(default_factory=list)  # an error unless they are footnotes

    def split(self, line: str) -> list[str] | None:
        if self.width:
            cells = split(line, " ", self.bare_na, runs=False)
            if cells and len(cells) == self.width:
                return cells
        return split(line, self.sep, self.bare_na)

    def columns(
        self, lines: Iterable[str], first: int, later: Iterator[Iterable[str]]
    ) -> tuple[list[pa.Array], pd.Index]:
        """Return the columns as text, and each row's line number.

        A row may be shorter or longer than the header only by empty cells. Any other row is
        recorded in ``ragged_rows``.
        """
        width = len(self.names)
        numbers = []
        flat: list[str] = []  # row after row
        for number, cells in records(self, lines, first, later):
            if any(cells[width:]) or any(self.names[len(cells) :]):
                self.ragged_rows.append((number, cells))
                if len(self.ragged_rows) > FOOTER_ROWS:
                    raise self.ragged_row_error()
                cells = [self.sep.join(cells)]
            numbers.append(number)
            if len(cells) != width:
                cells = (cells + [""] * width)[:width]
            flat += cells
        columns = ([cell or None for cell in flat[k::width]] for k in range(width))
        return [pa.array(cells, pa.large_string()) for cells in columns], pd.Index(numbers, int)

    def ragged_row_error(self) -> InputError:
        line, cells = self.ragged_rows[0]
        return InputError(
            f"Line {line} of {self.file.name!r} has {len(cells)} cells where the header has "
            f"{len(self.names)}. It starts with {cells[0][:40]!r}. Correct or remove that line, "
            "or pass sep= or header= if the separator or the header was detected wrongly."
        )


def records(
    layout: Layout, lines: Iterable[str], first: int, later: Iterator[Iterable[str]]
) -> Iterator[Record]:
    """Yield the rows that are not empty, each with the number of its first line.

    If the lines end inside a quoted cell, the next block is taken from ``later`` and read in full.
    """
    unread = iter(lines)
    end = first - 1
    while line := next(unread, ""):
        start = end = end + 1
        cells = layout.split(line)
        while cells is None:
            end += 1
            more = next(unread, "")
            if not more:
                unread = iter(next(later, ()))
                more = next(unread, "")
            if not more or end - start > LONGEST_CELL:
                raise InputError(
                    f"Line {start} of {layout.file.name!r} opens a quote that never closes. "
                    "Look for a stray quote."
                )
            line += more
            cells = layout.split(line) if '"' in more else None
        # The quotes are probably stray if the lines have exactly as many separators as they would
        # have as separate rows.
        if end > start and line.count(layout.sep) == (end - start + 1) * (len(cells) - 1) > 0:
            warn(
                f"Lines {start} to {end} of {layout.file.name!r} were read as one row, because a "
                "quoted cell spans them. If they are separate observations, remove the stray "
                "quotes. If they are one, it was read correctly and you can ignore this warning."
            )
        if any(cells):
            yield start, cells


def split(line: str, sep: str, bare_na: bool = False, runs: bool = True) -> list[str] | None:
    """Return a row's trimmed cells, or None if a quote is still open.

    If ``runs`` is true and the separator is a space, consecutive spaces count as one separator.
    """
    line = line.removesuffix("\x1a").removesuffix("\n")  # \x1a is an old end-of-file mark
    runs = runs and sep == " "
    if '"' not in line and not bare_na:
        return line.split() if runs else [cell.strip() for cell in line.split(sep)]
    if runs:
        line = line.strip(" ")
    cell = _cell(sep, runs)
    cells = []
    at = 0
    while found := cell.match(line, at):
        doubled, escaped, bare, ended = found.groups("")
        text = doubled.replace('""', '"') + escaped.replace('\\"', '"') + bare
        cells.append("." if bare_na and bare.strip() == "NA" else text.strip())
        if not ended:
            return cells
        at = found.end()
    return None


@cache
def _cell(sep: str, runs: bool) -> re.Pattern[str]:
    """Return a pattern for one cell and the separator after it, which fails on an unclosed quote.

    A quote inside a quoted cell is doubled, or escaped with a backslash as R does. A cell such as
    "Best" Foods is unquoted text, and keeps its quotes.
    """
    mark = re.escape(sep)
    indent = " *" if runs else ""
    pad = " *" if runs or sep != " " else ""
    doubled = rf'{pad}"((?:[^"]++|"")*+)"{pad}'
    escaped = rf'{pad}"((?:\\"|[^"])*+)"{pad}'
    left_open = rf'{pad}"(?:[^"\n]|"")*+(?!")'
    bare = rf"(?!{left_open}){indent}([^{mark}\n]*)"
    return re.compile(rf"(?:{doubled}|{escaped}|{bare})({mark}|\Z)")
