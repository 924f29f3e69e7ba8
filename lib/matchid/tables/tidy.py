"""The rules for missing values, IDs and labels, which are the same in every format."""

import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from ..ids import GAPS, as_text, clean, placeholders, rounded_text
from .column import Column, place
from .dates import may_be_dates, parse_dates

_SLIGHT = r"""[\s\p{Cc}\p{Cf}"'`‘’“”„«»]|\.$"""  # differences that are probably typing errors
_TOTAL = re.compile(r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|insgesamt):?")
_AVERAGE = re.compile(r"(?i)(average|avg\.?|mean|median|overall|all|moyenne|mittelwert):?")
_LARGEST_SINGLE = 1e38  # single precision overflows a little beyond this


class Label(str):
    """A value label that remembers its code, so that the code can be written back."""

    code: float

    def of(self, code: float) -> Self:
        self.code = code
        return self


def is_text(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return is_text(pd.Series(values.cat.categories))
    return values.dtype.kind == "U" or types.infer_dtype(values) == "string"


def tidy_text(values: pd.Series, column: Column, bare: bool = False) -> pd.Series:
    """Return the labels trimmed and with missing values applied, or as dates if they are dates.

    ``bare`` says that the file's format cannot distinguish the text NA from a missing value.
    """
    if isinstance(values.dtype, pd.CategoricalDtype) and not column.is_id:
        tidy = tidy_text(values.astype(object), column)
        if tidy.dtype.kind == "M":
            return tidy
        order = clean(pa.array(values.cat.categories, pa.string()), column.blanks).drop_null()
        return tidy.astype(pd.CategoricalDtype(order.unique().to_pylist(), values.cat.ordered))
    if not is_text(values) or isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.factorize()
        text = pa.array(map(as_text, levels), pa.string()).take(pa.array(codes, mask=codes < 0))
    else:
        text = pa.array(values)
    found = pc.unique(text).drop_null()
    cleaned = clean(found, column.blanks)
    labels = found
    if not cleaned.equals(found):
        text = cleaned.take(pc.index_in(text, found))
        labels = cleaned.drop_null().unique()

    days = labels.filter(pc.invert(pc.is_in(labels, pa.array([*GAPS, "0000-00-00"]))))
    if len(days) and may_be_dates(days[0].as_py(), column):
        dates = parse_dates(days.to_pylist(), column)
        if dates is not None:
            column.warnings.pop("mixed", None)  # a worksheet's text proved to be dates too
            by_row = pa.array(dates).take(pc.index_in(text, days))
            return by_row.to_pandas().set_axis(values.index)
    tidy = text.to_pandas().set_axis(values.index)
    if tidy.dtype == object:  # before pandas 3
        tidy = tidy.where(tidy.notna(), np.nan).infer_objects()
    _warn_similar_labels(labels, column)
    _warn_total_rows(tidy, column)
    if message := rounded_text(labels):
        column.add_warning("rounded", message)
    if bare and not column.is_id:
        _warn_placeholders(tidy, labels, column)
    return tidy


def blank_codes(values: pd.Series, column: Column) -> pd.Series:
    """Return the column with the user's missing values applied, however the file stores them."""
    if not column.missing:
        return values
    codes: list[Any] = column.codes
    if values.dtype.kind == "M":
        days = [word for word in column.missing if re.match(r"\d{4}-\d\d-\d\d", word)]
        codes = [pd.Timestamp(day, tz=values.dt.tz) for day in days]
    elif values.dtype.kind == "f":  # single precision holds -99.9 as -99.90000153
        single = values.dtype.itemsize == 4
        in_range = [code for code in codes if abs(code) < _LARGEST_SINGLE]
        codes += [float(np.float32(code)) for code in in_range if single or code % 1]
    elif isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories([c for c in values.cat.categories if c in codes])
    elif values.dtype.kind not in "iu":
        return values
    absent = values.isin(codes)
    if not absent.any():
        return values
    if values.dtype.kind in "iu":  # so that they stay integers
        values = values.convert_dtypes()
    return values.mask(absent)


def apply_labels(codes: pd.Series, column: Column, labels: Mapping[Any, str]) -> pd.Series:
    """Return the column as categories if each value has its own label, and otherwise as codes."""
    labels = {code: label for code, label in labels.items() if label.strip()}
    cleaned = clean(pa.array(list(labels.values()), pa.string()), column.blanks).to_pylist()
    labels = dict(zip(labels, cleaned, strict=True))
    absent = codes.isin([code for code, label in labels.items() if label is None])
    if absent.any():
        codes = codes.convert_dtypes().mask(absent)
    positions, seen = codes.factorize(sort=True)
    named = [Label(labels[code]).of(code) for code in seen.tolist() if code in labels]
    if not named:
        return codes
    if len(set(named)) == len(seen):
        categories = pd.Categorical.from_codes(positions, pd.Index(named, object))
        values = pd.Series(categories, codes.index)
        _warn_similar_labels(pa.array(named, pa.string()), column)
        _warn_total_rows(values, column)
        return values
    # Partial labels often mark special values of a quantity, and shared labels would merge IDs.
    if not column.is_id and not is_text(codes):
        unnamed = next((code for code in seen.tolist() if code not in labels), None)
        fault = "uses a label twice" if unnamed is None else f"has no label for {as_text(unnamed)}"
        column.add_warning(
            "labels",
            f"labels {as_text(named[0].code)} as {named[0]!r} but {fault}, so it was read as "
            "numeric codes. If a code stands for a missing value, give it in missing=, or pass "
            "value_labels=False to confirm this reading. If the codes are categories, convert the "
            "column afterwards with .astype('category').",
        )
    return codes


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Return a column of floats as integers if all its values are whole numbers.

    Spreadsheets, SPSS and SAS store IDs as floats, and Stata and R often do.
    """
    if values.dtype.kind != "f":
        return values
    known = values.dropna().astype(float)
    if known.empty or not ((known % 1 == 0) & (known.abs() < 2**63)).all():
        return values.astype(float)
    return values.astype("Int64" if values.hasnans else "int64")


def _warn_similar_labels(labels: pa.Array, column: Column) -> None:
    """Warn if two labels differ so slightly that they may be one agent spelt in two ways."""
    plain = pc.replace_substring(pc.utf8_lower(labels), " ", "")
    odd = pc.invert(pc.ascii_is_alnum(plain))  # only these need the slower steps
    simple = pc.utf8_normalize(plain.filter(odd), "NFKD")
    simple = pc.replace_substring_regex(simple, _SLIGHT, "")
    simple = pc.replace_substring_regex(simple, "[‐-―−]", "-")
    plain = pc.replace_with_mask(plain, odd, simple)
    if labels.equals(plain) or labels.equals(pc.ascii_upper(plain)):
        return
    if pc.count_distinct(plain).as_py() < len(labels):
        keys = plain.to_pandas()
        repeated = keys[keys.duplicated()].iloc[0]
        twins = labels.filter((keys == repeated).to_numpy(bool)).to_pylist()
        column.add_warning(
            "twins",
            f"has both {twins[0]!r} and {twins[1]!r}, which differ only in case, spaces, quote "
            "marks or the like. read_table does not merge them, so they count as different IDs or "
            "categories. If they are the same, spell them alike in the file.",
        )


def _warn_total_rows(values: pd.Series, column: Column) -> None:
    """Warn if the first row, or one of the last four, looks like a row of totals or averages."""
    last = len(values) - 1
    for at in {0, *range(max(last - 3, 0), last + 1)}:
        label = str(values.iloc[at])
        total = _TOTAL.fullmatch(label)
        # "Average" in many rows is a grade, and "Total" a firm.
        alone = (total or _AVERAGE.fullmatch(label)) and (values == label).sum() == 1
        if alone or (total and at == last):
            column.add_warning(
                "totals",
                f"has {label!r} {place(values, at)}, which looks like a row of totals or "
                "averages. The row was kept, so an estimator would treat it as an observation. If "
                "it is not one, remove it from the file, or from the table with "
                f".drop(index={at}).",
            )


def _warn_placeholders(values: pd.Series, labels: pa.Array, column: Column) -> None:
    """Warn if a label such as NA appears in several rows, which may merge unrelated agents."""
    for word in (labels[at].as_py() for at in placeholders(labels)):
        rows = np.flatnonzero(values == word)
        if len(rows) > 1:
            column.add_warning(
                "label",
                f"has {word!r} {place(values, rows[0])} and in {len(rows) - 1} more, and it was "
                "kept as a label, so those rows count as one ID or category. Pass "
                f"missing={word!r} if it marks a missing value, or ids={column.name!r} to confirm "
                "that it is a label.",
            )
