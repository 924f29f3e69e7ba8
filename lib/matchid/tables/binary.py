"""Excel, Stata, SPSS and Parquet files. Their readers are imported only when needed."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from pandas.api import types

from ..errors import InputError
from ..inputs import check_choice
from .cells import as_text
from .grid import table_from_records
from .limit import check_size

_BYTES_PER_VALUE = 8


def read_excel(file: Path, sheet: str | None, header: int | None) -> pd.DataFrame:
    """A worksheet's table as text, so that it is typed by the same rules as a CSV file."""
    with _reading(file, "an Excel workbook"):
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                check_size(file, sum(member.file_size for member in archive.infolist()))
        with pd.ExcelFile(file) as workbook:
            if sheet is not None:
                check_choice("sheet", sheet, workbook.sheet_names)
            names = workbook.sheet_names if sheet is None else [sheet]
            sheets = pd.read_excel(workbook, names, header=None, dtype=object, na_filter=False)
    tables = [name for name, cells in sheets.items() if min(cells.shape) > 1]
    if len(tables) > 1:
        raise InputError(
            f"{file.name!r} has tables on the sheets {', '.join(map(repr, tables))}. "
            f"Choose one, as in sheet={tables[0]!r}."
        )
    cells = sheets[tables[0] if tables else names[0]].map(str, na_action="ignore").fillna("")
    return table_from_records(file, enumerate(cells.to_numpy().tolist(), start=1), header)


def read_labelled(file: Path, encoding: str | None, value_labels: bool) -> pd.DataFrame:
    """A Stata or SPSS file, with each of its missing-value codes read as missing."""
    import pyreadstat

    is_stata = file.suffix.lower() == ".dta"
    read = pyreadstat.read_dta if is_stata else pyreadstat.read_sav
    with _reading(file, "a Stata file" if is_stata else "an SPSS file"):
        _, meta = read(file, metadataonly=True, encoding=encoding)
        check_size(file, (meta.number_rows or 0) * len(meta.column_names) * _BYTES_PER_VALUE)
        table, meta = read(file, encoding=encoding)
    for name, column in table.items():
        labels = meta.variable_value_labels.get(name, {}) if value_labels else {}
        seen = (
            {code: labels.get(code) for code in sorted(column.dropna().unique())} if labels else {}
        )
        # Partial labels mark special values of a quantity, and shared labels would merge IDs.
        if seen and None not in seen.values() and len(set(seen.values())) == len(seen):
            table[name] = pd.Categorical(column.map(seen), categories=list(seen.values()))
        elif types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
            table[name] = _whole_as_integers(column.astype(float))
    return table


def read_parquet(file: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _reading(file, "a Parquet file"), pq.ParquetFile(file) as parquet:
        meta = parquet.metadata
        check_size(file, meta.num_rows * meta.num_columns * _BYTES_PER_VALUE)
        check_size(file, sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups)))
        # By default, integers with gaps become floats and long IDs lose digits.
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        table = parquet.read().to_pandas(types_mapper=exact.get)
        table = table.reset_index(drop=not any(table.index.names))
    gapless = {
        name: column.dtype.numpy_dtype
        for name, column in table.items()
        if column.dtype in exact.values() and not column.hasnans
    }
    return table.astype(gapless)


def tidy_typed(table: pd.DataFrame, ids: Sequence[str], missing: Sequence[str]) -> pd.DataFrame:
    """Apply the rules for spaces, missing values and IDs to a file that brings its own types."""
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    for name, column in table.items():
        if name in ids or types.infer_dtype(column) == "string":
            text = column.astype("string").str.strip()
            table[name] = as_text(text.mask(text.isin(["", ".", *missing])))
        elif (absent := column.isin([*missing, *codes])).any():
            table[name] = column.astype("Int64" if column.dtype.kind == "i" else column.dtype).mask(
                absent
            )
    return table


def _whole_as_integers(column: pd.Series) -> pd.Series:
    """SPSS, and often Stata, store IDs as floats."""
    values = column.dropna()
    if values.empty or not ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return column
    return column.astype("Int64" if column.hasnans else "int64")


@contextmanager
def _reading(file: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(
            f"Cannot read {file.name!r} as {kind} ({error}). Check its extension, or save it again."
        ) from error
