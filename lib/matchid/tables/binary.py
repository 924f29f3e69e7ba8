"""Read the formats that store their columns' types: Stata, SPSS, SAS, R and Parquet.

Each format's reader is imported only when it is needed.
"""

import codecs
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .source import check_memory, chosen_names, chunks

_SAS_TIMES = (
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DAYS = (
    r"DATE|(WORD|WEEK)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|MONYY|YYMON|YEAR"
    r"|QTRR?|MONTH|(MON|DOW)NAME|(WEEK|JUL)?DAY|(YY)?WEEK[UVW]|JULIAN|PDJUL[GI]|NENGO|MINGUO"
    r"|H(EB)?DATE|([BE]|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)"
)
# The origin and unit of the numbers that a display format shows as dates.
_DATE_UNITS = {
    "stata": {
        r"%-?(td|d)": ("1960", "D"),
        r"%-?t[cC]": ("1960", "ms"),
        **{f"%-?t{unit}": ("1960", unit) for unit in "wmqh"},
    },
    "spss": {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": ("1582-10-14", "s")},
    "sas": {  # to the end of the name, since a user's own format may be called YEARGRP
        rf"(?i)({_SAS_TIMES})[\d.]*$": ("1960", "s"),
        rf"(?i)({_SAS_DAYS})[\d.]*$": ("1960", "D"),
    },
}
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}
_R_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled")
_BYTES_PER_VALUE = 48  # pyreadstat holds each value as a Python object while it reads
_BYTES_PER_R_STRING = 500  # rdata holds each string as several Python objects
_COPIES_OF_R_FILE = 4  # the memory needed to parse an R file, as a multiple of its size
_COPIES_OF_TEXT = 7  # the memory needed to clean a Parquet file's text, as a multiple of its size
_MEASURED_ROWS = 100  # few enough to fit in memory, however long their text
_R_STRING = re.compile(rb"\0(\x04\0|\0[\0\x40\x80])\x09(\0\0|\xff\xff)")  # a string's header

Labels = dict[str, Mapping[Any, str]]  # by column, the text for each code
DateUnits = dict[str, tuple[str, str]]  # by column, the origin and unit of its dates
Stored = tuple[pd.DataFrame, Labels, DateUnits]  # a table, its value labels and its date units


def read_statistical(file: Path, program: str, encoding: str | None) -> Stored:
    """Read a Stata, SPSS or SAS file, treating its own missing-value codes as missing."""
    import pyreadstat

    suffix = file.suffix.lower()[1:]
    read = getattr(pyreadstat, "read_" + {"zsav": "sav", "xpt": "xport"}.get(suffix, suffix))
    if encoding is not None:  # Python knows more names than ReadStat's converter does
        name = codecs.lookup(encoding).name.replace("_", "-").replace("iso8", "iso-8")
        encoding = _ICONV_NAMES.get(name, name)
    _, meta = read(str(file), metadataonly=True, encoding=encoding)
    n_stated = (meta.number_rows or 0) * len(meta.column_names)
    n_values = n_stated or file.stat().st_size / 8  # if it states no size, count 8 bytes a value
    check_memory(file, n_values * _BYTES_PER_VALUE)
    table, meta = read(str(file), encoding=encoding, disable_datetime_conversion=True)
    date_units = DateUnits()
    for name, storage in meta.readstat_variable_types.items():
        if storage == "string":
            continue
        table[name] = table[name].astype(np.float32 if storage == "float" else float)
        for pattern, date_unit in _DATE_UNITS[program].items():
            if re.match(pattern, meta.original_variable_types.get(name) or ""):
                date_units.setdefault(name, date_unit)
    return table, meta.variable_value_labels, date_units


def read_r(file: Path, sheet: str | int | None) -> Stored:
    """Read the data frame in an .rds file, or the chosen or only one in an .RData file."""
    import rdata

    with file.open("rb") as raw:
        strings = sum(_R_STRING.subn(b"", chunk)[1] for chunk in chunks(raw))
    check_memory(file, _COPIES_OF_R_FILE * file.stat().st_size + strings * _BYTES_PER_R_STRING)
    constructors: Any = {kind: partial(lambda *parts: parts, kind) for kind in _R_CLASSES}
    expanders = {**rdata.parser.DEFAULT_ALTREP_MAP, b"deferred_string": _as_character}
    with warnings.catch_warnings(action="ignore"):  # rdata warns of each subclass, such as tibble
        found = rdata.read_rds(
            file,
            altrep_constructor_dict=expanders,
            constructor_dict=constructors,
            default_encoding="utf-8",
        )
    _, vectors, about = _choose_frame(file, found, sheet)
    if len(about["names"]) != len(vectors):
        raise InputError(
            f"{file.name!r} has several columns with the same name. Rename all but one."
        )
    if about["row.names"].dtype.kind == "U":
        vectors = {"column 1": about["row.names"], **vectors}
    columns = {}
    labels = Labels()
    date_units = DateUnits()
    for key, vector in vectors.items():
        name = str(key)
        kind, values, about = vector if isinstance(vector, tuple) else ("", vector, {})
        if isinstance(values, list | dict) or np.size(values) != len(values):
            raise InputError(
                f"Column {name!r} of {file.name!r} holds a list, a matrix or a table. In R, drop "
                "it or give each of its parts a column."
            )
        columns[name] = _r_column(kind, values, about)
        if kind in ("Date", "POSIXct"):
            date_units[name] = ("1970", "D" if kind == "Date" else "s")
        elif kind == "haven_labelled" and hasattr(named := about.get("labels"), "coords"):
            labels[name] = dict(zip(named.values, named[named.dims[0]].values, strict=True))
    return pd.DataFrame(columns), labels, date_units


def _choose_frame(file: Path, found: Any, sheet: str | int | None) -> Any:
    """Return the requested data frame among the R objects ``found``, or else the only one."""
    objects = found if isinstance(found, dict) else {file.stem: found}
    frames = {
        str(name): each
        for name, each in objects.items()
        if isinstance(each, tuple) and each[0] == "data.frame"
    }
    if not frames:
        raise InputError(
            f"{file.name!r} holds no data frame. In R, convert the table with as.data.frame() and "
            "save it with saveRDS()."
        )
    first, *others = chosen_names(sheet if objects is found else None, list(frames))
    if others:
        raise InputError(
            f"{file.name!r} holds {len(frames)} data frames, {', '.join(map(repr, frames))}. "
            f"Choose one, as in sheet={first!r}."
        )
    return frames[first]


def _as_character(state: Any) -> Any:
    """Expand a result of R's as.character, which R saves as numbers to be converted on loading.

    rdata's own expansion gives the wrong text for NA and for integers.
    """
    import rdata

    numbers, penalty = state.value
    floats = np.ma.filled(numbers.value.astype(float), np.nan)
    levels, codes = np.unique(floats, return_inverse=True)
    if numbers.value.dtype.kind == "i":
        penalty = replace(penalty, value=99)  # R's scipen, which prevents scientific notation
    distinct = replace(state, value=(replace(numbers, value=levels), penalty))
    info, texts = rdata.parser.DEFAULT_ALTREP_MAP[b"deferred_string"](distinct)
    if np.isnan(levels).any():  # which sorts last
        texts[-1].value = None
    return info, [texts[code] for code in codes]


def _r_column(kind: str, values: Any, about: Mapping[str, Any]) -> Any:
    """Return an R vector as a column, with R's missing values applied.

    The vector may also be a matrix of one column, such as scale() returns.
    """
    absent = np.ma.getmaskarray(values).ravel()
    values = np.ma.getdata(values).ravel()
    if kind == "factor":  # of which NA may be a level
        codes, levels = pd.factorize(about["levels"])
        positions = np.where(absent, 0, values)  # R counts its levels from 1
        return pd.Categorical.from_codes(np.append(-1, codes)[positions], levels)
    if kind == "integer64":  # whose bits R keeps in a double
        values = values.astype(float).view(np.int64)
        absent = values == np.iinfo(np.int64).min
    column = pd.Series(values.astype(np.int64) if values.dtype.kind == "i" else values)
    absent = absent | column.isin(about.get("na_values", ()))  # declared missing in SPSS
    if "na_range" in about:
        absent |= column.between(*about["na_range"])
    if not absent.any():
        return column
    if values.dtype != float:  # so that integers stay integers
        column = column.convert_dtypes()
    return column.mask(absent)


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file or a folder of them, making columns of subfolders like ``year=2020``."""
    import pyarrow.parquet as pq

    files = [path] if path.is_file() else _parts(path)
    check_memory(path, sum(map(_parquet_memory, files)), for_arrow=True)
    keys = _folder_keys(path, files)
    parts = []
    for k, file in enumerate(files):
        with pq.ParquetFile(file) as parquet:
            part = parquet.read()
        for name in keys.columns.difference(part.column_names):
            part = part.append_column(name, pa.repeat(pa.array(keys[name])[k], len(part)))
        parts.append(part)
    arrow = pa.concat_tables(parts, promote_options="permissive")
    for k, field in enumerate(arrow.schema):
        if pa.types.is_decimal(field.type):
            arrow = arrow.set_column(k, field.name, _from_decimals(arrow[k]))
    return _to_pandas(arrow)


def _folder_keys(path: Path, files: list[Path]) -> pd.DataFrame:
    """Return the partition keys in folder names such as ``year=2020``, with one row per file."""
    folders = [
        dict(unquote(f).split("=", 1) for f in file.relative_to(path).parts[:-1] if "=" in f)
        for file in files
    ]
    keys = pd.DataFrame(folders, dtype=object).replace("__HIVE_DEFAULT_PARTITION__", None)
    for name, values in keys.items():
        whole = values.dropna().str.fullmatch("0|-?[1-9][0-9]{0,17}").all()
        keys[name] = values.astype("string").astype("Int64" if whole else "string")
    return keys


def _from_decimals(decimals: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return decimals as floats or integers, or as text if they are integers of over 18 digits."""
    digits = decimals.cast(pa.string())  # by way of text, which rounds correctly
    if decimals.type.scale:
        return digits.cast(pa.float64())
    longest = pc.max(pc.utf8_length(digits)).as_py() or 0
    return digits if longest > 18 else digits.cast(pa.int64())


def _to_pandas(arrow: pa.Table) -> pd.DataFrame:
    """Return a DataFrame with every digit kept, and any saved pandas index as its first columns."""
    # By default, integers with missing values become floats, and long IDs lose digits.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    table = arrow.to_pandas(types_mapper=exact.get, date_as_object=False)
    for level, name in enumerate(table.index.names):
        values = table.index.get_level_values(level)
        only_counts_rows = name is None and values.dtype.kind in "iu"
        if name not in table.columns and not only_counts_rows:
            table.insert(min(level, table.shape[1]), name or f"column {level + 1}", values)
    plain = {}
    for name, column in table.items():
        if column.dtype in exact.values() and not column.hasnans:
            plain[name] = column.dtype.numpy_dtype
        elif column.dtype.type is date:  # saved by pandas from an Arrow column
            plain[name] = "datetime64[us]"
    return table.reset_index(drop=True).astype(plain)


def _parquet_memory(file: Path) -> float:
    """Estimate the bytes needed to read a file.

    Parquet stores repeated text only once, so we measure the size of the first rows in memory.
    """
    import pyarrow.parquet as pq

    with pq.ParquetFile(file) as parquet:
        meta = parquet.metadata
        first = next(parquet.iter_batches(_MEASURED_ROWS), None)
    row_bytes = first.nbytes / len(first) if first else 0
    needed = 2 * meta.num_rows * max(row_bytes, 8 * meta.num_columns)  # in Arrow and in pandas
    for group, k in product(range(meta.num_row_groups), range(meta.num_columns)):
        part = meta.row_group(group).column(k)
        copies = _COPIES_OF_TEXT if part.physical_type == "BYTE_ARRAY" else 1
        needed += copies * part.total_uncompressed_size
    return float(needed)


def _parts(folder: Path) -> list[Path]:
    """Return the Parquet files in a folder and its subfolders, without the hidden ones."""
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder.name!r} is a Delta table, whose files may include old versions of its rows. "
            "Export the current version as plain Parquet, and read that."
        )
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(p[0] in "._" for p in file.relative_to(folder).parts)
    ]
    if not files or any(file.suffix.lower() not in (".parquet", ".pq", "") for file in files):
        raise InputError(
            f"{folder.name!r} is a folder, and a folder can be read only if it holds Parquet "
            "files and nothing else. Give the path of one file instead."
        )
    return files
