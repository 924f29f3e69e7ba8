"""The rows of a text file, a block at a time. Arrow changes the speed and never the result.

Arrow is laxer than ``rows`` with quotes, and than ``numbers`` with numbers. So a regular
expression first vouches for each block. Any other block goes line by line, and a column that
departs from the way its first numbers are spelt is read again as text.
"""

import io
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from .numbers import Spelling
from .rows import LONGEST_CELL, Layout
from .source import reading_threads

BLOCK = 4_000_000  # characters
_WIDE = 100  # columns, beyond which one expression for a whole row is slow
_SPACE = r"\s\v\pZ\x1c-\x1f\x85"  # what Python strips, for Arrow's expressions
_TEXT = pa.large_string()

Spellings = dict[int, Spelling]  # by column
Split = tuple[list[pa.Array], pd.Index]  # a block's columns, and each row's line


def read_blocks(layout: Layout, text: TextIO, first: int, plain: Spellings) -> pd.DataFrame:
    """The rows from line ``first``, by line. A column is trimmed text, or its ``plain`` numbers."""
    text.seek(0)
    layout.misfits.clear()
    for _ in islice(text, first - 1):
        pass
    width, line, threads = len(layout.names), first, reading_threads()
    blocks, parts, lines = _blocks(text, BLOCK * (1 + width // _WIDE)), [], []

    def split(block: bytes) -> Split | None:
        return (width < _WIDE and _split(layout, block, plain)) or _split(layout, block, {})

    with ThreadPoolExecutor(threads) as pool:
        while batch := list(islice(blocks, 2 * threads)):
            for block, done in zip(batch, pool.map(split, batch), strict=True):
                columns, numbers = done or layout.columns(io.StringIO(block.decode()), line)
                parts.append([plain[k].read(c) if k in plain else c for k, c in enumerate(columns)])
                lines.append(numbers + line if done else numbers)
                line += _count(block, "\n")
    held = {k: each for k, each in plain.items() if all(part[k] is not None for part in parts)}
    if held != plain:
        parts.clear()
        return read_blocks(layout, text, first, held)
    arrays = map(pd.arrays.ArrowExtensionArray, map(pa.chunked_array, zip(*parts, strict=True)))
    return pd.DataFrame(dict(enumerate(arrays)), lines[0].append(lines[1:]))


def _blocks(text: TextIO, size: int) -> Iterator[bytes]:
    """Whole lines in UTF-8, and whole cells even if they span lines."""
    while start := text.read(size):
        parts = [start.encode(), text.readline().encode()]
        quotes = sum(_count(part, '"') for part in parts)
        while quotes % 2 and parts[-1] and len(parts) < LONGEST_CELL:
            parts.append(text.readline().encode())
            quotes += _count(parts[-1], '"')
        yield b"".join(parts)


def _count(block: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _split(layout: Layout, block: bytes, plain: Spellings) -> Split | None:
    """Arrow's reading, with lines from 0, if ``rows`` would give the same and ``plain`` holds."""
    names = [str(k) for k in range(len(layout.names))]
    if not layout.sep.isascii() or block.endswith(b"\x1a") or block.startswith(b"\xef\xbb\xbf"):
        return None
    if not pc.match_substring_regex(pa.scalar(block, _TEXT), _tidy(layout, plain)).as_py():
        return None
    types = {n: plain[k].type if k in plain else _TEXT for k, n in enumerate(names)}
    try:
        table = csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=layout.sep, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types,
                null_values=["", ".", "NA"],
                strings_can_be_null=layout.bare_na,
                quoted_strings_can_be_null=False,
                check_utf8=False,
                decimal_point="," if any(each.mark == "," for each in plain.values()) else ".",
            ),
        )
    except pa.ArrowInvalid:  # a row of another width
        return None
    columns = [each.chunk(0) for each in table.columns]
    for k in set(range(len(names))) - plain.keys():
        cells = pc.utf8_trim_whitespace(columns[k])
        empty = pc.equal(pc.binary_length(cells), 0)
        columns[k] = pc.if_else(empty, None, cells) if empty.true_count else cells
    if any(not each.null_count for each in columns):
        return columns, pd.RangeIndex(len(table))
    filled = np.any([each.is_valid() for each in columns], axis=0)
    if (plain or layout.bare_na) and not filled.all():  # a row of NA is not an empty one
        return None
    return [each.filter(filled) for each in columns], pd.Index(np.flatnonzero(filled))


def _tidy(layout: Layout, plain: Spellings) -> str:
    """An expression for a block whose cells are each on one line, and quoted as Arrow expects."""
    sep = re.escape(layout.sep)
    any_, edge = rf"[^\n{sep}]", rf'[^"{_SPACE}{sep}]'
    bare = rf'[^"\n{sep}]*|{edge}{any_}*'
    if layout.sep == " ":  # an empty cell may be a run of spaces, which is one separator
        bare = edge + ("*" if layout.width else "+")
    elif layout.bare_na:  # Arrow would not see an NA that has spaces around it
        bare = f"(?:{edge}(?:{any_}*{edge})?)?"
    cell = rf'"(?:[^"\n]|"")*"|{bare}'
    if not plain:
        return rf"\A(?:(?:{cell})[\n{sep}])*(?:{cell})?\z"
    numbers = {k: each.pattern + "|NA" * layout.bare_na for k, each in plain.items()}
    row = sep.join(f"(?:{numbers.get(k, cell)})" for k in range(len(layout.names)))
    return rf"\A(?:{row}\n)*(?:{row})?\z"
