"""Each file holds a simulated panel with five columns: a worker, a firm, a year, hours to one
decimal, and a wage to full precision. The plain file has whole numbers as IDs. The European file is
written as R's ``write.csv2`` would write it, with quoted text IDs, semicolons, decimal commas, 15
digits, and ``NA`` for 2% of the hours.

The peer, ``pandas.read_csv``, is told the separator and the decimal mark, while ``read_table`` has
to detect them. Each reader runs in a new process, and we report that process's peak memory. We time
the first read, because that is the one that a user waits for. The benchmark fails unless the two
tables agree.
"""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import matchid

from .harness import Measurement, in_fresh_process, timed

SIZES = (1_000_000, 10_000_000)
STYLES = {"plain": {}, "European": {"sep": ";", "decimal": ","}}


def save_panel(path: Path, rows: int, style: str) -> None:
    """One million rows, repeated with new workers to reach the size."""
    rng, n = np.random.default_rng(0), min(rows, SIZES[0])
    panel = pd.DataFrame(
        {
            "worker": np.arange(n) // 10 + 100_000,
            "firm": rng.integers(1, 50_000, n),
            "year": np.arange(n) % 10 + 2010,
            "hours": rng.normal(38, 5, n).round(1),
            "wage": rng.lognormal(3, 0.5, n),
        }
    )
    if style == "plain":
        text = panel.to_csv(index=False, lineterminator="\n")
    else:
        panel = panel.assign(
            worker='"W' + panel.worker.astype(str) + '"',
            firm='"F' + panel.firm.astype(str) + '"',
            wage=panel.wage.round(13),
            hours=panel.hours.mask(rng.random(n) < 0.02),
        )
        text = panel.to_csv(
            index=False,
            lineterminator="\n",
            na_rep="NA",
            quoting=csv.QUOTE_NONE,
            quotechar="'",
            **STYLES[style],
        )
    start = "\n" if style == "plain" else '\n"W'
    header, body = text.rstrip().split("\n", 1)
    with path.open("w") as file:
        file.write(header)
        for copy in range(1, rows // n + 1):
            file.write(f"\n{body}".replace(start, f"{start}{copy}"))
        file.write("\n")


def read(path: Path, style: str, ours: bool) -> tuple[float, list[float]]:
    """The time of one read, and figures that any misread column would change."""
    reader = matchid.read_table if ours else partial(pd.read_csv, **STYLES[style])
    seconds, table = timed(lambda: reader(path), 1)
    some = table.iloc[::97]
    return seconds, [len(table), *some.iloc[:, :2].nunique(), *some.iloc[:, 2:].sum()]


def compare(path: Path, rows: int, style: str) -> Measurement:
    save_panel(path, rows, style)
    (seconds, ours), peak = in_fresh_process(read, path, style, True)
    (peer_seconds, theirs), peer_peak = in_fresh_process(read, path, style, False)
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    return Measurement(
        f"First read of a {style} CSV file, {rows:,} rows",
        seconds,
        "pandas.read_csv",
        peer_seconds,
        peak_gb=peak,
        remark=f"That is {peak / peer_peak:.2f} times the peer's {peer_peak:.2f} GB.",
    )


def run() -> list[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        return [compare(Path(folder, "panel.csv"), n, style) for style in STYLES for n in SIZES]
