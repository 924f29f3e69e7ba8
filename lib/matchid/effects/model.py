"""A fit's arrays and options, from which its inference, decomposition and cautions are made."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from .diagonals import Draws
from .graph import PairGraph, pair_graph
from .noise import Noise, Spells, Timing
from .sample import Sample
from .twoway import TwoWay, split_levels
from .within import Within, lies_within


class Model:
    """The point estimates are made at once, and the rest when it is first needed."""

    def __init__(
        self, sample: Sample, vcov: str, sampling: bool, follow: bool, zero_sums: str, draws: Draws
    ) -> None:
        self.outcome, self.weights, self.time, self.clusters = sample.names
        self.account, self.labels = sample.account, sample.labels
        self.vcov, self.sampling, self.normalization, self.draws = vcov, sampling, zero_sums, draws
        self.graph, pair = pair_graph(sample.left, sample.right)
        self.timing, series = None, []
        if sample.time is not None:
            self.timing = Timing(pair, sample.left, sample.time, follow)
            self._refuse_ties(self.timing)
            series = [sample.left if follow else pair]
        self.within = Within(sample, pair, vcov != "classical", sample.clusters or series)
        self.repeated = self.within.count > 1
        # Whether the user's clusters let errors be correlated only where the noise model does.
        self.clusters_covered = all(
            lies_within(codes, series[0] if series else np.arange(len(pair)))
            for codes in sample.clusters
        )
        by_weight = zero_sums == "observations"
        weight = self.within.weight if by_weight else np.ones(self.graph.n_pairs)
        self.two_way = TwoWay(self.graph, weight)
        self.parts = split_levels(self.two_way, self.within.level, by_weight)

    def pair_table(self) -> pd.DataFrame:
        table = self.labels.pair_table(self.graph, n=self.within.count, estimate=self.parts.match)
        return table.assign(component=self.graph.component, bridge=self.graph.bridge)

    @cached_property
    def by_observations(self) -> TwoWay:
        """The projection that weights the pairs as their observations do."""
        same = self.normalization == "observations"
        return self.two_way if same else TwoWay(self.graph, self.within.weight)

    @cached_property
    def spells(self) -> Spells:
        return Spells(self.graph, self.within, self.sampling, np.inf)

    @cached_property
    def noise(self) -> Noise:
        rho, error = (0.0, None) if self.timing is None else self.spells.fit_rho(self.timing)
        return Noise(self.spells, self.timing, rho, error)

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
        moves = vars(split_levels(self.two_way, self.within.slack, by_weight=False))
        return [side for side in ("left", "right", "match") if np.abs(moves[side]).max() > 1e-6]

    def _refuse_ties(self, timing: Timing) -> None:
        tied = np.flatnonzero(timing.series.gap == 0)
        if len(tied):
            rows = timing.series.order[tied[0] - 1 : tied[0] + 1]
            first, second = self.account.index[self.account.used][rows].tolist()
            raise InputError(
                f"Rows {first!r} and {second!r} have the same {timing.unit} and the same "
                f"{self.time!r}. AR(1) errors need one row at a time: average them, or keep one."
            )
