"""Read delimited text, detecting its encoding, and its separator and header from a sample."""

import codecs
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from ..errors import InputError
from ..inputs import warn
from .blocks import BLOCK, read_blocks
from .column import Column
from .grid import SAMPLE_ROWS, Record, column_name, find_header, name_columns, usual_width
from .numbers import Notation, plain_spelling
from .rows import Layout, records, split
from .source import check_memory

_BYTES_PER_CELL = 16  # in addition to the text: an offset, the parsed number and working space
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, as one begins with UTF-16's
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}


def read_delimited(
    file: Path,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    header: int | None,
    request: Callable[[str], Column],
) -> tuple[pd.DataFrame, Notation]:
    """Return the table, indexed by line number, and what is known of its decimal mark.

    Each column is trimmed text, or numbers if their format is unambiguous.
    """
    size = file.stat().st_size
    check_memory(file, size, for_arrow=True)
    try:
        with file.open(encoding=encoding or _detect_encoding(file)) as text:
            first = header or 1
            head, sep = _head(text, header, sep)
            sep = sep or _detect_separator(file, head)
            layout = Layout(file, sep, width=_single_spaced(head) if sep == " " else 0)
            found = records(layout, chain(head, text), first, later=iter(()))
            sample = list(islice(found, SAMPLE_ROWS))
            if sample and not header:
                sample = sample[find_header(file, sample) :]
            if len(sample) < 2:
                return pd.DataFrame(), Notation(decimal)

            header_line = sample[0][0]
            layout = replace(layout, bare_na=_quotes_all_text(head[header_line - first :], sep))
            names = _names(layout, sample)
            layout = replace(layout, names=names)
            n_lines = size * len(head) / len("".join(head))  # if the others are as long as these
            check_memory(file, size + n_lines * len(names) * _BYTES_PER_CELL, for_arrow=True)

            rows = [cells for _, cells in sample[1:] if len(cells) == len(names)]
            notation = Notation(decimal, sep, list(zip(*rows, strict=True)))
            plain = {}
            if size > BLOCK:  # a small file gains nothing from Arrow's numbers
                for k, cells in enumerate(notation.sample):
                    column = request(column_name(names[k], k))
                    if spelling := plain_spelling(cells, column, notation):
                        plain[k] = spelling
            table = read_blocks(layout, text, sample[1][0], plain)
    except UnicodeError as error:
        raise InputError(
            f"Cannot decode the text of {file.name!r} ({error}). Give the encoding that it was "
            "saved in, as in encoding='cp932'."
        ) from None
    table = name_columns(file, table, (header_line, names), bool(header))
    if layout.ragged_rows and layout.ragged_rows[0][0] <= table.index[-1]:  # so it was not a note
        raise layout.ragged_row_error()
    return table, notation


def _head(text: TextIO, header: int | None, sep: str | None) -> tuple[list[str], str | None]:
    """Return the first lines, from the header if one is given, and any stated separator."""
    lines = [text.readline().lstrip("\ufeff"), *islice(text, SAMPLE_ROWS + (header or 0))]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):  # as for Excel
        sep = sep or declared[1]
        lines[0] = "\n"
    return lines[(header or 1) - 1 :], sep


def _detect_encoding(file: Path) -> str:
    with file.open("rb") as raw:
        start = raw.read(4096)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"<stata_dta>", b"$FL")):
            raise InputError(
                f"{file.name!r} is not a text file, although its extension says so. Rename it "
                "with the extension of its real format, such as .xlsx, .dta, .sav or .parquet."
            )
        for encoding, marks in _MARKS.items():
            if start.startswith(marks):
                return encoding
        # In UTF-16 with no mark, half the bytes of Latin text are zero. In UTF-8 none are.
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        raw.seek(0)
        valid = invalid = 0  # characters beyond ASCII, and bytes that are not UTF-8
        while block := raw.read(1 << 20) + raw.readline(1 << 20):
            if not block.isascii():
                decoded = block.decode("utf-8", "surrogateescape")
                bad = re.findall("[\udc80-\udcff]", decoded)
                n_ascii = len(decoded.encode("ascii", "ignore"))
                valid += len(decoded) - n_ascii - len(bad)
                if bad and not invalid:
                    at = decoded.index(bad[0])
                    excerpt = decoded[max(at - 8, 0) : at + 9].encode("utf-8", "surrogateescape")
                invalid += len(bad)
    if not invalid:
        return "utf-8"
    if valid > invalid:  # either reading would spell some ID in two ways
        raise InputError(
            f"{file.name!r} is mostly UTF-8, but not at {excerpt!r}, so it may mix two encodings. "
            "Correct that text, or pass encoding= if the whole file is in one other encoding."
        )
    warn(
        f"{file.name!r} is not UTF-8, so it was read in the Western European Windows encoding, "
        f"which gives text such as {excerpt.decode('cp1252', 'replace')!r}. Pass "
        "encoding='cp1252' to confirm, or give the right encoding if that text looks wrong."
    )
    return "cp1252"


def _detect_separator(file: Path, lines: list[str]) -> str:
    """Return the separator that gives the longest run of rows with equal numbers of cells.

    Decimal commas can split the data rows evenly, but they do not also split the header.
    """
    if lines and re.fullmatch(r'("[^"]*" )+"[^"]*"\n', lines[0]):  # R's write.table
        return " "
    runs = {}
    for sep in ",;\t| ":
        rows = ((split(line, sep) or []) if sep in line else [line] for line in lines)
        widths = [len(cells) for cells in rows if "".join(cells).strip(" \t\n,;|")]
        runs[sep] = max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)
    best, second = sorted(",;\t|", key=runs.__getitem__, reverse=True)[:2]
    if runs[best] == 0 and (runs[" "] > len(lines) / 2 or _single_spaced(lines)):
        return " "
    if runs["\t"] == runs[best] > 0:  # nobody types a tab into every row's text
        return "\t"
    if runs[best] == runs[second] > 0:
        raise InputError(
            f"Both {best!r} and {second!r} split {file.name!r} into a table. "
            f"Say which is meant: sep={best!r} or sep={second!r}."
        )
    return best


def _single_spaced(lines: list[str]) -> int:
    """Return the number of columns if exactly one space separates all cells, or else 0."""
    widths = {len(split(line, " ", runs=False) or []) for line in lines if line.strip("\n")}
    if len(widths) == 1 and max(widths) > 1 and "  " not in lines[0]:
        return max(widths)
    return 0


def _quotes_all_text(lines: list[str], sep: str) -> bool:
    """Return whether the file quotes all its text, as R does.

    That is so if some cell is quoted needlessly, and no word below the header is unquoted.
    """
    quoted = re.compile(r'"(?:\\"|[^"])*"')
    bare = [quoted.sub("", line) for line in lines[1:] if sep in line and line.count('"') % 2 == 0]
    words = set(re.findall(r"[^\W\d_]+", " ".join(bare)))
    needless = any(sep not in cell for line in lines for cell in quoted.findall(line))
    return needless and words <= {"NA", "NaN", "Inf", "TRUE", "FALSE", "e", "E"}


def _names(layout: Layout, sample: list[Record]) -> list[str]:
    """Return the header's cells, with an empty one first if the rows begin with R's row names."""
    line, names = sample[0]
    width = usual_width(sample)
    while not names[-1] and len(names) > width:
        names.pop()  # a stray separator after the header alone
    full = [cells for _, cells in sample[1:] if len(cells) == width]
    labels = {cells[0] for cells in full}
    # R gives its row names, which are distinct, no header cell.
    lacks_a_name = len(names) == width - 1 and any(cells[-1] for cells in full)
    if not lacks_a_name or len(labels) < len(full):
        return names
    if not layout.bare_na:
        if layout.sep == ",":  # a decimal comma is likelier
            return names
        if not "".join(labels).isdigit():
            warn(
                f"Line {line} of {layout.file.name!r} has one name fewer than there are columns, "
                "so the first column was read as row names, which R writes without a heading. Add "
                "the missing name to that line, at its start if this reading is right."
            )
    return ["", *names]
