"""Delimited text: its compression, encoding and separator."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .grid import SAMPLE_ROWS, Record, table_from_records
from .limit import check_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(
    file: Path, encoding: str | None, sep: str | None, header: int | None
) -> tuple[pd.DataFrame, str]:
    """The file's table as text, and its separator."""
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(f"sep={sep!r} must be one character, such as ';' or '\\t'.")
    try:
        encoding = encoding or _detect_encoding(file)
        with _open(file) as raw, io.TextIOWrapper(raw, encoding, newline="") as text:
            head = [text.readline().lstrip("\ufeff"), *islice(text, SAMPLE_ROWS + (header or 0))]
            if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0], re.IGNORECASE):
                sep, head[0] = sep or declared[1], "\n"
            sep = sep or _detect_separator(file, head[(header or 1) - 1 :])
            return table_from_records(file, _records(file, chain(head, text), sep), header), sep
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"Cannot decode {file.name!r} ({error}). Name its code page, as in encoding='cp932'."
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {file.name!r}: {error}.") from None


def _open(file: Path) -> io.BufferedReader | gzip.GzipFile:
    with file.open("rb") as raw:
        if raw.read(2) != b"\x1f\x8b":
            return file.open("rb")
        raw.seek(-4, io.SEEK_END)
        stated_size = int.from_bytes(raw.read(), "little")
    # Deflate packs at most 1,032 bytes into one. Past that, the trailer is that of a cut-off file.
    check_size(file, min(stated_size, 1032 * file.stat().st_size))
    return gzip.open(file)


def _detect_encoding(file: Path) -> str:
    with _open(file) as raw:
        start = raw.read(4096)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"<stata_dta>", b"$FL")):
            raise InputError(f"{file.name!r} is not a text file. Give it its true extension.")
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        if 4 * start.count(0) > len(start):  # UTF-16 with no mark: every other byte is zero
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        raw.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block := raw.read(1 << 24):
                check_size(file, raw.tell())  # a gzip trailer counts only up to 4 GiB
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            excerpt = error.object[max(error.start - 8, 0) : error.end + 8]
            beyond_ascii = re.findall("[^\0-\x7f]", block.decode("utf-8", "replace"))
            if 2 * beyond_ascii.count("\ufffd") < len(beyond_ascii):
                # Either reading would spell some ID in two ways.
                raise InputError(
                    f"{file.name!r} is mostly UTF-8, but not at {excerpt!r}. Mend that text, or "
                    "pass encoding= if the whole file is in one code page."
                ) from None
            warnings.warn(
                f"{file.name!r} is not UTF-8, so it was read in the Western Windows code page, "
                f"giving {excerpt.decode('cp1252', 'replace')!r}. Pass encoding='cp1252' to "
                "confirm, or the right code page if that text looks wrong.",
                stacklevel=4,
            )
            return "cp1252"
    return "utf-8"


def _detect_separator(file: Path, lines: list[str]) -> str:
    """The one that gives the longest run of equally wide rows.

    A decimal comma can split the body evenly, but not the header with it.
    """
    runs = {}
    for sep in ",;\t|":
        try:
            rows = csv.reader(lines, delimiter=sep, skipinitialspace=True)
            widths = [len(row) for row in rows if "".join(row).strip(" \t,;|")]
        except csv.Error:
            widths = []
        runs[sep] = max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)
    best, second = sorted(runs, key=runs.__getitem__, reverse=True)[:2]
    if runs["\t"] == runs[best] > 0:  # nobody types a tab into every row's text
        return "\t"
    if runs[best] == runs[second] > 0:
        raise InputError(
            f"Both {best!r} and {second!r} split {file.name!r} into a table. "
            f"Say which is meant: sep={best!r} or sep={second!r}."
        )
    return best


def _records(file: Path, lines: Iterable[str], sep: str) -> Iterator[Record]:
    # The csv module allows spaces before an opening quote, but not after a closing one.
    quoted = re.compile(rf'(?:^|(?<={re.escape(sep)})) *"(?:[^"]|"")*" *')

    def unpadded() -> Iterator[str]:
        size = 0
        for line in lines:
            size += len(line)
            check_size(file, size)
            if '" ' in line:
                line = quoted.sub(lambda cell: cell[0].rstrip(" "), line)
            yield line.removesuffix("\x1a")  # the end-of-file mark of old Windows programs

    reader = csv.reader(unpadded(), delimiter=sep, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {file.name!r} cannot be split ({error}). Look for a stray quote."
        ) from None
