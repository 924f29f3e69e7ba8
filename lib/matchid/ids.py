"""The one rule for IDs and categories, which serves ``read_table`` and every estimator.

A blank names nobody, so it is missing. A word such as ``NA`` or ``None`` may be a name, so it is
kept, and pointed out if it joins several rows. So is an ID that has lost its last digits.
"""

import unicodedata
from collections.abc import Iterable
from itertools import product
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def _any_case(words: Iterable[str]) -> list[str]:
    letters = ([{letter, letter.upper()} for letter in word] for word in words)
    return sorted("".join(spelling) for word in letters for spelling in product(*word))


# A spreadsheet's errors are never anyone's name. "." is Stata's and SAS's missing value.
BLANKS = (
    *("", ".", "#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!"),
    *("#CALC!", "#NV", "#N/D", "#N/B", "#WERT!", "#BEZUG!", "#VALEUR!", "#¡VALOR!"),
)
# Missing among numbers and dates, labels among labels. ".a" to ".z" are Stata's.
GAPS = _any_case(
    ["na", "n/a", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "\\n", ".."]
    + [f".{letter}" for letter in ascii_lowercase]
)
# These are as doubtful among labels, but among numbers a dash may mean zero.
_PLACEHOLDERS = [*GAPS, "NaT", "n.a", "N.A", "n.d.", "-", "--", "---", "–", "—", "...", "…", "?"]
_PLACEHOLDERS += _any_case(["missing", "unknown", "(null)", "(blank)"])
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
# As a spreadsheet shows 12 digits or more, and as a program prints a float too long to be exact.
_ROUNDED = r"^-?[1-9](([.,][0-9]{1,9})?E\+1[1-5]|([.,][0-9]+)?[eE]\+(1[6-9]|2[0-9]))$"
_ENOUGH_IDS = 20  # for all of them not to be even by chance


def as_text(value: object) -> str:
    """A cell as it was typed: 7, not 7.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if hasattr(value, "year") else str(value)


def clean(labels: pa.Array, blanks: Iterable[str] = BLANKS) -> pa.Array:
    """Blanks become missing, and spellings that look the same become the same."""
    odd = pc.invert(pc.string_is_ascii(labels))
    same = [
        unicodedata.normalize("NFC", s).translate(_INVISIBLE)
        for s in labels.filter(odd).to_pylist()
    ]
    labels = pc.utf8_trim_whitespace(pc.replace_with_mask(labels, odd, pa.array(same, labels.type)))
    return pc.if_else(pc.is_in(labels, pa.array(blanks)), None, labels)


def placeholders(labels: pa.Array) -> list[int]:
    """The positions of the clean labels that often stand for a missing value."""
    return list(pc.indices_nonzero(pc.is_in(labels, pa.array(_PLACEHOLDERS))).to_pylist())


def rounded_text(labels: pa.Array) -> str:
    """What to say of a column with text such as 4.80002E+11, or nothing."""
    at = pc.index(pc.match_substring_regex(labels, _ROUNDED), True).as_py()
    if at < 0:
        return ""
    return (
        f"has {labels[at].as_py()!r}, as a spreadsheet saves a long number. If these are IDs, "
        "their last digits are lost and different ones may have merged: export them again as text."
    )


def rounded_numbers(ids: np.ndarray) -> str:
    """What to say of sorted, distinct IDs that have lost digits, or nothing.

    Those that were once floats are all floats still, and some are neighbouring ones. Those from
    a spreadsheet all end in zeros, after the 6 digits that it shows or the 15 that it stores.
    """
    remedy = "so different IDs may have merged. Go back to their source, and store them as text."
    for kind, digits in (np.float32, 7), (np.float64, 15):
        long = ids[ids.searchsorted(2 ** (np.finfo(kind).nmant + 1), "right") :]
        with np.errstate(all="ignore"):
            floats = long.astype(kind)
            were = len(long) >= _ENOUGH_IDS and (floats.astype(ids.dtype) == long).all()
        if (len(long) and ids.dtype == kind) or (
            were and (np.diff(floats) == np.spacing(floats[:-1])).any()
        ):
            return (
                f"has IDs such as {long[0]:.0f}, which seem to have been stored as "
                f"{kind.__name__}. That keeps about {digits} digits, {remedy}"
            )
    for least, digits in (10**11, 6), (10**15, 15):
        long = ids[ids.searchsorted(least) :]
        some = [f"{int(each)}" for each in long[:: len(long) // 100 + 1]]
        kept = max((len(each.rstrip("0")) for each in some), default=0)
        if digits - 1 <= kept <= digits and sum(len(each) - digits for each in some) > 5:
            return (
                f"has IDs such as {some[0]}, which seem to have been rounded by a spreadsheet. "
                f"They all end in zeros after {digits} digits, {remedy}"
            )
    return ""
