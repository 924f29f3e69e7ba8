"""A fit's arrays and options, from which its inference, decomposition and warnings are made."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from .diagonals import Draws
from .graph import PairGraph, pair_graph
from .noise import Noise, Series, Spells, Timing
from .sample import Sample
from .sandwich import lies_within
from .twoway import TwoWay, split_levels
from .within import Within

UNMOVED = 1e-6  # a change this small is the solver's error, since a dummy moves levels by about 1


class Model:
    """The fitted model. It computes the point estimates at once, and the rest on first use."""

    def __init__(
        self,
        sample: Sample,
        vcov: str,
        sampling: bool,
        follows_left: bool,
        normalization: str,
        draws: Draws,
    ) -> None:
        self.outcome, self.weights, self.time, self.clusters = sample.names
        self.account = sample.account
        self.labels = sample.labels
        self.vcov = vcov
        self.sampling = sampling
        self.follows_left = follows_left
        self.normalization = normalization
        self.draws = draws
        self.graph, pair = pair_graph(sample.left, sample.right)

        self.timing = None
        clusters = sample.clusters
        if sample.time is not None:
            self.timing = Timing(pair, sample.left, sample.time, follows_left)
            self._refuse_ties(self.timing)
            clusters = clusters or [sample.left if follows_left else pair]
        self.within = Within(sample, pair, vcov != "classical", clusters)
        self.repeated = self.within.count > 1
        self.clusters_span = _span(sample.clusters, pair, sample.left)

        by_weight = normalization == "observations"
        weight = self.within.weight if by_weight else np.ones(self.graph.n_pairs)
        self.two_way = TwoWay(self.graph, weight)
        self.parts = split_levels(self.two_way, self.within.level, by_weight)

    @property
    def clustered_by(self) -> str:
        """What the covariates' standard errors are clustered by, in the user's names, or ""."""
        if self.clusters:
            return " and ".join(" / ".join(map(str, columns)) for columns in self.clusters)
        if self.timing is None:
            return ""
        return self.labels.left.title if self.follows_left else " × ".join(self.labels.titles)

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
        return Spells(self.graph, self.within, self.sampling)

    @cached_property
    def noise(self) -> Noise:
        rho, error = (0.0, None) if self.timing is None else self.spells.fit_rho(self.timing)
        return Noise(self.spells, self.timing, rho, error)

    @cached_property
    def repeated_graph(self) -> PairGraph | None:
        """The graph of the repeated pairs, or None if it has no cycle.

        Only such a cycle separates match effects from noise without a variance from other pairs.
        """
        if not self.within.df_resid:
            return None
        graph = self.graph if self.repeated.all() else self.graph.part(self.repeated)
        return graph if graph.n_cycles else None

    @cached_property
    def arbitrary(self) -> list[str]:
        """Which of the "left", "right" and "match" effects depend on the dropped categories."""
        slack = self.within.slack
        if slack is None:
            return []
        # Unrelated multiples, so that the changes of several categories do not cancel.
        change = slack @ (2 + np.sin(np.arange(slack.shape[1])))
        moves = vars(split_levels(self.two_way, change, by_weight=False))
        return [side for side in ("left", "right", "match") if np.abs(moves[side]).max() > UNMOVED]

    def _refuse_ties(self, timing: Timing) -> None:
        """Refuse two rows of one series at the same time, which an AR(1) cannot describe."""
        if tie := self._first_tie(timing.pairs):
            raise InputError(
                f"{tie} have the same pair and the same {self.time!r}, but AR(1) errors need one "
                "row for each pair and period. If the rows are duplicates, keep one. If a pair "
                "has several rows in a period, average them to one row."
            )
        if tie := self._first_tie(timing.series):
            raise InputError(
                f"{tie} have the same left agent and the same {self.time!r}, but "
                "errors_follow='left' needs each left agent to have one partner at a time. Either "
                "leave out errors_follow or, if such overlaps are rare, keep only the main "
                "partner's row."
            )

    def _first_tie(self, series: Series) -> str:
        """The names of two rows of one series at one time, or "" if there are none."""
        tied = np.flatnonzero(series.gap == 0)
        if not len(tied):
            return ""
        rows = series.order[tied[0] - 1 : tied[0] + 1]
        first, second = self.account.index[self.account.used][rows].tolist()
        return f"Rows {first!r} and {second!r}"


def _span(clusters: list[np.ndarray], pair: np.ndarray, left: np.ndarray) -> str:
    """Return the smallest unit that contains every cluster: "row", "pair", "left" or "market"."""
    if not clusters:
        return "row"
    for unit, codes in ("row", np.arange(len(pair))), ("pair", pair), ("left", left):
        if all(lies_within(cluster, codes) for cluster in clusters):
            return unit
    return "market"
