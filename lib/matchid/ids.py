"""The rules for IDs and categories, which ``read_table`` and every estimator share.

A blank ID is missing, although a blank in a categorical covariate is a category. A word such as
``NA`` or ``None`` may be a real name, so it is kept, with a warning if several rows share it. We
also keep, with a warning, sentinel codes such as -9 that surveys use for a missing value, and IDs
that seem to have lost their last digits.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import product
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def _any_case(words: Iterable[str]) -> list[str]:
    """Return every spelling of these words in upper and lower case."""
    letters = ([{letter, letter.upper()} for letter in word] for word in words)
    return sorted("".join(spelling) for word in letters for spelling in product(*word))


# A spreadsheet's errors are never anyone's name. "." is Stata's and SAS's missing value.
BLANKS = (
    *("", ".", "#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!"),
    *("#CALC!", "#NV", "#N/D", "#N/B", "#WERT!", "#BEZUG!", "#VALEUR!", "#¡VALOR!"),
)
# These are missing values in a column of numbers or dates, but labels in a column of text. ".a" to
# ".z" are Stata's extended missing values.
GAPS = _any_case(
    ["na", "n/a", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "\\n", ".."]
    + [f".{letter}" for letter in ascii_lowercase]
)
# These words also draw a warning in a column of text, in any letter case and with or without
# brackets. They do not count as missing among numbers, where a dash may mean zero. ND, TBA and Nat
# are left out, because they name a state, a team and a person.
_WORDS_FOR_MISSING = (
    r"[-–—.…?*_]+",
    r"(?-i:NaT)|na|nan|null|none|nil|blank|empty|missing( data| value)?",
    r"n ?[./] ?[adkrs]\.?|k\. ?a\.?|s[./] ?d\.?",  # n.d. and n/a, and their German and Spanish
    r"unk|un(known|available|specified|defined|disclosed|identified|assigned|reported)",
    r"not[ _-]?(avail(able|\.)?|applicable|known|stated|specified|given|provided|found)",
    r"not[ _-]?(reported|recorded|disclosed|determined|defined|identified|assigned|listed)",
    r"no[ _-](data|answer|response|info(rmation)?|id|name|value)|refused|do(n.?t| not) know",
    r"unbekannt|keine angaben?|inconnue?|non? disponible|desconocid[oa]|sin datos?",
)
_PLACEHOLDER = rf"(?i)^[(\[<]?({'|'.join(_WORDS_FOR_MISSING)})[)\]>]?$"
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
# Scientific notation, as a spreadsheet shows a number of 12 digits or more, and as a program prints
# a float that is too long to be exact.
_ROUNDED = r"^-?[1-9](([.,][0-9]{1,9})?E\+1[1-5]|([.,][0-9]+)?[eE]\+(1[6-9]|2[0-9]))$"
# Each of the next two thresholds is met by chance about once in a million times.
_ENOUGH_IDS = 20  # long floats are all even, and 20 true IDs are all even with probability 2^-20
_ENOUGH_ZEROS = 6  # six final digits are all zero with probability 10^-6
_IDS_SAMPLED = 100  # a sample of this size is quick to check, and has enough final digits
# Sentinel codes for a missing value are few, and lie far from the real IDs.
_MOST_CODES = 0.25  # as a share of the distinct IDs. Hashed IDs are negative half of the time
_FAR_APART = 5  # times the largest gap between the other IDs
_FEWEST_IDS = 5  # needed to judge the typical gap between IDs
_HIGH_CODE = re.compile(r"9+[6-9]|8{2,}")  # such as 99, 9998 and 888


def as_text(value: object) -> str:
    """Return a value as the text that a user would have typed, such as "7" for 7.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if hasattr(value, "year") else str(value)


def clean(labels: pa.Array, blanks: Iterable[str] = BLANKS) -> pa.Array:
    """Return trimmed, Unicode-normalised labels, with blanks made missing."""
    beyond_ascii = pc.invert(pc.string_is_ascii(labels))
    respelt = [
        unicodedata.normalize("NFC", label).translate(_INVISIBLE)
        for label in labels.filter(beyond_ascii).to_pylist()
    ]
    labels = pc.replace_with_mask(labels, beyond_ascii, pa.array(respelt, labels.type))
    labels = pc.utf8_trim_whitespace(labels)
    return pc.if_else(pc.is_in(labels, pa.array(blanks)), None, labels)


def placeholders(labels: pa.Array) -> list[int]:
    """Return the positions of the cleaned labels that often stand for a missing value."""
    doubtful = pc.or_(
        pc.is_in(labels, pa.array(GAPS)), pc.match_substring_regex(labels, _PLACEHOLDER)
    )
    return list(pc.indices_nonzero(doubtful).to_pylist())


def missing_codes(ids: np.ndarray) -> list[str]:
    """Return those of the sorted, distinct IDs that look like sentinel codes for a missing value.

    These are a few negative numbers among positive ones, or else a zero or a number such as 9999
    that lies far from all the other IDs.
    """
    n_negative = ids.searchsorted(0)
    if 0 < n_negative <= _MOST_CODES * len(ids):
        return [as_text(code) for code in ids[:n_negative]]
    if len(ids) <= _FEWEST_IDS:
        return []
    gaps = np.diff(ids)
    widest = gaps.argmax()
    if gaps[widest] < _FAR_APART * np.delete(gaps, widest).max():
        return []
    if widest == 0 and ids[0] == 0:
        return ["0"]
    above = ids[widest + 1 :]
    if not all(_HIGH_CODE.fullmatch(as_text(code)) for code in above):
        return []
    return [as_text(code) for code in above]


def rounded_text(labels: pa.Array) -> str:
    """Return the text of a warning if a label looks like 4.80002E+11, or else an empty string."""
    at = pc.index(pc.match_substring_regex(labels, _ROUNDED), True).as_py()
    if at < 0:
        return ""
    return (
        f"has {labels[at].as_py()!r}, which is how a spreadsheet abbreviates a long number. If "
        "these are IDs, their last digits are lost, so different agents may count as one. In that "
        "case, export them again as text from their source."
    )


def rounded_numbers(ids: np.ndarray) -> str:
    """Return the text of a warning if sorted, distinct IDs have lost digits, or an empty string."""
    cause = (
        _rounded_as_floats(ids, np.float32, digits=7)
        or _rounded_as_floats(ids, np.float64, digits=15)
        # A spreadsheet shows 6 digits of a number that has 12 or more, and stores 15 of any.
        or _rounded_to_zeros(ids, least=10**11, digits=6)
        or _rounded_to_zeros(ids, least=10**15, digits=15)
    )
    if not cause:
        return ""
    return (
        f"{cause}, so different IDs may have merged and would count as one agent or group. Go "
        "back to the source of the IDs, and store them as text."
    )


def _rounded_as_floats(ids: np.ndarray, kind: type[np.floating], digits: int) -> str:
    """Describe the IDs that seem to have been rounded to this float type, or return "".

    A float with m bits of mantissa holds every integer up to 2^(m + 1), and beyond that only every
    second one, then every fourth, and so on. IDs that were once stored in that type are therefore
    all exactly representable in it. IDs that are round by design may be so too, so we also require
    that two of them are adjacent floats.
    """
    last_exact = 2 ** (np.finfo(kind).nmant + 1)
    long = ids[ids.searchsorted(last_exact, "right") :]
    if not len(long):
        return ""
    if ids.dtype != kind:
        with np.errstate(all="ignore"):
            floats = long.astype(kind)
            all_are_floats = (floats.astype(ids.dtype) == long).all()
        if len(long) < _ENOUGH_IDS or not all_are_floats:
            return ""
        are_neighbours = np.diff(floats) == np.spacing(floats[:-1])
        if not are_neighbours.any():
            return ""
    return (
        f"has IDs such as {long[0]:.0f}, which seem to have been stored as {kind.__name__}. That "
        f"type keeps only about {digits} digits"
    )


def _rounded_to_zeros(ids: np.ndarray, least: int, digits: int) -> str:
    """Describe the IDs from ``least`` upwards if all end in zeros after ``digits``, or return "".

    Rounded IDs use all the digits that were kept, although the last may happen to be zero. IDs with
    fewer significant digits than that are taken to be round by design.
    """
    long = ids[ids.searchsorted(least) :]
    step = len(long) // _IDS_SAMPLED + 1
    sample = [str(int(each)) for each in long[::step]]
    significant = max((len(each.rstrip("0")) for each in sample), default=0)
    zeros = sum(len(each) - digits for each in sample)
    if not digits - 1 <= significant <= digits or zeros < _ENOUGH_ZEROS:
        return ""
    return (
        f"has IDs such as {sample[0]}, which seem to have been rounded by a spreadsheet. "
        f"They all end in zeros after {digits} digits"
    )
