"""Collect the exhibits and claims that the book's pages recorded, for the replication report."""

import json
import platform
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .claims import DIFFERENCES, MISPRINT, READING, REPRODUCED, UNCHECKED, outcome
from .exhibits import CONTENTS, FOLDER, RECORD

OUTCOMES = (REPRODUCED, *DIFFERENCES.values(), UNCHECKED)


def exhibit_files(*pages: str) -> pd.DataFrame:
    """Return the ``page``, ``label`` and ``file`` of these pages' exhibits, in the order shown."""
    rows = []
    for page in pages:
        contents = FOLDER / page / CONTENTS
        if not contents.exists():
            raise InputError(
                f"There are no exhibits of {page!r} in the working directory. Run that page first, "
                "from this directory."
            )
        rows += [
            {"page": page, "label": label, "file": contents.with_name(filename).as_posix()}
            for label, filename in json.loads(contents.read_text()).items()
        ]
    return pd.DataFrame(rows)


def recorded_claims(*pages: str) -> pd.DataFrame:
    """Return the claims that these pages recorded, in the note's order, with an ``Outcome``."""
    files = exhibit_files(*pages)["file"]
    tables = [
        pd.read_csv(file, dtype=str, keep_default_na=False)
        for file in files[files.str.endswith(RECORD)]
    ]
    if not tables:
        raise InputError(
            f"No claim was recorded by {', '.join(pages)}. Name a page that calls "
            "Exhibits.record(), and run it to the end first."
        )
    claims = pd.concat(tables).astype({"Place": float})
    claims = claims.sort_values("Place", kind="stable", ignore_index=True)
    outcomes = list(map(outcome, claims["Status"], claims["Kind"]))
    return claims.assign(Main=claims["Main"] == "True", Outcome=outcomes)


def report_parts(claims: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return a note's claims split into the report's parts, by name, leaving out empty parts."""
    slips = claims["Outcome"] == DIFFERENCES[MISPRINT]
    readings = claims["Outcome"] == DIFFERENCES[READING]
    rest = ~claims["Main"]
    parts = {
        "main": claims[claims["Main"]],
        "other": claims[rest & ~slips & ~readings],
        "misprints": claims[rest & slips],
        "readings": claims[rest & readings],
    }
    return {name: rows for name, rows in parts.items() if len(rows)}


def processor() -> str:
    """Return the name of the processor's model, which on Linux must be read from a file."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(models, platform.processor() or platform.machine())
