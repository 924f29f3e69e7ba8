"""Split delimited text a line at a time: slow, but it takes any quoting and names a faulty line."""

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

LONGEST_CELL = 1000  # lines


@dataclass(frozen=True)
class Layout:
    """How a file's lines part into cells, and the names of its columns once they are known."""

    file: Path
    sep: str
    width: int = 0  # if single spaces part this many cells, so that two hold an empty one
    bare_na: bool = False  # R quotes all text, so NA without quotes is missing
    names: Sequence[str] = ()
    misfits: list[Record] = field(default_factory=list)  # which must prove to be notes

    def split(self, line: str) -> list[str] | None:
        if self.width and len(cells := split(line, " ", self.bare_na, False) or []) == self.width:
            return cells
        return split(line, self.sep, self.bare_na)

    def columns(self, lines: Iterable[str], first: int) -> tuple[list[pa.Array], pd.Index]:
        """Columns of text, and each row's line. Only empty cells may be missing or extra."""
        numbers, flat, width = [], list[str](), len(self.names)
        for number, cells in records(self, lines, first):
            if any(cells[width:]) or any(self.names[len(cells) :]):
                self.misfits.append((number, cells))
                if len(self.misfits) > FOOTER_ROWS:
                    raise self.misfit_error()
                cells = [self.sep.join(cells)]
            numbers.append(number)
            flat += cells if len(cells) == width else [*cells, *[""] * width][:width]
        columns = ([cell or None for cell in flat[k::width]] for k in range(width))
        return [pa.array(cells, pa.large_string()) for cells in columns], pd.Index(numbers, int)

    def misfit_error(self) -> InputError:
        line, cells = self.misfits[0]
        return InputError(
            f"Line {line} of {self.file.name!r} has {len(cells)} cells where the header has "
            f"{len(self.names)}; it starts with {cells[0][:40]!r}. Mend or remove that line, or "
            "pass sep= or header= if the separator or the header was misjudged."
        )


def records(layout: Layout, lines: Iterable[str], first: int) -> Iterator[Record]:
    """The rows that are not empty, each with the number of its first line."""
    numbered = enumerate(lines, first)
    for start, line in numbered:
        end, cells = start, layout.split(line)
        while cells is None:
            end, more = next(numbered, (end, ""))
            if not more or end - start > LONGEST_CELL:
                raise InputError(
                    f"Line {start} of {layout.file.name!r} opens a quote that never closes. "
                    "Look for a stray quote."
                )
            line += more
            cells = layout.split(line) if '"' in more else None
        if end > start and line.count(layout.sep) == (end - start + 1) * (len(cells) - 1) > 0:
            warn(
                f"Lines {start} to {end} of {layout.file.name!r} were read as one row, as a quote "
                "joins them. If they are several, remove the stray quotes."
            )
        if any(cells):
            yield start, cells


def split(line: str, sep: str, bare_na: bool = False, runs: bool = True) -> list[str] | None:
    """A row's trimmed cells, or None if a quote is still open. ``runs`` of spaces count as one."""
    line = line.removesuffix("\x1a").removesuffix("\n")  # old Windows programs end a file so
    runs = runs and sep == " "
    if '"' not in line and not bare_na:
        return line.split() if runs else [cell.strip() for cell in line.split(sep)]
    line, cell = line.strip(" ") if runs else line, _cell(sep, runs)
    cells, at = [], 0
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
    # Quotes within quotes are doubled, or escaped as by R. "Best" Foods is text, quotes and all.
    mark, indent, pad = re.escape(sep), " *" * runs, " *" * (runs or sep != " ")
    return re.compile(
        rf"""(?:{pad}"((?:[^"]++|"")*+)"{pad}|{pad}"((?:\\"|[^"])*+)"{pad}"""
        rf"""|(?!{pad}"(?:[^"\n]|"")*+(?!")){indent}([^{mark}\n]*))({mark}|\Z)"""
    )
