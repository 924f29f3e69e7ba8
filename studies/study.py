"""Run a Monte Carlo study, store it, and check that the code still gives the stored results."""

import importlib
import pkgutil
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from matchid import InferenceWarning
from matchid.montecarlo import Row, Trial, replicate

FOLDER = Path(__file__).resolve().parents[1] / "data" / "studies"
# Room for storage in 32 bits, and for another processor's rounding.
RELATIVE = 1e-4
ABSOLUTE = 1e-7
CHECKED = 3  # replications of each design that are recomputed


@dataclass(frozen=True)
class Study:
    """A Monte Carlo study, ``replicate(trial, replications, designs, seed)``, stored by name.

    A design's entries are numbers, text or truth values. The stored rows have them, the design's
    ``position`` in the list, the ``replication`` and what the trial returned. A design may set
    its own ``replications``. A trial should return some continuous figure, since truth values
    seldom show that an estimator has changed.
    """

    name: str
    trial: Trial
    designs: Sequence[Row]
    replications: int = 400
    seed: int = 0

    @property
    def path(self) -> Path:
        return FOLDER / f"{self.name}.parquet"

    def count(self, position: int) -> int:
        return self.designs[position].get("replications", self.replications)

    def run(self, position: int, **options: Any) -> pd.DataFrame:
        """Run one design, and return its rows."""
        design = {k: v for k, v in self.designs[position].items() if k != "replications"}
        trial = partial(_without_warnings, self.trial)
        rows = replicate(trial, self.count(position), [design], self.seed, **options)
        return rows.assign(position=position)

    def store(self) -> None:
        """Run every design and write the file, which is replaced only once it is complete."""
        rows = pd.concat(map(self.run, range(len(self.designs))), ignore_index=True)
        given = {key for design in self.designs for key in design}
        rows = rows.apply(lambda column: _storable(column, exact=column.name in given))
        unfinished = self.path.with_suffix(".part")
        rows.to_parquet(unfinished, compression="zstd", compression_level=19, index=False)
        unfinished.replace(self.path)

    def staleness(self) -> str | None:
        """Return why the stored rows differ from what the code gives, or None if they agree.

        Rounding can tip one search or one comparison, and so change a single replication by much.
        A change in an estimator moves most of them. So most of a design's checks must agree.
        """
        if not self.path.exists():
            return "it is not stored"
        stored = pd.read_parquet(self.path)
        counts = [self.count(position) for position in range(len(self.designs))]
        if stored.groupby("position")["replication"].nunique().tolist() != counts:
            return "the designs or their numbers of replications have changed"
        for position, rows in stored.groupby("position"):
            if change := self._change_in(position, rows):
                return f"in {self.designs[position]}, {change}"
        return None

    def _change_in(self, position: int, stored: pd.DataFrame) -> str | None:
        """Return how a design's rows have changed, if most of those that are recomputed have."""
        majority = CHECKED // 2 + 1
        changes = []
        agreements = 0
        for number in np.linspace(0, self.count(position) - 1, CHECKED, dtype=int):
            fresh = self.run(position, only=int(number), workers=1)
            if found := _changes(stored[stored["replication"] == number], fresh):
                changes.append(found[0])
            else:
                agreements += 1
            if len(changes) == majority:
                return changes[0]
            if agreements == majority:
                break
        return None


def all_studies() -> dict[str, Study]:
    """Return the ``STUDIES`` of this package's modules, by name."""
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    found = (importlib.import_module(f"studies.{name}") for name in names if name[0] != "_")
    return {study.name: study for module in found for study in getattr(module, "STUDIES", ())}


def _without_warnings(trial: Trial, rng: np.random.Generator, /, **design: Any) -> Any:
    """Run a trial with inference warnings ignored, since studies violate assumptions on purpose.

    A trial that counts warnings catches them itself.
    """
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        return trial(rng, **design)


def _storable(column: pd.Series, exact: bool) -> pd.Series:
    """Return a column for storage: results in 32 bits, and mixed entries as text.

    Truth values with missing entries become 0 and 1.
    """
    if column.dtype == object:
        if types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
            return column.map(str, na_action="ignore")
        column = column.astype(float)
    return column.astype("float32") if column.dtype == float and not exact else column


def _changes(stored: pd.DataFrame, fresh: pd.DataFrame) -> list[str]:
    """Return a description of each value of one replication that is not as stored."""
    if len(stored) != len(fresh) or not set(fresh) <= set(stored):
        return ["a replication has other rows or columns"]
    return [
        f"{name!r} was {was} and is {now}"
        for name in fresh
        for was, now in zip(stored[name], fresh[name], strict=True)
        if not _same(was, now)
    ]


def _same(was: Any, now: Any) -> bool:
    if pd.isna(was) or pd.isna(now):
        return pd.isna(was) and pd.isna(now)
    if isinstance(was, str) or isinstance(now, str):
        return str(was) == str(now)
    return bool(np.isclose(float(now), float(was), RELATIVE, ABSOLUTE))
