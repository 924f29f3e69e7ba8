"""The user's options for one column, and the warnings collected while it is read."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from ..ids import BLANKS

_CODE = re.compile(r"[-+]?(\d*\.?\d+([eE][-+]?\d+)?|\d+,\d\d?|inf)")


@dataclass(frozen=True)
class Column:
    name: Hashable
    is_id: bool
    missing: list[str]
    date_format: str | None  # "" to detect it, None if the column holds no dates
    warnings: dict[str, str] = field(default_factory=dict)  # one message per kind of warning

    @property
    def as_typed(self) -> bool:
        """Whether the cells must be kept as text, because they are IDs or have a date format."""
        return self.is_id or bool(self.date_format)

    @property
    def codes(self) -> list[float]:
        """The user's missing values that are numbers."""
        words = [word for word in self.missing if _CODE.fullmatch(word)]
        return [int(w) if w.lstrip("-+").isdigit() else float(w.replace(",", ".")) for w in words]

    @property
    def blanks(self) -> list[str]:
        """All the missing values as text, in which -99 also appears as -99.0 but not as -099."""
        whole = [f"{int(code)}" for code in self.codes if code % 1 == 0]
        with_zeros = [word + zeros for word in whole for zeros in (".0", ".00", ",0", ",00")]
        without_zeros = [re.sub(r"(?<=\d)[.,]00?$", "", word) for word in self.missing]
        return [*BLANKS, *self.missing, *with_zeros, *without_zeros]

    def add_warning(self, kind: str, message: str) -> None:
        self.warnings[kind] = f"Column {self.name!r} {message}"


def place(values: pd.Series, position: int) -> str:
    """Return a cell's location for a message: a line in text files and worksheets, else a row."""
    return f"on {values.index.name or 'row'} {values.index[position]}"
