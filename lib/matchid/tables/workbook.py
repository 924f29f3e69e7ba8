"""Read Excel workbooks, keeping numeric cells as the stored numbers and text cells as text."""

import re
import zipfile
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError
from ..ids import GAPS, as_text
from ..inputs import warn
from .column import Column
from .grid import SAMPLE_ROWS, find_header, name_columns
from .numbers import Notation, parse_numbers, warn_missing_words
from .source import check_memory, chosen_names, chunks

_BYTES_PER_CELL = 100  # the reader allocates each cell, which then becomes a Python object
# Rough allowances, which only decide how early a workbook too large for memory is refused.
_COPIES_OF_FILE = 10  # memory needed, as a multiple of the size on disk
_COPIES_OF_XML = 3  # memory needed, as a multiple of the unzipped size
_VAST = 20_000_000  # cells, which take minutes to allocate even if they are empty
_SPARSE = 100  # cells per value, beyond which we blame a huge sheet's size on stray values
_FILLED = re.compile(rb""" r=["']([A-Z]+)(\d+)["'][^<>/]*>\s*<(?!/)""")  # a cell with a value
# A formula with no saved value. One whose saved value is an empty text is in a cell of type "str".
_UNCALCULATED = re.compile(rb'<f(?<!t="str"><f)\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_WORKSHEET = re.compile(r"xl/worksheets/[^/]+\.xml")


def read_workbook(file: Path, sheet: str | int | None, header: int | None) -> pd.DataFrame:
    """Return a worksheet's table as Python objects, indexed by the spreadsheet's row numbers."""
    _check_size(file, every_sheet=sheet is None)
    chosen = _choose_sheet(file, sheet)
    _warn_uncalculated_formulas(file)
    check_memory(file, chosen.total_height * chosen.total_width * _BYTES_PER_CELL)  # for .xls
    rows = chosen.to_python(skip_empty_area=False)
    # A cell merged down belongs to each of its rows. One merged across is a title.
    for (top, left), (bottom, _) in chosen.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    trimmed = [[(c.strip() or None) if isinstance(c, str) else c for c in row] for row in rows]
    cells = pd.DataFrame(trimmed, range(1, len(rows) + 1), dtype=object)
    cells = cells.dropna(how="all").loc[header or 1 :]
    sample = [
        (line, ["" if cell is None else as_text(cell) for cell in row])
        for line, *row in cells.head(SAMPLE_ROWS).itertuples()
    ]
    if not sample:
        return pd.DataFrame()
    start = 0 if header else find_header(file, sample)
    return name_columns(file, cells.iloc[start + 1 :], sample[start], bool(header))


def _choose_sheet(file: Path, sheet: str | int | None) -> Any:
    """Return the requested worksheet, or else the only one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with file.open("rb") as raw:  # so that the content decides, whatever the extension
        workbook = CalamineWorkbook.from_filelike(raw)
    names = [each.name for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    sheets = [workbook.get_sheet_by_name(name) for name in chosen_names(sheet, names)]
    tables = [each for each in sheets if min(each.height, each.width) > 1] or sheets[:1]
    if len(tables) > 1:
        raise InputError(
            f"{file.name!r} has tables on the sheets {', '.join(repr(t.name) for t in tables)}. "
            f"Choose one, as in sheet={tables[0].name!r}."
        )
    return tables[0]


def type_cells(cells: pd.Series, column: Column, notation: Notation) -> pd.Series:
    """Return a column as numbers or as dates if all its non-missing cells are, or else as text.

    Text cells are parsed as numbers only if the user has given the decimal mark.
    """
    if notation.decimal and not column.as_typed:
        text = cells[[isinstance(cell, str) for cell in cells]].astype(pd.ArrowDtype(pa.string()))
        numbers = parse_numbers(text, column, notation)
        if numbers is not None and not (numbers.abs() > 2**53).any():  # floats would lose digits
            cells = cells.mask(cells.index.isin(text.index), numbers.astype(float).astype(object))
    gap = cells.isna() | cells.isin([*GAPS, *column.blanks, *column.codes])
    kinds = set(map(type, cells[~gap]))
    if kinds and kinds <= {int, float} and not column.is_id:
        if (cells[~gap] % 1 == 0).all():
            warn_missing_words(cells[gap], column)
        return cells.mask(gap).astype(float)
    if kinds and all(issubclass(kind, date) for kind in kinds):
        return pd.Series(np.array(cells.mask(gap, None), "datetime64[us]"), cells.index)
    if str in kinds and any(issubclass(kind, date) for kind in kinds) and not column.is_id:
        column.add_warning(
            "mixed",
            "holds both dates and text, so the whole column was read as text. To get dates, make "
            "every cell a date in the file, or give any word that marks a missing date in "
            f"missing=. To keep the text, pass ids={column.name!r}.",
        )
    return cells.map(as_text, na_action="ignore").astype("string")


def _check_size(file: Path, every_sheet: bool) -> None:
    """Raise an InputError if reading the workbook would exhaust memory, which would abort Python.

    The reader allocates every cell up to the farthest value, so one stray value can fill memory. We
    scan the cells, because the size that a sheet declares may be absent or wrong.
    """
    check_memory(file, _COPIES_OF_FILE * file.stat().st_size)
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        unzipped = sum(member.file_size for member in archive.infolist())
        check_memory(file, _COPIES_OF_XML * unzipped)
        for member in filter(_WORKSHEET.match, archive.namelist()):
            with archive.open(member) as xml:
                cells = [cell for chunk in chunks(xml) for cell in _FILLED.findall(chunk)]
            width = max(map(_position, {letters for letters, _ in cells}), default=0)
            height = max((int(row) for _, row in cells), default=0)
            if every_sheet and width * height > max(_VAST, _SPARSE * len(cells)):
                raise InputError(
                    f"A sheet of {file.name!r} has only {len(cells):,} values, but they extend to "
                    f"row {height:,} and column {width:,}, and reading so large a range would "
                    "fill memory. Delete the stray cells outside the table."
                )
            check_memory(file, width * height * _BYTES_PER_CELL)


def _warn_uncalculated_formulas(file: Path) -> None:
    """Warn of formulas with no saved value, which scripts write and our reader cannot calculate."""
    if not zipfile.is_zipfile(file):
        return
    count = 0
    with zipfile.ZipFile(file) as archive:
        for member in filter(_WORKSHEET.match, archive.namelist()):
            with archive.open(member) as xml:
                count += sum(len(_UNCALCULATED.findall(chunk)) for chunk in chunks(xml))
    if count:
        warn(
            f"{file.name!r} has formulas with no saved value ({count:,} over all its sheets), and "
            "any in the table were read as missing. Open the file in a spreadsheet program and "
            "save it, so that the formulas are calculated."
        )


def _position(letters: bytes) -> int:
    """Return a column's number from its letters, so that A is 1 and AA is 27."""
    return int(sum(26**k * (letter - ord("A") + 1) for k, letter in enumerate(letters[::-1])))
