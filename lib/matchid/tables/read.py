"""Choose a reader by the file's extension, and check the arguments."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..inputs import as_list, check_choice, check_count, require_columns
from . import binary, delimited
from .cells import convert_cells
from .limit import check_size

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_EXCEL = (".xlsx", ".xlsm", ".xls")
_LABELLED = (".dta", ".sav", ".zsav")
_PARQUET = (".parquet", ".pq")


def read_table(
    path: str | os.PathLike[str],
    *,
    ids: str | Sequence[str] = (),
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV or TSV (gzipped or not), Excel, Stata, SPSS or Parquet file.

    Most files need no argument but the path. Where a file can be read in two ways, the error or
    warning names the argument that settles it. A file may hold up to 4 GB, once unpacked.

    Parameters
    ----------
    path : str or Path
    ids : str or list of str
        Columns to keep as text, exactly as typed. A column with leading zeros, or with words
        among its numbers, is kept as text anyway.
    missing : str or list of str
        Further spellings of a missing value, such as ``"-99"``. An empty cell and ``.`` are
        always missing. ``NA``, ``NaN``, ``#N/A`` and the like are missing among numbers, but
        are labels among labels.
    encoding : str, optional
        For text that is neither UTF-8 nor UTF-16, such as ``"cp1251"`` or ``"cp932"``.
    sep : str, optional
        The character between a text file's columns.
    decimal : {".", ","}, optional
    header : int, optional
        The line or spreadsheet row that holds the column names, counting from 1.
    sheet : str, optional
        The worksheet to read, where several hold a table.
    value_labels : bool
        Read a Stata or SPSS column as categories if each of its values has a label of its own.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import matchid
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "WAGES.CSV")
    ...     _ = path.write_text("Wages in 2020\\n\\nworker;wage\\n007;1,5\\n7;.\\nNA;2,25\\n")
    ...     matchid.read_table(path)
      worker  wage
    0    007  1.50
    1      7   NaN
    2     NA  2.25
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(file)!r}. Check its name and folder.")
    check_size(file, file.stat().st_size)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header is not None:
        check_count("header", header)
    ids, missing = as_list(ids), [str(word) for word in as_list(missing)]

    name = file.name.lower()
    point = None  # stays so for a file that brings its own types
    if name.removesuffix(".gz").endswith(_TEXT):
        table, sep = delimited.read_delimited(file, encoding, sep, header)
        point = "doubtful" if sep == ";" else "usual"
    elif name.endswith(_EXCEL):
        table, point = binary.read_excel(file, sheet, header), "certain"
    elif name.endswith(_LABELLED):
        table = binary.read_labelled(file, encoding, value_labels)
    elif name.endswith(_PARQUET):
        table = binary.read_parquet(file)
    else:
        known = ", ".join(_TEXT + _EXCEL + _LABELLED + _PARQUET)
        raise InputError(f"Cannot tell the format of {file.name!r}. Use one of {known} or .csv.gz.")

    if table.empty:
        raise InputError(f"{file.name!r} is empty: it has no rows of data.")
    require_columns(table, [*table.columns[table.columns.duplicated(keep=False)], *ids])
    if point is None:
        return binary.tidy_typed(table, ids, missing)
    return convert_cells(table, ids, missing, decimal, point)
