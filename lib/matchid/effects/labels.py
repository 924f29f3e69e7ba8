"""The user's own IDs: from columns to codes, and from codes back to tables."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ..errors import InputError
from ..ids import as_text
from ..inputs import Columns, as_list, doubt_numeric_ids, id_codes, numeric_column, suggestion
from .graph import PairGraph, renumber

# An ID column with one of these names gets a suffix in every table, so that none is overwritten.
RESERVED = frozenset(
    {"n", "estimate", "component", "bridge", "std_error", "lower", "upper", "shrunk"}
    | {"weight", "intercept", "left_effect", "right_effect", "omitted", "direct"}
)
MOST_SEARCHED = 10_000  # IDs searched for a near match to a misspelt one, to keep refusals quick


def side_columns(left: Columns, right: Columns) -> tuple[list[Hashable], list[Hashable]]:
    """The ID columns of each side. The sides may share some, such as a country, but not all."""
    sides = list(dict.fromkeys(as_list(left))), list(dict.fromkeys(as_list(right)))
    if not all(sides):
        raise InputError("left and right must each name at least one ID column.")
    if set(sides[0]) == set(sides[1]):
        raise InputError(f"left and right are both {left!r}. Give each side its own ID column.")
    return sides


def agent_codes(data: pd.DataFrame, names: list[Hashable]) -> tuple[np.ndarray, pd.DataFrame]:
    """A code for each row's ID, and the labels. Infinity is a faulty number, not a label."""
    for name in names:
        if data[name].dtype.kind == "f":
            numeric_column(data, name)
    column = data[names[0]]
    # Compact whole numbers are the usual IDs of a large panel, and need no hashing or sorting.
    if len(names) == 1 and column.dtype in (np.int32, np.int64):
        least = int(column.min())
        if int(column.max()) - least <= len(column):
            used, codes = renumber(column.to_numpy(np.int64) - least)
            ids = used + least
            doubt_numeric_ids(names[0], ids)
            return codes, pd.DataFrame({names[0]: ids.astype(column.dtype)})
    return id_codes(data, names)


class Side:
    """One side's IDs, with one row per code, under the column names that result tables use."""

    def __init__(self, labels: pd.DataFrame, renamed: Mapping[Hashable, Hashable]) -> None:
        self.columns = list(labels.columns)  # as the user named them
        self.labels = labels.rename(columns=renamed).reset_index(drop=True)
        self.title = " / ".join(map(str, labels.columns))

    def names(self, codes: np.ndarray) -> list[str]:
        """The IDs as text, the parts of a composite ID joined by slashes."""
        parts = [self.labels[column].iloc[codes].map(as_text) for column in self.labels]
        return [" / ".join(row) for row in zip(*parts, strict=True)]

    def code(self, label: object) -> int:
        """The code of one ID; a composite ID is a tuple."""
        parts = as_list(label)
        if len(parts) != self.labels.shape[1]:
            raise InputError(
                f"{label!r} must have one value for each ID column ({self.title}). Write an ID "
                "that has several columns as a tuple."
            )
        found = np.ones(len(self.labels), dtype=bool)
        for column, part in zip(self.labels, parts, strict=True):
            found &= self.labels[column].isin([part]).to_numpy()
        if not found.any():
            known = self.labels.head(MOST_SEARCHED).itertuples(index=False, name=None)
            hint = suggestion(label, [row if len(row) > 1 else row[0] for row in known])
            raise InputError(f"No {self.title} in the fit is {label!r}. {hint}")
        return int(found.argmax())


class Labels:
    """Both sides' IDs."""

    def __init__(self, left: pd.DataFrame, right: pd.DataFrame) -> None:
        taken = {*left.columns, *right.columns}
        self.renamed: dict[Hashable, Hashable] = {}
        for name in sorted(RESERVED & taken):
            self.renamed[name] = f"{name}_id"
            while self.renamed[name] in taken:
                self.renamed[name] = f"{self.renamed[name]}_id"
        self.left = Side(left, self.renamed)
        self.right = Side(right, self.renamed)
        self.titles = self.left.title, self.right.title

    def pair_table(self, graph: PairGraph, **columns: object) -> pd.DataFrame:
        """Return a table with one row per pair: the ID columns, and then the given ones."""
        ids = {name: values.array.take(graph.left) for name, values in self.left.labels.items()}
        ids |= {name: values.array.take(graph.right) for name, values in self.right.labels.items()}
        return pd.DataFrame(ids | columns)
