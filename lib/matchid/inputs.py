"""Checks and conversions of what users pass in, shared by the estimators."""

import re
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable, Sequence
from difflib import get_close_matches
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api import types

from .arrays import Floats, Integers
from .errors import InputError
from .ids import as_text, clean, missing_codes, placeholders, rounded_numbers, rounded_text

Columns = Hashable | Sequence[Hashable]

# A message should fit in a few lines.
_MOST_LISTED = 8
_MOST_OFFERED = 12
_BETWEEN = ("matchid.", "maketables.", "functools")  # a warning's location skips these modules
_NUMERAL = re.compile(r"[-+−$€£\s]*[.,]?\d[\d.,\s]*([eE][-+]?\d+)?[%$€£\s]*")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the library it arises."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_BETWEEN):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def as_list(names: object) -> list[Any]:
    """Return a list, given one name, several names or None."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def listed(names: Iterable[object], chosen: Iterable[object] | None = None) -> str:
    """Return the names, or those where ``chosen`` is true, in the form 'a', 'b' and 'c'."""
    if chosen is not None:
        names = compress(names, chosen)
    quoted = [repr(name) for name in names]
    if len(quoted) > _MOST_LISTED:
        quoted[_MOST_LISTED:] = [f"{len(quoted) - _MOST_LISTED} more"]
    if len(quoted) > 1:
        return f"{', '.join(quoted[:-1])} and {quoted[-1]}"
    return "".join(quoted)


def suggestion(name: object, options: Iterable[object]) -> str:
    """Return a sentence that suggests the option nearest to a misspelt name, or lists them all."""
    spellings = {str(option).casefold(): option for option in options}
    nearest = get_close_matches(str(name).casefold(), spellings, n=1)
    if nearest:
        return f"Did you mean {spellings[nearest[0]]!r}?"
    shown = ", ".join(repr(option) for option in list(spellings.values())[:_MOST_OFFERED])
    if len(spellings) > _MOST_OFFERED:
        return f"Choose from {shown}, ..."
    return f"Choose from {shown}."


def check_choice(argument: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{argument}={value!r} is not known. {suggestion(value, options)}")


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.95.")


def check_count(argument: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{argument}={value!r} must be a whole number of at least {minimum}.")


def as_pandas(data: Any) -> pd.DataFrame:
    """Return a pandas or polars frame as a pandas DataFrame.

    Every estimator passes its data through this function. Call it only once, because it runs a lazy
    polars query, which may return its rows in a different order each time.
    """
    if isinstance(data, pd.DataFrame):
        return data
    polars = sys.modules.get("polars")  # whoever has such a frame has imported it
    if polars is None or not isinstance(data, polars.DataFrame | polars.LazyFrame):
        raise InputError(
            f"data must be a pandas DataFrame or a polars one, not a {type(data).__name__}. "
            "matchid.read_table(path) reads one from a file."
        )
    columns = {column.name: _from_polars(column, polars) for column in data.lazy().collect()}
    return pd.DataFrame(columns, copy=False)


def _from_polars(column: Any, polars: Any) -> pd.Series:
    """Return a polars column as a pandas Series, without losing any digit or value."""
    if re.search(r"Int128|Time\b", str(column.dtype)):  # lost on the way through Arrow
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.has_nulls():  # as floats, long IDs would merge
        return pd.Series(column.fill_null(0).to_numpy()).convert_dtypes().mask(column.is_null())
    if column.dtype == polars.Categorical:  # whose order is arbitrary
        return column.cast(polars.String).to_pandas().astype("category")
    return column.to_pandas()


def require_columns(data: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Raise an InputError unless the table has rows and holds each named column exactly once."""
    if len(data) == 0:
        raise InputError("The data is empty: it has no rows.")
    columns = list(data.columns)
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"Give a column's name, not a {type(name).__name__} of its values.")
        if name not in columns:
            if name is not None and name in data.index.names:
                hint = "It is in the index, so call .reset_index() on the data first."
            else:
                hint = suggestion(name, columns)
            raise InputError(f"The data has no column {name!r}. {hint}")
        if columns.count(name) > 1:
            raise InputError(f"The data has several columns named {name!r}. Rename all but one.")


def row_name(data: pd.DataFrame, position: int) -> str:
    """Return a row's name for a message: its index label, and its position if labels repeat."""
    label = data.index[position : position + 1].tolist()[0]
    if data.index.is_unique:
        return f"row {label!r}"
    return f"row {label!r} (position {position})"


def numeric_column(data: pd.DataFrame, name: Hashable, hint: str = "") -> Floats:
    """Return a column as floats, with NaN where it is missing.

    The array may share memory with the user's data, so do not modify it.
    """
    column = data[name]
    held = getattr(column.dtype, "categories", column).dtype
    if held.kind in "cmM":
        raise InputError(f"Column {name!r} holds {held} values. Convert it to numbers.")
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, stray = _parse_numbers(column)
        if stray.any():
            remedy = f"Correct it, or make it missing. {hint}".strip()
            if isinstance(column.dtype, pd.CategoricalDtype):
                remedy += (
                    " If the column came from a file with value labels, read its numeric codes "
                    "with read_table(..., value_labels=False)."
                )
            raise _stray_text(data, name, stray, remedy)
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"Column {name!r} is infinite in {row_name(data, int(infinite.argmax()))}. Correct "
            "that value, or make it missing."
        )
    return values


def is_categorical(data: pd.DataFrame, name: Hashable) -> bool:
    """Return whether a covariate holds categories rather than quantities.

    A text column that is mostly numbers raises an error. Otherwise one stray word would turn a
    quantity into a set of dummies, one for each of its values.
    """
    column = data[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    _, stray = _parse_numbers(column)
    if stray.any():
        if _looks_numeric(column).sum() > column.count() / 2:
            remedy = (
                "Correct it or make it missing. If the column holds categories, convert it with "
                ".astype('category')."
            )
            raise _stray_text(data, name, stray, remedy)
        return True
    # Bare digits kept as text ("007") are labels. Other numbers are quantities, even as text.
    levels = column.dropna().unique()
    if not all(isinstance(level, str) and level.isdigit() for level in levels):
        return False
    if len(levels):
        warn(
            f"Column {name!r} holds digits as text, such as {min(levels)!r}, so each value is "
            "treated as a separate category. To confirm this, convert the column with "
            ".astype('category'), or use pandas.to_numeric if it is a quantity."
        )
    return True


def id_codes(
    data: pd.DataFrame, names: Sequence[Hashable], keep_blanks: bool = False
) -> tuple[Integers, pd.DataFrame]:
    """Return an integer code for each row's ID, and a table of the distinct IDs in sorted order.

    The code is -1 where an ID is missing or blank. Pass ``keep_blanks`` for a covariate, in which a
    blank, such as an unticked box, is a category. Suspicious IDs draw a warning, under the rules in
    the module ``ids``.
    """
    codes, levels = _factorize_ids(data, names[0], keep_blanks)
    for name in names[1:]:
        part, part_levels = _factorize_ids(data, name, keep_blanks)
        known = (codes >= 0) & (part >= 0)
        # Renumbering after each column keeps the product below rows squared, so within int64.
        renumbered, levels = pd.factorize((codes * len(part_levels) + part)[known], sort=True)
        codes = np.full(len(data), -1, dtype=np.int64)
        codes[known] = renumbered
    example_row = np.empty(len(levels) + 1, dtype=np.int64)  # the spare slot takes the -1 codes
    example_row[codes] = np.arange(len(data))
    return codes, data[list(names)].iloc[example_row[:-1]].reset_index(drop=True)


def doubt_numeric_ids(name: Hashable, ids: np.ndarray, is_covariate: bool = False) -> None:
    """Warn if sorted, distinct numeric IDs have lost digits or include a missing-value code."""
    if message := rounded_numbers(ids):
        warn(f"Column {name!r} {message}")
    if not is_covariate:  # a covariate's category may well be -1, as in an event study
        _warn_sentinel_codes(name, ids)


def _warn_sentinel_codes(name: Hashable, ids: np.ndarray) -> None:
    if codes := missing_codes(ids):
        warn(
            f"Column {name!r} has {listed(codes)} among its IDs, which looks like a code for a "
            "missing value. All the rows with such a code count as one agent or group, which "
            "distorts every result that uses this column. Make the code missing if that is what "
            "it means, or else renumber it."
        )


def _factorize_ids(
    data: pd.DataFrame, name: Hashable, keep_blanks: bool
) -> tuple[Integers, pd.Index]:
    """Return one column's codes and its sorted, distinct IDs, and warn of suspicious IDs."""
    codes, levels = _factorize(data[name], sort=True)
    levels = levels.astype(getattr(levels, "categories", levels).dtype)
    typed = levels.infer_objects()
    if typed.dtype.kind in "iuf":
        finite = typed[abs(typed) < np.inf]
        doubt_numeric_ids(name, np.sort(finite.to_numpy()), is_covariate=keep_blanks)
    if typed.dtype.kind not in "OUS":
        return codes, levels

    labels = _checked_labels(name, codes, levels)
    is_number = pc.match_substring_regex(labels, r"^-?\d+$")
    if not keep_blanks and pc.all(is_number).as_py():
        _warn_sentinel_codes(name, np.unique(labels.drop_null().cast(pa.float64())))
    if not labels.null_count:
        return codes, levels
    blank = np.asarray(labels.is_null())
    found = f"Column {name!r} has empty text or a symbol for it, such as {levels[blank][0]!r}"
    if keep_blanks:
        warn(
            f"{found}, which counts as a category of its own. If it is one, replace it with a "
            "visible label, such as 'other'. If it marks a missing value, replace it with NaN."
        )
        return codes, levels
    warn(
        f"{found}, which counts as missing. If that is right, replace it with NaN to end this "
        "warning. If it is a real ID or category, replace it with a visible label, such as "
        "'other'."
    )
    new_codes = np.where(blank, -1, np.cumsum(~blank) - 1)
    return np.append(new_codes, -1)[codes], levels[~blank]


def _checked_labels(name: Hashable, codes: Integers, levels: pd.Index) -> pa.Array:
    """Return each ID as cleaned text, or missing if blank. Warn if agents may merge or split."""
    spelt = _spellings(levels)
    labels = clean(spelt)
    doubtful = placeholders(labels)
    for at in doubtful:
        rows = np.count_nonzero(codes == at)
        if rows > 1:  # a label in a single row cannot merge different agents
            warn(
                f"Column {name!r} has {levels[at]!r} in {rows:,} rows, which count as one ID or "
                "category in every result that uses this column. If it marks a missing value, "
                "replace it with NaN, or else rename it to end this warning."
            )
    if message := rounded_text(labels):
        warn(f"Column {name!r} {message}")
    # pandas' own readers keep stray spaces, and can read 7 as text in only part of a file.
    if levels.inferred_type != "string" or not labels.equals(spelt):
        keys = labels.to_pandas().dropna()
        twins = keys[keys.duplicated()]
        if len(twins):
            first, second = levels[keys.index[keys == twins.iloc[0]][:2]]
            warn(
                f"Column {name!r} has both {first!r} and {second!r}, which count as different IDs "
                "or categories. If they are the same, write them alike, or use matchid.read_table "
                "to read the file, since it removes such differences."
            )
        else:
            _warn_mixed_types(name, levels[keys.index.difference(doubtful)])
    return labels


def _warn_mixed_types(name: Hashable, levels: pd.Index) -> None:
    """Warn of both text and numbers, as when a labelled file is appended to an unlabelled one."""
    text = next((level for level in levels if isinstance(level, str)), None)
    number = next((level for level in levels if isinstance(level, Real)), None)
    if text is not None and number is not None:
        warn(
            f"Column {name!r} mixes text, such as {text!r}, with numbers, such as "
            f"{as_text(number)}. If you appended a file that has value labels to one that has "
            "only the codes, each agent or category counts twice, so read all the files with "
            "read_table(..., value_labels=False). If the values are all different agents or "
            "categories, convert the column with .astype(str)."
        )


def _factorize(column: pd.Series, sort: bool = False) -> tuple[Integers, pd.Index]:
    try:
        return pd.factorize(column, sort=sort)
    except (TypeError, NotImplementedError):
        if sort:  # dates among words have no order
            return _factorize(column)
        raise InputError(
            f"Column {column.name!r} holds lists or other collections. Give each row a single "
            "value."
        ) from None


def _spellings(levels: pd.Index) -> pa.Array:
    """Return each value as text, decoding the bytes that pandas reads from SAS files."""
    if isinstance(levels.dtype, pd.StringDtype):
        return pa.chunked_array([pa.array(levels, pa.large_string())]).combine_chunks()
    texts = (v.decode("latin-1") if isinstance(v, bytes) else as_text(v) for v in levels.array)
    return pa.array([text.encode(errors="replace") for text in texts], pa.large_string())


def _parse_numbers(column: pd.Series) -> tuple[Floats, NDArray[np.bool_]]:
    """Return a mixed or text column as floats, and a mask of the cells that are not numbers."""
    codes, levels = _factorize(column)
    cells = pd.Series(np.asarray(levels, dtype=object), dtype=object)  # so dates stay dates
    parsed = pd.to_numeric(cells, errors="coerce")
    values = np.append(parsed.to_numpy(dtype=float, na_value=np.nan), np.nan)[codes]
    return values, np.isnan(values) & (codes >= 0)


def _looks_numeric(column: pd.Series) -> NDArray[np.bool_]:
    """Return a mask of the values that look like numbers, such as "1,5", "$1,200" or "15%"."""
    codes, levels = _factorize(column)
    is_numeral = [bool(_NUMERAL.fullmatch(str(level))) for level in levels]
    return np.array([*is_numeral, False])[codes]  # a missing value's code is -1


def _stray_text(
    data: pd.DataFrame, name: Hashable, stray: NDArray[np.bool_], remedy: str
) -> InputError:
    """Return the error for text in a numeric column, naming the first row that has some."""
    # Among numbers with decimal commas, the word is what kept the column from being converted.
    words = stray & ~_looks_numeric(data[name])
    if words.any():
        stray = words
    else:
        remedy += (
            " If a worksheet stores its numbers as text, name the decimal mark with "
            "read_table(..., decimal=)."
        )
    first = int(stray.argmax())
    others = int(stray.sum()) - 1
    more = f" (and {others} more rows have text)" if others else ""
    return InputError(
        f"Column {name!r} should hold numbers, but {row_name(data, first)} has "
        f"{data[name].iloc[first]!r}{more}. {remedy}"
    )
