"""Compare a statement published in a research note with the value that the book computes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..display import format_value
from ..errors import InputError
from ..inputs import check_choice

# A claim's status.
REPRODUCED = "reproduced"
DIFFERS = "differs"
UNCHECKED = "cannot be checked"
# The kind of a difference, and what the report calls it.
SUBSTANCE = "substance"
MISPRINT = "misprint"
READING = "reading"
DIFFERENCES = {SUBSTANCE: DIFFERS, MISPRINT: "misprint", READING: "depends on the reading"}
_MAX_LISTED = 6  # the most values that fit in one cell of the report


@dataclass(frozen=True, eq=False)
class Claim:
    """A comparison of a published value with ours, which is one row of the replication report.

    Its status is computed from the two values, and cannot be set.

    Attributes
    ----------
    item : str
        The statement, and where the note makes it.
    printed, computed : number, array, bool or str
        The published value and ours. Text and truth values agree only if they are equal. Pass
        ``computed=None`` if the statement cannot be checked.
    reason : str
        How the statement is checked, or why our value differs.
    tolerance : number or array
        The largest absolute difference that counts as agreement.
    share : float
        For arrays, the share of the entries that must agree.
    rule : str, optional
        The tolerance in words, where a number would not explain it.
    main : bool
        Whether it is one of the note's main results, which the report lists first.
    place : number
        The statement's position in the note, such as its page, by which the report is sorted.
        Claims with the same position keep the order in which they are given.
    kind : {"substance", "misprint", "reading"}
        What a difference would mean. With ``"substance"`` it affects a result, and with
        ``"misprint"`` it is a slip that leaves the argument intact. With ``"reading"`` the
        comparison depends on how we interpret the note, so even agreement is not reported as a
        reproduction.
    evidence : str, optional
        The label of the table, figure, equation or section of the book that shows the comparison,
        such as ``"tbl-gaussian-verdicts"``. The report links the row to it. A label begins with
        ``tbl-``, ``fig-``, ``eq-``, ``prop-`` or ``ex-``, or else stands before a heading.
    """

    item: str
    printed: Any
    computed: Any
    reason: str
    tolerance: ArrayLike = 0.0
    share: float = 1.0
    rule: str | None = None
    main: bool = False
    place: float = 0
    kind: str = SUBSTANCE
    evidence: str | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, (SUBSTANCE, MISPRINT, READING))

    @property
    def status(self) -> str:
        if self.computed is None:
            return UNCHECKED
        return REPRODUCED if self._agreement().mean() >= self.share else DIFFERS

    def row(self) -> dict[str, str]:
        """Return the claim as a row of text, keyed by the report's column headings."""
        computed = _describe(self.computed)
        if np.size(self.computed) > _MAX_LISTED:
            computed = f"{self._agreement().sum():,} of {np.size(self.computed):,} agree"
        return {
            "Item": self.item,
            "Printed": _describe(self.printed),
            "Ours": computed,
            "Tolerance": self._describe_tolerance(),
            "Status": self.status,
            "Reason": self.reason,
        }

    def _agreement(self) -> NDArray[np.bool_]:
        """Return whether each computed entry agrees with the published one."""
        printed = np.asarray(self.printed)
        computed = np.asarray(self.computed)
        if printed.shape != computed.shape or printed.size == 0:
            raise InputError(
                f"{self.item!r} has a published value of shape {printed.shape} and a computed one "
                f"of shape {computed.shape}. They must have the same shape, and not be empty."
            )
        if printed.dtype.kind in "iuf" and computed.dtype.kind in "iuf":
            return np.atleast_1d(np.abs(computed - printed) <= np.asarray(self.tolerance))
        return np.atleast_1d(computed == printed)

    def _describe_tolerance(self) -> str:
        if self.computed is None:
            return ""
        widest = float(np.max(self.tolerance))
        if self.rule:
            text = self.rule
        elif not widest:
            text = "exact"
        elif np.ptp(self.tolerance):
            text = f"up to ±{widest:.2g}"
        else:
            text = f"±{widest:.2g}"
        if self.share < 1:
            text += f", in {self.share:.0%} of cells"
        return text


def outcome(status: str, kind: str) -> str:
    """Return the outcome that the report shows for a claim with this status and kind."""
    settled = status == UNCHECKED or (status == REPRODUCED and kind != READING)
    return status if settled else DIFFERENCES[kind]


def _describe(value: Any) -> str:
    if value is None:
        return ""
    if np.size(value) > _MAX_LISTED:
        return f"{np.size(value):,} values"
    if np.asarray(value).dtype == bool:  # the item is a statement
        return ", ".join("holds" if x else "does not hold" for x in np.ravel(value))
    # Rounding keeps a zero from printing as 1e-16 on one machine and 2e-16 on the next.
    entries = np.ravel(value).tolist()
    return ", ".join(format_value(round(x, 10) if isinstance(x, float) else x) for x in entries)
