"""Choose a reader by the file's extension, then convert and clean each column separately."""

import codecs
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..ids import as_text
from ..inputs import as_list, check_choice, check_count, require_columns, warn
from .binary import DateUnits, Labels, read_parquet, read_r, read_statistical
from .column import Column
from .dates import counts_as_dates, digits_as_dates
from .delimited import read_delimited
from .numbers import Notation, parse_numbers
from .source import reading, reading_threads, unpacked
from .tidy import apply_labels, blank_codes, is_text, tidy_text, whole_as_integers
from .workbook import read_workbook, type_cells

Missing = str | float | Sequence[str | float]

_FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "excel"),
    ".dta": "stata",
    **dict.fromkeys((".sav", ".zsav"), "spss"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "r"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    ids: str | Sequence[str] = (),
    missing: Missing | Mapping[str, Missing] = (),
    dates: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV or other text file, or an Excel, Stata, SPSS, SAS, R or Parquet file.

    The file's extension gives its format, and most files need no argument but the path. IDs are
    preserved, so that ``007`` and ``7`` remain different agents. If a file can be read in two ways,
    an error or a warning names the argument that chooses between them.

    Parameters
    ----------
    path : str or pathlib.Path
        The file to read, or a folder of Parquet files. A file may be compressed as ``.gz``,
        ``.bz2`` or ``.xz``, or be the only table in a ``.zip`` archive.
    ids : str or list of str, optional
        The columns to keep as text, exactly as they were typed. A column that has leading zeros, or
        words among its numbers, is kept as text in any case. Words that mean a missing value, such
        as ``NA``, do not count (see the Notes).
    missing : str, number, list or dict, optional
        Further values to read as missing, such as ``-99``. Give a dict to set them column by
        column. A number is recognised even if it is stored as -99.0 or has a value label. The Notes
        list the values that are missing by default.
    dates : dict, optional
        The date format of each named column, as in ``{"hired": "%m/%d/%Y"}``. To keep a column from
        being read as dates, give None as its format, as in ``{"code": None}``. By default dates are
        detected.
    encoding : str, optional
        The encoding of text that is neither UTF-8 nor UTF-16, such as ``"cp1251"`` or ``"cp932"``.
    sep : str, optional
        The character that separates the columns of a text file. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1.234 in which the mark could also separate thousands.
        If you give it, numbers that a worksheet stores as text are converted too.
    header : int, optional
        The line or spreadsheet row that holds the column names, counting from 1. By default it is
        detected, and any title above it is skipped.
    sheet : str or int, optional
        The table to read from a file that holds several. Give the name of a worksheet or of a data
        frame in an ``.RData`` file, or its position, counting from 0.
    value_labels : bool, default True
        If True, a column with value labels, as in Stata or SPSS, is read as categories, provided
        that each of its values has a label of its own. If False, its codes are read.

    Returns
    -------
    pandas.DataFrame
        The file's table, with its own column names and with rows numbered from 0. Columns of dates
        have the type ``datetime64``.

    Raises
    ------
    InputError
        If the file cannot be found or parsed, if it is too ambiguous to read without a further
        argument, or if it would not fit in the memory that this process may use.

    Warns
    -----
    UserWarning
        If the reading rests on a guess, such as whether a date has the day or the month first, or
        if the data look faulty, as when they include a row of totals.

    See Also
    --------
    write_table : Save a table without changing its IDs.
    load_dataset : Load one of the example data sets.

    Notes
    -----
    An empty cell, ``.`` and spreadsheet errors such as ``#N/A`` are always missing. ``NA``,
    ``None`` and similar words, in any letter case, are missing in a column of numbers or dates. In
    a column of text they are kept, because they may be names. The exception is an unquoted ``NA``
    in a file that quotes all its text, as R does, which is missing.

    Examples
    --------
    This file has a title, semicolons, decimal commas and a missing wage.

    >>> import pathlib, tempfile
    >>> import matchid
    >>> text = "Wages in 2020\\n\\nworker;wage\\n007;1,5\\n7;.\\nNA;2,25\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "WAGES.CSV")
    ...     _ = path.write_text(text)
    ...     wages = matchid.read_table(path)
    >>> wages
      worker  wage
    0    007  1.50
    1      7   NaN
    2     NA  2.25
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    given = Path(path).expanduser()
    if not given.exists():
        raise InputError(f"There is no file {str(given)!r}. Check its name and folder.")
    _check_options(dates, encoding, sep, decimal, header)
    ids = as_list(ids)
    formats = dates or {}
    by_column = missing if isinstance(missing, Mapping) else {}

    def request(name: str) -> Column:
        words = missing.get(name) if isinstance(missing, Mapping) else missing
        codes = [as_text(word).strip() for word in as_list(words)]
        return Column(name, name in ids, codes, formats.get(name, ""))

    with reading(given), unpacked(given, tuple(_FORMATS)) as file:
        kind = "parquet" if file.is_dir() else _FORMATS.get(file.suffix.lower())
        notation = Notation(decimal)
        labels = Labels()
        date_units = DateUnits()
        if kind == "text":
            table, notation = read_delimited(file, encoding, sep, decimal, header, request)
        elif kind == "excel":
            table = read_workbook(file, sheet, header)
        elif kind in ("stata", "spss", "sas"):
            table, labels, date_units = read_statistical(file, kind, encoding)
        elif kind == "r":
            table, labels, date_units = read_r(file, sheet)
        elif kind == "parquet":
            table = read_parquet(file)
        else:
            raise InputError(
                f"Cannot tell the format of {file.name!r} from its extension. Use one of "
                f"{', '.join(_FORMATS)}. The file may also be compressed as .zip, .gz, .bz2 or "
                ".xz."
            )
        if table.empty:
            raise InputError(f"{file.name!r} is empty: it has no rows of data.")
        repeated = table.columns[table.columns.duplicated()]
        require_columns(table, [*repeated, *ids, *formats, *by_column])
        if not value_labels:
            labels.clear()
        columns = [request(name) for name in table.columns]
        cells = dict(table.items())
        del table  # so that each column is freed once it is converted

        def convert(column: Column) -> pd.Series:
            values = _convert(cells.pop(column.name), column, kind, notation, labels, date_units)
            values.index = pd.RangeIndex(len(values))
            return values

        with ThreadPoolExecutor(reading_threads()) as pool:
            converted = dict(zip(list(cells), pool.map(convert, columns), strict=True))
    _report(columns)
    return pd.DataFrame(converted, copy=False)


def _check_options(
    dates: object, encoding: str | None, sep: object, decimal: object, header: object
) -> None:
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(f"sep={sep!r} must be one character, such as ';' or '\\t'.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header is not None:
        check_count("header", header)
    if not isinstance(dates, Mapping | None):
        raise InputError(f"dates={dates!r} must give formats, as in {{'hired': '%d/%m/%Y'}}.")
    try:
        codecs.lookup("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is not known. Give an encoding such as 'cp1252'."
        ) from None


def _convert(
    values: pd.Series,
    column: Column,
    kind: str,
    notation: Notation,
    labels: Labels,
    date_units: DateUnits,
) -> pd.Series:
    """Return a raw column converted to numbers, dates, categories or cleaned text."""
    if kind == "excel":
        values = type_cells(values, column, notation)
    elif kind == "text" and not column.as_typed:
        numbers = parse_numbers(values, column, notation)
        if numbers is not None:
            values = numbers
    if is_text(values):
        values = tidy_text(values, column, bare=kind in ("text", "excel"))
    values = blank_codes(values, column)
    if kind not in ("text", "parquet"):
        values = whole_as_integers(values)
    if column.name in date_units:
        values = counts_as_dates(values, column, *date_units[column.name])
    elif column.name in labels:
        values = apply_labels(values, column, labels[column.name])
    if is_text(values):
        return values
    if values.dtype.kind == "M" and not column.is_id:
        return blank_codes(values, column).dt.as_unit("us")
    if column.as_typed:
        return tidy_text(values, column)
    if values.dtype.kind == "i":
        return digits_as_dates(values, column, convert=kind == "text")
    return values


def _report(columns: list[Column]) -> None:
    """Issue one warning of each kind, because a survey can have the same issue in every column."""
    for kind in dict.fromkeys(kind for column in columns for kind in column.warnings):
        first, *others = (column for column in columns if kind in column.warnings)
        message = first.warnings[kind]
        if others:
            names = ", ".join(repr(column.name) for column in others)
            message += f" The same issue arises in {names}."
        warn(message)
