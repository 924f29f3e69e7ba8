"""Gather what the pages of a build recorded, for the replication report and the exhibit list."""

import json
import re
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .exhibits import CLAIMS_SUFFIX, CONTENTS, FOLDER


def exhibit_files(*pages: str) -> pd.DataFrame:
    """The page, label and file of each exhibit of these pages, in the order shown."""
    rows = []
    for page in pages:
        contents = FOLDER / page / CONTENTS
        if not contents.exists():
            raise InputError(f"There are no exhibits of {page!r} here. Run that page first.")
        rows += [
            {"page": page, "label": label, "file": contents.with_name(filename).as_posix()}
            for label, filename in json.loads(contents.read_text()).items()
        ]
    return pd.DataFrame(rows)


def recorded_claims(*pages: str) -> pd.DataFrame:
    """The claims of these pages, sorted by item, each with the label of the table that shows it."""
    tables = [
        pd.read_csv(Path(exhibit.file), dtype=str, keep_default_na=False).assign(
            Label=exhibit.label
        )
        for exhibit in exhibit_files(*pages).itertuples()
        if exhibit.file.endswith(CLAIMS_SUFFIX)
    ]
    claims = pd.concat(tables, ignore_index=True)
    return claims.sort_values("Item", key=lambda items: items.map(_place), kind="stable")


def _place(item: str) -> str:
    """An item's place in its note, padded so that Table 2 sorts before Table 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(4), item.partition(":")[0])
