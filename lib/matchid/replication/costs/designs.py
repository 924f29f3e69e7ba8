"""Check that a page has run the designs of Otani (2024) that its tables and figures need."""

import pandas as pd

from ...errors import InputError
from .trials import SEARCHES, SIZES, note_cells

DESIGN = ["table", "beta2", "n", "model"]


def require_designs(runs: pd.DataFrame, needed: pd.DataFrame, exhibit: str) -> None:
    """Raise an error that says why, unless the runs are those of the needed designs.

    Parameters
    ----------
    runs : DataFrame
        From :func:`run_cells`.
    needed : DataFrame
        Rows of :func:`note_cells`. Each must have been run with both searches.
    exhibit : str
        What needs the designs, as the subject of a sentence, such as "This appendix".
    """
    found = runs[[*DESIGN, "search"]].drop_duplicates()
    unpublished = _absent(found, note_cells())
    if len(unpublished):
        raise InputError(
            f"{exhibit} compares our results with the note's, but the note has no "
            f"{_describe(unpublished)}. Its market sizes are {SIZES}, and note_cells() lists all "
            "its designs. For other designs, read the output of cell_statistics() directly."
        )
    with_searches = needed[DESIGN].merge(pd.DataFrame({"search": SEARCHES}), how="cross")
    missing = _absent(with_searches, found)
    if len(missing):
        raise InputError(
            f"{exhibit} needs {len(needed):,} designs, each with the searches {SEARCHES}, but the "
            f"runs lack {_describe(missing)} (search {missing['search'].iloc[0]!r}). To save time, "
            "keep all these designs and lower the number of replications."
        )
    extra = _absent(found, with_searches)
    if len(extra):
        raise InputError(
            f"{exhibit} has room for {len(needed):,} designs, and none for {_describe(extra)}. "
            "To see further designs, read the output of compare_with_print() directly."
        )


def _absent(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that equal none of the others in the columns that both have."""
    merged = rows.merge(others.filter(items=list(rows)), how="left", indicator=True)
    return merged[merged["_merge"] == "left_only"]


def _describe(designs: pd.DataFrame) -> str:
    """Return the first of these designs, in words."""
    first = designs.iloc[0]
    return (
        f"Table {first['table']} at n = {first['n']} and beta2 = {first['beta2']:g} "
        f"for model {first['model']}"
    )
