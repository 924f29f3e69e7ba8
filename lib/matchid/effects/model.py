"""A fit's arrays and options, from which its inference, decomposition and cautions are made."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .diagonals import Draws
from .graph import PairGraph
from .labels import Labels
from .noise import Noise, Spells, Timing
from .sample import Account
from .twoway import Parts, TwoWay
from .within import Within


@dataclass(frozen=True, eq=False)
class Model:
    outcome: Hashable
    weights: Hashable | None
    time: Hashable | None
    clusters: list[list[Hashable]]  # the columns of each kind of cluster that the user asked for
    clusters_covered: bool  # whether errors may be correlated only where the noise model has it
    vcov: str
    sampling: bool
    normalization: str
    account: Account
    labels: Labels
    timing: Timing | None
    within: Within
    two_way: TwoWay
    parts: Parts
    draws: Draws

    @property
    def graph(self) -> PairGraph:
        return self.two_way.graph

    def pair_table(self) -> pd.DataFrame:
        graph = self.graph
        table = self.labels.pair_table(graph.left, graph.right, n=self.within.count)
        return table.assign(
            estimate=self.parts.match, component=graph.component, bridge=graph.bridge
        )

    @cached_property
    def by_observations(self) -> TwoWay:
        """The projection that weights the pairs as their observations do."""
        same = self.normalization == "observations"
        return self.two_way if same else TwoWay(self.graph, self.within.weight)

    @cached_property
    def spells(self) -> Spells:
        return Spells(self.graph, self.within, self.sampling)

    @cached_property
    def noise(self) -> Noise:
        rho, error = (0.0, None) if self.timing is None else self.spells.fit_rho(self.timing)
        return Noise(self.spells, self.timing, rho, error)

    @cached_property
    def repeated(self) -> np.ndarray:
        return self.within.count > 1

    @cached_property
    def repeated_graph(self) -> PairGraph | None:
        """The design of the repeated pairs, or None if it has no cycle. Only on such a cycle can
        match be told from noise without borrowing another pair's variance."""
        if not self.within.df_resid:
            return None
        graph = self.graph if self.repeated.all() else self.graph.part(self.repeated)
        return graph if graph.n_cycles else None

    @cached_property
    def arbitrary(self) -> list[str]:
        """Which of "left", "right" and "match" effects depend on the levels that were dropped."""
        if self.within.slack is None:
            return []
        left, right, match = self.two_way.effects(self.within.slack)
        moves = {"match": match}
        for side, effect in ("left", left), ("right", right):
            component = getattr(self.graph, f"{side}_component")
            moves[side] = (
                effect - (np.bincount(component, effect) / np.bincount(component))[component]
            )
        return [side for side in ("left", "right", "match") if np.abs(moves[side]).max() > 1e-6]
