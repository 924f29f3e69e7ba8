"""Write tables for Stata, spreadsheets, LaTeX and other programs, with IDs and text unchanged."""

import csv
import math
import os
import re
import string
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ..errors import InputError
from ..ids import as_text
from ..inputs import as_pandas, check_count, require_columns, warn
from .tidy import Label, whole_as_integers

# The size limits of the formats.
_EXCEL_ROWS = 1_048_576
_EXCEL_COLUMNS = 16_384
_EXCEL_CHARACTERS = 32_767  # in a cell
_STATA_LONG = 2**31 - 28  # the integers above are its codes for missing values
_OLD_PANDAS_LABELS = 32_000  # characters in a column's labels, in a Stata file from pandas 2
_OLD_PANDAS = pd.__version__.startswith("2.")
# Text that a spreadsheet reads from a CSV file as a formula, number, date, percentage or boolean.
_EVALUATED = re.compile(r"(?i)\s*([=+\-@].*|[$€£(]?[\d.,][\d.,:/e\s+-]*[%)]?|true|false)", re.S)
_MOST_PLACES = 10  # before a small number is written as 1.2e−17
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_MATH = {chr(ord("α") + k): name for k, name in enumerate(_GREEK.split()) if name != "-"} | {
    **{"Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Π": "Pi", "Σ": "Sigma"},
    **{"Φ": "Phi", "Ψ": "Psi", "Ω": "Omega", "≤": "leq", "≥": "geq", "≠": "neq", "∞": "infty"},
}
# These escapes also print correctly under LaTeX's default font encoding.
_TEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {symbol: f"$\\{name}$" for symbol, name in _MATH.items()}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {'"': r"\texttt{\char34}", "−": "$-$", "\n": " ", "\r": " "}
)


def write_table(
    table: pd.DataFrame | pd.Series, path: str | os.PathLike[str], *, digits: int = 3
) -> None:
    """Save a table as a Stata, Excel, LaTeX, CSV or Parquet file, without changing its IDs.

    Parameters
    ----------
    table : pandas.DataFrame or pandas.Series
        The table to save, such as ``fit.tidy()``. Its index is saved as columns, unless it only
        counts the rows. For a regression table of several fits, use ``maketables.ETable``.
    path : str or pathlib.Path
        The file to write, which is replaced if it exists. Its extension gives the format.

        ``.dta``
            A file for Stata 14 or later. A column that :func:`read_table` read with value labels
            gets its original codes and labels back. Other categories are saved as text, as are IDs
            too long for a double. A column name that Stata forbids is changed, with a warning.
        ``.xlsx``
            An Excel workbook. Text is never evaluated as a formula, and whole numbers of more than
            15 digits are saved as text.
        ``.tex``
            A LaTeX ``tabular`` for the ``booktabs`` package, with all text escaped.
        ``.csv``, ``.parquet``
            Files for other programs. A spreadsheet that opens a CSV file changes text such as
            ``007`` or ``=1+1``, so you are warned if the table has any.
    digits : int, default 3
        The number of decimal places in a LaTeX table. A number too small to show at that precision
        gets two significant digits instead. The other formats are not rounded.

    Raises
    ------
    InputError
        If the extension is not one of those above, if the format cannot hold the table, or if the
        file cannot be written.

    Warns
    -----
    UserWarning
        If a name or a value has to be changed for Stata, or if a spreadsheet would change a value
        on opening the CSV file.

    See Also
    --------
    read_table : Read a data file without changing its IDs.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import matchid
    >>> table = pd.DataFrame(
    ...     {"age": ["<25", "25+"], "estimate": [-0.5, 1.25]}
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ages.tex")
    ...     matchid.write_table(table, path, digits=2)
    ...     print(path.read_text(), end="")
    \\begin{tabular}{lr}
    \\toprule
    age & estimate \\\\
    \\midrule
    \\textless{}25 & $-$0.50 \\\\
    25+ & 1.25 \\\\
    \\bottomrule
    \\end{tabular}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    given = table if isinstance(table, list | tuple) else [table]
    if any(hasattr(type(each), "summary") for each in given):
        raise InputError(
            "write_table saves a table, but was given a result object. Pass one of the result's "
            "tables, such as fit.tidy(). For a regression table of several fits, with standard "
            "errors and significance stars, use the package maketables: maketables.ETable(fits)."
        )
    check_count("digits", digits, minimum=0)
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    writers = {
        ".dta": _write_stata,
        ".xlsx": _write_workbook,
        ".tex": lambda table, file: file.write_text(_latex(table, digits), "utf-8"),
        ".csv": _write_csv,
        ".parquet": lambda table, file: table.to_parquet(file, index=False),
    }
    if suffix not in writers:
        raise InputError(
            f"Cannot tell the format of {file.name!r} from its extension. Use one of "
            f"{', '.join(writers)}."
        )
    frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    try:
        writers[suffix](_flat(as_pandas(frame), keep_row_numbers=suffix != ".tex"), file)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(file)!r} ({error}). Check that its folder exists and is writable, "
            "and that the file is not open in another program."
        ) from None
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, pa.ArrowException) as error:
        raise InputError(
            f"A {suffix} file cannot hold this table ({error}). Convert the column at fault to "
            "numbers or text."
        ) from error


def _flat(table: pd.DataFrame, keep_row_numbers: bool) -> pd.DataFrame:
    """Return the table with its index as columns, and a single string as each column's name."""
    index = table.index
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in table]
    flat = table.set_axis(names, axis=1).reset_index(drop=True)
    numbered = index.name is None and index.dtype.kind in "iu"
    if not numbered or (keep_row_numbers and not index.equals(flat.index)):
        for level, name in reversed(list(enumerate(index.names))):
            values = pd.Series(index.get_level_values(level))
            unnamed = "row" if numbered else "term"
            name = unnamed if name is None else str(name)
            if name not in flat or not values.equals(flat[name]):
                while name in flat:
                    name += "_"
                flat.insert(0, name, values)
    if flat.columns.has_duplicates:
        require_columns(flat, flat.columns)
    for name, values in list(flat.items()):  # mixed types and intervals are saved as text
        levels = getattr(values.dtype, "categories", values)
        if types.infer_dtype(levels) in ("mixed", "mixed-integer", "interval"):
            flat[name] = values.map(as_text, na_action="ignore")
        elif values.dtype == object:
            flat[name] = _labels_as_categories(values)
    return flat.infer_objects()


def _labels_as_categories(values: pd.Series) -> pd.Series:
    """Return a column of value labels as categories again, so that their codes can be saved.

    Appending files turns labelled categories into objects, but each ``Label`` keeps its code.
    """
    if not all(isinstance(value, Label) for value in values.dropna()):
        return values
    levels = pd.Index(values.dropna().drop_duplicates(), object)
    if levels.empty or len({level.code for level in levels}) < len(levels):
        return values  # the files gave one code to several labels, so the codes would merge them
    return values.astype(pd.CategoricalDtype(levels))


def _text(values: pd.Series) -> pd.Series:
    """Return each value as text, with an empty string where it is missing."""
    return pd.Series(
        ["" if pd.isna(v) else as_text(v) for v in values.astype(object)], dtype=object
    )


def _local_times(values: pd.Series) -> pd.Series:
    """Return datetimes without a time zone, which neither Stata nor a spreadsheet can store."""
    return pd.to_datetime(values, cache=False).dt.tz_localize(None)


def _write_stata(table: pd.DataFrame, file: Path) -> None:
    columns = {}
    labels = {}
    dates = {}
    for name, (_, values) in zip(_stata_names(table.columns), table.items(), strict=True):
        if isinstance(values.dtype, pd.CategoricalDtype):
            values, own_labels = _stata_categories(name, values)
            if own_labels:
                labels[name] = own_labels
        if values.dtype.kind == "M":
            values = _local_times(values)
            dates[name] = "td" if values.dt.normalize().equals(values) else "tc"
            if _OLD_PANDAS:  # whose own dates stop at the year 2262
                values = pd.Series(values.to_numpy("datetime64[us]").tolist(), dtype=object)
        elif values.dtype.kind in "iu" and any(float(v) != v for v in values.dropna().tolist()):
            values = _text(values)  # too long for a double
        elif types.is_numeric_dtype(values):
            values = _stata_numbers(name, values)
        else:
            values = _text(values)
        columns[name] = values
    pd.DataFrame(columns).to_stata(
        file, write_index=False, version=118, convert_dates=dates, value_labels=labels
    )


def _stata_categories(name: str, values: pd.Series) -> tuple[pd.Series, dict[int, str]]:
    """Return the codes and labels that a column was read with, or else its values and no labels."""
    levels = values.cat.categories
    labels = {}
    codes: list[Any] = [level.code if isinstance(level, Label) else "" for level in levels]
    if codes and not any(isinstance(code, str) for code in codes):
        if _OLD_PANDAS and sum(len(level) + 1 for level in levels) > _OLD_PANDAS_LABELS:
            warn(
                f"Column {name!r} was saved as numeric codes without its many labels, because "
                "pandas 2 cannot write that much label text to Stata. Upgrade to pandas 3, or "
                "save the labels as text with .astype(str)."
            )
        elif all(code % 1 == 0 and abs(code) < _STATA_LONG for code in codes):
            labels = {int(level.code): str(level) for level in levels}
        levels = pd.Index(codes)
    if levels.dtype.kind == "i":  # so that a missing value leaves them integers
        levels = levels.astype("Int64")
    return pd.Series(levels.array.take(values.cat.codes.to_numpy(), allow_fill=True)), labels


def _stata_numbers(name: str, values: pd.Series) -> pd.Series:
    """Return the column as integers if Stata can store it so, and otherwise as finite doubles."""
    values = pd.Series(values.to_numpy(float, na_value=np.nan))
    if np.isinf(values).any():
        warn(
            f"Column {name!r} has infinite values, which Stata cannot store, so they were saved "
            "as missing. Make them missing to confirm, or write a .parquet file, which keeps them."
        )
        values = values.mask(np.isinf(values))
    if not values.hasnans and values.abs().max() < _STATA_LONG:
        return whole_as_integers(values)
    return values


def _stata_names(names: pd.Index) -> Iterator[str]:
    """Yield a valid Stata name for each column, made of letters, digits and underscores.

    pandas itself deals with names that are too long, and with Stata's other reserved words.
    """
    taken = set(names)
    for name in names:
        valid = "".join(c if c.isalpha() or c in string.digits else "_" for c in name)
        if re.fullmatch(r"(str\d+)?", valid):  # no name, or that of one of its types
            valid = f"_{valid}"
        if valid != name:
            while valid in taken:
                valid += "_"
            taken.add(valid)
            warn(
                f"Column {name!r} was saved as {valid!r}, since Stata does not allow its name. "
                "Rename it first to choose another."
            )
        yield valid


def _write_workbook(table: pd.DataFrame, file: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) >= _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
        raise InputError(
            f"A worksheet cannot hold a table with this many rows and columns, {table.shape}. "
            "Write a .dta or .parquet file instead."
        )
    columns = []
    for name, values in table.items():
        if values.dtype.kind == "M":
            values = _local_times(values)
        cells = values.astype(object)
        long = any(map(_is_long, cells))
        columns.append([name, *(_plain(cell, long) for cell in cells)])
        for text in (cell for cell in columns[-1] if isinstance(cell, str)):
            if len(text) > _EXCEL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(text):
                raise InputError(
                    f"A worksheet cannot hold {text[:40]!r}, in column {name!r}, because the text "
                    "is too long for a cell or contains a control character. Edit that value, or "
                    "write a .parquet file instead."
                )

    def typed(value: Any) -> Any:
        if isinstance(value, str):  # in which Excel would take _x0041_ for a character's code
            value = WriteOnlyCell(sheet, re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", value))
            value.data_type = "s"
            value.number_format = "@"  # text, even when it is edited
        elif isinstance(value, float):  # openpyxl would round it to 16 digits
            value = WriteOnlyCell(sheet, repr(float(value)))
            value.data_type = "n"
        return value

    with file.open("wb") as out:
        workbook = Workbook(write_only=True)
        sheet = workbook.create_sheet("table")
        for row in zip(*columns, strict=True):
            sheet.append([typed(value) for value in row])
        workbook.save(out)


def _plain(cell: Any, long: bool) -> Any:
    """Return a cell's value in a type that a worksheet can store."""
    if pd.isna(cell):
        return None
    if isinstance(cell, pd.Timestamp) and 1900 < cell.year <= 9999:
        return cell.date() if cell == cell.normalize() else cell.to_pydatetime(warn=False)
    is_number = isinstance(cell, int | float) and not long and math.isfinite(cell)
    return cell if is_number else as_text(cell)


def _write_csv(table: pd.DataFrame, file: Path) -> None:
    # pandas quotes a missing number, which makes it text. A row must not be left wholly empty.
    gap = uuid.uuid4().hex
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, na_rep=gap)
    missing = "" if table.shape[1] > 1 else '""'
    file.write_bytes(text.replace(f'"{gap}"', missing).encode())
    for name, values in table.items():
        cells = [] if values.dtype.kind in "fbM" else values.dropna().unique().tolist()
        for cell in [name, *cells]:
            if _is_long(cell) or (isinstance(cell, str) and _EVALUATED.fullmatch(cell)):
                warn(
                    f"Column {name!r} has {cell!r}, which a spreadsheet may change or evaluate "
                    f"when it opens {file.name!r}. For a spreadsheet, write an .xlsx file."
                )
                return


def _is_long(cell: Any) -> bool:
    """Return whether a cell is a whole number with more digits than a spreadsheet keeps."""
    return isinstance(cell, int) and abs(cell) >= 1e15


def _latex(table: pd.DataFrame, digits: int) -> str:
    """Return a booktabs tabular, with its numbers rounded and its text escaped."""

    def number(value: float) -> str:
        if pd.isna(value):
            return ""
        # Rounding so small a number to ``digits`` places would show zero, or up to twice its value.
        if 0 < abs(value) < 10.0**-digits:
            places = 1 - math.floor(math.log10(abs(value)))  # for two significant digits
            text = f"{value:.1e}" if places > _MOST_PLACES else f"{value:.{places}f}"
        else:
            text = f"{value:z.{digits}f}"
        return text.replace("inf", "∞").replace("-", "−")

    def row(cells: Iterable[str]) -> str:
        # Braces keep -- from becoming a dash, and [ or * from being read as part of a line break.
        line = " & ".join(cell.translate(_TEX) for cell in cells)
        return re.sub(r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)|^(?=\s*[\[*])", "{}", line) + r" \\"

    alignment = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    columns = [
        map(number, values) if values.dtype.kind == "f" else _text(values)
        for _, values in table.items()
    ]
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        row(table.columns),
        r"\midrule",
        *map(row, zip(*columns, strict=True)),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
