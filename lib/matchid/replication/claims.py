"""A statement printed in a note, set beside what this build computes."""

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
_MAX_LISTED = 6  # values that fit a cell of the report


@dataclass(frozen=True, eq=False)
class Claim:
    """One row of the replication report. Its status is computed, and cannot be set.

    Attributes
    ----------
    item : str
        Where the note says it, and what.
    printed, computed : number, array, bool or str
        Text and truth values must be equal; ``computed=None`` means that we cannot check.
    reason : str
        How it is checked, or why it differs.
    tolerance : number or array
        The largest absolute difference that counts as agreement.
    share : float
        For arrays, the share of the entries that must agree.
    rule : str, optional
        The tolerance in words, where a number would not explain it.
    main : bool
        Whether it is one of the note's main results, which the report lists first.
    place : number
        Where it stands in the note, such as its page. Ties keep the order in which they are given.
    kind : {"substance", "misprint", "reading"}
        A difference would be one of substance, or a slip that leaves the argument intact. Or the
        comparison rests on how we read the note, and then agreement is no reproduction either.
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
        """The claim as text, under the report's headings."""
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
        """Whether each entry agrees with print."""
        printed = np.asarray(self.printed)
        computed = np.asarray(self.computed)
        if printed.shape != computed.shape or printed.size == 0:
            raise InputError(
                f"{self.item!r} sets shape {printed.shape} in print against {computed.shape}."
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
    """What the report makes of a claim."""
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
