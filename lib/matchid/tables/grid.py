"""Find the table in rows of text cells: its header, under any title, and its body."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from ..errors import InputError

Record = tuple[int, Sequence[str]]  # a line number, and that line's cells

SAMPLE_ROWS = 200
_CHUNK_CELLS = 200_000
_TOTALS = ("total", "totals", "grand total", "sum")


def table_from_records(file: Path, records: Iterable[Record], header: int | None) -> pd.DataFrame:
    """A table of trimmed text, indexed by line number, without its empty rows and margins."""
    rows = (
        (line, cells) for line, cells in records if line >= (header or 0) and "".join(cells).strip()
    )
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        return pd.DataFrame()
    start = 0 if header else _find_header(file, sample)
    header_line, names = sample[start]
    names = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
    while not names[-1] and len(names) > _usual_width(sample[start:]):
        names.pop()  # a stray separator after the header alone

    body, chunks = chain(sample[start + 1 :], rows), []
    while not (chunk := _next_chunk(file, body, names)).empty:
        chunks.append(chunk)
    if not chunks:
        return pd.DataFrame()
    table = pd.concat(chunks).apply(lambda column: column.str.strip())

    used = [k for k, name in enumerate(names) if name or (table[k] != "").any()]
    # pandas and R leave their row labels, the first column, without a name.
    unnamed = [k for k in used[1:] if not names[k]]
    if unnamed and not header:
        raise InputError(
            f"Line {header_line} of {file.name!r} looks like the header, but gives column "
            f"{unnamed[0] + 1} no name. Say which line holds the names, as in header={header_line}."
        )
    if any(cell.casefold().rstrip(":") in _TOTALS for cell in table.iloc[-1]):
        warnings.warn(
            f"Line {table.index[-1]} of {file.name!r} looks like a row of totals. It was kept; "
            "drop it with .iloc[:-1] if it is not an observation.",
            stacklevel=4,
        )
    return table[used].set_axis([names[k] or f"column {k + 1}" for k in used], axis=1)


def _next_chunk(file: Path, body: Iterator[Record], names: Sequence[str]) -> pd.DataFrame:
    # One flat list, because a list for each row would keep the garbage collector busy.
    lines, flat, width = [], list[str](), len(names)
    for line, cells in islice(body, _CHUNK_CELLS // width + 1):
        lines.append(line)
        flat += cells if len(cells) == width else _fit(file, line, cells, names)
    return pd.DataFrame({k: flat[k::width] for k in range(width)}, lines, dtype="string[pyarrow]")


def _usual_width(sample: Sequence[Record]) -> int:
    return Counter(len(cells) for _, cells in sample).most_common(1)[0][0]


def _find_header(file: Path, sample: Sequence[Record]) -> int:
    """The first row that fills most of the columns; a title or a note fills one or two."""
    filled = [[cell.strip() for cell in cells if cell.strip()] for _, cells in sample]
    widest = min(max(map(len, filled)), _usual_width(sample[len(sample) // 2 :]))

    def is_title(k: int) -> bool:
        if len(filled[k]) >= widest:
            return False
        # A title with a comma in it is told from a header by the full row of names below it.
        names_follow = any(
            len(row) == widest and not _numbers(row) for row in filled[k + 1 : k + 2]
        )
        return (
            2 * len(filled[k]) <= widest
            or filled[k][0].startswith("#")
            or (len(sample[k][1]) < widest and names_follow)
        )

    start = next(k for k in range(len(sample)) if not is_title(k))
    if 2 * _numbers(filled[start]) > len(filled[start]):
        raise InputError(
            f"Line {sample[start][0]} of {file.name!r} holds numbers where the column names should "
            f"be. Add a header, or pass header={sample[start][0]} if those are the names."
        )
    return start


def _numbers(cells: Sequence[str]) -> int:
    return int(pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").count())


def _fit(file: Path, line: int, cells: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    """Allow a row to differ from the header by empty cells at the end, and no more."""
    if "".join(cells[len(names) :]).strip() or any(names[len(cells) :]):
        raise InputError(
            f"Line {line} of {file.name!r} has {len(cells)} cells where the header has "
            f"{len(names)}; it starts with {cells[0][:40]!r}. Mend or remove that line, or pass "
            "sep= or header= if the separator or the header was misjudged."
        )
    return [*cells, *[""] * len(names)][: len(names)]
