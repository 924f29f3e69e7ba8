"""Read a text file in blocks of lines, using Arrow's fast parser where it gives the same result.

Arrow is more lenient about quotes than the module ``rows``, and more lenient about numbers than the
module ``numbers``. So each block is first checked with a regular expression, and a block that fails
is parsed line by line. If a column's later numbers do not have the format of its first ones, the
column is read again as text.
"""

import codecs
import io
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from .numbers import NumberFormat
from .rows import Layout
from .source import reading_threads

BLOCK = 4_000_000  # characters per block. Like _WIDE, it affects only speed and memory
_WIDE = 100  # columns, beyond which one expression for a whole row is slow
_SPACE = r"\s\v\pZ\x1c-\x1f\x85"  # what Python strips, for Arrow's expressions
_TEXT = pa.large_string()

NumberFormats = dict[int, NumberFormat]  # by column
Split = tuple[list[pa.Array], pd.Index]  # a block's columns, and each row's line


@dataclass(frozen=True)
class Block:
    """A run of whole lines of a file.

    It may begin or end inside a quoted cell, which only the module ``rows`` can detect.
    """

    content: bytes  # in UTF-8
    first: int  # the number of its first line
    split: Split | None  # Arrow's reading, if it can be trusted

    def lines(self) -> Iterator[str]:
        return io.StringIO(self.content.decode())


def read_blocks(layout: Layout, text: TextIO, first: int, plain: NumberFormats) -> pd.DataFrame:
    """Return the rows from line ``first`` onwards, indexed by line number.

    The columns in ``plain`` are numbers if they keep to their format. The others are trimmed text.
    """
    text.seek(0)
    layout.ragged_rows.clear()
    for _ in islice(text, first - 1):
        pass
    blocks = _split_blocks(layout, text, first, plain)
    later = (block.lines() for block in blocks)  # for a cell that runs on past its block
    parts = []
    lines = []
    for block in blocks:
        if block.split is None:
            columns, numbers = layout.columns(block.lines(), block.first, later)
        else:
            columns, numbers = block.split
            numbers += block.first
        parts.append([plain[k].read(c) if k in plain else c for k, c in enumerate(columns)])
        lines.append(numbers)

    # A column is None in any block where it departs from its number format. It must then be read
    # again as text.
    held = {k: each for k, each in plain.items() if all(part[k] is not None for part in parts)}
    if held != plain:
        parts.clear()
        return read_blocks(layout, text, first, held)
    arrays = {
        k: pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks))
        for k, chunks in enumerate(zip(*parts, strict=True))
    }
    return pd.DataFrame(arrays, lines[0].append(lines[1:]))


def _split_blocks(
    layout: Layout, text: TextIO, first: int, plain: NumberFormats
) -> Iterator[Block]:
    """Yield the rest of the text in blocks of whole lines, which Arrow parses in parallel."""
    width = len(layout.names)
    size = BLOCK * (1 + width // _WIDE)
    threads = reading_threads()

    def read() -> bytes:
        return (text.read(size) + text.readline()).encode()

    def split(content: bytes) -> Split | None:
        if width < _WIDE and (with_numbers := _split(layout, content, plain)):
            return with_numbers
        return _split(layout, content, {})

    with ThreadPoolExecutor(threads) as pool:
        while batch := list(islice(iter(read, b""), 2 * threads)):
            for content, done in zip(batch, pool.map(split, batch), strict=True):
                yield Block(content, first, done)
                first += _count_lines(content)


def _count_lines(content: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


def _split(layout: Layout, block: bytes, plain: NumberFormats) -> Split | None:
    """Return Arrow's columns for a block, and the rows' line numbers counting from 0.

    Return None if ``rows`` might parse the block differently, or if a column in ``plain`` departs
    from its number format.
    """
    if not _suits_arrow(layout, block, plain):
        return None
    try:
        columns = _arrow_columns(layout, block, plain)
    except pa.ArrowInvalid:  # a row of another width
        return None
    if any(not column.null_count for column in columns):
        return columns, pd.RangeIndex(len(columns[0]))

    # ``rows`` skips an empty row but keeps one of NA, and Arrow has made both missing.
    filled = np.any([column.is_valid() for column in columns], axis=0)
    if (plain or layout.bare_na) and not filled.all():
        return None
    return [column.filter(filled) for column in columns], pd.Index(np.flatnonzero(filled))


def _arrow_columns(layout: Layout, block: bytes, plain: NumberFormats) -> list[pa.Array]:
    """Return the ``plain`` columns as numbers and the rest as trimmed text, missing if empty."""
    types = {str(k): plain[k].type if k in plain else _TEXT for k in range(len(layout.names))}
    has_decimal_commas = any(spelling.mark == "," for spelling in plain.values())
    table = csv.read_csv(
        pa.py_buffer(block),
        csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(block) + 1),
        csv.ParseOptions(delimiter=layout.sep, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types,
            null_values=["", ".", "NA"],
            strings_can_be_null=layout.bare_na,
            quoted_strings_can_be_null=False,
            check_utf8=False,
            decimal_point="," if has_decimal_commas else ".",
        ),
    )
    columns = [column.chunk(0) for column in table.columns]
    return [cells if k in plain else _trimmed(cells) for k, cells in enumerate(columns)]


def _trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    empty = pc.equal(pc.binary_length(cells), 0)
    return pc.if_else(empty, None, cells) if empty.true_count else cells


def _suits_arrow(layout: Layout, block: bytes, plain: NumberFormats) -> bool:
    """Return whether Arrow would find the same cells and numbers in this block as our parser."""
    if not layout.sep.isascii():  # Arrow's separator is one byte
        return False
    # ``rows`` drops the mark that ends an old Windows file, and Arrow drops a byte-order mark.
    if block.endswith(b"\x1a") or block.startswith(codecs.BOM_UTF8):
        return False
    return pc.match_substring_regex(pa.scalar(block, _TEXT), _block_pattern(layout, plain)).as_py()


def _block_pattern(layout: Layout, plain: NumberFormats) -> str:
    """Return a pattern for a block of safe cells, with each ``plain`` column in its own format."""
    sep = re.escape(layout.sep)
    cell = _cell_pattern(layout)
    if not plain:  # then Arrow itself checks the width of each row
        return rf"\A(?:(?:{cell})[\n{sep}])*(?:{cell})?\z"
    cells = [cell] * len(layout.names)
    for k, spelling in plain.items():
        cells[k] = f"{spelling.pattern}|NA" if layout.bare_na else spelling.pattern
    row = sep.join(f"(?:{each})" for each in cells)
    return rf"\A(?:{row}\n)*(?:{row})?\z"


def _cell_pattern(layout: Layout) -> str:
    """Return a pattern for safe cells, which lie on one line and which both parsers read alike.

    Arrow and ``rows.split`` both treat the quote in ``5" disk`` as text, and a doubled quote within
    quotes as a single one. They differ on ``"Best" Foods``, whose quotes only ``rows`` keeps, and
    on a space before an opening quote, which only ``rows`` skips. tests/tables/test_blocks.py
    compares the two on such cells.
    """
    sep = re.escape(layout.sep)
    inner = rf"[^\n{sep}]"  # any character of an unquoted cell
    solid = rf'[^"{_SPACE}{sep}]'  # one that is neither a quote nor a space
    quoted = r'"(?:[^"\n]|"")*"'
    if layout.sep == " ":
        # Unless the separator is exactly one space, a run of spaces is one separator, and no cell
        # can be empty.
        unquoted = f"{solid}*" if layout.width else f"{solid}+"
    elif layout.bare_na:
        # Arrow would miss an NA with spaces around it, so neither end of a cell may be a space.
        unquoted = f"(?:{solid}(?:{inner}*{solid})?)?"
    else:
        unquoted = rf'[^"\n{sep}]*|{solid}{inner}*'  # no quote, or none at the start
    return f"{quoted}|{unquoted}"
