"""The warnings that come with a fit's results, and the notes of its summary.

A warning says what was found, which numbers that affects, and what to do. It advises only an option
that this fit could use and does not yet use. If there is none, it says what cannot be corrected.

A fit raises each distinct message once, so two checks that share a warning must share its text.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..display import Caution
from ..inputs import listed
from . import checks
from .collinear import DROPPING_NORMALISES
from .correction import plug_in_figures
from .decomposition import SOURCES
from .model import Model
from .noise import HIGHEST_RHO, LOWEST_RHO
from .sample import describe_dropped
from .within import ByPair

NO_CYCLES = (
    "The network of pairs has no cycles, so there are no match effects to identify. The left and "
    "right effects fit every pair exactly, and every match effect is zero by construction. To "
    "estimate match effects you need agents who change partners in a loop, such as two workers "
    "who are both seen at the same two firms."
)
NO_REPEATS = (
    "No pair is repeated, or the covariates use up the degrees of freedom of the few that are. So "
    "match effects cannot be told from noise, and each estimate includes its pair's error. For "
    "standard errors, shrinkage, the F test and the corrected variance, you need pairs that are "
    "observed more than once."
)
# Where the outcome takes few values, duplicates cannot be told from ties.
NOT_DUPLICATES = (
    "Before that, make sure that no rows are duplicated, since copies also fail this check."
)
IMPRECISE = Caution(
    "The covariates vary so little within pairs, once each is adjusted for the others, that their "
    "coefficients are very imprecise. That sampling error inflates the estimated effects and "
    "their variances. Drop from x any covariate that hardly changes within pairs, is nearly "
    "collinear with others, or is collinear but for rounding, such as age or tenure beside year "
    f"effects. {DROPPING_NORMALISES}"
)

# The significance levels of the checks. The study effects_warnings measures their false alarms, and
# effects_persistence their power.
REJECTED = 0.001  # strict, since there are several checks
REJECTED_SHAPE = 0.01  # an AR(1) has fewer checks, and a miss costs more
REJECTED_FOLLOWS = 0.05  # this check is conservative

# Limits on the ratio of the standard error clustered by pair to the reported one. The study
# effects_coefficients measures how they perform.
UNDERSTATED = 1.2  # a 95% interval that is too narrow by this factor covers 90%
SUSPECT = 1.1  # and by this factor 92.5%, which warns only if a check of the noise rejects too
BY_CHANCE = 0.025  # how often chance may carry some coefficient's ratio over its limit
ENOUGH_PAIRS = 50  # effective pairs. With fewer, chance passes UNDERSTATED too often

FEW_CLUSTERS = 30  # a rule of thumb, which gives only a note
FEW_EFFECTIVE = 10  # clusters or rows, below which 95% intervals cover about 90% at best
UNEVEN = 4  # a normal covariate's effective count is a third of the nominal one, and must not warn
# With fewer clusters per coefficient, the robust F test rejects true hypotheses too often.
CLUSTERS_PER_COEFFICIENT = 2
NEARLY_ONE = 1.5  # an effective count that rounds to one

# Beyond these the decomposition's intervals miss their level, in the study effects_decomposition.
MOST_VARIANCE_CV = 0.45
FEW_CYCLES = 40

# Limits on the variance that the error in the coefficients may add: as a share of a variance
# component, and to a pair's level as a multiple of one row's error variance. Both are choices, set
# far above what well-conditioned covariates give.
INFLATED = 0.02
MOST_ADDED_VARIANCE = 100
ROUNDING = 1e-12  # a share of the largest figure that is no more than rounding error


class Notes:
    """A fit's notes, grouped by the results that they concern. Each check runs on first use."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.within = model.within
        self.graph = model.graph

    @cached_property
    def p_values(self) -> pd.Series:
        return checks.noise_checks(self.model)

    def on_estimates(self) -> Iterator[str]:
        """Yield the warnings about the point estimates, which are raised when fitting."""
        if "match" in self.model.arbitrary:
            yield self._redundant()
        if (
            len(self.within.coef)
            and self.within.df_resid
            and self._added_variance() > MOST_ADDED_VARIANCE
        ):
            yield IMPRECISE

    def on_coefficients(self) -> Iterator[str]:
        """Yield the notes about the covariates' standard errors."""
        within = self.within
        if not len(within.coef):
            return
        yield from self._on_concentrated_variation()
        yield from self._on_composite_cluster()
        yield from self._on_exact_fit()
        if within.overlap_kept:
            yield (
                "The two-way clustered variance of a coefficient came out negative. So the "
                "covariates' standard errors use the sum of the two one-way clustered variances, "
                "which is conservative."
            )
        if within.n_clusters:
            yield from _on_few_clusters(min(within.n_clusters))
        elif within.by_pair is not None and not within.is_exact_fit:
            for caution in self._on_unclustered(within.by_pair):
                yield self._duplicates or caution

    def on_inference(self) -> Iterator[str]:
        """Yield the notes about the match effects' standard errors, test and mean square."""
        model = self.model
        yield from self._on_exact_fit()
        yield from self._on_clusters()
        yield from self._on_rho()
        yield from self._on_many_coefficients()
        if not self._duplicates:
            yield from self._on_unequal_noise()
        yield from self._on_correlation()
        # The classical variance is assumed for all, so one repeated pair on a cycle is enough.
        pooled = model.vcov == "classical" and not self.graph.bridge[model.repeated].all()
        if model.repeated_graph is None and not pooled:
            yield Caution(
                "No cycle in the network of pairs (such as two workers at the same two firms) "
                "consists only of pairs that are observed more than once, so these data cannot "
                "separate match effects from noise. The standard errors, the F test and the "
                "corrected mean square from variance() assume that pairs observed once are as "
                "noisy as the others, but short spells are often noisier. Read the variance of "
                "the match effects as an upper bound, or use a longer panel."
            )

    def on_decomposition(self) -> Iterator[str]:
        """Yield the notes about the decomposition, which always allows heteroskedasticity."""
        yield from self._on_levels()
        yield from self._on_clusters()
        yield from self._on_rho()
        if self.model.repeated_graph is not None:
            yield from self._on_correlation()
            return
        cause = (
            "No cycle in the network of pairs consists only of pairs that are observed more than "
            "once, so match quality cannot be separated from noise"
        )
        if self.graph.bridge.any():
            cause += (
                ". The corrected 'left' is an upper bound, since it includes the stayers' match "
                "quality"
            )
        yield Caution(
            f"{cause}. Read the corrected 'noise' as the sum of match quality and noise, or use a "
            "longer panel."
        )

    def on_intervals(self, errors: pd.DataFrame) -> Iterator[str]:
        """Yield a warning if the decomposition's intervals cannot rely on normality.

        A component whose sampling error comes from a few sources is skewed, and its estimated
        variance is itself imprecise.
        """
        cycles = (self.model.repeated_graph or self.graph).n_cycles
        weak = (errors["variance_cv"] > MOST_VARIANCE_CV) | (cycles < FEW_CYCLES)
        if weak.any():
            yield Caution(
                f"The sampling error of {listed(errors.index, weak)} rests on few agents, cycles "
                f"or links between parts of the network of pairs (the estimates use {cycles:,} "
                "independent cycles). The normal approximation is then poor, so these intervals "
                "can be too narrow or far too wide. This cannot be corrected, so take them as a "
                "rough guide, or use a larger or better connected sample."
            )

    def on_all(self) -> Iterator[str]:
        """Yield all the notes of the summary."""
        account = self.model.account
        graph = self.graph
        if account.n_dropped:
            rows = "1 row was" if account.n_dropped == 1 else f"{account.n_dropped:,} rows were"
            yield f"{rows} dropped: {describe_dropped(account.dropped)}."
        if not graph.n_cycles:
            yield NO_CYCLES
        elif graph.bridge.any():
            yield (
                "A bridge is a pair that is the only link between two parts of the network of "
                f"pairs, such as a worker's only job. Bridges make up {graph.bridge.sum():,} of "
                f"the {graph.n_pairs:,} pairs. Their match effects are zero by construction, "
                "which is no evidence that they are average matches."
            )
        if graph.n_components > 1:
            yield (
                f"The network of pairs is disconnected: it has {graph.n_components:,} components, "
                "or connected sets. Each has its own intercept, so compare effects only within a "
                "component."
            )
        for old, new in self.model.labels.renamed.items():
            yield (
                f"The ID column {old!r} is called {new!r} in the tables, because they use the "
                f"name {old!r} for a column of results."
            )
        yield from self.on_estimates()
        yield from self._on_levels()
        yield from self.on_coefficients()
        yield self._assumption() if self.within.df_resid else NO_REPEATS
        if self.within.df_resid and graph.n_cycles:
            yield from self.on_inference()

    # The covariates' effect on the pairs' levels.

    def _redundant(self) -> str:
        """Return a note on the dropped categories, as a warning if any effect depends on them."""
        left, right = self.model.labels.titles
        titles = {"left": left, "right": right, "match": "match"}
        effects = {side: f"the {title} effects" for side, title in titles.items()}
        moved = " and ".join(effects.pop(side) for side in self.model.arbitrary)
        rest = " or ".join(effects.values())
        dropped = (
            "These categories are collinear with the pair effects and the other categories, so "
            "they were dropped as redundant and have no coefficient: "
            f"{listed(self.within.redundant)}"
        )
        if not moved:
            return f"{dropped}. No other choice of categories to drop would change {rest}."
        if rest:
            moved += f", but not {rest}"
        moved += ". The variance decomposition depends on that choice too"
        if "match" in self.model.arbitrary:
            moved += (
                ", as do the match effects' intervals and mean square. The classical F test does "
                "not depend on it, and the robust F test is not available"
            )
        return Caution(
            f"{dropped}. Dropping other categories instead would change {moved}. Merge any "
            "category that never varies within a pair with another category, or drop from x one "
            f"of two covariates that overlap, as age and year do. {DROPPING_NORMALISES}"
        )

    def _added_variance(self) -> float:
        """Return the variance that the coefficients' error adds to a level, relative to a row's.

        It is tr((X'X)⁻¹ S) times a row's mean weight, where S holds the second moments of the
        pairs' means of x, which are centred already.
        """
        within = self.within
        S = within.x_mean.T @ within.x_mean / self.graph.n_pairs
        return np.sum(within.inverse @ within.inverse.T * S) * within.mean_weight

    def _on_levels(self) -> Iterator[str]:
        """Yield notes if the levels depend on a dropped category or an imprecise coefficient."""
        within = self.within
        if within.redundant:
            yield self._redundant()
        if not (len(within.coef) and within.df_resid and self.graph.n_cycles):
            return
        # Move the coefficients by one standard error, in the direction that spreads the levels
        # most.
        moves = np.linalg.solve(within.root.T, within.x_mean.T) * within.noise**0.5
        spread = np.atleast_2d(np.cov(moves, aweights=within.weight))
        widest = np.linalg.eigh(spread)[1][:, -1]
        added = plug_in_figures(self.model, widest @ moves)
        whole = plug_in_figures(self.model, within.level)

        # A variance over P pairs has a relative sampling error of the order of 1 / √P anyway.
        limit = max(INFLATED, self.graph.n_pairs**-0.5) * whole + ROUNDING * whole.max()
        if np.delete(added > limit, SOURCES.index("sorting")).any():
            yield IMPRECISE

    # The covariates' standard errors.

    def _on_concentrated_variation(self) -> Iterator[str]:
        """Yield a warning if a coefficient depends on few clusters or rows.

        The regression then fits their errors, so their residuals understate its variance.
        """
        within = self.within
        nominal = np.array(within.n_clusters or [within.count[self.model.repeated].sum()])
        needed = np.clip(nominal / UNEVEN, NEARLY_ONE, FEW_EFFECTIVE)
        concentrated = (within.effective < needed[:, None]).any(axis=0)
        if concentrated.any():
            yield Caution(
                f"Few {'clusters' if within.n_clusters else 'rows'} carry the variation in "
                f"{listed(within.names, concentrated)} (in effect as few as "
                f"{within.effective[:, concentrated].min():.1f}), so the standard error tends to "
                "be too small. This happens when a category is rare, a few values are extreme or "
                "few units are treated. Merge a rare category with another. In the other cases "
                "the standard error cannot be corrected, so compare the estimate with placebo "
                "estimates, which you get by refitting with the covariate reassigned to other "
                "units."
            )

    def _on_many_coefficients(self) -> Iterator[str]:
        """Yield a warning if there are too few clusters for the number of coefficients.

        The match effects inherit the coefficients' error, which the clustered covariance then
        understates.
        """
        n_clusters = min(self.within.n_clusters, default=np.inf)
        n_coefficients = len(self.within.coef)
        if n_clusters < CLUSTERS_PER_COEFFICIENT * n_coefficients:
            yield Caution(
                f"The fit has {n_coefficients:,} coefficients and only {n_clusters:,} clusters, "
                "so it understates the coefficients' sampling error. The F test then rejects too "
                "often, and the match effects' standard errors are too small. Use fewer "
                "covariates, for example by merging categories, or leave out the arguments time "
                "and cluster if the errors are independent."
            )

    def _on_composite_cluster(self) -> Iterator[str]:
        model = self.model
        if model.vcov != "clustered":
            return
        (columns,) = model.clusters
        if len(columns) == 1 or columns in (model.labels.left.columns, model.labels.right.columns):
            return
        remedy = "If that is what you meant, make one column of the combinations and cluster by it"
        if len(columns) == 2:
            remedy += "; otherwise use vcov='two-way'"
        yield Caution(
            f"Each combination of {listed(columns)} was taken as one cluster. That is not two-way "
            "clustering, and it can give far smaller standard errors for the covariates. "
            f"{remedy}."
        )

    def _on_unclustered(self, by_pair: ByPair) -> Iterator[str]:
        """Yield a warning if clustering by pair gives much larger standard errors.

        If the classical or robust standard error is right, the squared ratio of the two is about
        χ²(G) / G for a coefficient with G effective pairs. If G is small or the ratio is
        borderline, the slower checks of the errors decide, since they use all the pairs.
        """
        within = self.within
        G = np.maximum(by_pair.effective, 1)
        ratio = np.sqrt(by_pair.variance / within.covariance.diagonal())
        by_chance = np.sqrt(special.chdtri(G, BY_CHANCE / len(G)) / G)
        understated = ratio > np.maximum(UNDERSTATED, by_chance)
        doubtful = (ratio > SUSPECT) | (G < ENOUGH_PAIRS)
        if understated.any():
            yield Caution(
                f"The {self.model.vcov} standard error of {listed(within.names, understated)} is "
                f"too small: the one clustered by pair is up to {ratio[understated].max():.1f} "
                "times as large. The usual cause is heteroskedasticity or serial correlation. "
                f"{self._use_clusters()}"
            )
        elif doubtful.any() and self._rejects(*checks.ON_COEFFICIENTS):
            yield Caution(
                "Tests on the residuals find heteroskedasticity or serial correlation (smallest p "
                f"= {self.p_values.reindex(checks.ON_COEFFICIENTS).min():.2g}). So the "
                f"{self.model.vcov} standard error of {listed(within.names, doubtful)} may be too "
                f"small. {self._use_clusters()}"
            )

    def _use_clusters(self) -> str:
        """Return the advice to cluster, by the side that has more agents with repeated pairs."""
        model = self.model
        n_left = len(np.unique(self.graph.left[model.repeated]))
        n_right = len(np.unique(self.graph.right[model.repeated]))
        columns = (model.labels.left if n_left >= n_right else model.labels.right).columns
        cluster = columns[0] if len(columns) == 1 else columns
        return (
            "Give time= (the column of dates), which clusters the standard errors by pair, or use "
            f"vcov='clustered' with cluster={cluster!r}."
        )

    # The noise.

    def _rejects(self, *names: str, level: float = REJECTED) -> bool:
        """Return whether any of these checks was made and rejects at this level."""
        return any(self.p_values.get(name, 1.0) < level for name in names)

    @cached_property
    def _duplicates(self) -> Caution | None:
        """The warning about duplicated rows, or None if there are none.

        It replaces the warnings of the checks that duplicates also fail, whose advice would not
        help.
        """
        copies = checks.copied_rows(self.model)
        if not copies:
            return None
        return Caution(
            f"The data seem to hold duplicated rows: {copies:,} rows have the same pair, outcome "
            "and covariates as another row. Copies make the noise look smaller than it is, so "
            "standard errors are too small, and the F test and the corrected variances find match "
            "effects that are not there. Remove the copies, for example with "
            "data.drop_duplicates(). If the rows are real, such as a wage that did not change, "
            "give time= (the column of dates)."
        )

    def _on_exact_fit(self) -> Iterator[str]:
        if self.within.is_exact_fit and self.within.df_resid:
            yield Caution(
                "The outcome has no noise within pairs: every residual is zero. So the standard "
                "errors are zero too, and cannot be corrected. Look for duplicated rows, or for a "
                "covariate that determines the outcome."
            )

    def _on_unequal_noise(self) -> Iterator[str]:
        if not self._rejects(*checks.UNEQUAL):
            return
        remedy = "Use vcov='robust'"
        if self.model.weights is not None:
            remedy += ", and weight_type='sampling' for survey weights"
        yield Caution(
            "Tests on the residuals reject that the errors are normal with a common variance "
            f"(smallest p = {self.p_values.reindex(checks.UNEQUAL).min():.2g}). With "
            "heteroskedasticity or fat tails, the match effects' classical standard errors, F "
            f"test and corrected mean square may be far off. {remedy}. {NOT_DUPLICATES}"
        )

    def _on_correlation(self) -> Iterator[str]:
        if self._duplicates:
            yield self._duplicates
        elif self._rejects(checks.IN_PAIRS):
            yield Caution(
                "Taken in the order of the rows, a pair's errors are correlated (p = "
                f"{self.p_values[checks.IN_PAIRS]:.2g}). Such serial correlation biases the match "
                "effects' standard errors, F test and variance, and cannot be corrected if the "
                "rows have no dates. Give time= (the column of dates) to allow for AR(1) errors. "
                f"{NOT_DUPLICATES}"
            )
        if self._rejects(checks.SHAPE, level=REJECTED_SHAPE):
            yield Caution(
                "The errors persist for longer than an AR(1) allows (p = "
                f"{self.p_values[checks.SHAPE]:.2g}), as a random walk plus noise would. So match "
                "effects cannot be told from persistence in the errors. If a pair has several "
                "rows in a period that share one shock, such as the games of a season, average "
                "them to one row for each pair and period. Add covariates in x that explain the "
                "drift, if you have any. Otherwise this cannot be corrected, so do not read the F "
                "test or the match variance as evidence of match effects."
            )
        elif self._rejects(checks.FOLLOWS, level=REJECTED_FOLLOWS):
            yield Caution(
                "When a left agent changes partner, the errors persist less than this fit assumes "
                f"(p = {self.p_values[checks.FOLLOWS]:.2g}). So the F test and the corrected "
                "variances mistake some noise for match effects. If the errors start afresh in "
                "each pair, use errors_follow='pair'. If they are a random walk, this cannot be "
                "corrected, so do not read those numbers as evidence of match effects."
            )
        elif self._rejects(checks.ACROSS_PAIRS) and not self.model.follows_left:
            yield Caution(
                "The errors are correlated from one of a left agent's pairs to the next (p = "
                f"{self.p_values[checks.ACROSS_PAIRS]:.2g}), which biases the F test and the "
                "corrected variances. If a pair has several rows in a period that share one "
                "shock, such as the games of a season, first average them to one row for each "
                f"pair and period. {self._follow_left()}"
            )

    def _follow_left(self) -> str:
        """Return the advice on errors that are correlated across a left agent's pairs."""
        timing = self.model.timing
        if timing is None:
            return (
                "If the errors persist over time, and each left agent has one partner at a time, "
                "give time= and errors_follow='left'. Other correlation cannot be corrected, so "
                "treat these numbers with caution."
            )
        if timing.has_overlaps:
            return (
                "Correlation across pairs cannot be corrected here, because some left agents have "
                "several partners at one date, so treat these numbers with caution."
            )
        return (
            "If the errors persist over time, use errors_follow='left'. Other correlation cannot "
            "be corrected, so treat these numbers with caution."
        )

    def _on_clusters(self) -> Iterator[str]:
        """Yield a warning if the clusters imply a correlation that the errors' model omits."""
        model = self.model
        cause = (
            "Clusters apply to the covariates' standard errors only. The match effects' standard "
            "errors, the F test and the corrected variances still assume that"
        )
        independent = "If they are, fit without clusters to get these numbers"
        if model.clusters_span == "pair" and model.timing is None:
            yield Caution(
                f"{cause} a pair's errors are independent. {independent}. If the errors persist "
                "over time, give time= (the column of dates)."
            )
        elif model.clusters_span == "left" and not model.follows_left:
            yield Caution(
                f"{cause} the errors of a left agent's different pairs are independent. "
                f"{independent}. If a pair has several rows in a period that share one shock, such "
                "as the games of a season, first average them to one row for each pair and "
                f"period. {self._follow_left()}"
            )
        elif model.clusters_span == "market":
            yield Caution(
                f"{cause} different left agents' errors are independent. {independent}. "
                "If a right agent's pairs share a shock in each period, such as a team's in a "
                "season, and a pair has several rows in a period, average them to one row for "
                "each pair and period. Other correlation between left agents cannot be corrected, "
                "so if you expect it, treat these numbers with caution."
            )

    def _on_rho(self) -> Iterator[str]:
        model = self.model
        if model.timing is None:
            return
        if self.within.count.max() < 3:
            yield Caution(
                "No pair has three rows or more, so the errors' serial correlation cannot be "
                "estimated, and is taken to be zero. The F test and the corrected variances will "
                "mistake any serial correlation for match effects. Read the variance of the match "
                "effects as an upper bound, or use a longer panel."
            )
        elif model.noise.rho in (LOWEST_RHO, HIGHEST_RHO):
            yield Caution(
                f"The errors' estimated AR(1) coefficient is at its limit of {model.noise.rho}, "
                "so the match effects' standard errors, the F test and the corrected variances "
                "are unreliable. Add to x any trend or seasonal pattern that the pairs share. A "
                "pattern that differs from pair to pair cannot be corrected, so in that case do "
                "not rely on these numbers."
            )

    def _assumption(self) -> str:
        """Return the note that states what inference assumes about the errors."""
        model = self.model
        timing = model.timing
        if model.vcov == "classical":
            scaled = "" if model.weights is None else " divided by the row's weight"
            return (
                "The standard errors and the F test assume that the errors are independent, with "
                f"one variance{scaled}. To allow for heteroskedasticity, use vcov='robust'. To "
                "allow for serial correlation, give time= (the column of dates)."
            )
        text = (
            "Inference on match effects gives each pair its own error variance, and assumes that "
            "the errors are"
        )
        if timing is None:
            text += " independent."
        else:
            text += f" AR(1) within a {timing.unit}"
            if not model.clusters:
                text += f". The covariates' standard errors are clustered by {timing.unit}"
            text += "."
            if not (timing.follows_left or timing.has_overlaps):
                text += (
                    " If the errors persist across a left agent's pairs, too much noise is "
                    "subtracted from the match effects: see the option errors_follow."
                )
            if not checks.can_check_ar1(model):
                text += (
                    " The spells are too short to check the AR(1) assumption, so a random walk "
                    "would go undetected."
                )
        if np.any(~model.repeated & ~self.graph.bridge):
            text += (
                " For a pair that is observed only once, the variance is estimated from its right "
                "agent's other pairs."
            )
        return text


def _on_few_clusters(count: int) -> Iterator[str]:
    note = (
        f"With so few clusters ({count}), the covariates' clustered standard errors tend to be "
        "too small. Use finer clusters if the errors are independent across those. Otherwise the "
        "standard errors cannot be corrected, so check any borderline result with a wild cluster "
        "bootstrap."
    )
    if count < FEW_EFFECTIVE:
        yield Caution(note)
    elif count < FEW_CLUSTERS:
        yield note
